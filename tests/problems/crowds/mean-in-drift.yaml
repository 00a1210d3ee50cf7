name: mean-in-drift
description: A linear-quadratic game with the mean in the drift
horizon: 1
states:
  x: {drift: x + mean(x) + a, noise: 1}
controls: {a: {}}
initial: {x: 1}
cost:
  running: (x^2 + (x - mean(x)/2)^2 + a^2)/2
  terminal: (x^2 + (x - mean(x)/2)^2)/2
