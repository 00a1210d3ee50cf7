description: Fuller's problem, whose control switches infinitely often
horizon: 5
states:
  x: {drift: v}
  v: {drift: u}
controls: {u: {bounds: [-1, 1]}}
initial: {x: 1, v: 0}
cost: {running: x^2}
