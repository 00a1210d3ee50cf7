"""Starting points and Brownian increments, with the variance taken out of them."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.kernels import quantiles, threads
from fipde_cli.model.language.definition import Definition, Marginal, Shaped
from fipde_cli.montecarlo import sobol

_MODES = 12
_BLOCK = 8192


class Stream(IntEnum):
    """The uses of randomness. Each has numbers of its own, so a control is never valued on its training noise."""

    SOLVE = 0
    VALUE = 1
    CHECK = 2
    NETWORK = 3
    BATCH = 4
    OPEN_LOOP = 5
    RESPONSE = 6


def generator(seed: int, stream: Stream, *keys: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *keys)))


@dataclass(frozen=True)
class Sample:
    start: Array
    increments: Array  # time step, Brownian motion, particle
    times: Array | None = None  # if the steps are not equal

    @property
    def steps(self) -> int:
        return len(self.increments)

    def clock(self, horizon: float) -> list[tuple[float, float]]:
        """The start and the length of each step."""
        if self.times is None:
            return [(step * (horizon / self.steps), horizon / self.steps) for step in range(self.steps)]
        return list(zip(self.times.tolist(), np.diff(self.times).tolist()))

    def halved(self) -> "Sample":
        """The same Brownian paths on half as many steps."""
        times = None if self.times is None else self.times[::2]
        return Sample(self.start, self.increments[::2] + self.increments[1::2], times)

    def in_two(self, paired: bool) -> list["Sample"]:
        """Return two samples of half the particles. If those are `paired` as `draw` makes them, pairs stay together."""
        halves = np.arange(self.start.shape[1]).reshape(2 if paired else 1, 2, -1).swapaxes(0, 1).reshape(2, -1)
        return [Sample(self.start.take(own, 1), self.increments.take(own, 2), self.times) for own in halves]


def draw(model: Definition, count: int, grid: int | Array, random: np.random.Generator) -> Sample:
    """`grid` is a number of equal steps, or the times. Particles come in pairs with one start and opposite noise.

    Sobol points give the starts and the slowest modes of each Brownian path, which carry most of its variance.
    """
    times, steps = (grid, len(grid) - 1) if isinstance(grid, np.ndarray) else (None, grid)
    half = (count + 1) // 2 if model.brownians else count
    files = max(len(part.rows) for part in model.initial)
    spread = sorted({i for part in model.initial for i, law in part.marginals.items() if law.kind != "point"})
    leading = (1 if len(model.initial) > 1 else 0) + files + len(spread)
    modes = min(_MODES, steps, max(1, (sobol.DIMENSIONS - leading) // max(model.brownians, 1)))
    levels = sobol.uniforms(random, leading + modes * model.brownians, half)
    start = _starts(model, levels[:leading], spread, files)
    increments = np.empty((steps, model.brownians, count))
    if not model.brownians:
        return Sample(start, increments, times)

    basis, scale = _slow_modes(modes, steps, times), np.sqrt(model.horizon / steps if times is None else np.diff(times))
    scale = np.reshape(scale, (-1, 1, 1))
    slow = levels[leading:].reshape(modes, model.brownians, half)
    blocks = range(0, half, _BLOCK)
    children = random.spawn(len(blocks))

    def fill(lo: int, hi: int) -> None:
        for first, child in zip(blocks[lo:hi], children[lo:hi]):
            end = min(first + _BLOCK, half)
            normals = child.standard_normal((steps, model.brownians * (end - first)))
            normals += basis.T @ (normal_quantiles(slow[:, :, first:end]).reshape(modes, -1) - basis @ normals)
            normals = normals.reshape(steps, model.brownians, -1)
            np.multiply(normals, scale, out=increments[:, :, first:end])
            mirror = increments[:, :, half + first : half + end]
            np.multiply(normals[:, :, : mirror.shape[2]], -scale, out=mirror)

    threads.split(fill, len(blocks), 8 * steps * _BLOCK)
    return Sample(packed(np.hstack([start, start[:, : count - half]])), increments, times)


def subdivided(times: Array, parts: int) -> Array:
    """Return the times with each step cut into equal parts."""
    return np.interp(np.arange((len(times) - 1) * parts + 1) / parts, np.arange(len(times)), times)


def _slow_modes(modes: int, steps: int, times: Array | None) -> Array:
    """Orthonormal rows."""
    waves = np.arange(modes) + 0.5
    if times is None:
        return np.cos(np.pi / steps * np.outer(waves, np.arange(steps) + 0.5)) * math.sqrt(2 / steps)
    middles = (times[1:] + times[:-1]) / (2 * times[-1])
    return np.linalg.qr((np.cos(np.pi * np.outer(waves, middles)) * np.sqrt(np.diff(times))).T)[0].T


def normal_quantiles(levels: Array) -> Array:
    return quantiles.normal(packed(levels).reshape(-1)).reshape(levels.shape)


def _starts(model: Definition, levels: Array, spread: list[int], files: int) -> Array:
    start = np.empty((len(model.states), levels.shape[1]))
    member = np.zeros(levels.shape[1], int)
    if len(model.initial) > 1:
        member, levels = _pick(np.array([part.weight for part in model.initial]), levels[0]), levels[1:]
    for index, part in enumerate(model.initial):
        chosen = member == index
        for i, law in part.marginals.items():
            start[i, chosen] = (
                law.first if law.kind == "point" else _quantile(law, levels[files + spread.index(i), chosen])
            )
        for rows, level in zip(part.rows, levels):
            start[np.ix_(rows.states, chosen)] = rows.values[:, _pick(rows.weights, level[chosen])]
    return start


def _pick(weights: Array, levels: Array) -> Array:
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, levels * cumulative[-1])


def _quantile(law: Marginal, levels: Array) -> Array:
    if isinstance(law, Shaped):
        return np.interp(levels, law.cumulative, law.edges)
    if law.kind == "uniform":
        return law.first + (law.second - law.first) * levels
    normal = law.first + law.second * normal_quantiles(levels)
    return np.exp(normal) if law.kind == "lognormal" else normal
