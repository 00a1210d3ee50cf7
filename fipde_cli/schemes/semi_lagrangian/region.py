"""Where the best response is computed, and how its nodes are laid out at each time.

Three densities of nodes are added up. One follows the paths through time, one is even over the core that holds them
all, and one thins out over tails that reach far beyond. Near a singular level, distances count by their logarithm.
A third of the nodes gather at any discontinuity of the terminal cost, and likewise where a steep penalty begins.
On request, half of the nodes follow the bulk of the population.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.coverage import default_margin, size_of
from fipde_cli.montecarlo.euler import Path
from fipde_cli.policies.box import Box
from fipde_cli.schemes.semi_lagrangian.discontinuities import find_discontinuities
from fipde_cli.schemes.semi_lagrangian.penalties import Layer, penalty_layers

_SHARES = 0.3, 0.45, 0.25  # of the nodes: along the paths, over the core, and in the tails
_TAIL = 8.0  # its length, in half-widths of the core
_LOG_TAIL = 1.5, 2.0  # the same where distances are logarithms, plus a length of its own. More would only overflow.
_LONGEST_TAIL = 100.0  # in widths of the core, however far a control could still pay
_BAND = 8  # The range of the paths at one time is about this many of their deviations.
_BULK = 1.5  # Its half-width is this many times the distance between the quartiles, or two deviations of a normal law.
_QUANTILE_POINTS = 256  # This many give the quartiles to a tenth of a deviation.
_NARROWEST = 0.03  # of the core, for the band around the paths, which for a single path has no width of its own
_NARROWING = 0.25  # the last part of the horizon, in which that band narrows further
_BLUR = 0.05  # of the core: how far a jump is spread over the whole horizon, and so by the root of time
_FINEST_SCALE, _SMALLEST_SCALE = 1e-3, 1e-8  # near a level: of the paths' least and greatest distance from it
_TABLE = 500
_MOST_LAYOUTS = 1024  # Each time has a table of its own. With more times, the nodes are interpolated between some.


@dataclass(frozen=True)
class Tube:
    """The range of some paths: `ends` is (least or greatest, time, state), and `quartiles` has three such rows."""

    times: Array
    ends: Array
    quartiles: Array

    @classmethod
    def around(cls, path: Path) -> "Tube":
        ends = [[end(law.cloud.x, axis=1) for law in path.laws] for end in (np.min, np.max)]
        some = np.sort([law.cloud.x[:, :_QUANTILE_POINTS] for law in path.laws], axis=2)
        quartiles = np.moveaxis(some[:, :, some.shape[2] * np.arange(1, 4) // 4], 2, 0)
        return cls(np.array([law.t for law in path.laws]), np.array(ends), quartiles)

    @property
    def hull(self) -> Array:
        return np.array([self.ends[0].min(axis=0), self.ends[1].max(axis=0)])

    def at(self, times: Array, quartiles: bool = False) -> Array:
        sides = self.quartiles if quartiles else self.ends
        return np.array([[np.interp(times, self.times, row) for row in side.T] for side in sides]).swapaxes(1, 2)


@dataclass(frozen=True)
class Region:
    """`core` and `outer` have a row of least and a row of greatest values.

    `levels` and `scales` have a row for each side too: a singular level, and the distance from it below which nothing
    is resolved, which is infinite if there is no such level.
    """

    tube: Tube
    core: Array
    outer: Array
    levels: Array
    scales: Array
    periodic: Array
    discontinuities: Array
    walls: Array
    layers: list[Layer]

    @classmethod
    def around(cls, problem: Problem, path: Path, reach: Array, hull: Array | None = None) -> "Region":
        """The core holds the paths, `hull` and any declared domain. The tails hold `reach`."""
        states, tube = problem.model.states, Tube.around(path)
        hull = tube.hull if hull is None else _holding(tube.hull, hull)
        domains = [state.domain for state in states]
        walls, periodic = problem.barriers.walls(domains), problem.model.periodic
        levels, scales = _singular_levels(problem, hull)
        core, outer = np.empty_like(hull), np.empty_like(hull)
        # From the far side of a domain that is much wider than the paths, the other states go that much further too.
        widths = zip(states, size_of(*hull))
        stretch = max(
            [1.0, *(np.ptp(state.domain) / width for state, width in widths if state.domain and not state.periodic)]
        )
        for i, state in enumerate(states):
            if state.periodic:
                core[:, i] = outer[:, i] = state.domain
                continue
            warp, size = _Warp(levels[:, i], scales[:, i], hull[:, i]), size_of(*hull[:, i])
            # A state that stays at one point gets some width around it.
            span = hull[:, i] + _OUTWARD * (size - np.ptp(hull[:, i])) / 20
            margin = default_margin(problem)
            inner = np.clip(warp.widened(span, margin * np.ptp(warp(span))), *(span + _OUTWARD * margin * size))
            core[:, i] = np.clip(_holding(inner, state.domain or inner), *walls[:, i])
            half = np.ptp(warp(core[:, i])) / 2
            longest = min(_TAIL * half, _LOG_TAIL[0] * half + _LOG_TAIL[1]) if warp else 2 * _LONGEST_TAIL * half
            tails = warp.widened(core[:, i], min(_TAIL * half * (1 if state.domain else stretch), longest))
            farthest = warp.widened(core[:, i], longest)
            outer[:, i] = np.clip(_holding(tails, np.clip(reach[:, i], *farthest)), *walls[:, i])
        discontinuities = find_discontinuities(problem, path.final, core)
        return cls(
            tube,
            core,
            outer,
            levels=levels,
            scales=scales,
            periodic=periodic,
            discontinuities=discontinuities,
            walls=walls,
            layers=penalty_layers(problem, path, core),
        )

    @property
    def has_discontinuities(self) -> bool:
        return bool(np.isfinite(self.discontinuities).any())

    def axes(self, times: Array, nodes: int, tails: float = 1.0, focused: bool = False) -> Array:
        """Return the nodes as (time, state, node), with this share of the tails. If `focused`, half follow the bulk."""
        if len(times) > _MOST_LAYOUTS:
            chosen = np.unique(
                np.r_[np.linspace(0, len(times) - 1, _MOST_LAYOUTS // 2).round(), len(times) - 2]
            ).astype(int)
            some = self.axes(times[chosen], nodes, tails, focused)
            return np.ascontiguousarray(np.apply_along_axis(lambda row: np.interp(times, times[chosen], row), 0, some))
        axes, band = np.empty((len(times), len(self.periodic), nodes)), self.tube.at(times)
        quartiles = self.tube.at(times, quartiles=True)
        # Towards the end, what matters lies ever closer to where the paths end, and to any jump.
        left = 1 - np.minimum(times, times[-2]) / times[-1]
        narrowing = np.clip(left / _NARROWING, _NARROWEST, 1)
        for i, periodic in enumerate(self.periodic):
            if periodic:
                axes[:, i] = np.linspace(self.core[0, i], self.core[1, i], nodes)
                continue
            warp, core = _Warp(self.levels[:, i], self.scales[:, i], self.core[:, i]), self.core[:, i]
            discontinuities, blur = (
                self.discontinuities[np.isfinite(self.discontinuities[:, i]), i],
                _BLUR * np.ptp(core) * np.sqrt(left),
            )
            ends = warp.inverse(warp(core) + tails * (warp(self.outer[:, i]) - warp(core)))
            ends = np.clip(ends, self.walls[0, i], self.walls[1, i])
            fine = [(level, blur[-1]) for level in discontinuities] + [
                (band[:, -1, i].mean(), _NARROWEST**2 * np.ptp(core))
            ]
            layers = [(layer.level, layer.width) for layer in self.layers if layer.state == i]
            x = warp.table(core, ends, fine + layers)
            place, (low, high), (least, most) = warp(x), warp(core), warp(band[:, :, i])
            narrowest = narrowing * _NARROWEST * (high - low)
            width = np.maximum((most - least) / _BAND, narrowest)
            along = np.arcsinh((place - (least + most)[:, None] / 2) / width[:, None])
            across = _rising(_plateau(place, low, high)) + _rising(_plateau(x, *core))
            beyond = np.arcsinh((2 * place - low - high) / (high - low))
            shares = sum(share * _rising(part) for share, part in zip(_SHARES, (along, across, beyond)))
            if focused:
                first, median, third = warp(quartiles[:, :, i])
                bulk = _BULK * np.maximum(third - first, narrowest)
                shares = _rising(shares + _rising(np.arctan((place - median[:, None]) / bulk[:, None])))
            if discontinuities.size:
                shares = _rising(
                    2 * shares + _rising(np.arcsinh((x - discontinuities[:, None, None]) / blur[:, None]).sum(axis=0))
                )
            if layers:
                near_layers = np.sum([np.arcsinh((x - level) / width) for level, width in layers], axis=0)
                shares = _rising(2 * shares + _rising(near_layers))
            axes[:, i] = [np.interp(np.linspace(0, 1, nodes), row, x) for row in np.atleast_2d(shares)]
        return axes

    def spaced(self, sides: Array, parts: int) -> Array:
        """Return, for each state, the edges of parts that are equal in its own measure of distance."""
        edges = np.empty((len(self.periodic), parts + 1))
        for i, ends in enumerate(sides.T):
            warp = _Warp(self.levels[:, i], self.scales[:, i], ends)
            x, (first, last) = warp.table(ends, ends), warp(ends)
            edges[i] = np.interp(np.linspace(first, last, parts + 1), warp(x), x)
        return edges

    def box(self, sides: Array) -> Box:
        middles = self.tube.at(np.linspace(0, self.tube.times[-1], 33)).mean(axis=0)
        return Box(
            sides[0],
            sides[1],
            self.periodic,
            np.clip(np.median(middles, axis=0), *sides),
            np.ptp(self.core, axis=0) / 6,
        )

    def suits(self, other: "Region") -> bool:
        """Tell whether the other's core lies about within this one's, and fills a fair part of it."""
        for i in np.flatnonzero(~self.periodic):
            warp = _Warp(other.levels[:, i], other.scales[:, i], other.core[:, i])
            mine, theirs = warp(self.core[:, i]), warp(other.core[:, i])
            if np.ptp(_holding(mine, theirs)) > 1.5 * np.ptp(mine) or np.ptp(mine) > 3 * np.ptp(theirs):
                return False
        return True


_OUTWARD = np.array([-1.0, 1.0])


class _Warp:
    """One state's own measure of distance: plain, or logarithmic towards its singular levels."""

    def __init__(self, levels: Array, scales: Array, around: Array) -> None:
        self.singularities = [(level, scale) for level, scale in zip(levels, scales) if np.isfinite(scale)]
        self.around = around

    def __bool__(self) -> bool:
        return bool(self.singularities)

    def __call__(self, x: Array) -> Array:
        return np.sum([np.arcsinh((x - level) / scale) for level, scale in self.singularities], axis=0) if self else x

    def inverse(self, places: Array) -> Array:
        if not self:
            return places
        x = self.table(self.around, self.around + _OUTWARD * 1e12 * size_of(*self.around))
        return np.interp(places, self(x), x)

    def widened(self, ends: Array, by: float) -> Array:
        return _holding(ends, self.inverse(self(ends) + _OUTWARD * by))

    def table(self, core: Array, ends: Array, fine: Sequence[tuple[float, float]] = ()) -> Array:
        """Return points between the ends that are close enough everywhere for linear interpolation."""
        parts = [ends, np.linspace(core[0], core[1], _TABLE)]
        for centre, scale in [(core.mean(), size_of(*core) / 2), *self.singularities, *fine]:
            first, last = np.arcsinh((ends - centre) / scale)
            parts.append(centre + scale * np.sinh(np.linspace(first, last, _TABLE)[1:-1]))
        return np.unique(np.clip(np.concatenate(parts), ends[0], ends[1]))


def _singular_levels(problem: Problem, hull: Array) -> tuple[Array, Array]:
    levels, scales = np.zeros_like(hull), np.full_like(hull, np.inf)
    for barrier in problem.barriers.all:
        side, i = int(barrier.inward < 0), barrier.state
        nearest, farthest = np.sort(barrier.inward * (hull[:, i] - barrier.level))
        if barrier.singular and farthest > 0 and (nearest > 0 or barrier.holds or barrier.forbids):
            levels[side, i] = barrier.level
            scales[side, i] = max(_FINEST_SCALE * (nearest if nearest > 0 else farthest), _SMALLEST_SCALE * farthest)
    return levels, scales


def _holding(first: Array, second: Array | tuple[float, float]) -> Array:
    return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def _plateau(x: Array, low: float, high: float) -> Array:
    """Rises evenly from low to high, and levels off smoothly beyond."""
    s = np.clip((2 * x - low - high) / (1.3 * (high - low)), -1e6, 1e6)
    return s / (1 + s**4) ** 0.25


def _rising(values: Array) -> Array:
    """Rescale the values to run from 0 to 1 along the last axis."""
    return (values - values[..., :1]) / (values[..., -1:] - values[..., :1])
