"""The masses forward in time under a control, with their cost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import markov_chain
from fipde_cli.model.language.graph import LAW_OPERATIONS
from fipde_cli.model.runtime.law import Law, Points
from fipde_cli.model.runtime.pairsum import PairSummer
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Feedback
from fipde_cli.schemes.markov_chain.cells import Cells, Occupancy
from fipde_cli.schemes.markov_chain.initial_law import initial_masses


@dataclass(frozen=True)
class MarkovChain:
    """A problem on cells and time steps. A control is held for a step, which the chain takes in `parts` substeps."""

    problem: Problem
    cells: Cells
    times: Array
    parts: int

    @cached_property
    def middles(self) -> Array:
        return (self.times[1:] + self.times[:-1]) / 2

    @cached_property
    def start(self) -> tuple[Array, Array]:
        return initial_masses(self.cells)

    @cached_property
    def _periodic(self) -> Array:
        return self.cells.domain.periodic.astype(np.int64)

    def sampled(self, feedback: Feedback) -> Array:
        """(step, control, cell)"""
        return np.array([feedback(t, self.cells.x) for t in self.middles])

    def least_viscosity(self, rows: Array) -> Array:
        """With these the agents of a cell on a ridge part both ways, as a cost of the density wants them to.

        Upwinding alone sends them all one way or the other, and then no control is a best response to itself. This is
        Harten's entropy fix.
        """
        out, model = np.zeros((self.cells.states, self.cells.size)), self.problem.model
        if "density" in model.running.uses or "density" in model.terminal.uses:
            markov_chain.entropy_fix(self.cells.links, self.cells.beside, rows, out)
        return out

    def step(
        self, n: int, exit_costs: Array, rows: Array, v: Array, slopes: Array = NO_ROWS
    ) -> tuple[Array, float, float]:
        """Masses forward, or with `slopes` values back, in place. Returns the means, who left, and their fares."""
        cells, means = self.cells, np.empty((self.cells.states, len(v)))
        grid = cells.n, self._periodic, self.least_viscosity(rows), cells.links, exit_costs, cells.beside
        dt = self.times[n + 1] - self.times[n]
        left, paid = markov_chain.step(not slopes.size, *grid, rows, slopes, dt, self.parts, v, means)
        return means, left, paid

    def usable(self, rows: Array, what: str, t: float) -> Array:
        """The rows with 0 in the dead cells, where the model need not be defined."""
        if not np.isfinite(rows.sum()):
            rows = np.where(self.cells.interior, rows, 0.0)
            if not (finite := np.isfinite(rows).reshape(-1, self.cells.size).all(axis=0)).all():
                where = self.problem.describe(t, self.cells.x[:, finite.argmin()])
                raise NumericalError(f"{what} is not finite {where}. Put walls around where the model is defined")
        return rows


@dataclass(frozen=True)
class Flow:
    """`laws` are the means over each step."""

    laws: list[Law]
    final: Law
    cost: float
    size: float  # the cost with no cancellation between its terms
    left: Array  # at the start, and during each step
    costs: Array  # the same, and then at the end

    @cached_property
    def masses(self) -> Array:
        return np.array([law.masses.weights for law in self.laws if law.masses])


def flow(chain: MarkovChain, controls: Sequence[Array] | Array) -> Flow:
    """The cost may be infinite, but the dynamics must be finite."""
    problem, cells, summer = chain.problem, chain.cells, PairSummer()
    coupled = any(node.uses & set(LAW_OPERATIONS) for node in problem.model.dynamics)
    m, absorbed = chain.start
    costs, left, laws = [_total(absorbed, cells.domain.exit_cost(cells.x))], [float(absorbed.sum())], list[Law]()
    for n, (t, dt, a) in enumerate(zip(chain.middles, np.diff(chain.times), controls)):
        interrupts.check()
        if coupled or not laws:
            law = problem.running.law(t, cells.x, a, summer, Occupancy(cells, m))
        else:
            law = replace(law.at(t), cloud=Points(cells.x, a, law.cloud.work))
        before, exit_costs = m, cells.exit_costs(t)
        for _ in range(1 + coupled):  # The second time, the dynamics see the law at the middle of the step.
            m = before.copy()
            means, out, paid = chain.step(
                n, exit_costs, chain.usable(_dynamics(problem, law), "the drift or the noise", t), m
            )
            held = means.sum(axis=0)
            law = problem.running.law(t, cells.x, a, summer, Occupancy(cells, held))
        running = problem.running.costs(law, law.cloud)
        costs += [
            dt * _total(held, running + problem.nonsmooth.costs(a, t) if problem.nonsmooth.present else running),
            paid,
        ]
        left.append(out)
        laws.append(law)
    final = problem.terminal.law(problem.horizon, cells.x, NO_ROWS, None, Occupancy(cells, m))
    costs.append(_total(m, problem.terminal.costs(final, final.cloud)))
    return Flow(
        laws,
        final,
        float(np.sum(costs)),
        float(np.abs(costs).sum()),
        np.array(left),
        np.add.reduceat(costs, np.r_[0, 1 : len(costs) : 2]),
    )


def _total(masses: Array, values: Array) -> float:
    total = float(masses @ values)
    return total if np.isfinite(total) else float(masses[masses > 0] @ values[masses > 0])


def _dynamics(problem: Problem, law: Law) -> Array:
    """As the rows of `kernels.chain`."""
    drift, noise = problem.coefficients(law, law.cloud)
    return np.vstack([drift, np.zeros(drift.shape[1]), problem.by_state(noise * noise)])
