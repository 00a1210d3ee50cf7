description: A family of linear-quadratic models for tests of scale, stiffness and discounting
horizon: T
parameters: {T: 1, unit: 1, origin: 0, spread: 0.2, sigma: 0.3, growth: 0, rho: 0, r: 1, q: 1, crowd: 0, g: 0}
states:
  x: {drift: growth*(x - origin) + a, noise: sigma*unit}
controls: {a: {}}
initial: {x: normal(origin + unit, spread*unit)}
cost:
  running: exp(-rho*t) * (r*a^2 + q*(x - origin)^2 + crowd*(mean(x) - origin)^2) / unit
  terminal: g*(x - origin)^2 / unit
