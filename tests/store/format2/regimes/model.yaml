name: regimes
horizon: inf
discount: 0.5
states:
  x:
    drift: a
    noise: 0.3
controls:
  a: {}
initial:
  x: 1
cost:
  running: a^2 + x^2
solver:
  method: auto
  seed: 0
