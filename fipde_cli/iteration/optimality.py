"""What `converged` means."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fipde_cli.iteration.progress import Outcome

TOLERANCE = 5e-3  # of the cost's scale, between a control and the best that an independent check finds
LOCAL_TOLERANCE = 1e-2  # the same beyond three states, where the check is local
NETWORK_ACCURACY = 0.07  # what a network's control aims for. A cost within 1% leaves an error of about 10%.
AIM = TOLERANCE / 10  # what refinement aims for, since a gap is only an estimate
_CANCELLED = 0.1  # of the size of its terms. A value below that is small by accident, and no fair scale.
_LEAST_GAIN = 0.02  # of the value. Where control gains less, the value's own errors would decide.
_NOTHING_LEFT = 1e-4  # of the gain, where the optimum is zero


@dataclass(frozen=True)
class Gap:
    """How much a control costs above the best. It is infinite if the check could not be made."""

    amount: float
    scale: float
    check: str  # global or local
    tolerance: float = TOLERANCE

    @property
    def small(self) -> bool:
        return self.amount <= self.tolerance * self.scale

    def describe(self) -> str:
        if not math.isfinite(self.amount):
            return "No independent check could confirm that the control is near the best."
        return (
            f"The cost is about {self.amount:.2g} above the best, where {self.tolerance * self.scale:.2g} would pass."
        )


def cost_scale(value: float, size: float, uncontrolled_cost: float, vanishes: bool = False) -> float:
    """The value, or what control gains if that is less. `size` is the value with no cancellation between its terms.

    A value that `vanishes` under refinement, with all its terms, is no scale at all.
    """
    gain, scale = abs(uncontrolled_cost - value), max(abs(value), _CANCELLED * size)
    if vanishes and size < _NOTHING_LEFT * gain < math.inf:
        return _NOTHING_LEFT * gain
    return max(min(scale, max(gain, _LEAST_GAIN * scale)), 1e-300)


def judge_accuracy(outcome: "Outcome", wanted: float | None) -> None:
    """`wanted` is the accuracy that the user asked for."""
    error = outcome.control_error
    if wanted and outcome.failure is None and (error is None or error > wanted):
        reached = "could not be estimated" if error is None else f"is estimated at {error:.2g}"
        outcome.status = "not_converged"
        outcome.failure = (
            f"The control's error {reached}, and finer settings are past the limit. Try a larger --accuracy."
        )
