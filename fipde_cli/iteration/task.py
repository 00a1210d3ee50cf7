"""What a method is asked to do, and how it states its own sizes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.settings import Settings
from fipde_cli.model.language.definition import Definition
from fipde_cli.resources import fits

if TYPE_CHECKING:
    from fipde_cli.model.runtime.problem import Problem
    from fipde_cli.policies.field import Field, Policy

_SHARED_DEFAULTS = {"max_iterations": 300, "time_steps": 64, "particles": 2048, "tolerance": 2e-4}
# The iteration's own error is about twice its residual, and may take a sixth of the accuracy.
RESIDUALS_PER_ERROR = 12
_MOST_ACCURATE_ITERATIONS = 1000
# Refinement that nobody asked for stops early. These limits are fixed so that results do not depend on the machine.
_UNASKED_BYTES, _ASKED_BYTES = 450e6, 6e9


@dataclass(frozen=True)
class Base:
    """A known solution: its control is the first guess, and its adjoint the network's candidate."""

    policy: "Policy"
    adjoint: "Field | None" = None
    digest: str = ""


@dataclass(frozen=True)
class Sizing:
    """A solver's default settings, and how many numbers it keeps beside the particles.

    Each solver has one in a module that does not import Numba, so that checking a job does not wait for it.
    """

    defaults: Callable[[Definition, Settings], dict[str, Any]] = lambda model, settings: {}
    numbers: Callable[[Definition, Any], float] = lambda model, settings: 0.0
    particles_if_direct: int = 1024  # for pair sums that may take quadratic time

    def filled(self, model: Definition, given: Settings, pair_axes: int = 0) -> Settings:
        """The settings with every size filled in, as the solver starts with them."""
        defaults = _SHARED_DEFAULTS | self.defaults(model, given)
        if pair_axes > 1:
            defaults["particles"] = self.particles_if_direct
        if given.accuracy:
            defaults["tolerance"] = min(defaults["tolerance"], given.accuracy / RESIDUALS_PER_ERROR)
            defaults["max_iterations"] = _MOST_ACCURATE_ITERATIONS
        return given.with_defaults(**defaults)

    def bytes_needed(self, model: Definition, s: Settings) -> float:
        """A generous estimate of the peak."""
        assert s.time_steps and s.particles
        states = len(model.states)
        pairs = any("pairwise" in node.uses for node in [*model.dynamics, model.running])
        per_particle = states + len(model.controls) + 2 * model.brownians + pairs * (3 * states + 6)
        return 8 * (float((s.time_steps + 1) * max(s.particles, 2048) * per_particle) + self.numbers(model, s))


@dataclass(frozen=True)
class Task:
    problem: "Problem"
    given: Settings  # what the user chose, which a solver must keep
    sizing: Sizing
    observer: Observer
    base: Base | None = None
    assess: bool = True  # whether the control's error is estimated

    @property
    def settings(self) -> Any:
        """With the solver's defaults filled in."""
        return self.sizing.filled(self.problem.model, self.given, self.problem.pair_axes)

    def affords(self, doubtful: bool = False, /, **sizes: int) -> bool:
        """Whether a refinement to these sizes fits in memory. It may take more while the status is `doubtful`."""
        needed = self.sizing.bytes_needed(self.problem.model, replace(self.settings, **sizes))
        return needed <= (_ASKED_BYTES if self.given.accuracy else _UNASKED_BYTES * (1 + doubtful)) and fits(needed)
