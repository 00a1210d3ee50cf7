"""Multilinear interpolation on a uniform grid of one to three axes.

`frame` has a column per axis, with rows: first node, nodes per unit length, number of nodes.
Points outside the grid take the value at the nearest point of it.
"""

import numpy as np

from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.primitives import interpolate_pair, scratch
from fipde_cli.kernels.signatures import Matrix

_BLOCK = 256


@kernel(allocates=False)
def interpolate(lo: int, hi: int, frame: Matrix, values: Matrix, x: Matrix, out: Matrix) -> None:
    axes = frame.shape[1]
    corner = scratch((_BLOCK,), np.uint32)
    fraction = scratch((3, _BLOCK), np.float64)
    one = np.uint64(1)
    row = np.uint64(frame[2, axes - 1])
    plane = row * np.uint64(frame[2, max(axes - 2, 0)])
    for first in range(lo, hi, _BLOCK):
        size = min(_BLOCK, hi - first)
        for i in range(size):
            corner[i] = 0
        # Cells are found in a pass of their own, which vectorises.
        for axis in range(axes):
            low, scale, last = frame[0, axis], frame[1, axis], frame[2, axis] - 1.0
            nodes = np.uint32(frame[2, axis])
            position, part = x[axis, first:], fraction[axis]
            for i in range(size):
                s = (position[i] - low) * scale
                s = s if s > 0.0 else 0.0
                s = s if s < last else last
                cell = np.floor(s if s < last - 1.0 else last - 1.0)
                part[i] = s - cell
                corner[i] = corner[i] * nodes + np.uint32(cell)
        for component in range(values.shape[0]):
            v, result = values[component], out[component, first:]
            if axes == 1:
                for i in range(size):
                    k = np.uint64(corner[i])
                    result[i] = v[k] + fraction[0, i] * (v[k + one] - v[k])
            elif axes == 2:
                for i in range(size):
                    k = np.uint64(corner[i])
                    left, right = interpolate_pair(v, k, k + row, fraction[0, i])
                    result[i] = left + fraction[1, i] * (right - left)
            else:
                for i in range(size):
                    k, f, g = np.uint64(corner[i]), fraction[0, i], fraction[1, i]
                    (v00, v01), (v10, v11) = (
                        interpolate_pair(v, k, k + plane, f),
                        interpolate_pair(v, k + row, k + row + plane, f),
                    )
                    left, right = v00 + g * (v10 - v00), v01 + g * (v11 - v01)
                    result[i] = left + fraction[2, i] * (right - left)
