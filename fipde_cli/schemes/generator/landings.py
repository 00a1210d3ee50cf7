"""Where a jump leads from each node: to a few nodes with multilinear weights, or into the exit.

A random size is integrated by a Gaussian rule. An exit, stopping or a rough target spoils that, so there the draw's
range is cut into bins that shrink with the grid. Each bin is shared between the exit and the interior.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e, laguerre, legendre
from scipy.special import ndtr, ndtri

from fipde_cli.arrays import Array, packed
from fipde_cli.model.runtime.agent import Agent, Given
from fipde_cli.policies.tensor import TensorGrid

_POINTS, _MORE_POINTS = 10, 2  # of a Gaussian rule on the coarsest grid, and for each finer one
_BINS = 12  # on the coarsest grid
_WORK_OF_A_DRAW = 6  # on the next grid, which may have twice the draws
_ROUGH = {"where", "abs", "min", "max", "floor"}
_NEGLIGIBLE = 1e-10  # a point's weight
_NORMAL_TAIL, _EXPONENTIAL_TAIL = 5.5, 16.0  # Beyond these, each law has a probability of 1e-7.


@dataclass(frozen=True)
class Landing:
    """The weights of the `nodes` and the share that `leaves` sum to the share of the jumps that happen."""

    nodes: Array
    weights: Array
    leaves: Array | float
    exit_cost: Array | float  # times that share
    overshoot: Array  # for each state, the mean distance by which it lands beyond its bounds
    happens: Array


class JumpRule:
    def __init__(self, agent: Agent, grid: TensorGrid, index: int, level: int) -> None:
        self.agent, self.grid, self.index, self.jump = agent, grid, index, agent.model.jumps[index]
        uses = frozenset().union(*(node.uses for node in self.jump.targets.values()))
        timed = agent.model.exit_cost is not None and "time" in agent.model.current(agent.model.exit_cost).uses
        self.controlled = "control" in uses
        self._fixed = not (timed or uses & {"control", "time", "mean", "var", "pairwise", "density", "price"})
        self._last: tuple[Given, Array, Landing] | None = None
        self._base = np.arange(grid.size) - sum(grid.places[i] * grid.strides[i] for i in self.jump.targets)
        rough = agent.model.leaves or uses & _ROUGH or any(grid.discrete[i] for i in self.jump.targets)
        self._edges, self._draws, self._weights = None, np.zeros(1), np.ones(1)
        if self.jump.draw and rough:
            self._edges, self._draws, self._weights = _bins(self.jump.draw, _BINS * 2**level)
        elif self.jump.draw:
            self._draws, self._weights = _gaussian(self.jump.draw, _POINTS + _MORE_POINTS * level)

    @property
    def work(self) -> int:
        """The work of a node, in units of that without random sizes. A controlled size is integrated many times."""
        return _WORK_OF_A_DRAW * len(self._draws) * (3 if self.controlled else 1) if self.jump.draw else 0

    def __call__(self, given: Given, a: Array) -> Landing:
        """The last landing is kept, since one control is asked about several times in a row."""
        last = self._last
        if last is None or not (self._fixed or (last[0] is given and np.array_equal(last[1], a))):
            self._last = last = given, a.copy(), self._landing(given, a)
        return last[2]

    def _landing(self, given: Given, a: Array) -> Landing:
        agent, grid, moved, bounds = self.agent, self.grid, list(self.jump.targets), self.agent.model.bounds
        x = self._after(given, a, self._draws)
        weights = np.repeat(self._weights[:, None], grid.size, axis=1)
        for i in (i for i in moved if grid.discrete[i]):
            weights = weights * grid.nearest(i, x[i])[1]
        if agent.model.obstacle is not None:
            weights = weights * ~agent.obstacle.holds(x.reshape(len(x), -1)).reshape(weights.shape)
        happens, leaves, exit_cost = weights.sum(axis=0), 0.0, 0.0
        if agent.model.exit is not None:
            shares, costs = self._exits(given, a, x)
            leaves = (weights * shares).sum(axis=0)
            exit_cost = (weights * np.where(shares > 0, shares * costs, 0)).sum(axis=0)
            weights = weights * (1 - shares)
        overshoot = np.zeros((len(x), grid.size))
        for i in (i for i in moved if np.isfinite(bounds[:, i]).any()):
            overshoot[i] = (weights * np.abs(x[i] - np.clip(x[i], *bounds[:, i]))).sum(axis=0)
        base = np.broadcast_to(self._base, weights.shape)
        nodes, shares = grid.corners(((i, x[i]) for i in moved), base)
        nodes, weights = nodes.reshape(-1, grid.size), (shares * weights).reshape(-1, grid.size)
        nodes = np.where(weights != 0, nodes, np.arange(grid.size))
        return Landing(nodes, weights, leaves, exit_cost, overshoot, happens)

    def _after(self, given: Given, a: Array, draws: Array) -> Array:
        """Return the states after the jump, as (state, draw, point)."""
        x, a, rows = (np.tile(packed(values), len(draws)) for values in (self.grid.x, a, given.rows))
        given = Given(given.scalars, rows)
        x[list(self.jump.targets)] = self.agent.targets(self.index, given, x, a, np.repeat(draws, self.grid.size)[None])
        return self.agent.wrap(x).reshape(len(x), len(draws), -1)

    def _exits(self, given: Given, a: Array, x: Array) -> tuple[Array, Array]:
        """Return the share of each draw that lands in the exit, and what it pays there."""
        agent, t, flat = self.agent, given.scalars[0], x.reshape(len(x), -1)
        shares, costs = (
            values.reshape(x.shape[1:]) for values in (1.0 * agent.exit.holds(flat), agent.exit_cost(flat, t))
        )
        if self._edges is None:
            return shares, costs
        ends = self._after(given, a, self._edges).reshape(len(x), -1)
        margin, paid = (
            values.reshape(-1, self.grid.size) for values in (agent.exit_margin(ends), agent.exit_cost(ends, t))
        )
        first, second = margin[:-1], margin[1:]
        cut = first * second < 0
        shares = np.where(cut, np.maximum(first, second) / np.abs(first - second), shares)
        return shares, np.where(cut, np.where(first > 0, paid[:-1], paid[1:]), costs)


def _gaussian(law: str, count: int) -> tuple[Array, Array]:
    rule = {"normal": hermite_e.hermegauss, "uniform": legendre.leggauss, "exponential": laguerre.laggauss}[law]
    points, weights = rule(count)
    kept = weights > _NEGLIGIBLE * weights.sum()
    return (points[kept] + 1) / 2 if law == "uniform" else points[kept], weights[kept] / weights[kept].sum()


def _bins(law: str, count: int) -> tuple[Array, Array, Array]:
    """Return the bins' edges, their points and their probabilities.

    The bins are as dense as the cube root of the density, which loses the least variance. Their points are their means,
    spread so that none is lost.
    """
    even = np.linspace(0, 1, count + 1)
    edges, levels, moments, variance = even, even, even**2 / 2, 1 / 12
    if law == "normal":
        edges = np.clip(math.sqrt(3) * ndtri(even), -_NORMAL_TAIL, _NORMAL_TAIL)
        levels, moments, variance = ndtr(edges), -np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi), 1.0
    elif law == "exponential":
        edges = -3 * np.log1p(even * math.expm1(-_EXPONENTIAL_TAIL / 3))
        levels, moments, variance = -np.exp(-edges), -(1 + edges) * np.exp(-edges), 1.0
    points, weights = np.diff(moments) / np.diff(levels), np.diff(levels) / (levels[-1] - levels[0])
    away = points - weights @ points
    return edges, points + away * (math.sqrt(variance / (weights @ away**2)) - 1), weights
