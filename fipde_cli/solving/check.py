"""The independent check of a control, and the status that follows from it."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fipde_cli.errors import InputError, NumericalError
from fipde_cli.iteration.optimality import LOCAL_TOLERANCE, Gap, cost_scale
from fipde_cli.iteration.progress import Observer, Outcome
from fipde_cli.iteration.settings import RIVALS, Settings
from fipde_cli.iteration.task import Base, Task
from fipde_cli.model.language.definition import GRID_STATES
from fipde_cli.model.language.nonsmooth import Penalty
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.estimator import CostEstimator, uncontrolled_cost
from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Stream, draw, generator, subdivided
from fipde_cli.montecarlo.time_grid import schedule
from fipde_cli.policies.field import Policy, distance
from fipde_cli.solvers.catalog import sizing_of
from fipde_cli.solvers.riccati.method import exact_value, riccati_base

_PARTICLES, _CROWD_PARTICLES = 1024, 256
_COORDINATES = 8192  # A particle with many states tells as much as several with few.
_STEPS = 64  # at least
_FINER = 1.4
_UNSETTLED = (
    "The best responses do not come to rest: they cycle, or close in too slowly. More noise usually calms them."
)
_RESOLVED = 0.05  # of the scale. A response that is less sure of its cost may have missed a better basin.


def helper_task(
    method: str, problem: Problem, settings: Settings, observer: Observer, base: Base | None = None
) -> Task:
    """Another method on its own default sizes. It reports its stages, and leaves the checkpoints alone."""
    own = Settings(method=method, seed=settings.seed, accuracy=settings.accuracy if settings.automatic else None)
    return Task(problem, own, sizing_of(own), observer.stages_only(), base)


def check(problem: Problem, settings: Settings, outcome: Outcome, observer: Observer, exact: bool) -> Policy | None:
    """Fill in the outcome's gap, where one can be had. Returns a better control, if the check found one.

    `exact` says that the Riccati equations have a solution.
    """
    if outcome.policy is None or outcome.gap is not None:
        return None
    observer.stage("Checking the control")
    try:
        if exact and not problem.game:
            best = riccati_base(problem, settings).policy
            gap = gap_to(problem, outcome, best, settings.seed)
            outcome.gap = replace(gap, amount=max(gap.amount, 0.0))
            if outcome.control_error is None and settings.method != "riccati":
                outcome.control_error = _distance(
                    problem, outcome.policy, best, outcome.used["time_steps"], settings.seed
                )
        elif problem.states <= GRID_STATES:
            from fipde_cli.solvers.hjb import method as hjb

            task = helper_task("hjb", problem, replace(settings, automatic=False), observer, Base(outcome.policy))
            better = hjb.check(task, outcome, whole_box=settings.method not in RIVALS and not settings.paper)
            if better is None:
                settle_locally(problem, outcome, settings.seed)
            if outcome.control_error is None and settings.adjoint == "network":
                with suppress(NumericalError):  # The gap is known already.
                    check_locally(problem, local := replace(outcome), settings.seed)
                    outcome.control_error = local.control_error
            return better
        else:
            check_locally(problem, outcome, settings.seed)
            if settings.method not in RIVALS and not (settings.paper or problem.game or _convex(problem)):
                _try_other_starts(helper_task("shooting", problem, settings, observer), outcome)
    except (NumericalError, InputError) as error:
        outcome.warnings.append(f"The check of the control failed: {str(error).rstrip('.')}.")
        outcome.gap = Gap(math.inf, 1.0, "global")
    return None


def _convex(problem: Problem) -> bool:
    """Whether it is linear-quadratic with a least cost, but for its nonsmooth terms. Those are always convex."""
    free = tuple(Penalty(j, (0.0,), (-math.inf,), (math.inf,)) for j in range(problem.controls))
    model = replace(problem.model, nonsmooth=replace(problem.nonsmooth, penalties=free))
    return model.linear_quadratic and exact_value(Problem(model))[0] is not None


def _distance(problem: Problem, policy: Policy, best: Policy, steps: int, seed: int) -> float:
    """From the best control, along the paths of that."""
    sample = draw(problem.model, _CROWD_PARTICLES, max(steps, _STEPS), generator(seed, Stream.CHECK, 0))
    laws = simulate(problem, best, sample).laws[:-1]
    return distance(np.hstack([policy(law.t, law.cloud.x) for law in laws]), np.hstack([law.cloud.a for law in laws]))


def smooth(problem: Problem) -> bool:
    """Whether the cost to go is, so that its slope tells all that a small change of the control could gain."""
    return bool(problem.quadratic.all() and problem.model.brownians and not any(discontinuity_warnings(problem.model)))


def settle_locally(problem: Problem, outcome: Outcome, seed: int) -> None:
    """For a control that beats the finest response: if only the response's own error is in doubt, check it locally."""
    gap = outcome.gap
    if gap and not gap.small and gap.amount < _RESOLVED * gap.scale and smooth(problem):
        local = replace(outcome, gap=None)
        check_locally(problem, local, seed)
        if local.gap and local.gap.amount < gap.amount:
            outcome.gap = replace(gap, amount=local.gap.amount, check="local")


def check_locally(problem: Problem, outcome: Outcome, seed: int) -> None:
    from fipde_cli.solvers.shooting.check import local_check

    assert outcome.policy is not None
    # Heun's rule is of second order, so half of Euler's steps serve.
    times = np.linspace(0, problem.horizon, max(outcome.used["time_steps"], _STEPS) // 2 + 1)
    times = times if outcome.policy.times is None else subdivided(outcome.policy.times, 2)
    enough = min(2 * (_COORDINATES // (2 * problem.states)), _PARTICLES)
    particles = _CROWD_PARTICLES if problem.mean_field else max(enough, _CROWD_PARTICLES)
    found = local_check(problem, outcome.policy, times, particles, generator(seed, Stream.CHECK, 1))
    scale = cost_scale(found.cost, found.size, uncontrolled_cost(problem, times, seed))
    outcome.gap = Gap(found.gap, scale, "local", LOCAL_TOLERANCE)
    outcome.control_error = found.control_error if outcome.control_error is None else outcome.control_error


def _try_other_starts(task: Task, outcome: Outcome) -> None:
    """A control that is locally the best may lie in the wrong basin."""
    from fipde_cli.solvers.shooting.method import lead

    if outcome.gap and outcome.gap.small and outcome.policy:
        with suppress(NumericalError):
            behind, outcome.starts = lead(task, outcome.policy)
            if outcome.gap.tolerance * outcome.gap.scale < behind < math.inf:
                outcome.gap = replace(outcome.gap, amount=behind)


def gap_to(problem: Problem, outcome: Outcome, rival: Policy, seed: int) -> Gap:
    """How much more the outcome's control costs than the rival, on the same noise. It is negative if it costs less."""
    assert outcome.policy is not None
    steps = 2 * math.ceil(max(outcome.used["time_steps"], _STEPS) / 4)
    even = (
        schedule(problem.model, steps, math.inf)
        if problem.model.switches_in_time
        else np.linspace(0, problem.horizon, steps + 1)
    )
    times = next(times for times in (outcome.policy.times, rival.times, even) if times is not None)
    estimator = CostEstimator(problem, times, _PARTICLES, seed, outcome.policy.value_function or rival.value_function)
    ours, theirs = (
        estimator(replace(policy, variate_coefficients=None)) for policy in (outcome.policy, rival)
    )  # or their noise would differ
    scale = cost_scale(theirs.cost, theirs.size, uncontrolled_cost(problem, even, seed))
    return Gap(ours.cost - theirs.cost if math.isfinite(theirs.cost) else math.inf, scale, "global")


def judge(outcome: Outcome, settings: Settings) -> None:
    """The status follows the gap, unless the user fixed the work or chose a rival. A large gap is then a warning."""
    gap = outcome.gap
    if gap is None or outcome.policy is None:
        return
    free = settings.method not in RIVALS and not settings.fixes_work
    if outcome.unsettled and not gap.small and settings.iterations is None:
        outcome.status, outcome.failure = "not_converged", f"{_UNSETTLED} {gap.describe()}"
    elif gap.small:
        demanded = settings.tolerance or settings.max_iterations or settings.accuracy
        if free and not demanded and outcome.status == "not_converged":
            outcome.status, outcome.failure = "converged", None
    elif outcome.failure is not None:
        outcome.warnings.append(gap.describe())
    elif free and outcome.status == "converged":
        outcome.status, outcome.failure = "not_converged", f"{gap.describe()} {_remedy(outcome, settings)}".strip()
    else:
        outcome.warnings.append(gap.describe())
        if outcome.method == "hjb":
            outcome.status = "completed"


def _remedy(outcome: Outcome, settings: Settings) -> str:
    if outcome.method == "hjb":
        sizes = (round(_FINER * outcome.used[name]) for name in ("nodes", "time_steps"))
        return "A finer grid may come closer: try --method hjb --nodes {} --time-steps {}.".format(*sizes)
    if outcome.gap and outcome.gap.check == "local" and math.isinf(outcome.gap.amount):
        return ""
    if outcome.method == "shooting":
        return f"Longer training may come closer: try --method shooting --max-iterations {len(outcome.history) + 1}."
    if settings.automatic or outcome.policy is None:
        return ""
    return f"Try --method {'hjb' if len(outcome.policy.box.low) <= GRID_STATES else 'shooting'}."
