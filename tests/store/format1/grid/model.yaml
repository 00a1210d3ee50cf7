name: small
horizon: 1
parameters:
  cost:
    default: 0.1
    min: 0
states:
  x:
    drift: a
    noise: 0.3
controls:
  a:
    l1: cost
    bounds:
    - -1
    - 1
initial:
  file: initial-1.csv
cost:
  running: a^2 + var(x)
  terminal: x^2
solver:
  method: fipde
  adjoint: grid
  time_steps: 8
  particles: 256
  nodes: 21
  seed: 0
