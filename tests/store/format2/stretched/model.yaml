name: merton
description: Merton's investor; p is the share of wealth in stock. Wealth stays positive, and its law is skewed
horizon: T
parameters:
  T:
    default: 1
    help: Horizon
  g:
    default: 0.5
    max: 1
    help: Exponent of the utility
states:
  X:
    drift: (0.06 + 0.04*p)*X
    noise: 0.35*p*X
controls:
  p:
    bounds:
    - 0
    - 1
initial:
  X: 100
cost:
  terminal: -X^g/g
solver:
  method: auto
  time_steps: 2
  particles: 16
  nodes: 9
  seed: 0
