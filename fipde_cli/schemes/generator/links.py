"""The moves of the chain to neighbouring nodes, which stand for the drift and the noise.

With gaps h- and h+ to the neighbours, w = (h- + h+) / 2 and the variance v, the rates to either side are

    v / (2 w h+-)  +-  (1 - theta) b / (2 w)  +  theta max(+-b, 0) / h+-.

So differences are central, and theta is the least share of upwinding that keeps the rates positive. A link that
crosses into the exit is shortened to end there (Shortley and Weller). A link that would leave the grid or enter an
obstacle has no length and no rate, which reflects. Correlated noise adds the diagonal links of the seven-point stencil.
"""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.policies.tensor import TensorGrid

_HALVINGS, _BEYOND = 24, 1e-7  # The search for an exit along a link starts just beyond its end.


class Links:
    """Arrays are (continuous axis, down or up, node)."""

    def __init__(self, agent: Agent, grid: TensorGrid) -> None:
        self.agent, self.grid, self.axes = agent, grid, agent.model.continuous
        self.absorbed = agent.exit.holds(grid.x)
        self.interior = ~(self.absorbed | agent.obstacle.holds(grid.x))
        shape = (len(self.axes), 2, grid.size)
        self.neighbours, self.gaps, self.leaves = np.empty(shape, np.int64), np.empty(shape), np.zeros(shape, bool)
        self.at_edge = np.zeros(shape, bool)
        points = [self._link(row, side) for row in range(len(self.axes)) for side in (0, 1)]
        self._exit_points = np.hstack([np.empty((len(grid.axes), 0)), *points])
        self.exits = bool(self._exit_points.size)
        self._inverse_gaps = np.where(self.gaps > 0, 1 / self.gaps, 0.0)
        spans = self.gaps.sum(axis=1, keepdims=True)
        self._inverse_spans = np.where(spans > 0, 1 / spans, 0.0)
        self._diffusion, self._central = self._inverse_spans * self._inverse_gaps, self._inverse_spans * (self.gaps > 0)
        self._signs = np.array([[-1.0], [1.0]])
        variances = {i: row for row, (i, j) in enumerate(agent.pairs) if i == j}
        self._noisy = [row for row, i in enumerate(self.axes) if i in variances]
        self._variances = [variances[i] for i in self.axes if i in variances]
        self._crossed = [
            (row, self.axes.index(i), self.axes.index(j)) for row, (i, j) in enumerate(agent.pairs) if i != j
        ]

    def exit_costs(self, t: float) -> Array:
        costs = np.zeros(self.gaps.shape)
        costs[self.leaves] = self.agent.exit_cost(self._exit_points, t)
        return costs

    def differences(self, values: Array, t: float) -> Array:
        beside = values.take(self.neighbours)
        return (np.where(self.leaves, self.exit_costs(t), beside) if self.exits else beside) - values

    def upwinding(self, drift: Array, covariance: Array) -> Array:
        """Return theta as (axis, 1, node), for the drift along the continuous axes."""
        theta = np.ones((len(self.axes), 1, self.grid.size))
        if self._noisy:
            b, gaps = drift[self._noisy], self.gaps[self._noisy]
            against = np.abs(b) * np.where(b > 0, gaps[:, 0], gaps[:, 1])
            variance = covariance[self._variances]
            theta[self._noisy, 0] = 1 - variance / np.maximum(np.maximum(against, variance), 1e-300)
        return theta

    def slopes(self, differences: Array, theta: Array) -> Array:
        """Return the factor of the drift in A V, where the drift is negative and where it is positive."""
        central = (differences[:, 1:] - differences[:, :1]) * self._inverse_spans
        return np.asarray(central + theta * (differences * self._inverse_gaps * self._signs - central))

    def curvatures(self, differences: Array, values: Array) -> Array:
        """Return the factor in A V of each entry of the covariance."""
        factors = np.empty((len(self.agent.pairs), self.grid.size))
        factors[self._variances] = (differences * self._diffusion).sum(axis=1)[self._noisy]
        for row, p, q in self._crossed:
            corners, weights = self._quadrants(p, q)
            mixed = values.take(corners) - values - differences[p][:, None] - differences[q][None]
            factors[row] = (mixed * weights * self._signs[:, None] * self._signs).sum(axis=(0, 1)) / 2
        return factors

    def rates(self, drift: Array, covariance: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the rates along the links, and the targets and rates of any diagonal moves."""
        along = drift[:, None] * self._signs
        rates = np.maximum(along, 0) * self._inverse_gaps
        if self._noisy:
            rates += (1 - self.upwinding(drift, covariance)) * (along * self._central - rates)
            rates[self._noisy] += covariance[self._variances, None] * self._diffusion[self._noisy]
        diagonal = []
        for row, p, q in self._crossed:
            corners, weights = self._quadrants(p, q)
            moves = np.maximum(covariance[row] * self._signs[:, None] * self._signs, 0) * weights
            rates[p] -= moves.sum(axis=1)
            rates[q] -= moves.sum(axis=0)
            diagonal.append((corners.reshape(4, -1), moves.reshape(4, -1)))
        return rates, diagonal

    def _quadrants(self, p: int, q: int) -> tuple[Array, Array]:
        """Return the diagonal neighbours as (side of p, side of q, node), and half of one over each one's area."""
        corners = self.neighbours[q].take(self.neighbours[p], axis=1).swapaxes(0, 1)
        inverse = self._inverse_gaps * ~self.leaves
        weights = inverse[p][:, None] * inverse[q][None] / 2
        return corners, weights * ((weights > 0) & self.interior[corners]).all(axis=(0, 1))

    def _link(self, row: int, side: int) -> Array:
        """Fill in the links one way along one axis. Return the points at which they reach the exit."""
        grid, i, way = self.grid, self.axes[row], 2 * side - 1
        axis, places, own = grid.axes[i], grid.places[i], np.arange(grid.size)
        beside = (places + way) % len(axis)
        self.at_edge[row, side] = edge = (beside != places + way) & (not grid.periods[i])
        neighbours = np.where(edge, own, own + (beside - places) * grid.strides[i])
        gaps = np.abs(axis[beside] - axis[places] + way * grid.periods[i] * (beside != places + way))
        gaps[edge] = abs(axis[-side] - axis[-side - way]) * _BEYOND

        def moved(chosen: Array, share: Array | float) -> Array:
            points = grid.x[:, chosen]
            points[i] += way * share * gaps[chosen]
            return self.agent.wrap(points)

        leaving = np.flatnonzero(self.interior & self.agent.exit.holds(moved(own, 1 + _BEYOND)))
        share = np.full(len(leaving), 1 + _BEYOND)
        for halving in range(1, _HALVINGS + 1 if leaving.size else 0):
            shorter = share - 0.5**halving
            share = np.where(self.agent.exit.holds(moved(leaving, shorter)), shorter, share)
        clear = self.interior & self.interior[neighbours] & ~edge
        self.neighbours[row, side], self.gaps[row, side] = np.where(clear, neighbours, own), gaps * clear
        self.gaps[row, side, leaving], self.leaves[row, side, leaving] = gaps[leaving] * share, True
        self.at_edge[row, side, leaving] = False
        return moved(leaving, share)
