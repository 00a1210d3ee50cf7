"""The nodes along one continuous state, and the time steps, as smooth maps of even ones.

The maps stay fixed while the grid is refined, which Richardson extrapolation needs.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array

_HALVINGS = 60
_END_LAYER = 0.3  # Towards a singular horizon, the steps shrink linearly over about this share of their number.


@dataclass(frozen=True)
class Axis:
    """In the coordinate u, nodes are evenly spaced in asinh((u - centre) / width).

    u is the state itself, or the logarithm of its distance from a pole, which is a level that it never reaches. Around
    a `graded` level, half of the nodes lie at distances that grow like their number squared. The value function is
    singular there, and this keeps its error a power series in the spacing.
    """

    ends: tuple[float, float]
    limits: tuple[float, float]  # An end that lies on its limit is closed, and any other may move out.
    poles: tuple[float, float]
    centre: float
    width: float
    graded: tuple[float, ...] = ()
    anchors: tuple[float, ...] = ()  # levels that should be nodes, such as kinks, with the most important first
    periodic: bool = False

    def to_u(self, x: Array | float) -> Array:
        low, high = self.poles
        if math.isinf(low) and math.isinf(high):
            return np.asarray(x, float)
        return np.asarray((np.log(x - low) if low > -math.inf else 0) - (np.log(high - x) if high < math.inf else 0))

    def from_u(self, u: Array | float) -> Array:
        low, high = self.poles
        if low > -math.inf and high < math.inf:
            return np.asarray(low + (high - low) / (1 + np.exp(-u)))
        return np.asarray(low + np.exp(u) if low > -math.inf else high - np.exp(-u) if high < math.inf else u)

    def is_open(self, side: int) -> bool:
        return not self.periodic and self.ends[side] != self.limits[side]

    def spanning(self, low: float, high: float) -> "Axis":
        """Return the axis with these ends in u, as far as its limits allow. A closed end stays where it is."""
        wanted = np.clip(self.from_u(np.array([low, high])), *self.limits).tolist()
        return replace(self, ends=tuple(wanted[side] if self.is_open(side) else self.ends[side] for side in (0, 1)))  # type: ignore[arg-type]

    def nodes(self, coarsest: int, level: int) -> Array:
        """Return the nodes after so many halvings of so many gaps."""
        places = np.arange(coarsest * 2**level + 1) / 2**level
        if self.periodic:
            return np.asarray(self.ends[0] + places[:-1] / coarsest * (self.ends[1] - self.ends[0]))
        pinned = {0: self.ends[0], coarsest: self.ends[1]}
        for anchor in (x for x in (*self.graded, *self.anchors) if self.ends[0] < x < self.ends[1]):
            pinned.setdefault(round(coarsest * float(self._share(self.to_u(anchor)))), anchor)
        indices, levels = np.array(sorted(pinned.items())).T
        shares = np.interp(places, indices, self._share(self.to_u(levels)))
        low, high = (np.full(len(places), end) for end in self.to_u(np.array(self.ends)))
        if self.graded:
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                below = self._share(middle) < shares
                low, high = np.where(below, middle, low), np.where(below, high, middle)
        else:
            first, last = np.arcsinh((np.array([low[0], high[0]]) - self.centre) / self.width)
            high = self.centre + self.width * np.sinh(first + shares * (last - first))
        nodes = self.from_u(high)
        nodes[indices.astype(int) * 2**level] = levels
        return nodes

    def _share(self, u: Array) -> Array:
        """Return the share of the nodes that lie below u."""
        u = np.append(u, self._ends_in_u)
        parts = [np.arcsinh((u - self.centre) / self.width)]
        for level in self.graded:
            away = (u - self.to_u(level)) / self.width
            parts.append(np.sign(away) * np.arcsinh(np.sqrt(np.abs(away))))
        shares = sum((part[:-2] - part[-2]) / (part[-1] - part[-2]) for part in parts) / len(parts)
        return np.asarray(shares).squeeze()

    @property
    def _ends_in_u(self) -> Array:
        return self.to_u(np.array(self.ends))


def refined_times(coarsest: Array, level: int, singular_end: bool) -> Array:
    """Halve each step so many times. Towards a singular end that is done in the variable `warped`."""
    if len(coarsest) < 2:
        return coarsest
    places, horizon = np.arange((len(coarsest) - 1) * 2**level + 1) / 2**level, coarsest[-1]
    times = np.interp(places, np.arange(len(coarsest)), warped(coarsest) if singular_end else coarsest)
    if singular_end:
        times = horizon * (1 - (1 + _END_LAYER) * (1 - times) ** 2 / (1 - times + _END_LAYER))
    times[:: 2**level] = coarsest
    return times


def warped(times: Array) -> Array:
    """Return a variable from 0 to 1 in which the square root of the time that is left is smooth."""
    left = 1 - times / times[-1]
    return np.asarray(1 - (left + np.sqrt(left**2 + 4 * (1 + _END_LAYER) * _END_LAYER * left)) / (2 * (1 + _END_LAYER)))
