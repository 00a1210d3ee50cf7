"""A model's obstacle and exit, evaluated at many points."""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import walk
from fipde_cli.model.runtime.formula import Formula

_SCAN, _HALVINGS = 4097, 45


class Domain:
    def __init__(self, model: Definition) -> None:
        self.model = model
        self.obstacle, self.exit, self.exit_cost = (
            Formula(model, e) for e in (model.obstacle, model.exit, model.exit_cost)
        )
        self.walls = np.array([state.walls for state in model.states]).T
        self.periodic = model.periodic
        conditions = walk(filter(None, (model.obstacle, model.exit)))
        margins = [node.arguments[0] for node in conditions if node.operation == "where"]
        self._margins = [(m, {int(n.leaf) for n in walk([m]) if n.operation == "state"}) for m in margins]

    @property
    def present(self) -> bool:
        return bool(self._margins)

    @property
    def curved(self) -> bool:
        """Whether a boundary runs across the axes, so that cells can only follow it in steps."""
        return any(len(states) > 1 and "where" not in margin.uses for margin, states in self._margins)

    @property
    def curved_obstacle(self) -> bool:
        own = {node.digest for node in walk(filter(None, [self.model.obstacle]))}
        return any(len(states) > 1 and "where" not in m.uses and m.digest in own for m, states in self._margins)

    def allows(self, x: Array) -> Array:
        between = ((x >= self.walls[0, :, None]) & (x <= self.walls[1, :, None])).all(axis=0)
        return between & ~(self.obstacle.holds(x) & ~self.exit.holds(x))

    def breakpoints(self, axis: int, low: float, high: float) -> Array:
        """The levels of one state, strictly between these, at which a condition changes."""
        found, states = [np.empty(0)], len(self.periodic)
        for margin in (Formula(self.model, margin) for margin, used in self._margins if used == {axis}):
            line = np.linspace(low, high, _SCAN)
            sides = margin.holds(np.tile(line, (states, 1)))
            changes = np.flatnonzero(sides[1:] != sides[:-1])
            left, right = line[changes], line[changes + 1]
            for _ in range(_HALVINGS if changes.size else 0):
                middle = (left + right) / 2
                same = margin.holds(np.tile(middle, (states, 1))) == sides[changes]
                left, right = np.where(same, middle, left), np.where(same, right, middle)
            found.append(right)
        levels, apart = np.sort(np.concatenate(found)), 1e-8 * (high - low)
        return levels[(np.diff(levels, prepend=low) > apart) & (levels < high - apart)]
