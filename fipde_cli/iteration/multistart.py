"""Other first controls for a mean-field problem, which may lead to another optimum or equilibrium."""

from typing import NamedTuple

import numpy as np

from fipde_cli.arrays import Array, golden
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.coverage import difference
from fipde_cli.montecarlo.euler import Path, zero_control
from fipde_cli.policies.field import Feedback, Policy

DISTINCT = 0.2  # The errors of two rough solutions cannot explain a relative distance above this.


class Limit(NamedTuple):
    """The control that one start converged to, and the particles under it."""

    policy: Policy
    path: Path


def distinct(limits: list[Limit]) -> list[Limit]:
    """Return the limits that differ from every earlier one."""
    kept: list[Limit] = []
    for limit in limits:
        if all(difference(other.policy, limit.policy, limit.path) > DISTINCT for other in kept):
            kept.append(limit)
    return kept


def constant_starts(problem: Problem, sizes: Array) -> list[Feedback]:
    """Return constant controls of these sizes, with both signs. Their components differ, to break any symmetry."""
    uneven = sizes * (1 - golden(problem.controls))

    def constant(sign: int) -> Feedback:
        control = problem.nonsmooth.prox(sign * uneven[:, None], 0.0)
        return lambda t, x: np.repeat(control, x.shape[1], axis=1)

    return [constant(1), constant(-1)]


def several_equilibria(values: list[float]) -> list[str]:
    """Return a warning if these values belong to more than one equilibrium."""
    if len(values) < 2:
        return []
    return [
        f"The game has several equilibria: different starts reached {len(values)}, whose values differ by about "
        f"{np.ptp(values):.2g}. This is one of them. To choose another, give the control a `start`."
    ]


def crossing_sizes(problem: Problem, sides: Array) -> Array:
    """Return the size of each control that could carry an agent from side to side within the horizon."""
    x = sides[0, :, None] + np.ptp(sides, axis=0)[:, None] * np.random.default_rng(0).random((problem.states, 32))
    rest, sizes = zero_control(problem)(0.0, x), []
    law = problem.running.law(problem.horizon / 2, x, rest)
    for unit in np.eye(problem.controls)[:, :, None]:
        push = problem.drift(law, x, rest + unit) - problem.drift(law, x, rest)
        rate = (np.median(np.abs(np.nan_to_num(push)), axis=1) / np.ptp(sides, axis=0)).max() * problem.horizon
        sizes.append(0.5 / rate if 1e-12 < rate < 1e12 else 1.0)
    return np.maximum(np.minimum(sizes, problem.nonsmooth.widths / 2), 1e-300)
