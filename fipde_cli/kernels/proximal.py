"""Proximal maps of the nonsmooth costs, applied in place to one control's components (rows) at many points."""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.signatures import Matrix, Vector

# `Nonsmooth.tables` gives `limits`, with these rows, and `groups`, with these columns for each control whose
# components share a term.
L1, LOWER, UPPER = range(3)
FIRST, SIZE, L2, RADIUS, SIMPLEX, ENTROPY = range(6)


@kernel(allocates=False)
def shrink_and_clip(lo: int, hi: int, a: Matrix, tau: Matrix, l1: Vector, lower: Vector, upper: Vector) -> None:
    for k in range(a.shape[0]):
        row, step, weight, least, most = a[k, lo:hi], tau[k, lo:hi], l1[k], lower[k], upper[k]
        for i in range(hi - lo):
            value, threshold = row[i], step[i] * weight
            value = 0.0 if abs(value) <= threshold else value - math.copysign(threshold, value)
            value = least if value < least else value
            row[i] = most if value > most else value


@kernel(allocates=False)
def shrink_norm(lo: int, hi: int, a: Matrix, tau: Matrix, l2: float, radius: float) -> None:
    for i in range(lo, hi):
        norm = 0.0
        for k in range(a.shape[0]):
            norm += a[k, i] ** 2
        norm = math.sqrt(norm)
        wanted = min(max(norm - tau[0, i] * l2, 0.0), radius)
        if wanted < norm:
            for k in range(a.shape[0]):
                a[k, i] *= wanted / norm


@inline
def _log_omega(s: float) -> float:
    """The root z of exp(z) + z = s. Newton's method descends to it from any point above."""
    z = s if s < 1.0 else math.log(s)
    for _ in range(50):
        change = (math.exp(z) + z - s) / (math.exp(z) + 1.0)
        z -= change
        if not change > 1e-14 * (1.0 + abs(z)):
            break
    return z


@kernel()
def onto_simplex(lo: int, hi: int, a: Matrix, tau: Matrix, entropy: float) -> None:
    """Each component is a convex, falling function of one multiplier, which Newton's method finds from below."""
    size = a.shape[0]
    share = np.empty(size)
    for i in range(lo, hi):
        heat, top, total = tau[0, i] * entropy, a[0, i], 1.0
        for k in range(size):
            top = max(top, a[k, i])
        multiplier = -1.0
        for _ in range(100 + size):
            total, slope = 0.0, 0.0
            for k in range(size):
                excess = a[k, i] - top - multiplier
                if heat > 0.0:
                    share[k] = heat * math.exp(_log_omega(excess / heat - math.log(heat)))
                    slope += share[k] / (share[k] + heat)
                else:
                    share[k] = 0.0 if excess <= 0.0 else excess
                    slope += 0.0 if excess <= 0.0 else 1.0
                total += share[k]
            if not total > 1.0 + 1e-14:
                break
            multiplier += (total - 1.0) / slope
        for k in range(size):
            a[k, i] = share[k] / total


_shrink_norm, _onto_simplex = inline(shrink_norm.function), inline(onto_simplex.function)


@kernel(inner=True, outer=False)
def of_group(count: int, a: Matrix, tau: Matrix, group: Vector) -> None:
    """Apply one control's own map to the first points. `group` is its row of `Nonsmooth.tables`."""
    if group[SIMPLEX]:
        _onto_simplex(0, count, a, tau, group[ENTROPY])
    else:
        _shrink_norm(0, count, a, tau, group[L2], group[RADIUS])


@inline
def add_costs(count: int, weight: float, limits: Array, groups: Array, a: Array, spare: Array, out: Array) -> None:
    """Add the nonsmooth cost of the first points, times `weight`, to `out`. `spare` is overwritten."""
    n = np.uint64(count)
    for k in range(limits.shape[1]):
        l1 = weight * limits[L1, k]
        for i in range(n if l1 else np.uint64(0)):
            out[i] += l1 * abs(a[k, i])
    for g in range(groups.shape[0]):
        first, end = int(groups[g, FIRST]), int(groups[g, FIRST] + groups[g, SIZE])
        l2, entropy = weight * groups[g, L2], weight * groups[g, ENTROPY]
        for k in range(first, end if l2 else first):
            for i in range(n):
                spare[i] = (spare[i] if k > first else 0.0) + a[k, i] * a[k, i]
        for i in range(n if l2 else np.uint64(0)):
            out[i] += l2 * np.sqrt(spare[i])
        for k in range(first, end if entropy else first):
            for i in range(n):
                out[i] += entropy * a[k, i] * math.log(a[k, i]) if a[k, i] > 0.0 else 0.0
