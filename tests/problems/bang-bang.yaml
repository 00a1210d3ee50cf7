description: No cost on the control, so it is -sign(x)
horizon: 1
states:
  x: {drift: a, noise: 0.5}
controls: {a: {bounds: [-1, 1]}}
initial: {x: normal(0.5, 0.3)}
cost:
  running: x^2
