"""The coarsest cells and steps, and the memory of the rounds."""

from typing import Any

from fipde_cli.iteration.task import Sizing
from fipde_cli.model.language.definition import Definition

_COARSEST = {1: (32, 12), 2: (16, 12), 3: (10, 8)}  # by the number of states


def coarsest(model: Definition) -> tuple[int, int]:
    """Cells and steps. A crowd that matters only at the end needs its cells far more than its steps."""
    cells, steps = _COARSEST[len(model.states)]
    return cells, steps // 3 if model.terminal_density_only else steps


def _defaults(model: Definition, given: Any) -> dict[str, Any]:
    cells, steps = coarsest(model)
    return {"nodes": cells, "time_steps": steps, "particles": 512}


def _numbers(model: Definition, s: Any) -> float:
    per_step = (14 if model.mean_field else 6) * len(model.controls) + 8
    per_step = 3 * len(model.controls) + 8 if model.terminal_density_only else per_step
    return float(s.nodes) ** len(model.states) * (s.time_steps * per_step + 100)


CROWD = Sizing(_defaults, _numbers)
