description: Dubins's car turns round to reach a point behind it
horizon: 4
states:
  x: {drift: cos(h)}
  y: {drift: sin(h)}
  h: {drift: u, domain: [-pi, pi], periodic: true}
controls: {u: {bounds: [-1.5, 1.5]}}
initial: {x: 0, y: 0, h: 0}
cost: {running: u^2/2, terminal: 5*((x + 1)^2 + (y - 1.5)^2)}
