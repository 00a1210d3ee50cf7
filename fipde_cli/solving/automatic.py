"""Where the default turns from one method to another, for accuracy or for speed."""

import math
from collections.abc import Callable
from dataclasses import replace

from fipde_cli.iteration.optimality import LOCAL_TOLERANCE, NETWORK_ACCURACY
from fipde_cli.iteration.progress import Observer, Outcome, Snapshot
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Base, Task
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.solvers.catalog import run_method, sizing_of
from fipde_cli.solving.check import check, gap_to, helper_task, settle_locally, smooth

_BRIEF = 40  # iterations. Where FIPDE suits a problem, it converges in fewer.
_ROUGH_ON_A_GRID = 0.02  # an error of the control, above which FIPDE is tried too
# The features' least-squares problems grow with the cube of the states. The radial gates alone reach further.
_MOST_STATES_FOR_FEATURES, _MOST_STATES_FOR_GATES = 32, 128
_TRIAL = {"iterations": 0, "time_steps": 64}


def polished(problem: Problem, s: Settings, observer: Observer, response: Outcome) -> Outcome:
    """The adjoint of a smooth problem is smooth, and FIPDE's grid resolves it with less work than a best response."""
    gap, policy = response.gap, response.policy
    noisy = len({state for state, _ in problem.noise_entries}) == problem.states
    if not (noisy and smooth(problem) and gap and policy) or (
        gap.small and (response.control_error or 0) <= _ROUGH_ON_A_GRID
    ):
        return response
    loop = Settings("fipde", "grid", seed=s.seed, accuracy=s.accuracy, max_iterations=None if s.accuracy else _BRIEF)
    outcome = run_method(Task(problem, loop, sizing_of(loop), observer.stages_only(), Base(policy)))
    if outcome.status != "converged" or (outcome.control_error or math.inf) > (response.control_error or math.inf):
        return response
    loss = gap_to(problem, outcome, policy, s.seed).amount
    outcome.gap = replace(gap, amount=max(gap.amount + loss, 0.0))
    if loss > 0:
        return response
    settle_locally(problem, outcome, s.seed)
    return outcome


def beyond_the_grid(task: Task, base: Callable[[], Base | None], snapshot: Snapshot | None) -> Outcome:
    """FIPDE is quick and accurate where its fixed features fit the adjoint. Shooting serves everywhere else."""
    problem, s = task.problem, task.given
    shooting = helper_task("shooting", problem, s, task.observer)
    few = problem.states <= _MOST_STATES_FOR_FEATURES
    possible = problem.model.brownians and (
        few or (problem.states <= _MOST_STATES_FOR_GATES and not problem.mean_field)
    )
    task = task if few else replace(task, given=replace(s, width=1))
    if possible and (problem.mean_field or _features_fit(task, base)):  # Shooting a crowd is slow.
        looped = _looped(task, base(), snapshot)
        sure = looped.gap is not None and replace(looped.gap, amount=2 * looped.gap.amount).small
        return looped if sure and not _rough(looped) else _better(task, looped, run_method(shooting))
    shot = run_method(replace(shooting, observer=task.observer), snapshot)
    if possible and few and shot.gap and shot.gap.small and _rough(shot):
        return _better(task, _looped(replace(task, observer=task.observer.stages_only()), base(), None), shot)
    return shot


def _rough(outcome: Outcome) -> bool:
    return (outcome.control_error or 0) > NETWORK_ACCURACY


def _looped(task: Task, base: Base | None, snapshot: Snapshot | None) -> Outcome:
    s = task.given
    outcome = run_method(
        replace(task, given=s if s.accuracy else replace(s, max_iterations=_BRIEF), base=base), snapshot
    )
    check(task.problem, s, outcome, task.observer, exact=False)
    return outcome


def _better(task: Task, looped: Outcome, shot: Outcome) -> Outcome:
    """The cheaper, or of two that cost the same and both pass, the more accurate."""
    if looped.policy is None or shot.policy is None or shot.gap is None:
        return shot if shot.policy or not looped.policy else looped
    if task.problem.game:
        return looped if looped.gap and looped.gap.amount <= shot.gap.amount else shot
    loss = gap_to(task.problem, shot, looped.policy, task.given.seed).amount
    if abs(loss) <= LOCAL_TOLERANCE / 3 * shot.gap.scale:
        passes = looped.gap is not None and looped.gap.small
        loss = (shot.control_error or 0) - (looped.control_error or math.inf) if passes else 0.0
    return replace(looped, starts=shot.starts) if loss > 0 else shot


def _features_fit(task: Task, base: Callable[[], Base | None]) -> bool:
    """Judged by one solve of the adjoint."""
    task.observer.stage("Trying the adjoint's features")
    trial = run_method(replace(task, given=task.given.with_defaults(**_TRIAL), observer=Observer(), base=base()))
    return trial.pde_residual is not None and trial.pde_residual <= NETWORK_ACCURACY
