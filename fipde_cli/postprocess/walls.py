"""A warning for a control that gains from a wall, which pushes a state back at no cost."""

from collections.abc import Iterable

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.definition import NO_WALLS, Definition

_NOTICED = 0.05  # of a state's whole motion, which a wall may undo without a warning


def steered_states(model: Definition) -> list[int]:
    """Return the states between walls that only a controlled drift can take there."""
    return [i for i, s in enumerate(model.states) if s.walls != NO_WALLS and not s.noise and "control" in s.drift.uses]


def wall_warnings(model: Definition, laws: Iterable[tuple[Array, Array, Array]]) -> list[str]:
    """Each law is a grid's points, the drift at them, and their masses."""
    states = steered_states(model)
    pushes, motions = np.zeros((2, len(states)))
    for x, drift, masses in laws if states else ():
        for place, i in enumerate(states):
            motions[place] += np.abs(drift[i]) @ masses
            for wall, end, way in zip(model.states[i].walls, (x[i].min(), x[i].max()), (-1, 1)):
                beside = abs(wall - end) < np.ptp(x[i]) / 4
                pushes[place] += beside * np.maximum(way * drift[i], 0) @ (masses * (x[i] == end))
    return [
        f"The control pushes {model.state_names[i]} into a wall, which undoes {push / motion:.0%} of its motion at no "
        "cost. If the control itself must respect that limit, write `bounds` in place of `walls`."
        for i, push, motion in zip(states, pushes, motions)
        if push > _NOTICED * motion
    ]
