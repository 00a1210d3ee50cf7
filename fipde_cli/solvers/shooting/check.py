"""The local check of a control: what its best change at sampled points would gain, measured on fresh noise.

From each point the paths branch. Their mean adjoint gives the slope g of the Q-value in the control. With its
curvature c, the proximal step d = prox(a - g / c) - a is the control's error to first order, and

    gap = E integral of -(g . d + c |d|^2 / 2 + l(a + d) - l(a)) dt.

Two independent sets of branches give two slopes. The step d comes from either, and g is their mean. Noise makes a step
look too good by its own slope, and too poor by the other, and to second order these biases cancel.
"""

import math
from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.sample import draw
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.regression import LinearSlopes
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.paths import Paths
from fipde_cli.solvers.shooting.scores import branches


@dataclass(frozen=True)
class LocalCheck:
    cost: float
    size: float
    gap: float
    control_error: float
    standard_error: float = 0.0  # of the gap, which includes it once


def local_check(
    problem: Problem, policy: Policy, times: Array, particles: int, random: np.random.Generator, scored: bool = False
) -> LocalCheck:
    """The gap includes one standard error of its own estimate. Controls are weighed by what they cost."""
    rounds = []
    for _ in range(tuning.MOST_CHECK_ROUNDS):
        rounds.append(_round(problem, policy, times, particles, random, scored))
        sums = np.hstack(rounds)
        (gap, error, control, cost, size), doubt = sums.mean(axis=1).tolist(), sums[0].std() / math.sqrt(sums.shape[1])
        if doubt <= max(tuning.GAP_UNCERTAINTY * gap, tuning.NEGLIGIBLE * size):
            break
    control_error = math.sqrt(abs(error) / max(control, abs(error), tuning.NO_CONTROL * size, 1e-300))
    return LocalCheck(cost, size, abs(gap) + float(doubt), control_error, float(doubt))


def _round(
    problem: Problem, policy: Policy, times: Array, particles: int, random: np.random.Generator, scored: bool
) -> Array:
    """Return, for each particle, its gap, its control's squared error and size, and the cost and its size."""
    sample = draw(problem.model, 1 if problem.model.deterministic else particles, times, random)
    paths = Paths(problem, policy, sample.start, times, sample.increments)
    chosen = _chosen_steps(times, random)
    edges = np.r_[0, (times[chosen][1:] + times[chosen + 1][:-1]) / 2, times[-1]]
    slopes, sums = LinearSlopes(problem, paths.final, policy.box), np.zeros((3, sample.start.shape[1]))
    for n, span in zip(chosen[::-1], np.diff(edges)[::-1]):
        law = paths.stages[2 * n].law
        y, z, first = _slope(problem, policy, law, times[n:], random, scored)
        second = _slope(problem, policy, law, times[n:], random, scored)[2] if problem.model.brownians else first
        a, raw = law.cloud.a, problem.curvature(law, law.cloud, y, z, slopes(law.cloud.x, y))
        metric = protocol.metric(problem, raw, first, a, times[n + 1] - times[n])
        # Near a ridge of the cost to go, one branch can give any slope at all. Such slopes are cut to the usual size.
        first, second = (_limited(slope, metric, a) for slope in (first, second))
        one, other = (protocol.proximal_target(problem, a, slope, 1 / metric, law.t) - a for slope in (first, second))
        for step in (one, other):
            added = problem.nonsmooth.costs(a + step, law.t) - problem.nonsmooth.costs(a, law.t)
            sums[0] -= span * ((step * (first + second + metric * step)).sum(axis=0) / 2 + added) / 2
        sums[1:] += span * np.sum([metric * one * other, metric * (a + one) * (a + other)], axis=1)
    return np.vstack([sums, np.outer([paths.cost, paths.size], np.ones(sums.shape[1]))])


def _chosen_steps(times: Array, random: np.random.Generator) -> Array:
    """Choose steps that are even in time, even in number, and ever closer to the end, where controls change fast."""
    steps, shares = len(times) - 1, (np.arange(tuning.CHECK_TIMES) + random.random()) / tuning.CHECK_TIMES
    last = 2 ** np.arange(max(steps // tuning.CHECK_TIMES, 4).bit_length())
    in_time = np.searchsorted(times, shares[::2] * times[-1], "right") - 1
    return np.unique(np.r_[shares * steps, in_time, steps - np.minimum(last, steps)].astype(int))


def _limited(slope: Array, metric: Array, a: Array) -> Array:
    lengths = np.sqrt((slope**2 / metric).sum(axis=0))
    longest = max(tuning.OUTLIER * float(np.median(lengths)), float(np.sqrt((metric * a**2).sum(axis=0).mean())))
    return slope * np.minimum(1, longest / (lengths + 1e-300))


def _slope(
    problem: Problem, policy: Policy, law: Law, times: Array, random: np.random.Generator, scored: bool
) -> tuple[Array, ...]:
    """The adjoint, its z and the cost's slope in the controls, from a pair of branches.

    Their noise is opposite, or for scores independent.
    """
    x, copies = law.cloud.x, 2 if problem.model.brownians else 1
    noise = branches(problem, x, copies if scored else 1, times, random).increments
    noise = noise if scored else np.concatenate([noise, -noise][:copies], axis=2)
    paths = Paths(problem, policy, np.tile(x, copies), times, noise)
    y, z = (v.reshape(len(v), copies, x.shape[1]).mean(axis=1) for v in paths.backward(copies if scored else 0))
    problem.running.set_multipliers(law, y, z)
    return y, z, problem.running.gradient(law, law.cloud, y, z)[problem.states :]
