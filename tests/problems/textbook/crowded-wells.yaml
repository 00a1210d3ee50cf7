description: A flock in the worse of two wells, which pays for spreading out
horizon: 1
states:
  x: {drift: a}
controls: {a: {}}
initial: {x: 1}
cost:
  running: a^2/2 + var(x)
  terminal: 5*(mean(x)^2 - 1)^2 + 2*mean(x)
