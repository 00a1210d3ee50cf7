"""Interpolation on a grid of one to three axes whose nodes may lie anywhere along each.

`axes` has a row of increasing nodes per axis. `periods` has the period of each axis, or 0. A periodic axis repeats its
first node at its end. Values are stored flat, in C order.
"""

import math
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.primitives import scratch
from fipde_cli.kernels.signatures import Matrix, Vector

_BLOCK = 256
_ONE: Any = np.uint64(1)
_TWO: Any = np.uint64(2)
_REACH = 1.5  # how far the solution is continued beyond the grid, in its last cells
_SAFETY = 2.0  # The continuation is raised by this many times the change in curvature that leads up to it.
# A node's curvature may be at most this many times either neighbour's. Smooth functions never come near that.
_CURVATURE_RATIO = 3.0


@inline
def _locate(axes: Array, periods: Array, x: Array, first: int, size: int, corner: Array, place: Array) -> None:
    """The lowest node of each point's cell. For each axis, `place` gets the fraction of the cell, and its width.

    A point beyond the grid is moved onto it, and the last row of `place` is then 1.
    """
    last, n, cell = np.uint64(axes.shape[1] - 2), np.uint64(size), corner[_BLOCK:]
    for i in range(n):
        corner[i], place[6, i] = 0, 0.0
    for axis in range(axes.shape[0]):
        nodes, position, part, width = axes[axis], x[axis, first:], place[axis], place[3 + axis]
        low, high, period = nodes[0], nodes[-1], periods[axis]
        for i in range(n):
            s = position[i] - period * np.floor((position[i] - low) / period) if period else position[i]
            place[6, i] = place[6, i] if (s >= low) & (s <= high) else 1.0
            s = s if s > low else low
            part[i], cell[i] = s if s < high else high, 0
        # Bisecting for all points at once has no branch to mispredict.
        span = last + _ONE
        while span > _ONE:
            half = span >> _ONE
            for i in range(n):
                cell[i] += half if nodes[cell[i] + half] <= part[i] else np.uint64(0)
            span -= half
        for i in range(n):
            width[i] = nodes[cell[i] + _ONE] - nodes[cell[i]]
            part[i], corner[i] = (part[i] - nodes[cell[i]]) / width[i], corner[i] * (last + _TWO) + cell[i]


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


@kernel(allocates=False)
def linear(lo: int, hi: int, axes: Matrix, periods: Vector, values: Matrix, x: Matrix, out: Matrix) -> None:
    """Points outside the grid take the value at the nearest point of it."""
    corner, place, row = scratch((2 * _BLOCK,), np.uint64), scratch((7, _BLOCK), np.float64), np.uint64(axes.shape[1])
    for first in range(lo, hi, _BLOCK):
        size = min(_BLOCK, hi - first)
        _locate(axes, periods, x, first, size, corner, place)
        for component in range(values.shape[0]):
            v, result = values[component], out[component, first:]
            if axes.shape[0] == 1:
                for i in range(size):
                    result[i] = _line(v, corner[i], _ONE, place[0, i])
            elif axes.shape[0] == 2:
                for i in range(size):
                    result[i] = _square(v, corner[i], row, _ONE, place[0, i], place[1, i])
            else:
                for i in range(size):
                    result[i] = _cube(v, corner[i], row * row, row, _ONE, place[0, i], place[1, i], place[2, i])


@inline
def _along(place: Array, axis: int, i: int) -> tuple[float, float, float]:
    """The fraction of the cell, then where curvature is read and its weight."""
    s, width = place[axis, i], place[3 + axis, i]
    return s, (1.0 + s) * (1 / 3), s * (s - 1.0) * width * width


# A function for `cubic`: the axes and the table from `spline_coefficients`, and the periods.
Spline = tuple[Matrix, Vector, Vector]


@kernel(allocates=False, inner=True)
def cubic(lo: int, hi: int, spline: Spline, far: float, x: Matrix, out: Vector) -> None:
    """Multilinear, plus each axis's curvature: exact for quadratics, and fourth order where the function is smooth.

    Points outside the grid take the value at the nearest point of it, plus `far`.
    """
    axes, table, periods = spline
    corner, place, step = (
        scratch((2 * _BLOCK,), np.uint64),
        scratch((7, _BLOCK), np.float64),
        np.uint64(1 + axes.shape[0]),
    )
    row = np.uint64(axes.shape[1]) * step
    plane = row * np.uint64(axes.shape[1])
    for first in range(lo, hi, _BLOCK):
        size, result = min(_BLOCK, hi - first), out[first:]
        _locate(axes, periods, x, first, size, corner, place)
        if axes.shape[0] == 1:
            for i in range(size):
                k, (s, s_inner, s_weight) = corner[i] * step, _along(place, 0, i)
                result[i] = _line(table, k, step, s) + s_weight * _line(table, k + _ONE, step, s_inner)
        elif axes.shape[0] == 2:
            for i in range(size):
                k = corner[i] * step
                (s, s_inner, s_weight), (t, t_inner, t_weight) = _along(place, 0, i), _along(place, 1, i)
                result[i] = (
                    _square(table, k, row, step, s, t)
                    + s_weight * _square(table, k + _ONE, row, step, s_inner, t)
                    + t_weight * _square(table, k + _TWO, row, step, s, t_inner)
                )
        else:
            for i in range(size):
                k, (u, u_inner, u_weight) = corner[i] * step, _along(place, 2, i)
                (s, s_inner, s_weight), (t, t_inner, t_weight) = _along(place, 0, i), _along(place, 1, i)
                result[i] = (
                    _cube(table, k, plane, row, step, s, t, u)
                    + s_weight * _cube(table, k + _ONE, plane, row, step, s_inner, t, u)
                    + t_weight * _cube(table, k + _TWO, plane, row, step, s, t_inner, u)
                    + u_weight * _cube(table, k + _ONE + _TWO, plane, row, step, s, t, u_inner)
                )
        for i in range(size):
            result[i] += far if place[6, i] else 0.0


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
def spline_coefficients(inner: Matrix, periods: Vector, values: Vector) -> tuple[Array, Array]:
    """Return the axes with a ghost node at each end, and each node's value and second divided differences."""
    states, n = inner.shape[0], inner.shape[1] + 2
    step, strides = 1 + states, (1, n, n * n)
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
    return axes, table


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
