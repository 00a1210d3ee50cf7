"""Several controls for one model, valued on common random numbers against the exact solution or the best of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fipde_cli.errors import InputError, NumericalError
from fipde_cli.iteration.progress import Observer
from fipde_cli.model.language.features import GRID_STATES, VIOLATION_TOLERANCE
from fipde_cli.model.language.source import Source
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import sobol
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy, distance
from fipde_cli.policies.given import given_policy
from fipde_cli.solvers.riccati.solver import riccati_base
from fipde_cli.solving.equilibria import exploitability
from fipde_cli.solving.job import Job
from fipde_cli.solving.measure import value_of
from fipde_cli.solving.options import resolve
from fipde_cli.solving.solve import find_control

_WORK = {"batches": 16, "particles": 2048}  # Fixed work gives every control the same noise.
_FINER = 4  # A grid solver's first sizes are those of the coarsest of its three grids.
_STEPS = 64


@dataclass(frozen=True)
class Estimates:
    """`gap` is the cost above the reference's, or in a game what one agent gains by deviating."""

    valuation: Valuation
    gap: float
    control_error: float


@dataclass(frozen=True)
class Comparison:
    estimates: dict[str, Estimates]
    against: str | None  # `exact`, or the name of the best control
    optimum: float
    warnings: list[str]


def default_job(source: Source, **options: Any) -> Job:
    return Job(source, resolve(source, options).settings)


def sizes_for_given(source: Source, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the seed and the sizes on which to value a control that no solver found."""
    model, sized = source.definition, default_job(source).sized()
    used: dict[str, Any] = {"seed": sized.seed, "time_steps": max(sized.time_steps or 0, _STEPS)}
    if (model.needs_cells or model.extended) and len(model.continuous) <= GRID_STATES and sized.nodes:
        used["nodes"] = _FINER * (sized.nodes - 1) + 1 if model.extended else _FINER * sized.nodes
    return used | dict(options)


def refuse_given(problem: Problem) -> None:
    """Raise if a formula or a function does not say all that the model needs."""
    model = problem.model
    if model.prices:
        raise InputError("A formula or a function cannot be valued in a model with prices, since they would not clear.")
    if model.stop_cost:
        raise InputError("A formula or a function does not say when to stop, so it cannot be valued in this model.")
    if model.horizon == math.inf and len(model.continuous) > GRID_STATES:
        raise InputError(f"On an infinite horizon, a formula or a function is valued in up to {GRID_STATES} states.")


def exact_control(source: Source, problem: Problem) -> Policy:
    job = default_job(source, method="riccati")
    if not job.model.extended:
        return riccati_base(problem, job.settings).policy
    policy = find_control(job, problem, Observer(), assess=False).policy
    assert policy is not None
    return policy


def box_error(policy: Policy, truth: Policy, box: Box, horizon: float) -> float:
    """The relative L2 error over the horizon and the whole box."""
    x = box.at(sobol.uniforms(np.random.default_rng(0), len(box.low), 2048))
    times = (np.arange(20) + 0.5) / 20 * horizon
    return distance(*(np.hstack([control(t, x) for t in times]) for control in (policy, truth)))


def on_common_noise(
    source: Source, problem: Problem, policies: Mapping[str, Policy], used: Mapping[str, Any], exact: float | None
) -> Comparison:
    """`exact` is the optimal cost of the centred model, if it is known. Errors are over the first policy's box."""
    values, warnings = dict[str, Valuation](), list[str]()
    for name, policy in policies.items():
        try:
            values[name] = found = value_of(problem, policy, used, **_WORK)
        except NumericalError as error:
            warnings.append(f"{name} has no finite value: {error}.")
            continue
        if breaches(found):
            warnings.append(f"{name} breaches {found.violated} by {found.violation:.1%} of its range.")
    if not values:
        return Comparison({}, None, math.nan, warnings)
    # In a game a lower cost is no merit. What counts is how much one agent could gain by deviating.
    gaps = {name: exploitability(problem, policies[name], used) for name in values if problem.game}
    if exact is None:
        against = min(values, key=lambda name: (breaches(values[name]), gaps.get(name, values[name].value)))
        optimum, truth = values[against].value, policies[against]
    else:
        against, optimum, truth = "exact", exact, exact_control(source, problem)
    given = [name for name in values if policies[name].field.kind == "given" and policies[name] is not truth]
    given = [] if problem.game else given
    if given:  # The reference is valued as they are, so that their sampling errors cancel in the gap.
        paired = value_of(problem, given_policy(problem.model, truth, policies[given[0]]), used, **_WORK).value
        gaps |= {name: values[name].value - paired for name in given}
    box, span = next(iter(policies.values())).box, used.get("span", min(problem.model.horizon, 1e100))
    estimates = {
        name: Estimates(found, gaps.get(name, found.value - optimum), _error(policies[name], truth, box, span))
        for name, found in values.items()
    }
    return Comparison(estimates, against, optimum, warnings)


def breaches(found: Valuation) -> bool:
    return not (found.violation or 0) <= VIOLATION_TOLERANCE


def _error(policy: Policy, truth: Policy, box: Box, span: float) -> float:
    try:
        return box_error(policy, truth, box, span)
    except NumericalError:  # A formula need not be defined where no agent goes.
        return math.nan
