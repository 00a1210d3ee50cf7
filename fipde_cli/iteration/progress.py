"""What a method reports while it works."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from fipde_cli.arrays import Array
from fipde_cli.model.language.definition import Definition

if TYPE_CHECKING:
    from fipde_cli.policies.field import Policy

Snapshot = dict[str, Array]


class Row(NamedTuple):
    """A row of convergence.csv. The driver fills in the seconds."""

    iteration: int
    value: float
    residual: float
    step_size: float = math.nan
    seconds: float = 0.0

    def describe(self, model: Definition) -> str:
        amount = f"{'reward' if model.maximised else 'cost'} {model.reported(self.value):<12.6g}"
        return f"iteration {self.iteration:3d}  {amount} residual {self.residual:.2e}"


class Observer:
    """A receiver of progress reports. This base class ignores them."""

    def stage(self, description: str) -> None:
        pass

    def control(self, iteration: int, policy: "Policy") -> None:
        pass

    def iteration(self, history: list[Row], snapshot: Callable[[], Snapshot]) -> None:
        """Receive a new last row. `snapshot()` gives all that is needed to go on from here to the same result."""

    def stages_only(self) -> "Observer":
        """Return an observer for a method that serves as a check, whose iterations are not the run's own."""
        return _StagesOnly(self)


class _StagesOnly(Observer):
    def __init__(self, observer: Observer) -> None:
        self.observer = observer

    def stage(self, description: str) -> None:
        self.observer.stage(description)
