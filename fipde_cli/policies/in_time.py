"""Linear interpolation between values at given times."""

from bisect import bisect
from collections.abc import Sequence

from fipde_cli.arrays import Array


def bracket(times: Sequence[float], t: float) -> tuple[int, float]:
    """Return the last time at or before t, and how far t is towards the next: exactly 0 at one of the times."""
    index = max(bisect(times, t + 1e-10 * times[-1]) - 1, 0)
    if index == len(times) - 1:
        return index, 0.0
    fraction = (t - times[index]) / (times[index + 1] - times[index])
    return index, fraction if fraction > 1e-7 else 0.0


def between(times: Array, values: Array, t: float) -> Array:
    index, fraction = bracket(times.tolist(), t)
    return values[index] + fraction * (values[index + 1] - values[index]) if fraction else values[index]
