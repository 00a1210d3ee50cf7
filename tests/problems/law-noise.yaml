description: Linear-quadratic, with the means of state and control in the noise
horizon: 1
states:
  x: {drift: a, noise: 0.3*mean(x) + 0.3*x + 0.2*mean(a)}
controls: {a: {}}
initial: {x: normal(1, 0.2)}
cost:
  running: a^2/2 + x^2
  terminal: var(x)
