description: One Brownian motion moves both states; x - y solves a Cole-Hopf problem with noise 0.8
horizon: 1
states:
  x: {drift: a, noise: {W: 0.5}}
  y: {drift: 0, noise: {W: -0.3}}
controls: {a: {}}
initial: {x: 0.3, y: 0}
cost:
  running: a^2/2
  terminal: cos(2*(x - y))
