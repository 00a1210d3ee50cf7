name: liquidation
description: Portfolio liquidation with trade crowding
horizon: T
parameters:
  k1: {default: 1, min: 0, help: Quadratic execution cost}
  k2: {default: 0, min: 0, help: Proportional execution cost}
  lambda: {default: 0.5, min: 0, help: Permanent price impact of the mean trading speed}
  sigma: {default: 0.7, min: 0, help: Volatility of the price}
  gamma: {default: 0.5, min: 0, help: Penalty on the final inventory}
  s0: {default: 2, help: Initial price}
  q0_min: {default: 1, help: Smallest initial inventory}
  q0_max: {default: 2, help: Largest initial inventory}
  T: {default: 1, help: Horizon}
states:
  s: {drift: lambda * mean(a), noise: sigma, domain: [-2, 6]}
  q: {drift: a, domain: [0, 4]}
controls:
  a: {l1: k2}
initial:
  s: s0
  q: uniform(q0_min, q0_max)
cost:
  running: a*s + q^2 + k1*a^2
  terminal: -q * (s - gamma*q)
