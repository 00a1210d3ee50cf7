"""What the compiled time loops share: a model's programs, the proximal map, and periodic states, on lanes of agents."""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline
from fipde_cli.kernels.lanes import fill
from fipde_cli.kernels.primitives import call
from fipde_cli.kernels.proximal import FIRST, L1, LOWER, SIZE, UPPER
from fipde_cli.kernels.signatures import IntVector, Matrix, Vector

# A program's code and numbers, and its scalars, which start with the time.
Program = tuple[IntVector, Vector, Vector]
# The tables of `proximal`, the discount, and whether there is any such term at all.
Nonsmooth = tuple[Matrix, Matrix, float, bool]


@inline
def run(
    evaluate: int, program: Program, t: float, inputs: tuple[Array, ...], out: Array, space: tuple[Array, ...]
) -> None:
    """Run a program at the time t on x, a, y and z. `space` has its scalars, its registers, and a row for the time."""
    (code, numbers, given), (x, a, y, z), (shared, registers, scalars) = program, inputs, space
    for k in range(given.size):
        scalars[0, k] = given[k] if k else t
    call(evaluate, (0, x.shape[1], code, numbers, scalars[0, : given.size], x, a, a, y, z, z, out, shared, registers))


@inline
def prox(project: int, nonsmooth: Nonsmooth, tau: Array, t: float, steps: Array, a: Array) -> None:
    """Apply the proximal map in place, with a step `tau` for each control. `steps` is overwritten."""
    limits, groups, weight, n = nonsmooth[0], nonsmooth[1], math.exp(-nonsmooth[2] * t), a.shape[1]
    for k in range(a.shape[0]):
        threshold, lower, upper = weight * tau[k] * limits[L1, k], limits[LOWER, k], limits[UPPER, k]
        for i in range(np.uint64(n)):
            value = 0.0 if abs(a[k, i]) <= threshold else a[k, i] - math.copysign(threshold, a[k, i])
            a[k, i] = lower if value < lower else upper if value > upper else value
    for g in range(groups.shape[0]):
        first = int(groups[g, FIRST])
        fill(steps, 0, weight * tau[first])
        call(project, (n, a[first : first + int(groups[g, SIZE])], steps, groups[g]))


@inline
def wrap(periods: Array, x: Array) -> None:
    """`periods` has a row for each periodic state: that state, where its period starts, and the period."""
    for row in range(periods.shape[0]):
        angle, low, period = x[int(periods[row, 0])], periods[row, 1], periods[row, 2]
        for i in range(np.uint64(x.shape[1])):
            angle[i] -= period * np.floor((angle[i] - low) / period)
