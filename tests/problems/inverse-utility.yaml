description: Power utility; the optimal share of wealth in stock is the constant 0.06 / (2 * 0.25^2)
horizon: 2
states:
  x: {drift: x*(0.02 + 0.06*a), noise: 0.25*a*x}
controls: {a: {}}
initial: {x: 1}
cost:
  terminal: 1/x
