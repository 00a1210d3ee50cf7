"""The Q-value of the semi-Lagrangian scheme, for a control that is constant over one time step:

    Q(x, a) = integral over the step of f(t, X_t, a) dt + E V(X_dt),    dX = b(t, X, a) dt + sigma dW,  X_0 = x.

The characteristic and the integral use Kutta's third-order rule. The expectation uses three quadrature points for each
Brownian motion. The model and the interpolant come in by address, so these kernels are compiled once for all models.
A model's program gives these rows: the drift, the running cost, sigma, and (sigma . D) sigma if a control scales it.
"""

import math

import numpy as np

from fipde_cli.kernels import machine
from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.primitives import call, scratch
from fipde_cli.kernels.signatures import IntMatrix, IntVector, Matrix, Tensor, Vector
from fipde_cli.kernels.stretched import Spline

LANES = machine.BLOCK
# The step is too long where the second and third order ends of a characteristic differ by this share of its length.
_STIFF = 0.25
# Noise is read at three points, this many deviations apart, which matches the normal law's fourth moment.
_SPREAD = math.sqrt(3.0)
# They lie at least this share of a cell apart, or the joints between the cubics would pass for curvature.
_LEAST_OFFSET = 0.5
_STEEPEST = 1.0  # Beyond this square of the exponent, a short series would no longer keep a state positive.

# A model over one time step: its program's code and numbers; scalars for the start, the middle and the end; dt;
# the least and greatest allowed states; (state, Brownian motion, whether a control scales it) for each row of the
# noise; and the Brownian motions of such rows. The others act between the steps.
Step = tuple[IntVector, Vector, Matrix, float, Matrix, IntMatrix, IntVector]


@kernel(allocates=False, inner=True)
def diffuse(
    lo: int, hi: int, cubic: int, spline: Spline, far: float, walls: Matrix, entries: IntMatrix, brownian: int,
    dt: float, least: float, x: Matrix, cells: Matrix, noise: Matrix, centre: Vector, out: Vector,
) -> None:  # fmt: skip
    """Add to `out` what one Brownian motion adds to the value `centre` at x."""
    states = x.shape[0]
    points, values, stretch = (
        scratch((states, 2 * LANES), np.float64),
        scratch((2 * LANES,), np.float64),
        scratch((LANES,), np.float64),
    )
    for first in range(lo, hi, LANES):
        n, root = np.uint64(min(LANES, hi - first)), math.sqrt(dt)
        # `stretch` is first the noise in cells, and then how many standard deviations away the points lie.
        for i in range(n):
            stretch[i] = 0.0
        for row in range(entries.shape[0]):
            sigma, width = noise[row, first:], cells[entries[row, 0], first:]
            for i in range(n if entries[row, 1] == brownian else np.uint64(0)):
                stretch[i] = max(stretch[i], abs(sigma[i]) / width[i])
        for i in range(n):
            stretch[i] = max(least, _SPREAD, _LEAST_OFFSET / (stretch[i] * root) if stretch[i] > 0.0 else 0.0)
        for axis in range(states):
            here, ahead, behind = x[axis, first:], points[axis], points[axis, n:]
            for i in range(n):
                ahead[i] = behind[i] = here[i]
        for row in range(entries.shape[0]):
            axis, sigma = entries[row, 0], noise[row, first:]
            here, ahead, behind = x[axis, first:], points[axis], points[axis, n:]
            if entries[row, 1] == brownian and entries[row, 2]:
                # The points follow the noise's own flow, which is exponential where it is linear in the state.
                along_itself = noise[entries.shape[0] + row, first:]
                for i in range(n):
                    length = root * stretch[i]
                    offset, correction = sigma[i] * length, 0.5 * along_itself[i] * length * length
                    growth = min(4.0 * correction * correction / (offset * offset), _STEEPEST) if offset else 0.0
                    offset, correction = offset * (1.0 + growth * (1 / 6)), correction * (1.0 + growth * (1 / 12))
                    ahead[i], behind[i] = here[i] + correction + offset, here[i] + correction - offset
            elif entries[row, 1] == brownian:
                # Nothing could avoid a wall, so the noise is cut short of it, on both sides alike.
                low, high = walls[0, axis], walls[1, axis]
                for i in range(n):
                    offset = min(abs(sigma[i]) * root * stretch[i], here[i] - low, high - here[i])
                    offset = math.copysign(offset, sigma[i])
                    ahead[i], behind[i] = here[i] + offset, here[i] - offset
        call(cubic, (0, 2 * np.int64(n), spline, far, points, values))
        result, middle, others = out[first:], centre[first:], values[n:]
        for i in range(n):
            result[i] += (values[i] + others[i] - 2.0 * middle[i]) / (2.0 * stretch[i] * stretch[i])


@kernel(allocates=False, inner=True, outer=False)
def q_value(
    kernels: tuple[int, int, int], count: int, step: Step, spline: Spline, x: Matrix, cells: Matrix, a: Matrix,
    w: Matrix, stages: Tensor, shared: Matrix, registers: Matrix, end: Matrix, out: Vector,
) -> None:  # fmt: skip
    """Write the Q-values of the first `count` lanes. They are infinite where the step is too stiff or meets a wall."""
    (evaluate, cubic, add_noise), (code, numbers, scalars, dt, walls, entries, controlled) = kernels, step
    states, n = x.shape[0], np.uint64(count)
    first, second, third, value = stages[0], stages[1], stages[2], stages[3, 0]
    call(evaluate, (0, count, code, numbers, scalars[0], x, a, w, w, w, w, first, shared, registers))
    for axis in range(states):
        for i in range(n):
            end[axis, i] = x[axis, i] + 0.5 * dt * first[axis, i]
    call(evaluate, (0, count, code, numbers, scalars[1], end, a, w, w, w, w, second, shared, registers))
    for axis in range(states):
        for i in range(n):
            end[axis, i] = x[axis, i] + dt * (2.0 * second[axis, i] - first[axis, i])
    call(evaluate, (0, count, code, numbers, scalars[2], end, a, w, w, w, w, third, shared, registers))
    for i in range(n):
        out[i] = dt / 6 * (first[states, i] + 4.0 * second[states, i] + third[states, i])
    for axis in range(states):
        least, most = walls[0, axis], walls[1, axis]
        for i in range(n):
            p, q, r = dt * first[axis, i], dt * second[axis, i], dt * third[axis, i]
            y, stage = x[axis, i] + (p + 4.0 * q + r) * (1 / 6), end[axis, i]
            accurate = abs(p - 2.0 * q + r) * (1 / 6) <= _STIFF * (max(abs(p), abs(q)) + cells[axis, i])
            allowed = accurate & (min(y, stage) >= least) & (max(y, stage) <= most)
            end[axis, i], out[i] = y, out[i] if allowed else math.inf
    call(cubic, (0, count, spline, math.inf, end, value))
    for i in range(n):
        out[i] += value[i]
    noise, least = third[states + 1 :], math.sqrt(controlled.size)  # which keeps the weight at the centre positive
    for brownian in controlled:
        rule = walls, entries, brownian, dt, least
        call(add_noise, (0, count, cubic, spline, math.inf, *rule, end, cells, noise, value, out))
    for i in range(n):
        out[i] = out[i] if out[i] > -math.inf else math.inf
