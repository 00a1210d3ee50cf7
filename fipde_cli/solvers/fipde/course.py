"""What a solve has decided so far. With the loop's state and the history, it is all that a checkpoint needs."""

import math
from dataclasses import dataclass

import numpy as np

from fipde_cli.iteration.progress import Row, Snapshot
from fipde_cli.policies.archive import nest, numbers_of, pack_policy, part, unpack_policy, values_of
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.fipde.descent import State
from fipde_cli.solvers.fipde.resolution import Resolution
from fipde_cli.solvers.fipde.secants import Secants
from fipde_cli.solvers.fipde.step_rule import StepRule
from fipde_cli.solvers.fipde.stopping_rule import StoppingRule


@dataclass(frozen=True)
class Course:
    resolution: Resolution
    moves: int = 0
    refinements: int = 0
    cost_scale: float = 0.0
    # Errors that a finer grid leaves as they are, once they are measured.
    sampling_error: float = math.nan
    boundary_error: float = math.nan
    coarser: Policy | None = None  # the last resolution's answer
    retreat: Snapshot | None = None  # the last answer, to return to if a refinement that nobody asked for fails

    def snapshot(self, state: State, history: list[Row]) -> Snapshot:
        return {
            "history": np.array(history[: state.iteration + 1], float),
            "box": self.resolution.box.to_array(),
            **nest("course", numbers_of(self)),
            **nest("resolution", numbers_of(self.resolution)),
            **nest("state", numbers_of(state)),
            **nest("steps", numbers_of(state.steps)),
            **nest("stop", numbers_of(state.stop)),
            **nest("secants", numbers_of(state.secants)),
            **nest("memory", state.memory),
            **nest("coarser", pack_policy(self.coarser) if self.coarser else {}),
            **nest("retreat", self.retreat or {}),
        }


def restore(snapshot: Snapshot) -> tuple[Course, State]:
    coarser = part("coarser", snapshot)
    course = Course(
        Resolution(Box.from_array(snapshot["box"]), **values_of("resolution", snapshot)),
        coarser=unpack_policy(coarser) if coarser else None,
        retreat=part("retreat", snapshot) or None,
        **values_of("course", snapshot),
    )
    steps, stop = StepRule(**values_of("steps", snapshot)), StoppingRule(**values_of("stop", snapshot))
    memory, secants = part("memory", snapshot), Secants(**values_of("secants", snapshot))
    return course, State(steps=steps, stop=stop, memory=memory, secants=secants, **values_of("state", snapshot))
