"""A stage of the loop: the iterations at one resolution, with what earlier stages found."""

import math
from dataclasses import dataclass
from typing import Any

from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.task import Task
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy


@dataclass(frozen=True)
class Resolution:
    box: Box
    margin: float
    steps: int
    particles: int
    nodes: int
    width: int

    def sizes(self) -> dict[str, Any]:
        sizes = {"time_steps": self.steps, "particles": self.particles, "nodes": self.nodes, "width": self.width}
        return {name: size for name, size in sizes.items() if size}


@dataclass(frozen=True)
class Answer:
    """An outcome, with the row of the iteration that reached it."""

    row: Row
    outcome: Outcome


@dataclass(frozen=True)
class Stage:
    resolution: Resolution
    moves: int = 0  # from one stage to the next, so far
    refinements: int = 0
    # A finer grid leaves these errors as they are, so they are measured once.
    sampling_error: float = math.nan
    boundary_error: float = math.nan
    coarser: Policy | None = None  # the control of the last resolution
    fallback: Answer | None = None  # the answer to return to if this stage is not finished


@dataclass(frozen=True)
class NextStage:
    stage: Stage
    start: Policy
    keeps_answer: bool = False  # whether the stage that ends has an answer that can stand by itself


def may_add_steps(task: Task) -> bool:
    given = task.given
    return not given.paper and (given.time_steps is None or given.accuracy is not None)
