description: The same transform on a circle
horizon: 1
states:
  x: {drift: a, noise: 0.8, domain: [0, pi], periodic: true}
controls: {a: {}}
initial: {x: 0.3}
cost:
  running: a^2/2
  terminal: cos(2*x)
