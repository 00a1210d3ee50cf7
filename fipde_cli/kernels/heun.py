"""Whole paths of independent agents under a tracking feedback, by Heun's rule, with the adjoint of their cost.

`solvers.shooting.paths` states the scheme, and takes it step by step for agents that interact. Without a mean field
each block of agents can go through all times by itself, forward and then backward, with no return to Python.
A stage is one reading of the feedback: each step has its predictor's, and then its corrector's.
"""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels import tracker
from fipde_cli.kernels.dynamics import Nonsmooth, Program, prox, run, wrap
from fipde_cli.kernels.jit import inline, kernel
from fipde_cli.kernels.lanes import LANES, add, add_product, assign, clear, fill, load, store
from fipde_cli.kernels.primitives import call
from fipde_cli.kernels.proximal import add_costs
from fipde_cli.kernels.signatures import IntMatrix, IntVector, Matrix, SingleMatrix, SingleVector, Tensor, Vector
from fipde_cli.kernels.tracker import Network

_DIFFERENCE = 1e-6  # of a control's size, for the derivative of the proximal map

# The addresses of `machine.evaluate`, `barriers.hold`, `proximal.of_group`, and the tracker's kernels.
Kernels = tuple[int, int, int, tracker.Kernels]
# The programs for a stage (drift, cost, and each state's noise), for the Hamiltonian's gradient, and for the end (cost
# and gradient); the barriers that hold; (state, start, period) for each angle; and (state, Brownian motion) for each
# row of z.
Model = tuple[Program, Program, Program, Matrix, Matrix, IntMatrix]
# Rows at some times, and where each stage lies among those, as `policies.in_time.brackets` gives it.
Table = tuple[Matrix, IntVector, Vector]
# The network; the time of each stage; the reference; the proximal steps, which the control variate's coefficients
# follow; and whether there are such steps.
Feedback = tuple[Network, Vector, Table, Table, bool]
# The states, the controls, the controls before the proximal map, and the network's tape and choice, for each stage.
Stages = tuple[Tensor, Tensor, Tensor, SingleMatrix, Tensor]
# For the likelihood-ratio estimate: how many neighbouring lanes share a start, or 0; the rate at which the adjoint
# relaxes; and for one step or for each, the noise matrix and its pseudoinverse, flat.
Scores = tuple[int, float, Matrix, Matrix]


@inline
def _between(table: Table, stage: int, out: Array) -> None:
    rows, place, share = table[0], table[1][stage], table[2][stage]
    before, after = rows[place], rows[place + 1 if share else place]
    for k in range(out.size):
        out[k] = before[k] + share * (after[k] - before[k])


@inline
def _space(model: Model) -> tuple[Array, ...]:
    stage, gradient, end = model[0], model[1], model[2]
    shared, registers = max(stage[0][1], gradient[0][1], end[0][1]), max(stage[0][2], gradient[0][2], end[0][2])
    return np.empty((shared, 1)), np.empty((registers, LANES)), np.empty((1, max(stage[2].size, end[2].size)))


@kernel(exact=True, inner=True, outer=False)
def forward(
    kernels: Kernels, model: Model, nonsmooth: Nonsmooth, feedback: Feedback, times: Vector, noise: Tensor, count: int,
    stages: Stages, x: Matrix, end: Matrix, sums: Vector,
) -> None:  # fmt: skip
    """Move x to the horizon. `end` gets each lane's whole cost less its control variate, and its final adjoint.

    `sums` gets what the first `count` lanes pay in each step, at the end, and in all. With room for only one of the
    `stages`, none is kept.
    """
    (evaluate, hold, project, reads), (network, readings, reference, own_table, _) = kernels, feedback
    (states, controls, raws, tapes, choices), holding, periods = stages, model[3], model[4]
    (d, n), m, brownians = x.shape, controls.shape[1], noise.shape[1]
    size, space = tapes.shape[0] // states.shape[0], _space(model)
    here, own, block = np.empty(reference[0].shape[1]), np.empty(own_table[0].shape[1]), np.zeros((4 * d + 3, LANES))
    rows, drift, drifted = block[: 2 * d + 1], block[2 * d + 1 :][:d], block[3 * d + 1 :][:d]
    costs, spare = block[-2], block[-1:]
    for stage in range(2 * noise.shape[0]):
        t, dt = readings[stage], times[stage // 2 + 1] - times[stage // 2]
        slot, increments = stage % states.shape[0], noise[stage // 2]
        before, a, raw = states[slot], controls[slot], raws[slot]
        assign(before, 1.0, x)
        _between(reference, stage, here)
        _between(own_table, stage, own)
        call(reads[0], (reads[1], network, here, x, tapes[slot * size : (slot + 1) * size], choices[slot], raw))
        assign(a, 1.0, raw)
        if nonsmooth[3]:
            prox(project, nonsmooth, own, t, spare, a)
        run(evaluate, model[0], t, (x, a, increments, increments), rows, space)
        add_costs(LANES, math.exp(-nonsmooth[2] * t), nonsmooth[0], nonsmooth[1], a, spare[0], rows[d])
        for i in range(np.uint64(n)):
            costs[i] += dt / 2 * rows[d, i]
        for i in range(count):
            sums[stage // 2] += dt / 2 * rows[d, i]
        if stage % 2:
            add(x, dt / 2, rows)
            if holding.size:
                call(hold, (holding, before, x, x))
            add(x, -dt / 2, drift)
        else:
            for j in range(m if own.size > m else 0):
                for k in range(brownians):
                    coefficient = own[m + j * brownians + k]
                    if coefficient:
                        for i in range(np.uint64(n)):
                            costs[i] += coefficient * raw[j, i] * increments[k, i]
            assign(drift, 1.0, rows)
            add(x, dt, drift)
            assign(drifted, 1.0, x)
            add(x, 1.0, rows[d + 1 :])
        if holding.size:
            call(hold, (holding, before, x if stage % 2 else drifted, x))
        wrap(periods, x)
    run(evaluate, model[2], times[-1], (x, x, x, x), end, space)
    for i in range(count):
        sums[-2] += end[0, i]
        sums[-1] += end[0, i] + costs[i]
    for i in range(np.uint64(n)):
        end[0, i] += costs[i]


@inline
def _blend(scores: Scores, step: int, dt: float, centred: Array, noise: Array, slopes: Array, y: Array) -> None:
    """Relax y as `solvers.shooting.scores` does. `slopes` has those of the control variate, and is overwritten."""
    (_, rate, sigmas, inverses), (d, n), brownians = scores, y.shape, noise.shape[0]
    for k in range(brownians):
        for i in range(np.uint64(n)):
            slopes[k, i] += centred[i] * noise[k, i] * (1 / dt)
    add_product(slopes, -1.0, sigmas[step % sigmas.shape[0]], 1, brownians, y)
    add_product(y, -math.expm1(-rate * dt), inverses[step % sigmas.shape[0]], 1, d, slopes)


@inline
def _through_prox(
    project: int, nonsmooth: Nonsmooth, tau: Array, t: float, sizes: Array, raw: Array, work: Array, cotangent: Array
) -> None:
    """The proximal map's Jacobian is symmetric, so a difference along the cotangent pulls it back."""
    (m, n), length = raw.shape, work[-2]
    fill(work, work.shape[0] - 2, 1e-300)
    for j in range(m):
        scale = 1 / (_DIFFERENCE * sizes[j])
        for i in range(np.uint64(n)):
            length[i] = max(length[i], scale * abs(cotangent[j, i]))
    for side in range(2):
        moved = work[side * m : (side + 1) * m]
        for j in range(m):
            for i in range(np.uint64(n)):
                moved[j, i] = raw[j, i] + (1 - 2 * side) * cotangent[j, i] / length[i]
        prox(project, nonsmooth, tau, t, work[-1:], moved)
    for j in range(m):
        for i in range(np.uint64(n)):
            cotangent[j, i] = 0.5 * (work[j, i] - work[m + j, i]) * length[i]


@kernel(exact=True, inner=True, outer=False)
def backward(
    kernels: Kernels, model: Model, nonsmooth: Nonsmooth, feedback: Feedback, times: Vector, noise: Tensor, count: int,
    stages: Stages, scores: Scores, held: bool, unit: float, end: Matrix, z: Matrix, gradient: SingleVector,
) -> None:  # fmt: skip
    """Take the adjoint in `end` back to the start, and write the z of the first step.

    Unless it is empty, `gradient` gets `unit` times the derivative of the first `count` lanes' cost in the weights.
    """
    (evaluate, _, project, reads), (network, readings, reference, own_table, stepped) = kernels, feedback
    (states, controls, raws, tapes, choices), entries, y, copies = stages, model[5], end[1:], scores[0]
    (d, n), m, brownians = y.shape, controls.shape[1], noise.shape[1]
    size, space = tapes.shape[0] // states.shape[0], _space(model)
    here, own = np.empty(reference[0].shape[1]), np.empty(own_table[0].shape[1])
    bars = np.zeros((2 * size, LANES), np.float32)
    derivatives, change, given = np.empty((d + m, LANES)), np.empty((d, LANES)), np.empty((d, LANES))
    cotangents, work, centred = np.zeros((2, m, LANES)), np.empty((2 * m + brownians + 2, LANES)), np.empty(LANES)
    slope, in_states, in_weights = derivatives[d:], cotangents[0], cotangents[1]
    for i in range(LANES if copies else 0):
        others = -end[0, i]
        for other in range(i - i % copies, i - i % copies + copies):
            others += end[0, other]
        centred[i] = end[0, i] - others / (copies - 1)
    for stage in range(2 * noise.shape[0] - 1, -1, -1):
        t, dt = readings[stage], times[stage // 2 + 1] - times[stage // 2]
        increments, raw, predicts = noise[stage // 2], raws[stage], stage % 2 == 0
        _between(reference, stage, here)
        _between(own_table, stage, own)
        variate = predicts and own.size > m
        if predicts and copies:
            clear(work, 0)
            if variate:
                add_product(work[:brownians], -1.0, own[m:], 1, brownians, raw)
            _blend(scores, stage // 2, dt, centred, increments, work[:brownians], y)
        for row in range(entries.shape[0]):
            adjoint, increment, factor = y[entries[row, 0]], increments[entries[row, 1]], 2 / dt if predicts else 0.0
            for i in range(np.uint64(n)):
                z[row, i] = factor * adjoint[i] * increment[i]
        assign(given, 1.0, y)
        if predicts:
            add(given, 1.0, change)
        run(evaluate, model[1], t, (states[stage], controls[stage], given, z), derivatives, space)
        for j in range(m if nonsmooth[3] and stepped else 0):  # (raw - a) / tau is a subgradient of l.
            for i in range(np.uint64(n)):
                slope[j, i] += (raw[j, i] - controls[stage, j, i]) / own[j]
        assign(in_states, dt / 2, slope)
        if not (held and predicts):
            clear(in_weights, 0)
        add(in_weights, 1.0, in_states)
        clear(in_weights, count)
        if nonsmooth[3]:
            _through_prox(project, nonsmooth, own, t, here[2 * d :], raw, work, in_states)
        if variate:
            add_product(in_states, 1.0, own[m:], brownians, 1, increments)
        assign(change, dt / 2, derivatives)
        # Where the two cotangents are the same, one pass through the network serves both.
        together = not (held or variate or nonsmooth[3] or count < LANES)
        point = reads[3], network, here, states[stage], tapes[stage * size : (stage + 1) * size], choices[stage]
        wanted = gradient if together else gradient[:0]
        call(reads[2], (*point, in_states, unit, bars, wanted, change))
        if gradient.size and not together and (predicts or not held):
            call(reads[2], (*point, in_weights, unit, bars, gradient, change[:0]))
        add(y, 1.0, change)


@kernel(exact=True, allocates=False)
def follow(
    lo: int, hi: int, passes: tuple[int, int], kernels: Kernels, model: Model, nonsmooth: Nonsmooth, feedback: Feedback,
    times: Vector, start: Matrix, increments: Tensor, scores: Scores, held: bool, sums: Matrix, adjoint: Matrix,
    gradients: SingleMatrix, units: Vector, stages: Stages, noise: Tensor, work: Matrix,
) -> None:  # fmt: skip
    """Follow the blocks lo to hi. `passes` are the addresses of `forward` and `backward`, or 0 for no backward pass.

    `adjoint` gets each agent's y and z at the start. For each block, `sums` and `gradients` get a row as in those two,
    and `units` the factor of that gradient. The other arrays are to work in. `work` has rows for x, the cost, y and z.
    """
    d = start.shape[0]
    x, end, z = work[:d], work[d : 2 * d + 1], work[2 * d + 1 :]
    for block in range(lo, hi):
        count = min(LANES, start.shape[1] - block * LANES)
        load(start, block * LANES, x)
        for step in range(noise.shape[0]):
            load(increments[step], block * LANES, noise[step])
        shared = kernels, model, nonsmooth, feedback, times, noise, count, stages
        call(passes[0], (*shared, x, end, sums[block]))
        if passes[1]:
            size = 0.0
            for step in range(times.size):
                size += abs(sums[block, step]) / count
            units[block] = 1 / size if size else 1.0
            call(passes[1], (*shared, scores, held, units[block], end, z, gradients[block]))
            store(work[d + 1 :], block * LANES, adjoint)
