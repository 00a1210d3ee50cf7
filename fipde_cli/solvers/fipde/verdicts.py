"""What a solve that went wrong, or may have, tells its user."""

import numpy as np

from fipde_cli.errors import UNBOUNDED_ADVICE
from fipde_cli.iteration.optimality import judge_accuracy
from fipde_cli.iteration.progress import Outcome
from fipde_cli.iteration.settings import Settings
from fipde_cli.model.language.definition import GRID_STATES
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.policies.box import Box
from fipde_cli.solvers.fipde.descent import Point
from fipde_cli.solvers.fipde.extrapolation import Errors

_DOUBTFUL_ERROR, _FAR_RESIDUAL = 0.01, 0.05
# Changes in the cost, in units of a plausible one.
_ENDLESS_FALL, _STEEP_FALL, _OVERSHOT, _EXPLODED = 1e6, 100, 0.25, 1e3
_DOUBTFUL_RESIDUAL, _FAILED_RESIDUAL = 0.1, 0.5


def divergence(point: Point, first_cost: float, scale: float, last: bool) -> str | None:
    """`scale` is the size of a plausible change in the cost."""
    rise = (point.state.cost - first_cost) / scale if scale else 0.0
    where = f"At iteration {point.state.iteration}, the cost has gone from {first_cost:.4g} to {point.state.cost:.4g}"
    if rise < -_ENDLESS_FALL:
        return f"{where} and keeps falling: the problem looks unbounded below. {UNBOUNDED_ADVICE}"
    if point.state.steps.fixed and rise > (_OVERSHOT if last else _EXPLODED):
        return f"{where}: the steps overshoot. Try a smaller --step-size, or leave the choice to the solver."
    return None


def stall(point: Point, first_cost: float, scale: float) -> str:
    state = point.state
    text = f"After {state.iteration} iterations the residual is {point.residual:.3g}, above {state.stop.tolerance:.3g}."
    if state.steps.fixed:
        return f"{text} Try another --step-size, or leave the choice to the solver."
    if state.cost < first_cost - _STEEP_FALL * scale:
        return (
            f"{text} The cost has fallen to {state.cost:.4g}, so the problem may be unbounded below. {UNBOUNDED_ADVICE}"
        )
    if point.stalled:
        return f"{text} It has stopped falling.{' Try --method hjb.' * (len(point.path.final.cloud.x) <= GRID_STATES)}"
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
    judge_accuracy(outcome, settings.accuracy)
    if outcome.failure is None and (error := outcome.control_error or 0) > max(_DOUBTFUL_ERROR, settings.accuracy or 0):
        outcome.warnings.append(
            f"The control's error is estimated at {error:.1%}. Use --accuracy to refine it further."
        )
    if outcome.status == "completed" and residual > _FAR_RESIDUAL and settings.method != "emreg" and not settings.paper:
        outcome.warnings.append(f"The iterations ended far from stationary: the residual is {residual:.2g}.")


def judge_box(outcome: Outcome, problem: Problem, box: Box, point: Point) -> None:
    low, high = coverage.extent(point.path)
    left = np.maximum(box.low - low, high - box.high) > coverage.TOLERATED_ESCAPE * box.width
    if left.any():
        needed = coverage.describe(problem, np.minimum(low, box.low), np.maximum(high, box.high), left)
        outcome.warnings.append(
            f"Particles leave the box, where the control is not computed. The domain needs {needed}."
        )
    outcome.warnings += coverage.changed_domain(problem, box)
