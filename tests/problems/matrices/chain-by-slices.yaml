horizon: 1
states:
  x: {size: 8, drift: a, noise: 1}
controls:
  a: {size: 8}
initial: {x: 0}
cost: {running: sum(a^2)/2, terminal: sum((x^2 - 1)^2)/2 + sum((x[1:] - x[:-1])^2)/2}
