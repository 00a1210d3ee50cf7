"""Trust-region steps for the minimum, at each of many points, of

    Q(a) = f(a) + sum_j w_j |a_j| + sum_k phi_k(c_k(a)),   lo <= a <= hi,

where phi_k is linear on either side of 0. An infinite slope makes c_k a constraint, which an exact penalty enforces.
Each step minimises the model with f quadratic and c linear, by exact line searches along the edges of its active set.

A `model` holds f and each c_k in turn: the value, the gradient, and the lower triangle of the Hessian.
"""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.signatures import IntVector, Matrix, Tensor

L1, LOWER, UPPER, SIZE = range(4)  # the rows of `limits`
RADIUS, REJECTED, NONCONVEX = range(3)  # the rows of `status`
FIRST_RADIUS = 4.0  # in units of a control's magnitude plus its size
_REACH = 30.0  # in the same units, over all the steps of one search. Q may have no minimum while V is still wrong.
# A constraint's penalty is this many times the other slopes: far more in the model, so that steps keep to it, than in
# the test of a step, where a curved constraint would otherwise allow only tiny ones.
_MODEL_PENALTY, _TEST_PENALTY = 1e4, 4.0
_SMALL_STEP = 1e-3  # Newton's step of this relative size leaves an error of its square, and so needs no test.
_ZERO, _ROUNDING = 1e-11, 1e-14
_LEAST_SHIFT = 1e-10  # of the Hessian's diagonal, which makes a linear Q strictly convex


@inline
def _phi(c: float, below: float, above: float) -> float:
    return c * (above if c > 0 else below)


@inline
def _load(model: Array, slopes: Array, p: int, limits: Array, a: Array, factor: float, rows: Array) -> None:
    """Fill `rows` with (c, slope below, slope above, gradient) for each c_k, and then for each |a_j|."""
    m, count = len(a), slopes.shape[0]
    width, others = len(model) // (count + 1), 0.0
    for j in range(m):
        scale = abs(a[j]) + limits[SIZE, j]
        others += (
            abs(model[1 + j]) + limits[L1, j] + _SMALL_STEP * abs(model[1 + m + j * (j + 3) // 2] * a[j])
        ) * scale
        rows[count + j, 0], rows[count + j, 1], rows[count + j, 2] = a[j], -limits[L1, j], limits[L1, j]
        for i in range(m):
            rows[count + j, 3 + i] = 1.0 if i == j else 0.0
    for infinite in range(2):
        for k in range(count):
            rows[k, 0], length = model[(k + 1) * width], 0.0
            for j in range(m):
                rows[k, 3 + j] = model[(k + 1) * width + 1 + j]
                length += abs(rows[k, 3 + j]) * (abs(a[j]) + limits[SIZE, j])
            for side in range(2):
                slope = slopes[k, side, p]
                if math.isinf(slope):
                    slope = math.copysign(factor * (others + 1e-200) / length, slope) if length > 0 else 0.0
                elif not infinite:
                    others += abs(slope) * length
                rows[k, 1 + side] = slope


@inline
def _merit(model: Array, a: Array, rows: Array) -> float:
    count = len(rows) - len(a)
    total, width = model[0], len(model) // (count + 1)
    for k in range(len(rows)):
        total += _phi(model[(k + 1) * width] if k < count else a[k - count], rows[k, 1], rows[k, 2])
    for value in model:
        total = total if math.isfinite(value) else math.inf
    return total


@inline
def _factorise(model: Array, rows: Array, scale: Array, hessian: Array, root: Array) -> bool:
    """Fill in the Lagrangian's Hessian, shifted until it has a Cholesky factor. Tell whether it was convex."""
    m, count = len(scale), len(rows) - len(scale)
    width = len(model) // (count + 1)
    for i in range(m):
        for j in range(i + 1):
            hessian[i, j] = model[1 + m + i * (i + 1) // 2 + j]
    for k in range(count):
        along, length = 0.0, 0.0
        for j in range(m):
            slope = model[1 + j]
            for other in range(len(rows)):
                if other != k and abs(rows[other, 1]) < 1e300:
                    slope += rows[other, 3 + j] * min(max(0.0, rows[other, 1]), rows[other, 2])
            along, length = along - slope * rows[k, 3 + j] * scale[j] ** 2, length + (rows[k, 3 + j] * scale[j]) ** 2
        multiplier = rows[k, 2] if rows[k, 0] > 0 else rows[k, 1]
        # At a kink, or beyond a constraint, the multiplier is the one that balances the other slopes.
        if length > 0 and (rows[k, 0] ** 2 < _SMALL_STEP**2 * length or abs(multiplier) * length > 1e3 * abs(along)):
            multiplier = min(max(along / length, rows[k, 1]), rows[k, 2])
        for i in range(m):
            for j in range(i + 1):
                hessian[i, j] += multiplier * model[(k + 1) * width + 1 + m + i * (i + 1) // 2 + j]
    shift = _LEAST_SHIFT
    for _ in range(30):
        positive = True
        for i in range(m):
            size = abs(model[1 + i])
            for k in range(len(rows)):
                size += min(abs(rows[k, 1]), abs(rows[k, 2])) * abs(rows[k, 3 + i])
            hessian[i, i] += shift * (size / scale[i] + abs(hessian[i, i]) + 1e-200)
            for j in range(i + 1):
                entry = hessian[j, i] = hessian[i, j]
                for k in range(j):
                    entry -= root[i, k] * root[j, k]
                positive &= j < i or entry > 0
                root[i, j] = entry / root[j, j] if j < i else math.sqrt(abs(entry))
        if positive:
            break
        shift = max(4 * shift, 1e-3)
    return shift == _LEAST_SHIFT


@inline
def _line_search(rows: Array, hessian: Array, scale: Array, work: Array, knots: Array) -> float:
    """Move to the model's least point along work[4], and return the gain. See `_solve` for the rows of `work`."""
    m, low, high, longest, slope, curvature = len(scale), -math.inf, math.inf, 0.0, 0.0, 0.0
    for j in range(m):
        longest = max(longest, abs(work[4, j]) / scale[j])
    if not 0 < longest < math.inf:
        return 0.0
    for j in range(m):
        work[4, j] = work[4, j] / longest if abs(work[4, j]) > 1e-9 * longest * scale[j] else 0.0
        if work[4, j] != 0:
            one, other = (work[2, j] - work[0, j]) / work[4, j], (work[3, j] - work[0, j]) / work[4, j]
            low, high = max(low, min(one, other)), min(high, max(one, other))
    for i in range(m):
        slope += work[1, i] * work[4, i]
        for j in range(m):
            curvature += work[4, i] * hessian[i, j] * work[4, j]
    for k in range(len(rows)):
        knots[k] = 0.0
        for j in range(m):
            knots[k] += rows[k, 3 + j] * work[4, j]
    best, gain, left = 0.0, 0.0, low
    while left < high:
        right = high
        for k in range(len(rows)):
            if knots[k] != 0 and rows[k, 1] != rows[k, 2] and left < -rows[k, 0] / knots[k] < right:
                right = -rows[k, 0] / knots[k]
        piece = slope
        for k in range(len(rows)):
            piece += knots[k] * (rows[k, 2] if rows[k, 0] + (left + right) / 2 * knots[k] > 0 else rows[k, 1])
        t = min(max(-piece / curvature, left), right)
        change = t * (slope + t * curvature / 2)
        for k in range(len(rows)):
            moved = rows[k, 0] + t * knots[k]
            if moved * rows[k, 0] > 0:
                change += t * knots[k] * (rows[k, 2] if moved > 0 else rows[k, 1])
            else:
                change += _phi(moved, rows[k, 1], rows[k, 2]) - _phi(rows[k, 0], rows[k, 1], rows[k, 2])
        if -change > gain:
            best, gain = t, -change
        left = right
    for k in range(len(rows)):
        rows[k, 0] += best * knots[k]
    for i in range(m):
        work[0, i] += best * work[4, i]
        for j in range(m):
            work[1, i] += best * hessian[i, j] * work[4, j]
    return gain


@inline
def _is_active(k: int, rows: Array, scale: Array, work: Array) -> bool:
    j, length = k - len(rows) + len(scale), 0.0
    if j >= 0 and min(work[0, j] - work[2, j], work[3, j] - work[0, j]) <= _ZERO * scale[j]:
        return True
    for i in range(len(scale)):
        length += abs(rows[k, 3 + i]) * scale[i]
    return rows[k, 1] < rows[k, 2] and length > 0 and abs(rows[k, 0]) <= _ZERO * length


@inline
def _orthogonalise(root: Array, basis: Array, count: int) -> float:
    """Take basis[count] to the Hessian's metric, less its parts along the earlier rows. Return the share left."""
    m, before, after = len(root), 0.0, 0.0
    for i in range(m):
        for j in range(i):
            basis[count, i] -= root[i, j] * basis[count, j]
        basis[count, i] /= root[i, i]
        before += basis[count, i] ** 2
    for row in range(count):
        along = 0.0
        for i in range(m):
            along += basis[row, i] * basis[count, i]
        for i in range(m):
            basis[count, i] -= along * basis[row, i]
    for i in range(m):
        after += basis[count, i] ** 2
    for i in range(m):
        basis[count, i] /= math.sqrt(after) + 1e-300
    return after / before if before > 0 else 0.0


@inline
def _edge(released: int, rows: Array, root: Array, scale: Array, work: Array, basis: Array) -> None:
    """Set work[4] to the direction that keeps every active row but one. With none released, it is Newton's."""
    m, count = len(scale), 0
    for k in range(len(rows)):
        if count < m and k != released and _is_active(k, rows, scale, work):
            both, own, theirs = 0.0, 0.0, 0.0
            for j in range(m):
                basis[count, j], other = rows[k, 3 + j], rows[max(released, 0), 3 + j] * scale[j]
                both += rows[k, 3 + j] * scale[j] * other
                own, theirs = own + (rows[k, 3 + j] * scale[j]) ** 2, theirs + other**2
            if (released < 0 or both**2 < (1 - 1e-12) * own * theirs) and _orthogonalise(root, basis, count) > 1e-24:
                count += 1
    for j in range(m):
        basis[count, j] = work[1, j] if released < 0 else rows[released, 3 + j]
        for k in range(len(rows) if released < 0 else 0):
            if not _is_active(k, rows, scale, work):
                basis[count, j] += rows[k, 3 + j] * (rows[k, 2] if rows[k, 0] > 0 else rows[k, 1])
    free = count < m and _orthogonalise(root, basis, count) > 1e-24
    for i in range(m - 1, -1, -1):
        work[4, i] = basis[count, i] if free else 0.0
        for j in range(i + 1, m):
            work[4, i] -= root[j, i] * work[4, j]
        work[4, i] /= root[i, i]


@inline
def _solve(rows: Array, hessian: Array, root: Array, scale: Array, work: Array, basis: Array, knots: Array) -> float:
    """Minimise the model. `work` has the step, the smooth gradient there, the step's two limits, and a direction."""
    m, total = len(scale), 0.0
    for sweep in range(4 * m - 3):
        gain = 0.0
        for index in range(-1 - m if sweep == 0 else -1, len(rows) if m > 1 else -1):
            if index < -1:  # A search along each control also finds the better side of a concave kink.
                for j in range(m):
                    work[4, j] = 1.0 if j == -2 - index else 0.0
            elif index < 0 or _is_active(index, rows, scale, work):
                _edge(index, rows, root, scale, work, basis)
            else:
                continue
            gain += _line_search(rows, hessian, scale, work, knots)
        total += gain
        if gain <= _ZERO * total:
            break
    return total


@kernel(exact=True)
def trust_region_step(
    active: IntVector, values: Matrix, slopes: Tensor, limits: Matrix, quadratic: bool,
    start: Matrix, best: Matrix, trial: Matrix, models: Matrix, status: Matrix,
) -> int:  # fmt: skip
    """Test the `trial` controls of the active points, whose models are the columns of `values`, and propose the next.

    Return how many points go on. They are moved to the front of `active`, and the others have their result in `best`.
    A radius of 0 marks the first call. If the model is `quadratic` it is exact, so that one step suffices.
    """
    m, going = len(best), 0
    rows, knots = np.empty((len(slopes) + m, 3 + m)), np.empty(len(slopes) + m)
    hessian, root, basis, work = np.empty((m, m)), np.empty((m, m)), np.empty((m + 1, m)), np.empty((5, m))
    a, tried, scale, new = np.empty(m), np.empty(m), np.empty(m), np.empty(len(values))
    for column in range(len(active)):
        p, length = active[column], 0.0
        model = models[p]
        for r in range(len(new)):
            new[r] = values[r, column]
        for j in range(m):
            a[j], tried[j] = best[j, p], trial[j, p]
            length = max(length, abs(tried[j] - a[j]) / (abs(a[j]) + limits[SIZE, j]))
        accepted = status[RADIUS, p] == 0
        if not accepted:
            _load(model, slopes, p, limits, a, _TEST_PENALTY, rows)
            accepted = _merit(new, tried, rows) < _merit(model, a, rows)
        if accepted:
            for r in range(len(new)):
                model[r] = new[r]
            for j in range(m):
                a[j] = best[j, p] = tried[j]
            grown = min(2 * status[RADIUS, p], FIRST_RADIUS)
            status[RADIUS, p], status[REJECTED, p] = grown if grown else FIRST_RADIUS, 0.0
        else:  # A first failure often comes from a pole at a bound, which a slightly shorter step avoids.
            status[RADIUS, p], status[REJECTED, p] = length * (0.25 if status[REJECTED, p] else 0.75), 1.0
        _load(model, slopes, p, limits, a, _MODEL_PENALTY, rows)
        magnitude = abs(model[0])
        for j in range(m):
            scale[j] = abs(a[j]) + limits[SIZE, j]
            reach = math.inf if quadratic else status[RADIUS, p] * scale[j]
            whole = _REACH * (abs(start[j, p]) + limits[SIZE, j])
            work[0, j], work[1, j] = 0.0, model[1 + j]
            work[2, j] = min(max(max(limits[LOWER, j], start[j, p] - whole) - a[j], -reach), 0.0)
            work[3, j] = max(min(min(limits[UPPER, j], start[j, p] + whole) - a[j], reach), 0.0)
        if not (math.isfinite(_merit(model, a, rows)) and status[RADIUS, p] > 0):
            continue
        if not _factorise(model, rows, scale, hessian, root):
            status[NONCONVEX, p] = 1.0
        if not _solve(rows, hessian, root, scale, work, basis, knots) > _ROUNDING**1.5 * magnitude:
            continue
        small = True
        for j in range(m):
            moved = 0.0 if abs(a[j] + work[0, j]) <= _ZERO * abs(a[j]) else a[j] + work[0, j]
            trial[j, p] = min(max(moved, limits[LOWER, j]), limits[UPPER, j])
            small &= abs(work[0, j]) <= _SMALL_STEP * abs(a[j]) + _ROUNDING * limits[SIZE, j]
        if (quadratic and not status[NONCONVEX, p]) or (small and not status[REJECTED, p]):
            for j in range(m):
                best[j, p] = trial[j, p]
        elif not small:
            active[going], going = p, going + 1
    return going


@kernel(exact=True)
def merits(
    values: Matrix, slopes: Tensor, limits: Matrix, a: Matrix, others: Matrix, other_a: Matrix, out: Matrix
) -> None:
    """Fill the two rows of `out` with Q at two controls, under the penalties that suit the first."""
    rows, own = np.empty((len(slopes) + len(a), 3 + len(a))), np.empty((2, len(values)))
    controls = np.empty((2, len(a)))
    for p in range(a.shape[1]):
        for r in range(len(values)):
            own[0, r], own[1, r] = values[r, p], others[r, p]
        for j in range(len(a)):
            controls[0, j], controls[1, j] = a[j, p], other_a[j, p]
        _load(own[0], slopes, p, limits, controls[0], _MODEL_PENALTY, rows)
        out[0, p] = _merit(own[0], controls[0], rows)
        if not math.isfinite(out[0, p]):
            _load(own[1], slopes, p, limits, controls[1], _MODEL_PENALTY, rows)
        out[1, p] = _merit(own[1], controls[1], rows)
