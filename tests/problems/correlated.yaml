description: A linear-quadratic model whose noise is correlated and far from diagonally dominant
horizon: 1
states:
  x: {drift: a + 0.3*y, noise: {W: 0.5, B: 0.1}}
  y: {drift: -x + b, noise: {W: -0.3}}
controls: {a: {}, b: {}}
initial: {x: normal(1, 0.3), y: uniform(0, 1)}
cost:
  running: a^2 + b^2 + x^2 + x*y + var(y)
  terminal: x^2 + mean(y)^2
