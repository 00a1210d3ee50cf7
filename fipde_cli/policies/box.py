"""The region of the state space on which a control is computed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array


@dataclass(frozen=True)
class Box:
    """Its sides, and the mean and standard deviation of the particles within it."""

    low: Array
    high: Array
    periodic: Array
    centre: Array
    spread: Array

    @property
    def width(self) -> Array:
        return self.high - self.low

    @cached_property
    def _has_periodic_state(self) -> bool:
        return bool(self.periodic.any())

    def wrap(self, x: Array) -> Array:
        if not self._has_periodic_state:
            return x
        low, width = self.low[:, None], self.width[:, None]
        return np.where(self.periodic[:, None], low + (x - low) % width, x)

    def nearest(self, x: Array) -> Array:
        return np.clip(self.wrap(x), self.low[:, None], self.high[:, None])

    def outside(self, x: Array) -> Array:
        slack = 1e-9 * self.width[:, None]
        beyond = (x < self.low[:, None] - slack) | (x > self.high[:, None] + slack)
        return np.logical_or.reduce(beyond[~self.periodic])

    def at(self, levels: Array) -> Array:
        """The points that lie at these fractions of each side."""
        return self.low[:, None] + self.width[:, None] * levels

    def probes(self) -> Array:
        """Points across the box, the same at every call, for judging the size of a control."""
        return self.at(np.random.default_rng(0).random((len(self.low), 256)))

    def to_array(self) -> Array:
        return np.array([self.low, self.high, self.periodic, self.centre, self.spread], float)

    @classmethod
    def from_array(cls, rows: Array) -> "Box":
        low, high, periodic, centre, spread = rows
        return cls(low, high, periodic.astype(bool), centre, spread)
