name: swing
horizon: 1
states:
  h:
    drift: w
    domain:
    - -pi
    - pi
    periodic: 'true'
  w:
    drift: sin(h) + a
    noise: 0.2
controls:
  a:
    bounds:
    - -1
    - 1
initial:
  h: normal(2, 0.3)
  w: 0
cost:
  running: a^2 + cos(h)
  terminal: w^2
solver:
  method: shooting
  iterations: 1
  time_steps: 4
  particles: 16
  seed: 0
  width: 4
  adam_steps: 20
