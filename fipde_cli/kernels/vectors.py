"""Single passes over long arrays. NumPy would make several, on one thread."""

import math

import numpy as np

from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.signatures import IntVector, Matrix, Vector


@kernel(allocates=False)
def combine(lo: int, hi: int, p: float, x: Vector, q: float, y: Vector, out: Vector) -> None:
    for i in range(np.uint64(lo), np.uint64(hi)):
        out[i] = p * x[i] + q * y[i]


@kernel(allocates=False)
def descend(
    lo: int, hi: int, size: float, natural: bool, x: Vector, slope: Vector, curvature: Vector, tau: Vector, out: Vector
) -> None:
    """out = x - tau * slope. `tau` may be the same array as `out`, if it is not wanted."""
    for i in range(np.uint64(lo), np.uint64(hi)):
        tau[i] = size / curvature[i] if natural else size
    for i in range(np.uint64(lo), np.uint64(hi)):
        out[i] = x[i] - tau[i] * slope[i]


@kernel(allocates=False)
def spread(lo: int, hi: int, table: Matrix, columns: IntVector, out: Matrix) -> None:
    for row in range(len(out)):
        for i in range(np.uint64(lo), np.uint64(hi)):
            out[row, i] = table[row, np.uint64(columns[i])]


@kernel(allocates=False)
def pair_multipliers(
    lo: int, hi: int, sent: Matrix, sent_at: IntVector, covector: Matrix,
    received: Matrix, received_at: IntVector, charges: Matrix, out: Matrix,
) -> None:  # fmt: skip
    """The chain rule through a pair sum: rows for an agent's variables, the same as the other's, and its charges.

    `sent` and `received` are sums against the core and then each of its slopes, which a point finds `at` its column.
    """
    row, size, first, end = 0, len(charges), np.uint64(lo), np.uint64(hi)
    for sums, columns, weights in ((sent, sent_at, covector), (received, received_at, charges)):
        for slope in range(size, len(sums), size):
            for j in range(size):
                for i in range(first, end):
                    out[row, i] = (out[row, i] if j else 0.0) + sums[slope + j, np.uint64(columns[i])] * weights[j, i]
            row += 1
    for j in range(size):
        for i in range(first, end):
            out[row + j, i] = received[j, np.uint64(received_at[i])]


@kernel(allocates=False)
def total(lo: int, hi: int, x: Vector) -> float:
    result = 0.0
    for i in range(np.uint64(lo), np.uint64(hi)):
        result += x[i]
    return result


@kernel(allocates=False)
def weighted_magnitude(lo: int, hi: int, x: Matrix, weights: Vector) -> float:
    result = 0.0
    for k in range(weights.size):
        row, weight = x[k], weights[k]
        for i in range(np.uint64(lo), np.uint64(hi)):
            result += weight * abs(row[i])
    return result


@kernel(allocates=False)
def curvature_floor(
    every: int, raw: Matrix, reach: Vector, gradient: Matrix, control: Matrix, widths: Vector, floor: Vector
) -> None:
    """The least curvature that a step may assume, from every so many points.

    It is a twentieth of the typical one, and enough to keep a step within ten times the allowed range.
    With no curvature at all, a step may double the control.
    """
    controls = reach.size
    for k in range(controls):
        logs, curved, slope, size, count = 0.0, 0, 0.0, 0.0, 0
        for i in range(0, raw.shape[1], every):
            curvature = abs(raw[k, i]) + reach[k] * abs(raw[controls + k, i])
            if 0.0 < curvature < math.inf:
                logs, curved = logs + math.log(curvature), curved + 1
            g, a = gradient[k, i], control[k, i]
            slope, size, count = slope + g * g, size + a * a, count + 1
        slope, size = math.sqrt(slope / count), math.sqrt(size / count)
        typical = 0.05 * math.exp(logs / curved) if curved else 0.0
        floor[k] = max(typical, 0.1 * slope / widths[k] if widths[k] else 0.0)
        if not floor[k] > 0.0:
            floor[k] = slope / max(size, 1.0) if slope > 0.0 else 1.0


@kernel(allocates=False)
def floored_curvature(lo: int, hi: int, raw: Matrix, reach: Vector, floor: Vector, out: Matrix) -> None:
    controls = reach.size
    for k in range(controls):
        instant, drifting, result, weight, least = raw[k], raw[controls + k], out[k], reach[k], floor[k]
        for i in range(np.uint64(lo), np.uint64(hi)):
            curvature = abs(instant[i]) + weight * abs(drifting[i])
            result[i] = curvature if least < curvature < math.inf else least
