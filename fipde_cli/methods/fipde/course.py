"""What a solve has decided so far. With the loop's state and the history, it is all that a checkpoint needs."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fipde_cli.methods.fipde.descent import State
from fipde_cli.methods.fipde.resolution import Resolution
from fipde_cli.methods.fipde.step_rule import StepRule
from fipde_cli.methods.fipde.stopping_rule import StoppingRule
from fipde_cli.policies.archive import nest, pack_policy, part, unpack_policy
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.tasks.progress import Row, Snapshot


@dataclass(frozen=True)
class Course:
    resolution: Resolution
    moves: int = 0
    refinements: int = 0
    cost_scale: float = 0.0
    coarser: Policy | None = None  # the network's last answer, while --accuracy refines it
    retreat: Snapshot | None = None  # the last answer, to return to if a refinement that nobody asked for fails

    def snapshot(self, state: State, history: list[Row]) -> Snapshot:
        return {
            "history": np.array(history[: state.iteration + 1], float),
            "box": self.resolution.box.to_array(),
            **nest("course", _numbers(self)),
            **nest("resolution", _numbers(self.resolution)),
            **nest("state", _numbers(state)),
            **nest("steps", _numbers(state.steps)),
            **nest("stop", _numbers(state.stop)),
            **nest("memory", state.memory),
            **nest("coarser", pack_policy(self.coarser) if self.coarser else {}),
            **nest("retreat", self.retreat or {}),
        }


def restore(snapshot: Snapshot) -> tuple[Course, State]:
    def values(name: str) -> dict[str, Any]:
        return {key: array if array.ndim else array.item() for key, array in part(name, snapshot).items()}

    coarser = part("coarser", snapshot)
    course = Course(
        Resolution(Box.from_array(snapshot["box"]), **values("resolution")),
        coarser=unpack_policy(coarser) if coarser else None,
        retreat=part("retreat", snapshot) or None,
        **values("course"),
    )
    steps, stop = StepRule(**values("steps")), StoppingRule(**values("stop"))
    return course, State(steps=steps, stop=stop, memory=part("memory", snapshot), **values("state"))


def _numbers(record: Any) -> Snapshot:
    """The fields of a dataclass that are numbers or arrays."""
    values = {entry.name: getattr(record, entry.name) for entry in fields(record)}
    return {name: np.asarray(v) for name, v in values.items() if isinstance(v, int | float | np.ndarray)}
