description: A square-root process that touches zero
horizon: 2
states:
  x: {drift: 0.5*(0.04 - x) + a*x, noise: 0.4*sqrt(x)}
controls: {a: {}}
initial: {x: 0.04}
cost: {running: x*a^2/2 + x}
