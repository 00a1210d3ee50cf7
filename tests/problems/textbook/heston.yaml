description: Merton's investor under Heston's volatility, whose variance touches zero
horizon: 5
states:
  w: {drift: w*(0.02 + 2*p*v), noise: {W: w*p*sqrt(v)}}
  v: {drift: 2*(0.04 - v), noise: {W: -0.7*0.4*sqrt(v), B: sqrt(0.51)*0.4*sqrt(v)}}
controls: {p: {}}
initial: {w: 1, v: 0.04}
cost: {terminal: w^-2/2}
