"""The choice among the ways to follow a population under a control."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fipde_cli.model.runtime.problem import Problem
from fipde_cli.policies.field import Policy
from fipde_cli.policies.guard import guarded
from fipde_cli.postprocess.closed_loop import ClosedLoop

if TYPE_CHECKING:
    from fipde_cli.postprocess.followed import Followed


def is_followed(problem: Problem, policy: Policy) -> bool:
    """Tell whether the control needs the simulation of single agents, which takes every feature."""
    return bool(problem.model.extended) or policy.field.kind == "paths"


def population(
    problem: Problem, policy: Policy, used: Mapping[str, Any], cells: int | None = None
) -> "ClosedLoop | Followed":
    if not is_followed(problem, policy):
        return ClosedLoop(problem, policy, used, cells)
    policy = guarded(policy, problem.model)
    if policy.field.kind == "generator":
        from fipde_cli.postprocess.on_generator import OnGenerator  # It imports SciPy.

        return OnGenerator(problem, policy, used)
    from fipde_cli.postprocess.followed import Followed

    return Followed(problem, policy, used)
