name: trade-crowding
description: Brokers whose mean trading moves the price (Cardaliaguet and Lehalle)
horizon: T
parameters:
  impact: {default: 0.4, min: 0, help: Permanent price impact of the mean trading speed}
  kappa: {default: 0.2, min: 0, help: Quadratic execution cost}
  phi: {default: 0.1, min: 0, help: Running penalty on the inventory}
  A: {default: 2.5, min: 0, help: Penalty on the final inventory}
  q0: {default: 10, help: Initial inventory}
  T: {default: 5, help: Horizon}
states:
  q: {drift: a}
controls:
  a: {}
initial:
  q: q0
cost:
  running: kappa*a^2 + phi*q^2 - impact*q*mean(a)
  terminal: A*q^2
