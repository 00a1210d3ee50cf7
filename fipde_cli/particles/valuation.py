"""The continuous-time cost of a control, with an error bar.

Independent batches of fresh particles run on three nested time steps with the same Brownian paths. Two rounds
of extrapolation give the value; the size of the second bounds the time-step error, and the spread between
batches gives the sampling error.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import threads
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.particles.coverage import MOST_STEPS
from fipde_cli.particles.euler import Feedback, Path, simulate
from fipde_cli.particles.sample import Sample, Stream, draw, generator, subdivided
from fipde_cli.policies.field import Policy
from fipde_cli.policies.lattice import GridField
from fipde_cli.policies.stretched import StretchedField
from fipde_cli.policies.tracker import TrackerField

_FEWEST_STEPS = 64
_FIRST_BATCHES, _BATCHES, _MOST_BATCHES = 4, 12, 48
_MOST_STEPS_IN_ALL = 2**14  # of the batches that only narrow the error bar
# Batch means are few and skewed, and it takes the 98% interval of the t law to cover 95% of the time.
_QUANTILE = 0.99
_PRECISION, _TRAINED_PRECISION = 1e-3, 2.5e-3  # of the value: a small part of what `converged` allows
_COORDINATES = 2**16  # of a batch's particles at most. The cost of one with many states is itself an average.
_PARTICLES_IF_DIRECT = 1024  # whatever the caller asks, since direct pair sums are quadratic


@dataclass(frozen=True)
class Valuation:
    value: float
    error: float
    discrete: float  # the Euler cost on the solver's own time steps
    size: float  # the cost with no cancellation between its terms
    outside: float  # the share of the particles that start or end outside the control's box
    exit_share: float | None = None
    exit_time: float | None = None  # the mean over those who leave


@dataclass(frozen=True)
class Extrapolated:
    value: float
    correction: float  # the second round of extrapolation
    path: Path  # on the finest steps
    costs: dict[int, float]  # by the number of steps


def extrapolated_cost(
    problem: Problem, feedback: Feedback, sample: Sample, guide: Feedback | None = None, phase: float = 0.0
) -> Extrapolated:
    path, half = simulate(problem, feedback, sample, False, phase, guide), sample.halved()
    middle, coarse = (_cost_or_nan(problem, feedback, s, phase, guide) for s in (half, half.halved()))
    first, second = 2 * path.cost - middle, 2 * middle - coarse
    costs = {sample.steps: path.cost, half.steps: middle, half.steps // 2: coarse}
    return Extrapolated(first + (first - second) / 3, (first - second) / 3, path, costs)


def value_control(
    problem: Problem, policy: Policy, steps: int, seed: int, batches: int | None = None, particles: int | None = None
) -> Valuation:
    """With `batches` given the work is fixed, so calls with the same arguments value controls on common noise."""
    own = policy.times if policy.times is not None and policy.times[-1] == problem.horizon else None
    guide = policy.guide if own is not None and problem.model.brownians else None
    on_grid = isinstance(policy.field, GridField | StretchedField)
    hedged = bool(guide) or policy.hedge is not None
    precision = _TRAINED_PRECISION if isinstance(policy.field, TrackerField) else _PRECISION
    count = particles or (
        1024
        if guide
        else 4096
        if on_grid
        else min(2048 if own is None else 1024, 2 * (_COORDINATES // problem.states // 2))
    )
    count = 1 if problem.model.certain else _PARTICLES_IF_DIRECT if problem.pair_axes > 1 else count
    switches, solvers = problem.model.switches_in_time, steps if own is None else own
    if switches:  # Steps that begin and end at each jump in time leave no error that extrapolation cannot take out.
        own = problem.model.with_breaks(np.linspace(0, problem.horizon, steps + 1) if own is None else own)
    steps = steps if own is None else len(own) - 1
    finest = steps * (
        4 if switches or (own is not None and not hedged) else 2 if on_grid or hedged else 1
    )  # A network costs far more per step.
    while finest < _FEWEST_STEPS or finest % 4:
        finest *= 2

    def held(t: float, x: Array) -> Array:
        """A control from another model is held to this one's constraints."""
        return problem.nonsmooth.prox(policy(t, x), 0.0)

    foreign = problem.nonsmooth.constrained and problem.nonsmooth.constraints != policy.nonsmooth.constraints
    feedback = held if foreign else policy
    alike = problem.model.certain  # so that every batch would give the same

    def noise(index: int) -> Sample:
        grid = finest if own is None else subdivided(own, finest // steps)
        return draw(problem.model, count, grid, generator(seed, Stream.VALUE, index))

    def batch(index: int, sample: Sample | None = None) -> list[float]:
        sample = sample or noise(index)
        found = extrapolated_cost(problem, feedback, sample, guide, 0.5 * switches)
        known = steps in found.costs and not switches
        if switches:
            sample = draw(problem.model, count, solvers, generator(seed, Stream.VALUE, index))
        while not (known or switches) and sample.steps > steps:
            sample = sample.halved()
        discrete = found.costs[steps] if known else _cost_or_nan(problem, feedback, sample, 0.0, guide)
        outside = float(policy.outside(np.hstack([sample.start, found.path.final.cloud.x])).mean())
        return [found.value, found.correction, discrete, found.path.cost_size, outside]

    def measure(indices: range) -> Iterable[list[float]]:
        if alike:
            return [batch(0)] * len(indices)
        # Batches on a grid spend much of their time in the interpreter, so there the other threads only draw noise.
        if on_grid and problem.pair_axes < 2:
            return map(batch, indices, threads.ahead(noise, indices))
        return threads.ahead(batch, indices)

    rows: list[list[float]] = []
    wanted = batches or _FIRST_BATCHES
    while True:
        rows += measure(range(len(rows), wanted))
        value, correction, discrete, size, outside = np.mean(rows, axis=0).tolist()
        sampling = float(
            student_quantile(_QUANTILE, len(rows) - 1) * np.std(rows, axis=0, ddof=1)[0] / len(rows) ** 0.5
        )
        target = (_PRECISION / 10 if alike else precision) * max(abs(value), 0.1 * size)
        most = min(_MOST_BATCHES, _MOST_STEPS_IN_ALL // finest)
        rough = not abs(correction) <= max(target, sampling)
        if rough and (batches is None or np.isnan(value)) and finest < min(16 * max(steps, 32), 4 * MOST_STEPS):
            finest, rows = 2 * finest, []
        elif np.isnan(value):
            raise NumericalError("the cost of this control is not finite on fresh noise. Try more --time-steps")
        elif batches is None and wanted < _BATCHES and sampling > 0.2 * max(abs(correction), target * bool(guide)):
            wanted = _BATCHES  # So few batches suffice only if sampling hardly adds to the error bar.
        elif batches is None and sampling > target and wanted == _BATCHES < most:
            wanted = int(min(_BATCHES * (sampling / target) ** 2 + 1, most))
        else:
            # In a pair sum each particle also meets itself, which biases the cost by about one part in `count`.
            bias = abs(value) / count if problem.pair_axes else 1e-7 * size
            return Valuation(value, sampling + abs(correction) + bias, discrete, size, outside)


def student_quantile(level: float, degrees: int) -> float:
    """Fisher's expansion, within 0.1% from nine degrees of freedom and 2% from three."""
    z = NormalDist().inv_cdf(level)
    terms = z, (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return sum(term / degrees**order for order, term in enumerate(terms))


def _cost_or_nan(problem: Problem, feedback: Feedback, sample: Sample, phase: float, guide: Feedback | None) -> float:
    """The longer time steps may be unstable where the shortest is not."""
    try:
        return simulate(problem, feedback, sample, False, phase, guide).cost
    except NumericalError:
        return np.nan
