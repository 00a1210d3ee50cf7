description: A filament (kelvin, watts, seconds) with a time constant of 0.06 s tracks a profile for a minute
horizon: 60
states:
  T: {drift: (P - 3e-12*(T^4 - 300^4))/0.005, noise: 100}
controls:
  P: {bounds: [0, 60]}
initial:
  T: 1500
cost:
  running: ((T - 1800 - 200*sin(2*pi*t/30))/50)^2 + 0.001*P^2
