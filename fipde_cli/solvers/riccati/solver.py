"""The Riccati equations as a method, as a reference value, and as a start for other methods.

A linear-quadratic model has a quadratic value function, whose matrices solve ordinary differential equations backward
from the horizon. `equations` states the planner's and `game` those of a game. They are integrated by an adaptive
Runge-Kutta method, so there is nothing to iterate, and the solver takes one step.
"""

import math
from dataclasses import dataclass, replace

from fipde_cli.errors import InputError, NumericalError
from fipde_cli.iteration.certificate import Certificate
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Base
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import Path, zero_control
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.riccati.equations import NoSolution, Riccati
from fipde_cli.solvers.riccati.game import Equilibrium

_APPROXIMATE = (
    "The model is not linear-quadratic, so this control is only an approximation: it solves a linear-quadratic "
    "fit to the model. The value is its true cost."
)


@dataclass(frozen=True)
class RiccatiState:
    solution: Base
    cost: float = math.nan  # on the Euler steps
    steps: int = 0


class RiccatiSolver(Solver[RiccatiState]):
    def init(self) -> RiccatiState:
        return RiccatiState(riccati_base(self.problem, self.task.given))

    def step(self, state: RiccatiState) -> RiccatiState:
        s, refine = self.settings, self.task.given.time_steps is None
        path = coverage.first_path(self.problem, state.solution.policy, s.time_steps, s.particles, s.seed, refine)
        return replace(state, cost=path.cost, steps=len(path.laws) - 1)

    def row(self, state: RiccatiState) -> Row:
        return Row(0, state.cost, 0.0 if self.problem.model.linear_quadratic else math.nan)

    def done(self, state: RiccatiState) -> bool:
        return True

    def finish(self, state: RiccatiState) -> Outcome:
        used = {"time_steps": state.steps or self.settings.time_steps, "particles": self.settings.particles}
        outcome = Outcome(state.solution.policy, state.solution.adjoint, used=used)
        if self.problem.model.linear_quadratic:
            return replace(outcome, certificate=Certificate(0.0, 1.0, "exact"))
        return replace(outcome, fixed_work=True, warnings=[_APPROXIMATE])

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        return f"In the linear-quadratic solution, {error}."


def exact_value(problem: Problem) -> tuple[float | None, str | None]:
    """Return the optimal cost of a linear-quadratic model, or else the reason why it is unbounded below, if it is."""
    if not problem.model.linear_quadratic:
        return None, None
    try:
        return _equations(problem)(problem).value, None
    except NoSolution as error:
        return None, str(error) if error.unbounded else None


def riccati_base(problem: Problem, settings: Settings) -> Base:
    """Return the exact solution of a linear-quadratic model, or that of any other model's linear-quadratic fit."""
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
