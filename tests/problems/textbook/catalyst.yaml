description: Gunn and Thomas's mixing of two catalysts, with a singular arc
horizon: 1
states:
  A: {drift: u*(10*B - A)}
  B: {drift: u*(A - 10*B) - (1 - u)*B}
controls: {u: {bounds: [0, 1]}}
initial: {A: 1, B: 0}
cost: {terminal: A + B - 1}
