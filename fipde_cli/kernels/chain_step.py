"""A time step of dV/dt + A V + f = 0 for the Markov chain of `markov_chain`, and of its transpose dm/dt = A^T m.

Each axis takes a theta step in turn: Crank-Nicolson, or more implicit where positivity needs that. Its explicit matrix
is D - r M, where M is the implicit one, D is diagonal and r = theta / (1 - theta). So a step is one tridiagonal solve
for each line of cells. The diffusion that upwinding adds is taken back wherever the solution is smooth, so the scheme
is second order without noise too.

The lines are cut into pieces, which any number of threads may share. A phase is too short to wake a thread for, so all
threads stay within the kernel `step`, and wait there for the end of each phase. No sum crosses a line and no arithmetic
is reordered, so the result does not depend on the pieces.
"""

from typing import Any

import numpy as np

from fipde_cli.arrays import LINE, Array, aligned
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.markov_chain import DOWN, INVERSE_WIDTH, OPEN, OUT_DOWN, OUT_UP, UP
from fipde_cli.kernels.primitives import call, from_bits, increment, to_bits, wait_until
from fipde_cli.kernels.signatures import IntMatrix, IntVector, Matrix, Tensor, Vector

_MOST_TAKEN = 0.45  # of a cell's mass by one correction, so that two leave some
_WHOLE = 2.0**40  # Theta is a multiple of its inverse. Then 1 - theta is exact, and fast rates leak no mass.
_CANCELLED = 1e-14  # A difference below this share of its terms is rounding, which could make a mass negative.
_PIECE_CELLS, _PIECE_LINES = 2048, 16  # at least. Smaller pieces read too little from each place in memory.
_PIECES_PER_THREAD = 4  # This many even out threads of different speeds.
_ONE: Any = np.uint64(1)

# The rows of one axis's work space. The first three are rates times the substep.
_FALL, _RISE, _LEAVE, _EXIT_COST, _EXCESS, _SHARE = range(6)
_DIAGONAL, _LOWER, _PIVOT, _UPPER, _SPIKE, _SOLUTION, _WORK_ROWS = range(6, 13)
_FASTEST, _MOST_EXCESS = range(2)  # what each piece finds along each axis
_RATES, _MATRIX, _FACTORS, _SOURCES, _SUBSTEPS = range(5)  # the first phases
_THREADS, _FINISHED, _CLAIMS = range(3)  # the counts: of threads, of finished tasks, and then of claims to each task

# The counts, the findings of the pieces, each axis's rows, and the links that close periodic lines.
Workspace = tuple[IntVector, Tensor, Tensor, Matrix]


def workspace(states: int, n: int, parts: int, threads: int) -> tuple[int, Workspace]:
    """Return how many of the threads a step can use, and its work space."""
    size, lines, phases = n**states, n ** (states - 1), _SUBSTEPS + (states - 1) * parts + 2
    pieces = min(size // _PIECE_CELLS, lines // _PIECE_LINES, n)
    threads = max(min(threads, pieces // _PIECES_PER_THREAD), 1)
    pieces = threads * _PIECES_PER_THREAD if threads > 1 else 1
    # Rows a power of two apart would compete for the same lines of the cache.
    counts, rows = np.zeros(_CLAIMS + phases * pieces, np.int64), aligned(states, _WORK_ROWS, size + LINE)
    return threads, (counts, np.empty((2, states, pieces)), rows, np.empty((states, lines)))


def exits(space: Workspace) -> list[float]:
    """Return the mass that left during a forward step, and what it paid."""
    return [float(space[2][:, row, :-LINE].sum()) for row in (_LEAVE, _EXIT_COST)]


@inline
def _runs(n: int, stride: int, lines: int, lo: int, hi: int) -> tuple[Any, Any, Any, Any]:
    """Return the cells of the lines lo to hi as runs in memory: their start and end, their spacing and their length."""
    across = stride == lines > 1  # The first axis's lines cross all of the memory.
    spacing = stride if stride > 1 else (hi - lo) * n
    start, end, length = lo if across else lo * n, lines * n if across else hi * n, hi - lo if across else spacing
    return np.uint64(start), np.uint64(end), np.uint64(spacing), np.uint64(length)


@inline
def _four_lines(first: Any, n: Any, end: Any) -> tuple[Any, Any, Any, Any]:
    """Along the last axis each entry waits for the one before, so four lines go side by side. The last may repeat."""
    last = end - n
    return first, min(first + n, last), min(first + n + n, last), min(first + n + n + n, last)


@kernel(exact=True, allocates=False, inner=True, outer=False)
def solve(periodic: bool, cells: int, stride: int, lo: int, hi: int, work: Matrix, ring: Vector, x: Vector) -> None:
    """Solve on the lines lo to hi with the factors in `work`, for a right side that is divided by the pivots."""
    (start, end, spacing, length), n = _runs(cells, stride, ring.size, lo, hi), np.uint64(cells)
    span = (end - start - _ONE) // spacing * spacing  # from the first run to the last
    for way in range(2):
        factors = work[_UPPER if way else _LOWER]
        for done in range(spacing, span + _ONE, spacing):
            first = start + span - done if way else start + done
            target, factor, source = x[first:], factors[first:], x[first + spacing if way else first - spacing :]
            for k in range(length):
                target[k] += factor[k] * source[k]
        for first in range(start, end if stride == 1 else start, np.uint64(4) * n):
            (a, b, c, d), p, q, r, s = _four_lines(first, n, end), 0.0, 0.0, 0.0, 0.0
            for done in range(n):
                i = n - _ONE - done if way else done
                p, q = x[a + i] + factors[a + i] * p, x[b + i] + factors[b + i] * q
                r, s = x[c + i] + factors[c + i] * r, x[d + i] + factors[d + i] * s
                x[a + i], x[b + i], x[c + i], x[d + i] = p, q, r, s
    # The link that closes a periodic line is a change of rank one, after Sherman and Morrison.
    for line in range(lo, hi if periodic else lo):
        first_cell, spike = line // stride * stride * cells + line % stride, work[_SPIKE]
        last = first_cell + (cells - 1) * stride
        share = (x[first_cell] + ring[line] * x[last]) / (1.0 - spike[first_cell] - ring[line] * spike[last])
        for cell in range(first_cell, last + 1, stride):
            x[cell] += share * spike[cell]


@inline
def _factorise(periodic: bool, cells: int, stride: int, lo: int, hi: int, work: Array, ring: Array) -> None:
    """Replace the diagonal by the inverses of the pivots, and divide the other rows by the pivots."""
    (start, end, spacing, length), n = _runs(cells, stride, ring.size, lo, hi), np.uint64(cells)
    lower, pivot, upper, spike = work[_LOWER], work[_PIVOT], work[_UPPER], work[_SPIKE]
    for line in range(lo, hi):
        head = line // stride * stride * cells + line % stride
        tail = head + (cells - 1) * stride
        ring[line] = lower[head] / pivot[head]
        if lower[head] or upper[tail]:
            spike[head], spike[tail] = pivot[head], upper[tail]
            pivot[head] *= 2.0
            pivot[tail] += upper[tail] * ring[line]
        lower[head] = upper[tail] = 0.0
    for first in range(start, end if stride > 1 else start, spacing):
        before = first - spacing if first > start else first  # The first entries have no lower neighbour to count.
        own, left, right, previous = pivot[first:], lower[first:], upper[before:], pivot[before:]
        for k in range(length):
            own[k] = 1.0 / (own[k] - left[k] * right[k] * previous[k])
    for first in range(start, end if stride == 1 else start, np.uint64(4) * n):
        (a, b, c, d), p, q, r, s = _four_lines(first, n, end), 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            p, q = 1.0 / (pivot[a + i] - lower[a + i] * p), 1.0 / (pivot[b + i] - lower[b + i] * q)
            r, s = 1.0 / (pivot[c + i] - lower[c + i] * r), 1.0 / (pivot[d + i] - lower[d + i] * s)
            pivot[a + i], pivot[b + i], pivot[c + i], pivot[d + i] = p, q, r, s
            p, q, r, s = p * upper[a + i], q * upper[b + i], r * upper[c + i], s * upper[d + i]
    for row in (_LOWER, _UPPER, _SPIKE):
        for first in range(start, end if periodic or row != _SPIKE else start, spacing):
            entries, inverse = work[row, first:], pivot[first:]
            for k in range(length):
                entries[k] *= inverse[k]


@inline
def _explicit_share(fastest: Array) -> float:
    """Return 1 - theta: a half, or less for positivity. If it varied, a uniform density would not stay uniform."""
    most = to_bits(2.0)
    for rate in fastest:
        most = max(most, to_bits(rate))
    return np.floor(_WHOLE / from_bits(most)) / _WHOLE


@kernel(exact=True, allocates=False, inner=True, outer=False)
def prepare(
    task: tuple[int, int, int, int], forward: bool, periodic: bool, n: int, stride: int, link: Matrix,
    exit_cost: Matrix, below: IntVector, above: IntVector, drift: Vector, variance: Vector, least: Vector, h: float,
    work: Matrix, ring: Vector, fastest: Vector, most_excess: Vector,
) -> None:  # fmt: skip
    """Write one axis's rates, its matrix or the factors. The `task` is the phase, the piece and its range of lines."""
    phase, piece, lo, hi = task
    start, end = np.uint64(lo * n), np.uint64(hi * n)
    if phase == _RATES:
        most = greatest = to_bits(0.0)  # Integer extremes vectorise.
        for k in range(start, end):
            spread = variance[k] * link[INVERSE_WIDTH, k]
            work[_EXCESS, k] = excess = max(max(abs(drift[k]), least[k]) - spread, 0.0)
            work[_LOWER, k] = h * max(spread + excess - drift[k], 0.0)
            work[_UPPER, k] = h * max(spread + excess + drift[k], 0.0)
            greatest = max(greatest, to_bits(excess))
        for k in range(start, end):
            out_down, out_up = work[_LOWER, k] * link[OUT_DOWN, k], work[_UPPER, k] * link[OUT_UP, k]
            work[_LEAVE, k] = out_down + out_up
            work[_EXIT_COST, k] = out_down * exit_cost[0, k] + out_up * exit_cost[1, k]
        for k in range(start, end):
            down, up, at_the_edge = work[_LOWER, k], work[_UPPER, k], link[INVERSE_WIDTH, k]
            work[_FALL, k], work[_RISE, k] = fall, rise = down * link[DOWN, k], up * link[UP, k]
            # A curved exit may pass arbitrarily near a centre. It counts here as if it were half a cell away.
            leaving = down * min(link[OUT_DOWN, k], at_the_edge) + up * min(link[OUT_UP, k], at_the_edge)
            most = max(most, to_bits(fall + rise + leaving))
        fastest[piece], most_excess[piece] = from_bits(most), from_bits(greatest)
    elif phase == _MATRIX:
        explicit = _explicit_share(fastest)
        ratio = explicit / (1.0 - explicit)
        for k in range(start, end):
            total = work[_FALL, k] + work[_RISE, k] + work[_LEAVE, k]
            early = min(explicit * total, 1.0)  # The rest of a very fast exit is implicit.
            work[_PIVOT, k], work[_SHARE, k] = 1.0 + total - early, total * total + 0.25
            work[_DIAGONAL, k] = 1.0 - early + ratio * (1.0 + total - early)
        for k in range(start, end if forward else start):
            work[_LOWER, k] = (1.0 - explicit) * work[_RISE, np.uint64(below[k])]
            work[_UPPER, k] = (1.0 - explicit) * work[_FALL, np.uint64(above[k])]
        for k in range(start, start if forward else end):
            work[_LOWER, k], work[_UPPER, k] = (1.0 - explicit) * work[_FALL, k], (1.0 - explicit) * work[_RISE, k]
        for k in range(start, end if periodic else start):
            work[_SPIKE, k] = 0.0
    else:
        _factorise(periodic, n, stride, lo, hi, work, ring)


@inline
def _sources(
    forward: bool, start: Any, end: Any, h: float, links: Array, rows: Array, slopes: Array, spaces: Array, x: Array
) -> None:
    """A substep's time counts mostly on the axis that an agent leaves by, or it would pay for time not spent."""
    states = spaces.shape[0]
    for k in range(start, end):
        x[k] = 0.0
    for axis in range(states):
        for k in range(start, end):
            x[k] += spaces[axis, _SHARE, k]
    for axis in range(states):
        work = spaces[axis]
        for k in range(start, end):
            work[_SHARE, k] /= x[k]
        for k in range(start, start if forward else end):  # The right side's terms are divided by the pivots.
            smooth = slopes[4 * axis + 1, k] - slopes[4 * axis + 2, k]
            side, excess = links[axis, OPEN, k], work[_EXCESS, k]
            outward = rows[states + 1 + axis, k] * links[axis, INVERSE_WIDTH, k] + excess + side * rows[axis, k]
            spared = abs(side) * outward * (slopes[4 * axis + 1, k] + side * slopes[4 * axis, k]) / 2
            source = h * (work[_SHARE, k] * rows[states, k] - excess * smooth + spared)
            work[_EXIT_COST, k] = (work[_EXIT_COST, k] + source) * work[_PIVOT, k]
        for k in range(start, start if forward else end):
            work[_DIAGONAL, k] *= work[_PIVOT, k]


@inline
def _sharpen(runs: Any, link: Array, below: Array, above: Array, work: Array, h: float, held: Array, m: Array) -> None:
    """Take back upwinding's diffusion of the masses, with van Leer's limiter. `held` is overwritten."""
    (start, end, spacing, length), flux = runs, held
    for first in range(start, end, spacing):
        for k in range(first, first + length):
            flux[k] = h * work[_EXCESS, k] * held[k]
    for first in range(start, end, spacing):
        for k in range(first, first + length):
            if flux[k] > 0.0 and link[DOWN, k] * link[UP, k] > 0.0:
                upwards = work[_RISE, k] > work[_FALL, k]
                ahead = np.uint64(above[k] if upwards else below[k])
                p, q = flux[ahead] - flux[k], flux[k] - flux[np.uint64(below[k] if upwards else above[k])]
                if p * q > 0.0:
                    wanted = link[INVERSE_WIDTH, k] * p * q / (p + q)
                    moved = min(max(wanted, -_MOST_TAKEN * m[ahead]), _MOST_TAKEN * m[k])
                    m[k] -= moved
                    m[ahead] += moved


@inline
def _right_side(forward: bool, runs: Any, work: Array, v: Array, x: Array) -> None:
    start, end, spacing, length = runs
    for first in range(start, end, spacing):
        old, side, source = v[first:], x[first:], work[_EXIT_COST, first:]
        factor = work[_PIVOT if forward else _DIAGONAL, first:]
        for k in range(length if forward else np.uint64(0)):
            side[k] = factor[k] * old[k]
        for k in range(np.uint64(0) if forward else length):
            side[k] = factor[k] * old[k] + source[k]


@inline
def _advance(forward: bool, runs: Any, ratio: float, work: Array, x: Array, v: Array, mean: Array) -> None:
    """Finish a substep from the solution x of its implicit part."""
    start, end, spacing, length = runs
    for first in range(start, end, spacing):
        diagonal, solved, own, total = work[_DIAGONAL, first:], x[first:], v[first:], mean[first:]
        for k in range(length if forward else np.uint64(0)):
            moved = diagonal[k] * solved[k] - ratio * own[k]
            total[k], own[k] = total[k] + solved[k], 0.0 if abs(moved) < _CANCELLED * ratio * abs(own[k]) else moved
        for k in range(np.uint64(0) if forward else length):
            total[k], own[k] = total[k] + solved[k], solved[k] - ratio * own[k]


@inline
def _axis_of(forward: bool, turn: int, states: int, parts: int) -> int:
    """The order of the axes alternates, which makes their splitting second order."""
    place = turn if forward else states * parts - 1 - turn
    return place % states if place // states % 2 else states - 1 - place % states


@inline
def _turns(phase: int, states: int, parts: int) -> tuple[int, int]:
    """Return the range of turns in a phase. A substep ends on the axis that the next begins on, so those are joined."""
    if states == 1:
        return 0, parts
    first, end = phase + max(phase - 1, 0) // (states - 1), phase + 1 + phase // (states - 1)
    return first, min(end, states * parts)


@kernel(exact=True, allocates=False)
def step(
    kernels: tuple[int, int], forward: bool, n: int, periodic: IntVector, least: Matrix, links: Tensor,
    exit_costs: Tensor, beside: IntMatrix, rows: Matrix, slopes: Matrix, dt: float, parts: int,
    threads: int, space: Workspace, v: Vector, means: Matrix,
) -> None:  # fmt: skip
    """Move the masses `v` forward, or back the values `v` that have about these `slopes`, in `parts` substeps.

    `means` gets a row for each axis: its part of the mean mass over the step, or the mean value as
    it sees it. `kernels` are the addresses of `prepare` and `solve`. Up to `threads` may call this at once.
    """
    (counts, found, spaces, rings), states, h = space, links.shape[0], dt / parts
    lines, pieces, tasks = rings.shape[1], found.shape[2], counts.size - _CLAIMS
    # A thread begins each phase at the same piece, whose arrays are in its core's cache. Then it helps with the others.
    own, last_phase = increment(counts, _THREADS) * pieces // threads, tasks // pieces - 1
    for task in range(tasks):
        phase, piece = task // pieces, (task + own) % pieces
        wait_until(counts, _FINISHED, phase * pieces)
        if increment(counts, _CLAIMS + phase * pieces + piece):
            continue
        lo, hi = n * piece // pieces * lines // n, n * (piece + 1) // pieces * lines // n
        start, end = np.uint64(lo * n), np.uint64(hi * n)
        for axis in range(states if phase < _SOURCES else 0):
            stride, closed, work, ring = n ** (states - 1 - axis), periodic[axis] != 0, spaces[axis], rings[axis]
            line = n, stride, links[axis], exit_costs[axis], beside[2 * axis], beside[2 * axis + 1]
            motion = rows[axis], rows[states + 1 + axis], least[axis], h
            out = work, ring, found[_FASTEST, axis], found[_MOST_EXCESS, axis]
            call(kernels[0], ((phase, piece, lo, hi), forward, closed, *line, *motion, *out))
            if closed and phase == _FACTORS:
                call(kernels[1], (not closed, n, stride, lo, hi, work, ring, work[_SPIKE, : v.size]))
        if phase == _SOURCES:
            for axis in range(states):
                for k in range(start, end):
                    means[axis, k] = 0.0
            _sources(forward, start, end, h, links, rows, slopes, spaces, spaces[-1, _SOLUTION])
        first_turn, end_turn = _turns(phase - _SUBSTEPS, states, parts)
        for turn in range(first_turn, end_turn if _SUBSTEPS <= phase < last_phase else first_turn):
            axis = _axis_of(forward, turn, states, parts)
            stride, work, explicit = n ** (states - 1 - axis), spaces[axis], _explicit_share(found[_FASTEST, axis])
            runs, x, upwinding = _runs(n, stride, lines, lo, hi), work[_SOLUTION], 0.0
            _right_side(forward, runs, work, v, x)
            call(kernels[1], (periodic[axis] != 0, n, stride, lo, hi, work, rings[axis], x))
            _advance(forward, runs, explicit / (1.0 - explicit), work, x, v, means[axis])
            for other in range(pieces if forward else 0):
                upwinding += found[_MOST_EXCESS, axis, other]
            if upwinding:
                _sharpen(runs, links[axis], beside[2 * axis], beside[2 * axis + 1], work, h, x, v)
        for axis in range(states if phase == last_phase else 0):
            work, mean, implicit = spaces[axis], means[axis], 1.0 - _explicit_share(found[_FASTEST, axis])
            for k in range(start, end if forward else start):
                work[_LEAVE, k], work[_EXIT_COST, k] = work[_LEAVE, k] * mean[k], work[_EXIT_COST, k] * mean[k]
            for k in range(start, end):
                share = work[_SHARE, k]
                mean[k] *= (share if forward else implicit) * (1 / parts)
        increment(counts, _FINISHED)
