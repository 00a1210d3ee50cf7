name: cs6d
description: Sparse consensus control of a Cucker-Smale flock in d dimensions
horizon: T
parameters:
  d: {default: 3, min: 1, help: Dimension of space; the state has 2d components}
  beta: {default: 0, min: 0, help: Decay of the interaction with distance}
  K: {default: 1, min: 0, help: Strength of the interaction}
  sigma: {default: 0.1, min: 0, help: Noise in the velocity}
  gamma1: {default: 0.3, min: 0, help: Quadratic cost of the control}
  gamma2: {default: 0, min: 0, help: Proportional cost of the control}
  T: {default: 1, help: Horizon}
states:
  x: {size: d, drift: v, domain: [-1, 2]}
  v:
    size: d
    drift: pairwise(K * (other(v) - v) / (1 + sum((x - other(x))^2))^beta) + a
    noise: sigma
    domain: [-1, 2]
controls:
  a: {size: d, l1: gamma2}
initial:
  x: uniform(0, 1)
  v: uniform(0, 1)
cost:
  running: sum(var(v)) + gamma1*sum(a^2)
  terminal: sum(var(v))
presets:
  paper:
    - {step_size: 1/5, iterations: 15, time_steps: 100, particles: 40000, base: none}
    - {when: beta + gamma2 > 0, particles: 5000, base: riccati, terminal_weight: 1, weights_halve_after: 1000}
    - {when: gamma2 > 0, depth: 4, width: 40, adam_steps: 100, boundary_weight: 1/400}
    - {when: beta > 0, depth: 7, width: 60, adam_steps: 20000, boundary_weight: 1/800, schedule: steps, iterations: 6}
    - {for: nnpg, time_steps: 50, iterations: 100, adam_steps: 500, schedule: plateau}
    - {for: nnpg, when: beta > 0, batch: 100}
