"""First controls: the distinct optimal paths of the model without noise, each with the feedback that tracks it."""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Feedback, Path, zero_control
from fipde_cli.solvers.shooting.trajectories import Ilqr, Trajectories
from fipde_cli.solvers.shooting.wells import well_centres

_MOST_TRIES, _TRY_BUDGET = 48, 4e5  # The work of a try grows with the cube of the states and controls.
_WAVES = 4
_AIMED_ITERATIONS = 3
_ROUNDS = ((12, 0.5), (12, 0.5), (25, 0.5), (100, 1.0))  # iterations, and the share of the tries that then go on
_FEWEST, _CHOICES = 3, 16  # tries that go on in any case: for one agent, and for agents that may part ways
_PULL, _PULLS = 30.0, 6  # The pull towards a well grows by this factor, until the path ends near it.
_NEAR_A_WELL = 3e-3  # of the distance from the start
_SAME_PATH = 0.1  # of the range of each state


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
    problem: Problem, times: Array, probed: Feedback, sizes: Array, start: Array, random: np.random.Generator
) -> tuple[list[Start], dict[str, int]]:
    """The distinct ones, best first, and how many tries there were of each origin. `problem` has no mean field."""
    wells = well_centres(problem, start)
    count = int(np.clip(_TRY_BUDGET / (problem.states + problem.controls) ** 3, 3, _MOST_TRIES))
    origins = ["no control", "a probe", *["a well of the cost"] * len(wells), *["random controls"] * (count - 2)]
    middles, x = (times[1:] + times[:-1]) / 2, start[:, None]
    rest, probe = (np.array([control(t, x)[:, 0] for t in middles]) for control in (zero_control(problem), probed))
    waves = np.cos(np.pi * np.outer(middles / times[-1], np.arange(_WAVES)))
    amplitudes = random.normal(size=(_WAVES, count - 2, problem.controls)) * 10 ** random.uniform(-2, 0, (count - 2, 1))
    around = np.where(np.arange(count - 2)[:, None] % 2, probe[:, None], rest[:, None])
    tried = [
        rest[:, None],
        probe[:, None],
        np.repeat(rest[:, None], len(wells), axis=1),
        around + np.tensordot(waves, amplitudes * sizes, 1),
    ]
    ilqr = Ilqr(problem, times, start, sizes)
    tries = ilqr.first(np.concatenate(tried, axis=1))
    if wells and np.isfinite(tries.costs).any():
        _aim(ilqr, tries, wells, start)
    labels = np.array(origins)
    for iterations, share in _ROUNDS:
        ilqr.improve(tries, iterations)
        chosen = _distinct(tries)[
            : max(round(share * len(labels)), _FEWEST if problem.model.deterministic else _CHOICES)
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
    """The controls whose own running cost would equal this path's whole cost."""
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
    for _ in range(_PULLS):
        misses, distances = ((aims[1] * np.square(x - aims[0])).sum(axis=1) for x in (tries.x[-1], start))
        if not (short := misses > _NEAR_A_WELL**2 * distances).any():
            break
        aims[1, short] *= _PULL
        ilqr.aim(tries, aims)
        tries.settled |= ~short
        ilqr.improve(tries, _AIMED_ITERATIONS)
    ilqr.aim(tries, None)


def _distinct(tries: Trajectories) -> Array:
    """From the best down, those with a finite cost whose paths differ from every better one's."""
    kept: list[int] = []
    order = np.argsort(tries.costs, kind="stable")[: np.isfinite(tries.costs).sum()]
    for index in order.tolist():
        ranges = np.ptp(tries.x[:, order[0]], axis=0)
        allowed = _SAME_PATH * np.maximum(ranges, _SAME_PATH * ranges.max()) + 1e-9
        if all((np.abs(tries.x[:, index] - tries.x[:, other]) > allowed).any() for other in kept):
            kept.append(index)
    return np.array(kept, int)
