"""The semi-Lagrangian solvers as a method, and as the check of another method's control."""

from fipde_cli.iteration.certificate import Certificate
from fipde_cli.iteration.driver import final_state
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.task import Task
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.equilibrium import EquilibriumSolver
from fipde_cli.solvers.hjb.optimum import OptimumSolver
from fipde_cli.solvers.hjb.refinement import GridRefinement
from fipde_cli.solvers.hjb.trusted_box import confirmed


def solver(task: Task) -> GridRefinement:
    return EquilibriumSolver(task) if task.problem.game else OptimumSolver(task)


def check(task: Task, outcome: Outcome, whole_box: bool) -> Policy | None:
    """Certify the outcome's control, which is the task's base. Return a control that costs less, if one was found.

    With `whole_box`, the control's box is also cut back to where the best response agrees with it.
    """
    if task.problem.game:
        outcome.certificate, state = EquilibriumSolver(task).exploitability()
    else:
        checker = OptimumSolver(task, checks=True)
        state = final_state(checker)
        outcome.certificate = Certificate(state.given_cost - state.optimum, state.scale, "second method")
        checker.refuse_gains_in_the_tails(state)
    if whole_box and outcome.passed and outcome.policy and state.best:
        outcome.policy, doubts = confirmed(
            task.problem, outcome.policy, state.best, state.region, tuning.COARSE_AGREEMENT
        )
        outcome.warnings += doubts
    return state.best if state.cost < state.given_cost else None
