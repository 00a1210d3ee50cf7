"""The fixed-point iteration that couples the population to one agent's best response.

It seeks z = F(z), where z is whatever the agents take as given (a control, or a dual variable), and F solves the
forward and the backward equation. An `Update` proposes each z from the earlier ones. Each iterate carries a bound on
what one agent could still gain, and the iteration stops when the caller finds that small enough, when the update rule
stalls, or after a set number of iterates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from fipde_cli.schemes.scheme import AnyFlow, BestResponse

# A step that does harm is divided by this factor, and a rule stalls when its step falls below the shortest.
BACKTRACKING, SHORTEST_STEP = 3, 1e-3
_FAST = 1 / 3  # Below this rate, the rest of the series is at most half of the estimate that is taken for it.
_PROGRESS = 0.8  # An iterate counts as progress if it lowers the exploitability by this factor.


@dataclass(frozen=True)
class Iterate(Generic[AnyFlow]):
    flow: AnyFlow
    response: BestResponse
    exploitability: float  # the response's own, or whatever bound the update rule puts in its place

    @property
    def cost(self) -> float:
        return self.flow.cost


class Progress(Generic[AnyFlow]):
    """The iterates so far. The `best` has the least exploitability, and the `latest` is the last that was finite."""

    def __init__(self, first: Iterate[AnyFlow]) -> None:
        self.best = self.latest = first
        self.first_cost, self.first_exploitability = first.cost, first.exploitability
        self.least_before_latest = math.inf
        self.count, self.since_progress = 1, 0
        self.cost_change = 0.0  # an estimate of how much further iterates would change the best one's cost
        self.contracts = False  # whether the latest iterate was so much better that this estimate can be trusted
        self._at_last_progress = first.exploitability

    def add(self, iterate: Iterate[AnyFlow] | None) -> None:
        self.count, self.since_progress = self.count + 1, self.since_progress + 1
        self.contracts = False
        if iterate is None:
            return
        self.latest, self.least_before_latest = iterate, self.best.exploitability
        if iterate.exploitability < self.best.exploitability:
            change = abs(iterate.cost - self.best.cost) if math.isfinite(self.best.cost) else 0.0
            # A control errs by about the root of its exploitability, which gives the rate of a geometric series.
            rate = math.sqrt(max(iterate.exploitability, 0.0) / (abs(self.best.exploitability) or 1.0))
            self.contracts = 0 < rate < _FAST
            self.cost_change = change * rate / _FAST if self.contracts else change
            self.best = iterate
            if iterate.exploitability < _PROGRESS * self._at_last_progress:
                self._at_last_progress, self.since_progress = iterate.exploitability, 0


class Update(ABC, Generic[AnyFlow]):
    """A rule for the next iterate."""

    fewest_iterates = 1

    @abstractmethod
    def first(self) -> Iterate[AnyFlow]: ...

    @abstractmethod
    def propose(self, progress: Progress[AnyFlow]) -> Iterate[AnyFlow] | None:
        """Return the next iterate, or None if it could not be computed."""

    def review(self, proposed: Iterate[AnyFlow] | None, progress: Progress[AnyFlow]) -> None:
        """Accept the proposal, or step back from it. `progress` already includes it."""

    @abstractmethod
    def stalled(self, progress: Progress[AnyFlow]) -> bool: ...


def fixed_point(
    update: Update[AnyFlow], converged: Callable[[Progress[AnyFlow]], bool], most_iterates: int
) -> Progress[AnyFlow]:
    progress = Progress(update.first())
    while progress.count < most_iterates and not update.stalled(progress):
        if progress.count >= update.fewest_iterates and converged(progress):
            break
        proposed = update.propose(progress)
        progress.add(proposed)
        update.review(proposed, progress)
    return progress
