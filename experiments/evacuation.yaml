name: evacuation
description: A crowd leaves a room past a screen, and moving costs more where it is dense
game: true
horizon: T
parameters:
  congestion: {default: 0.2, min: 0, help: How much the density adds to the cost of moving}
  hurry: {default: 0.5, min: 0, help: "The cost of each unit of time in the room, and of being left in it"}
  door: {default: 0.2, min: 0, max: 1, help: Width of the door}
  sigma: {default: 0.4, min: 0, help: Noise}
  T: {default: 2, help: Horizon}
states:
  x: {size: 2, drift: a, noise: sigma, walls: [0, 1]}
controls:
  a: {size: 2}
obstacle: 0.5 < x[0] < 0.6 and 0.2 < x[1] < 0.8
exit: x[0] >= 1 and abs(x[1] - 0.5) < door/2
initial:
  x: [uniform(0.1, 0.3), uniform(0.3, 0.7)]
cost:
  running: (1 + congestion*density(x))*sum(a^2)/2 + hurry
  terminal: hurry
