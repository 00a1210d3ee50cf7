"""Updates for a fixed point in prices, multipliers and moments, which is a root of their residual r(z).

A single unknown takes secant steps within a bracket. Several take Anderson's steps, preconditioned by Gauss-Newton
steps in a few directions. Those directions' slopes come from differences, and are taken only when they are needed,
since each costs a whole solve. A stationary density on few nodes takes Newton's steps.
The unknowns and their residuals are in units of their typical sizes.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, rms
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.fixed_point import BACKTRACKING, Iterate, Progress, Update, fixed_point
from fipde_cli.schemes.scheme import BestResponse

_DIFFERENCE = 1e-3  # The solves are accurate to about its square.
_FIRST_STEP, _FARTHEST = 0.1, 1e9  # of the search for a bracket, which doubles its steps
_DEPTH, _MOST_NUMBERS = 30, 1.5e7  # of Anderson's history
_SETBACK = 2.0  # The residual may rise to this many times its least value.
_PATIENCE, _MOST_JACOBIANS = 8, 4  # After so many iterates without progress, the slopes are taken anew.
_LEAST_MIXING, _SHORTEST = 0.02, 1e-10
_RANK_CUTOFF = 1e-7
# A search that stalls with a residual above this starts again after so many damped steps, so many times in all.
_FAR, _RELAXATIONS, _ATTEMPTS, _FIRST_DAMPING = 0.01, 30, 3, 0.25
_MOST_NEWTON_STEPS = 25


@dataclass(frozen=True)
class Evaluation:
    """The unknowns, their residual, and whatever the caller solved to find it."""

    controls: Array
    residual: Array
    cost: float
    solution: Any


Map = Callable[[Array, Any], Evaluation]  # of the unknowns, and of a nearby solution to start from


@dataclass(frozen=True)
class Slopes:
    """Each column of `responses` is the residual's slope along that column of `directions`.

    Whatever those do not explain takes a step of `gains` times itself.
    """

    directions: Array
    responses: Array | None
    gains: Array
    needed: bool = False  # whether even the sign of a step is unknown without the responses, as for a price
    is_cheap: bool = False  # whether the directions span all unknowns, and a Jacobian at every step is affordable

    def step(self, residual: Array, mixing: float) -> Array:
        if self.responses is None:
            return mixing * self.gains * residual
        shares = np.linalg.lstsq(self.responses, -residual, rcond=_RANK_CUTOFF)[0]
        return np.asarray(self.directions @ shares + mixing * self.gains * (residual + self.responses @ shares))


def find_root(
    evaluate: Map, start: Array, near: Any, slopes: Slopes, tolerance: float, most: int, relaxing: bool = False
) -> tuple[Evaluation, Slopes]:
    """Return the evaluation with the least residual, and the slopes, which may serve a finer grid.

    `relaxing` asks for damped steps first, which lead a planner to a minimum and not to a saddle point.
    """
    found: list[tuple[Evaluation, Slopes]] = []
    kind = _Secant if len(start) == 1 else _Newton if slopes.is_cheap else _Anderson

    def reached(progress: Progress[Evaluation]) -> bool:
        return progress.best.exploitability <= tolerance

    if slopes.is_cheap:  # A mild coupling needs no Jacobian.
        plain = replace(slopes, directions=slopes.directions[:, :0], needed=False)
        best = fixed_point(_Anderson(evaluate, start, near, plain), reached, _DEPTH).best
        if best.exploitability <= tolerance:
            return best.flow, slopes
    for attempt in range(1 if len(start) == 1 else _ATTEMPTS):
        if attempt or relaxing:
            start, near = _relaxed(evaluate, found[-1][0] if found else evaluate(start, near), slopes, tolerance)
        update = kind(evaluate, start, near, slopes)
        best = fixed_point(update, reached, most).best
        found.append((best.flow, slopes := update.slopes))
        if best.exploitability < _FAR:
            break
    return min(found, key=lambda pair: rms(pair[0].residual))


def _relaxed(evaluate: Map, current: Evaluation, slopes: Slopes, tolerance: float) -> tuple[Array, Any]:
    """Follow the residual by damped steps, even as it grows. These pass a local minimum of its size."""
    gains, damping = slopes.gains if slopes.needed else 1.0, _FIRST_DAMPING
    with suppress(NumericalError):
        for _ in range(_RELAXATIONS):
            if rms(current.residual) <= tolerance:
                break
            step = damping * gains * current.residual
            step /= max(_relative_length(step, current), 1)
            if not math.isfinite((moved := evaluate(current.controls + step, current.solution)).residual.sum()):
                break
            damping = min(1.3 * damping, 1.0) if moved.residual @ current.residual > 0 else damping / 2
            current = moved
    return current.controls, current.solution


class _RootUpdate(Update[Evaluation]):
    def __init__(self, evaluate: Map, start: Array, near: Any, slopes: Slopes) -> None:
        self.evaluate, self.slopes = evaluate, slopes
        self.history = [evaluate(start, near)]

    def first(self) -> Iterate[Evaluation]:
        if not math.isfinite(self.history[0].residual.sum()):
            raise NumericalError("a moment of the law is not finite")
        return _iterate(self.history[0])

    def _tried(self, unknowns: Array, near: Evaluation) -> Iterate[Evaluation] | None:
        with suppress(NumericalError):
            if math.isfinite((found := self.evaluate(unknowns, near.solution)).residual.sum()):
                return _iterate(found)
        return None


class _Secant(_RootUpdate):
    """Until the residual changes sign, steps go the secant's way and at most double. Then they stay in the bracket."""

    _ends = (-math.inf, math.inf)  # beyond which the solve has failed
    _lengths: tuple[float, ...] = (math.inf, math.inf)  # of the bracket, at each step
    _stuck = False

    def propose(self, progress: Progress[Evaluation]) -> Iterate[Evaluation] | None:
        z, r = (np.array([getattr(e, name)[0] for e in self.history]) for name in ("controls", "residual"))
        best, *others = np.argsort(np.abs(r), kind="stable")
        if others:
            slope = (r[best] - r[others[0]]) / (z[best] - z[others[0]])
            self.slopes = Slopes(np.ones((1, 1)), np.array([[slope]]), self.slopes.gains)
        wanted = z[best] + self.slopes.step(r[best : best + 1], 1.0)[0]
        if (opposite := np.flatnonzero(r * r[best] < 0)).size:
            far = z[opposite[np.abs(z[opposite] - z[best]).argmin()]]
            same = z[(r * r[best] > 0) & ((z - z[best]) * (far - z) >= 0)]
            low, high = sorted((same[np.abs(same - far).argmin()], far))
            self._lengths = (*self._lengths, high - low)
            gaining = abs(r[best]) < 0.1 * np.abs(r[:-2]).min(initial=np.inf) or high - low < self._lengths[-3] / 2
            wanted = wanted if low < wanted < high and gaining else (low + high) / 2
            self._stuck = high - low < _SHORTEST
        else:
            wanted = self._searching(z, wanted, flat=bool(others) and np.ptp(r) < 1e-9)
        found = self._tried(np.array([wanted]), self.history[int(np.abs(z - wanted).argmin())])
        if found:
            self.history.append(found.flow)
        else:
            self._ends = (wanted, self._ends[1]) if wanted < z[best] else (self._ends[0], wanted)
        return found

    def _searching(self, z: Array, wanted: float, flat: bool) -> float:
        reach = max(float(np.ptp(z)), _FIRST_STEP)
        blocked = [
            abs(end - edge) < _DIFFERENCE * reach or abs(edge) > _FARTHEST
            for end, edge in zip(self._ends, (z.min(), z.max()))
        ]
        self._stuck, side = all(blocked), int(wanted > z.min())
        if flat or blocked[side] or (len(z) > 1 and z.min() <= wanted <= z.max()):
            side = len(z) % 2 if not any(blocked) else blocked.index(False) if not self._stuck else side
            wanted = math.inf * (2 * side - 1)
        low, high = (
            max(z.min() - reach, (z.min() + self._ends[0]) / 2),
            min(z.max() + reach, (z.max() + self._ends[1]) / 2),
        )
        return float(np.clip(wanted, low, high))

    def stalled(self, progress: Progress[Evaluation]) -> bool:
        return self._stuck


class _Anderson(_RootUpdate):
    _radius, _mixing, _jacobians, _length = 1.0, 1.0, 0, 0.0
    _current: Evaluation | None = None
    _before_slopes = math.inf  # the residual at which the slopes were last taken

    def propose(self, progress: Progress[Evaluation]) -> Iterate[Evaluation] | None:
        unknown = self.slopes.needed and self.slopes.responses is None
        if unknown or (progress.since_progress >= _PATIENCE and self._may_differentiate):
            self._differentiate(progress.best.flow)
            progress.since_progress = 0
        current = self._current = self._current or progress.best.flow
        step, residual = np.zeros(len(current.controls)), current.residual
        if others := [entry for entry in self.history if entry is not current]:
            changes = np.array([entry.residual - residual for entry in others]).T
            lengths = np.linalg.norm(changes, axis=0) + 1e-300
            shares = np.linalg.lstsq(changes / lengths, -residual, rcond=_RANK_CUTOFF)[0] / lengths
            step = sum((share * (entry.controls - current.controls) for share, entry in zip(shares, others)), step)
            residual = residual + changes @ shares
        step = step + self.slopes.step(residual, self._mixing)
        length = _relative_length(step, current)
        self._length = min(length, self._radius)
        return self._tried(current.controls + step * self._length / (length or 1), current)

    def review(self, proposed: Iterate[Evaluation] | None, progress: Progress[Evaluation]) -> None:
        depth = int(np.clip(_MOST_NUMBERS / (2 * len(progress.best.flow.controls)), 3, _DEPTH))
        depth = min(depth, len(progress.best.flow.controls) + 1)
        if proposed:  # Even a step that does harm shows the residual's slope.
            light = Evaluation(proposed.flow.controls, proposed.flow.residual, proposed.cost, None)
            self.history = [*self.history, light][-depth:]
        if proposed and proposed.exploitability <= _SETBACK * progress.best.exploitability:
            self._current, self._radius = proposed.flow, min(2 * self._radius, 1.0)
            self._mixing = min(self._mixing * (1.5 if proposed is progress.best else 1), 1.0)
            return
        self._current, self._radius = progress.best.flow, self._length / BACKTRACKING
        self._mixing = max(self._mixing / 2, _LEAST_MIXING)
        # The oldest entries are the farthest away, and the likeliest to have misled.
        kept = 1 if self._radius < _DIFFERENCE else (len(self.history) + 1) // 2
        self.history = [self._current, *self.history[-kept:]]

    def stalled(self, progress: Progress[Evaluation]) -> bool:
        if progress.since_progress >= _PATIENCE and progress.best.exploitability > max(_FAR, self._before_slopes / 2):
            return True
        return not self._may_differentiate and progress.since_progress >= _PATIENCE + _DEPTH

    @property
    def _may_differentiate(self) -> bool:
        return bool(self.slopes.directions.size) and self._jacobians < _MOST_JACOBIANS

    def _differentiate(self, at: Evaluation) -> None:
        directions, responses = self.slopes.directions, []
        for direction in directions.T:
            moved = self._tried(at.controls + _DIFFERENCE * direction, at)
            responses.append((moved.flow.residual - at.residual) / _DIFFERENCE if moved else -direction)
        # Each unknown's response to itself gives the step for changes that are too brief for the directions.
        own = np.einsum("nk,kn->k", directions, responses) / np.square(directions).sum(axis=0)
        strengths = directions @ own
        covered = directions.sum(axis=1) > 0
        strongest = np.copysign(np.maximum(np.abs(strengths), np.abs(strengths).max() / 30 + 1e-300), strengths)
        gains = np.where(covered, -1 / strongest, self.slopes.gains)
        self.slopes = Slopes(directions, np.array(responses).T, gains, self.slopes.needed)
        self.history, self._current, self._radius, self._mixing = [at], at, 1.0, 1.0
        self._jacobians, self._before_slopes = self._jacobians + 1, rms(at.residual)


class _Newton(_Anderson):
    """Newton's method with a backtracking line search, for a residual that is stiff in many directions."""

    _stuck = False

    def propose(self, progress: Progress[Evaluation]) -> Iterate[Evaluation] | None:
        self._differentiate(current := progress.best.flow)
        step = self.slopes.step(current.residual, 0.0)
        step /= max(_relative_length(step, current), 1)
        for share in 0.5 ** np.arange(12):
            found = self._tried(current.controls + share * step, current)
            if found and found.exploitability < progress.best.exploitability:
                return found
        self._stuck = True
        return None

    def review(self, proposed: Iterate[Evaluation] | None, progress: Progress[Evaluation]) -> None:
        return

    def stalled(self, progress: Progress[Evaluation]) -> bool:
        return self._stuck or self._jacobians >= _MOST_NEWTON_STEPS


def _relative_length(step: Array, at: Evaluation) -> float:
    return float(np.max(np.abs(step) / (1 + np.abs(at.controls))))


def _iterate(evaluation: Evaluation) -> Iterate[Evaluation]:
    size = rms(evaluation.residual)
    return Iterate(evaluation, BestResponse(evaluation.controls + evaluation.residual, NO_ROWS, size), size)
