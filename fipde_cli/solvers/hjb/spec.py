"""The two forms of the method hjb: what each can solve, its first sizes, and its memory."""

import math
from typing import Any

from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.spec import BASIC_SETTINGS, STOPPING_SETTINGS, MethodSpec
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import EXTENSIONS, ON_PARTICLES, ONLY_ON_CELLS
from fipde_cli.solvers.hjb import tuning


def resolution(states: int, level: int) -> tuple[int, int]:
    """Return the nodes and the time steps of a semi-Lagrangian grid."""
    nodes, steps, more_nodes, more_steps = tuning.RESOLUTIONS[states]
    return round((nodes - 1) * more_nodes**level) + 1, round(steps * more_steps**level)


def coarsest_cells(model: Definition) -> tuple[int, int]:
    """Return the cells and the steps. A density that matters only at the end needs cells far more than steps."""
    cells, steps = tuning.COARSEST_CELLS[len(model.states)]
    return cells, steps // 3 if model.terminal_density_only else steps


def _nodal_defaults(model: Definition, given: Settings) -> dict[str, Any]:
    nodes, steps = resolution(len(model.states), 0)
    return {"nodes": nodes, "time_steps": steps, "particles": 1024}


def _nodal_numbers(model: Definition, s: Any) -> float:
    """Count the controls and values of two passes, and with a mean field the iterates that are mixed."""
    copies = 8 if model.mean_field else 2
    return float(s.nodes) ** len(model.states) * (copies * (s.time_steps + 1) * (len(model.controls) + 1) + 40)


def _cell_defaults(model: Definition, given: Settings) -> dict[str, Any]:
    cells, steps = coarsest_cells(model)
    return {"nodes": cells, "time_steps": steps, "particles": 512}


def _cell_numbers(model: Definition, s: Any) -> float:
    copies = 3 if model.terminal_density_only else 14 if model.mean_field else 6
    return float(s.nodes) ** len(model.states) * (s.time_steps * (copies * len(model.controls) + 8) + 100)


SEMI_LAGRANGIAN = MethodSpec(
    names=("hjb",),
    solver="fipde_cli.solvers.hjb.on_nodes:solver",
    features=ON_PARTICLES,
    reads=BASIC_SETTINGS | STOPPING_SETTINGS | {"base", "nodes", "particles"},
    defaults=_nodal_defaults,
    numbers=_nodal_numbers,
    particles_if_direct=512,
    ignored_bases=("hjb",),
)
MARKOV_CHAIN = MethodSpec(
    names=("hjb",),
    solver="fipde_cli.solvers.hjb.on_cells:CellSolver",
    features=ON_PARTICLES | ONLY_ON_CELLS,
    reads=BASIC_SETTINGS | STOPPING_SETTINGS | {"base", "nodes"},
    defaults=_cell_defaults,
    numbers=_cell_numbers,
    ignored_bases=("hjb", "riccati"),
)


def coarsest_gaps(model: Definition) -> int:
    return tuning.COARSEST_GAPS[len(model.continuous)]


def _generator_defaults(model: Definition, given: Settings) -> dict[str, Any]:
    return {"nodes": coarsest_gaps(model) + 1, "time_steps": tuning.COARSEST_STEPS, "particles": 64}


def _generator_numbers(model: Definition, s: Any) -> float:
    """Count the controls, values and masses at every step, with the iterates of a mean field, and a factorisation."""
    nodes = float(s.nodes) ** len(model.continuous) * math.prod(len(x.values.numbers) for x in model.states if x.values)
    copies = (10 if model.mean_field else 4) * len(model.controls) + (8 if model.mean_field else 4)
    draws = 400 * sum(bool(jump.draw) for jump in model.jumps)
    return nodes * (s.time_steps * copies + 60 * 3 ** len(model.continuous) + draws)


GENERATOR = MethodSpec(
    names=("hjb",),
    solver="fipde_cli.solvers.hjb.on_generator:GeneratorSolver",
    features=ON_PARTICLES | ONLY_ON_CELLS | EXTENSIONS,
    reads=BASIC_SETTINGS | STOPPING_SETTINGS | {"nodes"},
    defaults=_generator_defaults,
    numbers=_generator_numbers,
)
