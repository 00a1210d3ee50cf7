"""The array convention: C-ordered float64, with components on the first axis and points on the last."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

Precision = type[np.floating[Any]]

NO_ROWS: Array = np.empty((0, 0))
LINE = 8  # numbers in a line of the cache


def packed(values: Any) -> Array:
    """The layout that kernels accept; copies only when it must."""
    return np.ascontiguousarray(values, dtype=np.float64)


def finite_or_zero(values: Any) -> Array:
    """On small arrays this takes a tenth of the time of `np.nan_to_num`."""
    return np.where(np.isfinite(values), values, 0.0)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else 0.0


def golden(count: int, first: int = 0) -> Array:
    """The golden-ratio sequence in [0, 1), in which any consecutive terms are spread evenly."""
    return np.arange(first, first + count) * 0.6180339887498949 % 1


def aligned(*shape: int) -> Array:
    """Return an uninitialised array that starts on a line of the cache. A vector that straddles two lines is slow."""
    size = math.prod(shape)
    space = np.empty(size + LINE)
    return space[-space.__array_interface__["data"][0] // 8 % LINE :][:size].reshape(shape)
