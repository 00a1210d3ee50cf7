"""The continuous-time cost of a control, with an error bar.

Independent batches of fresh particles run on three nested time steps with the same Brownian paths. Two rounds
of extrapolation give the value; the size of the second bounds the time-step error, and the spread between
batches gives the sampling error. Where the cost on the longest step shares nearly all of that error, further batches
run on that step alone, at a seventh of the work. The steps are Euler's, or Heun's where those are far more accurate, as
for an oscillator.

In a pair sum each of the N particles also meets itself, which adds a term in 1 / N to the cost. The two halves of a
batch, simulated apart, have twice that term, so their difference from the whole removes it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from fipde_cli.errors import NumericalError
from fipde_cli.kernels import processes, threads
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.coverage import MOST_STEPS
from fipde_cli.montecarlo.euler import Path, simulate, simulation_seconds
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator, subdivided
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.policies.lattice import GridField
from fipde_cli.policies.stretched import StretchedField
from fipde_cli.policies.tracker import TrackerField

_FEWEST_STEPS = 64
_FIRST_BATCHES, _BATCHES, _MOST_BATCHES = 4, 12, 48
_MOST_STEPS_IN_ALL = 2**14  # of the batches that only narrow the error bar
# Batch means are few and skewed, and it takes the 98% interval of the t law to cover 95% of the time.
_QUANTILE = 0.99
_PRECISION, _TRAINED_PRECISION = 1e-3, 2.5e-3  # of the value: a small part of what `converged` allows
# The second round of extrapolation falls by this factor when the steps are halved. If it is so many times too large,
# one halving is not enough, and Heun's rule is tried.
_FALL_PER_HALVING = _HEUN_FROM = 4
_STIFF_PARTS = 8  # to each of the solver's steps, however many those are. A feedback may be stiffer than the model.
_DOUBTFUL_BIAS = 0.2  # This share of a pair sum's bias counts as error, since Sobol points do not follow 1 / N exactly.
_WILD = 2.0  # Extrapolation to a cost of zero changes it by its own size, and no sound one by twice that.
_COORDINATES = 2**16  # of a batch's particles at most. The cost of one with many states is itself an average.
_SHARED = 0.7  # of the error bar that is aimed for, which the noise that the longest step does not share may take
_PARTICLES_IF_DIRECT = 1024  # at most, whatever the caller asks, since direct pair sums are quadratic


@dataclass(frozen=True)
class Valuation:
    value: float
    error: float
    discrete: float  # the Euler cost on the solver's own time steps
    size: float  # the cost with no cancellation between its terms
    outside: float  # the share of the particles that start or end outside the control's box
    exit_share: float | None = None
    exit_time: float | None = None  # the mean over those who leave
    violation: float | None = None  # the worst breach of a constraint in simulation, relative to its range
    violated: str | None = None  # that constraint

    def plus(self, constant: float) -> "Valuation":
        return replace(self, value=self.value + constant, discrete=self.discrete + constant)


@dataclass(frozen=True)
class Extrapolated:
    value: float
    correction: float  # the second round of extrapolation
    path: Path  # on the finest steps
    costs: dict[int, float]  # by the number of steps


def extrapolated_cost(
    problem: Problem,
    feedback: Feedback,
    sample: Sample,
    value_function: Feedback | None = None,
    phase: float = 0.0,
    heun: bool = False,
) -> Extrapolated:
    half = sample.halved()

    def on_longer_steps() -> list[float]:
        return [_cost_or_nan(problem, feedback, s, phase, value_function, heun) for s in (half, half.halved())]

    with processes.beside(on_longer_steps, simulation_seconds(problem, half.steps, sample.start.shape[1])) as others:
        path = simulate(problem, feedback, sample, False, phase, value_function, heun)
        middle, coarse = others()
    first, second = 2 * path.cost - middle, 2 * middle - coarse
    costs = {sample.steps: path.cost, half.steps: middle, half.steps // 2: coarse}
    value = first + (first - second) / 3
    if abs(value - path.cost) > _WILD * path.cost_size:  # The costs do not follow an expansion in the step.
        return Extrapolated(path.cost, path.cost - middle, path, costs)
    return Extrapolated(value, (first - second) / 3, path, costs)


class _Batch(NamedTuple):
    value: float
    correction: float
    discrete: float
    size: float
    outside: float
    rough: float  # the cost on the longest step
    bias: float  # of the pair sums, which the value no longer has


class _Batches:
    """`steps` are the solver's own, and `finest` those of the simulation."""

    def __init__(self, problem: Problem, policy: Policy, steps: int, seed: int, particles: int | None) -> None:
        self.problem, self.policy, self.seed, model = problem, policy, seed, problem.model
        own = policy.times if policy.times is not None and policy.times[-1] == problem.horizon else None
        self.value_function = policy.value_function if own is not None and model.brownians else None
        self.on_grid = isinstance(policy.field, GridField | StretchedField)
        self.heun = False
        self.count = model.timeline.particles(self._particles(particles, own is not None))
        self.solvers, self.phase = steps if own is None else own, 0.5 if model.timeline.switches else 0.0
        if self.phase:  # Steps that begin and end at each jump in time leave no error that extrapolation cannot remove.
            own = model.timeline.with_breaks(np.linspace(0, problem.horizon, steps + 1) if own is None else own)
        self.own, self.steps = own, steps if own is None else len(own) - 1
        has_control_variate = bool(self.value_function) or policy.variate_coefficients is not None
        if self.phase or (own is not None and not has_control_variate):
            self.finest = 4 * self.steps
        else:  # A network costs far more per step.
            self.finest = self.steps * (2 if self.on_grid or has_control_variate else 1)
        while self.finest < _FEWEST_STEPS or self.finest % 4:
            self.finest *= 2
        # A control from another model is held to this one's constraints.
        foreign = problem.nonsmooth.constrained and problem.nonsmooth.constraints != policy.nonsmooth.constraints
        self.feedback: Feedback = (lambda t, x: problem.nonsmooth.prox(policy(t, x), 0.0)) if foreign else policy

    def _particles(self, asked: int | None, timed: bool) -> int:
        problem = self.problem
        if problem.model.deterministic or problem.pair_axes > 1:
            return 1 if problem.model.deterministic else min(asked or _PARTICLES_IF_DIRECT, _PARTICLES_IF_DIRECT)
        if asked or self.value_function or self.on_grid:
            return asked or (1024 if self.value_function else 4096)
        return min(1024 if timed else 2048, 2 * (_COORDINATES // problem.states // 2))

    def whole(self, indices: range) -> list[_Batch]:
        if self.problem.model.deterministic:
            return [self._whole(0, self._noise(0, 1))] * len(indices)
        return self._each(self._whole, indices, 1)

    def rough(self, indices: range) -> list[float]:
        def cost(index: int, sample: Sample) -> float:
            return _cost_or_nan(self.problem, self.feedback, sample, self.phase, self.value_function, self.heun)

        return self._each(cost, indices, 4)

    def _each(self, measure: Callable[[int, Sample], Any], indices: range, every: int) -> list[Any]:
        seconds = 2 * simulation_seconds(self.problem, self.finest // every, self.count)
        if processes.available(seconds * (len(indices) - 1)):
            return processes.each(lambda index: measure(index, self._noise(index, every)), indices, seconds)
        # Batches on a grid spend much of their time in the interpreter, so there the other threads only draw noise.
        if self.on_grid and self.problem.pair_axes < 2:
            return list(map(measure, indices, threads.ahead(lambda index: self._noise(index, every), indices)))
        return list(threads.ahead(lambda index: measure(index, self._noise(index, every)), indices))

    def _noise(self, index: int, every: int) -> Sample:
        grid = self.finest // every if self.own is None else subdivided(self.own, self.finest // self.steps)[::every]
        return draw(self.problem.model, self.count, grid, generator(self.seed, Stream.VALUE, index))

    def _whole(self, index: int, sample: Sample) -> _Batch:
        problem = self.problem
        found = extrapolated_cost(problem, self.feedback, sample, self.value_function, self.phase, self.heun)
        rough = found.costs[self.finest // 4]
        bias = self._bias(sample.halved().halved(), rough) if problem.pair_axes and self.count % 4 == 0 else 0.0
        discrete = None if self.phase or self.heun else found.costs.get(self.steps)
        if self.phase:
            sample = draw(problem.model, self.count, self.solvers, generator(self.seed, Stream.VALUE, index))
        if discrete is None:
            while sample.steps > self.steps and not self.phase:
                sample = sample.halved()
            discrete = _cost_or_nan(problem, self.feedback, sample, 0.0, self.value_function, False)
        outside = float(self.policy.outside(np.hstack([sample.start, found.path.final.cloud.x])).mean())
        return _Batch(found.value - bias, found.correction, discrete, found.path.cost_size, outside, rough, bias)

    def _bias(self, sample: Sample, cost: float) -> float:
        """Estimate what the finite number of particles adds to this sample's `cost`."""
        halves = sample.in_two(paired=bool(self.problem.model.brownians))
        costs = [
            _cost_or_nan(self.problem, self.feedback, s, self.phase, self.value_function, self.heun) for s in halves
        ]
        return bias if math.isfinite(bias := sum(costs) / 2 - cost) else 0.0


def value_control(
    problem: Problem, policy: Policy, steps: int, seed: int, batches: int | None = None, particles: int | None = None
) -> Valuation:
    """Value the policy. With `batches` given the work is fixed, so that equal calls use common random numbers."""
    source, wanted = _Batches(problem, policy, steps, seed, particles), batches or _FIRST_BATCHES
    precision = _TRAINED_PRECISION if isinstance(policy.field, TrackerField) else _PRECISION
    whole, rough, tried_heun = list[_Batch](), list[float](), False
    while True:
        whole = whole or source.whole(range(batches or _FIRST_BATCHES))
        _extend(source, whole, rough, wanted)
        mean, sampling = _estimate(whole, rough)
        target = (_PRECISION / 10 if problem.model.deterministic else precision) * max(abs(mean.value), 0.1 * mean.size)
        most, failed = min(_MOST_BATCHES, _MOST_STEPS_IN_ALL // source.finest), math.isnan(mean.value)
        stages = source.finest * (2 if source.heun else 1)
        far_off = failed or abs(mean.correction) > _HEUN_FROM * target
        enough = max(min(16 * max(source.steps, 32), 4 * MOST_STEPS), _STIFF_PARTS * source.steps if far_off else 0)
        may_refine = (batches is None or failed) and stages < enough
        if not tried_heun and far_off:
            tried_heun = True
            if by_heun := _by_heun(source, whole):
                whole, rough, wanted = by_heun, [], len(by_heun)
                continue
        if may_refine and (failed or abs(mean.correction) > max(target, sampling)):
            source.finest, whole, rough = 2 * source.finest, [], []
        elif failed:
            raise NumericalError("the cost of this control is not finite on fresh noise. Try more --time-steps")
        elif (
            not batches
            and wanted < _BATCHES
            and sampling > 0.2 * max(abs(mean.correction), target if source.value_function else 0.0)
        ):
            wanted = _BATCHES  # So few batches suffice only if sampling hardly adds to the error bar.
        elif not batches and sampling > target and wanted == _BATCHES < most:
            wanted = int(min(_BATCHES * (sampling / target) ** 2 + 1, most))
        else:
            bias = 1e-7 * mean.size
            if problem.pair_axes:
                bias = max(abs(mean.value) / source.count, _DOUBTFUL_BIAS * abs(mean.bias))
            error = sampling + abs(mean.correction) + bias
            return Valuation(mean.value, error, mean.discrete, mean.size, mean.outside)


def _by_heun(source: _Batches, by_euler: list[_Batch]) -> list[_Batch]:
    """Turn to Heun's rule and return its first batches, unless it does no better than shorter Euler steps would."""
    source.heun = True
    with suppress(NumericalError):
        found = source.whole(range(len(by_euler)))
        ours, theirs = (abs(float(np.mean([batch.correction for batch in some]))) for some in (found, by_euler))
        if math.isfinite(ours) and not ours > theirs / _FALL_PER_HALVING:
            return found
    source.heun = False
    return []


def _extend(source: _Batches, whole: list[_Batch], rough: list[float], wanted: int) -> None:
    """Add batches until the error bar is about that of `wanted` whole ones."""
    while len(whole) < wanted:
        done, aim = len(whole) + len(rough), half_width([batch.value for batch in whole], wanted)
        if (unshared := half_width([batch.value - batch.rough for batch in whole])) < _SHARED * aim:
            rough += source.rough(range(done, math.ceil(wanted / (1 - (unshared / aim) ** 2))))
            return
        whole += source.whole(range(done, done + min(len(whole) // 2, wanted - len(whole))))


def _estimate(whole: list[_Batch], rough: list[float]) -> tuple[_Batch, float]:
    """The mean batch, and its value's sampling error."""
    mean = _Batch(*np.mean(whole, axis=0).tolist())
    if not rough:
        return mean, half_width([batch.value for batch in whole])
    everyone = [*(batch.rough for batch in whole), *rough]
    shift = float(np.mean(everyone)) - mean.rough
    sampling = math.hypot(half_width(everyone), half_width([batch.value - batch.rough for batch in whole]))
    return mean._replace(value=mean.value + shift, discrete=mean.discrete + shift), sampling


def half_width(values: list[float], count: int = 0) -> float:
    """Return the confidence interval's half-width for the mean of these values, or of `count` like them."""
    count = count or len(values)
    return float(student_quantile(_QUANTILE, count - 1) * np.std(values, ddof=1) / math.sqrt(count))


def student_quantile(level: float, degrees: int) -> float:
    """Fisher's expansion, within 0.1% from nine degrees of freedom and 2% from three."""
    z = NormalDist().inv_cdf(level)
    terms = z, (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return sum(term / degrees**order for order, term in enumerate(terms))


def _cost_or_nan(
    problem: Problem, feedback: Feedback, sample: Sample, phase: float, value_function: Feedback | None, heun: bool
) -> float:
    """The longer time steps may be unstable where the shortest is not."""
    try:
        return simulate(problem, feedback, sample, False, phase, value_function, heun).cost
    except NumericalError:
        return np.nan
