"""The charges of many points, moved onto a few of them, in any number of coordinates.

This is the transpose of interpolation by one wide radial function, 1 / (1 + distance^2). So any smooth kernel has
nearly the same sum over the few as over all, wherever it is seen from.
"""

import functools
import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.elementary import total
from fipde_cli.kernels.jit import inline, kernel, reordered
from fipde_cli.kernels.signatures import IntVector, Matrix, Vector

_WIDTH = 4.0  # radii of the cloud. Wider is more accurate, until rounding decides.
_RIDGE = 1e-13


def gathered(points: Array, charges: Array, count: int) -> tuple[Array, Array]:
    """About `count` of the points, and their charges.

    Half are spread through the cloud. The others are far from those, so that no point is extrapolated to.
    """
    inner = _spread(count // 2, points.shape[1])
    scaled, nearness = _scaled(points), np.zeros(points.shape[1])
    moments = np.empty((len(charges), len(inner) + count // 2))
    _radial_sums(inner, 0, scaled, charges, moments, nearness)
    nearness[inner] = np.inf
    outer = np.argpartition(nearness, count // 2)[: count // 2]
    _radial_sums(outer, len(inner), scaled, charges, moments, nearness)
    chosen = np.concatenate([inner, outer])
    _interpolate(scaled.take(chosen, axis=1), moments)
    return points.take(chosen, axis=1), moments


@functools.lru_cache
def _spread(count: int, among: int) -> Array:
    return np.unique((np.arange(count) * 0.754878 % 1 * among).astype(np.int64))


@reordered
def _dot(first: Array, second: Array, count: int) -> float:
    result = 0.0
    for j in range(np.uint64(count)):
        result += first[j] * second[j]
    return result


@kernel()
def _scaled(points: Matrix) -> Array:
    out, count = np.empty(points.shape), points.shape[1]
    for axis in range(points.shape[0]):
        row, mean = out[axis], total(points[axis], count) / count
        for j in range(np.uint64(count)):
            row[j] = points[axis, j] - mean
        factor = 1.0 / (_WIDTH * math.sqrt(points.shape[0] * _dot(row, row, count) / count) + 1e-300)
        for j in range(np.uint64(count)):
            row[j] *= factor
    return out


@inline
def _radial(points: Array, centre: int, count: int, row: Array) -> None:
    """Write the radial function about one of the points, at the first so many."""
    for j in range(np.uint64(count)):
        row[j] = 1.0
    for axis in range(points.shape[0]):
        middle, place = points[axis, centre], points[axis]
        for j in range(np.uint64(count)):
            row[j] += (place[j] - middle) * (place[j] - middle)
    for j in range(np.uint64(count)):
        row[j] = 1.0 / row[j]


@kernel()
def _radial_sums(
    centres: IntVector, first: int, points: Matrix, charges: Matrix, sums: Matrix, largest: Vector
) -> None:
    """Write each centre's sums of the charges times the radial function, from the column `first` on.

    `largest` is raised to each point's largest such factor.
    """
    count, row = points.shape[1], np.empty(points.shape[1])
    for k in range(centres.size):
        _radial(points, centres[k], count, row)
        for j in range(np.uint64(count)):
            largest[j] = row[j] if row[j] > largest[j] else largest[j]
        for channel in range(charges.shape[0]):
            sums[channel, first + k] = _dot(row, charges[channel], count)


@kernel()
def _interpolate(centres: Matrix, rows: Matrix) -> None:
    """Solve the interpolation's equations for each row in place, by Cholesky's factors.

    The right sides are further rows of the factor. NumPy has no triangular solver, and its LU takes twice as long.
    """
    n = centres.shape[1]
    lower, inverses = np.empty((n, n)), np.empty(n)
    for i in range(n + rows.shape[0]):
        row = lower[i] if i < n else rows[i - n]
        if i < n:
            _radial(centres, i, i, row)
        for j in range(min(i, n)):
            row[j] = (row[j] - _dot(row, lower[j], j)) * inverses[j]
        if i < n:
            inverses[i] = 1.0 / math.sqrt(1.0 + _RIDGE * n - _dot(row, row, i))
    for channel in range(rows.shape[0]):
        row = rows[channel]
        for i in range(n - 1, -1, -1):
            row[i] = solved = row[i] * inverses[i]
            for j in range(np.uint64(i)):
                row[j] -= solved * lower[i, j]
