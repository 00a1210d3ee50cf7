"""The failures and warnings of the proximal gradient loop."""

from collections.abc import Iterator

import numpy as np

from fipde_cli.errors import UNBOUNDED_ADVICE
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Task
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.policies.box import Box
from fipde_cli.solvers.fipde import tuning
from fipde_cli.solvers.fipde.descent import Point
from fipde_cli.solvers.fipde.extrapolation import Errors


def divergence(point: Point, first_cost: float, scale: float, last: bool) -> str | None:
    """Return a failure if the cost has run away. `scale` is the size of a plausible change in it."""
    rise = (point.state.cost - first_cost) / scale if scale else 0.0
    where = f"At iteration {point.state.iteration}, the cost has changed by {point.state.cost - first_cost:+.4g}"
    if rise < -tuning.ENDLESS_FALL:
        return f"{where} and keeps falling: the problem looks unbounded below. {UNBOUNDED_ADVICE}"
    if point.state.steps.fixed and rise > (tuning.OVERSHOT if last else tuning.EXPLODED):
        return f"{where}: the steps overshoot. Try a smaller --step-size, or leave the choice to the solver."
    return None


def stall(point: Point, first_cost: float, scale: float) -> str:
    """Return the reason why the loop ended with its residual above the tolerance."""
    state = point.state
    text = f"After {state.iteration} iterations the residual is {point.residual:.3g}, above {state.stop.tolerance:.3g}."
    if state.steps.fixed:
        return f"{text} Try another --step-size, or leave the choice to the solver."
    if state.cost < first_cost - tuning.STEEP_FALL * scale:
        fall = first_cost - state.cost
        return f"{text} The cost has fallen by {fall:.4g}, so the problem may be unbounded below. {UNBOUNDED_ADVICE}"
    if point.stalled:
        other = "hjb" if len(point.path.final.cloud.x) <= GRID_STATES else "shooting"
        return f"{text} It has stopped falling. Try --method {other}."
    return f"{text} Try a larger --max-iterations or --tolerance."


def grid_warnings(problem: Problem, box: Box, errors: Errors | None) -> Iterator[str]:
    if errors is None:
        yield (
            "The control's error could not be estimated, because no coarser problem had a similar solution. "
            "Compare with a run on more --time-steps and --nodes."
        )
    elif errors.boundary > max(tuning.DOUBTFUL_ERROR / 2, errors.discretisation / 2):
        wider = coverage.describe(problem, box.low - box.width / 2, box.high + box.width / 2, ~box.periodic)
        yield f"The box's boundary changes the control by {errors.boundary:.1%}. Try the domain {wider}."


def report_network(outcome: Outcome, settings: Settings, misfit: float, time_step_error: float) -> None:
    """Add the network's warnings to the outcome. A misfit that is far too large counts as an unmet stopping rule."""
    if time_step_error > 2 * tuning.DOUBTFUL_ERROR:
        outcome.warnings.append(
            f"The time step changes the control by about {time_step_error:.0%}. Try more --time-steps."
        )
    advice = "more --adam-steps" if settings.trainer == "adam" else "a larger --width, or a narrower domain"
    text = f"The network leaves {misfit:.0%} of the adjoint equation unsolved near the particles"
    if not misfit < tuning.FAILED_MISFIT and not settings.paper:
        outcome.unmet_rule = f"{text}. Try {advice}."
    elif not misfit < tuning.DOUBTFUL_MISFIT:
        outcome.warnings.append(f"{text}, so the control may be inaccurate. Try {advice}.")


def error_warnings(task: Task, control_error: float | None, residual: float) -> Iterator[str]:
    given = task.given
    if not given.accuracy and (control_error or 0) > tuning.DOUBTFUL_ERROR:
        yield f"The control's error is estimated at {control_error:.1%}. Use --accuracy to refine it further."
    if task.fixed_iterations and residual > tuning.NEAR_RESIDUAL and not (task.spec.rival or given.paper):
        yield f"The iterations ended far from stationary: the residual is {residual:.2g}."


def box_warnings(problem: Problem, box: Box, point: Point) -> Iterator[str]:
    low, high = coverage.extent(point.path)
    left = np.maximum(box.low - low, high - box.high) > coverage.TOLERATED_ESCAPE * box.width
    if left.any():
        needed = coverage.describe(problem, np.minimum(low, box.low), np.maximum(high, box.high), left)
        yield f"Particles leave the box, where the control is not computed. The domain needs {needed}."
    yield from coverage.changed_domain(problem, box)
