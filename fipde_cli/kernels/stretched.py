"""Interpolation on a grid of one to three axes whose nodes may lie anywhere along each.

`axes` has a row of increasing nodes per axis. `periods` has the period of each axis, or 0. A periodic axis repeats its
first node at its end. Values are stored flat, in C order.
"""

import math
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.primitives import interpolate_quads, quad_at, scratch
from fipde_cli.kernels.signatures import IntMatrix, Matrix, Vector

_BLOCK = 256
_ONE: Any = np.uint64(1)
_BINS_PER_NODE, _MOST_BINS = 4, 4096  # of the table that finds the cell of a point. It should stay in the cache.
_BISECTION = 16  # Finding one point's cell without that table takes as long as entering this many nodes in it.
_QUAD: Any = np.uint64(4)  # A node has its value and a curvature along each of up to three axes.
_REACH = 1.5  # how far the solution is continued beyond the grid, in its last cells
_SAFETY = 2.0  # The continuation is raised by this many times the change in curvature that leads up to it.
# A node's curvature may be at most this many times either neighbour's. Smooth functions never come near that.
_CURVATURE_RATIO = 3.0


@inline
def _bulk(nodes: Array) -> tuple[float, float]:
    """Return the median of the nodes, and half the distance between their quartiles."""
    return nodes[nodes.size // 2], 0.5 * (nodes[3 * nodes.size // 4] - nodes[(nodes.size - 1) // 4]) + 1e-300


@inline
def _bin(bulk: tuple[float, float], bins: int, s: float) -> Any:
    """Cut the axis into bins that hold about as many nodes each, though the tails are long."""
    away = s - bulk[0]
    share = 1.0 + away / (abs(away) + bulk[1])
    return np.int32((0.5 * bins - 0.01) * share if share > 0.0 else 0.0)


@inline
def _fill_bins(axes: Array, bins: Array) -> None:
    """For each axis and each bin, write the last cell that starts in an earlier bin. One more entry ends the last."""
    count, last = bins.shape[1] - 1, axes.shape[1] - 2
    for axis in range(axes.shape[0]):
        filled, bulk = 0, _bulk(axes[axis])
        for cell in range(last if count > 1 else 0):
            end = _bin(bulk, count, axes[axis, cell + 1])
            while filled <= min(end, count):
                bins[axis, filled], filled = cell, filled + 1
        for rest in range(filled, count + 1):
            bins[axis, rest] = last if rest else 0


@inline
def _cells_of_a_block() -> tuple[Array, ...]:
    """Return the arrays that `_locate` fills, and its work space. They are apart so that its loops vectorise."""
    corner, found = scratch((_BLOCK,), np.uint32), scratch((_BLOCK,), np.uint32)
    part, width = scratch((3, _BLOCK), np.float64), scratch((3, _BLOCK), np.float64)
    return corner, part, width, scratch((_BLOCK,), np.float64), scratch((_BLOCK,), np.float64), found


@inline
def _locate(axes: Array, periods: Array, bins: Array, x: Array, first: int, n: int, cells: tuple[Array, ...]) -> None:
    """Find the lowest node of each point's cell, and along each axis the fraction of the cell and its width.

    A point beyond the grid is moved onto it, and marked as `outside`.
    """
    (corner, part, width, outside, moved, found), last = cells, np.uint64(axes.shape[1] - 2)
    for i in range(n):
        corner[i], outside[i] = 0, 0.0
    for axis in range(axes.shape[0]):
        nodes, position, table = axes[axis], x[axis, first:], bins[axis]
        low, high, period, bulk, count = nodes[0], nodes[-1], periods[axis], _bulk(nodes), table.size - 1
        for i in range(n):
            moved[i] = position[i]
        for i in range(n if period else np.uint64(0)):
            moved[i] -= period * np.floor((moved[i] - low) / period)
        for i in range(n):
            s = moved[i] if moved[i] > low else low
            s = s if s < high else high
            outside[i] += 0.0 if s == moved[i] else 1.0
            moved[i], found[i] = s, _bin(bulk, count, s)
        for i in range(n):
            k, s = np.uint64(found[i]), moved[i]
            cell, top = np.uint64(table[k]), np.uint64(table[k + _ONE])
            while top > cell + _ONE:  # Most bins hold no node or one, and need no bisection.
                middle = (cell + top + _ONE) >> _ONE
                below = nodes[middle] <= s
                cell, top = middle if below else cell, top if below else middle
            cell += np.uint64(nodes[cell + _ONE] <= s)
            cell -= np.uint64(cell > last)
            found[i], part[axis, i], width[axis, i] = cell, nodes[cell], nodes[cell + _ONE]
        for i in range(n):
            corner[i] = corner[i] * np.uint32(nodes.size) + found[i]
        for i in range(n):
            length = width[axis, i] - part[axis, i]
            part[axis, i], width[axis, i] = (moved[i] - part[axis, i]) / length, length


@inline
def _line(v: Array, k: int, step: int, s: float) -> float:
    return v[k] + s * (v[k + step] - v[k])


@inline
def _square(v: Array, k: int, row: int, step: int, s: float, t: float) -> float:
    near = _line(v, k, step, t)
    return near + s * (_line(v, k + row, step, t) - near)


@inline
def _cube(v: Array, k: int, plane: int, row: int, step: int, s: float, t: float, u: float) -> float:
    near = _square(v, k, row, step, t, u)
    return near + s * (_square(v, k + plane, row, step, t, u) - near)


@kernel(allocates=False, inner=True)
def linear(lo: int, hi: int, axes: Matrix, periods: Vector, values: Matrix, x: Matrix, out: Matrix) -> None:
    """Points outside the grid take the value at the nearest point of it."""
    cells, row = _cells_of_a_block(), np.uint64(axes.shape[1])
    corner, part = cells[:2]
    points, nodes = hi - lo, axes.shape[1]
    wanted = min(_BINS_PER_NODE * nodes, _MOST_BINS, max(points, 2 * nodes)) if _BISECTION * points > nodes else 1
    bins = scratch((axes.shape[0], wanted + 1), np.int64)
    _fill_bins(axes, bins)
    for first in range(lo, hi, _BLOCK):
        size = np.uint64(min(_BLOCK, hi - first))
        _locate(axes, periods, bins, x, first, size, cells)
        for component in range(values.shape[0]):
            v, result = values[component], out[component, first:]
            if axes.shape[0] == 1:
                for i in range(size):
                    result[i] = _line(v, np.uint64(corner[i]), _ONE, part[0, i])
            elif axes.shape[0] == 2:
                for i in range(size):
                    result[i] = _square(v, np.uint64(corner[i]), row, _ONE, part[0, i], part[1, i])
            else:
                for i in range(size):
                    result[i] = _cube(v, np.uint64(corner[i]), row * row, row, _ONE, part[0, i], part[1, i], part[2, i])


@inline
def _face(table: Array, k: int, row: int, s: Any, t: Any) -> Any:
    near = interpolate_quads(quad_at(table, k), quad_at(table, k + _QUAD), t)
    return interpolate_quads(near, interpolate_quads(quad_at(table, k + row), quad_at(table, k + row + _QUAD), t), s)


# A function for `cubic`, as `spline_of` returns it: the axes, a table of four numbers for each node, the periods, and
# the bins that find a point's cell.
Spline = tuple[Matrix, Vector, Vector, IntMatrix]


@kernel(allocates=False, inner=True)
def cubic(lo: int, hi: int, spline: Spline, far: float, x: Matrix, out: Vector) -> None:
    """Multilinear, plus each axis's curvature: exact for quadratics, and fourth order where the function is smooth.

    Points outside the grid take the value at the nearest point of it, plus `far`.
    """
    axes, table, periods, bins = spline
    cells, inner = _cells_of_a_block(), scratch((3, _BLOCK), np.float64)
    corner, part, weight, outside = cells[:4]
    row = np.uint64(axes.shape[1]) * _QUAD
    plane = row * np.uint64(axes.shape[1])
    for first in range(lo, hi, _BLOCK):
        size, result = np.uint64(min(_BLOCK, hi - first)), out[first:]
        _locate(axes, periods, bins, x, first, size, cells)
        # Along each axis: where in the cell its curvature is read, and in place of the width that curvature's weight.
        for axis in range(axes.shape[0]):
            for i in range(size):
                s, width = part[axis, i], weight[axis, i]
                inner[axis, i], weight[axis, i] = (1.0 + s) * (1 / 3), s * (s - 1.0) * width * width
        if axes.shape[0] == 1:
            for i in range(size):
                k = corner[i] * _QUAD
                result[i] = _line(table, k, _QUAD, part[0, i]) + weight[0, i] * _line(
                    table, k + _ONE, _QUAD, inner[0, i]
                )
        elif axes.shape[0] == 2:
            for i in range(size):
                s, t = part[0, i], part[1, i]
                v = _face(table, corner[i] * _QUAD, row, (s, inner[0, i], s, s), (t, t, inner[1, i], t))
                result[i] = v[0] + weight[0, i] * v[1] + weight[1, i] * v[2]
        else:
            for i in range(size):
                k, s, t, u = corner[i] * _QUAD, part[0, i], part[1, i], part[2, i]
                second, third = (t, t, inner[1, i], t), (u, u, u, inner[2, i])
                near, behind = _face(table, k, row, second, third), _face(table, k + plane, row, second, third)
                v = interpolate_quads(near, behind, (s, inner[0, i], s, s))
                result[i] = v[0] + weight[0, i] * v[1] + weight[1, i] * v[2] + weight[2, i] * v[3]
        for i in range(size):
            result[i] += far if outside[i] else 0.0


@inline
def _limited(before: float, here: float, after: float) -> float:
    """Limit a second difference by its neighbours, so that a kink or a jump makes no spurious minimum."""
    if not (before * here > 0.0 and after * here > 0.0):
        return 0.0
    roughness = (before + after) / here - 2.0
    size = min(abs(here) * max(1.0 - roughness * roughness, 0.0), _CURVATURE_RATIO * min(abs(before), abs(after)))
    return math.copysign(size, here)


@inline
def _extrapolated(nodes: Array, values: Array, end: int, inward: int, k: int, stride: int, floor: float) -> float:
    """Extrapolate to the ghost node `end` of a line. Err upwards, since a minimiser exploits a value that is low."""
    x0, x1, x2, x3 = nodes[end + inward], nodes[end + 2 * inward], nodes[end + 3 * inward], nodes[end + 4 * inward]
    v0, v1, v2, v3 = values[k + stride], values[k + 2 * stride], values[k + 3 * stride], values[k + 4 * stride]
    first, second, third = (v1 - v0) / (x1 - x0), (v2 - v1) / (x2 - x1), (v3 - v2) / (x3 - x2)
    near, far = (second - first) / (x2 - x0), (third - second) / (x3 - x1)
    return max(v0 + (nodes[end] - x0) * (first + (nodes[end] - x1) * (near + _SAFETY * abs(near - far))), floor)


@kernel()
def spline_of(inner: Matrix, periods: Vector, values: Vector) -> Spline:
    """Add a ghost node at each end of each axis, and give every node its value and second divided differences."""
    states, n = inner.shape[0], inner.shape[1] + 2
    step, strides = np.int64(_QUAD), (1, n, n * n)
    axes, table = np.empty((states, n)), np.empty(strides[states - 1] * n * step)
    for i in range(table.size):
        table[i] = 0.0
    second_difference, inverse, span, floor = np.empty(n), np.empty(n), np.empty(n), math.inf
    for value in values:  # A kernel that calls `min` on an array makes Numba import SciPy.
        floor = min(floor, value)
    for line in range(values.size // (n - 2)):
        row = 0 if states == 1 else line + 1 if states == 2 else (line // (n - 2) + 1) * n + line % (n - 2) + 1
        for i in range(n - 2):
            table[np.uint64((row * n + i + 1) * step)] = values[np.uint64(line * (n - 2) + i)]
    for axis in range(states):
        nodes, lines = axes[axis], strides[states - 1 - axis]
        for i in range(n - 2):
            nodes[i + 1] = inner[axis, i]
        nodes[0] = nodes[-3] - periods[axis] if periods[axis] else nodes[1] - _REACH * (nodes[2] - nodes[1])
        nodes[-1] = nodes[2] + periods[axis] if periods[axis] else nodes[-2] + _REACH * (nodes[-2] - nodes[-3])
        for line in range(strides[states - 1]):
            stride, start = lines * step, (line // lines * lines * n + line % lines) * step
            end = start + (n - 1) * stride
            table[start] = (
                table[end - 2 * stride] if periods[axis] else _extrapolated(nodes, table, 0, 1, start, stride, floor)
            )
            table[end] = (
                table[start + 2 * stride]
                if periods[axis]
                else _extrapolated(nodes, table, n - 1, -1, end, -stride, floor)
            )
    for axis in range(states):
        nodes, lines = axes[axis], strides[states - 1 - axis]
        for i in range(1, n):
            inverse[i], span[i] = 1.0 / (nodes[i] - nodes[i - 1]), 1.0 / (nodes[i] - nodes[max(i - 2, 0)])
        for line in range(strides[states - 1]):
            stride, start, slope = lines * step, (line // lines * lines * n + line % lines) * step, 0.0
            for i in range(1, n):
                k = np.uint64(start + i * stride)
                before, slope = slope, (table[k] - table[k - np.uint64(stride)]) * inverse[i]
                second_difference[i - 1] = (slope - before) * span[i]
            if periods[axis]:
                second_difference[0], second_difference[n - 1] = second_difference[n - 3], second_difference[2]
            else:  # The added nodes are no evidence, so the last true curvature has one neighbour for both sides.
                second_difference[1], second_difference[n - 2] = second_difference[3], second_difference[n - 4]
            for i in range(n):
                j = min(max(i, 2), n - 3) if not periods[axis] else n - 3 if i == 0 else 2 if i == n - 1 else i
                table[np.uint64(start + i * stride + 1 + axis)] = _limited(
                    second_difference[j - 1], second_difference[j], second_difference[j + 1]
                )
    bins = np.empty((states, min(_BINS_PER_NODE * n, _MOST_BINS) + 1), np.int64)
    _fill_bins(axes, bins)
    return axes, table, periods, bins


@kernel()
def fill_forbidden(axes: Matrix, penalty: float, values: Vector, controls: Matrix) -> None:
    """Give each node whose value is not finite a ramp up from an allowed node in line with it, and that node's control.

    An infinite value would spread by a cell in every step. The ramp starts with a step of `penalty`.
    """
    states, n = axes.shape
    ramp, source = np.empty(n), np.empty(n, np.int64)
    for axis in range(states):
        stride, nodes = n ** (states - 1 - axis), axes[axis]
        for line in range(values.size // n):
            start = line // stride * stride * n + line % stride
            for i in range(n):
                ramp[i] = math.inf
            for way in (1, -1):
                foot, slope = -1, 0.0
                for j in range(n):
                    i = j if way > 0 else n - 1 - j
                    value = values[start + i * stride]
                    if math.isfinite(value):
                        rise = value - values[start + foot * stride] if foot >= 0 else 0.0
                        foot, slope = i, abs(rise / (nodes[i] - nodes[foot])) if foot >= 0 else 0.0
                    elif foot >= 0:
                        rise = slope * abs(nodes[i] - nodes[foot]) + penalty
                        if values[start + foot * stride] + rise < ramp[i]:
                            ramp[i], source[i] = values[start + foot * stride] + rise, start + foot * stride
            for i in range(n):
                if ramp[i] < math.inf:
                    values[start + i * stride] = ramp[i]
                    for row in range(controls.shape[0]):
                        controls[row, start + i * stride] = controls[row, source[i]]
