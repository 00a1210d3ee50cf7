description: Merton's investor with square-root utility, who chooses amounts of money and so could go bankrupt
horizon: 20
states:
  w: {drift: 0.02*w + 0.04*a - c, noise: 0.3*a}
controls: {a: {}, c: {bounds: [0, inf]}}
initial: {w: 1000}
cost:
  running: -2*exp(-0.06*t)*sqrt(c)
  terminal: -2*exp(-0.06*t)*sqrt(w)
