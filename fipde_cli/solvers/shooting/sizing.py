"""Default sizes and memory of shooting."""

from typing import Any

from fipde_cli.iteration.task import Sizing
from fipde_cli.model.language.definition import Definition
from fipde_cli.solvers.fipde.adjoint.network.sizing import perceptron_numbers

_COORDINATES = 2048  # in a batch. A particle with many states tells a network as much as several with few.


def _defaults(model: Definition, given: Any) -> dict[str, Any]:
    batch = min(max(2 * (_COORDINATES // (2 * len(model.states))), 64), 128)
    network = {"depth": 3, "width": 64, "learning_rate": 0.01, "adam_steps": 100}
    return network | {"time_steps": 32, "particles": 4 * batch, "batch": batch}


def _numbers(model: Definition, s: Any) -> float:
    """Heun's rule reads the network twice in a step, and the check takes twice the steps."""
    return perceptron_numbers(model, s, 4 * (s.time_steps + 1))


SHOOTING = Sizing(_defaults, _numbers, particles_if_direct=256)
