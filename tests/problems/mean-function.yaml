description: The optimal control is the constant -1, at cost 1.5
horizon: 1
states:
  x: {drift: a, noise: 0.3}
controls: {a: {}}
initial: {x: normal(1, 0.2)}
cost:
  running: a^2/2
  terminal: exp(mean(x))
