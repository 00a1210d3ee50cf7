"""Monotone steps of the backward equation on a uniform grid, stored flat in C order.

An axis is described by `nodes` (its length) and `stride`. A periodic axis repeats its first node at its end.
"""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.primitives import scratch
from fipde_cli.kernels.signatures import IntVector, Matrix, Vector

_LANES = 32
# Squares of the change in a Jacobi sweep that ends them: as a share of u, and of w - u, where rounding sets in.
_SETTLED, _ROUNDING = 1e-14, 1e-13
_SMALLEST_NORM = 1e-300


@inline
def _rates(drift: float, variance: float, dt: float, h: float, smear: float, upwind: bool) -> tuple[float, float]:
    """dt times the jump rates up and down. Monotonicity needs extra diffusion, and `smear` >= 1 scales that."""
    transport, diffusion = drift * (0.5 * dt / h), variance * (0.5 * dt / (h * h))
    extra = abs(transport) - (0.0 if upwind else diffusion)
    diffusion += smear * (extra if extra > 0.0 else 0.0)
    return diffusion + transport, diffusion - transport


@inline
def _straightness(u: Array, end: int, neighbour: int, far_end: int, cells: int) -> float:
    """How much of the slope at a line's end may be continued beyond it: all, if the whole line has that slope.

    A passing slope, if continued, feeds on itself through the control and blows up.
    """
    agreement, size = 0.0, 0.0
    for component in range(u.shape[0]):
        local = u[component, end] - u[component, neighbour]
        agreement += local * (u[component, end] - u[component, far_end]) / cells
        size += local * local
    return min(max(1.5 * agreement / size, 0.0), 1.0) if size > 0.0 else 1.0


@inline
def _copy_lines(values: Array, start: Array, lanes: int, stride: int, table: Array, back: bool) -> None:
    """Between a grid's values and a table of (node, lane). Lines that lie side by side need no gathering."""
    beside = lanes > 1 and start[lanes - 1] - start[0] == lanes - 1
    for i in range(table.shape[0] if beside else 0):
        first = start[0] + np.uint64(i * stride)
        for lane in range(np.uint64(lanes)):
            if back:
                values[first + lane] = table[i, lane]
            else:
                table[i, lane] = values[first + lane]
    for line in range(0 if beside else lanes):
        for i in range(np.uint64(table.shape[0])):
            if back:
                values[start[line] + i * np.uint64(stride)] = table[i, line]
            else:
                table[i, line] = values[start[line] + i * np.uint64(stride)]


@kernel()
def solve_lines(
    lo: int, hi: int, nodes: int, stride: int, drift: Vector, variance: Vector,
    dt: float, h: float, smear: float, upwind: bool, u: Matrix,
) -> None:  # fmt: skip
    """Replace u by the solution of (1 - dt L) w = u along lines lo to hi, with w linear beyond each end.

    The unknowns are the differences between neighbours. In them the system is an M-matrix even where the
    drift points out of the box. Lines are solved in bundles, so that the recurrences run in vector lanes.
    """
    widest = min(_LANES, hi - lo)
    space = np.empty(5 * nodes * widest + 8)
    aligned = -(space.ctypes.data // 8) % 8  # A vector that straddles two lines of the cache is slow.
    work = space[aligned : aligned + 5 * nodes * widest].reshape(5, nodes, widest)
    up, down, pivot, old, slope = work[0], work[1], work[2], work[3], work[4]
    start, last = scratch((_LANES,), np.uint64), nodes - 1
    for first in range(lo, hi, _LANES):
        lanes = min(_LANES, hi - first)
        for lane in range(lanes):
            start[lane] = (first + lane) // stride * stride * nodes + (first + lane) % stride
        _copy_lines(drift, start, lanes, stride, old, False)
        _copy_lines(variance, start, lanes, stride, slope, False)
        for i in range(nodes):
            for lane in range(np.uint64(lanes)):
                up[i, lane], down[i, lane] = _rates(old[i, lane], slope[i, lane], dt, h, smear, upwind)
        for lane in range(lanes):
            # No curvature at the ends leaves only the drift; the cap keeps the end rows dominant.
            head, tail = np.int64(start[lane]), np.int64(start[lane]) + last * stride
            outward = min(down[0, lane] - up[0, lane], 0.5 + down[1, lane] - up[1, lane])
            if outward > 0.0:
                outward *= _straightness(u, head, head + stride, tail, last)
            up[0, lane], down[0, lane] = -outward, 0.0
            outward = min(up[last, lane] - down[last, lane], 0.5 + up[last - 1, lane] - down[last - 1, lane])
            if outward > 0.0:
                outward *= _straightness(u, tail, tail - stride, head, last)
            up[last, lane], down[last, lane] = 0.0, -outward
        for lane in range(np.uint64(lanes)):
            pivot[0, lane] = 1.0 / (1.0 + up[0, lane] + down[1, lane])
        for i in range(1, last):
            for lane in range(np.uint64(lanes)):
                coupling = down[i, lane] * up[i, lane] * pivot[i - 1, lane]
                pivot[i, lane] = 1.0 / (1.0 + up[i, lane] + down[i + 1, lane] - coupling)
        for component in range(u.shape[0]):
            _copy_lines(u[component], start, lanes, stride, old, False)
            for lane in range(np.uint64(lanes)):
                slope[0, lane], slope[last, lane] = (old[1, lane] - old[0, lane]) * pivot[0, lane], 0.0
            for i in range(1, last):
                for lane in range(np.uint64(lanes)):
                    known = old[i + 1, lane] - old[i, lane] + down[i, lane] * slope[i - 1, lane]
                    slope[i, lane] = known * pivot[i, lane]
            for i in range(last, 0, -1):
                for lane in range(np.uint64(lanes)):
                    flux = up[i, lane] * slope[i, lane]
                    below = slope[i - 1, lane] + pivot[i - 1, lane] * flux
                    slope[i - 1, lane], old[i, lane] = below, old[i, lane] + flux - down[i, lane] * below
            for lane in range(np.uint64(lanes)):
                old[0, lane] += up[0, lane] * slope[0, lane]
            _copy_lines(u[component], start, lanes, stride, old, True)


@kernel()
def solve_rings(
    lo: int, hi: int, nodes: int, stride: int, drift: Vector, variance: Vector,
    dt: float, h: float, smear: float, upwind: bool, u: Matrix,
) -> None:  # fmt: skip
    """`solve_lines` for a periodic axis. The inner nodes are affine in the seam's value, which is found last."""
    last = nodes - 1
    work = np.zeros((6, nodes))
    up, down, pivot, ratio, free, response = work[0], work[1], work[2], work[3], work[4], work[5]
    for line in range(lo, hi):
        start = line // stride * stride * nodes + line % stride
        for i in range(last):
            k = start + i * stride
            up[i], down[i] = _rates(drift[k], variance[k], dt, h, smear, upwind)
        response[0], response[last] = 1.0, 1.0
        for i in range(1, last):
            pivot[i] = 1.0 / (1.0 + up[i] + down[i] - down[i] * ratio[i - 1])
            ratio[i] = up[i] * pivot[i]
            response[i] = down[i] * response[i - 1] * pivot[i]
        for i in range(last - 1, 0, -1):
            response[i] += ratio[i] * response[i + 1]
        for component in range(u.shape[0]):
            for i in range(1, last):
                free[i] = (u[component, start + i * stride] + down[i] * free[i - 1]) * pivot[i]
            for i in range(last - 1, 0, -1):
                free[i] += ratio[i] * free[i + 1]
            seam = u[component, start] + up[0] * free[1] + down[0] * free[last - 1]
            seam /= 1.0 + up[0] * (1.0 - response[1]) + down[0] * (1.0 - response[last - 1])
            for i in range(nodes):
                u[component, start + i * stride] = free[i] + seam * response[i]


@kernel()
def solve_unsplit(
    strides: IntVector,
    spacing: Vector,
    inside: Vector,
    drift: Matrix,
    variance: Matrix,
    dt: float,
    edge: Matrix,
    u: Matrix,
) -> None:
    """The paper's step: (1 - dt L) w = u over all axes at once, upwind, with w = edge where `inside` is 0.

    The matrix is strictly dominant, so Jacobi sweeps converge. They find w - u, for which single precision is enough.
    """
    axes, size, pad = strides.size, inside.size, strides[0]
    weights, scale = np.empty((2 * axes, size), np.float32), np.ones(size)
    for axis in range(axes):
        for k in range(size):
            up, down = _rates(drift[axis, k], variance[axis, k], dt, spacing[axis], 1.0, True)
            weights[2 * axis, k], weights[2 * axis + 1, k] = up, down
            scale[k] += up + down
    for k in range(size):
        scale[k] = inside[k] / scale[k]
    for side in range(2 * axes):
        for k in range(size):
            weights[side, k] *= scale[k]
    padded, known = np.zeros(size + 2 * pad), np.empty(size, np.float32)
    now, then, start = np.zeros(padded.size, np.float32), np.zeros(padded.size, np.float32), padded[pad:]
    for component in range(u.shape[0]):
        norm = _SMALLEST_NORM
        for k in range(size):
            start[k], known[k] = u[component, k] if inside[k] else edge[component, k], 0.0
            norm += start[k] * start[k]
        norm = math.sqrt(norm)
        for side in range(2 * axes):
            neighbour = padded[pad + (-1 if side % 2 else 1) * strides[side // 2] :]
            for k in range(size):
                known[k] += weights[side, k] * (neighbour[k] - start[k]) * (1.0 / norm)
        found = now[pad:]
        for k in range(size):
            found[k] = known[k]
        for sweep in range(1_000_000):
            found, source = then[pad:], known
            for axis in range(0, axes, 2):
                # Two axes to a pass halve the loads and stores of `found`.
                other = min(axis + 1, axes - 1)
                both = np.float32(other > axis)
                w0, w1, w2, w3 = weights[2 * axis], weights[2 * axis + 1], weights[2 * other], weights[2 * other + 1]
                n0, n1 = now[pad + strides[axis] :], now[pad - strides[axis] :]
                n2, n3 = now[pad + strides[other] :], now[pad - strides[other] :]
                for k in range(size):
                    found[k] = source[k] + w0[k] * n0[k] + w1[k] * n1[k] + both * (w2[k] * n2[k] + w3[k] * n3[k])
                source = found
            now, then = then, now
            if sweep % 4 == 3:
                change, length = np.float32(0), np.float32(0)
                for k in range(now.size):
                    change, length = change + (now[k] - then[k]) * (now[k] - then[k]), length + now[k] * now[k]
                if not change > _SETTLED + _ROUNDING * length:
                    break
        for k in range(size):
            u[component, k] = start[k] + norm * found[k]


@kernel()
def diffuse_along(
    lo: int, hi: int, shape: IntVector, periodic: IntVector, spacing: Vector, direction: Matrix,
    dt: float, u: Matrix, variance: Matrix, out: Matrix,
) -> None:  # fmt: skip
    """A semi-Lagrangian step for a Brownian motion that moves several states along `direction`.

    The feet land on a node of the leading axis and are interpolated on the others, so all weights are
    positive. What interpolation adds to an axis's variance is taken off `variance`, as far as that goes.
    """
    axes = shape.size
    reach, foot, index = np.empty(axes), np.empty(axes), np.empty(axes, np.int64)
    for k in range(lo, hi):
        rest, leading = k, 0.0
        for axis in range(axes - 1, -1, -1):
            index[axis], rest = rest % shape[axis], rest // shape[axis]
            reach[axis] = direction[axis, k] * math.sqrt(dt) / spacing[axis]
            leading = max(leading, abs(reach[axis]))
        for component in range(u.shape[0]):
            out[component, k] = u[component, k]
        if not 0.0 < leading < 1e9:
            continue
        stretch = math.ceil(math.sqrt(3.0) * leading) / leading
        for axis in range(axes):
            # The solution is taken as linear across an edge, so near one it diffuses only along it.
            room = min(index[axis], shape[axis] - 1 - index[axis])
            if not periodic[axis] and abs(reach[axis]) * stretch > room + 1e-9:
                reach[axis] = 0.0
        chance = 0.5 / stretch**2
        for sign in (-1.0, 1.0):
            for axis in range(axes):
                last = shape[axis] - 1.0
                s = index[axis] + sign * reach[axis] * stretch
                foot[axis] = s % last if periodic[axis] else min(max(s, 0.0), last)
            for corner in range(1 << axes):
                node, weight = 0, chance
                for axis in range(axes):
                    cell, upper = min(int(foot[axis]), shape[axis] - 2), corner >> axis & 1
                    weight *= foot[axis] - cell if upper else 1.0 - foot[axis] + cell
                    node = node * shape[axis] + cell + upper
                for component in range(u.shape[0]):
                    out[component, k] += weight * (u[component, node] - u[component, k])
        for axis in range(axes):
            part = abs(reach[axis]) * stretch % 1.0
            added = 2.0 * chance * part * (1.0 - part) * spacing[axis] ** 2 / dt
            variance[axis, k] = max(variance[axis, k] - added, 0.0)


@kernel(allocates=False)
def differentiate(
    lo: int, hi: int, nodes: int, stride: int, periodic: bool, h: float, values: Vector, out: Vector
) -> None:
    """Central differences along one axis at the flat positions lo to hi; one-sided at the ends of a line."""
    first, end = max(lo, stride), min(hi, values.size - stride)
    above, below, inner = values[first + stride :], values[first - stride :], out[first:]
    for i in range(end - first):
        inner[i] = (above[i] - below[i]) * (0.5 / h)
    span = (nodes - 1) * stride
    for block in range(lo // (span + stride) * (span + stride), hi, span + stride):
        for k in range(max(lo, block), min(hi, block + stride)):
            out[k] = (values[k + stride] - values[k + span - stride if periodic else k]) / (2 * h if periodic else h)
        for k in range(max(lo, block + span), min(hi, block + span + stride)):
            out[k] = (values[k - span + stride if periodic else k] - values[k - stride]) / (2 * h if periodic else h)
