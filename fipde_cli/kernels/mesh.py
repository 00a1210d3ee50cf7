"""Cubic transfer between points and a mesh of one or two axes, which makes pair sums linear in the points.

`frame` is as in `interpolation`. `deposit` is the transpose of `gather`. The mesh has a spare node
beyond the points at each end.
"""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.primitives import scratch
from fipde_cli.kernels.signatures import Matrix

_BLOCK = 256
_LARGEST = 2**63 - 1


@kernel()
def cover(points: Matrix, nodes: int) -> tuple[Array, Array]:
    """The frame and the nodes of a mesh over the points."""
    axes = points.shape[0]
    frame, places = np.empty((3, axes)), np.empty((axes, nodes * nodes if axes == 2 else nodes))
    for axis in range(axes):
        # Doubles order as their bits do once negatives are mirrored, and integer extremes vectorise.
        bits, least, most = points[axis].view(np.int64), _LARGEST, -_LARGEST
        for i in range(bits.size):
            key = bits[i] ^ ((bits[i] >> 63) & _LARGEST)
            least, most = min(least, key), max(most, key)
        ends = np.array([least ^ ((least >> 63) & _LARGEST), most ^ ((most >> 63) & _LARGEST)]).view(np.float64)
        spacing = max(ends[1] - ends[0], 1e-9 * abs(ends[1]) + 1e-100) / (nodes - 3)
        frame[0, axis], frame[1, axis], frame[2, axis] = ends[0] - spacing, 1.0 / spacing, nodes
        for k in range(places.shape[1]):
            places[axis, k] = frame[0, axis] + spacing * (k % nodes if axis == axes - 1 else k // nodes)
    return frame, places


@inline
def _locate(frame: Array, x: Array, first: int, size: int, corner: Array, weights: Array) -> None:
    """The first node of each point's stencil, and its four Lagrange weights on each axis."""
    for i in range(size):
        corner[i] = 0
    for axis in range(frame.shape[1]):
        low, scale, last = frame[0, axis], frame[1, axis], frame[2, axis] - 3.0
        nodes, position = np.uint32(frame[2, axis]), x[axis, first:]
        for i in range(size):
            s = (position[i] - low) * scale
            cell = s if s > 1.0 else 1.0
            cell = np.floor(cell if cell < last else last)
            f = s - cell
            corner[i] = corner[i] * nodes + np.uint32(cell - 1.0)
            weights[4 * axis, i] = -f * (f - 1.0) * (f - 2.0) * (1 / 6)
            weights[4 * axis + 1, i] = (f + 1.0) * (f - 1.0) * (f - 2.0) * 0.5
            weights[4 * axis + 2, i] = -(f + 1.0) * f * (f - 2.0) * 0.5
            weights[4 * axis + 3, i] = (f + 1.0) * f * (f - 1.0) * (1 / 6)


@kernel()
def deposit(lo: int, hi: int, frame: Matrix, x: Matrix, charges: Matrix) -> Array:
    plane = frame.shape[1] == 2
    row = np.uint64(frame[2, -1])
    mesh = np.zeros((charges.shape[0], int(frame[2, 0] * (row if plane else 1.0))))
    corner, weights = scratch((_BLOCK,), np.uint32), scratch((8, _BLOCK), np.float64)
    for first in range(lo, hi, _BLOCK):
        size = min(_BLOCK, hi - first)
        _locate(frame, x, first, size, corner, weights)
        for channel in range(charges.shape[0]):
            nodes, charge = mesh[channel], charges[channel, first:]
            if plane:
                for i in range(size):
                    for p in range(4):
                        k, share = np.uint64(corner[i]) + np.uint64(p) * row, charge[i] * weights[p, i]
                        for q in range(4):
                            nodes[k + np.uint64(q)] += share * weights[4 + q, i]
            else:
                for i in range(size):
                    k, share = np.uint64(corner[i]), charge[i]
                    for q in range(4):
                        nodes[k + np.uint64(q)] += share * weights[q, i]
    return mesh


@kernel(allocates=False)
def gather(lo: int, hi: int, frame: Matrix, mesh: Matrix, x: Matrix, out: Matrix) -> None:
    plane = frame.shape[1] == 2
    row = np.uint64(frame[2, -1])
    corner, weights = scratch((_BLOCK,), np.uint32), scratch((8, _BLOCK), np.float64)
    for first in range(lo, hi, _BLOCK):
        size = min(_BLOCK, hi - first)
        _locate(frame, x, first, size, corner, weights)
        for channel in range(mesh.shape[0]):
            nodes, result = mesh[channel], out[channel, first:]
            if plane:
                for i in range(size):
                    total = 0.0
                    for p in range(4):
                        k = np.uint64(corner[i]) + np.uint64(p) * row
                        for q in range(4):
                            total += nodes[k + np.uint64(q)] * weights[p, i] * weights[4 + q, i]
                    result[i] = total
            else:
                for i in range(size):
                    k, total = np.uint64(corner[i]), 0.0
                    for q in range(4):
                        total += nodes[k + np.uint64(q)] * weights[q, i]
                    result[i] = total
