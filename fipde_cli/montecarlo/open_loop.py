"""A random search over open-loop controls of every size, each tried by simulation.

It gives a first control whose cost is finite, the size of the controls that matter, and the states that a better
control could reach. A candidate is a function of time alone, constant on each of a few pieces.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError, Unbounded
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import Path, simulate, zero_control
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator
from fipde_cli.policies.field import Feedback

_FEWEST_STEPS, _RATE_PARTICLES = 32, 256
_PIECES = 8
_DECADES = (-8.0, 8.0)  # since nothing is known of the units
_PATHS, _POINTS, _MOST_CANDIDATES = 16, 4096, 512  # paths for each candidate, and in all
_ROUNDS, _ELITE = 4, 0.05  # Each round after the first varies this share of the best so far.
_MEAN_FIELD_PATHS = 64  # paths, for a candidate that must be simulated with its own mean field
_SHRINKING = 0.3
_BOOSTS = 10.0 ** np.arange(0, 14, 2)
_ROUNDING = 1e-12  # of a cost. Magnifying a control that is already on its constraint changes it by less.


@dataclass(frozen=True)
class OpenLoopResult:
    """`hull` and `reach` have a row of least and a row of greatest states."""

    best: Feedback
    sizes: Array  # of each control
    hull: Array  # of the best candidates
    reach: Array  # of all that cost so little that a better control might pay as much


def scattered(
    problem: Problem, random: np.random.Generator, count: int, sizes: Array, decades: tuple[float, float]
) -> Array:
    """Return controls of either sign, spread over these powers of ten times `sizes`, and not far beyond any bounds."""
    low, high = np.log10(sizes) + np.array(decades)[:, None]
    widest = np.log10(np.maximum(10 * problem.nonsmooth.widths, 1e-300))
    low, high = np.minimum(low, widest - 3)[:, None], np.minimum(high, widest)[:, None]
    levels = random.permuted(np.tile((np.arange(count) + random.random()) / count, (len(sizes), 1)), axis=1)
    return np.where(levels < 0.5, -1, 1) * 10 ** (low + (high - low) * np.abs(2 * levels - 1))


def fewest_steps(problem: Problem) -> int:
    return max(_FEWEST_STEPS, problem.model.timeline.equal_steps)


def search(problem: Problem, seed: int) -> tuple[OpenLoopResult, Array]:
    """Return the search's result and its times, which grow finer until they follow the dynamics under the best."""
    model, steps = problem.model, fewest_steps(problem)
    while True:
        times = np.linspace(0, problem.horizon, steps + 1)
        try:
            found = survey(problem, steps, seed)
            sample = draw(model, 1 if model.deterministic else _RATE_PARTICLES, times, generator(seed, Stream.SOLVE))
            rate = coverage.fastest_rate(problem, None, simulate(problem, found.best, sample))
            if rate * problem.horizon <= steps or steps >= coverage.MOST_STEPS:
                return found, times
        except NumericalError:
            if steps >= coverage.MOST_STEPS:
                raise
        steps = min(4 * steps, coverage.MOST_STEPS)


def survey(problem: Problem, steps: int, seed: int, frozen: Path | None = None) -> OpenLoopResult:
    """Search on so many steps. With `frozen`, search for one agent's response to the laws along that path.

    Raise `NumericalError` if no candidate has a finite cost, and `Unbounded` if their costs fall without end.
    """
    random, model = generator(seed, Stream.OPEN_LOOP), problem.model
    coupled = problem.mean_field and frozen is None
    paths = 1 if model.deterministic else _MEAN_FIELD_PATHS if coupled else _PATHS
    trial = _Trial(problem, draw(model, paths, steps, random), frozen)
    found = _with_mean_field(trial, random) if coupled else _evolved(trial, random)
    order = found.ranked()
    if not order.size:
        simulate(problem, zero_control(problem), trial.sample)  # raises, with the cause
        raise NumericalError("no control that was tried has a finite cost")
    best, costs = found.pieces[:, :, order[:1]], found.costs
    _refuse_bottomless(problem, found)
    if order[0]:
        _refuse_runaway(trial.run(best * _BOOSTS[:4] if coupled else best * _BOOSTS))
    elite = order[: math.ceil(_ELITE * len(order))]
    # No gain can pay for much more than the cost that there was to begin with.
    start = costs[0] if np.isfinite(costs[0]) else costs[order[len(order) // 4]]
    paying = order[costs[order] <= start + max(abs(start), start - costs[order[0]])]
    sizes = np.minimum(np.sqrt(np.square(found.pieces[:, :, elite]).mean(axis=(0, 2))), problem.nonsmooth.widths)
    return OpenLoopResult(
        _feedback(problem, best), np.where(sizes > 0, sizes, 1.0), found.hull(elite), found.hull(paying)
    )


def refuse_unbounded_response(problem: Problem, others: Feedback, seed: int) -> None:
    """Raise `Unbounded` if one agent of a game can gain without end, while all the others keep this control."""
    steps = fewest_steps(problem)
    sample = draw(problem.model, _RATE_PARTICLES, steps, generator(seed, Stream.SOLVE))
    with suppress(NumericalError):
        survey(problem, steps, seed, frozen=simulate(problem, others, sample))


def _feedback(problem: Problem, pieces: Array) -> Feedback:
    """`pieces` is (piece, control, one or every particle)."""
    rest = zero_control(problem)(0.0, np.empty((0, 1)))
    controls = [problem.nonsmooth.prox(rest + piece, 0.0) for piece in pieces]

    def feedback(t: float, x: Array) -> Array:
        control = controls[min(int(t / problem.horizon * _PIECES + 1e-9), _PIECES - 1)]
        return control if control.shape[1] == x.shape[1] else np.repeat(control, x.shape[1], axis=1)

    return feedback


@dataclass(frozen=True)
class _Results:
    """The candidates are on the last axis. A candidate that fails costs infinity. The first of all is no control."""

    pieces: Array
    costs: Array
    ends: Array  # (least or greatest, state), over all times
    finals: Array  # the same at the final time

    def joined(self, other: "_Results") -> "_Results":
        return _Results(*(np.concatenate(pair, axis=-1) for pair in zip(vars(self).values(), vars(other).values())))

    def ranked(self) -> Array:
        return np.argsort(self.costs, kind="stable")[: np.isfinite(self.costs).sum()]

    def hull(self, chosen: Array) -> Array:
        return np.array([self.ends[0][:, chosen].min(axis=1), self.ends[1][:, chosen].max(axis=1)])


def _evolved(trial: "_Trial", random: np.random.Generator) -> _Results:
    controls, count = trial.problem.controls, min(_POINTS // trial.sample.start.shape[1], _MOST_CANDIDATES)
    pieces = scattered(trial.problem, random, count, np.ones(controls), _DECADES) * _shapes(random, controls, count)
    pieces[:, :, 0] = 0
    found = trial.run(pieces)
    for _ in range(_ROUNDS - 1):
        elite = np.argsort(found.costs, kind="stable")[: math.ceil(_ELITE * count)]
        parents = found.pieces[:, :, random.choice(elite, count)]
        change = np.abs(parents).max(axis=0) * 10 ** random.uniform(-2, 0.5, (controls, count))
        children = parents * 10 ** random.normal(0, 0.15, change.shape) + change * _shapes(random, controls, count)
        found = found.joined(trial.run(children))
    return found


def _with_mean_field(trial: "_Trial", random: np.random.Generator) -> _Results:
    """Search under a Dirac law, where candidates can run side by side, and then try the best with the true law.

    A Dirac law has no spread to pay for, so the best is scaled down for as long as that helps.
    """
    model, sample = trial.problem.model, trial.sample
    lone = _evolved(
        _Trial(Problem(model.with_dirac_law()), draw(model, min(sample.start.shape[1], 2), sample.steps, random)),
        random,
    )
    best = lone.pieces[:, :, [lone.costs.argmin()]]
    found = trial.run(best * np.array([0, 1, _SHRINKING]))
    while found.costs[-1] < found.costs[-2] and len(found.costs) < 4 * np.ptp(_DECADES):
        best = found.pieces[:, :, -1:] * _SHRINKING
        found = found.joined(trial.run(best))
    return found


def _shapes(random: np.random.Generator, controls: int, count: int) -> Array:
    """Return profiles in time, of which half are constant and the others change sign or size at random pieces."""
    levels = np.where(random.random(count) < 0.5, 1.0, random.random((_PIECES, controls, count)))
    levels = levels * random.choice([-1.0, 1.0], levels.shape)
    changes = random.random((_PIECES, 1, count)) < random.choice([0, 0, 0.2, 0.5], count)
    latest = np.maximum.accumulate(changes * np.arange(_PIECES)[:, None, None], axis=0)
    return np.take_along_axis(levels, latest, axis=0)


@dataclass(frozen=True)
class _Trial:
    problem: Problem
    sample: Sample
    frozen: Path | None = None

    def run(self, pieces: Array) -> _Results:
        if self.frozen or not self.problem.mean_field:
            return self._together(pieces)
        return reduce(_Results.joined, (self._together(pieces[:, :, i : i + 1]) for i in range(pieces.shape[2])))

    def _together(self, pieces: Array) -> _Results:
        problem, count, dt = self.problem, pieces.shape[2], self.problem.horizon / self.sample.steps
        paths = self.sample.start.shape[1]
        feedback, x = _feedback(problem, np.tile(pieces, paths)), np.repeat(self.sample.start, count, axis=1)
        costs, low, high = np.zeros(x.shape[1]), problem.wrap(x).copy(), x.copy()
        for step, increments in enumerate(self.sample.increments):
            interrupts.check()
            law = self._running_law(step, step * dt, x, feedback(step * dt, x))
            costs += dt * (problem.running.costs(law, law.cloud) + problem.nonsmooth.costs(law.cloud.a, law.t))
            x = problem.advance(law, np.repeat(increments, count, axis=1), dt)[0]
            low, high = np.minimum(low, x), np.maximum(high, x)
        final = self._final_law(x)
        costs = (costs + problem.terminal.costs(final, final.cloud)).reshape(paths, count).mean(axis=0)
        ends, finals = (
            np.array([least.reshape(-1, paths, count).min(axis=1), most.reshape(-1, paths, count).max(axis=1)])
            for least, most in ((low, high), (x, x))
        )
        allowed = np.isfinite(costs) & np.isfinite(ends).all(axis=(0, 1))
        for barrier in problem.barriers.all:
            allowed &= ~(barrier.forbids & barrier.crossed(ends))
        return _Results(pieces, np.where(allowed, costs, np.inf), ends, finals)

    def _running_law(self, step: int, t: float, x: Array, a: Array) -> Law:
        if self.frozen is None:
            return self.problem.running.law(t, x, a)
        law = self.frozen.laws[step]
        return replace(law, cloud=self.problem.running.points(law, x, a))

    def _final_law(self, x: Array) -> Law:
        if self.frozen is None:
            return self.problem.terminal.law(self.problem.horizon, x)
        return replace(self.frozen.final, cloud=self.problem.terminal.points(self.frozen.final, x))


def _refuse_bottomless(problem: Problem, found: _Results) -> None:
    for barrier in problem.barriers.all:
        if barrier.bottomless and (barrier.crossed(found.finals) & np.isfinite(found.costs)).any():
            name, way = problem.model.state_names[barrier.state], "below" if barrier.inward > 0 else "above"
            raise Unbounded(
                f"The problem is unbounded below: {name} can end {way} {barrier.level:g}, where the terminal cost "
                f"falls without bound. Keep {name} from crossing that level, as controls that are shares of it do."
            )


def _refuse_runaway(boosted: _Results) -> None:
    """Raise if the best candidate's cost keeps falling as it is magnified. With an optimum it would soon rise."""
    finite = int(np.isfinite(boosted.costs).cumprod().sum())
    falls, sizes = -np.diff(boosted.costs[:finite]), np.abs(boosted.ends[:, :, :finite])
    if finite < 4 or not (falls[0] > _ROUNDING * abs(boosted.costs[0]) and (falls >= 0).all()):
        return
    if falls[-1] >= falls[0] / 2:
        raise Unbounded("The problem is unbounded below: ever larger controls lower the cost without end.", True)
    if (sizes[:, :, -1] > _BOOSTS[2] * sizes[:, :, 0]).any():
        raise Unbounded("The problem is unbounded: the cost falls as the controls grow, and has no minimum.", True)
