"""What a given control costs on a model: in the mean-field limit, among N agents, and for one agent."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fipde_cli.errors import InputError, NumericalError
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.finite_population import refuse_unless_finite, value_among
from fipde_cli.montecarlo.time_grid import end_time
from fipde_cli.montecarlo.trial import simulation_times
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.field import Policy
from fipde_cli.policies.guard import guarded
from fipde_cli.postprocess.distribution import cost_distribution
from fipde_cli.postprocess.followed import Followed
from fipde_cli.postprocess.population import is_followed, population
from fipde_cli.solving.comparison import breaches
from fipde_cli.solving.deviation import deviation_gain

_DISCOUNT_TIMES, _MOST_STEPS = 8.0, 2048  # of an infinite horizon. They leave out 3e-4 of the weight.
_NOTICED = 1e-3  # of the particles, outside the control's box


@dataclass(frozen=True)
class Evaluation:
    """What a control costs, or with a reward what it gains. `evaluate` and `compare` make these."""

    value: float
    value_error: float
    gap: float | None = None  # in a comparison
    control_error: float | None = None  # in a comparison: the relative L2 error over the box
    deviation_gain: float | None = None  # among N agents in a game, where it is known
    warnings: list[str] = field(default_factory=list)


def frozen_prices(model: Definition, own: Definition) -> list[str]:
    """Return a warning if a control that was found for its `own` model brings that model's prices to another."""
    changed = model.prices and model.identity() != own.identity()
    return ["Prices stay at those that the control was found with, so the markets need not clear."] if changed else []


def valuation_warnings(problem: Problem, policy: Policy, found: Valuation) -> list[str]:
    warnings = []
    if found.outside > _NOTICED:
        warnings.append(
            f"{found.outside:.1%} of the particles are outside the control's box. "
            f"They take {policy.beyond_its_box}, and the value is that of doing so."
        )
    if breaches(found):
        warnings.append(f"The control breaches {found.violated} by {found.violation:.1%} of its range.")
    if problem.nonsmooth.constrained and problem.nonsmooth.constraints != policy.nonsmooth.constraints:
        warnings.append("The constraints differ from the run's, so the control is projected onto the new ones.")
    return warnings


def among_agents(model: Definition, policy: Policy, used: Mapping[str, Any], count: int) -> Evaluation:
    refuse_unless_finite(model, count)
    problem = Problem(model)
    crowd = _followed(problem, policy, used)
    span, steps = end_time(model, crowd.used, _DISCOUNT_TIMES), used["time_steps"]
    if model.horizon == math.inf:
        steps = min(math.ceil(span / (crowd.used.get("step") or crowd.used["span"] / steps)), _MOST_STEPS)
    times = simulation_times(problem.model, crowd.policy, span, steps, only_span=True)
    value, error = value_among(problem.model, guarded(policy, model), count, times, crowd.sample, used["seed"])
    gain = deviation_gain(model, policy, count)
    warnings = ["Prices stay at those of the mean-field limit."] if model.prices else []
    return Evaluation(model.reported(value), error, deviation_gain=gain, warnings=warnings)


def distribution(model: Definition, policy: Policy, used: Mapping[str, Any], own: bool) -> dict[str, float] | None:
    """With `own`, the model is the one that the control was found for. Return None where it cannot be simulated."""
    problem = Problem(model)
    try:
        crowd = (
            population(problem, policy, used) if own or not model.extended else _followed(problem, policy, used, True)
        )
        return cost_distribution(crowd, model, used["seed"])
    except (InputError, NumericalError):
        return None


def _followed(problem: Problem, policy: Policy, used: Mapping[str, Any], law_too: bool = False) -> Followed:
    """Return single agents under the control. A grid finds their start if it is stationary, and perhaps their law."""
    model, crowd = problem.model, Followed(problem, guarded(policy, problem.model), used)
    untimed = model.horizon == math.inf and "span" not in used
    needs_law = law_too and crowd.agent.running.rows + crowd.agent.terminal.rows > 0
    if is_followed(problem, policy) and policy.field.kind != "regimes" and (model.stationary or untimed or needs_law):
        from fipde_cli.postprocess.on_generator import OnGenerator
        from fipde_cli.solvers.hjb.generator_valuation import tabulated

        return OnGenerator(problem, *tabulated(crowd.agent, crowd.policy, used))
    return crowd
