"""The charges of many points, moved onto a few of them, in any number of coordinates.

This is the transpose of interpolation by one wide radial function. So any smooth kernel has nearly the same sum over
the few as over all, wherever it is seen from.
"""

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.signatures import Matrix

_WIDTH = 4.0  # radii of the cloud. Wider is more accurate, until rounding decides.
_RIDGE = 1e-13


def gathered(points: Array, charges: Array, count: int) -> tuple[Array, Array]:
    """About `count` of the points, and their charges.

    Half are spread through the cloud. The others are far from those, so that no point is extrapolated to.
    """
    offsets = points - points.mean(axis=1, keepdims=True)
    scaled = offsets / (_WIDTH * np.sqrt(len(points)) * offsets.std(axis=1, keepdims=True) + 1e-300)
    inner = np.unique((np.arange(count // 2) * 0.754878 % 1 * points.shape[1]).astype(int))
    moments, nearness = _radial_sums(packed(scaled[:, inner]), scaled, charges)
    nearness[inner] = np.inf
    outer = np.argpartition(nearness, count // 2)[: count // 2]
    moments = np.vstack([moments, _radial_sums(packed(scaled[:, outer]), scaled, charges)[0]])
    chosen = np.concatenate([inner, outer])
    products = scaled[:, chosen].T @ scaled[:, chosen]
    table = 1 / (1 + products.diagonal() + products.diagonal()[:, None] - 2 * products)
    table.flat[:: len(chosen) + 1] += _RIDGE * len(chosen)
    return packed(points[:, chosen]), packed(np.linalg.solve(table, moments).T)


@kernel()
def _radial_sums(centres: Matrix, points: Matrix, charges: Matrix) -> tuple[Array, Array]:
    """For each centre, the sums of the charges times 1 / (1 + distance^2). For each point, the largest such factor."""
    count = np.uint64(points.shape[1])
    sums, largest, row = np.empty((centres.shape[1], charges.shape[0])), np.zeros(count), np.empty(count)
    for k in range(centres.shape[1]):
        for j in range(count):
            row[j] = 1.0
        for axis in range(points.shape[0]):
            centre, place = centres[axis, k], points[axis]
            for j in range(count):
                row[j] += (place[j] - centre) * (place[j] - centre)
        for j in range(count):
            row[j] = 1.0 / row[j]
            largest[j] = row[j] if row[j] > largest[j] else largest[j]
        for channel in range(charges.shape[0]):
            total, charge = 0.0, charges[channel]
            for j in range(count):
                total += row[j] * charge[j]
            sums[k, channel] = total
    return sums, largest
