"""What a solve that went wrong, or may have, tells its user."""

from contextlib import suppress
from functools import partial

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.methods.fipde.descent import Descent, Point
from fipde_cli.methods.fipde.extrapolation import Errors
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.particles import coverage
from fipde_cli.particles.euler import simulate
from fipde_cli.policies.box import Box
from fipde_cli.tasks.progress import Outcome
from fipde_cli.tasks.settings import Settings

UNBOUNDED_ADVICE = "Try a shorter horizon, a larger cost on the control, or bounds on it."

_DOUBTFUL_ERROR, _FAILED_ERROR = 0.01, 1.0
_DOUBTFUL_RESIDUAL, _FAILED_RESIDUAL = 0.1, 0.5


def divergence(point: Point, first_cost: float, scale: float, last: bool) -> str | None:
    """`scale` is the size of a plausible change in the cost."""
    rise = (point.state.cost - first_cost) / scale if scale else 0.0
    where = f"At iteration {point.state.iteration}, the cost has gone from {first_cost:.4g} to {point.state.cost:.4g}"
    if rise < -1e6:
        return f"{where} and keeps falling: the problem looks unbounded below. {UNBOUNDED_ADVICE}"
    if point.state.steps.fixed and rise > (0.25 if last else 1e3):
        return f"{where}: the steps overshoot. Try a smaller --step-size, or leave the choice to the solver."
    return None


def stall(point: Point, first_cost: float, scale: float) -> str:
    state = point.state
    text = f"After {state.iteration} iterations the residual is {point.residual:.3g}, above {state.stop.tolerance:.3g}."
    if state.steps.fixed:
        return f"{text} Try another --step-size, or leave the choice to the solver."
    if state.cost < first_cost - 100 * scale:
        return (
            f"{text} The cost has fallen to {state.cost:.4g}, so the problem may be unbounded below. {UNBOUNDED_ADVICE}"
        )
    if point.stalled:
        return f"{text} It has stopped falling. Try more --time-steps and --nodes, or more cost on each control."
    return f"{text} Try a larger --max-iterations or --tolerance."


def judge_grid(outcome: Outcome, problem: Problem, box: Box, errors: Errors | None) -> None:
    if errors is None:
        outcome.warnings.append(
            "The control's error could not be estimated, because no coarser problem could be solved. "
            "Compare with a run on more --time-steps and --nodes."
        )
    elif errors.boundary > max(_DOUBTFUL_ERROR / 2, errors.discretisation / 2):
        wider = coverage.describe(problem, box.low - box.width / 2, box.high + box.width / 2, ~box.periodic)
        outcome.warnings.append(
            f"The box's boundary changes the control by {errors.boundary:.1%}. Try the domain {wider}."
        )


def judge_network(outcome: Outcome, settings: Settings, misfit: float, time_step_error: float) -> None:
    if time_step_error > 2 * _DOUBTFUL_ERROR:
        outcome.warnings.append(
            f"The time step changes the control by about {time_step_error:.0%}. Try more --time-steps."
        )
    advice = "more --adam-steps" if settings.trainer == "adam" else "a larger --width, or a narrower domain"
    text = f"The network leaves {misfit:.0%} of the adjoint equation unsolved near the particles"
    if not misfit < _FAILED_RESIDUAL and not settings.paper:
        outcome.status, outcome.failure = "not_converged", f"{text}. Try {advice}."
    elif not misfit < _DOUBTFUL_RESIDUAL:
        outcome.warnings.append(f"{text}, so the control may be inaccurate. Try {advice}.")


def judge_error(outcome: Outcome, settings: Settings, residual: float) -> None:
    error, wanted = outcome.control_error, settings.accuracy
    if wanted and outcome.failure is None and (error is None or error > wanted):
        reached = "could not be estimated" if error is None else f"is estimated at {error:.2g}"
        outcome.status = "not_converged"
        outcome.failure = (
            f"The control's error {reached}, and finer settings are past the limit. Try a larger --accuracy."
        )
    elif error is not None and error > _FAILED_ERROR and outcome.failure is None:
        outcome.status = "not_converged"
        outcome.failure = (
            "The control changes entirely with the grid, so it is not determined. The problem may have several optima: "
            "try a little noise, or a start that is not symmetric."
        )
    elif error is not None and error > max(_DOUBTFUL_ERROR, wanted or 0):
        outcome.warnings.append(
            f"The control's error is estimated at {error:.1%}. Use --accuracy to refine it further."
        )
    if outcome.status == "completed" and residual > 0.05 and settings.method != "emreg" and not settings.paper:
        outcome.warnings.append(f"The iterations ended far from stationary: the residual is {residual:.2g}.")


def judge_minimum(outcome: Outcome, descent: Descent, point: Point) -> None:
    """Symmetry can hold the iterates on a saddle. A small push that breaks it then lowers the cost."""
    problem, policy = descent.problem, descent.solver.policy(point.state.phi)
    push = 0.03 * np.abs(policy(problem.horizon / 2, policy.field.box.probes())).mean(axis=1, keepdims=True)

    def pushed(sign: int, t: float, x: Array) -> Array:
        return problem.nonsmooth.prox(policy(t, x) + sign * push, 0.0)

    for sign in (1, -1):
        with suppress(NumericalError):
            gain = point.state.cost - simulate(problem, partial(pushed, sign), descent.sample, keep=False).cost
            if gain > 1e-3 * point.path.cost_size + 0.01 * point.gradient.stationarity.worth:
                outcome.status = "not_converged"
                outcome.failure = (
                    f"The control is stationary but not a minimum: shifting it a little lowers the cost by {gain:.2g}. "
                    "Try a start that is not symmetric, or a little noise."
                )
                return


def judge_box(outcome: Outcome, problem: Problem, box: Box, point: Point) -> None:
    low, high = coverage.extent(point.path)
    left = np.maximum(box.low - low, high - box.high) > coverage.TOLERATED_ESCAPE * box.width
    if left.any():
        needed = coverage.describe(problem, np.minimum(low, box.low), np.maximum(high, box.high), left)
        outcome.warnings.append(
            f"Particles leave the box, where the control is not computed. The domain needs {needed}."
        )
    sides = zip(problem.model.states, zip(box.low, box.high))
    moved = np.array([state.domain not in (None, ends) for state, ends in sides])
    if moved.any():
        used = coverage.describe(problem, box.low, box.high, moved)
        outcome.warnings.append(f"The given domain does not suit the particles, so the box was changed to {used}.")
