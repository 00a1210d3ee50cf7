description: Linear-quadratic, with pairwise terms on states and on controls
horizon: 1
states:
  x: {drift: a, noise: 0.3}
controls: {a: {}}
initial: {x: normal(1, 0.4)}
cost:
  running: a^2/2 + pairwise((a - other(a))^2) + pairwise((x - other(x))^2)
  terminal: x^2
