"""Updates of the control by Anderson acceleration, with a damping that adapts itself.

With the residuals r_k = BR(a_k) - a_k of the best-response map, the next control is

    a = sum_k w_k (a_k + step * r_k),   where w minimises |sum_k w_k r_k| subject to sum_k w_k = 1.

A game accepts a proposal by its exploitability. The planner has a cost to lower, and accepts it by that.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.fixed_point import BACKTRACKING, SHORTEST_STEP, Iterate, Progress, Update
from fipde_cli.kernels import passes
from fipde_cli.policies.field import Feedback
from fipde_cli.schemes.scheme import AnyFlow, BestResponse, Residual, Scheme

_RANK_CUTOFF = 1e-6  # Residuals that are dependent to this precision carry no further information.
_MOST_NUMBERS, _LEAST_DEPTH, _GREATEST_DEPTH = 1.5e7, 2, 30  # The history is as deep as fits in about 120 MB.
_SETBACK = 8  # The iteration is not monotone, but at this many times the least exploitability it has gone astray.
_GENTLE_CUT = 1.5  # If an accelerated step fails, the history is more likely at fault than the damping.
_PATIENCE = 10  # The iteration stalls after this many iterates without progress, beyond those in the history.
_PATIENCE_FOR_ONE_AGENT = 2  # Its first response is the solution, and later ones only move the flux limiter.
_DESCENT_DEPTH = 4  # A cost that falls needs little history, and each entry is a whole control on the grid.
_HIDDEN_RISE = 10  # Near the end, the Euler step's error may raise the cost by the exploitability over this.


class _History:
    """The last few controls, with the responses to them, and their residuals at the sample points."""

    def __init__(self, depth: int, step: float = 1.0) -> None:
        self.entries: list[tuple[Array, Array, Array]] = []
        self.depth, self.step = depth, step

    def add(self, controls: Array, response: BestResponse, residual: Residual) -> None:
        entry = controls, response.controls, residual.samples.ravel()
        self.entries = [*self.entries, entry][-1 - self.depth :]

    def proposal(self, weights: Array | float = 1.0) -> Array:
        *earlier, last = (weights * samples for _, _, samples in self.entries)
        mixed = np.empty(0)
        if earlier:
            mixed = np.linalg.lstsq(last[:, None] - np.array(earlier).T, last, rcond=_RANK_CUTOFF)[0]
        total = np.zeros(self.entries[0][0].shape)
        for share, (controls, response, _) in zip([*mixed, 1 - mixed.sum()], self.entries):
            for weight, part in ((1 - self.step, controls), (self.step, response)):
                if weight:
                    passes.combine(1.0, total, share * weight, part, total)
        return total


class EquilibriumUpdate(Update[AnyFlow]):
    """Accept a proposal unless it raises the exploitability too much.

    `measure` gives an iterate's exploitability from its response and its residual. Without a mean field the map does
    not depend on the control, so each control is simply the last response.
    """

    fewest_iterates = 2  # The first is the caller's start, which is no control on this grid.

    def __init__(
        self,
        scheme: Scheme[AnyFlow],
        start: Feedback,
        measure: Callable[[BestResponse, Residual], float],
        step: float = 1.0,
        mean_field: bool = True,
    ) -> None:
        self.scheme, self.start, self.measure, self.mean_field = scheme, start, measure, mean_field
        self._history, self._no_step_helps = _History(0, min(step, 1.0)), False

    @property
    def step(self) -> float:
        return self._history.step

    def first(self) -> Iterate[AnyFlow]:
        self._accepted = self._evaluate(self.scheme.start(self.start))
        if self.mean_field:
            affordable = _MOST_NUMBERS / (2 * self._accepted.flow.controls.size)
            self._history.depth = int(np.clip(affordable, _LEAST_DEPTH, _GREATEST_DEPTH))
        return self._accepted

    def propose(self, progress: Progress[AnyFlow]) -> Iterate[AnyFlow] | None:
        flow, response = self._accepted.flow, self._accepted.response
        residual = self.scheme.residual(flow, response)
        self._history.add(flow.controls, response, residual)
        with suppress(NumericalError):
            return self._evaluate(self.scheme.forward(self._history.proposal(np.ravel(residual.weights))))
        return None

    def review(self, proposed: Iterate[AnyFlow] | None, progress: Progress[AnyFlow]) -> None:
        accelerated = len(self._history.entries) > 1
        allowed = progress.best.exploitability * (_SETBACK if accelerated else 1)
        if proposed and (not self.mean_field or proposed.exploitability <= allowed):
            self._accepted = proposed
            return
        self._accepted = progress.best
        self._history = _History(self._history.depth, self.step / (_GENTLE_CUT if accelerated else BACKTRACKING))
        self._no_step_helps = self.step < SHORTEST_STEP
        if not accelerated:
            progress.since_progress -= 1  # The search for a damping ends by itself, at the shortest step.

    def stalled(self, progress: Progress[AnyFlow]) -> bool:
        patience = _PATIENCE + len(self._history.entries) if self.mean_field else _PATIENCE_FOR_ONE_AGENT
        return self._no_step_helps or progress.since_progress >= patience

    def _evaluate(self, flow: AnyFlow) -> Iterate[AnyFlow]:
        response = self.scheme.best_response(flow)
        return Iterate(flow, response, self.measure(response, self.scheme.residual(flow, response)))


class DescentUpdate(Update[AnyFlow]):
    """Accept a proposal only if the cost does not rise. That takes a forward solve alone, so backtracking is cheap."""

    def __init__(self, scheme: Scheme[AnyFlow], start: Feedback) -> None:
        self.scheme, self.start, self._history = scheme, start, _History(_DESCENT_DEPTH)

    def first(self) -> Iterate[AnyFlow]:
        return self._evaluate(self.scheme.start(self.start))

    def propose(self, progress: Progress[AnyFlow]) -> Iterate[AnyFlow] | None:
        last, history = progress.latest, self._history
        history.add(last.flow.controls, last.response, self.scheme.residual(last.flow, last.response))
        while history.step > SHORTEST_STEP:
            flow = forward_if_finite(self.scheme, history.proposal())
            if flow and flow.cost <= last.cost + progress.best.exploitability / _HIDDEN_RISE:
                return self._evaluate(flow)
            if len(history.entries) > 1:
                del history.entries[:-1]
            else:
                history.step /= BACKTRACKING
        return None

    def stalled(self, progress: Progress[AnyFlow]) -> bool:
        return self._history.step <= SHORTEST_STEP

    def _evaluate(self, flow: AnyFlow) -> Iterate[AnyFlow]:
        response = self.scheme.best_response(flow)
        return Iterate(flow, response, response.exploitability)


def forward_if_finite(scheme: Scheme[AnyFlow], controls: Array) -> AnyFlow | None:
    with suppress(NumericalError):
        return scheme.forward(controls)
    return None
