description: Ramsey growth, with the same exponent in utility and production, so that consumption is linear in capital
horizon: 50
parameters: {g: 0.3, rho: 0.05, delta: 0.1}
definitions:
  share: (rho + delta*(1 - g))/g
states:
  k: {drift: k^g - delta*k - c}
controls: {c: {bounds: [0, inf]}}
initial: {k: 0.2}
cost:
  running: -exp(-rho*t)*c^(1 - g)/(1 - g)
  terminal: -exp(-rho*t)*share^-g*(k^(1 - g)/(1 - g) + 1/rho)
