"""Fields on grids whose nodes crowd where they are needed, and move with time."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.kernels import stretched, threads
from fipde_cli.kernels.passes import combine
from fipde_cli.policies.box import Box
from fipde_cli.policies.in_time import bracket


def interpolate(axes: Array, periods: Array, values: Array, x: Array) -> Array:
    out = np.empty((len(values), x.shape[1]))
    threads.split(stretched.linear, x.shape[1], len(x) * (4.0 + len(values)), axes, periods, values, x, out)
    return out


def nodes_of(axes: Array) -> Array:
    """Every combination of a value from each row, as columns."""
    states, count = axes.shape
    out = np.empty((states, *[count] * states))
    for axis, row in enumerate(axes):
        out[axis] = row.reshape(-1, *[1] * (states - 1 - axis))
    return out.reshape(states, -1)


class StretchedField:
    """Linear between times and between nodes. `axes` is (time, state, node), and `values` (time, row, node)."""

    kind: ClassVar[str] = "stretched"

    def __init__(self, box: Box, times: Array, axes: Array, values: Array) -> None:
        self.box, self.times, self.axes, self.values = box, times, axes, values
        self._times, self.periods = times.tolist(), box.periodic * box.width

    def __call__(self, t: float, x: Array) -> Array:
        index, fraction = bracket(self._times, t)
        before = self.at(index, x)
        return combine(1 - fraction, before, fraction, self.at(index + 1, x)) if fraction else before

    nearest = __call__

    def at(self, index: int, x: Array) -> Array:
        return interpolate(self.axes[index], self.periods, self.values[index], x)

    @property
    def soon_after(self) -> "SoonAfter":
        return SoonAfter(self)

    def with_values(self, values: Array) -> "StretchedField":
        return StretchedField(self.box, self.times, self.axes, values)

    def held_until(self, breaks: Array) -> "StretchedField":
        """Return the field that is constant over each step which ends at a marked time, and is discontinuous there.

        Such a time is stored twice, first with the values from before it.
        """
        if not (ends := np.flatnonzero(breaks[1:]) + 1).size:
            return self
        axes, values = (np.insert(rows, ends, rows[ends - 1], axis=0) for rows in (self.axes, self.values))
        return StretchedField(self.box, np.insert(self.times, ends, self.times[ends]), axes, values)

    def to_arrays(self) -> dict[str, Array]:
        return {"times": self.times, "axes": self.axes, "values": self.values}

    @classmethod
    def from_arrays(cls, box: Box, arrays: dict[str, Array]) -> "StretchedField":
        times, axes, values = arrays["times"], packed(arrays["axes"]), packed(arrays["values"])
        # The kernel does not check its indices.
        fits = axes.ndim == values.ndim == 3 and axes.shape[:2] == (len(times), len(box.low)) and len(box.low) <= 3
        if not fits or axes.shape[2] < 2 or values.shape[::2] != (len(times), axes.shape[2] ** len(box.low)):
            raise ValueError("the grid does not match its box")
        return cls(box, times, axes, values)


@dataclass(frozen=True)
class SoonAfter:
    """A field's values at the first of its own times from t on."""

    field: StretchedField

    def __call__(self, t: float, x: Array) -> Array:
        index, fraction = bracket(self.field._times, t)
        return self.field.at(index + 1 if fraction else index, x)
