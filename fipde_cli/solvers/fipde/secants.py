"""Momentum near the optimum, where the steps are nearly linear in the control.

The last three proximal steps are then mixed so that the residual would be least (Anderson's rule). That takes about
half the iterations of the momentum m / (m + 3), which must suit any curvature.
"""

from dataclasses import dataclass, field

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.solvers.fipde import tuning
from fipde_cli.solvers.fipde.adjoint.protocol import Stationarity


@dataclass(frozen=True)
class Secants:
    """A row for each of the last two steps, newest first, in the terms of `Stationarity.direction`."""

    directions: Array = field(default_factory=lambda: np.empty((0, 0)))
    ends: Array = field(default_factory=lambda: np.empty((0, 0)))  # where each step ended, less the present psi
    earlier: Array = field(default_factory=lambda: np.empty(0))  # the iterate before phi, if there are two
    gaps: Array = field(default_factory=lambda: np.full(2, np.inf))
    barred: float = np.inf  # the gap above which they have failed

    def apply(self, measures: Stationarity) -> bool:
        return measures.residual <= tuning.FAR_RESIDUAL and measures.gap <= min(
            tuning.SECANT_PROGRESS * self.gaps[1], self.barred
        )

    def dropped(self, measures: Stationarity) -> "Secants":
        return Secants(barred=measures.gap / tuning.SECANT_RETURN if self.directions.size else self.barred)

    def weights(self, measures: Stationarity) -> Array:
        """Return the mixing weights of the two iterates before the next."""
        now = measures.direction
        if self.directions.shape[1:] != now.shape:
            return np.empty(0)
        changes = now - self.directions
        return np.linalg.lstsq(changes @ changes.T, changes @ now, rcond=tuning.INDEPENDENT_SECANTS**2)[0]

    def after(self, measures: Stationarity, size: float, weights: Array, phi: Array) -> tuple["Secants", Array]:
        """Return the secants after a step from `phi`, and how far the next psi lies ahead of that step's end."""
        stride, comparable = size * measures.direction, self.directions.shape[1:] == measures.direction.shape
        kept = 1 if comparable else 0
        lead = weights @ (self.ends - stride) if weights.size else np.zeros_like(stride)
        directions, ends = np.array([measures.direction, *self.directions[:kept]]), [stride, *self.ends[:kept]]
        earlier, gaps = phi if kept else np.empty(0), np.array([measures.gap, self.gaps[0]])
        return Secants(directions, np.array(ends) - stride - lead, earlier, gaps), lead
