description: Linear-quadratic, with noise that depends on a state and on the control
horizon: 1
states:
  x: {drift: y, noise: 0.1}
  y: {drift: z - x, noise: 0.2*x}
  z: {drift: a + 0.2*mean(x), noise: 0.3 + 0.1*a}
controls: {a: {}}
initial: {x: normal(1, 0.2), y: 0, z: uniform(-1, 1)}
cost:
  running: a^2 + x^2 + var(z)
  terminal: x^2 + y^2
