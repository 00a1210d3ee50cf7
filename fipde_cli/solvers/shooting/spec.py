"""What shooting can solve, its first sizes, and its memory."""

from typing import Any

from fipde_cli.iteration.spec import (
    BASIC_SETTINGS,
    STOPPING_SETTINGS,
    TRAINING_SETTINGS,
    MethodSpec,
    perceptron_numbers,
)
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import ON_PARTICLES, Feature
from fipde_cli.solvers.shooting import tuning


def _defaults(model: Definition, given: Any) -> dict[str, Any]:
    batch = min(max(2 * (tuning.BATCH_COORDINATES // (2 * len(model.states))), 64), 128)
    network = {"depth": 3, "width": 64, "learning_rate": 0.01, "adam_steps": 100}
    return network | {"time_steps": 32, "particles": 4 * batch, "batch": batch}


def _numbers(model: Definition, s: Any) -> float:
    """Heun's rule reads the network twice in a step, and the check takes twice the steps."""
    return perceptron_numbers(model, s, 4 * (s.time_steps + 1))


SHOOTING = MethodSpec(
    names=("shooting",),
    solver="fipde_cli.solvers.shooting.solver:ShootingSolver",
    features=ON_PARTICLES | {Feature.MANY_STATES},
    reads=BASIC_SETTINGS | STOPPING_SETTINGS | TRAINING_SETTINGS | {"particles"},
    defaults=_defaults,
    numbers=_numbers,
    particles_if_direct=256,
)
