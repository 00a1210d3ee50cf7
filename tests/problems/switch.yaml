description: The cost of control triples at a time that lies on no grid
horizon: 1
states:
  x: {drift: a, noise: 0.3}
controls: {a: {}}
initial: {x: 1}
cost:
  running: where(t < 0.37, 1, 3)*a^2 + (x - sin(6*t))^2
  terminal: x^2
