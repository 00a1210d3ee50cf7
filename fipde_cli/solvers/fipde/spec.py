"""The forms of the paper's loop: what each can solve, its first sizes, and its memory."""

from dataclasses import replace
from typing import Any

from fipde_cli.iteration.settings import OPTIONS, PROXIMAL_METHODS, Settings
from fipde_cli.iteration.spec import BASIC_SETTINGS, STOPPING_SETTINGS, MethodSpec, perceptron_numbers
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import ON_PARTICLES, Feature

_LOOP_SETTINGS = BASIC_SETTINGS | STOPPING_SETTINGS | {"particles", "base", "step_size", "scheme"}


def _for_nodes(model: Definition, given: Settings) -> dict[str, Any]:
    nodes, steps = {1: (401, 64), 2: (65, 64), 3: (49, 32)}[len(model.states)]
    return {"nodes": nodes, "time_steps": steps, "particles": 4096}


def _for_cells(model: Definition, given: Settings) -> dict[str, Any]:
    nodes = 21 if len(model.states) > 2 else 51
    return {"iterations": None if given.tolerance else 20, "particles": 10_000, "nodes": nodes}


def _grid_numbers(model: Definition, s: Any) -> float:
    states = len(model.states)
    return float(s.nodes) ** states * (8 * (s.time_steps + 1) * len(model.controls) + 30 * states)


def _for_adam(model: Definition, given: Settings) -> dict[str, Any]:
    work = {"iterations": None if given.tolerance else 10, "adam_steps": 1000, "refit_steps": 600, "batch": 64}
    network = {"depth": 3, "width": 20, "activation": "tanh", "schedule": "cycle", "learning_rate": 0.01}
    return work | network | {"terminal_weight": 2.0, "boundary_weight": 0.0, "weights_halve_after": 10**9}


def _adam_numbers(model: Definition, s: Any) -> float:
    states = len(model.states)
    pool = 7000 * states * 3 * (states + model.brownians)
    return perceptron_numbers(model, s, 3 * states * (2 + model.brownians)) + pool


def _for_features(model: Definition, given: Settings) -> dict[str, Any]:
    """Without a mean field the particles only place the collocation points, so fewer save memory in many states."""
    fewer = {"particles": 1024} if len(model.states) > 64 and not model.mean_field else {}
    return {"width": 160, "tolerance": 2e-3} | fewer


def _linear_numbers(model: Definition, s: Any) -> float:
    states = len(model.states)
    features = 2.5 * s.width + 6 * states + states * s.width / 40
    return (70 + s.time_steps / 4 + 6) * features**2  # with a factor for each knot


GRID = MethodSpec(
    names=PROXIMAL_METHODS,
    variant="grid",
    label="the grid",
    solver="fipde_cli.solvers.fipde.on_grid:OnGrid",
    features=ON_PARTICLES,
    reads=_LOOP_SETTINGS | {"adjoint", "nodes"},
    defaults=_for_nodes,
    numbers=_grid_numbers,
    particles_if_direct=2048,
)
LINEAR = MethodSpec(
    names=PROXIMAL_METHODS,
    variant="linear",
    label="the linear trainer",
    solver="fipde_cli.solvers.fipde.on_network:OnNetwork",
    features=ON_PARTICLES | {Feature.MANY_STATES},
    reads=_LOOP_SETTINGS | {"adjoint", "trainer", "candidate", "width"},
    defaults=_for_features,
    numbers=_linear_numbers,
)
ADAM = replace(
    LINEAR,
    variant="adam",
    label="the network",
    reads=_LOOP_SETTINGS | {"adjoint"} | {name for name, option in OPTIONS.items() if option.network},
    defaults=_for_adam,
    numbers=_adam_numbers,
)
EMREG = MethodSpec(
    names=("emreg",),
    solver="fipde_cli.solvers.fipde.on_grid:Emreg",
    features=ON_PARTICLES,
    reads=_LOOP_SETTINGS | {"nodes"},
    defaults=_for_cells,
    numbers=_grid_numbers,
    particles_if_direct=2048,
    rival=True,
)
