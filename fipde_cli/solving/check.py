"""The independent check of a control, and the status that follows from it."""

import math
from dataclasses import replace

import numpy as np

from fipde_cli.errors import InputError, NumericalError
from fipde_cli.methods.catalog import sizing_of
from fipde_cli.methods.riccati.method import riccati_base
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.particles.ruler import Ruler, idle_cost
from fipde_cli.policies.field import Policy
from fipde_cli.tasks.optimality import Gap, cost_scale
from fipde_cli.tasks.progress import Observer, Outcome
from fipde_cli.tasks.settings import GRID_STATES, RIVALS, Settings
from fipde_cli.tasks.task import Base, Task

_PARTICLES = 1024


def hjb_task(problem: Problem, settings: Settings, observer: Observer, base: Base | None = None) -> Task:
    """Best responses on their own default sizes. They report their stages, and leave the checkpoints alone."""
    own = Settings(method="hjb", seed=settings.seed, accuracy=settings.accuracy if settings.automatic else None)
    return Task(problem, own, sizing_of(own), observer.stages_only(), base)


def check(problem: Problem, settings: Settings, outcome: Outcome, observer: Observer, exact: bool) -> Policy | None:
    """Fill in the outcome's gap, where one can be had. Returns a better control, if the check found one.

    `exact` says that the Riccati equations have a solution.
    """
    if outcome.policy is None or outcome.gap is not None:
        return None
    observer.stage("Checking the control")
    try:
        if exact:
            outcome.gap = gap_to(problem, outcome, riccati_base(problem, settings).policy, settings.seed)
        elif problem.states <= GRID_STATES:
            from fipde_cli.methods.hjb import method as hjb

            task = hjb_task(problem, replace(settings, automatic=False), observer, Base(outcome.policy))
            return hjb.check(task, outcome, whole_box=settings.method not in RIVALS and not settings.paper)
    except (NumericalError, InputError) as error:
        outcome.warnings.append(f"The check of the control failed: {str(error).rstrip('.')}.")
        outcome.gap = Gap(math.inf, 1.0, "global")
    return None


def gap_to(problem: Problem, outcome: Outcome, rival: Policy, seed: int) -> Gap:
    """How much more the outcome's control costs than the rival, on the same noise."""
    assert outcome.policy is not None
    own = outcome.policy.cost_to_go or rival.cost_to_go
    even = np.linspace(0, problem.horizon, 2 * math.ceil(max(outcome.used["time_steps"], 64) / 4) + 1)
    ruler = Ruler(problem, own.times if own else even, _PARTICLES, seed, outcome.policy.guide or rival.guide)
    ours, theirs = ruler(outcome.policy), ruler(rival)
    scale = cost_scale(theirs.cost, theirs.size, idle_cost(problem, even, seed))
    return Gap(max(ours.cost - theirs.cost, 0.0) if math.isfinite(theirs.cost) else math.inf, scale, "global")


def judge(outcome: Outcome, settings: Settings) -> None:
    """The status follows the gap, unless the user fixed the work or chose a rival. A large gap is then a warning."""
    gap = outcome.gap
    if gap is None or outcome.policy is None:
        return
    free = settings.method not in RIVALS and not settings.fixes_work
    if gap.small:
        demanded = settings.tolerance or settings.max_iterations or settings.accuracy
        if free and not demanded and outcome.status == "not_converged":
            outcome.status, outcome.failure = "converged", None
    elif outcome.failure is not None:
        outcome.warnings.append(gap.describe())
    elif free and outcome.status == "converged":
        outcome.status, outcome.failure = "not_converged", f"{gap.describe()} {_remedy(outcome, settings)}".strip()
    else:
        outcome.warnings.append(gap.describe())
        if outcome.method == "hjb":
            outcome.status = "completed"


def _remedy(outcome: Outcome, settings: Settings) -> str:
    if outcome.method == "hjb":
        return (
            ""
            if settings.tolerance or settings.max_iterations
            else "Try --method hjb --tolerance 0.002, which allows finer grids."
        )
    return (
        ""
        if settings.automatic or outcome.policy is None or len(outcome.policy.box.low) > GRID_STATES
        else "Try --method hjb."
    )
