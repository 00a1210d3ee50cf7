"""The description of a method: what it can solve, which settings it reads, and how large it starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fipde_cli.iteration.settings import Settings
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import Feature

# The settings that every method reads, those of a stopping rule, and those of a perceptron's training.
BASIC_SETTINGS = frozenset({"method", "preset", "seed", "time_steps"})
STOPPING_SETTINGS = frozenset({"iterations", "tolerance", "max_iterations", "accuracy"})
TRAINING_SETTINGS = frozenset({"depth", "width", "adam_steps", "batch", "learning_rate"})

# An iteration's own error is about twice its residual, and may take a sixth of the accuracy.
RESIDUALS_PER_ERROR = 12
_SHARED_DEFAULTS = {"max_iterations": 300, "time_steps": 64, "particles": 2048, "tolerance": 2e-4}
_MAX_ITERATIONS_WITH_ACCURACY = 1000  # Each refinement needs iterations of its own.


@dataclass(frozen=True)
class MethodSpec:
    """Each solver has one in its `spec.py`, which does not import Numba, so that bad input is refused at once."""

    names: tuple[str, ...]  # the values of --method that select it
    solver: str  # "module:name" of a callable that makes the `Solver` for a task
    features: frozenset[Feature]  # A model with any other feature is refused.
    reads: frozenset[str]  # Any other setting is dropped, with a warning.
    defaults: Callable[[Definition, Settings], dict[str, Any]] = lambda model, settings: {}
    numbers: Callable[[Definition, Any], float] = lambda model, settings: 0.0  # that it keeps beside the particles
    particles_if_direct: int = 1024  # the default for pair sums that may take quadratic time
    variant: str | None = None  # the `Settings.variant` that selects it, among specs of one name
    label: str | None = None  # how a warning names it, if not by its method
    ignored_bases: tuple[str, ...] = ()  # values of --base that it cannot start from
    lacking: Callable[[Definition], str | None] = lambda model: None  # names a combination that it cannot take
    rival: bool = False  # whether it is there for comparison, so that a large gap is a result and no failure

    def filled(self, model: Definition, given: Settings, pair_axes: int = 0) -> Settings:
        """Return the settings with every size filled in, as the solver starts with them."""
        defaults = _SHARED_DEFAULTS | self.defaults(model, given)
        if pair_axes > 1:
            defaults["particles"] = self.particles_if_direct
        if given.accuracy:
            defaults["tolerance"] = min(defaults["tolerance"], given.accuracy / RESIDUALS_PER_ERROR)
            defaults["max_iterations"] = _MAX_ITERATIONS_WITH_ACCURACY
        return given.with_defaults(**defaults)

    def bytes_needed(self, model: Definition, s: Settings) -> float:
        """Return a generous estimate of the peak memory."""
        assert s.time_steps is not None and s.particles
        states = len(model.states)
        per_particle = states + len(model.controls) + 2 * model.brownians
        if any("pairwise" in node.uses for node in [*model.dynamics, model.running]):
            per_particle += 3 * states + 6
        particles = max(s.particles, 2048) / (
            model.timeline.length if s.time_steps >= len(model.timeline.breaks) else 1
        )
        return 8 * (float((s.time_steps + 1) * particles * per_particle) + self.numbers(model, s))


def perceptron_numbers(model: Definition, s: Any, flows: int) -> float:
    """Count a perceptron's weights with Adam's state, and a batch's activations for each of `flows` passes."""
    return s.depth * s.width * (8.0 * len(model.states) * s.width + 3 * s.batch * flows)
