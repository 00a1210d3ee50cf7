"""The checks of an equilibrium: what one agent gains by leaving it, and whether other starts find another."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fipde_cli.errors import NumericalError
from fipde_cli.iteration.progress import Observer, Outcome
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Base, Task
from fipde_cli.model.language.definition import GRID_STATES
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import Path
from fipde_cli.policies.features import AffineField, Features
from fipde_cli.policies.field import Policy
from fipde_cli.solvers import rivals
from fipde_cli.solvers.catalog import run_method, sizing_of
from fipde_cli.solving.check import check_locally, helper_task

_ROUGH_STEPS, _ROUGH_PARTICLES = 16, 512
_ROUGH = {"tolerance": 0.01, "max_iterations": 20, "candidate": "none"}
_FINE_LEVEL = 1  # A control that is a best response itself needs a finer one to check it.


def exploitability(problem: Problem, policy: Policy, used: dict[str, Any]) -> float:
    """Of any control. `used` has the seed and the sizes that it was found with."""
    settings = Settings(seed=used["seed"])
    if problem.model.needs_cells:
        from fipde_cli.solvers.crowd import method as crowd

        own = replace(settings, method="hjb", on_cells=True, nodes=used["nodes"], time_steps=used["time_steps"])
        return crowd.exploitability(Task(problem, own, sizing_of(own), Observer()), policy)
    if problem.states > GRID_STATES:
        check_locally(problem, outcome := Outcome("completed", [], policy, used=used), settings.seed)
        return outcome.gap.amount if outcome.gap else np.inf
    from fipde_cli.solvers.hjb.game import Contest

    return (
        Contest(helper_task("hjb", problem, settings, Observer(), Base(policy))).exploitability(_FINE_LEVEL)[0].amount
    )


def among_equilibria(
    problem: Problem, settings: Settings, observer: Observer, outcome: Outcome, solve_from: Callable[[Base], Outcome]
) -> Outcome:
    """With a warning if other starts find other equilibria. If this start found none, it goes on from one of those."""
    observer.stage("Looking for other equilibria")
    ends: list[rivals.End] = []
    with suppress(NumericalError):
        if problem.states <= GRID_STATES:
            from fipde_cli.solvers.hjb.game import Contest

            ends = Contest(helper_task("hjb", problem, settings, observer)).ends_of_pushes()
        elif outcome.policy:
            ends = _by_the_loop(problem, settings.seed, outcome.policy)
        if ends and settings.automatic and not (outcome.gap and outcome.gap.small):
            second = solve_from(Base(ends[0].policy))
            outcome = second if second.gap and second.gap.small else outcome
        if outcome.policy and outcome.gap and outcome.gap.small:
            ends = rivals.distinct([rivals.End(outcome.policy, _path(problem, settings.seed, outcome.policy)), *ends])
            outcome.warnings += rivals.several_equilibria(len(ends), float(np.ptp([end.path.cost for end in ends])))
    return outcome


def _path(problem: Problem, seed: int, policy: Policy) -> Path:
    return coverage.first_path(problem, policy, _ROUGH_STEPS, _ROUGH_PARTICLES, seed, refine=True)


def _by_the_loop(problem: Problem, seed: int, policy: Policy) -> list[rivals.End]:
    path, ends = _path(problem, seed, policy), []
    sizes = {"time_steps": len(path.laws) - 1, "particles": _ROUGH_PARTICLES}
    rough = Settings("fipde", "network", trainer="linear", seed=seed).with_defaults(**_ROUGH, **sizes)
    usual = np.sqrt(np.mean([np.square(law.cloud.a).mean(axis=1) for law in path.laws], axis=0))
    for push in rivals.pushes(
        problem, np.maximum(2 * usual, rivals.crossing_sizes(problem, np.array([policy.box.low, policy.box.high])))
    ):
        weights = np.pad(push(0.0, np.empty((0, 1))), ((0, 0), (0, problem.states)))
        field = AffineField(Features.affine(policy.box), np.array([0, problem.horizon]), np.array([weights] * 2))
        other = run_method(
            Task(problem, rough, sizing_of(rough), Observer(), Base(Policy(field, problem.nonsmooth)), False)
        )
        if other.policy and other.status == "converged":
            ends.append(rivals.End(other.policy, _path(problem, seed, other.policy)))
    return ends
