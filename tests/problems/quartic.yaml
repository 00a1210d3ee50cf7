description: No noise, and no curvature at the first guess; each path has a constant control with a^3 = -(x + a)
horizon: 1
states:
  x: {drift: a}
controls: {a: {}}
initial: {x: uniform(1, 2)}
cost:
  running: a^4/4
  terminal: x^2/2
