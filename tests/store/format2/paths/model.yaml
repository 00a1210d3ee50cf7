name: paths
horizon: 1
states:
  x:
    drift: a
controls:
  a: {}
initial:
  x: uniform(0, 1)
final:
- x == 2
cost:
  running: a^2 + x^2
solver:
  method: auto
  time_steps: 8
  seed: 0
