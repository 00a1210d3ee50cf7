"""The Riccati recursion for Newton's step on the implicit midpoint rule, and the weights that interpolate paths.

On a step of length h, with y the mean of its two states, the linearised dynamics and the quadratic cost are

    dx' = dx + h (b_x dy + b_a da) + defect,      g . (dy, da) + (dy, da) . H (dy, da) / 2,

and each node after the first adds a quadratic in its own dx. Arrays have a row for each step of each path in turn.
"""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.signatures import IntMatrix, IntVector, Matrix, Tensor, Vector

_FIRST_SHIFT, _SHIFT_GROWTH, _MOST_SHIFT = 1e-5, 6.0, 1e14
_EXCHANGES = 12  # of weight between two paths. The linear feedback corrects what they leave.
_LOCALITY = 0.01  # Among the weights that reproduce a point, this prefers those of the nearest paths.


@inline
def _multiply(left: Array, transposed: bool, right: Array, out: Array) -> None:
    """Add the product to `out`."""
    for i in range(out.shape[0]):
        for k in range(right.shape[0]):
            factor = left[k, i] if transposed else left[i, k]
            for j in range(out.shape[1] if factor != 0 else 0):
                out[i, j] += factor * right[k, j]


@inline
def _eliminate(table: Array, n: int, pivoting: bool) -> bool:
    """Reduce the first n columns to the identity. Without pivoting, tell whether they were positive definite."""
    for i in range(n):
        best = i
        for r in range(i + 1, n if pivoting else 0):
            best = r if abs(table[r, i]) > abs(table[best, i]) else best
        for j in range(table.shape[1]):
            table[i, j], table[best, j] = table[best, j], table[i, j]
        pivot = table[i, i]
        if not (abs(pivot) if pivoting else pivot) > 0:
            return False
        for j in range(table.shape[1]):
            table[i, j] /= pivot
        for r in range(n):
            factor = table[r, i]
            for j in range(table.shape[1] if r != i and factor != 0 else 0):
                table[r, j] -= factor * table[i, j]
    return True


@kernel()
def riccati_step(
    lo: int, hi: int, h: Vector, dynamics: Tensor, stages: Tensor, nodes: Tensor, metric: Matrix, free: bool,
    shifts: Vector, gains: Tensor, values: Tensor, steps: Matrix, costates: Matrix,
) -> None:  # fmt: skip
    """Solve for the paths lo to hi. A path's shift of the Hessians, in the `metric`, rises until they are convex.

    `dynamics` is [b_x, b_a, defect], and `stages` and `nodes` are [H, g]. The results are the `gains` [K, k] with
    da = K dx + k, the `values` [P, p] at each step's start, the `steps` (dx, da, dx'), and the defects' multipliers.
    If `free`, the last state's first value is chosen too.
    """
    count, n, m = len(h), dynamics.shape[1], gains.shape[1]
    w = n + m
    inverses, moves = np.empty((count, n, n)), np.empty((count, w + 1, w + 1))
    table, later, ahead = np.empty((n, w + 1 + 2 * n)), np.empty((n + 1, n + 1)), np.empty((n + 1, w + 1))
    stage, half, q, own = (
        np.empty((w + 1, w + 1)),
        np.empty((w + 1, w + 1)),
        np.empty((w + 1, w + 1)),
        np.empty((m, w + 1)),
    )
    z, y = np.empty(w + 1), np.empty(w + 1)
    for p in range(lo, hi):
        first = p * count
        # moves[k] takes (dx, da, 1) to (dy, da, 1).
        for k in range(count):
            table[:] = 0.0
            moves[k] = 0.0
            for i in range(n):
                for j in range(n):
                    table[i, j] = -h[k] / 2 * dynamics[first + k, i, j]
                for j in range(m):
                    table[i, 2 * n + j] = h[k] / 2 * dynamics[first + k, i, n + j]
                table[i, i] += 1.0
                table[i, n + i], table[i, n + w] = 1.0, dynamics[first + k, i, w] / 2
            _eliminate(table, n, True)
            for i in range(w + 1):
                for j in range(w + 1):
                    moves[k, i, j] = table[i, n + j] if i < n else 1.0 if i == j else 0.0
                    if i < n and j < n:
                        inverses[k, i, j] = table[i, n + j]
        while shifts[p] < _MOST_SHIFT:
            later[:] = 0.0
            convex = True
            for k in range(count - 1, -1, -1):
                row = first + k
                for i in range(n + 1):
                    for j in range(w + 1):
                        ahead[i, j] = 2 * moves[k, i, j] - (1.0 if i == j else 0.0) if i < n else moves[k, w, j]
                for i in range(n):
                    for j in range(n + 1):
                        later[i, j] += nodes[row, i, j]
                    later[n, i] = later[i, n]
                for i in range(w):
                    for j in range(w + 1):
                        stage[i, j] = stages[row, i, j]
                    stage[i, i] += shifts[p] * metric[k, i]
                    stage[w, i] = stage[i, w]
                stage[w, w] = 0.0
                q[:] = 0.0
                half[:] = 0.0
                _multiply(stage, False, moves[k], half)
                _multiply(moves[k], True, half, q)
                half[:] = 0.0
                _multiply(later, False, ahead, half[: n + 1])
                _multiply(ahead, True, half[: n + 1], q)
                for i in range(m):
                    for j in range(w + 1):
                        own[i, j] = q[n + i, n + j if j < m else j - m if j < w else w]
                convex = _eliminate(own, m, False)
                if not convex:
                    break
                for i in range(n):
                    for j in range(n + 1):
                        entry = q[i, j if j < n else w]
                        for r in range(m):
                            gains[row, r, j] = -own[r, m + j]
                            entry -= q[i, n + r] * own[r, m + j]
                        values[row, i, j] = entry
                for i in range(n):
                    for j in range(n + 1):
                        later[i, j] = (values[row, i, j] + values[row, j, i]) / 2 if j < n else values[row, i, n]
            if convex and (not free or later[n - 1, n - 1] > 0):
                break
            shifts[p] = max(_SHIFT_GROWTH * shifts[p], _FIRST_SHIFT)
        z[:] = 0.0
        z[w] = 1.0 if shifts[p] < _MOST_SHIFT else math.nan
        if free:
            z[n - 1] = -later[n - 1, n] / later[n - 1, n - 1]
        for k in range(count):
            row = first + k
            for r in range(m):
                z[n + r] = gains[row, r, n] * z[w]
                for j in range(n):
                    z[n + r] += gains[row, r, j] * z[j]
            for i in range(w + 1):
                y[i] = 0.0
                for j in range(w + 1):
                    y[i] += moves[k, i, j] * z[j]
            for i in range(w):
                steps[row, i] = z[i]
            for i in range(n):
                z[i] = steps[row, w + i] = 2 * y[i] - z[i]
                costates[row, i] = 0.0
            for i in range(n):
                slope = nodes[row, i, n] + (values[row + 1, i, n] if k + 1 < count else 0.0)
                for j in range(n):
                    slope += (nodes[row, i, j] + (values[row + 1, i, j] if k + 1 < count else 0.0)) * z[j]
                slope += shifts[p] * metric[k, i] * y[i] / 2
                for j in range(w + 1):
                    slope += stages[row, i, j] * y[j] / 2
                for j in range(n):
                    costates[row, j] += inverses[k, i, j] * slope


@kernel()
def interpolate_paths(
    lo: int, hi: int, x: Matrix, candidates: IntMatrix, places: Matrix, families: IntVector, inverse_scale: Vector,
    values: Matrix, slopes: Tensor, neighbours: int, out: Matrix,
) -> None:  # fmt: skip
    """Interpolate `values` at the rows of `places` to the columns lo to hi of x, and extend them by `slopes`.

    The weights are convex, stay within the nearest place's family, and come as near to x as they can. A convex
    combination of feasible paths is feasible wherever the problem is convex. `candidates` has the places to use, in a
    row for each point or in one row for all. Of those, so many `neighbours` get weights.
    """
    n, most = len(x), min(neighbours, candidates.shape[1])
    chosen, distances, weights, slopes_now = np.empty(most, np.int64), np.empty(most), np.empty(most), np.empty(most)
    away, left, products = np.empty((most, n)), np.empty(n), np.empty((most, most))
    for p in range(lo, hi):
        own, count = candidates[p if len(candidates) > 1 else 0], 0
        for i in range(n):
            left[i] = x[i, p]
        for place in own:
            distance = 0.0
            for i in range(n):
                distance += ((places[place, i] - left[i]) * inverse_scale[i]) ** 2
            if count < most or distance < distances[most - 1]:
                count = min(count + 1, most)
                c = count - 1
                while c > 0 and distances[c - 1] > distance:
                    chosen[c], distances[c], c = chosen[c - 1], distances[c - 1], c - 1
                chosen[c], distances[c] = place, distance
        count = 0
        for c in range(most):
            if families[chosen[c]] == families[chosen[0]]:
                chosen[count], distances[count], weights[count] = chosen[c], distances[c], 0.0
                for i in range(n):
                    away[count, i] = (places[chosen[c], i] - left[i]) * inverse_scale[i]
                count += 1
        for c in range(count):
            for other in range(c + 1):
                product = 0.0
                for i in range(n):
                    product += away[c, i] * away[other, i]
                products[c, other] = products[other, c] = product
            slopes_now[c] = _LOCALITY * distances[c] + 2 * products[c, 0]
        weights[0] = 1.0
        for _ in range(_EXCHANGES if count > 1 else 0):
            giver, taker, highest, gain, amount = 0, 0, -1e300, 0.0, 0.0
            for c in range(count):
                if weights[c] > 0 and slopes_now[c] > highest:
                    giver, highest = c, slopes_now[c]
            for c in range(count):
                if slopes_now[c] < highest:
                    slope, length = slopes_now[c] - highest, distances[c] + distances[giver] - 2 * products[c, giver]
                    share = min(-slope / (2 * max(length, 1e-300)), weights[giver])
                    if -share * (slope + share * length) > gain:
                        taker, gain, amount = c, -share * (slope + share * length), share
            if not gain > _LOCALITY**2 * distances[0]:
                break
            weights[giver], weights[taker] = weights[giver] - amount, weights[taker] + amount
            for c in range(count):
                slopes_now[c] += 2 * amount * (products[c, taker] - products[c, giver])
        for i in range(n):
            total = 0.0
            for c in range(count):
                total += weights[c] * away[c, i]
            left[i] = total / inverse_scale[i]
        for r in range(len(out)):
            total = 0.0
            for c in range(count):
                total += weights[c] * values[chosen[c], r]
            for i in range(n):
                total -= slopes[chosen[0], r, i] * left[i]
            out[r, p] = total
