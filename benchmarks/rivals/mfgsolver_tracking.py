"""`tracking.yaml` in mfgsolver 0.4.4. Prints the control's relative error at t = 0 on [-0.5, 1.5].

The cost depends on the mean only through a variance, so the game's equilibrium is also the planner's optimum.
"""

import contextlib
import io
import json

import numpy as np
from mfgsolver import MfgBase


class Tracking(MfgBase):
    def M0_func(self, x):
        return np.exp(-0.5 * ((x - 0.5) / 0.2) ** 2)

    def UT_func(self, x):
        return x**2 / 2

    def F1_func(self, m):
        return np.ones_like(m)

    def F2_func(self, m):
        return (self.xs - m @ self.xs / m.sum()) ** 2 / 2


solver = Tracking(nv=0.3**2 / 2, x1=-1.5, x2=2.5, Nx=1600, Nt=400, T=1.0, bc="neumann")
with contextlib.redirect_stdout(io.StringIO()):
    solver.solve(maxit=10)
inside = np.abs(solver.xs - 0.5) <= 1
control, exact = -np.gradient(solver.U[0], solver.dx)[inside], 0.25 - solver.xs[inside]
print(json.dumps({"control_error": float(np.linalg.norm(control - exact) / np.linalg.norm(exact))}))
