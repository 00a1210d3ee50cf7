"""Default sizes and memory of the solvers that keep a control at each node or cell."""

from typing import Any

from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Sizing
from fipde_cli.model.language.definition import Definition


def _for_nodes(model: Definition, given: Settings) -> dict[str, Any]:
    nodes, steps = {1: (401, 64), 2: (65, 64), 3: (49, 32)}[len(model.states)]
    return {"nodes": nodes, "time_steps": steps, "particles": 4096}


def _for_cells(model: Definition, given: Settings) -> dict[str, Any]:
    nodes = 21 if len(model.states) > 2 else 51
    return {"iterations": None if given.tolerance else 20, "particles": 10_000, "nodes": nodes}


def _numbers(model: Definition, s: Any) -> float:
    states = len(model.states)
    return float(s.nodes) ** states * (8 * (s.time_steps + 1) * len(model.controls) + 30 * states)


NODES = Sizing(_for_nodes, _numbers, particles_if_direct=2048)
CELLS = Sizing(_for_cells, _numbers, particles_if_direct=2048)
