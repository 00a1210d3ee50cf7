"""The semi-Lagrangian HJB solve, paired with interacting particles for the Fokker-Planck equation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path, simulate
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.policies.stretched import StretchedField, nodes_of
from fipde_cli.schemes.scheme import BestResponse, Residual
from fipde_cli.schemes.semi_lagrangian.backward import FrozenFlow, NodalResponse, solve_backward
from fipde_cli.schemes.semi_lagrangian.step import HjbStep

_MAGNIFIED = 8.0  # The control then turns within this fraction of a cell, and stays continuous for the simulations.
_SITES = 32  # Controls are compared at this many particles at each time. The mixing needs only their inner products.


@dataclass(frozen=True)
class ParticleFlow:
    """The particles under a feedback. `on_grid` holds the feedback's nodal values, if it was given by them."""

    path: Path
    feedback: Feedback
    grid: StretchedField
    on_grid: Array | None = None

    @property
    def cost(self) -> float:
        return self.path.cost

    @cached_property
    def controls(self) -> Array:
        if self.on_grid is not None:
            return self.on_grid
        return np.array([self.feedback(t, nodes_of(axes)) for t, axes in zip(self.grid.times, self.grid.axes)])


class SemiLagrangianScheme:
    """`grid` is a field that has the times and nodes. Each of its steps spans an even number of the sample's."""

    def __init__(
        self, problem: Problem, grid: StretchedField, sample: Sample, sizes: Array, hjb_step: Callable[[], HjbStep]
    ) -> None:
        self.problem, self.grid, self.sample, self.sizes, self._hjb_step = problem, grid, sample, sizes, hjb_step
        self._per_half_step = sample.steps // (2 * (len(grid.times) - 1))
        self._sites: list[Array] = []

    def policy(self, controls: Array) -> Policy:
        return nodal_policy(self.problem, self.grid, controls)

    def start(self, feedback: Feedback) -> ParticleFlow:
        path = simulate(self.problem, feedback, self.sample)
        self._sites = [law.cloud.x[:, :_SITES].copy() for law in path.laws[:: 2 * self._per_half_step]]
        return ParticleFlow(path, feedback, self.grid)

    def forward(self, controls: Array) -> ParticleFlow:
        policy = self.policy(controls)
        return ParticleFlow(simulate(self.problem, policy, self.sample), policy, self.grid, controls)

    def best_response(self, flow: ParticleFlow) -> NodalResponse:
        frozen = FrozenFlow(flow.path.laws[:: self._per_half_step], flow.path.final, flow.feedback)
        return solve_backward(self._hjb_step(), self.grid.times, self.grid.axes, frozen)

    def residual(self, flow: ParticleFlow, response: BestResponse) -> Residual:
        change = self.grid.with_values(response.controls - flow.controls)
        return Residual(np.hstack([change.at(n, x) / self.sizes[:, None] for n, x in enumerate(self._sites)]))


def nodal_policy(problem: Problem, grid: StretchedField, controls: Array, values: Array | None = None) -> Policy:
    """Return the policy with these controls at the nodes, and with `values` as its cost to go.

    Interpolated directions fall inside a ball, most of all around a target. So a control that should stay on the edge
    of its ball is magnified, and the policy projects it back.
    """
    if problem.at_full_speed.any():
        controls = controls * np.where(problem.at_full_speed, _MAGNIFIED, 1.0)[:, None]
    field = grid.with_values(controls).held_until(problem.model.timeline.is_break(grid.times))
    return Policy(field, problem.nonsmooth, cost_to_go=None if values is None else grid.with_values(values))


def solve_without_mean_field(step: HjbStep, grid: StretchedField, feedback: Feedback) -> NodalResponse:
    """Solve the HJB equation of a model that does not read the law, so that any law will serve."""
    problem = step.problem
    x = problem.model.support[:1].T.copy()
    laws = [problem.running.law(0.0, x, step.zero_control)] * (2 * len(grid.times) - 1)
    frozen = FrozenFlow(laws, problem.terminal.law(problem.horizon, x), feedback)
    return solve_backward(step, grid.times, grid.axes, frozen)
