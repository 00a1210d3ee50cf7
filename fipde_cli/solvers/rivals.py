"""Other starts for a crowd, which may lead to another optimum or equilibrium."""

from typing import NamedTuple

import numpy as np

from fipde_cli.arrays import Array, golden
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.coverage import difference
from fipde_cli.montecarlo.euler import Feedback, Path, zero_control
from fipde_cli.policies.field import Policy

DISTINCT = 0.2  # a relative distance between two rough controls that their errors cannot explain


class End(NamedTuple):
    policy: Policy
    path: Path


def distinct(ends: list[End]) -> list[End]:
    kept: list[End] = []
    for end in ends:
        kept += [end] * all(difference(other.policy, end.policy, end.path) > DISTINCT for other in kept)
    return kept


def pushes(problem: Problem, sizes: Array) -> list[Feedback]:
    """Constant controls of these sizes, both ways. Their components differ, so that they break any symmetry."""
    slant = sizes * (1 - golden(problem.controls))

    def push(sign: int) -> Feedback:
        control = problem.nonsmooth.prox(sign * slant[:, None], 0.0)
        return lambda t, x: np.repeat(control, x.shape[1], axis=1)

    return [push(1), push(-1)]


def several_equilibria(count: int, spread: float) -> list[str]:
    text = (
        f"The game has several equilibria: different starts reached {count}, whose values differ by about "
        f"{spread:.2g}. This is one of them. To choose another, give the control a `start`."
    )
    return [text] * (count > 1)


def crossing_sizes(problem: Problem, sides: Array) -> Array:
    """Of controls that could carry an agent from side to side within the horizon."""
    x = sides[0, :, None] + np.ptp(sides, axis=0)[:, None] * np.random.default_rng(0).random((problem.states, 32))
    rest, sizes = zero_control(problem)(0.0, x), []
    law = problem.running.law(problem.horizon / 2, x, rest)
    for unit in np.eye(problem.controls)[:, :, None]:
        push = problem.drift(law, x, rest + unit) - problem.drift(law, x, rest)
        rate = (np.median(np.abs(np.nan_to_num(push)), axis=1) / np.ptp(sides, axis=0)).max() * problem.horizon
        sizes.append(0.5 / rate if 1e-12 < rate < 1e12 else 1.0)
    return np.maximum(np.minimum(sizes, problem.nonsmooth.widths / 2), 1e-300)
