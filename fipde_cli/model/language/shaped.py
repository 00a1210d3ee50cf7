"""An initial law whose density is proportional to a formula: `shaped(EXPRESSION, lo, hi)`."""

from collections import defaultdict

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.definition import Marginal, Shaped
from fipde_cli.model.language.expand import Scope
from fipde_cli.model.language.graph import LAW_OPERATIONS, Node, walk
from fipde_cli.model.language.syntax import Tree
from fipde_cli.model.language.vectorised import Populations
from fipde_cli.model.reading.document import Entry

FORM = "shaped(EXPRESSION, lo, hi)"
_CELLS = 2**14  # of the midpoint rule. That is far finer than any solver's grid.
_TAIL = 1e-9  # of the mass, which is cut off at each end, so that a wide range does not stretch the grids
_ROUNDING = 1e-12  # of the largest density. A formula may fall this far below 0 where it should vanish.


def shaped_laws(entry: Entry, scope: Scope, arguments: list[Tree], slot: range) -> list[Marginal]:
    """The formula has the state itself as its variable. For a vector, each component gives the law of its own."""
    if len(arguments) != 3:
        raise entry.error(f"write {FORM}, with three arguments and decimal points.")
    low, high = (scope.number(entry, argument) for argument in arguments[1:])
    if not low < high:
        raise entry.error(f"the range of shaped is reversed or empty: {low:g} is not below {high:g}.")
    laws: list[Marginal] = []
    for node in scope.read(entry, arguments[0]):
        states = {leaf.leaf for leaf in walk([node]) if leaf.operation == "state"}
        if len(states) > 1 or not states <= set(slot) or node.uses & {"time", "control", "other", *LAW_OPERATIONS}:
            raise entry.error("the formula of shaped may use the parameters and this one state, and nothing else.")
        whole = _tabulated(entry, node, low, high)
        first, last = np.searchsorted(whole.cumulative, [_TAIL, 1 - _TAIL])
        laws.append(_tabulated(entry, node, float(whole.edges[first - 1]), float(whole.edges[last])))
    return laws


def _tabulated(entry: Entry, node: Node, low: float, high: float) -> Shaped:
    x = low + (high - low) * (np.arange(_CELLS) + 0.5) / _CELLS
    density: Array = np.broadcast_to(Populations(0.0, defaultdict(lambda: x))(node), x.shape)
    wrong = ~np.isfinite(density) | (density < -_ROUNDING * np.abs(density).max())
    if wrong.any():
        place = wrong.argmax()
        raise entry.error(
            f"a density must be finite and at least 0, and this is {density[place]:.3g} at {x[place]:.4g}."
        )
    if not density.max() > 0:
        raise entry.error(f"the formula of shaped is 0 from {low:g} to {high:g}.")
    cumulative = np.r_[0, np.cumsum(np.maximum(density / density.max(), 0))]
    return Shaped("shaped", low, high, cumulative / cumulative[-1])
