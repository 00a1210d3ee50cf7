"""Fixed points of the best response, by Anderson's mixing with a damping that finds itself."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError

Found = TypeVar("Found")

SHORTEST_STEP, RETREAT = 1e-3, 3
_SETBACK = 8  # times the least advantage so far. Mixing is not monotone, but beyond this it has gone astray.
_PROGRESS, _PATIENCE = 0.8, 10  # The rounds end when so many in a row fail to lower the advantage by this factor.
_MOST_NUMBERS, _DEPTHS = 1.5e7, (2, 30)  # that the memory holds, and its least and greatest depth


class Anderson:
    """The next iterate from the last few: the combination whose residual would be least if the map were linear."""

    def __init__(self, depth: int, step: float = 1.0) -> None:
        self.rounds: list[tuple[Array, Array, Array]] = []
        self.depth, self.step = depth, step

    def add(self, values: Array, residual: Array, measured: Array) -> None:
        self.rounds = [*self.rounds, (values, residual, measured.ravel())][-1 - self.depth :]

    def proposal(self, weights: Array | float = 1.0) -> Array:
        """`weights` are those of the measured residuals' entries."""
        *earlier, last = (weights * measured for _, _, measured in self.rounds)
        mixed = np.linalg.lstsq(last[:, None] - np.array(earlier).T, last, rcond=1e-6)[0] if earlier else np.empty(0)
        shares = zip([*mixed, 1 - mixed.sum()], self.rounds)
        first, *rest = (share * (values + self.step * residual) for share, (values, residual, _) in shares)
        return sum(rest, first)

    def retreat(self) -> bool:
        """After a proposal that does harm: forget the past, or else shorten the step. False if it is too short."""
        if self.rounds[1:]:
            del self.rounds[:-1]
        else:
            self.step /= RETREAT
        return self.step > SHORTEST_STEP


@dataclass(frozen=True)
class Round(Generic[Found]):
    """A control, the best response to the law that it makes, and what that response gains."""

    controls: Array
    response: Array
    exploitability: float
    cost: float
    found: Found
    # For `settle`: the difference of the two at some fixed points, and the weights of those points.
    measured: Array = field(default_factory=lambda: np.empty(0))
    weights: Array | float = 1.0


@dataclass(frozen=True)
class Settled(Generic[Found]):
    best: Round[Found]
    first_exploitability: float
    first_cost: float
    drift: float  # of the cost over the last good round, which tells how much more rounds would change it
    step: float
    rounds: int


class Progress(Generic[Found]):
    """The best of the rounds so far, and how many have passed since they last made progress."""

    def __init__(self, first: Round[Found]) -> None:
        self.best, self._mark, self.drift, self.rounds, self.waited = first, first.exploitability, 0.0, 1, 0

    def add(self, played: Round[Found] | None) -> None:
        self.rounds, self.waited = self.rounds + 1, self.waited + 1
        if played and played.exploitability < self.best.exploitability:
            self.drift = abs(played.cost - self.best.cost) if math.isfinite(self.best.cost) else 0.0
            self.best = played
            if played.exploitability < _PROGRESS * self._mark:
                self._mark, self.waited = played.exploitability, 0


def settle(
    play: Callable[[Array], Round[Found]],
    start: Array,
    enough: Callable[[Progress[Found]], bool],
    most_rounds: int,
    step: float = 1.0,
    mixes: bool = True,
) -> Settled[Found]:
    """The round with the least advantage. Without `mixes`, each control is simply the last response."""
    last = play(start)
    progress, first = Progress(last), (last.exploitability, last.cost)
    mixing = Anderson(int(np.clip(_MOST_NUMBERS / (2 * start.size), *_DEPTHS)) * mixes, min(step, 1.0))
    while progress.rounds < most_rounds and progress.waited < _PATIENCE + len(mixing.rounds):
        mixing.add(last.controls, last.response - last.controls, last.measured)
        plain, tried = len(mixing.rounds) == 1, None
        with suppress(NumericalError):
            tried = play(mixing.proposal(np.ravel(last.weights)))
        progress.add(tried)
        if tried and (not mixes or tried.exploitability <= (1 if plain else _SETBACK) * progress.best.exploitability):
            last = tried
        else:
            last, mixing = progress.best, Anderson(mixing.depth, mixing.step / (RETREAT if plain else 1.5))
            progress.waited -= plain
            if mixing.step < SHORTEST_STEP:
                break
        if enough(progress):
            break
    return Settled(progress.best, *first, progress.drift, mixing.step, progress.rounds)
