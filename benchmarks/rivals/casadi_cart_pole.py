"""`cart-pole.yaml` from many starts, by multiple shooting in CasADi with IPOPT. Prints the mean cost and the times.

The programme is built once, as scalar expressions with exact Hessians. Each solve starts from the last one's answer.
"""

import json
import time

import casadi
import numpy as np

STEPS, HORIZON, STARTS = 45, 3.0, 256  # With Runge-Kutta steps these are as accurate as the feedback.

state, force = casadi.SX.sym("state", 4), casadi.SX.sym("force")
x, v, h, w = casadi.vertsplit(state)
pull = (force + 0.1 * casadi.sin(h) * (0.5 * w**2 - 9.81 * casadi.cos(h))) / (1 + 0.1 * casadi.sin(h) ** 2)
drift = casadi.vertcat(v, pull, w, (9.81 * casadi.sin(h) - pull * casadi.cos(h)) / 0.5)
rates = casadi.Function("rates", [state, force], [drift, x**2 + 0.1 * v**2 + 10 * h**2 + 0.1 * w**2 + 0.1 * force**2])

states, forces, start = casadi.SX.sym("x", 4, STEPS), casadi.SX.sym("a", STEPS), casadi.SX.sym("start", 4)
dt, cost, gaps = HORIZON / STEPS, 0, []
for n in range(STEPS):
    here = moved = states[:, n - 1] if n else start
    slope = 0
    for ahead, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
        slope, running = rates(here + ahead * dt * slope, forces[n])
        moved, cost = moved + weight * dt / 6 * slope, cost + weight * dt / 6 * running
    gaps.append(states[:, n] - moved)
programme = {"x": casadi.veccat(states, forces), "p": start, "f": cost, "g": casadi.vertcat(*gaps)}
options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-4, "warm_start_init_point": "yes"}}
solver = casadi.nlpsol("solver", "ipopt", programme, options)

line = (np.arange(16) + 0.5) / 8 - 1
found, costs, clock = {"x": 0, "lam_g": 0}, [], time.perf_counter()
for place, tilt in zip(np.repeat(line / 2, 16), np.resize(np.r_[line, line[::-1]] / 10, STARTS)):
    found = solver(x0=found["x"], lam_g0=found["lam_g"], p=[place, 0, tilt, 0], lbg=0, ubg=0)
    assert solver.stats()["success"]
    costs.append(float(found["f"]))
print(json.dumps({"value": np.mean(costs), "starts": STARTS, "solving": time.perf_counter() - clock}))
