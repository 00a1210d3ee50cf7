"""EMReg: the adjoint by regression on the indicator functions of the grid's cells (section 5.1 of the paper).

It learns the control only in cells that particles visit. Unless the paper's scheme is asked for, empty cells
next to those copy their neighbours: otherwise a fresh particle that lags by a hair is stranded for good.
"""

import math

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.policies.lattice import CellField, Lattice
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.grid.solver import NodalControl
from fipde_cli.solvers.fipde.adjoint.protocol import Gradient, Memory


class RegressionSolver(NodalControl):
    def __init__(self, problem: Problem, edges: Lattice, sample: Sample, paper: bool) -> None:
        super().__init__(problem, edges.centres(), sample.steps)
        self.edges, self.increments, self.paper = edges, sample.increments, paper

    def policy(self, iterate: Array) -> Policy:
        return Policy(CellField(self.edges, self.times, iterate), self.problem.nonsmooth)

    def gradient(self, psi: Array, path: Path, memory: Memory) -> Gradient:
        problem, running, states = self.problem, self.problem.running, self.problem.states
        gradient, curvature = np.zeros_like(psi), np.ones_like(psi)
        visited = np.zeros((len(psi), self.lattice.size), bool)
        y = protocol.terminal_gradient(problem, path.final, path.final.cloud.x)
        slopes = LinearSlopes(problem, path.final, self.edges.box)
        for j in range(len(psi) - 2, -1, -1):
            interrupts.check()
            law = path.laws[j]
            cell = self.lattice.node_near(law.cloud.x)
            visited[j, cell] = True
            counts = np.maximum(np.bincount(cell, minlength=self.lattice.size), 1)
            expected = _cell_means(y, cell, counts).take(cell, axis=1)
            z = _cell_means(martingale_part(problem, y - expected, self.increments[j], self.dt), cell, counts)
            z = z.take(cell, axis=1)
            running.set_multipliers(law, expected, z)
            derivatives = running.gradient(law, law.cloud, expected, z)
            protocol.require_finite(problem, law, law.cloud, derivatives)
            y = expected + self.dt * derivatives[:states]
            gradient[j] = _cell_means(derivatives[states:], cell, counts)
            raw = problem.curvature(law, law.cloud, expected, z, slopes(law.cloud.x, y))
            metric = protocol.metric(problem, raw, derivatives[states:], law.cloud.a, self.dt)
            curvature[j] = metric.mean(axis=1, keepdims=True)
        measures = self.measure(psi, gradient, curvature, self.near_particles(path)[:-1])

        def step(size: float, natural: bool) -> Array:
            phi = self.step(psi, gradient, curvature, size, natural)
            if not self.paper:
                self._fill_neighbours(phi, visited)
            phi[-1] = phi[-2]
            return phi

        return Gradient(measures, step)

    def _fill_neighbours(self, phi: Array, visited: Array) -> None:
        values = np.moveaxis(phi.reshape(*phi.shape[:2], *self.lattice.shape), 1, -1)
        known = visited.reshape(-1, *self.lattice.shape).copy()
        for axis in range(1, known.ndim):
            cells, filled = np.moveaxis(values, axis, 0), np.moveaxis(known, axis, 0)
            before = filled.copy()
            for here, there in ((slice(1, None), slice(-1)), (slice(-1), slice(1, None))):
                empty = before[there] & ~filled[here]
                cells[here][empty] = cells[there][empty]
                filled[here] |= empty


def martingale_part(problem: Problem, y: Array, increments: Array, dt: float) -> Array:
    """y dW / dt in the rows of z, whose conditional mean is the adjoint's own noise."""
    return np.array([y[i] * increments[k] / dt for i, k in problem.z_entries]).reshape(-1, y.shape[1])


class LinearSlopes:
    """The adjoint's slopes from a straight-line fit to the particles: rough, but enough to scale a step.

    Along a state in which the particles have no spread, a slope keeps its value from the later time before.
    """

    def __init__(self, problem: Problem, final: Law, box: Box) -> None:
        self._entries = np.array(problem.slope_entries, int).reshape(-1, 2).T
        self._fit = np.zeros((problem.states, problem.states))
        x = box.at(np.random.default_rng(0).uniform(0.25, 0.75, (problem.states, 8 * problem.states)))
        self(x, protocol.terminal_gradient(problem, final, x))

    def __call__(self, x: Array, y: Array) -> Array:
        every = math.ceil(x.shape[1] / 512)
        inputs, outputs = (v[:, ::every] - v[:, ::every].mean(axis=1, keepdims=True) for v in (x, y))
        spread = inputs.std(axis=1)
        if (varied := spread > 1e-9 * np.abs(x[:, 0])).any() and np.isfinite(outputs).all():
            scale = spread[varied, None]
            self._fit[varied] = np.linalg.lstsq((inputs[varied] / scale).T, outputs.T, rcond=1e-5)[0] / scale
        return self.last(x.shape[1])

    def last(self, count: int) -> Array:
        return np.repeat(self._fit[self._entries[1], self._entries[0]][:, None], count, axis=1)


def _cell_means(values: Array, cell: Array, counts: Array) -> Array:
    return np.array([np.bincount(cell, row, len(counts)) / counts for row in values]).reshape(-1, len(counts))
