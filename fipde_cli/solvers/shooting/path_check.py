"""The check of a control for dynamics without noise, by trajectory optimisation from sampled starts.

From each start x, iLQR improves the control's own path to a locally optimal one, and

    gap = E [ J(a; X0) - J*(X0) ],

plus one standard error. Both costs use the same short time steps. No feedback can beat the optimal path from a start,
so this sees the whole loss, where the local check sees only its first order.
"""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.sample import draw
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.check import LocalCheck
from fipde_cli.solvers.shooting.rollout import cost_of
from fipde_cli.solvers.shooting.trajectories import Ilqr, Trajectories


def has_optimal_paths(problem: Problem) -> bool:
    """Tell whether each agent's future depends on its own start and controls alone, and does so continuously."""
    return not (problem.model.brownians or problem.mean_field or any(discontinuity_warnings(problem.model)))


def path_check(
    problem: Problem, policy: Policy, times: Array, particles: int, random: np.random.Generator
) -> LocalCheck:
    sample = draw(problem.model, 1 if problem.model.deterministic else particles, times, random)
    whole = cost_of(problem, policy, sample)
    everyone = Ilqr(problem, times, np.ones(problem.controls)).closed_loop(sample.start.T, policy)
    if not np.isfinite(everyone.costs).all():
        return LocalCheck(whole.cost, whole.size, math.inf, math.inf)
    affordable = tuning.TRY_BUDGET / (problem.states + problem.controls) ** 3
    count = int(np.clip(affordable, tuning.FEWEST_CHECKED_PATHS, tuning.CHECKED_PATHS))
    chosen, weights = _by_importance(everyone.costs, count, random)
    before, after, sizes = everyone.only(chosen), everyone.only(chosen), _sizes(problem, everyone)
    ilqr = Ilqr(problem, times, sizes)
    ilqr.smooth(after, tuning.CHECK_ROUNDS[0][1])
    for iterations, smoothing in tuning.CHECK_ROUNDS if ilqr.norms else [(tuning.SMOOTH_CHECK_ITERATIONS, 0.0)]:
        ilqr.smooth(after, smoothing)
        ilqr.improve(after, iterations)
    gained = after.costs < before.costs
    losses = weights * np.where(gained, before.costs - after.costs, 0.0)
    error, control = (
        np.diff(times) @ np.square(a / sizes).sum(axis=2) @ weights
        for a in (np.where(gained[:, None], after.a - before.a, 0.0), before.a)
    )
    gap = float(losses.mean() + losses.std() / math.sqrt(len(losses)))
    return LocalCheck(whole.cost, whole.size, gap, math.sqrt(error / max(control, error, 1e-300)))


def _by_importance(costs: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return a stratified choice of paths that favours the costly ones, and the weights that make it unbiased."""
    if len(costs) <= count:
        return np.arange(len(costs)), np.ones(len(costs))
    order, excess = np.argsort(costs), costs - costs.min()
    shares = (1 + excess / (excess.mean() or 1.0))[order]
    shares /= shares.sum()
    places = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(count) + random.random()) / count)
    return order[places], 1 / (len(costs) * shares[places])


def _sizes(problem: Problem, paths: Trajectories) -> Array:
    """Return how large each control gets. One that is never used takes its range, or the size of the others."""
    peaks = np.abs(paths.a).max(axis=0).mean(axis=0)
    unused = np.minimum(problem.nonsmooth.widths, peaks.max() or 1.0)
    return np.asarray(np.maximum(np.maximum(peaks, np.where(peaks > 0, 0.01, 1.0) * unused), 1e-150))
