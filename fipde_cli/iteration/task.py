"""What a method is asked to do."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from fipde_cli.iteration.journal import Journal
from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.spec import MethodSpec
from fipde_cli.resources import fits

if TYPE_CHECKING:
    from fipde_cli.model.runtime.problem import Problem
    from fipde_cli.policies.field import Field, Policy

# The memory that refinement may take: by default, while the status is in doubt, and with --accuracy. These limits are
# fixed so that results do not depend on the machine.
_USUAL_BYTES, _DOUBTFUL_BYTES, _ASKED_BYTES = 450e6, 900e6, 6e9


@dataclass(frozen=True)
class Base:
    """A known solution: its control is the first guess, and its adjoint the network's candidate."""

    policy: "Policy"
    adjoint: "Field | None" = None
    digest: str = ""


@dataclass(frozen=True)
class Task:
    problem: "Problem"
    given: Settings  # what the user chose, which a solver must keep
    spec: MethodSpec
    observer: Observer = field(default_factory=Observer)
    base: Base | None = None
    journal: Journal = field(default_factory=Journal)  # A task that is not to be resumed has its own.
    assess: bool = True  # whether the control's error is estimated
    own_sizes: bool = False  # whether the given sizes come from a plan, and not from the user
    error_to_beat: float = math.inf  # A control with a larger error will not be kept.

    @property
    def settings(self) -> Any:
        """The settings with the method's defaults filled in."""
        return self.spec.filled(self.problem.model, self.given, self.problem.pair_axes)

    @property
    def fixed_iterations(self) -> bool:
        """Whether the driver runs a set number of iterations, whatever the stopping rule says."""
        return "iterations" in self.spec.reads and self.settings.iterations is not None

    @property
    def last_iteration(self) -> int:
        """The iteration after which the driver stops in any case."""
        return int(self.settings.iterations if self.fixed_iterations else self.settings.max_iterations)

    def affords(self, *, doubtful: bool = False, **sizes: int) -> bool:
        """Tell whether a refinement to these sizes fits in memory."""
        needed = self.spec.bytes_needed(self.problem.model, replace(self.settings, **sizes))
        allowed = _ASKED_BYTES if self.given.accuracy else _DOUBTFUL_BYTES if doubtful else _USUAL_BYTES
        return needed <= allowed and fits(needed)
