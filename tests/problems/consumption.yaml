description: Logarithmic utility; a = 2x/3 and c = x/(6 - t)
horizon: 5
states:
  x: {drift: 0.02*x + 0.06*a - c, noise: 0.3*a}
controls: {a: {}, c: {bounds: [0.001, inf]}}
initial: {x: 1}
cost:
  running: -log(c)
  terminal: -log(x)
