"""`aversion.yaml` as a game in mfgsolver 0.4.4. Prints the mean cost in the equilibrium."""

import contextlib
import io
import json

import numpy as np
from mfgsolver import MfgBase


class Aversion(MfgBase):
    def M0_func(self, x):
        return np.exp(-0.5 * ((x - 0.25) / 0.1) ** 2)

    def UT_func(self, x):
        return (x - 0.8) ** 2

    def F1_func(self, m):
        return np.ones_like(m)

    def F2_func(self, m):
        return m / 2


solver = Aversion(nv=0.05, x1=0.0, x2=1.0, Nx=200, Nt=200, T=1.0, bc="neumann")
with contextlib.redirect_stdout(io.StringIO()):
    solver.solve(maxit=25, fp=True, pn=lambda n: (0.6, 0.4) if n else (0, 1))
print(json.dumps({"value": float(np.average(solver.U[0], weights=solver.M0_func(solver.xs)))}))
