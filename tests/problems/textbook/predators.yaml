description: Fishing that steadies a Lotka-Volterra system (Sager's problem, relaxed)
horizon: 12
states:
  x: {drift: x - x*y - 0.4*x*u}
  y: {drift: -y + x*y - 0.2*y*u}
controls: {u: {bounds: [0, 1]}}
initial: {x: 0.5, y: 0.7}
cost: {running: (x - 1)^2 + (y - 1)^2}
