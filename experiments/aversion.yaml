name: aversion
description: A crowd between walls that dislikes being dense
horizon: 1
parameters:
  c: {default: 0.5, min: 0, help: Aversion to the density}
  sigma: {default: sqrt(0.1), min: 0, help: Noise}
  target: {default: 0.8, help: Where the agents want to end}
states:
  x: {drift: a, noise: sigma, walls: [0, 1]}
controls:
  a: {}
initial:
  x: normal(0.25, 0.1)
cost:
  running: a^2/2 + c*density(x)
  terminal: (x - target)^2
