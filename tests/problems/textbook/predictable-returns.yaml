description: Kim and Omberg's investor, whose market price of risk reverts to a mean and shares its noise with the stock
horizon: 5
parameters: {g: 4, sig: 0.2, kappa: 0.3, mean_price: 0.3, vol: 0.2, corr: -0.8}
states:
  w: {drift: w*p*sig*m, noise: {W: w*p*sig}}
  m: {drift: kappa*(mean_price - m), noise: {W: corr*vol, B: sqrt(1 - corr^2)*vol}}
controls: {p: {}}
initial: {w: 1, m: 0.3}
cost: {terminal: w^(1 - g)/(g - 1)}
