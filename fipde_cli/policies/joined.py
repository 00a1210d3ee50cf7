"""The controls of a model's independent parts, side by side."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy


class JoinedField:
    """`states` and `controls` give each component's part. `uses` gives each part's policy, which alike ones share."""

    kind: ClassVar[str] = "joined"

    def __init__(self, policies: list[Policy], uses: Array, states: Array, controls: Array) -> None:
        self.policies, self.uses, self.states, self.controls = policies, uses, states, controls
        users = (np.flatnonzero(uses == index) for index in range(len(policies)))
        self._rows = [(_components(states, parts), _components(controls, parts)) for parts in users]
        sides = np.empty((5, len(states)))
        for policy, (own, _) in zip(policies, self._rows):
            sides[:, own] = policy.box.to_array()[:, :, None]
        self.box = Box.from_array(sides)

    @cached_property
    def times(self) -> Array | None:
        """Steps that are everywhere about as short as any part needs."""
        grids = [policy.times for policy in self.policies if policy.times is not None]
        if not grids:
            return None
        union = np.unique(np.concatenate(grids))
        shares = np.max([np.diff(np.interp(union, grid, np.arange(len(grid)))) for grid in grids], axis=0)
        counts = np.r_[0, np.cumsum(shares)]
        return np.interp(np.linspace(0, counts[-1], 2 * round(counts[-1] / 2 + 0.25) + 1), counts, union)

    def __call__(self, t: float, x: Array) -> Array:
        out = np.empty((len(self.controls), x.shape[1]))
        for policy, (states, controls) in zip(self.policies, self._rows):
            out[controls] = policy(t, x[states].reshape(len(states), -1)).reshape(*controls.shape, -1)
        return out

    nearest = __call__

    def to_arrays(self) -> dict[str, Array]:
        return {"uses": self.uses, "states": self.states, "controls": self.controls}


def _components(owners: Array, parts: Array) -> Array:
    """(component, part)"""
    return np.column_stack([np.flatnonzero(owners == part) for part in parts])
