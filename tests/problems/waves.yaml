description: A bounded, oscillating cost, solved by the Cole-Hopf transform
horizon: 1
states:
  x: {drift: a, noise: 0.8}
controls: {a: {}}
initial: {x: 0.3}
cost:
  running: a^2/2
  terminal: cos(2*x)
