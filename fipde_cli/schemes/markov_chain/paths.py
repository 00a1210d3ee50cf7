"""Single agents who walk within a flow of masses, and what a report shows of a crowd."""

from collections.abc import Iterator

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.model.runtime.law import Law, Points
from fipde_cli.montecarlo.sample import Stream, generator, subdivided
from fipde_cli.policies.field import Feedback
from fipde_cli.schemes.markov_chain.cells import Cells
from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain
from fipde_cli.schemes.markov_chain.initial_law import allowed_starts

# Paths miss an exit between two steps. Moving it inward by this many deviations of a step makes up for that (Gobet).
_SHIFT = 0.5826
_LOOKS = 4  # along each step, for an obstacle in its way
_SHOWN_AGENTS, _SHOWN_TIMES = 256, 25


def walk(
    chain: MarkovChain, flow: Flow, feedback: Feedback, count: int, parts: int | Array, random: np.random.Generator
) -> Iterator[tuple[Law, Points, Array]]:
    """Yield the law, the agents, and which of them remain, at `parts` times in each step, or at given times."""
    problem, domain = chain.problem, chain.cells.domain
    times = subdivided(chain.times, parts) if isinstance(parts, int) else parts
    steps = np.clip(np.searchsorted(chain.times, times + 1e-12 * times[-1]) - 1, 0, len(flow.laws) - 1)
    x = problem.wrap(allowed_starts(domain, count, random)[0])
    there = ~domain.exit.holds(x)
    for n, t in enumerate(times):
        interrupts.check()
        law = flow.laws[steps[n]].at(t)
        at = problem.running.points(law, x, feedback(t, x))
        yield law, at, there
        if n + 1 < len(times):
            dt, (drift, noise) = times[n + 1] - t, problem.coefficients(law, at)
            deviations = np.sqrt(problem.by_state(dt * noise**2))
            moved, leaves = _moved(domain, x, dt * drift + deviations * random.standard_normal(x.shape), deviations)
            x, there = problem.wrap(np.where(there, moved, x)), there & ~leaves


def _moved(domain: Domain, x: Array, move: Array, deviations: Array) -> tuple[Array, Array]:
    """Move the agents along one axis after another, so that they slide along what they cannot cross."""
    leaves = np.zeros(x.shape[1], bool)
    for axis, (low, high) in enumerate(domain.walls.T):
        unit, start = np.eye(len(x))[:, axis, None], x
        clear = np.ones(x.shape[1], bool)
        for look in np.arange(1, _LOOKS + 1) / _LOOKS if domain.present else ():
            leaves |= clear & domain.exit.holds(start + look * unit * move)
            clear &= ~domain.obstacle.holds(start + look * unit * move)
        x = start + unit * move * clear
        for sign in (1, -1) if domain.present else ():
            leaves |= domain.exit.holds(x + sign * _SHIFT * unit * deviations)
        # Noise is mirrored at a wall, and drift only stops there.
        beyond = x[axis] - np.clip(x[axis], low, high)
        x[axis] = np.clip(x[axis] - beyond - np.clip(beyond, -3 * deviations[axis], 3 * deviations[axis]), low, high)
    return x, leaves


def plot_data(chain: MarkovChain, flow: Flow, feedback: Feedback, seed: int) -> dict[str, Array]:
    """A few paths and the density at a few times, in the first two states. An agent who has left is NaN."""
    cells, wanted = chain.cells, np.linspace(0, chain.times[-1], _SHOWN_TIMES)
    chosen = np.unique(np.abs(chain.times - wanted[:, None]).argmin(axis=1))
    walked = walk(chain, flow, feedback, _SHOWN_AGENTS, 1, generator(seed, Stream.CHECK, 1))
    paths = np.array([np.where(there, at.x, np.nan) for _, at, there in walked])
    assert flow.final.masses is not None
    masses = np.vstack([chain.start[0], (flow.masses[1:] + flow.masses[:-1]) / 2, flow.final.masses.weights])[chosen]
    density = (masses / cells.volumes).reshape(-1, *cells.shape).astype(np.float32)
    return {"times": chain.times[chosen], "controlled": paths[chosen], "density": density, **_map(cells)}


def _map(cells: Cells) -> dict[str, Array]:
    solid = ~(cells.interior | cells.absorbed)
    return {"edges": cells.edges, "solid": solid.reshape(cells.shape), "doors": cells.exit_points}
