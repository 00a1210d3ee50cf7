description: A prize for ending inside a disc
horizon: 1
states:
  x: {size: 2, drift: a, noise: 0.5}
controls: {a: {size: 2}}
initial: {x: 0}
cost:
  running: sum(a^2)/2
  terminal: where((x[0] - 1)^2 + x[1]^2 < 0.25, -0.75, 0)
