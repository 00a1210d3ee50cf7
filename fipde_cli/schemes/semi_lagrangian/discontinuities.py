"""Levels of a state at which the terminal cost jumps. The solution then varies on every scale near them."""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem

MOST_DISCONTINUITIES = 4  # for each state
_LINES, _POINTS, _HALVINGS = 3, 512, 30


def find_discontinuities(problem: Problem, final: Law, sides: Array) -> Array:
    """(jump, state), with NaN where there are fewer. A jump counts if it lies at one level on several lines."""
    levels = np.full((MOST_DISCONTINUITIES, problem.states), np.nan)
    if not problem.model.terminal.uses & {"where", "floor", "data"}:
        return levels
    cloud = final.cloud.x
    for axis, (low, high) in enumerate(sides.T):
        through = cloud[:, np.linspace(0, cloud.shape[1] // 2, _LINES).astype(int)]
        found = np.sort(np.concatenate([_along(problem, final, x, axis, low, high) for x in through.T]))
        distinct = found[np.diff(found, prepend=-np.inf) > 1e-6 * (high - low)]
        if len(distinct) <= MOST_DISCONTINUITIES and len(distinct) < len(found):
            levels[: len(distinct), axis] = distinct
    return levels


def _along(problem: Problem, final: Law, through: Array, axis: int, low: float, high: float) -> Array:
    def cost(places: Array) -> Array:
        x = np.repeat(through[:, None], len(places), axis=1)
        x[axis] = places
        return problem.terminal.costs(final, problem.terminal.points(final, x))

    line = np.linspace(low, high, _POINTS)
    left, right = line[:-1], line[1:]
    first = np.abs(cost(right) - cost(left))
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        lower = np.abs(cost(middle) - cost(left)) > np.abs(cost(right) - cost(middle))
        left, right = np.where(lower, left, middle), np.where(lower, middle, right)
    last = np.abs(cost(right) - cost(left))
    return left[(last > first / 2) & (last > 1e-9 * np.abs(cost(left)))]
