name: cs2d
description: Consensus control of a Cucker-Smale flock on a line
horizon: T
parameters:
  beta: {default: 0, min: 0, help: Decay of the interaction with distance}
  K: {default: 1, min: 0, help: Strength of the interaction}
  sigma: {default: 0.1, min: 0, help: Noise in the velocity}
  gamma1: {default: 0.1, min: 0, help: Quadratic cost of the control}
  gamma2: {default: 0, min: 0, help: Proportional cost of the control}
  T: {default: 1, help: Horizon}
states:
  x: {drift: v, domain: [0, 5]}
  v:
    drift: pairwise(K * (other(v) - v) / (1 + (x - other(x))^2)^beta) + a
    noise: sigma
    domain: [0, 4]
controls:
  a: {l1: gamma2}
initial:
  - weight: 0.5
    x: normal(1.2, 0.1)
    v: normal(1.8, 0.1)
  - weight: 0.5
    x: normal(1.8, 0.1)
    v: normal(1.2, 0.1)
cost:
  running: var(v) + gamma1*a^2
  terminal: var(v)
presets:
  paper:
    - {iterations: 15}
    - {for: nnpg, depth: 7, width: 70, batch: 100}
