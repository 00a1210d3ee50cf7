"""Minimisation of Q(x, a) + dt l(a) over the control a, at many points x: the Hamiltonian's minimisation in a scheme.

The best of some candidates is refined by proximal Newton steps in a trust region. Gradients and Hessians are finite
differences, since Q is only piecewise smooth. Points go through in blocks of vector lanes, and a lane drops out when
its step is negligible or gains what the quadratic model predicted. `limits` and `groups` are those of `newton`.
"""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.characteristics import LANES, Step
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.newton import TYPICAL, WORK_ROWS
from fipde_cli.kernels.primitives import call
from fipde_cli.kernels.proximal import LOWER, UPPER, add_costs
from fipde_cli.kernels.signatures import IntVector, Matrix, Tensor, Vector
from fipde_cli.kernels.stretched import Spline

_DIFFERENCE = 0.01  # of a control's size. It biases the minimum by about its square.
_SMALLEST_SIZE = 0.01  # of the typical size, for a control that passes through zero
_ROUNDING = 1e-13  # A second difference below this share of the Q-value is noise, and calls for longer differences.
_LONGER, _SHORTER = 30.0, 0.25  # the factors by which differences and trust regions change
_NEGLIGIBLE = 0.02  # of a difference: a step that is not worth trying
_AGREEMENT = 0.1  # If a step gains what the quadratic model predicts to within this share, it is final.
_STRIDE = LANES + 8  # Rows a power of two apart would compete for the same lines of the cache.

# The rows of a lane's state, before those of its control.
_SMOOTH, _TOTAL, _RADIUS, _DIFFERENCE_SCALE, _STATUS, _CONTROL = range(6)
# What is known of a lane in this round.
_ACTIVE, _BELOW_ROUNDING, _BLOCKED, _DONE = 0.0, 1.0, 2.0, 3.0
# The differences in each control: how far away its two points lie, what Q rises by at the first, and the slope.
_FIRST, _SECOND, _RISE, _SLOPE = range(4)


@kernel()
def minimise(
    lo: int, hi: int, kernels: tuple[int, int, int, int], for_q_value: tuple[int, int, int], step: Step,
    spline: Spline, limits: Matrix, groups: Matrix, pool: Matrix, neighbours: IntVector, rounds: int,
    x: Matrix, cells: Matrix, w: Matrix, start: Matrix, chosen: Matrix, ends: Matrix, q_values: Matrix,
) -> None:  # fmt: skip
    """Minimise the Q-value at the points lo to hi.

    The candidates are `start`, the start of the points `neighbours` further on, and the columns of `pool`. The
    minimisers go to `chosen`, and the feet of their characteristics to `ends`. `q_values` gets a row for the minimisers
    and a row for the starts.
    """
    (q_value, learn, newton, project), (code, _, _, dt, _, entries, _) = kernels, step
    states, controls, moving = x.shape[0], start.shape[0], ends.shape[0]
    # One array holds all that belongs to a lane, so that lanes can be moved up as others drop out.
    block = np.empty((_CONTROL + controls + moving + 2 * states + w.shape[0], _STRIDE))
    a = block[_CONTROL : _CONTROL + controls]
    given = block[_CONTROL + controls + moving :]
    here, cell, local = given[:states], given[states : 2 * states], given[2 * states :]
    point, kept = np.empty(LANES, np.uint64), np.empty(LANES, np.uint64)
    stages, shared = np.empty((4, states + 1 + 2 * entries.shape[0], _STRIDE)), np.empty((code[1], 1))
    registers, work = np.empty((code[2], _STRIDE)), np.empty((WORK_ROWS + controls, _STRIDE))
    tried, smooth = np.empty((controls + states, _STRIDE)), np.empty(LANES)
    trial, end = tried[:controls], tried[controls:]
    differences, hessian = np.empty((4, controls, _STRIDE)), np.empty((controls, controls, _STRIDE))
    candidates, points = 1 + neighbours.size + pool.shape[1], controls * (controls + 3) // 2

    for first in range(lo, hi, LANES):
        count = min(LANES, hi - first)
        for row in range(block.shape[0] - _CONTROL):
            k = row - controls - moving
            if k < 0:
                source = start[row] if row < controls else x[row - controls]
            else:
                source = x[k] if k < states else cells[k - states] if k < 2 * states else w[k - 2 * states]
            _copy(source[first:], count, block[_CONTROL + row])
        for i in range(np.uint64(count)):
            point[i], block[_STATUS, i], block[_TOTAL, i] = np.uint64(first) + i, _ACTIVE, math.inf
            block[_RADIUS, i] = block[_DIFFERENCE_SCALE, i] = 1.0
        # Each turn evaluates one control in every lane: a candidate, a point of the differences, or a Newton step.
        turn, k, j, last = 0, 0, 0, candidates + rounds * (points + 1) - 1
        while count:
            phase = -1 if turn < candidates else (turn - candidates) % (points + 1)
            if turn <= neighbours.size:
                shift = first + (neighbours[turn - 1] if turn else 0)
                for row in range(controls):
                    for i in range(count):
                        trial[row, i] = start[row, np.uint64(min(max(shift + i, 0), start.shape[1] - 1))]
            elif turn < candidates:
                for row in range(controls):
                    control = pool[row, turn - 1 - neighbours.size]
                    for i in range(np.uint64(count)):
                        trial[row, i] = control
            elif phase < points:
                # For each control k: its first point (j = -2), its second (j = -1), then with each earlier one.
                k, j = (0, -2) if phase == 0 else (k, j + 1) if j + 1 < k else (k + 1, -2)
                _shifted(count, k, j, limits, block, differences, trial)
            else:
                model = a, block[_RADIUS], differences[_SLOPE], hessian
                call(newton, (project, count, dt, limits, groups, *model, trial, work))
            call(
                q_value,
                (for_q_value, count, step, spline, here, cell, trial, local, stages, shared, registers, end, smooth),
            )
            kind = (0 if phase < 0 else 1 if phase < points else 2), k, j
            call(
                learn,
                (
                    count,
                    kind,
                    dt,
                    limits,
                    groups,
                    block,
                    tried[: controls + moving],
                    smooth,
                    differences,
                    hessian,
                    work,
                ),
            )
            if turn == 0:
                _copy(work[0], count, q_values[1, first:])
            if turn == candidates - 1 or phase == points:
                count = _retire(count, turn == last, point, kept, block, chosen, ends, q_values)
            turn += 1


@inline
def _copy(source: Array, count: int, target: Array) -> None:
    for i in range(np.uint64(count)):
        target[i] = source[i]


@inline
def _shifted(count: int, k: int, j: int, limits: Array, block: Array, differences: Array, trial: Array) -> None:
    """Write a point of the differences. They lie on both sides of the control, or on one if a bound is in the way."""
    n, lower, upper, least = np.uint64(count), limits[LOWER, k], limits[UPPER, k], _SMALLEST_SIZE * limits[TYPICAL, k]
    for i in range(n if j == -2 else np.uint64(0)):
        a = block[_CONTROL + k, i]
        h = min(block[_DIFFERENCE_SCALE, i] * _DIFFERENCE * (abs(a) + least), (upper - lower) / 3)
        differences[_FIRST, k, i] = -h if (a - h >= lower) & (a + h > upper) else h
        differences[_SECOND, k, i] = 2.0 * h if a - h < lower else -2.0 * h if a + h > upper else -h
    for row in range(trial.shape[0]):
        offset, moves = differences[_SECOND if j == -1 else _FIRST, row], row in (k, j)
        for i in range(n):
            trial[row, i] = block[_CONTROL + row, i] + (offset[i] if moves else 0.0)


@inline
def _retire(
    count: int, everyone: bool, point: Array, kept: Array, block: Array, chosen: Array, ends: Array, q_values: Array
) -> int:
    """Write out the lanes, and move up those that are not done. Return how many those are."""
    left, controls = np.uint64(0), chosen.shape[0]
    for i in range(np.uint64(0 if everyone else count)):
        kept[left] = i
        left += np.uint64((block[_STATUS, i] != _DONE) & (block[_TOTAL, i] != math.inf))
        block[_STATUS, i] = _ACTIVE
    if left == count:
        return count
    for row in range(-1, controls + ends.shape[0]):
        source = block[_TOTAL if row < 0 else _CONTROL + row]
        target = q_values[0] if row < 0 else chosen[row] if row < controls else ends[row - controls]
        for i in range(np.uint64(count)):
            target[point[i]] = source[i]
    for i in range(left):
        point[i] = point[kept[i]]
    for row in range(block.shape[0]):
        for i in range(left):
            block[row, i] = block[row, kept[i]]
    return int(np.int64(left))


@kernel(allocates=False, inner=True, outer=False)
def learn(
    count: int, kind: tuple[int, int, int], dt: float, limits: Matrix, groups: Matrix, block: Matrix, tried: Matrix,
    smooth: Vector, differences: Tensor, hessian: Tensor, work: Matrix,
) -> None:  # fmt: skip
    """Take in the Q-values `smooth` of the controls in the first rows of `tried`, whose other rows are their feet.

    `kind` starts with 0 for a candidate, 1 for the point (k, j) of the differences, or 2 for a Newton step. Except for
    the differences, the first row of `work` gets the Q-values with the nonsmooth cost.
    """
    n, total = np.uint64(count), work[0]
    if kind[0] == 1:
        _differentiate(n, kind[1], kind[2], block, smooth, differences, hessian)
        return
    _copy(smooth, count, total)
    add_costs(count, dt, limits, groups, tried, work[1], total)
    if kind[0] == 2:
        _adapt(n, limits, block, tried, smooth, differences, hessian, work)
    for row in range(-1, tried.shape[0]):
        source, target = (smooth, block[_SMOOTH]) if row < 0 else (tried[row], block[_CONTROL + row])
        for i in range(n):
            new, old = source[i], target[i]
            target[i] = new if total[i] < block[_TOTAL, i] else old
    for i in range(n):
        block[_TOTAL, i] = total[i] if total[i] < block[_TOTAL, i] else block[_TOTAL, i]


@inline
def _differentiate(n: int, k: int, j: int, block: Array, smooth: Array, differences: Array, hessian: Array) -> None:
    first, second, near, status = differences[_FIRST, k], differences[_SECOND, k], differences[_RISE, k], block[_STATUS]
    if j == -2:
        for i in range(n):
            near[i] = smooth[i] - block[_SMOOTH, i]
    elif j >= 0:
        for i in range(n):
            cross = (smooth[i] - block[_SMOOTH, i] - near[i] - differences[_RISE, j, i]) / (
                first[i] * differences[_FIRST, j, i]
            )
            hessian[k, j, i] = cross if abs(cross) < math.inf else 0.0
        _copy(hessian[k, j], np.int64(n), hessian[j, k])
    else:
        for i in range(n):
            p, q, rise = first[i], second[i], smooth[i] - block[_SMOOTH, i]
            to_first, to_second = near[i] / p, rise / q
            curvature = 2.0 * (to_first - to_second) / (p - q)
            regular = (p != 0.0) & (abs(rise + near[i]) < math.inf)
            # Against a forbidden control, the one side that is allowed says whether to back away from it.
            away = to_first if near[i] < 0.0 else to_second if rise < 0.0 else 0.0
            found = _BELOW_ROUNDING if abs(curvature) * p * p < _ROUNDING * abs(smooth[i]) else _ACTIVE
            differences[_SLOPE, k, i] = to_first - 0.5 * curvature * p if regular else away
            hessian[k, k, i] = curvature if regular else 0.0
            status[i] = max(status[i], found if regular else _BLOCKED if p else _ACTIVE)


@inline
def _adapt(
    n: int, limits: Array, block: Array, trial: Array, smooth: Array, differences: Array, hessian: Array, work: Array
) -> None:
    """After a Newton step, tell which lanes are done, and set the others' next radius and differences."""
    a, total, surprise, in_differences, in_radii = block[_CONTROL:], work[0], work[1], work[2], work[3]
    for i in range(n):
        surprise[i], in_differences[i], in_radii[i] = block[_SMOOTH, i] - smooth[i], 0.0, 0.0
    for k in range(limits.shape[1]):
        size = limits[TYPICAL, k]
        for i in range(n):
            move = trial[k, i] - a[k, i]
            surprise[i] += differences[_SLOPE, k, i] * move
            in_differences[i] = max(in_differences[i], abs(move / differences[_FIRST, k, i]) if move else 0.0)
            in_radii[i] = max(in_radii[i], abs(move) / (abs(a[k, i]) + size))
        for other in range(limits.shape[1]):
            for i in range(n):
                surprise[i] += 0.5 * hessian[k, other, i] * (trial[other, i] - a[other, i]) * (trial[k, i] - a[k, i])
    for i in range(n):
        status, radius, scale = block[_STATUS, i], block[_RADIUS, i], block[_DIFFERENCE_SCALE, i]
        gain, free = block[_TOTAL, i] - total[i], in_radii[i] < 0.9 * radius
        longer = (status == _BELOW_ROUNDING) & (scale >= 1.0) & (scale < _LONGER)
        as_predicted = (abs(surprise[i]) <= _AGREEMENT * gain) & free & (in_differences[i] <= 1.0 / _AGREEMENT)
        adapted = (radius if free else radius / _SHORTER) if gain > 0.0 else _SHORTER * in_radii[i]
        scale *= _SHORTER if (in_differences[i] <= 1.0) | (status == _BLOCKED) else 1.0
        done = (in_differences[i] <= _NEGLIGIBLE) | as_predicted | (scale < _SHORTER * _SHORTER)
        block[_STATUS, i] = _DONE if done & (not longer) else _ACTIVE
        block[_RADIUS, i], block[_DIFFERENCE_SCALE, i] = radius if longer else adapted, _LONGER if longer else scale
