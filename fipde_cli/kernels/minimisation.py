"""Minimisation of Q(x, a) + dt l(a) over the control a, at many points x: the Hamiltonian's minimisation in a scheme.

The best of some candidates is refined by proximal Newton steps in a trust region. Gradients and Hessians are finite
differences, since Q is only piecewise smooth. Points go through in blocks of vector lanes, and a lane drops out when
its step is negligible or gains what the quadratic model predicted.

`limits` has rows of l1 weights, lower and upper bounds, and typical sizes. `groups` has a row for each control whose
components share a term: first component, size, l2 weight, radius, whether it lies on the simplex, and entropy weight.
"""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.characteristics import LANES, Step
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.primitives import call
from fipde_cli.kernels.signatures import IntVector, Matrix, Tensor
from fipde_cli.kernels.stretched import Spline

_DIFFERENCE = 0.01  # of a control's size. It biases the minimum by about its square.
_SMALLEST_SIZE = 0.01  # of the typical size, for a control that passes through zero
_ROUNDING = 1e-13  # A second difference below this share of the Q-value is noise, and calls for longer differences.
_LONGER, _SHORTER = 30.0, 0.25  # the factors by which differences and trust regions change
_NEGLIGIBLE = 0.02  # of a difference: a step that is not worth trying
_AGREEMENT = 0.1  # If a step gains what the quadratic model predicts to within this share, it is final.
# Coordinate descent on the quadratic model ends when a sweep changes the step by this share, or after so many sweeps.
_SWEEPS, _SETTLED = 60, 1e-3

# The rows of a lane's state, before those of its control.
_SMOOTH, _TOTAL, _RADIUS, _DIFFERENCE_SCALE, _PREDICTED, _CONTROL = range(6)


@inline
def _nonsmooth(a: Array, i: int, limits: Array, groups: Array) -> float:
    total = 0.0
    for k in range(limits.shape[1]):
        total += limits[0, k] * abs(a[k, i])
    for g in range(groups.shape[0]):
        square = 0.0
        for k in range(int(groups[g, 0]), int(groups[g, 0] + groups[g, 1])):
            square += a[k, i] * a[k, i]
            total += groups[g, 5] * a[k, i] * math.log(a[k, i]) if groups[g, 5] and a[k, i] > 0.0 else 0.0
        total += groups[g, 2] * math.sqrt(square)
    return total


@kernel(allocates=False, inner=True, outer=False)
def newton(
    project: int, count: int, dt: float, limits: Matrix, groups: Matrix,
    lanes: Matrix, gradient: Matrix, hessian: Tensor, trial: Matrix, column: Matrix,
) -> None:  # fmt: skip
    """Minimise each lane's quadratic model plus the nonsmooth cost in its trust region, one control after another."""
    controls, a = limits.shape[1], lanes[_CONTROL:]
    for i in range(count):
        for k in range(controls):
            trial[k, i] = a[k, i]
        for _ in range(_SWEEPS if controls > 1 else 1):
            change, length, k, g = 0.0, 0.0, 0, 0
            while k < controls:
                grouped = g < groups.shape[0] and groups[g, 0] == k
                end, metric = k + (int(groups[g, 1]) if grouped else 1), 1e-300
                for j in range(k, end):
                    derivative, weight = gradient[j, i], 0.0
                    for other in range(controls):
                        derivative += hessian[j, other, i] * (trial[other, i] - a[other, i])
                        weight += abs(hessian[j, other, i]) if k <= other < end and other != j else 0.0
                    # Where Q is flat or concave, the step runs far beyond the radius and is cut there.
                    radius = lanes[_RADIUS, i] * (abs(a[j, i]) + limits[3, j])
                    metric = max(
                        metric, hessian[j, j, i] + weight, 1e-6 * (abs(derivative) + dt * limits[0, j]) / radius
                    )
                    column[j, 0] = derivative
                for j in range(k, end):
                    free = trial[j, i] - column[j, 0] / metric
                    column[j, 0] = math.copysign(max(abs(free) - dt * limits[0, j] / metric, 0.0), free)
                if grouped:
                    call(project, (column[k:end], dt / metric, groups[g]))
                share = 1.0
                for j in range(k, end):
                    column[j, 0] = min(max(column[j, 0], limits[1, j]), limits[2, j]) + 0.0
                    radius = lanes[_RADIUS, i] * (abs(a[j, i]) + limits[3, j])
                    share = (
                        radius / abs(column[j, 0] - a[j, i]) if share * abs(column[j, 0] - a[j, i]) > radius else share
                    )
                for j in range(k, end):
                    new = column[j, 0] if share == 1.0 else a[j, i] + share * (column[j, 0] - a[j, i])
                    change += abs(new - trial[j, i]) / limits[3, j]
                    length, trial[j, i] = length + abs(new - a[j, i]) / limits[3, j], new
                k, g = end, g + 1 if grouped else g
            if change <= _SETTLED * length:
                break
        predicted = dt * (_nonsmooth(a, i, limits, groups) - _nonsmooth(trial, i, limits, groups))
        for k in range(controls):
            mean_gradient = gradient[k, i]
            for other in range(controls):
                mean_gradient += 0.5 * hessian[k, other, i] * (trial[other, i] - a[other, i])
            predicted -= mean_gradient * (trial[k, i] - a[k, i])
        lanes[_PREDICTED, i] = predicted


@kernel()
def minimise_quadratic(
    kernels: tuple[int, int], dt: float, limits: Matrix, groups: Matrix, a: Matrix, gradient: Matrix, hessian: Tensor,
    out: Matrix,
) -> None:  # fmt: skip
    """For each column, write the minimiser u of gradient . (u - a) + (u - a) . hessian (u - a) / 2 + dt l(u)."""
    lanes, column = np.empty((_CONTROL + a.shape[0], a.shape[1])), np.empty((a.shape[0], 1))
    _copy(a, 0, a.shape[1], lanes[_CONTROL:])
    for i in range(a.shape[1]):
        lanes[_RADIUS, i] = 1e12  # The model is exact, so it needs no trust region.
    call(kernels[0], (kernels[1], a.shape[1], dt, limits, groups, lanes, gradient, hessian, out, column))


@inline
def _copy(source: Array, first: int, count: int, target: Array) -> None:
    for row in range(source.shape[0]):
        for i in range(np.uint64(count)):
            target[row, i] = source[row, np.uint64(first) + i]


@inline
def _offsets(lanes: Array, i: int, k: int, limits: Array) -> tuple[float, float]:
    """Where to take differences in a control: on both sides, or on one if a bound is in the way."""
    a, room = lanes[_CONTROL + k, i], limits[2, k] - limits[1, k]
    h = min(lanes[_DIFFERENCE_SCALE, i] * _DIFFERENCE * (abs(a) + _SMALLEST_SIZE * limits[3, k]), room / 3)
    return (h, 2.0 * h) if a - h < limits[1, k] else (-h, -2.0 * h) if a + h > limits[2, k] else (h, -h)


@kernel()
def minimise(
    lo: int, hi: int, kernels: tuple[int, int, int], for_q_value: tuple[int, int, int], step: Step, spline: Spline,
    limits: Matrix, groups: Matrix, pool: Matrix, neighbours: IntVector, rounds: int,
    x: Matrix, cells: Matrix, w: Matrix, start: Matrix, chosen: Matrix, ends: Matrix, q_values: Matrix,
) -> None:  # fmt: skip
    """Minimise the Q-value at the points lo to hi.

    The candidates are `start`, the start of the points `neighbours` further on, and the columns of `pool`. The
    minimisers go to `chosen`, and the feet of their characteristics to `ends`. `q_values` gets a row for the minimisers
    and a row for the starts.
    """
    (q_value, newton, project), (code, _, _, dt, _, entries, _) = kernels, step
    states, controls, rows = x.shape[0], start.shape[0], w.shape[0]
    # One array holds all that belongs to a lane, so that lanes can be moved up as others drop out.
    block = np.empty((_CONTROL + controls + 3 * states + rows, LANES))
    lanes, rest = block[: _CONTROL + controls], block[_CONTROL + controls :]
    a, here, cell, best_end = lanes[_CONTROL:], rest[:states], rest[states : 2 * states], rest[2 * states : 3 * states]
    local, point, status = rest[3 * states :], np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    stages, end = np.empty((4, states + 1 + 2 * entries.shape[0], LANES)), np.empty((states, LANES))
    shared, registers = np.empty((code[1], 1)), np.empty((code[2], LANES + 8))
    trial, smooth, column = np.empty((controls, LANES)), np.empty(LANES), np.empty((controls, 1))
    gradient, near, hessian = (
        np.empty((controls, LANES)),
        np.empty((controls, LANES)),
        np.empty((controls, controls, LANES)),
    )
    candidates, differences = 1 + neighbours.size + pool.shape[1], controls * (controls + 3) // 2

    for first in range(lo, hi, LANES):
        count = min(LANES, hi - first)
        _copy(x, first, count, here)
        _copy(x, first, count, best_end)
        _copy(cells, first, count, cell)
        _copy(w, first, count, local)
        _copy(start, first, count, a)
        for i in range(count):
            point[i], status[i], lanes[_TOTAL, i] = first + i, _ACTIVE, math.inf
            lanes[_RADIUS, i] = lanes[_DIFFERENCE_SCALE, i] = 1.0
        # Each turn evaluates one control in every lane: a candidate, a point of the differences, or a Newton step.
        turn, k, j, last = 0, 0, 0, candidates + rounds * (differences + 1) - 1
        while count:
            phase = -1 if turn < candidates else (turn - candidates) % (differences + 1)
            if turn <= neighbours.size:
                shift = neighbours[turn - 1] if turn else 0
                for row in range(controls):
                    for i in range(count):
                        trial[row, i] = start[row, min(max(first + i + shift, 0), start.shape[1] - 1)]
            elif turn < candidates:
                for row in range(controls):
                    for i in range(count):
                        trial[row, i] = pool[row, turn - 1 - neighbours.size]
            elif phase < differences:
                # For each control k: its first offset (j = -2), its second (j = -1), then with each earlier one.
                k, j = (0, -2) if phase == 0 else (k, j + 1) if j + 1 < k else (k + 1, -2)
                _copy(a, 0, count, trial)
                for i in range(count):
                    trial[k, i] += _offsets(lanes, i, k, limits)[1 if j == -1 else 0]
                for i in range(count if j >= 0 else 0):
                    trial[j, i] += _offsets(lanes, i, j, limits)[0]
            else:
                call(newton, (project, count, dt, limits, groups, lanes, gradient, hessian, trial, column))
            call(
                q_value,
                (for_q_value, count, step, spline, here, cell, trial, local, stages, shared, registers, end, smooth),
            )
            if 0 <= phase < differences:
                _differentiate(count, k, j, limits, lanes, smooth, near, gradient, hessian, status)
            else:
                for i in range(count):
                    total = smooth[i] + dt * _nonsmooth(trial, i, limits, groups)
                    if turn == 0:
                        q_values[1, first + i] = total
                    if phase >= 0:
                        status[i] = _adapt(i, lanes[_TOTAL, i] - total, status[i], limits, lanes, trial)
                    if total < lanes[_TOTAL, i]:
                        lanes[_SMOOTH, i], lanes[_TOTAL, i] = smooth[i], total
                        for row in range(controls):
                            a[row, i] = trial[row, i]
                        for row in range(states):
                            best_end[row, i] = end[row, i]
                if turn >= candidates - 1:
                    count = _retire(count, turn == last, point, status, block, best_end, chosen, ends, q_values)
            turn += 1


# What is known of a lane in this round.
_ACTIVE, _BELOW_ROUNDING, _BLOCKED, _DONE = range(4)


@inline
def _differentiate(
    count: int, k: int, j: int, limits: Array, lanes: Array, smooth: Array,
    near: Array, gradient: Array, hessian: Array, status: Array,
) -> None:  # fmt: skip
    for i in range(count):
        rise, (p, q) = smooth[i] - lanes[_SMOOTH, i], _offsets(lanes, i, k, limits)
        if j == -2:
            near[k, i] = rise
        elif j >= 0:
            cross = (rise - near[k, i] - near[j, i]) / (p * _offsets(lanes, i, j, limits)[0])
            hessian[k, j, i] = hessian[j, k, i] = cross if math.isfinite(cross) else 0.0
        elif p and math.isfinite(rise + near[k, i]):
            hessian[k, k, i] = 2.0 * (near[k, i] / p - rise / q) / (p - q)
            gradient[k, i] = near[k, i] / p - 0.5 * hessian[k, k, i] * p
            noise = _ROUNDING * abs(smooth[i])
            status[i] = max(status[i], _BELOW_ROUNDING if abs(hessian[k, k, i]) * p * p < noise else _ACTIVE)
        else:
            # Against a forbidden control, the one side that is allowed says whether to back away from it.
            away = near[k, i] / p if near[k, i] < 0.0 else rise / q if rise < 0.0 else 0.0
            gradient[k, i], hessian[k, k, i], status[i] = away, 0.0, _BLOCKED if p else status[i]


@inline
def _adapt(i: int, gain: float, status: int, limits: Array, lanes: Array, trial: Array) -> int:
    """After a Newton step: whether the lane is done, and if not, its next radius and differences."""
    in_differences, in_radii = 0.0, 0.0
    for k in range(limits.shape[1]):
        a = lanes[_CONTROL + k, i]
        if trial[k, i] != a:
            in_differences = max(in_differences, abs((trial[k, i] - a) / _offsets(lanes, i, k, limits)[0]))
            in_radii = max(in_radii, abs(trial[k, i] - a) / (abs(a) + limits[3, k]))
    if status == _BELOW_ROUNDING and 1.0 <= lanes[_DIFFERENCE_SCALE, i] < _LONGER:
        lanes[_DIFFERENCE_SCALE, i] = _LONGER
        return _ACTIVE
    free = in_radii < 0.9 * lanes[_RADIUS, i]
    as_predicted = abs(gain - lanes[_PREDICTED, i]) <= _AGREEMENT * gain
    if in_differences <= _NEGLIGIBLE or (as_predicted and free and in_differences <= 1.0 / _AGREEMENT):
        return _DONE
    if gain > 0.0:
        lanes[_RADIUS, i] *= 1.0 if free else 1.0 / _SHORTER
    else:
        lanes[_RADIUS, i] = _SHORTER * in_radii
    if in_differences <= 1.0 or status == _BLOCKED:
        lanes[_DIFFERENCE_SCALE, i] *= _SHORTER
    return _DONE if lanes[_DIFFERENCE_SCALE, i] < _SHORTER * _SHORTER else _ACTIVE


@inline
def _retire(
    count: int, everyone: bool, point: Array, status: Array, block: Array, best_end: Array,
    chosen: Array, ends: Array, q_values: Array,
) -> int:  # fmt: skip
    """Write out the lanes that are done, and move the others up. Returns how many those are."""
    kept = 0
    for i in range(count):
        if everyone or status[i] == _DONE or block[_TOTAL, i] == math.inf:
            q_values[0, point[i]] = block[_TOTAL, i]
            for row in range(chosen.shape[0]):
                chosen[row, point[i]] = block[_CONTROL + row, i]
            for row in range(ends.shape[0]):
                ends[row, point[i]] = best_end[row, i]
            continue
        if kept < i:
            point[kept] = point[i]
            for row in range(block.shape[0]):
                block[row, kept] = block[row, i]
        status[kept], kept = _ACTIVE, kept + 1
    return kept
