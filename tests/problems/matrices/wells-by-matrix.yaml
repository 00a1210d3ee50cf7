horizon: 1
parameters:
  R: {file: rotation.csv}
definitions: {y: R @ x}
states:
  x: {size: 6, drift: a, noise: 0.7}
controls:
  a: {size: 6}
initial: {x: normal(0, 0.5)}
cost:
  running: a @ a/2
  terminal: sum((y^2 - 1)^2/2 + 0.3*y)
