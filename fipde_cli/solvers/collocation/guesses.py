"""The local optima from the mean start, found from many first guesses, and the scales that they show."""

import math

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.model.language.graph import linear_root
from fipde_cli.policies.guess import first_guess
from fipde_cli.solvers.collocation import tuning
from fipde_cli.solvers.collocation.interior_point import Collocation, Paths, Scales
from fipde_cli.solvers.collocation.transcription import Transcription

_DECADES = 10.0 ** np.arange(-8, 8.1, 0.5)  # since nothing is known of the units
_SUBSTEPS = 4


class Guesses:
    """`given` and `final` are as for `Collocation`, and `starts` is a sample (state, agent) of the initial law."""

    def __init__(self, problem: Transcription, times: Array, given: Array, final: Array, starts: Array) -> None:
        self.problem, self.times, self.given, self.final = problem, times, given, final
        self.model, self.nonsmooth = problem.agent.model, problem.agent.nonsmooth
        standardised = (starts.T - starts.mean(axis=1)) / (starts.std(axis=1) + 1e-300)
        centre = starts[:, np.square(standardised).sum(axis=1).argmin()]
        self.start, self.target = centre, centre.copy()
        for constraint in (c for c in self.model.constraints if c.final and not c.on_law):
            if (root := linear_root(constraint.excess)) is not None:
                self.target[root[0]] = root[1]
        widths = np.nan_to_num(np.ptp(self.model.bounds, axis=0), posinf=0)
        self.known = np.max([np.ptp(starts, axis=1), np.abs(self.target - centre)], axis=0)
        self.rough = np.where(self.known > 0, self.known, np.where(widths > 0, widths, np.abs(centre)))

    def optima(self, random: np.random.Generator) -> tuple[Collocation, Paths]:
        """Return the distinct local optima, with the best first, on a problem that is scaled by the best."""
        sizes = self._sizes()
        a = self._controls(sizes, random)[: max(tuning.GUESSES * 8 * tuning.FIRST_STEPS // len(self.times), 2)]
        duration = np.ones(len(a))
        if self.problem.free:
            duration = np.minimum(self._duration(a) * 10 ** random.uniform(-0.3, 0.7, len(a)), 0.9 * self.model.horizon)
        rolled = self._rolled(a, duration)
        sound = np.isfinite(rolled).all(axis=(1, 2))
        moves = np.median(np.ptp(rolled[sound], axis=1), axis=0) if sound.any() else np.zeros(rolled.shape[2])
        ranges = self._ranges(moves)
        x = self._straight(ranges, duration, random)
        # Half of the guesses are simulated, and half go straight to the targets.
        simulated = sound & (np.arange(len(x)) % 2 == 0) & (np.ptp(rolled, axis=1) < 30 * ranges).all(axis=1)
        x[simulated] = rolled[simulated]
        x[:, 1:, : len(self.start)] = np.clip(x[:, 1:, : len(self.start)], *self.model.bounds)
        scaled = self._scaled(Scales(ranges, sizes, 1.0), x, a)
        costs = scaled.costs(scaled.started(x, a, tuning.FIRST_BARRIER))[1]
        if not (finite := np.isfinite(costs)).any():
            raise NumericalError("no first guess has a finite cost. Give the controls `bounds` or a `start`")
        scaled = self._scaled(
            Scales(ranges, sizes, float(np.quantile(costs[finite], 0.25)) or 1.0), x[finite], a[finite]
        )
        paths = scaled.solve(
            scaled.started(x[finite], a[finite], tuning.FIRST_BARRIER), tuning.COUPLED_BARRIER, tuning.FIRST_ITERATIONS
        )
        for _ in range(2):  # The guesses may have cost many times the optimum, and so have left it far from solved.
            paths = self._distinct(scaled, paths)
            used = np.sqrt(np.square(paths.a[0]).mean(axis=0))
            moves, size = np.ptp(paths.x[0], axis=0), scaled.costs(paths)[1, 0]
            scales = Scales(
                np.maximum(self._ranges(moves), 1e-3 * ranges),
                np.maximum(used, 0.01 * used.max() * sizes / sizes.max() + 1e-6 * sizes),
                max(size, 1e-6 * scaled.scales.cost),
            )
            scaled = self._scaled(scales, paths.x, paths.a)
            paths = scaled.solve(
                scaled.started(paths.x, paths.a, tuning.WARM_BARRIER), tuning.COUPLED_BARRIER, tuning.MOST_ITERATIONS
            )
        return scaled, self._distinct(scaled, paths)

    def _scaled(self, scales: Scales, x: Array, a: Array) -> Collocation:
        return Collocation(self.problem, self.times, scales, self.given, self.final, x, a)

    def _ranges(self, moves: Array) -> Array:
        ranges = np.maximum(moves[: len(self.known)], self.known)
        ranges = np.where(ranges > 1e-9 * self.rough, ranges, np.where(self.rough > 0, self.rough, ranges.max() or 1.0))
        return np.append(ranges, 1.0) if self.problem.free else ranges

    def _distinct(self, scaled: Collocation, paths: Paths) -> Paths:
        costs, kept = merits(scaled, paths), list[int]()
        # On steps too long for it, the implicit rule has roots that are no paths of the model.
        bends = scaled.h[:, None] * (scaled.drift(paths.x[:, 1:], paths.a) - scaled.drift(paths.x[:, :-1], paths.a))
        ranges = np.ptp(paths.x, axis=1, keepdims=True) + 1e-3 * scaled.scales.states
        roughness = np.abs(bends / ranges).mean(axis=1).max(axis=1)
        costs[roughness > max(tuning.ROUGH, 2 * roughness[np.isfinite(costs)].min(initial=np.inf))] = np.inf
        if not np.isfinite(costs).any():
            raise NumericalError("the interior-point method converged from none of its first guesses")
        for index in np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()].tolist():
            apart = np.abs((paths.x[kept] - paths.x[index]) / scaled.scales.states).max(axis=(1, 2), initial=0)
            if (apart > tuning.SAME_PATH).all() and costs[index] <= costs.min() + tuning.CONTENDER * abs(costs.min()):
                kept.append(index)
        return paths[np.array(kept[: tuning.FAMILIES])]

    def _sizes(self) -> Array:
        """Return half of each control's range, or else the least size that moves a state by about its own."""
        sizes, rest = self.nonsmooth.widths / 2, self.nonsmooth.prox(np.zeros((self.problem.controls, 1)), 0.0)[:, 0]
        for j in np.flatnonzero(np.isinf(sizes)):
            a = np.tile(rest, (len(_DECADES), len(self.times) - 1, 1))
            a[:, :, j] += _DECADES[:, None] * (-1 if rest[j] == self.nonsmooth.bounds[1, j] else 1)
            x = self._rolled(a, np.ones(len(a)))[:, :, : len(self.rough)]
            rough = self.rough if self.rough.any() else np.ones(len(self.rough))
            enough = ~(np.abs(x - x[0]).max(axis=1) < np.where(rough > 0, rough, np.inf)).all(axis=1)
            sizes[j] = _DECADES[enough.argmax()] if enough.any() and not enough[0] else 1.0
        return np.maximum(sizes, 1e-300)

    def _duration(self, a: Array) -> float:
        """Return the time in which these controls change the distance from the exit by as much as there is of it."""
        margin = self.problem.agent.exit_margin
        first = margin(self.start[:, None])[0]
        held = a[:, :1].repeat(len(self.times) - 1, axis=1)
        for duration in _DECADES[self.model.horizon > _DECADES]:
            ends = self._rolled(held, np.full(len(a), duration), every=8)[:, -1, :-1]
            if not (np.abs(margin(ends.T) - first) < abs(first)).all():
                return float(duration)
        return min(self.model.horizon / 2, 1.0)

    def _controls(self, sizes: Array, random: np.random.Generator) -> Array:
        middles = (self.times[1:] + self.times[:-1]) / (2 * self.times[-1])
        waves = np.cos(np.pi * np.outer(middles, np.arange(tuning.COSINES)))
        amplitudes = random.normal(size=(tuning.GUESSES, tuning.COSINES, len(sizes))) * sizes / 2
        amplitudes *= (
            10 ** random.uniform(-1, 0.5, (tuning.GUESSES, 1, 1)) * (np.arange(tuning.GUESSES) > 1)[:, None, None]
        )
        low, high = self.nonsmooth.bounds
        inside = np.clip(
            0, low + sizes * np.array([0.02, 0.02, 1, 0.3])[np.arange(tuning.GUESSES) % 4, None], high - 0.02 * sizes
        )
        a = inside[:, None] + waves @ amplitudes
        if guess := first_guess(self.model):
            a[:2] = np.array([guess(t, self.start[:, None])[:, 0] for t in middles * self.times[-1]])
        allowed = self.nonsmooth.prox(packed(a.reshape(-1, len(sizes)).T), 0.0).T.reshape(a.shape)
        return np.clip(allowed, low + tuning.LEAST_SLACK * sizes, high - tuning.LEAST_SLACK * sizes)

    def _straight(self, ranges: Array, duration: Array, random: np.random.Generator) -> Array:
        shares = self.times / self.times[-1]
        bumps = np.sin(np.pi * np.outer(shares, [1, 2])) @ random.normal(0, 0.2, (len(duration), 2, len(self.start)))
        bumps *= (np.arange(len(duration)) > 3)[:, None, None] * ranges[: len(self.start)]
        x = self.start + np.outer(shares, self.target - self.start) + bumps
        return np.dstack([x, np.outer(np.log(duration), np.ones(len(shares)))]) if self.problem.free else x

    def _rolled(self, a: Array, duration: Array, every: int = 1) -> Array:
        """Return the paths (guess, node, state) under these controls, by Euler's rule."""
        x = np.repeat(self.start[:, None], len(a), axis=1)
        x, rows = np.vstack([x, np.log(duration)]) if self.problem.free else x, []
        stage, parts = self.problem.stage, _SUBSTEPS if len(self.times) < 200 and every == 1 else 1
        for k in range(0, len(self.times) - 1, every):
            rows.append(x)
            given = np.repeat(self.given[k][:, None], len(a), axis=1)
            h = self.times[min(k + every, len(self.times) - 1)] - self.times[k]
            given[0] = self.times[k] + h / 2
            for _ in range(parts):
                x = x + h / parts * stage.values(given, x, packed(a[:, k].T))[1 : stage.smooth]
        return np.array([*rows, x]).transpose(2, 0, 1)


def merits(scaled: Collocation, paths: Paths) -> Array:
    """Return each solved path's cost in units of the cost's size, with the penalties for what it breaches."""
    breach = sum(
        (np.maximum(row - tuning.BREACHED / 10, 0) for _, row in scaled.breaches(paths)), np.zeros(len(paths.x))
    )
    found = scaled.costs(paths)[2] / scaled.scales.cost + tuning.FINAL_PENALTY * breach
    return np.where(paths.solved & np.isfinite(found), found, math.inf)
