"""Levels of a state that no agent crosses, or at which the model is singular, such as zero wealth.

The candidates are the roots of the formulas' linear parts: 0 for x, and K for 1 - x/K. Each is tried on the compiled
model, at many controls and values of the other states.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels import barriers
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import linear_root, walk

_SAMPLES = 96
_MOST_CANDIDATES = 4  # on each side of a state
# Distances from a level, in units of the start's distance from it.
_AT, _CLOSE, _NEAR = 1e-12, 1e-9, 1e-6
_VANISHES = 1e-4  # A square root falls to 1e-6 at the level, and anything that stays finite hardly falls.
_POLE = 300.0  # From near to close, 1/x grows a thousandfold. What grows much less can be integrated across.
_SINGULAR = {"log", "sqrt", "pow", "div"}


class Sampled(NamedTuple):
    drift: Array
    noise: Array  # its size, for each state
    running: Array
    terminal: Array


@dataclass(frozen=True)
class Barrier:
    state: int
    level: float
    inward: int  # 1 if the agents are above it, and -1 if below
    holds: bool  # The dynamics cannot cross it, so a simulation must not either.
    forbids: bool  # The running cost or the dynamics is undefined beyond it, or infinite at it.
    singular: bool  # The solution may vary on every scale of the distance from it.
    bottomless: bool  # The terminal cost falls without bound at it.

    def crossed(self, ends: Array) -> Array:
        """`ends` has the least and the greatest value of each state, of some paths."""
        return self.inward * (ends[int(self.inward < 0), self.state] - self.level) < 0


@dataclass(frozen=True)
class Barriers:
    all: tuple[Barrier, ...]
    states: int

    def walls(self, spare_domains: Iterable[tuple[float, float] | None] = ()) -> Array:
        """The least and greatest value of each state. A domain may reach beyond, where the model is defined."""
        walls, domains = np.repeat([[-math.inf], [math.inf]], self.states, axis=1), dict(enumerate(spare_domains))
        for barrier in self.all:
            side, domain = 1 if barrier.inward < 0 else 0, domains.get(barrier.state)
            crossed = domain is not None and barrier.inward * (domain[side] - barrier.level) < 0
            if barrier.forbids or (barrier.holds and (barrier.singular or not crossed)):
                walls[side, barrier.state] = barrier.level
        return walls

    @cached_property
    def holding(self) -> Array:
        """The barriers that hold, as `kernels.barriers` reads them."""
        return np.array([(b.state, b.level, b.inward) for b in self.all if b.holds], float).reshape(-1, 3)

    def hold(self, before: Array, after: Array, drifted: Callable[[], Array]) -> None:
        """Shorten, in place, the Euler steps that come near a barrier. `drifted()` is the step without its noise."""
        if self.holding.size:
            barriers.hold(self.holding, before, drifted(), after)


def find_barriers(model: Definition, sample: Callable[[float, Array, Array, Array], Sampled]) -> Barriers:
    """`sample(t, crowd, x, a)` evaluates the model at x and a, within the law of `crowd`."""
    low, high = model.support
    candidates = {
        (i, inward): sorted((r for r in roots if inward * (near - r) >= 0 and r != far), key=lambda r: -inward * r)
        for i, roots in _roots(model).items()
        for inward, near, far in ((1, low[i], high[i]), (-1, high[i], low[i]))
    }
    if not (candidates := {side: levels[:_MOST_CANDIDATES] for side, levels in candidates.items() if levels}):
        return Barriers((), len(low))
    random, centre = np.random.default_rng(0), (low + high) / 2
    sizes = np.where(high > low, high - low, np.where(centre, np.abs(centre), 1.0))[:, None]
    cloud = centre[:, None] + sizes * _scattered(random, len(low), -1, 2)
    a = model.nonsmooth.prox(_scattered(random, len(model.controls), -4, 4), 0.0)
    # One barrier may rest on another, as infections do on there being susceptibles. So all are assumed until they fail.
    while True:
        crowd = cloud.copy()
        for (i, inward), (level, *_) in candidates.items():
            crowd[i] = np.where(
                inward * (crowd[i] - level) > 0, crowd[i], level + (centre[i] - level) * random.random(_SAMPLES)
            )
        found = {
            (i, inward): _examine(model, sample, crowd, a, Barrier(i, levels[0], inward, *[False] * 4), centre[i])
            for (i, inward), levels in candidates.items()
        }
        if all(found.values()):
            return Barriers(tuple(filter(None, found.values())), len(low))
        remaining = {side: levels if found[side] else levels[1:] for side, levels in candidates.items()}
        candidates = {side: levels for side, levels in remaining.items() if levels}


def _scattered(random: np.random.Generator, rows: int, least: int, most: int) -> Array:
    return random.choice([-1.0, 1.0], (rows, _SAMPLES)) * 10 ** random.uniform(least, most, (rows, _SAMPLES))


def _roots(model: Definition) -> dict[int, set[float]]:
    """For each state: 0, the roots in its own dynamics, and those of arguments that can make a formula singular."""
    everything = [node for node in walk([*model.dynamics, model.running, model.terminal]) if node.degree == math.inf]
    risky = [argument for node in everything if node.operation in _SINGULAR for argument in node.arguments]
    roots: dict[int, set[float]] = {i: set() for i in range(len(model.states))}
    for i, root in filter(None, map(linear_root, walk(risky))):
        roots[i].add(root)
    for i, state in enumerate(model.states):
        if not any(node.constant for node in state.noise.values()):
            own = filter(None, map(linear_root, walk([state.drift, *state.noise.values()])))
            roots[i] |= {0.0, *(root for j, root in own if j == i)}
    return {i: found for i, found in roots.items() if not model.states[i].periodic}


def _examine(
    model: Definition, sample: Callable[..., Sampled], crowd: Array, a: Array, barrier: Barrier, centre: float
) -> Barrier | None:
    i, distance = barrier.state, centre - barrier.level

    def at(share: float, t: float = 0.37) -> Sampled:
        x = crowd.copy()
        x[i] = barrier.level + share * distance
        return sample(t * model.horizon, crowd, x, a)

    def overall(values: Sampled) -> Array:
        return np.abs(np.vstack([values.drift, values.noise, values.running])).sum(axis=0)

    inside, near, close, beyond = map(at, (1.0, _NEAR, _CLOSE, -_CLOSE))
    ends = [at(_AT, t) for t in (0.01, 0.37, 0.71, 0.99)]
    usual = np.abs(inside.drift[i]) + np.abs(near.drift[i])
    quiet = all(not (end.noise[i] > _VANISHES * inside.noise[i]).any() for end in ends)
    inward = all(not (barrier.inward * end.drift[i] < -_CLOSE * usual).any() for end in ends)
    still = all(not (np.abs(end.drift[i]) > _VANISHES * usual).any() for end in ends)
    forbids = _ends(overall(near), overall(close), overall(beyond))
    noisy = bool(inside.noise[i].any())
    holds = quiet and (inward or (forbids and noisy))
    final = _ends(near.terminal, close.terminal, beyond.terminal)
    depth = -_POLE * np.abs(near.terminal)
    bottomless = final and not (holds or forbids) and bool((np.fmin(close.terminal, beyond.terminal) < depth).all())
    singular = forbids or final or (holds and (noisy or (still and bool(usual.any()))))
    found = replace(barrier, holds=holds, forbids=forbids, singular=singular, bottomless=bottomless)
    return found if holds or singular else None


def _ends(near: Array, close: Array, beyond: Array) -> bool:
    """Whether a function has a pole at a level, or is undefined beyond it."""
    defined = np.isfinite(near)
    pole = np.abs(close[defined]) > _POLE * np.abs(near[defined])
    return bool(defined.any() and (pole.mean() > 0.1 or not np.isfinite(beyond).any()))
