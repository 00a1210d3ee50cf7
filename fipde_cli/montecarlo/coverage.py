"""Choosing the box and the time step from where the particles go."""

from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import threads
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import Path, simulate
from fipde_cli.montecarlo.sample import Stream, draw, generator
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Feedback, Policy, distance

MOST_STEPS = 1024
TOLERATED_ESCAPE = 0.01  # of the width of the box
_RATE_PER_STEP = 0.2


def default_margin(problem: Problem) -> float:
    """The room on each side of the particles, as a fraction of their range."""
    return {1: 0.4, 2: 0.25, 3: 0.05}.get(problem.states, 0.1)


def first_path(problem: Problem, feedback: Feedback, steps: int, particles: int, seed: int, refine: bool) -> Path:
    """The particles under the first guess, on a time step that resolves their dynamics if `refine`."""
    while True:
        try:
            sample = draw(problem.model, particles, steps, generator(seed, Stream.SOLVE))
            path = simulate(problem, feedback, sample)
            needed = steps_needed(problem, feedback, path) if refine else steps
        except NumericalError:
            if not refine or steps >= MOST_STEPS:
                raise
            needed = min(4 * steps, MOST_STEPS)
        if needed == steps:
            return path
        steps = needed


def fastest_rate(problem: Problem, feedback: Feedback | None, path: Path) -> float:
    """The largest eigenvalue of the drift's Jacobian along the path: under this feedback, or with the controls held."""
    states, rate, (low, high) = problem.states, 0.0, extent(path)
    for law in path.laws[: -1 : max(1, (len(path.laws) - 1) // (4 if feedback else 12))]:
        x = law.cloud.x[:, :16]
        shift = np.maximum(0.1 * law.cloud.x[:, :512].std(axis=1), 1e-3 * size_of(low, high))
        moved = x[:, None] + np.hstack([np.zeros((states, 1)), np.diag(shift)])[:, :, None]
        moved = packed(moved.reshape(states, -1))
        controls = feedback(law.t, moved) if feedback else np.tile(law.cloud.a[:, :16], states + 1)
        drift = problem.drift(law, moved, controls).reshape(states, states + 1, -1)
        jacobian = np.median(drift[:, 1:] - drift[:, :1], axis=2) / shift
        if np.isfinite(jacobian).all():
            rate = max(rate, float(np.abs(np.linalg.eigvals(jacobian)).max()))
    return rate


def steps_needed(problem: Problem, feedback: Feedback, path: Path) -> int:
    """The path's number of steps, doubled until they follow the controlled drift and the coefficients' changes."""
    steps, rate = len(path.laws) - 1, fastest_rate(problem, feedback, path)
    # The network, and the checks on a grid, use every fourth step.
    least = max(rate * problem.horizon / _RATE_PER_STEP, 4 * problem.model.timeline.equal_steps)
    while steps < min(least, MOST_STEPS):
        steps *= 2
    return steps


def difference(first: Feedback, second: Policy, path: Path) -> float:
    """The relative L2 distance of two controls along the particles."""
    times = [law.t for law in path.laws]
    indices = (
        np.interp((np.arange(13) + 0.5) / 13 * times[-1], times, np.arange(len(times))).round(6).round().astype(int)
    )
    sites = [(path.laws[j].t, packed(path.laws[j].cloud.x[:, :1024])) for j in indices]
    ours, theirs = (np.hstack([control(t, x) for t, x in sites]) for control in (first, second))
    # A control that is near zero along the particles is measured against its size elsewhere.
    elsewhere = second(sites[6][0], second.field.box.probes())
    return distance(ours, theirs, 0.01 * np.sqrt(np.square(elsewhere).mean(axis=1)))


def law_difference(first: Path, second: Path) -> float:
    """Return the largest difference of a state's mean or deviation between two simulations on the same times.

    Each is a root mean square over time, as a share of that state's deviation over all particles and times.
    """
    times = [law.t for law in first.laws]
    chosen = np.searchsorted(times, np.linspace(0, times[-1], 17)[1:] * (1 - 1e-9))
    ours, theirs = (np.array([path.laws[n].cloud.x for n in chosen]) for path in (first, second))
    changes = np.array([moment(ours, axis=2) - moment(theirs, axis=2) for moment in (np.mean, np.std)])
    deviations = np.maximum(ours.std(axis=(0, 2)), 1e-2 * size_of(*extent(first)))
    return float((np.sqrt((changes**2).mean(axis=1)) / deviations).max())


def extent(path: Path) -> tuple[Array, Array]:
    laws = [*path.laws[: -1 : max(1, len(path.laws) // 12)], path.laws[-1]]

    def ends(lo: int, hi: int) -> list[Array]:
        return [end(law.cloud.x, axis=1) for law in laws[lo:hi] for end in (np.min, np.max)]

    found = np.concatenate(threads.split(ends, len(laws), 0.2 * laws[0].cloud.x.size))
    return found.min(axis=0), found.max(axis=0)


def escaped(problem: Problem, box: Box, path: Path, settled: bool) -> bool:
    """Early iterates overshoot, so a declared domain is given up only for particles that go far, or stay."""
    low, high = extent(path)
    declared = [state.domain is not None for state in problem.model.states]
    allowed = np.where(declared, TOLERATED_ESCAPE if settled else 0.2, 1e-3)
    return bool((np.maximum(box.low - low, high - box.high) > allowed * box.width).any())


def fit_box(problem: Problem, path: Path, margin: float, keep_domain: bool = False) -> Box:
    """The declared domain, or the particles' range with a margin.

    A side of a declared domain moves out only if particles cross it, or if a wider margin than usual is asked.
    """
    low, high = extent(path)
    size = size_of(low, high)
    sides = np.array([low - margin * size, high + margin * size])
    for i, state in enumerate(problem.model.states):
        if state.domain is not None:
            declared = np.array(state.domain)
            room = np.array([low[i] - declared[0], declared[1] - high[i]])
            cramped = room < (
                margin * size[i] if margin > default_margin(problem) else -TOLERATED_ESCAPE * np.ptp(declared)
            )
            sides[:, i] = np.where(cramped & (not state.periodic and not keep_domain), sides[:, i], declared)
    periodic = problem.model.periodic
    if not keep_domain:
        sides = _short_of_barriers(problem, np.array([low, high]), sides)
    clouds = np.hstack([law.cloud.x for law in path.laws[:: max(1, len(path.laws) // 8)]])
    spread = np.maximum(clouds.std(axis=1), (sides[1] - sides[0]) / 30)
    return Box(sides[0], sides[1], periodic, clouds.mean(axis=1), spread)


def oversized(box: Box, fitted: Box) -> bool:
    return bool((box.width > 2.5 * fitted.width).any())


def widened(problem: Problem, box: Box, room: Array) -> Box:
    """The box with `room` added on each side where no barrier is in the way."""
    sides = np.array([box.low, box.high])
    wanted = sides + np.outer([-1, 1], room * ~box.periodic)
    low, high = np.where(_short_of_barriers(problem, sides, wanted) == wanted, wanted, sides)
    return replace(box, low=low, high=high)


def changed_domain(problem: Problem, box: Box) -> list[str]:
    """A warning, if the box is not the declared domain."""
    sides = zip(problem.model.states, zip(box.low, box.high))
    moved = np.array([state.domain not in (None, ends) for state, ends in sides])
    used = describe(problem, box.low, box.high, moved)
    return [f"The given domain does not suit the particles, so the box was changed to {used}."] if moved.any() else []


def describe(problem: Problem, low: Array, high: Array, chosen: Array) -> str:
    names = problem.model.state_names
    ranges = [f"{names[i]} in [{low[i]:.3g}, {high[i]:.3g}]" for i in np.flatnonzero(chosen)]
    return ", ".join(ranges[:6]) + (", ..." if ranges[6:] else "")


def size_of(low: Array, high: Array) -> Array:
    """The range's width, or some scale for a state that stays at one point."""
    level = np.maximum(np.abs(low), np.abs(high))
    return np.where(high - low > 1e-9 * level, high - low, np.where(level > 0, level, 1.0))


def _short_of_barriers(problem: Problem, inner: Array, outer: Array) -> Array:
    """The sides `outer`, but only half the way from `inner` to a singular level, and not beyond one that holds."""
    sides = np.clip(outer, *problem.barriers.walls(state.domain for state in problem.model.states))
    for barrier in problem.barriers.all:
        side, i, inward = int(barrier.inward < 0), barrier.state, barrier.inward
        if barrier.singular and inward * (inner[side, i] - barrier.level) > 0:
            halfway = (inner[side, i] + barrier.level) / 2
            sides[side, i] = sides[side, i] if inward * (sides[side, i] - barrier.level) > 0 else halfway
    return sides
