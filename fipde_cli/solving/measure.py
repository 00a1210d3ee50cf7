"""What is measured of the final control: its value, its statistics over time, and a few paths to draw."""

from collections.abc import Mapping
from typing import Any

from fipde_cli.errors import NumericalError
from fipde_cli.iteration.progress import Outcome, Result
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.valuation import Valuation, value_control
from fipde_cli.policies.field import Policy
from fipde_cli.postprocess.closed_loop import ClosedLoop
from fipde_cli.postprocess.statistics import described

_SHOWN_CELLS = {1: 192, 2: 64, 3: 24}


def measure(result: Result, problem: Problem, policy: Policy, seed: int) -> None:
    outcome, steps = result.outcome, result.outcome.used["time_steps"]
    try:
        result.valuation = found = outcome.valuation or value_control(problem, policy, steps, seed)
        closed_loop = ClosedLoop(problem, policy, {"time_steps": steps, "seed": seed}, _SHOWN_CELLS.get(problem.states))
        result.statistics, result.particles = described(closed_loop)
    except NumericalError as error:
        withdraw(outcome, error)
        result.valuation = None
        return
    if found.error > max(0.05 * abs(found.value), 0.01 * found.size):
        cause = (
            "The cells are coarse for it." if closed_loop.on_cells else "It may have heavy tails, or change too fast."
        )
        outcome.warnings.append(f"The cost is known only to within {found.error:.2g}. {cause}")


def withdraw(outcome: Outcome, error: NumericalError) -> None:
    """A control that cannot be valued is no answer."""
    outcome.status, outcome.failure = "diverged", f"While valuing the control, {error}."
    outcome.policy = outcome.adjoint = outcome.gap = None


def value_of(problem: Problem, policy: Policy, used: Mapping[str, Any], **work: int) -> Valuation:
    """Of any control. `used` has the seed and the sizes that it was found with, and `work` fixes the particles'."""
    if problem.model.needs_cells:
        from fipde_cli.schemes.markov_chain.valuation import value_on_cells

        return value_on_cells(problem, policy, used["nodes"], used["time_steps"])
    return value_control(problem, policy, used["time_steps"], used["seed"], **work)
