"""Richardson extrapolation over grids whose gaps and time steps are halved together.

Upwinding and implicit steps leave an error c1 h + c2 h^2, in which either term may vanish. A free boundary leaves one
that follows no power. So each way of removing terms is tried, and the one whose results agree best is used.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fipde_cli.arrays import Array

_SLOW = 1.7  # Changes that fall by less than this factor each time are of an order below one.


def extrapolated(levels: Sequence[ArrayLike]) -> tuple[Array, float]:
    """Return the limit of these values or arrays, and an estimate of its largest error."""
    values = np.array(levels, float)
    if len(values) < 2:
        return values[-1], math.inf
    first, second = 2 * values[1:] - values[:-1], (4 * values[1:] - values[:-1]) / 3
    both = (4 * first[1:] - first[:-1]) / 3
    found = [(values[-1], _error(values, 4))]
    if len(values) > 2:
        found += [
            (second[-1], _error(second, 8)),
            (both[-1], _error(both, 8) if len(both) > 1 else _error(first, 1) / 3),
        ]
    limit, error = min(found, key=lambda pair: pair[1])
    changes = [_largest(change) for change in np.diff(values, axis=0)[-3:]]
    ratios = np.divide(changes[:-1], np.maximum(changes[1:], 1e-300))
    if ratios.size and (ratios < _SLOW).all():
        rest = (values[-1] - values[-2]) / (max(ratios[-1], 1.3) - 1)
        error = max(error, _largest(values[-1] + rest - limit))
    return limit, error


def _error(sequence: Array, fall: float) -> float:
    """A change may be small by chance, so the one before it counts too, divided by how much it should have fallen."""
    changes = [_largest(change) for change in np.diff(sequence, axis=0)[-2:]]
    return max(changes[-1], changes[0] / fall)


def _largest(values: Array) -> float:
    return float(np.abs(np.nan_to_num(values)).max(initial=0))
