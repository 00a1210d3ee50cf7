"""The check of a control whose method has not checked it.

| Model | The control is compared with |
|---|---|
| Linear-quadratic, and no game | the Riccati control, on common random numbers |
| Up to three states | the best response, by dynamic programming |
| The same, for a control that is itself the best response | without noise, the optimal paths from sampled starts |
| More states | its own best local change, and shooting's initial policies unless the problem is convex |
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fipde_cli.errors import InputError, NumericalError
from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.certificate import Certificate, cost_scale, tolerance_for
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Base, Task
from fipde_cli.kernels import processes
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.model.language.nonsmooth import Penalty
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.estimator import CostEstimator, uncontrolled_cost
from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Stream, draw, generator, subdivided
from fipde_cli.montecarlo.time_grid import schedule
from fipde_cli.policies.field import Policy, distance
from fipde_cli.solvers.catalog import spec_for
from fipde_cli.solvers.riccati.solver import exact_value, riccati_base
from fipde_cli.solvers.shooting.check import LocalCheck, local_check
from fipde_cli.solvers.shooting.path_check import has_optimal_paths, path_check

_SIGNIFICANT = 4  # A gap of up to this many standard errors, one of which it includes, may be noise alone.
_MOST_CHEAP_STEPS = 512  # Trajectory optimisation on more time steps than this takes longer than the solve.
_PARTICLES, _FEW_PARTICLES = 1024, 256  # The differences of costs on common noise need far fewer than the costs do.
_COORDINATES = 8192  # A particle with many states tells as much as several with few.
_FEWEST_STEPS = 64  # A solver's own steps may be too long to show what its control loses.
_SEARCH_SECONDS = 0.5  # about, for the other starts. This decides only when to use another process.
_RESOLVED = 0.05  # A best response whose gap is above this share of the scale may have missed a better basin.


def certify(problem: Problem, settings: Settings, outcome: Outcome, observer: Observer, exact: bool) -> Policy | None:
    """Give the outcome a certificate if it has none. Return a better control, if the check found one.

    `exact` says that the Riccati equations have a solution.
    """
    if outcome.policy is None:
        return None
    if outcome.certificate is not None:
        with suppress(NumericalError, InputError, OutOfTime):  # The method's own check stands in any case.
            _second_opinion(problem, settings, outcome, exact)
        return None
    observer.stage("Checking the control")
    try:
        if exact and not problem.game:
            _against_riccati(problem, settings, outcome)
        elif problem.states <= GRID_STATES:
            return _against_best_response(problem, settings, outcome, observer)
        else:
            _in_many_states(problem, settings, outcome, observer)
    except (NumericalError, InputError) as error:
        outcome.warnings.append(f"The check of the control failed: {str(error).rstrip('.')}.")
        outcome.certificate = Certificate.missing()
    except OutOfTime:
        outcome.certificate = Certificate.missing()
    return None


def certify_locally(problem: Problem, settings: Settings, outcome: Outcome) -> None:
    """Give the outcome a certificate if it has none, without the help of the HJB equation."""
    if outcome.policy is not None and outcome.certificate is None:
        try:
            _in_many_states(problem, settings, outcome, Observer(), refined_on_a_grid=outcome.ended_well)
        except (NumericalError, OutOfTime):
            outcome.certificate = Certificate.missing()


def _second_opinion(problem: Problem, settings: Settings, outcome: Outcome, exact: bool) -> None:
    """Check a grid's own verdict by another method, where that is cheap. The gap is the larger of the two."""
    own, policy = outcome.certificate, outcome.policy
    if (
        not (own and policy and own.passed and outcome.method == "hjb")
        or problem.game
        or problem.model.needs_cells
        or problem.model.extended
    ):
        return
    assert policy.times is not None
    if exact:
        gap = loss_against(problem, outcome, riccati_base(problem, settings).policy, settings.seed)[0]
        outcome.certificate = replace(own, gap=max(own.gap, gap), checked_by="exact")
    elif has_optimal_paths(problem) and len(policy.times) <= _MOST_CHEAP_STEPS:
        gap = check_locally(problem, policy, len(policy.times), settings.seed)[0].gap
        outcome.certificate = replace(own, gap=max(own.gap, gap), checked_by="second method")


def checking_task(method: str, problem: Problem, seed: int, observer: Observer, base: Base | None = None) -> Task:
    """Return the task of a method that serves as a check. It has its own sizes, and reports only its stages."""
    settings = Settings(method=method, seed=seed)
    return Task(problem, settings, spec_for(settings, problem.model.features), observer.stages_only(), base)


def loss_against(problem: Problem, outcome: Outcome, other: Policy, seed: int) -> tuple[float, float]:
    """Return how much more the outcome's control costs than the other on the same noise, and the other's scale."""
    assert outcome.policy is not None
    steps = 2 * math.ceil(max(outcome.used["time_steps"], _FEWEST_STEPS) / 4)
    even = np.linspace(0, problem.horizon, steps + 1)
    if problem.model.timeline.switches:
        even = schedule(problem.model, steps, math.inf)
    times = next(times for times in (outcome.policy.times, other.times, even) if times is not None)
    estimator = CostEstimator(problem, times, _PARTICLES, seed, outcome.policy.value_function or other.value_function)
    # Each policy's own control variate is left out, or their noise would differ.
    ours, theirs = (estimator(replace(policy, variate_coefficients=None)) for policy in (outcome.policy, other))
    theirs = theirs.beside(ours.size, problem.model)
    scale = cost_scale(problem.model, theirs.cost, theirs.size, uncontrolled_cost(problem, even, seed))
    return ours.cost - theirs.cost if math.isfinite(theirs.cost) else math.inf, scale


def check_locally(problem: Problem, policy: Policy, steps: int, seed: int) -> tuple[Certificate, LocalCheck]:
    """Return the certificate of the local check, and all that it measured."""
    spec_for(Settings(method="shooting"), problem.model.features)  # The check takes only what shooting does.
    # Heun's rule is of second order, so half of Euler's steps serve.
    times = np.linspace(0, problem.horizon, max(steps, _FEWEST_STEPS) // 2 + 1)
    times = times if policy.times is None else subdivided(policy.times, 2)
    enough = min(2 * (_COORDINATES // (2 * problem.states)), _PARTICLES)
    particles = _FEW_PARTICLES if problem.mean_field else max(enough, _FEW_PARTICLES)
    check = path_check if has_optimal_paths(problem) else local_check
    found = check(problem, policy, times, particles, generator(seed, Stream.CHECK, 1))
    scale = cost_scale(problem.model, found.cost, found.size, uncontrolled_cost(problem, times, seed))
    return Certificate(found.gap, scale, "second method", "local", tolerance_for(problem.model)), found


def resolve_doubt_locally(problem: Problem, outcome: Outcome, seed: int) -> None:
    """Check a control locally if it beats the finest best response, and only that response's error is in doubt."""
    known = outcome.certificate
    if outcome.policy and known and not known.passed and known.gap < _RESOLVED * known.scale and is_smooth(problem):
        local = check_locally(problem, outcome.policy, outcome.used["time_steps"], seed)[0]
        if local.gap < known.gap:
            outcome.certificate = replace(known, gap=local.gap, scope="local", checked_by=local.checked_by)


def is_smooth(problem: Problem) -> bool:
    """Tell whether the value function is smooth, so that its slope shows all that a small change could gain."""
    return bool(problem.quadratic.all() and problem.model.brownians and not any(discontinuity_warnings(problem.model)))


def _against_riccati(problem: Problem, settings: Settings, outcome: Outcome) -> None:
    assert outcome.policy is not None
    best = riccati_base(problem, settings).policy
    loss, scale = loss_against(problem, outcome, best, settings.seed)
    outcome.certificate = Certificate(max(loss, 0.0), scale, "exact")
    if outcome.control_error is None:
        steps = max(outcome.used["time_steps"], _FEWEST_STEPS)
        sample = draw(problem.model, _FEW_PARTICLES, steps, generator(settings.seed, Stream.CHECK, 0))
        laws = simulate(problem, best, sample).laws[:-1]
        ours = np.hstack([outcome.policy(law.t, law.cloud.x) for law in laws])
        outcome.control_error = distance(ours, np.hstack([law.cloud.a for law in laws]))


def _against_best_response(problem: Problem, s: Settings, outcome: Outcome, observer: Observer) -> Policy | None:
    from fipde_cli.solvers.hjb.on_nodes import check

    assert outcome.policy is not None
    better = check(
        checking_task("hjb", problem, s.seed, observer, Base(outcome.policy)), outcome, _thorough(problem, s)
    )
    if outcome.certificate and outcome.method == "hjb":
        outcome.certificate = replace(outcome.certificate, checked_by="refinement")
    if better is None:
        resolve_doubt_locally(problem, outcome, s.seed)
    if outcome.control_error is None and s.adjoint == "network":
        with suppress(NumericalError, OutOfTime):  # The gap is known already.
            found = check_locally(problem, outcome.policy, outcome.used["time_steps"], s.seed)[1]
            outcome.control_error = found.control_error
    return better


def _in_many_states(
    problem: Problem, s: Settings, outcome: Outcome, observer: Observer, refined_on_a_grid: bool = False
) -> None:
    from fipde_cli.solvers.shooting.solver import gain_from_other_starts

    assert outcome.policy is not None
    # A control that is locally the best may lie in the wrong basin.
    searches = _thorough(problem, s) and not (problem.game or _convex(problem))
    policy = outcome.policy

    def search() -> tuple[float, dict[str, int]]:
        return gain_from_other_starts(checking_task("shooting", problem, s.seed, observer), policy)

    with processes.beside(search, _SEARCH_SECONDS if searches else 0.0) as other_starts:
        outcome.certificate = local = _locally(problem, s, outcome, refined_on_a_grid)
        if local.passed and searches:
            with suppress(NumericalError):
                gain, outcome.starts = other_starts()
                if local.tolerance * local.scale < gain < math.inf:
                    outcome.certificate = replace(local, gap=gain)


def _locally(problem: Problem, s: Settings, outcome: Outcome, refined_on_a_grid: bool) -> Certificate:
    assert outcome.policy is not None
    local, found = check_locally(problem, outcome.policy, outcome.used["time_steps"], s.seed)
    if outcome.control_error is None:
        outcome.control_error = found.control_error
    elif refined_on_a_grid and not local.passed and found.gap <= _SIGNIFICANT * found.standard_error:
        # The check is too noisy to tell. A stationary control loses about the square of its relative error.
        gap = outcome.control_error**2 * max(found.size, local.scale)
        return replace(local, gap=min(gap, local.gap), checked_by="refinement")
    return local


def _thorough(problem: Problem, s: Settings) -> bool:
    """A rival's control, or that of the paper's scheme, is reported as it is, and gets only its gap."""
    return not (spec_for(s, problem.model.features).rival or s.paper)


def _convex(problem: Problem) -> bool:
    """Tell whether it is linear-quadratic with a least cost, but for its nonsmooth terms, which are always convex."""
    free = tuple(Penalty(j, (0.0,), (-math.inf,), (math.inf,)) for j in range(problem.controls))
    model = replace(problem.model, nonsmooth=replace(problem.nonsmooth, penalties=free))
    return model.linear_quadratic and exact_value(Problem(model))[0] is not None
