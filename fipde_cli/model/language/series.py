"""A function given by a table."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array


@dataclass(frozen=True, repr=False, eq=False)
class Series:
    """Linear between the rows, or with `steps` constant from each to the next. Beyond them it keeps its end values."""

    name: str
    places: Array
    values: Array
    steps: bool
    # The rows that have no value, each with a message. Their `values` are filled in, and the model must not read them.
    missing: dict[int, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        """Its identity within an expression's digest."""
        return self._digest

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.places.tobytes() + self.values.tobytes() + bytes([self.steps])).hexdigest()

    @property
    def end(self) -> float:
        """The last step lasts as long as the one before."""
        return float(self.places[-1] + (self.places[-1] - self.places[-2] if self.steps else 0))

    @cached_property
    def slopes(self) -> Array:
        return np.zeros(len(self.values)) if self.steps else np.r_[np.diff(self.values) / np.diff(self.places), 0.0]

    def missing_within(self, low: float, high: float) -> str | None:
        """Return the message for the first missing value that the function depends on, from `low` to `high`."""
        edges = np.r_[-np.inf, self.places, np.inf]
        for row, message in self.missing.items():
            start, end = edges[row + 1 if self.steps and row else row], edges[row + 2]
            # A step that starts at the end of a span adds nothing to an integral over it.
            if low < end and (start < high or (self.steps and low == start == high)):
                return message
        return None

    def derivative(self) -> "Series":
        # The first piece is for everything before the table, where the function is constant.
        places = np.r_[np.nextafter(self.places[0], -np.inf), self.places]
        return Series(f"{self.name}'", places, np.r_[0.0, self.slopes], True)

    def at(self, x: Array) -> Array:
        rows = np.maximum(np.searchsorted(self.places, x, "right") - 1, 0)
        return self.values[rows] if self.steps else np.interp(x, self.places, self.values)

    def __call__(self, x: float) -> float:
        row = max(int(np.searchsorted(self.places, x, "right")) - 1, 0)
        return float(self.values[row] + (self.slopes[row] and self.slopes[row] * max(x - self.places[row], 0)))
