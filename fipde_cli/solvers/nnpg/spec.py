"""What NNPG can solve, its sizes, and its memory."""

from fipde_cli.iteration.spec import BASIC_SETTINGS, TRAINING_SETTINGS, MethodSpec, perceptron_numbers
from fipde_cli.model.language.features import ON_PARTICLES, Feature

_DEFAULTS = {
    "iterations": 20, "adam_steps": 40, "batch": 256, "learning_rate": 0.02, "time_steps": 32,
    "depth": 3, "width": 48, "activation": "tanh", "schedule": "cycle",
}  # fmt: skip

NNPG = MethodSpec(
    names=("nnpg",),
    solver="fipde_cli.solvers.nnpg.solver:solver",
    features=ON_PARTICLES | {Feature.MANY_STATES},
    reads=BASIC_SETTINGS | TRAINING_SETTINGS | {"particles", "iterations", "scheme", "activation", "schedule"},
    defaults=lambda model, given: _DEFAULTS,
    numbers=lambda model, s: perceptron_numbers(model, s, s.time_steps + 1),
    rival=True,
)
