"""First controls: the distinct optimal paths of the model without noise, each with the feedback that tracks it."""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Feedback, Path, zero_control
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.trajectories import Ilqr, Trajectories
from fipde_cli.solvers.shooting.wells import well_centres


@dataclass(frozen=True)
class Start:
    """Arrays are (time, ...). Controls and gains belong to the middle of each step."""

    origin: str
    cost: float
    x: Array
    a: Array
    gains: Array
    to_go: Array  # see `Ilqr.costs_to_go`


def optimal_paths(
    problem: Problem, times: Array, open_loop: Feedback, sizes: Array, start: Array, random: np.random.Generator
) -> tuple[list[Start], dict[str, int]]:
    """Return the distinct optimal paths, best first, and the starts of each origin. `problem` has no mean field."""
    wells = well_centres(problem, start)
    count = int(np.clip(tuning.TRY_BUDGET / (problem.states + problem.controls) ** 3, 3, tuning.MOST_TRIES))
    origins = ["no control", "a probe", *["a well of the cost"] * len(wells), *["random controls"] * (count - 2)]
    middles, x = (times[1:] + times[:-1]) / 2, start[:, None]
    rest, simple = (np.array([control(t, x)[:, 0] for t in middles]) for control in (zero_control(problem), open_loop))
    waves = np.cos(np.pi * np.outer(middles / times[-1], np.arange(tuning.COSINES)))
    amplitudes = random.normal(size=(tuning.COSINES, count - 2, problem.controls)) * 10 ** random.uniform(
        -2, 0, (count - 2, 1)
    )
    around = np.where(np.arange(count - 2)[:, None] % 2, simple[:, None], rest[:, None])
    tried = [
        rest[:, None],
        simple[:, None],
        np.repeat(rest[:, None], len(wells), axis=1),
        around + np.tensordot(waves, amplitudes * sizes, 1),
    ]
    ilqr = Ilqr(problem, times, start, sizes)
    tries = ilqr.first(np.concatenate(tried, axis=1))
    if wells and np.isfinite(tries.costs).any():
        _aim(ilqr, tries, wells, start)
    labels = np.array(origins)
    for iterations, share in tuning.ROUNDS:
        ilqr.improve(tries, iterations)
        chosen = _distinct(tries)[
            : max(round(share * len(labels)), tuning.FEWEST_KEPT if problem.model.deterministic else tuning.CHOICES)
        ]
        tries, labels = tries.only(chosen), labels[chosen]
    chooses = len(labels) > 1 and not problem.model.deterministic
    to_go = ilqr.costs_to_go(tries) if chooses else np.empty((len(times), len(labels), 0, 0))
    found = [
        Start(str(labels[i]), float(tries.costs[i]), tries.x[:, i], tries.a[:, i], tries.gains[:, i], to_go[:, i])
        for i in range(len(labels))
    ]
    return found, {origin: origins.count(origin) for origin in dict.fromkeys(origins)}


def natural_sizes(problem: Problem, path: Path, fallback: Array) -> Array:
    """Return the sizes of controls whose own running cost would equal this path's whole cost."""
    law = path.laws[len(path.laws) // 2]
    rows = problem.states, len(problem.z_entries), len(problem.slope_entries)
    y, z, slopes = (np.zeros((count, law.cloud.x.shape[1])) for count in rows)
    problem.running.set_multipliers(law, y, z)
    problem.running.gradient(law, law.cloud, y, z)
    curvature = np.median(problem.curvature(law, law.cloud, y, z, slopes)[: problem.controls], axis=1)
    sizes = np.minimum(
        np.sqrt(2 * path.cost_size / (problem.horizon * curvature * problem.controls)), problem.nonsmooth.widths
    )
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, fallback)


def _aim(ilqr: Ilqr, tries: Trajectories, wells: list[tuple[Array, Array]], start: Array) -> None:
    """Lead the tries that follow the first two into the wells."""
    aims = np.zeros((2, len(tries.costs), len(start)))
    scale = np.abs(np.sort(tries.costs)[0]) + np.median(np.abs(tries.costs[np.isfinite(tries.costs)]))
    for index, (centre, fixed) in enumerate(wells, 2):
        aims[:, index] = centre, fixed * (scale or 1.0) / np.square(centre - start).sum()
    for _ in range(tuning.PULLS):
        misses, distances = ((aims[1] * np.square(x - aims[0])).sum(axis=1) for x in (tries.x[-1], start))
        if not (short := misses > tuning.NEAR_A_WELL**2 * distances).any():
            break
        aims[1, short] *= tuning.PULL
        ilqr.aim(tries, aims)
        tries.settled |= ~short
        ilqr.improve(tries, tuning.AIMED_ITERATIONS)
    ilqr.aim(tries, None)


def _distinct(tries: Trajectories) -> Array:
    """Return the paths with a finite cost that differ from every better one, from the best down."""
    kept: list[int] = []
    order = np.argsort(tries.costs, kind="stable")[: np.isfinite(tries.costs).sum()]
    for index in order.tolist():
        ranges = np.ptp(tries.x[:, order[0]], axis=0)
        allowed = tuning.SAME_PATH * np.maximum(ranges, tuning.SAME_PATH * ranges.max()) + 1e-9
        if all((np.abs(tries.x[:, index] - tries.x[:, other]) > allowed).any() for other in kept):
            kept.append(index)
    return np.array(kept, int)
