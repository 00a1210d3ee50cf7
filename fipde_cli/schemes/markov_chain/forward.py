"""The Fokker-Planck equation for masses on cells, by a Markov chain approximation (Kushner and Dupuis):

    dm/dt = A(a)^T m,   m(0) = the initial law.

A(a) is the generator of a chain that moves between neighbouring cells with the model's drift and variance. No mass
crosses a wall or enters an obstacle, and mass that reaches an exit is absorbed. Time steps are implicit along one axis
at a time, so masses stay nonnegative.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array, aligned
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import chain_step, jit, markov_chain, threads
from fipde_cli.model.language.graph import LAW_OPERATIONS
from fipde_cli.model.runtime.law import Law, Points
from fipde_cli.model.runtime.pairsum import PairSummer
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.policies.field import Feedback
from fipde_cli.schemes.markov_chain.cells import Cells, Occupancy
from fipde_cli.schemes.markov_chain.initial_law import initial_masses

_LINEAR_PARTS = 2  # A linearisation only gives a direction, and needs no more substeps.
_UNDEFINED = "Put walls around where the model is defined"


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
        """Return the feedback at the middles of the steps and cells, as (step, control, cell)."""
        controls = np.empty((len(self.middles), self.problem.controls, self.cells.size))
        for n, t in enumerate(self.middles):
            controls[n] = feedback(t, self.cells.x)
        return controls

    def least_viscosity(self, rows: Array) -> Array:
        """Return Harten's entropy fix, which lets the agents on a ridge of the value function go both ways.

        Upwinding alone sends them all one way. With a cost of the density, no control is then a best response to
        itself.
        """
        cells, model = self.cells, self.problem.model
        out = np.zeros((cells.states, cells.size))
        if "density" in model.running.uses or "density" in model.terminal.uses:
            threads.split(markov_chain.entropy_fix, len(out), 2 * out.shape[1], cells.links, cells.beside, rows, out)
        return out

    def step(
        self, n: int, exit_costs: Array, rows: Array, v: Array, slopes: Array = NO_ROWS
    ) -> tuple[Array, float, float]:
        """Step masses forward, or with `slopes` step values backward, in place.

        Return the means over the step, the mass that left, and the exit cost that it paid.
        """
        forward = not slopes.size
        means, space = self._step(n, forward, self.parts, self.least_viscosity(rows), exit_costs, rows, slopes, v)
        left, paid = chain_step.exits(space) if forward and self.cells.exit_cells.size else (0.0, 0.0)
        return means, left, paid

    def linear_step(self, n: int, rows: Array, v: Array, forward: bool) -> Array:
        """Take a step in place, with no exit cost and no entropy fix. Return the means over it."""
        zeros = np.zeros((4 * self.cells.states, len(v)))
        exit_costs = zeros[: 2 * self.cells.states].reshape(self.cells.states, 2, -1)
        return self._step(n, forward, _LINEAR_PARTS, zeros, exit_costs, rows, zeros, v)[0]

    def _step(
        self, n: int, forward: bool, parts: int, least: Array, exit_costs: Array, rows: Array, slopes: Array, v: Array
    ) -> tuple[Array, chain_step.Workspace]:
        cells, kernels = self.cells, (chain_step.prepare.address, chain_step.solve.address)
        step, dt = chain_step.step.compiled, self.times[n + 1] - self.times[n]
        allowed = threads.allowed() if jit.allows_shared_counts() else 1
        count, space = chain_step.workspace(cells.states, cells.n, parts, allowed)
        means = aligned(cells.states, len(v))
        grid = cells.n, self._periodic, least, cells.links, exit_costs, cells.beside
        threads.together(step, count, kernels, forward, *grid, rows, slopes, dt, parts, count, space, v, means)
        return means, space

    def usable(self, rows: Array, what: str, t: float, remedy: str = _UNDEFINED) -> Array:
        """Return the rows with 0 outside the interior, where the model need not be defined."""
        if not np.isfinite(rows.sum()):
            rows = np.where(self.cells.interior, rows, 0.0)
            if not (finite := np.isfinite(rows).reshape(-1, self.cells.size).all(axis=0)).all():
                where = self.problem.describe(t, self.cells.x[:, finite.argmin()])
                raise NumericalError(f"{what} is not finite {where}. {remedy}")
        return rows


@dataclass(frozen=True)
class Flow:
    """The masses over time under one control. `laws` hold the mean masses over each step."""

    controls: Array  # (step, control, cell)
    laws: list[Law]
    final: Law
    cost: float
    size: float  # the cost with no cancellation between its terms
    left: Array  # the mass that leaves at the start, and during each step
    costs: Array  # what is paid at the start, during each step, and at the end

    @cached_property
    def masses(self) -> Array:
        return np.array([law.masses.weights for law in self.laws if law.masses])


def solve_forward(chain: MarkovChain, controls: Array) -> Flow:
    """Return the flow under these controls. Its cost may be infinite, but the dynamics must be finite."""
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
        for _ in range(2 if coupled else 1):  # The second time, the dynamics see the law at the middle of the step.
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
        controls=controls,
        laws=laws,
        final=final,
        cost=float(np.sum(costs)),
        size=float(np.abs(costs).sum()),
        left=np.array(left),
        costs=np.add.reduceat(costs, np.r_[0, 1 : len(costs) : 2]),
    )


def _total(masses: Array, values: Array) -> float:
    total = float(masses @ values)
    return total if np.isfinite(total) else float(masses[masses > 0] @ values[masses > 0])


def _dynamics(problem: Problem, law: Law) -> Array:
    """Return the drift and the variances, as the rows that `kernels.markov_chain` reads."""
    drift, noise = problem.coefficients(law, law.cloud)
    return np.vstack([drift, np.zeros(drift.shape[1]), problem.by_state(noise * noise)])
