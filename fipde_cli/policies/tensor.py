"""A tensor grid whose axes each have their own size and kind: continuous, periodic or discrete."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array

_SAME_VALUE = 1e-9  # of a discrete state's range, for rounding in a jump's formula
_ATOM = 3.0  # A bound holds a mass if the density at its node is this many times that at the next.


@dataclass(frozen=True, eq=False)
class TensorGrid:
    """Each axis rises. A periodic axis has its period in `periods`, and does not repeat its first node.

    Values at the nodes are stored flat. The longest axis varies slowest, which keeps a generator's band narrow.
    """

    axes: tuple[Array, ...]
    periods: Array
    discrete: Array

    @cached_property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    @cached_property
    def strides(self) -> list[int]:
        order = sorted(range(len(self.axes)), key=lambda i: len(self.axes[i]))
        return [math.prod(len(self.axes[j]) for j in order[: order.index(i)]) for i in range(len(self.axes))]

    @cached_property
    def places(self) -> Array:
        """Each node's index along each axis."""
        return np.array([np.arange(self.size) // step % len(axis) for axis, step in zip(self.axes, self.strides)])

    @cached_property
    def x(self) -> Array:
        return np.array([axis[places] for axis, places in zip(self.axes, self.places)])

    def edges(self, i: int) -> Array:
        """Return the ends of the intervals that the nodes of a continuous axis stand for."""
        axis, period = self.axes[i], self.periods[i]
        before, after = (axis[-1] - period, axis[0] + period) if period else (axis[0], axis[-1])
        padded = np.r_[before, axis, after]
        return (padded[1:] + padded[:-1]) / 2

    def widths(self, i: int) -> Array:
        return np.ones(len(self.axes[i])) if self.discrete[i] else np.diff(self.edges(i))

    def marginal(self, i: int, masses: Array) -> Array:
        return np.bincount(self.places[i], masses, len(self.axes[i]))

    def nearest(self, i: int, values: Array) -> tuple[Array, Array]:
        """Return the nearest place on an axis, and whether the value is that node itself."""
        axis = self.axes[i]
        places = np.searchsorted((axis[1:] + axis[:-1]) / 2, values)
        return places, np.abs(axis[places] - values) <= _SAME_VALUE * (axis[-1] - axis[0])

    def corners(self, moved: Iterable[tuple[int, Array]], base: Array | int = 0) -> tuple[Array, Array]:
        """Return the nodes around some points and their multilinear weights, with the corners on a first axis.

        `moved` has the points' coordinates by axis, and `base` the part of the flat index that the other axes give.
        A point beyond the grid is moved onto it.
        """
        nodes, weights = np.asarray(base)[None], None
        for i, values in moved:
            axis, stride = self.axes[i], self.strides[i]
            if self.discrete[i]:
                nodes = nodes + stride * self.nearest(i, values)[0][None]
                continue
            count = len(axis)
            if self.periods[i]:
                values = axis[0] + (values - axis[0]) % self.periods[i]
                axis = np.append(axis, axis[0] + self.periods[i])
            place = np.interp(values, axis, np.arange(len(axis), dtype=float))
            below = np.fmin(place, len(axis) - 2).astype(np.int64)
            share, above = (place - below)[None], (below + 1) % count if self.periods[i] else below + 1
            nodes = np.concatenate([nodes + stride * below[None], nodes + stride * above[None]])
            weights = np.concatenate(
                [1 - share, share] if weights is None else [weights * (1 - share), weights * share]
            )
        return nodes, np.ones(nodes.shape) if weights is None else weights

    def regime(self, x: Array) -> Array:
        """Return the node of each point's discrete values, with every continuous state at its first place."""
        discrete = ((i, x[i]) for i in np.flatnonzero(self.discrete).tolist())
        return np.asarray(self.corners(discrete, np.zeros(x.shape[1], np.int64))[0][0])

    def interpolate(self, values: Array, x: Array) -> Array:
        """Return values (..., node) at the points x."""
        nodes, weights = self.corners(enumerate(x))
        return np.asarray((values.take(nodes, axis=-1) * weights).sum(axis=-2))

    def atoms(self, bounds: Array, masses: Array) -> list[tuple[int, int]]:
        """Return the axis and the side of each bound whose node holds far more mass than a density would give it."""
        found = []
        for i in np.flatnonzero(~self.discrete).tolist():
            densities = self.marginal(i, masses) / self.widths(i)
            for side, (edge, beside) in enumerate((densities[:2], densities[:-3:-1])):
                if self.axes[i][-side] == bounds[side, i] and edge > _ATOM * beside:
                    found.append((i, side))
        return found

    def spread_to(self, finer: "TensorGrid", masses: Array, bounds: Array) -> Array:
        """Share each node's mass among the nodes of a finer grid around it. A mass at a bound stays there."""
        nodes, weights = self.corners(enumerate(finer.x))
        weights = weights * np.prod([finer.widths(i)[places] for i, places in enumerate(finer.places)], axis=0)
        for i, side in self.atoms(bounds, masses):
            weights = weights * ((self.x[i][nodes] != bounds[side, i]) | (finer.x[i] == bounds[side, i]))
        totals = np.bincount(nodes.ravel(), weights.ravel(), self.size)
        return np.asarray((weights * (masses / np.maximum(totals, 1e-300))[nodes]).sum(axis=0))

    def sampled(self, masses: Array, count: int, random: np.random.Generator, paired: bool) -> Array:
        """Draw nodes by systematic sampling. If `paired`, the second half repeats the first."""
        size, totals = (count + 1) // 2 if paired else count, np.cumsum(masses)
        chosen = np.searchsorted(totals, (np.arange(size) + random.random()) / size * totals[-1])
        return self.x.take(np.resize(random.permutation(chosen), count), axis=1)

    def to_arrays(self) -> dict[str, Array]:
        axes = {f"axis{i}": axis for i, axis in enumerate(self.axes)}
        return {"periods": self.periods, "discrete": self.discrete, **axes}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "TensorGrid":
        axes = tuple(arrays[f"axis{i}"] for i in range(len(arrays["periods"])))
        return cls(axes, arrays["periods"], arrays["discrete"])


@dataclass(frozen=True)
class GridMasses:
    """The mass at each node, as a law's `masses`."""

    grid: TensorGrid
    weights: Array
    floor: float = 1e-7  # of an even density. Without it, log(density) would pay without bound for empty places.

    def pooled(self, states: tuple[int, ...], values: Array | float, x: Array | None) -> Array:
        grid, key = self.grid, sum(self.grid.places[i] * self.grid.strides[i] for i in states)
        volumes = np.prod([grid.widths(i)[grid.places[i]] for i in states], axis=0)
        weights = self.weights + self.floor * volumes / volumes.sum()
        density = np.bincount(key, np.nan_to_num(weights * values), grid.size)[key] / volumes
        return density if x is None else grid.interpolate(density, x)
