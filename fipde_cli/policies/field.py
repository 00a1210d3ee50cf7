"""Functions of time and state, and the policy that one of them defines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Protocol

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.nonsmooth import Nonsmooth
from fipde_cli.policies.box import Box
from fipde_cli.policies.in_time import between

if TYPE_CHECKING:
    from fipde_cli.policies.stretched import StretchedField

Feedback = Callable[[float, Array], Array]  # a control, or any other function of a time and of points

_TIMED = ("stretched", "tracker", "joined", "generator", "paths", "given")


class Field(Protocol):
    kind: ClassVar[str]

    @property
    def box(self) -> Box: ...

    def __call__(self, t: float, x: Array) -> Array:
        """The values at points within the box."""

    def nearest(self, t: float, x: Array) -> Array:
        """The values at any points, as a policy uses them: outside the box, those at the nearest point of it."""

    def to_arrays(self) -> dict[str, Array]: ...


class CorrectedField:
    """A candidate solution plus a network correction."""

    kind: ClassVar[str] = "corrected"

    def __init__(self, base: Field, correction: Field) -> None:
        self.base, self.correction, self.box = base, correction, correction.box

    def __call__(self, t: float, x: Array) -> Array:
        return self.base(t, x) + self.correction(t, x)

    def nearest(self, t: float, x: Array) -> Array:
        return self(t, self.box.nearest(x))

    def to_arrays(self) -> dict[str, Array]:
        return {}


@dataclass(frozen=True)
class Policy:
    """A field followed by the proximal map, so that zeros and constraints are exact.

    `thresholds` has a row per time: that time, then each control's proximal step. Without it the field is
    the control itself, and it is only projected onto the constraints.
    """

    field: Field
    nonsmooth: Nonsmooth
    thresholds: Array | None = None
    trusted: Box | None = None  # where it was confirmed, if that is less than where it was computed
    cost_to_go: "StretchedField | None" = None  # the best response's own, on the times that its control needs
    variate_coefficients: Array | None = None  # at the thresholds' times: (control, Brownian motion)
    guard: Callable[[float, Array, Array], Array] | None = None  # It comes from the model, and so is not stored.

    @property
    def box(self) -> Box:
        return self.trusted or self.field.box

    @cached_property
    def times(self) -> Array | None:
        """Steps that are short where its feedback is stiff, if it has such."""
        times = getattr(self.field, "times", None) if self.field.kind in _TIMED else None
        return None if times is None else np.unique(times)

    def control_variate(self, t: float, raw: Array, increments: Array) -> Array:
        """Return a martingale increment that estimates what each particle's noise adds to its cost.

        `raw` holds the field's values, before the proximal map.
        """
        if self.variate_coefficients is None or self.variate_coefficients.shape[2] != len(increments):
            return np.zeros(1)
        return np.sum(self.variate_slopes(t, raw) * increments, axis=0)

    def variate_slopes(self, t: float, raw: Array) -> Array | float:
        """Return the control variate's coefficient of each Brownian motion."""
        if self.variate_coefficients is None or self.thresholds is None:
            return 0.0
        return -between(self.thresholds[:, 0], self.variate_coefficients, t).T @ raw

    @property
    def beyond_its_box(self) -> str:
        """What a point out there gets."""
        if self.trusted or self.times is not None or self.field.kind == "paths":
            return "a control that no check has confirmed"
        return "the control at the nearest point of the box"

    @property
    def value_function(self) -> Feedback | None:
        """A guess at the cost to go, which takes the noise out of a simulated cost."""
        return self.cost_to_go.soon_after if self.cost_to_go else None

    def __call__(self, t: float, x: Array) -> Array:
        a = self.from_raw(t, self.field.nearest(t, x))
        return self.guard(t, x, a) if self.guard else a

    def stops(self, t: float, x: Array) -> Array:
        """Tell at which points agents stop."""
        rule = getattr(self.field, "stops", None)
        return rule(t, x) if rule else np.zeros(x.shape[1], bool)

    def from_raw(self, t: float, raw: Array) -> Array:
        """Apply the proximal map to the field's values, in place."""
        if self.thresholds is None and not self.nonsmooth.constrained:
            return raw
        return self.nonsmooth.prox(raw, self.tau(t), t)

    def outside(self, x: Array) -> Array:
        """Which points lie beyond its box. An affine control holds everywhere."""
        return self.box.outside(x) & (self.field.kind not in ("affine", "regimes", "given"))

    def tau(self, t: float) -> Array | float:
        if self.thresholds is None:
            return 0.0
        return between(self.thresholds[:, 0], self.thresholds[:, 1:, None], t)


def distance(first: Array, second: Array, least: Array | float = 0.0) -> float:
    """The L2 distance between two controls' values, relative to the second's size.

    Each control (axis 0) is measured in its own size, so that units do not matter. A size counts as at least `least`.
    """
    rows = len(second)
    errors, sizes = (np.square(v).reshape(rows, -1).mean(axis=1) for v in (first - second, second))
    sizes = np.maximum(sizes, np.square(least))
    if not errors.any():
        return 0.0
    # A control that is near zero beside the others has no size of its own.
    return float(np.sqrt(np.mean(errors / np.maximum(sizes, max(1e-4 * sizes.max(), errors.max() * 1e-6)))))
