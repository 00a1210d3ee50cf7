"""What a method reports while it works, and what it returns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from fipde_cli.arrays import Array
from fipde_cli.iteration.optimality import Gap

if TYPE_CHECKING:
    from fipde_cli.montecarlo.valuation import Valuation
    from fipde_cli.policies.field import Field, Policy

Snapshot = dict[str, Array]

FINISHED = ("converged", "completed")


class Row(NamedTuple):
    iteration: int
    value: float
    residual: float
    step_size: float
    seconds: float

    def describe(self, sense: int) -> str:
        amount = f"{'cost' if sense > 0 else 'reward'} {sense * self.value:<12.6g}"
        return f"iteration {self.iteration:3d}  {amount} residual {self.residual:.2e}"


class Observer:
    """Hears of progress. This one does nothing with it."""

    def stage(self, description: str) -> None:
        pass

    def control(self, iteration: int, policy: "Policy") -> None:
        pass

    def iteration(self, history: list[Row], snapshot: Callable[[], Snapshot]) -> None:
        """`snapshot()` gives all that is needed to go on from here to the same numbers."""

    def stages_only(self) -> "Observer":
        """For a method that works on behalf of another."""
        return _StagesOnly(self)


class _StagesOnly(Observer):
    def __init__(self, observer: Observer) -> None:
        self.observer = observer

    def stage(self, description: str) -> None:
        self.observer.stage(description)


@dataclass
class Outcome:
    status: str
    history: list[Row]
    policy: "Policy | None" = None
    adjoint: "Field | None" = None
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)
    used: dict[str, Any] = field(default_factory=dict)  # the settings as the solver ended with them
    control_error: float | None = None
    pde_residual: float | None = None
    gap: Gap | None = None
    starts: dict[str, int] | None = None  # how many first controls of each origin were tried
    parts: int = 1  # that are independent, and were solved one at a time
    unsettled: bool = False  # whether best responses failed to come to rest
    valuation: "Valuation | None" = None  # if the method values its own control
    method: str = ""  # what produced the control


@dataclass
class Result:
    outcome: Outcome
    valuation: "Valuation | None" = None
    reference: float | None = None
    particles: dict[str, Array] = field(default_factory=dict)  # a few, at a few times, with and without control
    statistics: dict[str, Array] = field(default_factory=dict)  # the columns of a table over time
    memory_wanted: float | None = None  # in bytes, by a refinement that did not get it
    seconds: float = 0.0


def restore_history(snapshot: Snapshot | None) -> list[Row]:
    return [Row(int(iteration), *rest) for iteration, *rest in snapshot["history"].tolist()] if snapshot else []


def started(history: list[Row]) -> float:
    """The reading of `time.perf_counter` at which a solve with this history would have begun."""
    return time.perf_counter() - (history[-1].seconds if history else 0)
