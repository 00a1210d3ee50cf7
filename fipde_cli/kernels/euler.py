"""Whole paths of independent agents under a control on a stretched grid, with their martingale control variate.

`montecarlo.euler` states the scheme, and takes it step by step for any other control.
"""

import math

import numpy as np

from fipde_cli.kernels.dynamics import Nonsmooth, Program, prox, run, wrap
from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.lanes import add, assign
from fipde_cli.kernels.primitives import call
from fipde_cli.kernels.proximal import add_costs
from fipde_cli.kernels.signatures import IntMatrix, Matrix, Tensor, Vector

# A stretched field's axes, periods and values.
Field = tuple[Tensor, Vector, Tensor]
# For each step, and each reading of the control in it: the time, and its share of the way to the field's next time.
# Then the field's time before each reading, and last the value function's time after the step. Then the steps' lengths.
Clock = tuple[Matrix, Matrix, IntMatrix, Vector]


@kernel(exact=True, allocates=False)
def follow(
    kernels: tuple[int, int, int, int], program: Program, holding: Matrix, periods: Matrix, nonsmooth: Nonsmooth,
    control: Field, value: Field, clock: Clock, deviations: float, increments: Tensor,
    x: Matrix, rates: Vector, totals: Matrix, work: Tensor, space: tuple[Matrix, Matrix, Matrix],
) -> None:  # fmt: skip
    """Move x to the horizon, by Euler's rule, or by Heun's if the clock has two readings in a step.

    `kernels` are the addresses of `machine.evaluate`, `barriers.hold`, `proximal.of_group` and `stretched.linear`.
    `rates` gets each step's running cost, summed over the agents. `totals` gets each agent's running cost and control
    variate. The value is differenced over so many `deviations` of the noise. `work` has seven matrices, and the last
    of `space` a second row of zeros.
    """
    (evaluate, hold, project, linear), (times, shares, places, lengths) = kernels, clock
    d, m, n = x.shape[0], control[2].shape[1], np.uint64(x.shape[1])
    rows, a, spare, before, drifted, moved = work[0], work[1, :m], work[2], work[3, :d], work[4, :d], work[5, :d]
    drift, no_step = work[6, :d], space[2][1]
    for step in range(increments.shape[0]):
        dt, noise = lengths[step], increments[step]
        for reading in range(times.shape[1]):
            t, share = times[step, reading], shares[step, reading]
            for side in range(2 if share else 1):
                place, out = places[step, reading] + side, spare[:m] if side else a
                call(linear, (0, x.shape[1], control[0][place], control[1], control[2][place], x, out))
            for j in range(m if share else 0):
                for i in range(n):
                    a[j, i] = (1.0 - share) * a[j, i] + share * spare[j, i]
            if nonsmooth[3]:
                prox(project, nonsmooth, no_step, t, spare, a)
            run(evaluate, program, t, (x, a, noise, noise), rows, space)
            add_costs(x.shape[1], math.exp(-nonsmooth[2] * t), nonsmooth[0], nonsmooth[1], a, spare[0], rows[d])
            rate = 0.0
            for i in range(n):
                rate += rows[d, i]
            rates[step] += rate / times.shape[1]
            assign(before, 1.0, x)
            if reading:
                for part in range(2):
                    add(x, -dt / 2 if part else dt / 2, drift if part else rows)
                    if holding.size:
                        call(hold, (holding, before, x, x))
                wrap(periods, x)
                continue
            assign(drift, 1.0, rows)
            assign(drifted, 1.0, x)
            add(drifted, dt, drift)
            # The noise is linear in the increments, so its multiples give the points at which V is differenced.
            length, distance, later = spare[1], deviations * math.sqrt(dt), places[step, -1]
            for k in range(noise.shape[0]):
                for i in range(n):
                    length[i] = (length[i] if k else 0.0) + noise[k, i] * noise[k, i]
            for i in range(n):
                length[i] = np.sqrt(length[i]) / distance
                totals[0, i] += dt * rows[d, i]
            for point in range(4):
                target, sign = x if point == 3 else moved, float(1 - point)
                for k in range(d):
                    for i in range(n):
                        factor = 1.0 if point == 3 else sign / max(length[i], 1e-300)
                        target[k, i] = drifted[k, i] + factor * rows[d + 1 + k, i]
                if holding.size:
                    call(hold, (holding, before, drifted, target))
                wrap(periods, target)
                if point < 3:
                    call(linear, (0, x.shape[1], value[0][later], value[1], value[2][later], moved, spare[:1]))
                    expected = noise.shape[0] / (deviations * deviations)
                    for i in range(n):
                        excess = length[i] * length[i] - expected
                        totals[1, i] += spare[0, i] * ((sign * length[i] + excess) / 2 if sign else -excess)
