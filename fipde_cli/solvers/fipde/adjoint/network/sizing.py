"""Default sizes and memory of the two trainers."""

from typing import Any

from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Sizing
from fipde_cli.model.language.definition import Definition


def perceptron_numbers(model: Definition, s: Any, flows: int) -> float:
    """Weights with Adam's state, and a batch's activations for each of `flows` passes."""
    return s.depth * s.width * (8.0 * len(model.states) * s.width + 3 * s.batch * flows)


def _for_adam(model: Definition, given: Settings) -> dict[str, Any]:
    work = {"iterations": None if given.tolerance else 10, "adam_steps": 1000, "refit_steps": 600, "batch": 64}
    network = {"depth": 3, "width": 20, "activation": "tanh", "schedule": "cycle", "learning_rate": 0.01}
    return work | network | {"terminal_weight": 2.0, "boundary_weight": 0.0, "weights_halve_after": 10**9}


def _adam_numbers(model: Definition, s: Any) -> float:
    states = len(model.states)
    pool = 7000 * states * 3 * (states + model.brownians)
    return perceptron_numbers(model, s, 3 * states * (2 + model.brownians)) + pool


def _linear_numbers(model: Definition, s: Any) -> float:
    states = len(model.states)
    features = 2.5 * s.width + 6 * states + states * s.width / 40
    return (70 + s.time_steps / 4 + 6) * features**2  # with a factor for each knot


ADAM = Sizing(_for_adam, _adam_numbers)
LINEAR = Sizing(lambda model, given: {"width": 160, "tolerance": 2e-3}, _linear_numbers)
