"""What is measured of the final control: its value, its statistics over time, and a few paths to draw."""

import math
from collections.abc import Mapping
from typing import Any

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.certificate import TOLERANCE, cost_scale
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.trial import value_by_simulation
from fipde_cli.montecarlo.valuation import Valuation, value_control
from fipde_cli.policies.field import Policy
from fipde_cli.policies.guard import guarded
from fipde_cli.postprocess.closed_loop import ClosedLoop
from fipde_cli.postprocess.population import is_followed, population
from fipde_cli.postprocess.statistics import described
from fipde_cli.postprocess.walls import wall_warnings

_SHOWN_CELLS = {1: 192, 2: 64, 3: 24}  # by the number of states. A figure shows no more.
_HURRIED = {"batches": 4, "particles": 128}  # the least work that gives a value with an error bar
_HURRIED_SIZES = {"nodes": 32, "time_steps": 64}

Columns = dict[str, Array]


def value_outcome(problem: Problem, outcome: Outcome, seed: int, limit: TimeLimit) -> None:
    """Give the outcome a valuation if it has none. A control that cannot be valued is withdrawn."""
    if outcome.policy is None or outcome.valuation is not None:
        return
    used = outcome.used | {"seed": seed}
    try:
        try:
            with limit.valuing():
                outcome.valuation = value_of(problem, outcome.policy, used)
        except OutOfTime:
            used |= {name: min(used[name], most) for name, most in _HURRIED_SIZES.items() if name in used}
            outcome.valuation = value_of(problem, outcome.policy, used, **_HURRIED)
    except NumericalError as error:
        _withdraw(outcome, error)


def describe_outcome(problem: Problem, outcome: Outcome, seed: int, limit: TimeLimit) -> tuple[Columns, Columns]:
    """Return the statistics over time, and the particles that the figures show."""
    if outcome.policy is None or outcome.valuation is None:
        return {}, {}
    used, found = outcome.used | {"seed": seed}, outcome.valuation
    closed_loop = population(problem, outcome.policy, used, _SHOWN_CELLS.get(problem.states))
    tolerance = outcome.certificate.tolerance if outcome.certificate else TOLERANCE
    scale = cost_scale(problem.model, found.value, found.size, math.inf)
    if found.error > tolerance * max(scale, outcome.certificate.scale if outcome.passed and outcome.certificate else 0):
        cause = "It may have heavy tails, or change too fast."
        if closed_loop.on_cells:
            cause = "The grid is coarse for it. Twice the --nodes with four times the --time-steps may halve that."
        outcome.warnings.append(f"The cost is known only to within {found.error:.2g}. {cause}")
    try:
        with limit.describing():
            if closed_loop.on_cells:
                outcome.warnings += wall_warnings(problem.model, closed_loop.drifts())
            return described(closed_loop) if isinstance(closed_loop, ClosedLoop) else closed_loop.described()
    except NumericalError as error:
        _withdraw(outcome, error)
    except OutOfTime:
        outcome.warnings.append("There was no time for the statistics of the population.")
    return {}, {}


def value_of(problem: Problem, policy: Policy, used: Mapping[str, Any], **work: int) -> Valuation:
    """Value a control. `used` has the seed and the sizes that it was found with, and `work` fixes the particles'."""
    if is_followed(problem, policy):
        agent, policy = Agent(problem.model), guarded(policy, problem.model)
        # A grid values a given control more closely than agents do, but only they show what it breaches.
        model = problem.model
        on_grid = "nodes" in used or not model.continuous
        simulable = model.horizon < math.inf and not agent.running.rows and not agent.terminal.rows
        given = policy.field.kind == "given" and not (simulable and (model.constraints or not on_grid))
        if policy.field.kind != "generator" and not given:
            return value_by_simulation(agent, policy, used, used["seed"])
        from fipde_cli.solvers.hjb.generator_valuation import value_on_generator

        return value_on_generator(agent, policy, used)[0]
    if problem.model.needs_cells:
        from fipde_cli.schemes.markov_chain.valuation import value_on_cells

        return value_on_cells(problem, policy, used["nodes"], used["time_steps"])
    return value_control(problem, policy, used["time_steps"], used["seed"], **work)


def _withdraw(outcome: Outcome, error: NumericalError) -> None:
    outcome.failure = f"While valuing the control, {error}."
    outcome.policy = outcome.adjoint = outcome.certificate = outcome.valuation = None
