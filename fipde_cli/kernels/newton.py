"""A proximal Newton step in many lanes at once: the minimum over u, within a trust region, of

    gradient . (u - a) + (u - a) . hessian (u - a) / 2 + dt l(u).

It is found by coordinate descent, where the components of a control that share a nonsmooth term move together.
`limits` and `groups` are those of `proximal`, and `limits` has a further row of the controls' typical sizes.
"""

import math

import numpy as np

from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.primitives import call
from fipde_cli.kernels.proximal import FIRST, L1, LOWER, SIZE, UPPER
from fipde_cli.kernels.signatures import Matrix, Tensor, Vector

TYPICAL = UPPER + 1
# Coordinate descent ends when a sweep changes every step by this share at most, or after so many sweeps.
_SWEEPS, _SETTLED = 60, 1e-3
# Where the model is flat or concave, it gets so slight a curvature that the step runs this many radii, and is cut.
_RUNAWAY = 1e6
# The rows of the work space. One more follows for each control.
_TAU, _METRIC, _WEIGHT, _SHARE, _CHANGE, _LENGTH, WORK_ROWS = range(7)


@kernel(allocates=False, inner=True)
def step(
    project: int, count: int, dt: float, limits: Matrix, groups: Matrix,
    a: Matrix, radius: Vector, gradient: Matrix, hessian: Tensor, u: Matrix, work: Matrix,
) -> None:  # fmt: skip
    """Write u for the first `count` lanes. Each component stays within `radius` times its size of a."""
    controls, n, free = limits.shape[1], np.uint64(count), work[WORK_ROWS:]
    tau, metric, weight, share = work[_TAU], work[_METRIC], work[_WEIGHT], work[_SHARE]
    change, length = work[_CHANGE], work[_LENGTH]
    for k in range(controls):
        for i in range(n):
            u[k, i] = a[k, i]
    for _ in range(_SWEEPS if controls > 1 else 1):
        k, g = 0, 0
        for i in range(n):
            change[i] = length[i] = 0.0
        while k < controls:
            grouped = g < groups.shape[0] and groups[g, FIRST] == k
            end = k + (int(groups[g, SIZE]) if grouped else 1)
            for i in range(n):
                metric[i], share[i] = 1e-300, 1.0
            for j in range(k, end):
                slope, l1, size = free[j], dt * limits[L1, j], limits[TYPICAL, j]
                for i in range(n):
                    slope[i], weight[i] = gradient[j, i], hessian[j, j, i]
                for other in range(controls):
                    curvature, beside = hessian[j, other], k <= other < end and other != j
                    for i in range(n):
                        slope[i] += curvature[i] * (u[other, i] - a[other, i])
                        weight[i] += abs(curvature[i]) if beside else 0.0
                for i in range(n):
                    least = (abs(slope[i]) + l1) / (_RUNAWAY * radius[i] * (abs(a[j, i]) + size))
                    metric[i] = max(metric[i], weight[i], least)
            for i in range(n):
                metric[i] = 1.0 / metric[i]
                tau[i] = dt * metric[i]
            for j in range(k, end):
                l1 = limits[L1, j]
                for i in range(n):
                    moved = u[j, i] - free[j, i] * metric[i]
                    free[j, i] = math.copysign(max(abs(moved) - l1 * tau[i], 0.0), moved)
            if grouped:
                call(project, (count, free[k:end], work, groups[g]))
            for j in range(k, end):
                lower, upper, size = limits[LOWER, j], limits[UPPER, j], limits[TYPICAL, j]
                for i in range(n):
                    free[j, i] = allowed = min(max(free[j, i], lower), upper) + 0.0
                    reach, distance = radius[i] * (abs(a[j, i]) + size), abs(allowed - a[j, i])
                    share[i] = reach / distance if share[i] * distance > reach else share[i]
            for j in range(k, end):
                unit = 1.0 / limits[TYPICAL, j]
                for i in range(n):
                    new = free[j, i] if share[i] == 1.0 else a[j, i] + share[i] * (free[j, i] - a[j, i])
                    change[i] += abs(new - u[j, i]) * unit
                    length[i] += abs(new - a[j, i]) * unit
                    u[j, i] = new
            k, g = end, g + 1 if grouped else g
        unsettled = False
        for i in range(n):
            unsettled |= change[i] > _SETTLED * length[i]
        if not unsettled:
            break
