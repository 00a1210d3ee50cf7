description: A walker leaves a round plaza past a fountain, in metres and seconds, and prefers the east side
horizon: 45
states:
  x: {drift: "v[0]", noise: 1.5}
  y: {drift: "v[1]", noise: 1.5}
controls:
  v: {size: 2}
obstacle: x^2 + y^2 <= 36
exit: x^2 + y^2 >= 625
initial:
  x: uniform(-12, -8)
  y: uniform(-3, 4)
cost:
  running: 1 + 0.6*sum(v^2)
  exit: 25*(1 - x/25)
  terminal: 50
