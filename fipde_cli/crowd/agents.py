"""Single agents who walk within a flow of masses, and what a report shows of a crowd."""

from collections.abc import Iterator

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.crowd.cells import Cells
from fipde_cli.crowd.flow import Chain, Flow
from fipde_cli.crowd.start import allowed_starts
from fipde_cli.crowd.terrain import Terrain
from fipde_cli.model.runtime.law import Law, Points
from fipde_cli.particles.euler import Feedback
from fipde_cli.particles.sample import Stream, generator, subdivided

# Paths miss an exit between two steps. Moving it inward by this many deviations of a step makes up for that (Gobet).
_SHIFT = 0.5826
_LOOKS = 4  # along each step, for an obstacle in its way
_SHOWN_AGENTS, _SHOWN_TIMES = 256, 25


def walk(
    on: Chain, flow: Flow, feedback: Feedback, count: int, parts: int, random: np.random.Generator
) -> Iterator[tuple[Law, Points, Array]]:
    """At each time, with `parts` to a step of the chain: the law, the agents, and which of them are still there."""
    problem, terrain, times = on.problem, on.cells.terrain, subdivided(on.times, parts)
    x = problem.wrap(allowed_starts(terrain, count, random)[0])
    there = ~terrain.exit.holds(x)
    for n, t in enumerate(times):
        interrupts.check()
        law = flow.laws[min(n // parts, len(flow.laws) - 1)]
        law = law.at(t)
        at = problem.running.points(law, x, feedback(t, x))
        yield law, at, there
        if n + 1 < len(times):
            dt, (drift, noise) = times[n + 1] - t, problem.coefficients(law, at)
            deviations = np.sqrt(problem.by_state(dt * noise**2))
            moved, leaves = _moved(terrain, x, dt * drift + deviations * random.standard_normal(x.shape), deviations)
            x, there = problem.wrap(np.where(there, moved, x)), there & ~leaves


def _moved(terrain: Terrain, x: Array, move: Array, deviations: Array) -> tuple[Array, Array]:
    """One axis after another, so that agents slide along what they cannot cross."""
    leaves = np.zeros(x.shape[1], bool)
    for axis, (low, high) in enumerate(terrain.walls.T):
        unit, start = np.eye(len(x))[:, axis, None], x
        clear = np.ones(x.shape[1], bool)
        for look in np.arange(1, _LOOKS + 1) / _LOOKS if terrain.present else ():
            leaves |= clear & terrain.exit.holds(start + look * unit * move)
            clear &= ~terrain.obstacle.holds(start + look * unit * move)
        x = start + unit * move * clear
        for sign in (1, -1) if terrain.present else ():
            leaves |= terrain.exit.holds(x + sign * _SHIFT * unit * deviations)
        # Noise is mirrored at a wall, and drift only stops there.
        beyond = x[axis] - np.clip(x[axis], low, high)
        x[axis] = np.clip(x[axis] - beyond - np.clip(beyond, -3 * deviations[axis], 3 * deviations[axis]), low, high)
    return x, leaves


def portrait(on: Chain, flow: Flow, feedback: Feedback, seed: int) -> dict[str, Array]:
    """A few paths and the density at a few times, in the first two states. An agent who has left is NaN."""
    cells, wanted = on.cells, np.linspace(0, on.times[-1], _SHOWN_TIMES)
    chosen = np.unique(np.abs(on.times - wanted[:, None]).argmin(axis=1))
    walked = walk(on, flow, feedback, _SHOWN_AGENTS, 1, generator(seed, Stream.CHECK, 1))
    paths = np.array([np.where(there, at.x, np.nan) for _, at, there in walked])
    assert flow.final.masses is not None
    masses = np.vstack([on.start[0], (flow.masses[1:] + flow.masses[:-1]) / 2, flow.final.masses.weights])[chosen]
    density = (masses / cells.volumes).reshape(-1, *cells.shape).astype(np.float32)
    return {"times": on.times[chosen], "controlled": paths[chosen], "density": density, **_map(cells)}


def _map(cells: Cells) -> dict[str, Array]:
    solid = ~(cells.live | cells.gone)
    return {"edges": cells.edges, "solid": solid.reshape(cells.shape), "doors": cells.doors}
