"""EMReg: the adjoint by regression on the indicator functions of the grid's cells (section 5.1 of the paper).

It learns the control only in cells that particles visit.
"""

import math

import numpy as np

from fipde_cli import interrupts
from fipde_cli.adjoint import protocol
from fipde_cli.adjoint.box import Box
from fipde_cli.adjoint.grid import NodalControl
from fipde_cli.adjoint.lattice import CellField, Lattice
from fipde_cli.adjoint.protocol import Gradient, Memory
from fipde_cli.arrays import Array
from fipde_cli.model.problem import Problem
from fipde_cli.particles.euler import Path
from fipde_cli.particles.sample import Sample


class RegressionSolver(NodalControl):
    field_type = CellField

    def __init__(self, problem: Problem, lattice: Lattice, sample: Sample) -> None:
        # The nodes of the policy are the centres of the cells of `lattice`.
        box, half = lattice.box, np.where(lattice.box.periodic, 0, lattice.spacing / 2)
        centres = Box(box.low + half, box.high - half, box.periodic, box.centre, box.spread)
        shape = tuple(nodes - (not periodic) for nodes, periodic in zip(lattice.shape, box.periodic))
        super().__init__(problem, Lattice(centres, shape), sample.steps)
        self.increments = sample.increments

    def gradient(self, psi: Array, path: Path, memory: Memory) -> Gradient:
        problem, running, states = self.problem, self.problem.running, self.problem.states
        gradient, curvature = np.zeros_like(psi), np.ones_like(psi)
        y = protocol.terminal_gradient(problem, path, path.final.cloud.x)
        for j in range(len(psi) - 2, -1, -1):
            interrupts.check()
            law = path.laws[j]
            cell = self.lattice.node_near(law.cloud.x)
            counts = np.maximum(np.bincount(cell, minlength=self.lattice.size), 1)
            expected = _cell_means(y, cell, counts).take(cell, axis=1)
            z = _cell_means(martingale_part(problem, y - expected, self.increments[j], self.dt), cell, counts)
            z = z.take(cell, axis=1)
            running.learn(law, expected, z)
            derivatives = running.gradient(law, law.cloud, expected, z)
            protocol.require_finite(problem, law, law.cloud, derivatives)
            y = expected + self.dt * derivatives[:states]
            gradient[j] = _cell_means(derivatives[states:], cell, counts)
            raw = problem.curvature(law, law.cloud, expected, z, linear_slopes(problem, law.cloud.x, y))
            metric = protocol.metric(problem, raw, derivatives[states:], law.cloud.a, self.dt)
            curvature[j] = metric.mean(axis=1, keepdims=True)
        measures = self.measure(psi, gradient, curvature, self.near_particles(path)[:-1])

        def step(size: float, natural: bool) -> Array:
            phi = self.step(psi, gradient, curvature, size, natural)
            phi[-1] = phi[-2]
            return phi

        return Gradient(measures, step)


def martingale_part(problem: Problem, y: Array, increments: Array, dt: float) -> Array:
    """y dW / dt in the rows of z, whose conditional mean is the adjoint's own noise."""
    return np.array([y[i] * increments[k] / dt for i, k in problem.z_entries]).reshape(-1, y.shape[1])


def linear_slopes(problem: Problem, x: Array, y: Array) -> Array:
    """The adjoint's slopes from a straight-line fit to the particles: rough, but enough to scale a step."""
    every = math.ceil(x.shape[1] / 512)
    centred = x[:, ::every] - x[:, ::every].mean(axis=1, keepdims=True)
    scale = np.maximum(centred.std(axis=1, keepdims=True), 1e-9 * np.abs(x[:, :1]) + 1e-100)
    fit = np.linalg.lstsq((centred / scale).T, y[:, ::every].T, rcond=1e-5)[0] / scale
    slopes = np.array([fit[along, i] for i, along in problem.slope_entries])
    return np.repeat(slopes[:, None], x.shape[1], axis=1)


def _cell_means(values: Array, cell: Array, counts: Array) -> Array:
    return np.array([np.bincount(cell, row, len(counts)) / counts for row in values]).reshape(-1, len(counts))
