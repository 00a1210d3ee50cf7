"""A uniform grid over a box, and fields stored at its nodes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.kernels import interpolation, threads
from fipde_cli.kernels.passes import combine
from fipde_cli.policies.box import Box
from fipde_cli.policies.in_time import bracket


@dataclass(frozen=True)
class Lattice:
    box: Box
    shape: tuple[int, ...]

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def spacing(self) -> Array:
        return self.box.width / (np.array(self.shape) - 1)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape)))

    @cached_property
    def nodes(self) -> Array:
        return self.box.low[:, None] + self.spacing[:, None] * np.indices(self.shape).reshape(len(self.shape), -1)

    @cached_property
    def _frame(self) -> Array:
        return packed([self.box.low, 1 / self.spacing, self.shape])

    def interpolate(self, values: Array, x: Array, out: Array | None = None) -> Array:
        out = np.empty((len(values), x.shape[1])) if out is None else out
        cost = len(x) * (0.3 + 0.6 * len(values))
        threads.split(interpolation.interpolate, x.shape[1], cost, self._frame, values, self.box.wrap(x), out)
        return out

    def centres(self) -> "Lattice":
        """The grid of the centres of this one's cells."""
        box = replace(self.box, low=self.box.low + self.spacing / 2, high=self.box.high - self.spacing / 2)
        return Lattice(box, tuple(nodes - 1 for nodes in self.shape))

    def node_near(self, x: Array) -> Array:
        """The flat index of the nearest node; x has the states on its first axis."""
        flat = np.zeros(x.shape[1:], np.int64)
        for row, low, spacing, nodes in zip(x, self.box.low, self.spacing, self.shape):
            flat = flat * nodes + np.clip((row - low) / spacing + 0.5, 0, nodes - 1).astype(np.int64)
        return flat


class GridField:
    """Linear between times and multilinear between nodes. `values` is (time, component, node)."""

    kind: ClassVar[str] = "grid"

    def __init__(self, lattice: Lattice, times: Array, values: Array) -> None:
        self.lattice, self.box, self.times, self.values = lattice, lattice.box, times, values
        self._times = times.tolist()

    def __call__(self, t: float, x: Array) -> Array:
        index, fraction = bracket(self._times, t)
        if not fraction:
            return self.lattice.interpolate(self.values[index], x)
        before, after = pair = self.values[index : index + 2]
        if self.lattice.size < 2 * x.shape[1]:
            return self.lattice.interpolate(combine(1 - fraction, before, fraction, after), x)
        both = self.lattice.interpolate(pair.reshape(-1, self.lattice.size), x)
        return combine(1 - fraction, both[: len(before)], fraction, both[len(before) :])

    nearest = __call__

    def to_arrays(self) -> dict[str, Array]:
        return {"times": self.times, "values": self.values.reshape(*self.values.shape[:2], *self.lattice.shape)}

    @classmethod
    def from_arrays(cls, box: Box, arrays: dict[str, Array]) -> "GridField":
        times, values = arrays["times"], packed(arrays["values"])
        # The kernel does not check its indices.
        if len(times) != len(values) or values.ndim != 2 + len(box.low) or values.ndim > 5 or min(values.shape[2:]) < 2:
            raise ValueError("the grid does not match its box")
        return cls(Lattice(box, values.shape[2:]), times, values.reshape(*values.shape[:2], -1))


class CellField(GridField):
    """Constant over each time step and each cell of a grid."""

    kind: ClassVar[str] = "cells"

    def __init__(self, edges: Lattice, times: Array, values: Array) -> None:
        super().__init__(edges.centres(), times, values)
        self.box = edges.box

    @classmethod
    def from_arrays(cls, box: Box, arrays: dict[str, Array]) -> "CellField":
        stored = GridField.from_arrays(box, arrays)
        return cls(Lattice(box, tuple(cells + 1 for cells in stored.lattice.shape)), stored.times, stored.values)

    def __call__(self, t: float, x: Array) -> Array:
        return self.values[bracket(self._times, t)[0]].take(self.lattice.node_near(self.box.wrap(x)), axis=1)

    nearest = __call__
