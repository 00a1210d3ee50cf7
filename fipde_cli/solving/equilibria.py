"""The checks of an equilibrium: what one agent gains by leaving it, and whether other starts find another."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from fipde_cli.errors import NumericalError
from fipde_cli.iteration import multistart
from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Base, Task
from fipde_cli.model.language.features import GRID_STATES, Feature
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import Path
from fipde_cli.policies.features import AffineField, Features
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.catalog import run_method, spec_for
from fipde_cli.solvers.hjb.spec import coarsest_gaps
from fipde_cli.solving.certify import check_locally, checking_task

_ROUGH_STEPS, _ROUGH_PARTICLES = 16, 512  # Distinct equilibria differ by far more than the errors of these sizes.
_ROUGH = {"tolerance": 0.01, "max_iterations": 20, "candidate": "none"}
_FINE_LEVEL = 1  # A control that is a best response itself needs a finer one to check it.


def exploitability(problem: Problem, policy: Policy, used: Mapping[str, Any]) -> float:
    """Return what one agent gains by leaving this control. `used` has the seed and the sizes that it was found with."""
    if problem.model.extended:
        if Feature.MANY_STATES in problem.model.features:
            return math.nan  # Only a grid gives one agent's best response there.
        from fipde_cli.solvers.hjb.generator_valuation import value_on_generator

        sizes = used if policy.field.kind == "generator" else {"nodes": 4 * coarsest_gaps(problem.model)}
        return value_on_generator(Agent(problem.model), policy, sizes)[1]
    if problem.model.needs_cells:
        from fipde_cli.solvers.hjb.on_cells import exploitability_on_cells

        return exploitability_on_cells(problem, policy, used["nodes"], used["time_steps"], used["seed"])
    if problem.states > GRID_STATES:
        return check_locally(problem, policy, used["time_steps"], used["seed"])[0].gap
    from fipde_cli.solvers.hjb.equilibrium import EquilibriumSolver

    task = checking_task("hjb", problem, used["seed"], Observer(), Base(policy))
    return EquilibriumSolver(task).exploitability(_FINE_LEVEL)[0].gap


def other_equilibria(problem: Problem, seed: int, observer: Observer, known: Policy | None) -> list[multistart.Limit]:
    """Return the equilibria that constant controls lead to. Beyond three states their size is taken from `known`."""
    observer.stage("Looking for other equilibria")
    with suppress(NumericalError):
        if problem.states <= GRID_STATES:
            from fipde_cli.solvers.hjb.equilibrium import EquilibriumSolver

            return EquilibriumSolver(checking_task("hjb", problem, seed, observer)).other_equilibria()
        if known:
            return _by_the_loop(problem, seed, known)
    return []


def equilibria_warnings(problem: Problem, seed: int, policy: Policy, others: list[multistart.Limit]) -> list[str]:
    """Return a warning if any of the others is distinct from this equilibrium."""
    with suppress(NumericalError):
        limits = multistart.distinct([multistart.Limit(policy, _path(problem, seed, policy)), *others])
        return multistart.several_equilibria([limit.path.cost for limit in limits])
    return []


def _path(problem: Problem, seed: int, policy: Policy) -> Path:
    return coverage.first_path(problem, policy, _ROUGH_STEPS, _ROUGH_PARTICLES, seed, refine=True)


def _by_the_loop(problem: Problem, seed: int, policy: Policy) -> list[multistart.Limit]:
    path, limits = _path(problem, seed, policy), []
    sizes = {"time_steps": len(path.laws) - 1, "particles": _ROUGH_PARTICLES}
    rough = Settings("fipde", "network", trainer="linear", seed=seed).with_defaults(**_ROUGH, **sizes)
    usual = np.sqrt(np.mean([np.square(law.cloud.a).mean(axis=1) for law in path.laws], axis=0))
    crossing = multistart.crossing_sizes(problem, np.array([policy.box.low, policy.box.high]))
    for constant in multistart.constant_starts(problem, np.maximum(2 * usual, crossing)):
        weights = np.pad(constant(0.0, np.empty((0, 1))), ((0, 0), (0, problem.states)))
        affine = AffineField(Features.affine(policy.box), np.array([0, problem.horizon]), np.array([weights] * 2))
        base = Base(Policy(affine, problem.nonsmooth))
        other = run_method(Task(problem, rough, spec_for(rough, problem.model.features), base=base, assess=False))
        if other.policy and other.ended_well:
            limits.append(multistart.Limit(other.policy, _path(problem, seed, other.policy)))
    return limits
