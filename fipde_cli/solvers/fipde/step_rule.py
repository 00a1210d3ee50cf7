"""The size of each proximal step, and its momentum."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.montecarlo.euler import Path
from fipde_cli.solvers.fipde.adjoint.protocol import Stationarity

# Near the optimum, the cost's curvature under feedback lies between once and twice the local curvature.
NATURAL_STEP = 0.7

# For plain steps on a quadratic, each full step is (1 - step * curvature) times the last one. That is the `ratio`.
_OVERSHOOT = -0.6  # The iterates swing from side to side, and hardly close in.
_STEADY = 0.95  # They keep their direction, so they may grow for as long as the cost falls.
_TURNING = 0.8  # They turn and grow although there is no momentum, so the step is too long for some mode.
_LEAST_CUT, _GENTLE_CUT, _CEILING_CUT = 0.2, 0.7, 0.75
_FAR_RESIDUAL = 0.3  # So far from the optimum, an overshoot says little about the curvature near it.

# The gradient is the continuous problem's, so near the optimum the Euler cost may rise by these shares of
# what control is worth, and of the cost itself.
_RISE_OF_WORTH, _RISE_OF_COST = 0.03, 3e-3
_CUT_IF_COSTLY, _CUT_IF_INFINITE = 3, 8
_TRIES, _TRIES_WITH_MOMENTUM = 25, 3  # Dropping the momentum is a cheaper remedy than a tiny step.


@dataclass(frozen=True)
class StepRule:
    """`size` is in units of one over the local curvature. A `fixed` step is in plain units, and is never cut."""

    accelerated: bool = True
    guarded: bool = True  # whether the momentum may restart
    fixed: float | None = None
    size: float = NATURAL_STEP
    ceiling: float = NATURAL_STEP
    run: int = 0  # steps since the momentum last restarted
    # The last full step; and in its units, how far psi is ahead of phi, and how far psi last moved.
    direction: Array = field(default_factory=lambda: np.empty(0))
    lead: Array = field(default_factory=lambda: np.zeros(1))
    moved: Array = field(default_factory=lambda: np.zeros(1))

    def restarted(self, size: float) -> "StepRule":
        return StepRule(self.accelerated, self.guarded, self.fixed, size, size)

    def adapted(self, measures: Stationarity, gain: float, ahead: bool) -> "StepRule":
        """Restart the momentum when the residual grows, and shorten the step when it overshoots."""
        if not self.guarded:
            return self
        regrown = replace(self, size=min(2 * self.size, self.ceiling))
        now, before = measures.direction, self.direction
        if before.shape != now.shape or not (length := float(before @ before)):
            return regrown
        ratio, grew = float(now @ before) / length, float(now @ now) > length
        if ratio < _OVERSHOOT:
            size = self.size * max(1 / (1 - ratio), _LEAST_CUT)
            ceiling = _CEILING_CUT * self.size if measures.residual > _FAR_RESIDUAL else size
            return replace(self, run=0, size=size, ceiling=ceiling)
        if grew and not ahead and ratio < _TURNING and gain <= 0:
            return replace(self, run=0, size=_GENTLE_CUT * self.size, ceiling=_GENTLE_CUT * self.size)
        return replace(regrown, run=0) if grew and (ratio < _STEADY or gain <= 0) else regrown

    def momentum(self, ending: bool) -> float:
        """Stationarity counts only at phi itself, so the step that is expected to reach it has none."""
        return self.run / (self.run + 3) if self.accelerated and not (self.guarded and ending) else 0.0

    def take(
        self,
        step: Callable[[float, bool], tuple[Array, Path]],
        measures: Stationarity,
        lowest_cost: float,
        cost: float,
        ahead: bool,
    ) -> "tuple[Array, Path, StepRule] | None":
        """The step, shortened until the cost does not rise by much. None if no length will do."""
        if self.fixed is not None:
            return *step(self.fixed, False), self
        size = self.size
        for _ in range(_TRIES_WITH_MOMENTUM if ahead else _TRIES):
            try:
                phi, path = step(size, True)
            except NumericalError:
                size /= _CUT_IF_INFINITE
                continue
            if tolerable(path, measures, lowest_cost, cost):
                return phi, path, replace(self, size=size)
            size /= _CUT_IF_COSTLY
        return None

    def refused(self, ahead: bool) -> "StepRule":
        """After no step would do: drop the momentum, or give up if there was none."""
        return replace(self, run=0, size=self.size if ahead else 0.0)

    def after(self, measures: Stationarity, momentum: float) -> "StepRule":
        stride = (self.fixed * measures.curvature if self.fixed else self.size) * measures.direction
        lead = momentum * (stride + (self.lead if self.lead.shape == stride.shape else 0))
        return replace(self, run=self.run + 1, direction=measures.direction, lead=lead, moved=stride + lead)

    def led(self, measures: Stationarity, lead: Array) -> "StepRule":
        """After a step whose momentum was not this rule's."""
        moved = self.size * measures.direction + lead
        return replace(self, run=0, direction=measures.direction, lead=lead, moved=moved)


def tolerable(path: Path, measures: Stationarity, lowest_cost: float, cost: float) -> bool:
    return path.cost <= lowest_cost + _RISE_OF_WORTH * measures.worth + _RISE_OF_COST * min(path.cost_size, abs(cost))
