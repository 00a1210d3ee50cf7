"""The evidence that a control is near the best: an estimate of its gap, and the scale that the gap is judged on.

The gap of a control a is J(a) - inf J. In a game it is the exploitability, which is what one agent gains by the best
response while all others keep a. The check passes if gap <= tolerance * scale.
"""

import math
from dataclasses import dataclass
from typing import Literal

from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import VIOLATION_TOLERANCE, Feature

TOLERANCE = 5e-3  # This share of the scale passes a check on a grid, or against an exact solution.
LOCAL_TOLERANCE = 1e-2  # This share passes beyond three states, where the gap is a Monte Carlo estimate.
AIM = TOLERANCE / 10  # Refinement aims well below the tolerance, since a gap is only an estimate.
NETWORK_ACCURACY = 0.07  # A network's control aims for this error. A cost within 1% leaves an error of about 10%.

_CANCELLED = 0.1  # A value below this share of its terms' size is small by cancellation, and is no fair scale.
_LEAST_GAIN = 0.02  # Where control gains less than this share of the value, the value's own errors would decide.
_NOTHING_LEFT = 1e-4  # Where the optimum is zero, the scale is this share of what control gains.

CheckedBy = Literal["exact", "second method", "refinement"]


@dataclass(frozen=True)
class Certificate:
    """The result of a check. The gap is infinite if the check could not be made."""

    gap: float
    scale: float
    checked_by: CheckedBy
    scope: Literal["global", "local"] = "global"  # whether it looked at every control, or only at those nearby
    tolerance: float = TOLERANCE
    violation: float | None = None  # the worst breach of a constraint in simulation, relative to its range
    violated: str | None = None

    @classmethod
    def missing(cls) -> "Certificate":
        return cls(math.inf, 1.0, "second method")

    @property
    def passed(self) -> bool:
        return self.gap <= self.tolerance * self.scale and not self.breached

    @property
    def breached(self) -> bool:
        return not (self.violation or 0) <= VIOLATION_TOLERANCE

    def describe(self) -> str:
        if self.breached:
            return (
                f"In simulation the control breaches {self.violated} by {self.violation:.1%} of its range, where "
                f"{VIOLATION_TOLERANCE:.1%} would pass."
            )
        if not math.isfinite(self.gap):
            return "No check could confirm that the control is near the best."
        return f"The cost is about {self.gap:.2g} above the best, where {self.tolerance * self.scale:.2g} would pass."


def tolerance_for(model: Definition) -> float:
    return LOCAL_TOLERANCE if Feature.MANY_STATES in model.features else TOLERANCE


def cost_scale(model: Definition, value: float, size: float, uncontrolled_cost: float, vanishes: bool = False) -> float:
    """Return the scale for gaps: the magnitude of the centred model's cost, or what control gains if that is less.

    `size` is the sum of the magnitudes of the value's terms. `vanishes` says that the value and all its terms tend to
    zero under refinement, so that they give no scale.
    """
    gain, magnitude = abs(uncontrolled_cost - value), max(abs(value), _CANCELLED * size)
    if vanishes and size < _NOTHING_LEFT * gain < math.inf:
        return _NOTHING_LEFT * gain
    # A deep well that no agent reaches makes the centred cost large, and must not loosen the check.
    unlifted = abs(value - model.lift) if model.lift else magnitude
    least = max(gain, _LEAST_GAIN * min(magnitude, unlifted)) if gain < math.inf else max(unlifted, _CANCELLED * size)
    return max(min(magnitude, least), 1e-300)
