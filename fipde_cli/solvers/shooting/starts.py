"""First controls: the distinct optimal paths of the model without noise, each with the feedback that tracks it."""

from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path, zero_control
from fipde_cli.policies.field import Feedback
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.paths import controlled_noise
from fipde_cli.solvers.shooting.trajectories import Expansion, Ilqr, Targets, Trajectories, convex_part, own_curvature
from fipde_cli.solvers.shooting.wells import well_centres


@dataclass(frozen=True)
class Start:
    """A locally optimal path. Arrays are (time, ...), and the controls belong to the middle of each step."""

    origin: str
    cost: float
    x: Array
    a: Array
    expansion: Expansion
    kink_curvature: Array | None = None  # if the cost's norms are smoothed, their curvature at zero
    smoothed: tuple["Start", ...] = ()  # the optimal paths in the same basin, for ever more smoothing

    def costs_to_go(self, times: Array) -> Array:
        """Return the cost to go at each time, as a quadratic form in (x - path, 1). It counts what noise adds.

        Concave directions count as flat, or a path would look ever cheaper from ever further off.
        """
        paid = self.expansion.cost_rate * np.r_[np.diff(times), 1.0]
        levels, halves = np.cumsum(paid[::-1])[::-1, None, None], self.expansion.value_gradient[:, None] / 2
        return np.block([[convex_part(self.expansion.value_hessian) / 2, halves.mT], [halves, levels]])


def optimal_paths(
    problem: Problem, times: Array, open_loop: Feedback, sizes: Array, start: Array, random: np.random.Generator
) -> tuple[list[Start], dict[str, int]]:
    """Return the distinct optimal paths, best first, and the starts of each origin. `problem` has no mean field."""
    wells = well_centres(problem, start)
    count = int(np.clip(tuning.TRY_BUDGET / (problem.states + problem.controls) ** 3, 3, tuning.MOST_TRIES))
    # These names are stored in the summary. "A probe" is the best open-loop control.
    origins = ["no control", "a probe", *["a well of the cost"] * len(wells), *["random controls"] * (count - 2)]
    middles, x = (times[1:] + times[:-1]) / 2, start[:, None]
    rest, simple = (np.array([control(t, x).T for t in middles]) for control in (zero_control(problem), open_loop))
    cosines = np.cos(np.pi * np.outer(middles / times[-1], np.arange(tuning.COSINES)))
    amplitudes = random.normal(size=(tuning.COSINES, count - 2, problem.controls))
    amplitudes *= 10 ** random.uniform(-2, 0, (count - 2, 1))
    perturbed = np.where(np.arange(count - 2)[:, None] % 2, simple, rest) + np.tensordot(cosines, amplitudes * sizes, 1)
    ilqr = Ilqr(problem, times, sizes)
    paths = ilqr.open_loop(start, np.concatenate([rest, simple, *[rest] * len(wells), perturbed], axis=1))
    if wells and np.isfinite(paths.costs).any():
        _lead_into_wells(ilqr, paths, wells, start)
    labels, fewest = np.array(origins), tuning.FEWEST_KEPT if problem.model.deterministic else tuning.CHOICES
    for done, (iterations, share, smoothing) in enumerate(tuning.ROUNDS, 1):
        ilqr.smooth(paths, smoothing)
        ilqr.improve(paths, iterations)
        chosen = _distinct(paths)[: max(round(share * len(labels)), fewest)]
        if done >= tuning.EARLY_ROUNDS and len(chosen) > 1:
            chosen = chosen[_behind_barriers(ilqr, paths.only(chosen))]
        paths, labels = paths.only(chosen), labels[chosen]
    found = _finished(ilqr, paths, labels.tolist()) if len(labels) else []
    return found, {origin: origins.count(origin) for origin in dict.fromkeys(origins)}


def _finished(ilqr: Ilqr, paths: Trajectories, labels: list[str]) -> list[Start]:
    """Give the paths their exact zeros, and their feedbacks."""
    if ilqr.norms:
        ilqr.smooth(paths, 0.0)
        ilqr.improve(paths, tuning.EXACT_ITERATIONS)

    def starts(kink_curvature: Array | None) -> list[Start]:
        found, expansions = paths.only(np.arange(len(labels))), ilqr.expansions(paths)
        if controlled_noise(ilqr.problem):
            found.a = found.a + expansions.step
        return [
            Start(label, float(found.costs[i]), found.x[:, i], found.a[:, i], expansions.only(i), kink_curvature)
            for i, label in enumerate(labels)
        ]

    exact, smoothed = starts(None), []
    for smoothing in tuning.FEEDBACK_SMOOTHINGS:
        ilqr.smooth(paths, smoothing)
        if ilqr.norms:
            ilqr.improve(paths, tuning.EXACT_ITERATIONS)
            smoothed.append(starts(ilqr.norms.curvature_at_zero))
    return [replace(start, smoothed=tuple(level[i] for level in smoothed)) for i, start in enumerate(exact)]


def natural_sizes(problem: Problem, path: Path, fallback: Array) -> Array:
    """Return the sizes of controls whose own running cost would equal this path's whole cost."""
    curvature = own_curvature(problem, path.laws[len(path.laws) // 2])
    sizes = np.minimum(
        np.sqrt(2 * path.cost_size / (problem.horizon * curvature * problem.controls)), problem.nonsmooth.widths
    )
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, fallback)


def _lead_into_wells(ilqr: Ilqr, paths: Trajectories, wells: list[tuple[Array, Array]], start: Array) -> None:
    """Penalise the distance from its well at the end of each path after the first two, until they end near them."""
    targets = Targets(*np.zeros((2, len(paths.costs), len(start))))
    scale = np.abs(paths.costs.min()) + np.median(np.abs(paths.costs[np.isfinite(paths.costs)]))
    for index, (centre, fixed) in enumerate(wells, 2):
        targets.points[index], targets.weights[index] = centre, fixed * (scale or 1.0) / np.square(centre - start).sum()
    for _ in range(tuning.PENALTY_ROUNDS):
        if not (short := targets.cost(paths.x[-1]) > tuning.NEAR_A_WELL**2 * targets.cost(start)).any():
            break
        targets.weights[short] *= tuning.PENALTY_GROWTH
        ilqr.penalise(paths, targets)
        paths.settled |= ~short
        ilqr.improve(paths, tuning.PENALISED_ITERATIONS)
    ilqr.penalise(paths, None)


def _distinct(paths: Trajectories) -> Array:
    """Return the paths with a finite cost that differ from every better one, from the best down."""
    kept: list[int] = []
    order = np.argsort(paths.costs, kind="stable")[: np.isfinite(paths.costs).sum()]
    for index in order.tolist():
        ranges = np.ptp(paths.x[:, order[0]], axis=0)
        allowed = tuning.SAME_PATH * np.maximum(ranges, tuning.SAME_PATH * ranges.max()) + 1e-9
        if all((np.abs(paths.x[:, index] - paths.x[:, other]) > allowed).any() for other in kept):
            kept.append(index)
    return np.array(kept, int)


def _behind_barriers(ilqr: Ilqr, paths: Trajectories) -> Array:
    """Tell, for paths from the best down, whether the cost rises on the straight way from each to every better one."""
    better, worse = np.triu_indices(len(paths.costs), 1)
    rises = np.zeros(len(better), bool)
    for share in (0.25, 0.5, 0.75):
        mixed = ilqr.open_loop(paths.x[0, 0], (1 - share) * paths.a[:, better] + share * paths.a[:, worse])
        rises |= mixed.costs > paths.costs[worse]
    return ~np.isin(np.arange(len(paths.costs)), worse[~rises])
