"""The Riccati equations as a method, as a reference value, and as a start for other methods."""

import math
import time

from fipde_cli.errors import InputError, NumericalError
from fipde_cli.iteration.optimality import Gap
from fipde_cli.iteration.progress import Outcome, Row, Snapshot
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Base, Task
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import Path, zero_control
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.riccati.equations import NoSolution, Riccati
from fipde_cli.solvers.riccati.game import Equilibrium


def solve(task: Task, snapshot: Snapshot | None) -> Outcome:
    problem, s, started = task.problem, task.settings, time.perf_counter()
    try:
        base = riccati_base(problem, task.given)
        refine = task.given.time_steps is None
        path = coverage.first_path(problem, base.policy, s.time_steps, s.particles, s.seed, refine)
    except NumericalError as error:
        return Outcome("diverged", [], failure=f"In the linear-quadratic solution, {error}.")
    except InputError as error:
        if exact_value(problem)[1] is None:
            raise
        return Outcome("diverged", [], failure=str(error))
    exact = problem.model.linear_quadratic
    history = [Row(0, path.cost, 0.0 if exact else math.nan, math.nan, time.perf_counter() - started)]
    outcome = Outcome("converged" if exact else "completed", history, base.policy, base.adjoint)
    outcome.used = {"time_steps": len(path.laws) - 1, "particles": s.particles}
    if exact:
        outcome.gap = Gap(0.0, 1.0, "global")
    else:
        outcome.warnings.append(
            "The model is not linear-quadratic, so this control is only an approximation: it solves a linear-quadratic "
            "fit to the model. The value is its true cost."
        )
    return outcome


def exact_value(problem: Problem) -> tuple[float | None, str | None]:
    """The optimal cost of a linear-quadratic model, or else the reason why it is unbounded below, if it is."""
    if not problem.model.linear_quadratic:
        return None, None
    try:
        return _equations(problem)(problem).value, None
    except NoSolution as error:
        return None, str(error) if error.unbounded else None


def riccati_base(problem: Problem, settings: Settings) -> Base:
    """The exact solution of a linear-quadratic model, or that of any other model's linear-quadratic fit."""
    model = problem.model
    if any(state.periodic for state in model.states):
        raise InputError("A model with a periodic state has no linear-quadratic approximation.")
    box, path = _box_under(None, problem, settings.seed)
    try:
        riccati = _equations(problem)(problem, None if model.linear_quadratic else box)
        policy = riccati.solution(box).policy
    except NoSolution as error:
        raise InputError(f"The method riccati cannot serve this model: {error}.") from None
    box, controlled = _box_under(policy, problem, settings.seed)
    if settings.method != "riccati" and not (model.linear_quadratic or problem.game) and controlled.cost > path.cost:
        raise InputError("The linear-quadratic approximation does worse than no control.")
    return riccati.solution(box)


def _equations(problem: Problem) -> type[Riccati]:
    return Equilibrium if problem.game else Riccati


def _box_under(policy: Policy | None, problem: Problem, seed: int) -> tuple[Box, Path]:
    path = coverage.first_path(problem, policy or zero_control(problem), 64, 512, seed, refine=True)
    return coverage.fit_box(problem, path, coverage.default_margin(problem)), path
