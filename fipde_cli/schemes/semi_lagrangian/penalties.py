"""Levels of a state at which a steep penalty in the running cost begins. The solution has a boundary layer there."""

from typing import NamedTuple

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.graph import Node, linear_root, number, walk
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path

# The widths that are tried, as shares of the region's. The first is a cell of the coarsest grid.
_WIDTHS = 0.5 ** np.arange(5, 13)


class Layer(NamedTuple):
    state: int
    level: float
    width: float


def penalty_layers(problem: Problem, path: Path, sides: Array) -> list[Layer]:
    """Return the kinks and jumps of the running cost, within these sides, that the coarsest grid cannot resolve.

    A layer's width is the distance beyond its level at which staying for the whole horizon would double the cost.
    """
    law, layers = path.laws[0], []
    for state, level in sorted(_switching_levels(problem.model.running)):
        if not sides[0, state] < level < sides[1, state]:
            continue
        widths = _WIDTHS * np.ptp(sides[:, state])
        x, a = (np.repeat(rows[:, :1], 3 * len(widths), axis=1) for rows in (law.cloud.x, law.cloud.a))
        x[state] = level + np.outer([-1, 0, 1], widths).ravel()
        below, at, above = problem.running.costs(law, problem.running.points(law, x, a)).reshape(3, -1)
        steep = np.abs(below + above - 2 * at) * problem.horizon > path.cost_size
        if steep[0]:
            layers.append(Layer(state, level, float(widths[steep].min())))
    return layers


def _switching_levels(cost: Node) -> set[tuple[int, float]]:
    margins = []
    for node in walk([cost]):
        if node.operation in ("abs", "where"):
            margins.append(node.arguments[0])
        elif node.operation in ("max", "min") and len(node.arguments) == 2:
            margins.append(Node("add", node.arguments[0], Node("mul", number(-1.0), node.arguments[1])))
    return set(filter(None, map(linear_root, margins)))
