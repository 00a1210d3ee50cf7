"""The size of each proximal step, and its momentum."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.montecarlo.euler import Path
from fipde_cli.solvers.fipde import tuning
from fipde_cli.solvers.fipde.adjoint.protocol import Stationarity


@dataclass(frozen=True)
class StepRule:
    """`size` is in units of one over the local curvature. A `fixed` step is in plain units, and is never cut."""

    accelerated: bool = True
    guarded: bool = True  # whether the momentum may restart
    fixed: float | None = None
    size: float = tuning.NATURAL_STEP
    ceiling: float = tuning.NATURAL_STEP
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
        if ratio < tuning.OVERSHOOT:
            size = self.size * max(1 / (1 - ratio), tuning.LEAST_CUT)
            ceiling = tuning.CEILING_CUT * self.size if measures.residual > tuning.FAR_RESIDUAL else size
            return replace(self, run=0, size=size, ceiling=ceiling)
        if grew and not ahead and ratio < tuning.TURNING and gain <= 0:
            return replace(self, run=0, size=tuning.GENTLE_CUT * self.size, ceiling=tuning.GENTLE_CUT * self.size)
        return replace(regrown, run=0) if grew and (ratio < tuning.STEADY or gain <= 0) else regrown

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
        """Return the step, shortened until the cost does not rise by much, or None if no length will do."""
        if self.fixed is not None:
            return *step(self.fixed, False), self
        size = self.size
        for _ in range(tuning.TRIES_WITH_MOMENTUM if ahead else tuning.TRIES):
            try:
                phi, path = step(size, True)
            except NumericalError:
                size /= tuning.CUT_IF_INFINITE
                continue
            if tolerable(path, measures, lowest_cost, cost):
                return phi, path, replace(self, size=size)
            size /= tuning.CUT_IF_COSTLY
        return None

    def refused(self, ahead: bool) -> "StepRule":
        """Return the rule after a failed line search, which drops the momentum, or gives up if there was none."""
        return replace(self, run=0, size=self.size if ahead else 0.0)

    def after(self, measures: Stationarity, momentum: float) -> "StepRule":
        stride = (self.fixed * measures.curvature if self.fixed else self.size) * measures.direction
        lead = momentum * (stride + (self.lead if self.lead.shape == stride.shape else 0))
        return replace(self, run=self.run + 1, direction=measures.direction, lead=lead, moved=stride + lead)

    def led(self, measures: Stationarity, lead: Array) -> "StepRule":
        """Return the rule after a step whose momentum came from the secants."""
        moved = self.size * measures.direction + lead
        return replace(self, run=0, direction=measures.direction, lead=lead, moved=moved)


def tolerable(path: Path, measures: Stationarity, lowest_cost: float, cost: float) -> bool:
    # Along the particles, the integral of curvature * control^2 is twice a quadratic cost of control. It is measured at
    # points near them, where large gains can make it far more.
    worth, size = min(measures.worth, 2 * path.cost_size), min(path.cost_size, abs(cost))
    return path.cost <= lowest_cost + tuning.RISE_OF_WORTH * worth + tuning.RISE_OF_COST * size
