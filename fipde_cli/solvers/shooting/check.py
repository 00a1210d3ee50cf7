"""The local check of a control: what its best change at sampled points would gain, measured on fresh noise.

From each point the paths branch. Their mean adjoint gives the slope g of the Q-value in the control. With its
curvature c, the proximal step d = prox(a - g / c) - a is the control's error to first order, and

    gap = E integral of -(g . d + c |d|^2 / 2 + l(a + d) - l(a)) dt.

Two independent sets of branches give two slopes. The step d comes from either, and g is their mean. Noise makes a step
look too good by its own slope, and too poor by the other, and to second order these biases cancel.

For a planner this is the Frank-Wolfe gap, which takes the cost as linear in the law. Where the cost is stiff in the
law, that is far too large. So a tracker is first corrected along the stiff directions, and its gap is what this gains
plus the gap of the corrected control. The branches are then single agents within the corrected law, since a stiff cost
would magnify the noise in their own moments.
"""

import math
from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.sample import draw
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.fipde.adjoint.regression import LinearSlopes
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.affine import law_stiffness, without_stiff_errors
from fipde_cli.solvers.shooting.branching import Branching, LocalModel, risk_matters
from fipde_cli.solvers.shooting.paths import Paths, controlled_noise


@dataclass(frozen=True)
class LocalCheck:
    cost: float
    size: float
    gap: float
    control_error: float
    standard_error: float = 0.0  # of the gap, which includes it once
    stiff: bool = False  # whether the cost is stiff in the law


def local_check(
    problem: Problem, policy: Policy, times: Array, particles: int, random: np.random.Generator, scored: bool = False
) -> LocalCheck:
    """The gap includes one standard error of its own estimate. Controls are weighed by what they cost."""
    rounds = []
    for _ in range(tuning.MOST_CHECK_ROUNDS):
        found, stiff = _round(problem, policy, times, particles, random, scored)
        rounds.append(found)
        sums = np.hstack(rounds)
        (gap, error, control, cost, size), doubt = sums.mean(axis=1).tolist(), sums[0].std() / math.sqrt(sums.shape[1])
        if doubt <= max(tuning.GAP_UNCERTAINTY * gap, tuning.NEGLIGIBLE * size):
            break
    control_error = math.sqrt(abs(error) / max(control, abs(error), tuning.NO_CONTROL * size, 1e-300))
    return LocalCheck(cost, size, abs(gap) + float(doubt), control_error, float(doubt), stiff)


def _round(
    problem: Problem, policy: Policy, times: Array, particles: int, random: np.random.Generator, scored: bool
) -> tuple[Array, bool]:
    """Return, for each particle, its gap, its control's squared error and size, and the cost and its size.

    Also tell whether the cost is stiff in the law.
    """
    sample = draw(problem.model, 1 if problem.model.deterministic else particles, times, random)
    paths = own = Paths.of(problem, policy, sample)
    risky = stiff = False
    if own.field and ((problem.mean_field and not problem.game) or controlled_noise(problem)):
        own.backward()
        risky, stiff = risk_matters(own), law_stiffness(own, sample) > tuning.STIFF
    if risky and not problem.mean_field and (shifts := len(controlled_noise(problem))) > tuning.FEW_SHIFTS:
        particles = min(particles, max(2 * (particles * tuning.FEW_SHIFTS // (2 * shifts)), tuning.FEWEST_STARTS))
        sample = draw(problem.model, particles, times, random)
        paths = Paths.of(problem, policy, sample)
    sums = np.zeros((3, sample.start.shape[1]))
    if stiff:
        paths, sums[1] = without_stiff_errors(own, sample)
        sums[0] = own.cost - paths.cost
    within = paths if stiff or (risky and problem.mean_field) else None
    chosen = _chosen_steps(times, random)
    edges = np.r_[0, (times[chosen][1:] + times[chosen + 1][:-1]) / 2, times[-1]]
    fit, branching = LinearSlopes(problem, paths.final, policy.box), Branching(paths, random, scored, within)
    for n, span in zip(chosen[::-1], np.diff(edges)[::-1]):
        law = paths.stages[2 * n].law
        if within:  # Its multipliers must stay as they are for the branches from earlier times.
            law = problem.running.law(law.t, law.cloud.x, law.cloud.a, law.summer)
        expand = branching.with_hessian if risky else branching.with_diagonal
        sums += span * np.mean([_gains(problem, law, q, risky) for q in expand(law, times[n:], fit)], axis=0)
    return np.vstack([sums, np.outer([own.cost, own.size], np.ones(sums.shape[1]))]), stiff


def _gains(problem: Problem, law: Law, q: LocalModel, risky: bool) -> Array:
    """Return, per unit of time, what each particle's best step gains, and the squares of that step and its target."""
    a, gain = law.cloud.a, np.zeros(law.cloud.a.shape[1])
    # Near a ridge of the cost to go, one branch can give any slope at all. Such slopes are cut to the usual size.
    first, second = (_limited(slope, q.diagonal, a, risky) for slope in q.slopes)
    one, other = (q.best(problem, law, slope) - a for slope in (first, second))
    for step in (one, other):
        added = problem.nonsmooth.costs(a + step, law.t) - problem.nonsmooth.costs(a, law.t)
        gain -= ((step * (first + second + q.curved(step))).sum(axis=0) / 2 + added) / 2
    return np.vstack([gain, *np.sum([q.curved(one) * other, q.curved(a + one) * (a + other)], axis=1)])


def _chosen_steps(times: Array, random: np.random.Generator) -> Array:
    """Choose steps that are even in time, even in number, and ever closer to the end, where controls change fast."""
    steps, shares = len(times) - 1, (np.arange(tuning.CHECK_TIMES) + random.random()) / tuning.CHECK_TIMES
    last = 2 ** np.arange(max(steps // tuning.CHECK_TIMES, 4).bit_length())
    in_time = np.searchsorted(times, shares[::2] * times[-1], "right") - 1
    return np.unique(np.r_[shares * steps, in_time, steps - np.minimum(last, steps)].astype(int))


def _limited(slope: Array, metric: Array, a: Array, risky: bool) -> Array:
    lengths = np.sqrt((slope**2 / metric).sum(axis=0))
    longest = max(tuning.OUTLIER * float(np.median(lengths)), float(np.sqrt((metric * a**2).sum(axis=0).mean())))
    if risky:  # A slope's noise then grows with the particle's own control, and is skewed, so a low cut would bias it.
        longest = np.maximum(longest, tuning.OUTLIER * np.sqrt((metric * a**2).sum(axis=0)))
    return slope * np.minimum(1, longest / (lengths + 1e-300))
