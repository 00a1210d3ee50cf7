"""Kushner's Markov chain approximation: a time step of dV/dt + A V + f = 0, and its transpose dm/dt = A^T m.

Each axis takes a theta step in turn: Crank-Nicolson, or more implicit where positivity needs that. Its explicit matrix
is D - r M, where M is the implicit one, D is diagonal and r = theta / (1 - theta). So a step is one tridiagonal solve.

An agent jumps to a neighbour, or out through an exit, at the rate `link * (speed ± drift)`, where the speed is
the largest of variance / width, |drift| and the cell's `least`.
That is central differencing where it keeps the rates positive, and upwinding elsewhere. The diffusion that upwinding
adds is taken back wherever the solution is smooth, so the scheme is second order without noise too.

A grid has `n` cells along each axis, flat in C order. `links[axis]` has the rows below, and `exit_costs[axis]` the
cost of leaving downwards and upwards. `rows` are the drifts, a cost, and the variances.
"""

import math
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.characteristics import Step
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.primitives import call, from_bits, to_bits
from fipde_cli.kernels.signatures import IntMatrix, IntVector, Matrix, Tensor, Vector
from fipde_cli.kernels.stretched import Spline

# OPEN is -1 or 1 where the grid ends and the states go on. An agent is turned back there, but pays for any rise of the
# value that it was spared, since a minimiser would otherwise seek that edge out.
DOWN, UP, OUT_DOWN, OUT_UP, OPEN, INVERSE_WIDTH = range(6)
_MOST_TAKEN = 0.45  # of a cell's mass by one correction, so that two leave some

# The rows of one axis's work space. The first three are rates times the substep.
_FALL, _RISE, _LEAVE, _EXIT_COST, _EXCESS, _SHARE = range(6)
_DIAGONAL, _LOWER, _PIVOT, _UPPER, _SPIKE, _WORK_ROWS = range(6, 12)
_PADDING = 8  # Rows a power of two apart would compete for the same lines of the cache.
_WHOLE = 2.0**40  # Theta is a multiple of its inverse. Then 1 - theta is exact, and fast rates leak no mass.
_CANCELLED = 1e-14  # A difference below this share of its terms is rounding, which could make a mass negative.
_ONE: Any = np.uint64(1)


@kernel(allocates=False)
def slopes(links: Tensor, exit_costs: Tensor, beside: IntMatrix, values: Matrix, out: Matrix) -> None:
    """Write four rows for each axis: first and second differences, the nonsmooth part of the second, and 1 / width.

    `values` has a row for each axis, and `beside` the cells below and above along each.
    """
    for axis in range(links.shape[0]):
        link, v, below, above = links[axis], values[axis], beside[2 * axis], beside[2 * axis + 1]
        slope = out[4 * axis]
        second_difference = out[4 * axis + 1]
        rough = out[4 * axis + 2]
        inverse_width = out[4 * axis + 3]
        for k in range(np.uint64(v.size)):
            down = link[DOWN, k] * (v[np.uint64(below[k])] - v[k]) + link[OUT_DOWN, k] * (exit_costs[axis, 0, k] - v[k])
            up = link[UP, k] * (v[np.uint64(above[k])] - v[k]) + link[OUT_UP, k] * (exit_costs[axis, 1, k] - v[k])
            down, up = max(-up, down) if link[OPEN, k] < 0 else down, max(-down, up) if link[OPEN, k] > 0 else up
            slope[k], second_difference[k], inverse_width[k] = up - down, up + down, link[INVERSE_WIDTH, k]
        for k in range(np.uint64(v.size)):
            p, q, r = (
                second_difference[np.uint64(below[k])],
                second_difference[k],
                second_difference[np.uint64(above[k])],
            )
            smooth = (link[DOWN, k] * link[UP, k] > 0.0) & (p * q > 0.0) & (q * r > 0.0)
            rough[k] = q * max(1.0 - 3.0 / (1.0 + q / p + q / r), 0.0) if smooth else q


@kernel(allocates=False)
def entropy_fix(links: Tensor, beside: IntMatrix, drift: Matrix, out: Matrix) -> None:
    """Along each axis, half the speed at which a cell's two neighbours move apart."""
    for axis in range(links.shape[0]):
        link, b, below, above = links[axis], drift[axis], beside[2 * axis], beside[2 * axis + 1]
        for k in range(np.uint64(b.size)):
            apart = b[np.uint64(above[k])] - b[np.uint64(below[k])]
            out[axis, k] = apart / 2 if apart > 0.0 and link[DOWN, k] * link[UP, k] > 0.0 else 0.0


@kernel(allocates=False, inner=True, outer=False)
def q_value(
    kernels: tuple[int, int, int], count: int, step: Step, spline: Spline, x: Matrix, cells: Matrix, a: Matrix,
    w: Matrix, stages: Tensor, shared: Matrix, registers: Matrix, end: Matrix, out: Vector,
) -> None:  # fmt: skip
    """Write dt times the chain's Hamiltonian, which is the step's program. This is Q for `minimisation.minimise`."""
    call(kernels[0], (0, count, step[0], step[1], step[2][0], x, a, w, w, w, w, stages[0], shared, registers))
    for i in range(count):
        out[i] = step[3] * stages[0, 0, i] if stages[0, 0, i] > -math.inf else math.inf


@inline
def _four_lines(first: Any, n: Any, size: Any) -> tuple[Any, Any, Any, Any]:
    """Along the last axis each entry waits for the one before, so four lines go side by side. The last may repeat."""
    last = size - n
    return first, min(first + n, last), min(first + n + n, last), min(first + n + n + n, last)


@kernel(allocates=False, inner=True, outer=False)
def solve(periodic: bool, cells: int, apart: int, work: Matrix, ring: Vector, x: Vector) -> None:
    """Solve with the factors in `work`, for a right side that is already divided by the pivots."""
    size, n, stride = np.uint64(x.size), np.uint64(cells), np.uint64(apart)
    for way in range(2):
        factors = work[_UPPER if way else _LOWER]
        for done in range(stride, size if apart > 1 else stride, stride):
            first = size - stride - done if way else done
            target, factor, source = x[first:], factors[first:], x[first + stride if way else first - stride :]
            for k in range(stride):
                target[k] += factor[k] * source[k]
        for first in range(np.uint64(0), size if apart == 1 else np.uint64(0), np.uint64(4) * n):
            (a, b, c, d), p, q, r, s = _four_lines(first, n, size), 0.0, 0.0, 0.0, 0.0
            for done in range(n):
                i = n - _ONE - done if way else done
                p, q = x[a + i] + factors[a + i] * p, x[b + i] + factors[b + i] * q
                r, s = x[c + i] + factors[c + i] * r, x[d + i] + factors[d + i] * s
                x[a + i], x[b + i], x[c + i], x[d + i] = p, q, r, s
    # The link that closes a periodic line is a change of rank one, after Sherman and Morrison.
    for line in range(ring.size if periodic else 0):
        first_cell, spike = line // apart * apart * cells + line % apart, work[_SPIKE]
        last = first_cell + (cells - 1) * apart
        share = (x[first_cell] + ring[line] * x[last]) / (1.0 - spike[first_cell] - ring[line] * spike[last])
        for cell in range(first_cell, last + 1, apart):
            x[cell] += share * spike[cell]


@inline
def _factorise(n: Any, stride: Any, work: Array) -> None:
    """Replace the diagonal by the inverses of the pivots, and divide the other two rows by the pivots."""
    size, lower, pivot, upper = np.uint64(work.shape[1] - _PADDING), work[_LOWER], work[_PIVOT], work[_UPPER]
    for first in range(np.uint64(0), size if stride > _ONE else np.uint64(0), stride):
        before = first - stride if first else size - stride  # The first entries have no lower neighbour to count.
        own, left, right, previous = pivot[first:], lower[first:], upper[before:], pivot[before:]
        for k in range(stride):
            own[k] = 1.0 / (own[k] - left[k] * right[k] * previous[k])
    for first in range(np.uint64(0), size if stride == _ONE else np.uint64(0), np.uint64(4) * n):
        (a, b, c, d), p, q, r, s = _four_lines(first, n, size), 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            p, q = 1.0 / (pivot[a + i] - lower[a + i] * p), 1.0 / (pivot[b + i] - lower[b + i] * q)
            r, s = 1.0 / (pivot[c + i] - lower[c + i] * r), 1.0 / (pivot[d + i] - lower[d + i] * s)
            pivot[a + i], pivot[b + i], pivot[c + i], pivot[d + i] = p, q, r, s
            p, q, r, s = p * upper[a + i], q * upper[b + i], r * upper[c + i], s * upper[d + i]
    for k in range(size):
        lower[k], upper[k] = lower[k] * pivot[k], upper[k] * pivot[k]


@kernel(allocates=False, inner=True, outer=False)
def prepare(
    forward: bool, n: int, stride: int, link: Matrix, exit_cost: Matrix, below: IntVector, above: IntVector,
    drift: Vector, variance: Vector, least: Vector, h: float, work: Matrix, ring: Vector, share: Vector,
) -> None:  # fmt: skip
    """Write the rates and the implicit part's factors. `share` gets theta: a half, or less for positivity."""
    size, fastest = np.uint64(drift.size), to_bits(2.0)
    for k in range(size):
        spread = variance[k] * link[INVERSE_WIDTH, k]
        work[_EXCESS, k] = excess = max(max(abs(drift[k]), least[k]) - spread, 0.0)
        work[_LOWER, k] = h * max(spread + excess - drift[k], 0.0)
        work[_UPPER, k] = h * max(spread + excess + drift[k], 0.0)
    for k in range(size):
        out_down, out_up = work[_LOWER, k] * link[OUT_DOWN, k], work[_UPPER, k] * link[OUT_UP, k]
        work[_LEAVE, k], work[_EXIT_COST, k] = out_down + out_up, out_down * exit_cost[0, k] + out_up * exit_cost[1, k]
    for k in range(size):
        down, up, at_the_edge = work[_LOWER, k], work[_UPPER, k], link[INVERSE_WIDTH, k]
        work[_FALL, k], work[_RISE, k] = fall, rise = down * link[DOWN, k], up * link[UP, k]
        # A curved exit may pass arbitrarily near a centre. It counts here as if it were half a cell away.
        leaving = down * min(link[OUT_DOWN, k], at_the_edge) + up * min(link[OUT_UP, k], at_the_edge)
        fastest = max(fastest, to_bits(fall + rise + leaving))  # Integer extremes vectorise.
    # One share serves all links between cells, or a uniform density would not stay uniform.
    share[0] = explicit = np.floor(_WHOLE / from_bits(fastest)) / _WHOLE
    ratio = explicit / (1.0 - explicit)
    for k in range(size):
        total = work[_FALL, k] + work[_RISE, k] + work[_LEAVE, k]
        early = min(explicit * total, 1.0)  # The rest of a very fast exit is implicit.
        work[_PIVOT, k], work[_SHARE, k] = 1.0 + total - early, total * total + 0.25
        work[_DIAGONAL, k] = 1.0 - early + ratio * (1.0 + total - early)
    for k in range(size if forward else np.uint64(0)):
        work[_LOWER, k] = (1.0 - explicit) * work[_RISE, np.uint64(below[k])]
        work[_UPPER, k] = (1.0 - explicit) * work[_FALL, np.uint64(above[k])]
    for k in range(np.uint64(0) if forward else size):
        work[_LOWER, k], work[_UPPER, k] = (1.0 - explicit) * work[_FALL, k], (1.0 - explicit) * work[_RISE, k]
    for line in range(ring.size):
        first = line // stride * stride * n + line % stride
        last = first + (n - 1) * stride
        ring[line] = work[_LOWER, first] / work[_PIVOT, first]
        if work[_LOWER, first] or work[_UPPER, last]:
            work[_SPIKE, first], work[_SPIKE, last] = work[_PIVOT, first], work[_UPPER, last]
            work[_PIVOT, first] *= 2.0
            work[_PIVOT, last] += work[_UPPER, last] * ring[line]
        work[_LOWER, first] = work[_UPPER, last] = 0.0
    _factorise(np.uint64(n), np.uint64(stride), work)


@inline
def _sharpen(link: Array, below: Array, above: Array, work: Array, h: float, held: Array, m: Array) -> None:
    """Take back upwinding's diffusion of the masses, with van Leer's limiter. `held` is overwritten."""
    size, flux = np.uint64(m.size), held
    for k in range(size):
        flux[k] = h * work[_EXCESS, k] * held[k]
    for k in range(size):
        if flux[k] > 0.0 and link[DOWN, k] * link[UP, k] > 0.0:
            upwards = work[_RISE, k] > work[_FALL, k]
            ahead, behind = np.uint64(above[k] if upwards else below[k]), np.uint64(below[k] if upwards else above[k])
            p, q = flux[ahead] - flux[k], flux[k] - flux[behind]
            if p * q > 0.0:
                moved = min(max(link[INVERSE_WIDTH, k] * p * q / (p + q), -_MOST_TAKEN * m[ahead]), _MOST_TAKEN * m[k])
                m[k] -= moved
                m[ahead] += moved


@inline
def _share(forward: bool, h: float, links: Array, rows: Array, slopes: Array, spaces: Array, x: Array) -> None:
    """A substep's time counts mostly on the axis that an agent leaves by, or it would pay for time not spent."""
    states, size = spaces.shape[0], np.uint64(x.size)
    for k in range(size):
        x[k] = 0.0
    for axis in range(states):
        for k in range(size):
            x[k] += spaces[axis, _SHARE, k]
    for axis in range(states):
        work = spaces[axis]
        for k in range(size):
            work[_SHARE, k] /= x[k]
        for k in range(np.uint64(0) if forward else size):  # These are the source's terms, over the pivots.
            smooth = slopes[4 * axis + 1, k] - slopes[4 * axis + 2, k]
            side, excess = links[axis, OPEN, k], work[_EXCESS, k]
            outward = rows[states + 1 + axis, k] * links[axis, INVERSE_WIDTH, k] + excess + side * rows[axis, k]
            spared = abs(side) * outward * (slopes[4 * axis + 1, k] + side * slopes[4 * axis, k]) / 2
            source = h * (work[_SHARE, k] * rows[states, k] - excess * smooth + spared)
            work[_EXIT_COST, k] = (work[_EXIT_COST, k] + source) * work[_PIVOT, k]


@kernel()
def step(
    kernels: tuple[int, int], forward: bool, n: int, periodic: IntVector, least: Matrix, links: Tensor,
    exit_costs: Tensor, beside: IntMatrix, rows: Matrix, slopes: Matrix, dt: float, parts: int,
    v: Vector, means: Matrix,
) -> tuple[float, float]:  # fmt: skip
    """Move the masses `v` forward, or back the values `v` that have about these `slopes`, in `parts` substeps.

    `means` gets a row for each axis: its part of the mean mass over the step, or the mean value as it sees it.
    Return the mass that left, and what that paid. `kernels` are the addresses of `prepare` and `solve`.
    """
    states, size, h = links.shape[0], np.uint64(v.size), dt / parts
    spaces, rings = np.empty((states, _WORK_ROWS, v.size + _PADDING)), np.empty((states, v.size // n))
    x, explicit, upwind = np.empty(v.size), np.empty(states), np.empty(states, np.bool_)
    for axis in range(states):
        stride, work, ring = n ** (states - 1 - axis), spaces[axis], rings[axis]
        for k in range(size if periodic[axis] else np.uint64(0)):
            work[_SPIKE, k] = 0.0
        line = links[axis], exit_costs[axis], beside[2 * axis], beside[2 * axis + 1]
        motion = rows[axis], rows[states + 1 + axis], least[axis]
        call(kernels[0], (forward, n, stride, *line, *motion, h, work, ring, explicit[axis:]))
        if periodic[axis]:
            for k in range(size):
                work[_SPIKE, k] *= work[_PIVOT, k]
            call(kernels[1], (stride < 0, n, stride, work, ring, work[_SPIKE, : v.size]))
        excess = 0.0
        for k in range(size):
            means[axis, k], excess = 0.0, excess + work[_EXCESS, k]
        for k in range(np.uint64(0) if forward else size):
            work[_DIAGONAL, k] *= work[_PIVOT, k]
        upwind[axis] = excess != 0.0
    _share(forward, h, links, rows, slopes, spaces, x)
    for turn in range(states * parts):
        # The order of the axes alternates, which makes their splitting second order.
        place = turn if forward else states * parts - 1 - turn
        axis = place % states if place // states % 2 else states - 1 - place % states
        work, mean, ratio = spaces[axis], means[axis], explicit[axis] / (1.0 - explicit[axis])
        for k in range(size if forward else np.uint64(0)):
            x[k] = work[_PIVOT, k] * v[k]
        for k in range(np.uint64(0) if forward else size):
            x[k] = work[_DIAGONAL, k] * v[k] + work[_EXIT_COST, k]
        call(kernels[1], (periodic[axis] != 0, n, n ** (states - 1 - axis), work, rings[axis], x))
        for k in range(np.uint64(0) if forward else size):
            mean[k], v[k] = mean[k] + x[k], x[k] - ratio * v[k]
        for k in range(size if forward else np.uint64(0)):
            moved = work[_DIAGONAL, k] * x[k] - ratio * v[k]
            mean[k], v[k] = mean[k] + x[k], 0.0 if abs(moved) < _CANCELLED * ratio * abs(v[k]) else moved
        if forward and upwind[axis]:
            _sharpen(links[axis], beside[2 * axis], beside[2 * axis + 1], work, h, x, v)
    left, paid = 0.0, 0.0
    for axis in range(states):
        work, mean, implicit = spaces[axis], means[axis], 1.0 - explicit[axis]
        for k in range(size if forward else np.uint64(0)):
            left, paid = left + work[_LEAVE, k] * mean[k], paid + work[_EXIT_COST, k] * mean[k]
        for k in range(size):
            share = work[_SHARE, k]
            mean[k] *= (share if forward else implicit) / parts
    return left, paid
