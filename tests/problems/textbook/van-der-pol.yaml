description: Van der Pol's oscillator with a bounded force
horizon: 5
states:
  v: {drift: (1 - x^2)*v - x + u}
  x: {drift: v}
controls: {u: {bounds: [-0.3, 1]}}
initial: {v: 0, x: 1}
cost: {running: x^2 + v^2 + u^2}
