"""The stopping rule of the proximal gradient loop: residual <= tolerance, at an iterate without momentum.

The loop has stalled if neither the residual nor the cost has fallen for a number of iterations.
"""

import math
from dataclasses import dataclass, replace

from fipde_cli.solvers.fipde import tuning
from fipde_cli.solvers.fipde.adjoint.protocol import Stationarity
from fipde_cli.solvers.fipde.step_rule import StepRule

_OLDEST = 500  # This keeps the power of two that eases the tolerance in range.


@dataclass(frozen=True)
class StoppingRule:
    tightest: float
    loosest: float
    flat_demands_more: bool = False  # whether the demand tightens where a small residual leaves a large error
    flatness: float = 1.0  # the control's error per unit of residual, at its largest so far
    last_flatness: float = 1.0
    age: int = 0  # iterations at this resolution
    gain: float = 0.0  # how much the last step lowered the cost
    lowest_cost: float = math.inf
    lowest_gap: float = math.inf
    waited: int = 0  # iterations since the last progress

    def restarted(self) -> "StoppingRule":
        return StoppingRule(self.tightest, self.loosest, self.flat_demands_more, self.flatness)

    @property
    def tolerance(self) -> float:
        eased = self.tightest * 2 ** (min(self.age, _OLDEST) // tuning.EASING_PERIOD - 1)
        return max(self.tightest, min(eased, self.loosest))

    @property
    def demand(self) -> float:
        """The residual to aim for, which is below the tolerance if the cost is flat."""
        return self.tolerance / (max(self.flatness / tuning.USUAL_FLATNESS, 1) if self.flat_demands_more else 1)

    def expects_end(self, measures: Stationarity) -> bool:
        """Tell whether one more step at the present rate will meet the demand."""
        rate = min(measures.gap / self.lowest_gap or 1.0, 1.0) if self.lowest_gap else 0.0
        return measures.residual * rate <= self.demand

    def stalled(self, steps: StepRule) -> bool:
        return not steps.size or self.waited > (
            tuning.PATIENCE if steps.size > tuning.FUTILE_STEP else tuning.SHORT_PATIENCE
        )

    def informed(self, measures: Stationarity, steps: StepRule) -> "StoppingRule":
        """Update the flatness, from how little the residual changed over the last two moves."""
        comparable = steps.moved.shape == steps.direction.shape == measures.direction.shape
        if not (steps.guarded and comparable) or measures.residual > tuning.NEAR_RESIDUAL:
            return self
        length, fall = float(steps.moved @ steps.moved), float((steps.direction - measures.direction) @ steps.moved)
        flatness = min(length / fall, tuning.FLATTEST) if fall > 0 else 1.0
        return replace(self, last_flatness=flatness, flatness=max(self.flatness, min(flatness, self.last_flatness)))

    def idled(self) -> "StoppingRule":
        return replace(self, gain=0.0)

    def after(self, measures: Stationarity, before: float, cost: float, game: bool) -> "StoppingRule":
        if game:  # A game's cost tells nothing of progress.
            before = cost = self.lowest_cost
        cheaper = cost < self.lowest_cost - tuning.VISIBLE_COST * measures.worth
        rule = replace(self, age=self.age + 1, gain=before - cost, lowest_cost=min(self.lowest_cost, cost))
        if cheaper or measures.gap < tuning.LOWER_RESIDUAL * self.lowest_gap:
            return replace(rule, lowest_gap=min(self.lowest_gap, measures.gap), waited=0)
        return replace(rule, waited=self.waited + 1)
