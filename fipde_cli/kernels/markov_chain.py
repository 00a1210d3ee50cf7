"""Kushner's Markov chain approximation: a time step of dV/dt + A V + f = 0, and its transpose dm/dt = A^T m.

Each axis takes a theta step in turn: Crank-Nicolson, or more implicit where positivity needs that.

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
from fipde_cli.kernels.primitives import call
from fipde_cli.kernels.signatures import IntMatrix, IntVector, Matrix, Tensor, Vector
from fipde_cli.kernels.stretched import Spline

# OPEN is -1 or 1 where the grid ends and the states go on. An agent is turned back there, but pays for any rise of the
# value that it was spared, since a minimiser would otherwise seek that edge out.
DOWN, UP, OUT_DOWN, OUT_UP, OPEN, INVERSE_WIDTH = range(6)
_MOST_TAKEN = 0.45  # of a cell's mass by one correction, so that two leave some

# The rows of one axis's work space. The first three are rates times the substep.
_FALL, _RISE, _LEAVE, _EXIT_COST, _EXCESS, _SHARE = range(6)
_BELOW, _STAYS, _ABOVE, _LOWER, _PIVOT, _UPPER, _SPIKE, _WORK_ROWS = range(6, 14)
_LINES: Any = np.uint64(8)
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
def _sweep(work: Array, n: Any, stride: Any, x: Array) -> None:
    """Many lines are solved side by side, since each entry of one waits for the last."""
    size, lower, pivot, upper = np.uint64(x.size), work[_LOWER], work[_PIVOT], work[_UPPER]
    for k in range(size):
        x[k] *= pivot[k]
    if stride > _ONE:
        for first in range(stride, size, stride):
            _add_product(x[first:], lower[first:], x[first - stride :], stride)
        for done in range(stride, size, stride):
            first = size - stride - done
            _add_product(x[first:], upper[first:], x[first + stride :], stride)
        return
    for first in range(np.uint64(0), size, _LINES * n):
        end = min(first + _LINES * n, size)
        for i in range(_ONE, n):
            for k in range(first + i, end, n):
                x[k] += lower[k] * x[k - _ONE]
        for i in range(_ONE, n):
            for k in range(first + n - _ONE - i, end, n):
                x[k] += upper[k] * x[k + _ONE]


@inline
def _add_product(total: Array, p: Array, q: Array, count: Any) -> None:
    for k in range(count):
        total[k] += p[k] * q[k]


@inline
def _explicit_part(work: Array, forward: bool, stride: Any, x: Array, out: Array) -> None:
    """The links that close a periodic line are left to `_around`."""
    rest = np.uint64(x.size) - stride
    for k in range(np.uint64(x.size)):
        out[k] = work[_STAYS, k] * x[k] + (0.0 if forward else work[_EXIT_COST, k])
    _add_product(out[stride:], work[_BELOW, stride:], x, rest)
    _add_product(out, work[_ABOVE], x[stride:], rest)


@inline
def _around(n: int, stride: int, ring: Array, x: Array, out: Array) -> None:
    for line in range(ring.shape[1]):
        first = line // stride * stride * n + line % stride
        out[first] += ring[1, line] * x[first + (n - 1) * stride]
        out[first + (n - 1) * stride] += ring[2, line] * x[first]


@inline
def _prepare(
    forward: bool, n: int, stride: int, link: Array, exit_cost: Array, below: Array, above: Array, drift: Array,
    variance: Array, least: Array, h: float, work: Array, ring: Array,
) -> float:  # fmt: skip
    """Write the rates and the implicit part's factors. Return the explicit share: half, or less for positivity."""
    size = np.uint64(drift.size)
    for k in range(size):
        spread = variance[k] * link[INVERSE_WIDTH, k]
        excess = max(max(abs(drift[k]), least[k]) - spread, 0.0)
        down, up = h * max(spread + excess - drift[k], 0.0), h * max(spread + excess + drift[k], 0.0)
        out_down, out_up = down * link[OUT_DOWN, k], up * link[OUT_UP, k]
        work[_FALL, k], work[_RISE, k], work[_LEAVE, k] = down * link[DOWN, k], up * link[UP, k], out_down + out_up
        work[_EXIT_COST, k], work[_EXCESS, k] = out_down * exit_cost[0, k] + out_up * exit_cost[1, k], excess
        # A curved exit may pass arbitrarily near a centre. It counts here as if it were half a cell away.
        at_the_edge = link[INVERSE_WIDTH, k]
        leaving = down * min(link[OUT_DOWN, k], at_the_edge) + up * min(link[OUT_UP, k], at_the_edge)
        work[_PIVOT, k] = work[_FALL, k] + work[_RISE, k] + leaving
    # One share serves all links between cells, or a uniform density would not stay uniform.
    fastest = 2.0
    for k in range(size):
        fastest = max(fastest, work[_PIVOT, k])
    explicit = 1.0 / fastest
    for k in range(size):
        total = work[_FALL, k] + work[_RISE, k] + work[_LEAVE, k]
        early = min(explicit * total, 1.0)  # The rest of a very fast exit is implicit.
        work[_STAYS, k], work[_SHARE, k] = 1.0 - early, total * total + 0.25
        work[_PIVOT, k], work[_SPIKE, k] = 1.0 + total - early, 0.0
    for k in range(size):
        down = work[_RISE, np.uint64(below[k])] if forward else work[_FALL, k]
        up = work[_FALL, np.uint64(above[k])] if forward else work[_RISE, k]
        work[_BELOW, k], work[_ABOVE, k] = explicit * down, explicit * up
        work[_LOWER, k], work[_UPPER, k] = (1.0 - explicit) * down, (1.0 - explicit) * up
    # The link that closes a periodic line is a change of rank one, after Sherman and Morrison.
    for line in range(ring.shape[1]):
        first = line // stride * stride * n + line % stride
        last = first + (n - 1) * stride
        ring[0, line] = work[_LOWER, first] / work[_PIVOT, first]
        if work[_LOWER, first] or work[_UPPER, last]:
            work[_SPIKE, first], work[_SPIKE, last] = work[_PIVOT, first], work[_UPPER, last]
            work[_PIVOT, first] *= 2.0
            work[_PIVOT, last] += work[_UPPER, last] * ring[0, line]
        ring[1, line], ring[2, line] = work[_BELOW, first], work[_ABOVE, last]
        work[_LOWER, first] = work[_UPPER, last] = work[_BELOW, first] = work[_ABOVE, last] = 0.0
    apart = np.uint64(stride)
    for k in range(size):
        work[_PIVOT, k] = 1.0 / (work[_PIVOT, k] - (work[_LOWER, k] * work[_UPPER, k - apart] if k >= apart else 0.0))
        work[_LOWER, k] *= work[_PIVOT, k]
        work[_UPPER, k] *= work[_PIVOT, k]
    return explicit


@inline
def _close_rings(n: int, stride: int, spike: Array, ring: Array, x: Array) -> None:
    for line in range(ring.shape[1]):
        first = line // stride * stride * n + line % stride
        last = first + (n - 1) * stride
        share = (x[first] + ring[0, line] * x[last]) / (1.0 - spike[first] - ring[0, line] * spike[last])
        for k in range(first, last + 1, stride):
            x[k] += share * spike[k]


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
        for k in range(np.uint64(0) if forward else size):
            smooth = slopes[4 * axis + 1, k] - slopes[4 * axis + 2, k]
            side, excess = links[axis, OPEN, k], work[_EXCESS, k]
            outward = rows[states + 1 + axis, k] * links[axis, INVERSE_WIDTH, k] + excess + side * rows[axis, k]
            spared = abs(side) * outward * (slopes[4 * axis + 1, k] + side * slopes[4 * axis, k]) / 2
            work[_EXIT_COST, k] += h * (work[_SHARE, k] * rows[states, k] - excess * smooth + spared)


@kernel()
def step(
    forward: bool, n: int, periodic: IntVector, least: Matrix, links: Tensor, exit_costs: Tensor, beside: IntMatrix,
    rows: Matrix,
    slopes: Matrix, dt: float, parts: int, v: Vector, means: Matrix,
) -> tuple[float, float]:  # fmt: skip
    """Move the masses `v` forward, or back the values `v` that have about these `slopes`, in `parts` substeps.

    `means` gets a row for each axis: its part of the mean mass over the step, or the mean value as it sees it.
    Returns the mass that left, and what that paid.
    """
    states, size, h = links.shape[0], np.uint64(v.size), dt / parts
    spaces, rings, x = np.empty((states, _WORK_ROWS, v.size)), np.empty((states, 3, v.size // n)), np.empty(v.size)
    explicit = np.empty(states)
    for axis in range(states):
        stride, work, drift, variance = n ** (states - 1 - axis), spaces[axis], rows[axis], rows[states + 1 + axis]
        link, exit_cost, below, above = links[axis], exit_costs[axis], beside[2 * axis], beside[2 * axis + 1]
        explicit[axis] = _prepare(
            forward, n, stride, link, exit_cost, below, above, drift, variance, least[axis], h, work, rings[axis]
        )
        if periodic[axis]:
            _sweep(work, np.uint64(n), np.uint64(stride), work[_SPIKE])
        for k in range(size):
            means[axis, k] = 0.0
    _share(forward, h, links, rows, slopes, spaces, x)
    left, paid = 0.0, 0.0
    for turn in range(states * parts):
        # The order of the axes alternates, which makes their splitting second order.
        place = turn if forward else states * parts - 1 - turn
        axis = place % states if place // states % 2 else states - 1 - place % states
        stride, work, mean, ring = n ** (states - 1 - axis), spaces[axis], means[axis], rings[axis]
        for half in range(2):  # The transpose has the two halves in the other order.
            if half == (1 if forward else 0):
                _explicit_part(work, forward, np.uint64(stride), x if forward else v, v if forward else x)
                if periodic[axis]:
                    _around(n, stride, ring, x if forward else v, v if forward else x)
                continue
            for k in range(size if forward else np.uint64(0)):
                x[k] = v[k]
            _sweep(work, np.uint64(n), np.uint64(stride), x)
            if periodic[axis]:
                _close_rings(n, stride, work[_SPIKE], ring, x)
        if not forward:
            early = explicit[axis]
            for k in range(size):
                mean[k] += (x[k] + early * (v[k] - x[k])) / parts
                v[k] = x[k]
            continue
        excess = 0.0
        for k in range(size):
            mean[k] += work[_SHARE, k] * x[k] / parts
        for k in range(size):
            left, paid, excess = (
                left + work[_LEAVE, k] * x[k],
                paid + work[_EXIT_COST, k] * x[k],
                excess + work[_EXCESS, k],
            )
        if excess:
            _sharpen(links[axis], beside[2 * axis], beside[2 * axis + 1], work, h, x, v)
    return left, paid
