description: Zermelo's boat goes as far as it can in a sheared current. The heading has no cost and no bounds
horizon: 1
states:
  x: {drift: cos(u) + y}
  y: {drift: sin(u)}
controls: {u: {}}
initial: {x: 0, y: 0}
cost: {terminal: -x}
