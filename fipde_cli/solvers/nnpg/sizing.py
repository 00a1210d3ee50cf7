"""Default sizes and memory of NNPG."""

from fipde_cli.iteration.task import Sizing
from fipde_cli.solvers.fipde.adjoint.network.sizing import perceptron_numbers

_DEFAULTS = {
    "iterations": 20, "adam_steps": 40, "batch": 256, "learning_rate": 0.02, "time_steps": 32,
    "depth": 3, "width": 48, "activation": "tanh", "schedule": "cycle",
}  # fmt: skip

POLICY_GRADIENT = Sizing(
    lambda model, given: _DEFAULTS, lambda model, s: perceptron_numbers(model, s, s.time_steps + 1)
)
