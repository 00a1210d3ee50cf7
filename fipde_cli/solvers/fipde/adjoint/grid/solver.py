"""The adjoint by finite differences (section 3 of the paper), with the control stored at the nodes.

The equation -du/dt = L u + D_x H, u(T) = D_x g, is stepped backward by (1 - dt L) u_j = u_{j+1} + dt D_x H_{j+1}.
"""

from functools import partial

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array, golden
from fipde_cli.kernels import passes, threads, vectors
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path, zero_control
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.policies.lattice import GridField, Lattice
from fipde_cli.solvers.fipde import tuning
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.grid.scheme import Scheme
from fipde_cli.solvers.fipde.adjoint.protocol import Gradient, Memory


class NodalControl:
    """An iterate that holds the control at every time and node: (time, control, node)."""

    linear = True

    def __init__(self, problem: Problem, lattice: Lattice, steps: int) -> None:
        self.problem, self.lattice, self.dt = problem, lattice, problem.horizon / steps
        self.times = np.linspace(0, problem.horizon, steps + 1)

    def start(self, policy: Feedback | None) -> Array:
        feedback = policy or zero_control(self.problem)
        return np.array([feedback(t, self.lattice.nodes) for t in self.times])

    def policy(self, iterate: Array) -> Policy:
        return Policy(GridField(self.lattice, self.times, iterate), self.problem.nonsmooth)

    def extrapolate(self, phi: Array, previous: Array, momentum: float) -> Array:
        psi = passes.combine(1 + momentum, phi, -momentum, previous)
        if self.problem.nonsmooth.constrained:  # The model may be undefined beyond its constraints.
            for values in psi:
                self.problem.nonsmooth.prox(values, 0.0)
        return psi

    def step(self, psi: Array, gradient: Array, curvature: Array, size: float, natural: bool) -> Array:
        phi, nonsmooth = np.empty_like(psi), self.problem.nonsmooth
        tau = np.empty_like(psi) if nonsmooth.present else phi
        arrays = (array.reshape(-1) for array in (psi, gradient, curvature, tau, phi))
        threads.split(vectors.descend, psi.size, 1.0, size, natural, *arrays)
        if nonsmooth.present:
            if nonsmooth.discount:
                tau *= nonsmooth.weight(self.times[:, None, None])
            # With one control, all times make one row.
            for values, steps in zip(*(v.reshape(1, 1, -1) if len(v[0]) == 1 else v for v in (phi, tau))):
                nonsmooth.prox(values, steps)
        return phi

    def measure(self, psi: Array, gradient: Array, curvature: Array, sites: Array) -> protocol.Stationarity:
        """At the nodes `sites[time]`, which start with those near particles."""
        first = np.arange(len(sites))[:, None] * self.problem.controls + np.arange(self.problem.controls)[:, None, None]
        control, slope, metric = (v.take(first * self.lattice.size + sites) for v in (psi, gradient, curvature))
        target = protocol.proximal_target(self.problem, control, slope, 1 / metric, self.times[: len(sites), None])
        return protocol.stationarity(self.problem, control, target, metric, tuning.SITES)

    def near_particles(self, path: Path) -> Array:
        return self.lattice.node_near(np.stack([law.cloud.x[:, : tuning.SITES] for law in path.laws], axis=1))


class GridSolver(NodalControl):
    def __init__(self, problem: Problem, lattice: Lattice, steps: int, paper: bool = False, smear: float = 1) -> None:
        super().__init__(problem, lattice, steps)
        self.scheme = Scheme(lattice, self.dt, paper, float(smear))
        self._across_box = (golden((steps + 1) * tuning.SITES).reshape(-1, tuning.SITES) * lattice.size).astype(
            np.int64
        )

    def gradient(self, psi: Array, path: Path, memory: Memory) -> Gradient:
        gradient, curvature, adjoint = self.sweep(psi, path)
        measures = self.measure(psi, gradient, curvature, np.hstack([self.near_particles(path), self._across_box]))
        return Gradient(measures, partial(self.step, psi, gradient, curvature), adjoint, nodal=(gradient, curvature))

    def _at_particles(self, values: Array, rows: slice, law: Law) -> Array:
        """Interpolate these rows of the values to the particles, and leave the others unset."""
        out = np.empty((len(values), law.cloud.x.shape[1]))
        if rows.stop:
            self.lattice.interpolate(values[rows], law.cloud.x, out[rows])
        return out

    def sweep(self, psi: Array, path: Path) -> tuple[Array, Array, GridField]:
        """Backward through time: the cost's gradient and curvature in the control, and the adjoint at a few times."""
        problem, running, states = self.problem, self.problem.running, self.problem.states
        gradient, curvature, last = np.empty_like(psi), np.empty_like(psi), len(psi) - 1
        u = edge = protocol.terminal_gradient(problem, path.final, self.lattice.nodes)
        kept = [*range(0, last, max(1, last // tuning.STORED_TIMES)), last]
        source, stored = NO_ROWS, np.empty((len(kept), *u.shape))
        for j in range(last, -1, -1):
            interrupts.check()
            law = path.laws[j]
            at = running.points(law, self.lattice.nodes, psi[j], self.lattice.shape)
            if j < last:
                # The Euler cost has no running term at the final time. Leaving out its source, which the paper
                # keeps, makes this the exact adjoint of the Euler scheme in time, so that the steps lower that cost.
                weight = self.dt if j < last - 1 or self.scheme.paper else 0.0
                explicit = passes.combine(1.0, u, weight, source)
                u = self.scheme.step(explicit, *problem.motion(law, at), edge)
            slopes = self.scheme.slopes(u, problem.slope_entries)
            z = problem.z(law, at, slopes)
            running.set_multipliers(law, *(self._at_particles(v, rows, law) for v, rows in zip((u, z), running.reads)))
            derivatives = running.gradient(law, at, u, z)
            protocol.require_finite(problem, law, at, derivatives)
            source = derivatives[:states]
            passes.copy(derivatives[states:], gradient[j])
            raw = problem.curvature(law, at, u, z, slopes)
            protocol.metric(problem, raw, gradient[j], psi[j], self.dt, out=curvature[j])
            if j in kept:
                passes.copy(u, stored[kept.index(j)])
        return gradient, curvature, GridField(self.lattice, self.times[kept], stored)
