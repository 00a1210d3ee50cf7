"""The public functions that value given controls: `evaluate` and `compare`."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from fipde_cli.api import Model, Solution, solve
from fipde_cli.errors import InputError, NumericalError
from fipde_cli.iteration.settings import read_count, read_options
from fipde_cli.kernels.threads import using
from fipde_cli.model.language.source import Source
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.finite_population import MOST_AGENTS
from fipde_cli.policies.field import Policy
from fipde_cli.policies.given import function_feedback, given_policy
from fipde_cli.solvers.riccati.solver import exact_value
from fipde_cli.solving.comparison import on_common_noise, refuse_given, sizes_for_given
from fipde_cli.solving.evaluation import Evaluation, among_agents, frozen_prices, valuation_warnings
from fipde_cli.solving.measure import value_of
from fipde_cli.store.rivals import common_settings, fitting

__all__ = ["Evaluation", "compare", "evaluate"]

Control = Solution | Callable[..., Any]


def evaluate(
    model: Model,
    policy: Control,
    agents: int | None = None,
    *,
    game: bool | None = None,
    seed: int | None = None,
    time_steps: int | None = None,
) -> Evaluation:
    """The cost of a `Solution`, or of a function like `Solution.policy`, in the limit or among so many `agents`."""
    source, policy = _source(model, game), _owner(policy)
    count, options = read_count(agents, "agents", MOST_AGENTS), read_options({"seed": seed, "time_steps": time_steps})
    with using(None if isinstance(policy, Solution) else 1):  # The user's function need not be safe in threads.
        problem = Problem(source.definition)
        if isinstance(policy, Solution):
            if difference := policy._run.misfit(source):
                raise InputError(f"The control cannot be applied: {difference}.")
            control, used = policy._run.control(), policy._run.summary["settings"] | options
        else:
            control, used = _given(problem, policy, None), sizes_for_given(source, options)
        try:
            if count:
                found = among_agents(source.definition, control, used, count)
            else:
                own = value_of(problem, control, used)
                texts = valuation_warnings(problem, control, own)
                if isinstance(policy, Solution):
                    texts += frozen_prices(source.definition, policy._run.source.definition)
                found = Evaluation(source.definition.reported(own.value), own.error, warnings=texts)
        except NumericalError as error:
            found = Evaluation(math.nan, math.nan, warnings=[f"This control has no finite value: {error}."])
    return _told(found)


def compare(
    model: Model, rivals: Mapping[str, Control | str], *, game: bool | None = None, seed: int | None = None
) -> dict[str, Evaluation]:
    """Value each rival on common noise. A rival is a `Solution`, a function like its `policy`, or a method's name.

    Each `gap` and `control_error` is against the exact solution if there is one, and else against the best rival.
    """
    source, options = _source(model, game), read_options({"seed": seed})
    if not isinstance(rivals, Mapping) or not rivals:
        raise InputError("compare takes a dict of rivals by their names, as in {'default': 'auto', 'mine': function}.")
    for method in (rival for rival in rivals.values() if isinstance(rival, str)):
        read_options({"method": method})
    own = {
        name: solve(model, game=game, method=rival, **options) if isinstance(rival, str) else _owner(rival)
        for name, rival in rivals.items()
    }
    runs = {name: rival._run for name, rival in own.items() if isinstance(rival, Solution) and rival._run.policy}
    functions = {name: rival for name, rival in own.items() if not isinstance(rival, Solution)}
    used = common_settings(runs.values()) if runs else sizes_for_given(source, {})
    with using(1 if functions else None):
        problem = Problem(source.definition)
        policies = {name: fitting(run, source, name) for name, run in runs.items()}
        like = next(iter(policies.values()), None)
        policies |= {name: _given(problem, function, like) for name, function in functions.items()}
        found = on_common_noise(source, problem, policies, used | options, exact_value(problem)[0])
    results = {}
    for name in rivals:
        result = Evaluation(
            math.nan, math.nan, warnings=[text for text in found.warnings if text.startswith(f"{name} ")]
        )
        if estimated := found.estimates.get(name):
            value, error = source.definition.reported(estimated.valuation.value), estimated.valuation.error
            result = replace(
                result, value=value, value_error=error, gap=estimated.gap, control_error=estimated.control_error
            )
        results[name] = _told(result)
    return results


def _source(model: Model, game: bool | None) -> Source:
    if not isinstance(model, Model):
        raise InputError(f"The first argument is a model, as load_model({model!r}) returns.")
    return model._source.with_game(game)


def _owner(control: Any) -> Any:
    """A solution's own `policy` stands for the solution, which also knows when to stop and on which steps."""
    owner = getattr(control, "__self__", None)
    return owner if isinstance(owner, Solution) and control == owner.policy else control


def _given(problem: Problem, function: Any, like: Policy | None) -> Policy:
    if not callable(function):
        raise InputError(f"A policy is a Solution or a function of the time and the states, not {function!r}.")
    refuse_given(problem)
    return given_policy(problem.model, function_feedback(problem.model, function), like)


def _told(found: Evaluation) -> Evaluation:
    for text in found.warnings:
        warnings.warn(text, stacklevel=3)
    return found
