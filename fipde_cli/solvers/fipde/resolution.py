"""How finely the loop discretises a problem."""

from dataclasses import dataclass
from typing import Any

from fipde_cli.iteration.task import Task
from fipde_cli.policies.box import Box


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


def may_add_steps(task: Task) -> bool:
    given = task.given
    return not given.paper and (given.time_steps is None or given.accuracy is not None)
