"""The resolutions of the best response, from coarse to fine, and its memory."""

from typing import Any

from fipde_cli.iteration.task import Sizing
from fipde_cli.model.language.definition import Definition

# By the number of states: the coarsest nodes and steps, and their factors from each resolution to the next.
_LADDERS = {1: (101, 32, 1.7, 2.0), 2: (33, 32, 1.5, 1.5), 3: (17, 24, 1.4, 1.4)}


def resolution(states: int, level: int) -> tuple[int, int]:
    nodes, steps, more_nodes, more_steps = _LADDERS[states]
    return round((nodes - 1) * more_nodes**level) + 1, round(steps * more_steps**level)


def _defaults(model: Definition, given: Any) -> dict[str, Any]:
    nodes, steps = resolution(len(model.states), 0)
    return {"nodes": nodes, "time_steps": steps, "particles": 1024}


def _numbers(model: Definition, s: Any) -> float:
    """The controls and values of this pass and of the one before, and with a mean field the iterates that are mixed."""
    copies = 8 if model.mean_field else 2
    return float(s.nodes) ** len(model.states) * (copies * (s.time_steps + 1) * (len(model.controls) + 1) + 40)


BEST_RESPONSE = Sizing(_defaults, _numbers, particles_if_direct=512)
