name: generator
horizon: inf
discount: 0.5
states:
  x:
    drift: z - x + a
    noise: 0.3
  z:
    values:
    - 0
    - 1
    rates:
    - - 0
      - 1
    - - 1
      - 0
controls:
  a: {}
initial:
  x: 1
  z: 0
cost:
  running: a^2 + x^4
solver:
  method: auto
  nodes: 65
  seed: 0
