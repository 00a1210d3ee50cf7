"""Kushner's Markov chain approximation on cells: its differences and its Hamiltonian. `chain_step` has its time step.

An agent jumps to a neighbour, or out through an exit, at the rate `link * (speed ± drift)`, where the speed is
the largest of variance / width, |drift| and the cell's `least`.
That is central differencing where it keeps the rates positive, and upwinding elsewhere.

A grid has `n` cells along each axis, flat in C order. `links[axis]` has the rows below, and `exit_costs[axis]` the
cost of leaving downwards and upwards. `rows` are the drifts, a cost, and the variances.
"""

import math

import numpy as np

from fipde_cli.kernels.characteristics import Step
from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.primitives import call
from fipde_cli.kernels.signatures import IntMatrix, Matrix, Tensor, Vector
from fipde_cli.kernels.stretched import Spline

# OPEN is -1 or 1 where the grid ends and the states go on. An agent is turned back there, but pays for any rise of the
# value that it was spared, since a minimiser would otherwise seek that edge out.
DOWN, UP, OUT_DOWN, OUT_UP, OPEN, INVERSE_WIDTH = range(6)


@kernel(allocates=False)
def slopes(lo: int, hi: int, links: Tensor, exit_costs: Tensor, beside: IntMatrix, values: Matrix, out: Matrix) -> None:
    """Write four rows for the axes lo to hi: first and second differences, the second's nonsmooth part, and 1 / width.

    `values` has a row for each axis, and `beside` the cells below and above along each.
    """
    for axis in range(lo, hi):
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
def entropy_fix(lo: int, hi: int, links: Tensor, beside: IntMatrix, drift: Matrix, out: Matrix) -> None:
    """Along the axes lo to hi, write half the speed at which a cell's two neighbours move apart."""
    for axis in range(lo, hi):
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
