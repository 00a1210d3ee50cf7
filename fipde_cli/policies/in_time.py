"""Linear interpolation between values at given times."""

from bisect import bisect
from collections.abc import Sequence

import numpy as np

from fipde_cli.arrays import Array

_ROUNDING, _AT_A_TIME = 1e-10, 1e-7  # A moment this near a time is at it: of the horizon before, and of the step after.


def bracket(times: Sequence[float], t: float) -> tuple[int, float]:
    """Return the last time at or before t, and how far t is towards the next: exactly 0 at one of the times."""
    index = max(bisect(times, t + _ROUNDING * times[-1]) - 1, 0)
    if index == len(times) - 1:
        return index, 0.0
    fraction = (t - times[index]) / (times[index + 1] - times[index])
    return index, fraction if fraction > _AT_A_TIME else 0.0


def between(times: Array, values: Array, t: float) -> Array:
    index, fraction = bracket(times.tolist(), t)
    return values[index] + fraction * (values[index + 1] - values[index]) if fraction else values[index]


def brackets(times: Array, moments: Array) -> tuple[Array, Array]:
    """Return what `bracket` does, for an array of moments."""
    index = np.maximum(np.searchsorted(times, moments + _ROUNDING * times[-1], "right") - 1, 0)
    fraction = (moments - times[index]) / np.append(np.diff(times), np.inf)[index]
    return index, np.where(fraction > _AT_A_TIME, fraction, 0.0)
