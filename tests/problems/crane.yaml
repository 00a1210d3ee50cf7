description: A gantry crane with a lagging drive moves a load 12 m in gusts (SI)
horizon: 15
states:
  x: {drift: v}
  v: {drift: f/2000 - 0.05*v, noise: 0.01}
  th: {drift: w}
  w: {drift: -9.81/8*th - f/2000/8 - 0.02*w, noise: 0.004}
  f: {drift: (u - f)/0.5}
controls: {u: {}}
initial: {x: "normal(-12, 0.5)", v: 0, th: "normal(0, 0.02)", w: 0, f: 0}
cost:
  running: (u/1000)^2 + 50*th^2
  terminal: 2000*(x + 8*th)^2 + 2000*v^2 + 5000*w^2
