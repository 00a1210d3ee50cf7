"""What shooting needs of a policy's paths when it needs no more: their cost, their first adjoint, or a gradient.

For independent agents under a tracker, `kernels.heun` computes these in one call. Otherwise `Paths` takes the same
scheme step by step.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import heun, threads, tracker
from fipde_cli.kernels.lanes import LANES
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.compiled import model_kernels, nonsmooth_of, periods_of, stage_of
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.field import Policy
from fipde_cli.policies.in_time import brackets
from fipde_cli.policies.tracker import TrackerField
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.paths import Paths, controlled_noise
from fipde_cli.solvers.shooting.scores import noise_matrices

_PASSES = 3  # A backward pass and its gradient make the work this many times that of a forward pass.


class Rollout(NamedTuple):
    cost: float
    size: float  # the cost with no cancellation between its terms
    y: Array = NO_ROWS  # each particle's adjoint at the start
    z: Array = NO_ROWS


def cost_of(problem: Problem, policy: Policy, sample: Sample) -> Rollout:
    if _is_compiled(problem, policy):
        return _compiled(problem, policy, sample, backward=False)[0]
    paths = Paths.of(problem, policy, sample, keep=False)
    return Rollout(paths.cost, paths.size)


def adjoint_of(
    problem: Problem, policy: Policy, sample: Sample, copies: int = 0, within: Paths | None = None
) -> Rollout:
    """`copies` is as in `Paths.backward`."""
    if _is_compiled(problem, policy, copies):
        return _compiled(problem, policy, sample, copies=copies)[0]
    paths = Paths.of(problem, policy, sample, within=within)
    return Rollout(paths.cost, paths.size, *paths.backward(copies))


def gradient_of(problem: Problem, policy: Policy, sample: Sample, copies: int = 0) -> list[Array]:
    """Return the gradient that `Paths.weight_gradient` describes."""
    if _is_compiled(problem, policy, copies):
        gradient = _compiled(problem, policy, sample, copies=copies, weights=True)[1]
    else:
        (paths := Paths.of(problem, policy, sample)).backward(copies)
        gradient = paths.weight_gradient(held=bool(controlled_noise(problem)))
    if not math.isfinite(sum(layer.sum() for layer in gradient)):
        raise NumericalError("the gradient is not finite")
    return gradient


def _is_compiled(problem: Problem, policy: Policy, copies: int = 0) -> bool:
    return isinstance(policy.field, TrackerField) and not problem.mean_field and LANES % (copies or 1) == 0


def _compiled(
    problem: Problem, policy: Policy, sample: Sample, backward: bool = True, copies: int = 0, weights: bool = False
) -> tuple[Rollout, list[Array]]:
    """With `weights`, also return the gradient of the particles' total cost in them."""
    field, times, count = policy.field, sample.times, sample.start.shape[1]
    assert isinstance(field, TrackerField) and times is not None
    # The copies of one start must lie in one block.
    order: Any = np.arange(count).reshape(copies, -1).T.ravel() if copies else slice(None)
    start, increments = problem.wrap(np.array(sample.start[:, order], order="C")), packed(sample.increments[..., order])
    network, blocks = field.trainable if weights else field.network, -(-count // LANES)
    (steps, brownians), d, m = increments.shape[:2], problem.states, problem.controls
    sums, adjoint = np.zeros((blocks, steps + 2)), np.empty((d + len(problem.z_entries), count))
    gradients, units = np.zeros((blocks, network[0].size if weights else 0), np.float32), np.ones(blocks)
    passes = heun.forward.address, heun.backward.address if backward else 0
    kernels, readings = (*model_kernels(problem), field.kernels(backward)), _readings(problem, times)
    given = kernels, _model(problem), nonsmooth_of(problem), _feedback(problem, policy, network, readings)
    paths = packed(times), start, increments, _scores(problem, readings[::2], copies), bool(controlled_noise(problem))
    kept, (tape, choice) = 2 * steps if backward else 1, field.rows(network)

    def follow(lo: int, hi: int) -> None:
        interrupts.check()
        x, a, raw, choices = (np.empty((kept, rows, LANES)) for rows in (d, m, m, choice))
        stages = x, a, raw, np.zeros((kept * tape, LANES), np.float32), choices
        work = stages, np.empty((steps, brownians, LANES)), np.empty((d + 1 + len(adjoint), LANES))
        heun.follow(lo, hi, passes, *given, *paths, sums, adjoint, gradients, units, *work)

    threads.split(follow, blocks, 2 * steps * (_PASSES if backward else 1) * field.nanoseconds(network))
    *parts, cost = (sums.sum(axis=0) / count).tolist()
    if not math.isfinite(cost):
        raise NumericalError("the cost of the paths is not finite")
    adjoint[:, order] = adjoint.copy()
    y, z = adjoint[: problem.states], adjoint[problem.states :] / 2
    return Rollout(cost, sum(map(abs, parts)), y, z), field.unpacked((1 / units) @ gradients) if weights else []


def _model(problem: Problem) -> heun.Model:
    gradient, ending = problem.compiled.running.gradient, problem.compiled.ending
    return (
        stage_of(problem),
        (gradient.code, gradient.numbers, problem.running.scalars),
        (ending.code, ending.numbers, problem.terminal.scalars),
        problem.barriers.holding,
        periods_of(problem),
        np.array(problem.z_entries, np.int64).reshape(-1, 2),
    )


def _readings(problem: Problem, times: Array) -> Array:
    """Return the time of each stage, as `Paths` takes them."""
    inward = np.diff(times) / 2 if problem.model.timeline.switches else 0.0
    return np.column_stack([times[:-1] + inward, times[1:] - inward]).ravel()


def _feedback(problem: Problem, policy: Policy, network: tracker.Network, readings: Array) -> heun.Feedback:
    field, steps, coefficients = policy.field, policy.thresholds, policy.variate_coefficients
    assert isinstance(field, TrackerField)
    table = np.zeros((1, 1 + problem.controls)) if steps is None else steps
    if steps is not None and coefficients is not None and coefficients.shape[2] == problem.model.brownians:
        table = np.hstack([steps, coefficients.reshape(len(steps), -1)])
    reference = field.reference.table, *brackets(field.times, readings)
    own = packed(table[:, 1:]), *brackets(table[:, 0], readings)
    return network, readings, reference, own, steps is not None


def _scores(problem: Problem, moments: Array, copies: int) -> heun.Scores:
    if not copies:
        return 0, 0.0, NO_ROWS, NO_ROWS
    varies = any("t" in sigma.symbols for _, _, sigma in problem.compiled.derivation.noise)
    x, a = np.zeros((problem.states, 1)), np.zeros((problem.controls, 1))
    pairs = [noise_matrices(problem, problem.running.law(t, x, a)) for t in (moments if varies else moments[:1])]
    sigmas, inverses = (packed([matrix.ravel() for matrix in matrices]) for matrices in zip(*pairs))
    return copies, 1 / (tuning.SCORE_MEMORY * problem.horizon), sigmas, inverses
