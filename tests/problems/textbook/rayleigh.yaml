description: Rayleigh's tunnel diode oscillator
horizon: 2.5
states:
  x: {drift: v}
  v: {drift: -x + v*(1.4 - 0.14*v^2) + 4*u}
controls: {u: {}}
initial: {x: -5, v: -5}
cost: {running: u^2 + x^2}
