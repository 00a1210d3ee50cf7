"""The search by best responses as a method, and as the check of another method's control."""

import math
from functools import partial

from fipde_cli.errors import NumericalError
from fipde_cli.iteration.optimality import Gap, judge_accuracy
from fipde_cli.iteration.progress import Outcome, Snapshot, restore_history
from fipde_cli.iteration.task import Task
from fipde_cli.montecarlo.coverage import changed_domain
from fipde_cli.policies.field import Policy
from fipde_cli.policies.stretched import StretchedField
from fipde_cli.solvers.hjb.game import Contest
from fipde_cli.solvers.hjb.search import Search
from fipde_cli.solvers.hjb.standing import Standing
from fipde_cli.solvers.hjb.trust import confirmed

# How far a control may differ from the coarser one before it, and from the coarse response that checks it.
_AGREEMENT, _COARSE_AGREEMENT = 0.02, 0.04
_DOUBTFUL_ERROR = 0.05  # A control that switches has an L2 error of a few percent on any grid.


def solve(task: Task, snapshot: Snapshot | None) -> Outcome:
    search: Search | Contest | None = None
    try:
        search = Contest(task) if task.problem.game else Search(task)
        search.history = restore_history(snapshot)
        standing = search.run(Standing.restore(snapshot) if snapshot else search.start(), partial(_report, search))
    except NumericalError as error:
        return Outcome("diverged", search.history if search else [], failure=f"In the best response, {error}.")
    policy = standing.best
    if policy is None or not math.isfinite(standing.cost):
        failure = "The cost of each best response is not finite when it is simulated. Check where the model is defined."
        return Outcome("diverged", search.history, failure=failure)
    assert isinstance(policy.field, StretchedField)
    times, _, nodes = policy.field.axes.shape
    given, warnings = task.given, changed_domain(task.problem, policy.box)
    if standing.runner_up and not any(search.fixed):
        policy, doubts = confirmed(task.problem, policy, standing.runner_up, standing.region, _AGREEMENT)
        warnings += doubts
    outcome = Outcome(
        "converged" if given.iterations is None else "completed", search.history, policy, warnings=warnings
    )
    outcome.used = {"time_steps": times - 1, "nodes": nodes, "particles": search.particles, "tolerance": search.aim}
    outcome.unsettled = isinstance(search, Contest) and not search.settled
    if outcome.unsettled or not any(search.fixed):  # Passes at the same sizes do not check each other.
        outcome.gap = Gap(standing.cost - standing.optimum, standing.scale, "global")
        outcome.control_error = standing.control_error if math.isfinite(standing.control_error) else None
        judge_accuracy(outcome, given.accuracy)
        if outcome.gap.small and (outcome.control_error or 0) > max(_DOUBTFUL_ERROR, given.accuracy or 0):
            outcome.warnings.append(
                f"The control's L2 error is estimated at {outcome.control_error:.0%}. The cost hardly depends on that "
                "much, as is usual where a control switches."
            )
    return outcome


def _report(search: Search | Contest, standing: Standing) -> None:
    history = search.history
    search.task.observer.iteration(history, partial(standing.snapshot, history.copy()))


def check(task: Task, outcome: Outcome, whole_box: bool) -> Policy | None:
    """Fill in the gap of the task's base, which is the outcome's control. With `whole_box`, confirm that too.

    Returns a control that costs less, if one was found.
    """
    if task.problem.game:
        outcome.gap, standing = Contest(task).exploitability()
    else:
        search = Search(task, checks=True)
        standing = search.run(search.start(), lambda standing: None)
        outcome.gap = Gap(standing.given_cost - standing.optimum, standing.scale, "global")
    if whole_box and outcome.gap.small and outcome.policy and standing.best:
        outcome.policy, doubts = confirmed(
            task.problem, outcome.policy, standing.best, standing.region, _COARSE_AGREEMENT
        )
        outcome.warnings += doubts
    return standing.best if standing.cost < standing.given_cost else None
