"""The Euler and Heun schemes for interacting particles under a feedback control."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.pairsum import PairSummer
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import compiled
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.policies.stretched import SoonAfter, StretchedField

_HARMFUL = 2.0  # A control variate that spreads the costs this much comes from a wrong V, and is left out.
_DIFFERENCE_STEP = 2.0  # in deviations of a step's noise: far enough to see past the joints of a grid
_STEP_SECONDS, _COORDINATE_SECONDS = 1e-4, 5e-8  # of a step in the interpreter, and of one particle's state in it


@dataclass(frozen=True)
class Path:
    """The law at each of the steps + 1 times, and the terminal cost's view of the last."""

    laws: list[Law]
    final: Law
    cost: float
    cost_size: float  # the cost with no cancellation between its terms: a scale for its errors
    scatter: float = 0.0  # with a value function V, the standard deviation of a particle's cost less V(0, X0)


@dataclass(frozen=True)
class _AtHorizon:
    """What a time loop gives, before the terminal cost."""

    x: Array
    cost: float
    size: float
    running: float  # the last mean running cost. If it is not finite, the loop has ended early.
    own: Array  # with a value function V, each particle's cost less V(0, X0)
    variate: Array  # and its control variate


def simulate(
    problem: Problem,
    feedback: Feedback,
    sample: Sample,
    keep: bool = True,
    phase: float = 0.0,
    value_function: Feedback | None = None,
    heun: bool = False,
    watch: Callable[[Law], None] | None = None,
) -> Path:
    """Simulate the particles. Without `keep`, only the cost and the final law are returned.

    In place of `keep`, a function may `watch` each law as it is made.

    `phase` is the share of each step at which the time is read. An approximate `value_function` V gives a martingale
    control variate: the part of each step's change in V that is due to the noise is subtracted from the cost. That
    has mean 0 for any V, and leaves little variance if V is accurate.
    """
    summer, laws = PairSummer(), list[Law]()
    watch = laws.append if keep else watch
    if not watch and isinstance(value_function, SoonAfter) and (field := _plain_field(problem, feedback)):
        end = _compiled_loop(problem, field, sample, phase, value_function, heun)
    else:
        end = _python_loop(problem, feedback, sample, watch, phase, value_function, heun, summer)
    x, cost, scatter = end.x, end.cost, 0.0
    final = problem.terminal.law(problem.horizon, x)
    terminal = problem.terminal.mean_cost(final)
    if not math.isfinite(end.running + terminal + x.sum()):
        if watch and not keep:  # The diagnosis needs all the laws, which this caller has no room for.
            raise NumericalError("the particles or their cost do not stay finite")
        if not keep:
            simulate(problem, feedback, sample, phase=phase, heun=heun)  # raises, with the laws at hand
        raise NumericalError(_diagnosis(problem, laws, math.isfinite(end.running), x))
    if watch:
        watch(problem.running.law(problem.horizon, x, feedback(problem.horizon, x), summer))
    if value_function is not None:
        own = end.own + problem.terminal.costs(final, final.cloud)
        scatter, reduced = float(np.std(own)), float(np.std(own - end.variate))
        if reduced <= _HARMFUL * scatter:
            scatter, cost = reduced, cost - float(end.variate.mean())
    return Path(laws, final, cost + terminal, end.size + abs(terminal), scatter)


def _compiled_loop(
    problem: Problem, field: StretchedField, sample: Sample, phase: float, value_function: SoonAfter, heun: bool
) -> _AtHorizon:
    at_start = value_function(0.0, problem.wrap(sample.start.copy()))[0]
    phases = [phase, 1 - phase] if heun else [phase]
    x, costs, paid, variate = compiled.follow(problem, field, value_function.field, sample, phases, _DIFFERENCE_STEP)
    cost = float(costs.sum())
    return _AtHorizon(x, cost, float(np.abs(costs).sum()), cost, paid - at_start, variate)


def _python_loop(
    problem: Problem,
    feedback: Feedback,
    sample: Sample,
    watch: Callable[[Law], None] | None,
    phase: float,
    value_function: Feedback | None,
    heun: bool,
    summer: PairSummer,
) -> _AtHorizon:
    x, cost, size, running = problem.wrap(sample.start.copy()), 0.0, 0.0, 0.0
    own, variate = np.zeros(x.shape[1]) if value_function is None else -value_function(0.0, x)[0], np.zeros(x.shape[1])
    own_variate = None
    if value_function is None and isinstance(feedback, Policy) and feedback.variate_coefficients is not None:
        own_variate = feedback
    for (start, dt), increments in zip(sample.clock(problem.horizon), sample.increments):
        interrupts.check()
        t = start + phase * dt
        if own_variate:
            raw = own_variate.field.nearest(t, x)
            cost -= float(own_variate.control_variate(t, raw, increments).mean())
        a = own_variate.from_raw(t, raw) if own_variate else feedback(t, x)
        law = problem.running.law(t, x, a, summer)
        x, running = problem.advance(law, increments, dt)
        if heun:
            later = start + (1 - phase) * dt
            x, more = heun_corrector(problem, law, problem.running.law(later, x, feedback(later, x), summer), dt)
            running = (running + more) / 2
        if value_function is not None:
            variate += _control_variate(problem, law, increments, dt, partial(value_function, start + dt))
            own += dt * (problem.running.costs(law, law.cloud) + problem.nonsmooth.costs(law.cloud.a, t))
        if watch:
            watch(law)
        if not math.isfinite(running):
            break
        cost, size = cost + dt * running, size + dt * abs(running)
    return _AtHorizon(x, cost, size, running, own, variate)


def _plain_field(problem: Problem, feedback: Feedback) -> StretchedField | None:
    """Return the feedback's field, if the compiled time loop can follow it."""
    if problem.mean_field or not (problem.model.brownians and isinstance(feedback, Policy)):
        return None
    plain = feedback.thresholds is None and feedback.guard is None
    same_limits = feedback.nonsmooth.constraints == problem.nonsmooth.constraints
    return feedback.field if plain and same_limits and isinstance(feedback.field, StretchedField) else None


def heun_corrector(problem: Problem, first: Law, predicted: Law, dt: float) -> tuple[Array, float]:
    """Return the particles after Heun's step from `first`, and the mean running cost at its Euler predictor."""
    ahead, running = problem.advance(
        predicted, np.zeros((problem.model.brownians, len(first.cloud.x.T))), dt / 2, False
    )
    moved = ahead - dt / 2 * problem.coefficients(first, first.cloud)[0]
    problem.barriers.hold(predicted.cloud.x, moved, lambda: moved)
    return problem.wrap(moved), running


def _control_variate(
    problem: Problem, law: Law, increments: Array, dt: float, later: Callable[[Array], Array]
) -> Array:
    """Return the change of V under each particle's noise, to second order, less its mean.

    `later` is V after the step. It is differenced at a fixed distance in the noise's direction, so the differences are
    independent of the noise's length.
    """
    length, distance = np.sqrt(np.square(increments).sum(axis=0)), _DIFFERENCE_STEP * math.sqrt(dt)
    shift = increments * (distance / np.maximum(length, 1e-300))
    ends = np.hstack([problem.advance(law, sign * shift, dt)[0] for sign in (1, -1, 0)])
    ahead, behind, centre = later(ends).reshape(3, -1)
    excess = (length**2 - len(increments) * dt) / distance**2
    return (ahead - behind) * length / (2 * distance) + (ahead + behind - 2 * centre) * excess / 2


def simulation_seconds(problem: Problem, steps: int, particles: int) -> float:
    """Return about how long a simulation takes. This decides only when to use other processes."""
    return steps * (_STEP_SECONDS + _COORDINATE_SECONDS * particles * problem.states) * (2 if problem.pair_axes else 1)


def zero_control(problem: Problem) -> Feedback:
    """No control, or the allowed control that is nearest to none."""
    rest = problem.nonsmooth.prox(np.zeros((problem.controls, 1)), 0.0)
    return lambda t, x: np.repeat(rest, x.shape[1], axis=1)


def _diagnosis(problem: Problem, laws: list[Law], reached_end: bool, x: Array) -> str:
    start = max(float(np.abs(laws[0].cloud.x).max()), 1.0)
    for law in laws:
        if np.abs(law.cloud.x).max() > 1e30 * start:
            name = problem.model.state_names[np.abs(law.cloud.x).max(axis=1).argmax()]
            return f"the state {name} explodes at t = {law.t:.4g}. Try more --time-steps, and check the drift's sign"
        if culprit := problem.culprit(law, law.cloud):
            return f"{culprit}. Keep the arguments of log, sqrt and division in range, for example with max(x, 1e-9)"
    what, t, x = ("terminal", problem.horizon, x) if reached_end else ("running", laws[-1].t, laws[-1].cloud.x)
    ranges = [f"{name} in [{row.min():.4g}, {row.max():.4g}]" for name, row in zip(problem.model.state_names[:6], x)]
    return (
        f"the {what} cost is not finite at t = {t:.4g}, with {', '.join(ranges)}. Keep the arguments of log, sqrt "
        "and division in range, with max(x, 1e-9) or with bounds on the control"
    )
