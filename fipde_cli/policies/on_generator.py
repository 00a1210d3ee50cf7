"""The control of the generator scheme, with the solutions on its last few grids.

Those are kept because means under the control are extrapolated over the grids, just as its value is.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.policies.box import Box
from fipde_cli.policies.in_time import bracket
from fipde_cli.policies.tensor import TensorGrid


@dataclass(frozen=True, eq=False)
class Strategy:
    """What agents do and take as given on one grid. Each array has a row for each time step.

    On an infinite horizon one more row holds for ever after the last time, so a stationary strategy has just that.
    """

    grid: TensorGrid
    times: Array
    controls: Array  # (step, control, node)
    stops: Array  # (step, node), which is 1 where agents stop. It has no columns in a model without stopping.
    scalars: Array  # (step, unknown), as `Coefficients` orders them
    rows: Array  # (step, row, node), of densities and pair sums
    final_scalars: Array
    final_rows: Array

    @property
    def endless(self) -> bool:
        return len(self.controls) == len(self.times)

    @property
    def middles(self) -> Array:
        """The time that each row stands for."""
        middles = (self.times[1:] + self.times[:-1]) / 2
        return np.append(middles, self.times[-1]) if self.endless else middles

    def to_arrays(self) -> dict[str, Array]:
        return self.grid.to_arrays() | {entry.name: getattr(self, entry.name) for entry in fields(self)[1:]}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Strategy":
        strategy = cls(TensorGrid.from_arrays(arrays), *(arrays[entry.name] for entry in fields(cls)[1:]))
        if strategy.controls.shape[::2] != (len(strategy.middles), strategy.grid.size):
            raise ValueError("the control does not match its grid")
        return strategy


class GeneratorField:
    """Multilinear between the nodes, and linear between the middles of the time steps except across a break.

    `best` is the Richardson extrapolation of the `levels`, on the finest grid.
    """

    kind: ClassVar[str] = "generator"

    def __init__(self, box: Box, best: Strategy, levels: Sequence[Strategy], breaks: Array) -> None:
        self.box, self.best, self.levels, self.breaks = box, best, tuple(levels), breaks
        self.times = best.times if len(best.times) > 1 else None
        self._middles = best.middles.tolist()
        self._broken = dict(zip((np.searchsorted(self._middles, breaks) - 1).tolist(), breaks.tolist()))

    def __call__(self, t: float, x: Array) -> Array:
        return self.at(self.best.controls, t, x)

    nearest = __call__

    def stops(self, t: float, x: Array) -> Array:
        return self.at(self.best.stops, t, x) >= 0.5 if self.best.stops.size else np.zeros(x.shape[1], bool)

    def at(self, table: Array, t: float, x: Array) -> Array:
        """Interpolate a table whose first axis is the step, and whose last is the node."""
        index, fraction = self._bracket(t)
        if not fraction:
            return self.best.grid.interpolate(table[index], x)
        before, after = self.best.grid.interpolate(table[index : index + 2], x)
        return np.asarray(before + fraction * (after - before))

    def scalars(self, t: float) -> Array:
        (index, fraction), table = self._bracket(t), self.best.scalars
        return table[index] + fraction * (table[index + 1] - table[index]) if fraction else table[index]

    def _bracket(self, t: float) -> tuple[int, float]:
        index, fraction = bracket(self._middles, t) if math.isfinite(t) else (len(self._middles) - 1, 0.0)
        if fraction and index in self._broken:
            return index + (t >= self._broken[index]), 0.0
        return index, fraction

    def to_arrays(self) -> dict[str, Array]:
        named = {"best": self.best} | {f"level{index}": level for index, level in enumerate(self.levels)}
        nested = {f"{name}.{key}": array for name, own in named.items() for key, array in own.to_arrays().items()}
        return nested | {"breaks": self.breaks}

    @classmethod
    def from_arrays(cls, box: Box, arrays: Mapping[str, Array]) -> "GeneratorField":
        def strategy(name: str) -> Strategy:
            return Strategy.from_arrays({key.partition(".")[2]: arrays[key] for key in arrays if key.startswith(name)})

        count = sum(key.startswith("level") and key.endswith(".times") for key in arrays)
        return cls(box, strategy("best."), [strategy(f"level{index}.") for index in range(count)], arrays["breaks"])
