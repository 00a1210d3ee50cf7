"""The population under a control of the generator scheme, from the masses on its last few grids.

Means are extrapolated over those grids. Spreads come from single agents, since the chain's own are too wide.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError
from fipde_cli.model.language.graph import Node
from fipde_cli.montecarlo.sample import Sample, subdivided
from fipde_cli.montecarlo.trial import allowed_sample
from fipde_cli.policies.on_generator import GeneratorField
from fipde_cli.policies.tensor import GridMasses
from fipde_cli.postprocess.followed import Followed, Observable
from fipde_cli.postprocess.statistics import Columns, rounded, summary_of
from fipde_cli.schemes.generator.backward import given_at, values_under
from fipde_cli.schemes.generator.chain import Chain
from fipde_cli.schemes.generator.extrapolation import extrapolated
from fipde_cli.schemes.generator.forward import invariant_law, masses_under
from fipde_cli.schemes.generator.hamiltonian import Minimiser
from fipde_cli.schemes.generator.initial_law import initial_masses
from fipde_cli.schemes.generator.times import geometric_times

_STEPS = 32  # on the coarsest grid, after the control has become stationary
_NO_SPREAD = 1e-6  # A law with less than this share of the usual variance is a point, which cannot be tilted.
_AT_THE_EDGE = 1e-3  # A mean is refused once this share of the mass has reached an open end of the grid.

Function = Callable[[float, Array], Array]


class OnGenerator(Followed):
    on_cells = frozen = True

    @property
    def field(self) -> GeneratorField:
        assert isinstance(self.policy.field, GeneratorField)
        return self.policy.field

    @cached_property
    def chains(self) -> list[Chain]:
        minimiser, levels = Minimiser(self.agent), self.field.levels
        penalties = np.zeros(sum(not constraint.on_law for constraint in self.model.constraints))
        first = round(math.log2(max((self.used.get("nodes", 1) - 1) / self.used.get("gaps", 1), 1))) - len(levels) + 1
        return [Chain(minimiser, level.grid, penalties, max(first, 0) + k) for k, level in enumerate(levels)]

    @cached_property
    def starts(self) -> list[Array]:
        starts = list(map(initial_masses, self.chains))
        return self._settled(starts) if self.model.stationary else starts

    def _settled(self, starts: list[Array]) -> list[Array]:
        laws = []
        for chain, level, start in zip(self.chains, self.field.levels, starts):
            laws.append(
                invariant_law(chain, chain.generator(given_at(self.agent, level, -1, 0.0), level.controls[-1]), start)
            )
        return laws

    def sample(self, count: int, times: Array, random: np.random.Generator) -> Sample:
        sample = allowed_sample(self.agent, count, times, random)
        if not self.model.stationary:
            return sample
        return replace(
            sample,
            start=self.field.best.grid.sampled(self._law(self.starts), count, random, bool(self.model.brownians)),
        )

    def observe(self, nodes: Sequence[Node], times: Array) -> Array:
        if not (
            self.model.brownians
            or self.model.jumps
            or self.model.stationary
            or self.agent.running.rows
            or any("density" in n.uses for n in nodes)
        ):
            return super().observe(nodes, times)
        observables = [Observable(self.agent, node) for node in nodes]

        def means(chain: Chain, t: float, scalars: Array, a: Array, masses: Array) -> list[float]:
            return [observable(t, scalars, chain.x, a, GridMasses(chain.grid, masses)) for observable in observables]

        return self._extrapolated(means, times)

    def described(self) -> tuple[Columns, Columns]:
        grid, names = self.field.best.grid, (*self.model.state_names, *self.model.controls)
        if self.model.stationary:
            times, law = np.array([0.0, self.used["span"]]), self._law(self.starts)
            controls = self.field.best.controls[0]
            table = np.array([summary_of(np.vstack([grid.x, controls]), law)] * 2)
            columns = self.columns(times, table, np.zeros(2), np.ones(2), np.zeros((2, len(self.counted))))
            del columns[next(name for name in columns if name.endswith("_so_far"))]
            shown: Columns = {}
        else:
            columns, shown = super().described()
        if self.model.brownians or self.model.jumps or self.model.stationary:

            def means(chain: Chain, t: float, scalars: Array, a: Array, masses: Array) -> list[float]:
                shares = [masses @ (chain.x[i] == value) for i, value in self.counted]
                return [*(np.r_[chain.x @ masses, a @ masses, shares] / (masses.sum() or math.nan)), masses.sum()]

            keys = [*(f"{name}_mean" for name in names), *self.share_names, "remaining"]
            found = self._extrapolated(means, columns["t"], strict=False).T
            columns |= {key: rounded(row) for key, row in zip(keys, found) if key in columns}
        last = self.final_law()
        values = self.cost_to_go()(0.0, grid.x)
        return columns, shown | {"masses": last.astype(np.float32), "values": values.astype(np.float32)}

    def drifts(self) -> Iterator[tuple[Array, Array, Array]]:
        chain, level = self.chains[-1], self.field.levels[-1]
        laws = [*self._finite_flows[-1][1][1:], *([self.final_law()] if level.endless else [])]
        for n, (a, masses) in enumerate(zip(level.controls, laws)):
            given = given_at(self.agent, level, n, level.middles[n])
            yield chain.x, self.agent.running(("drift",), given, chain.x, a)[0], masses

    def final_law(self) -> Array:
        """Return the masses at the horizon, or else in the stationary law, at the nodes of the finest grid."""
        if self.model.horizon < math.inf:
            return self._law([masses[-1] for _, masses in self._finite_flows])
        if self.model.leaves:
            return self.starts[-1]
        return self._law(self.starts if self.model.stationary else self._settled(self.starts))

    def cost_to_go(self) -> Function:
        """What an agent pays from then on, as of that time. An average cost's is relative to its mean."""
        tables = [
            values_under(chain, level, start)
            for chain, level, start in zip(self.chains[-3:], self.field.levels[-3:], self.starts[-3:])
        ]

        def function(t: float, x: Array) -> Array:
            found = [
                level.grid.interpolate(_between(level.times, table, t), x)
                for level, table in zip(self.field.levels[-3:], tables)
            ]
            value = found[-1] if len(found) < 3 else _limited(*found)
            return np.where(
                self.agent.exit.holds(x), self.agent.exit_cost(x, t), np.where(self.field.box.outside(x), np.nan, value)
            )

        return function

    def density(self) -> Function:
        """For a discrete state it is the probability of each value, and a mass at a bound is left out."""
        grid = self.field.best.grid
        volumes = np.prod([grid.widths(i)[places] for i, places in enumerate(grid.places)], axis=0)

        def function(t: float, x: Array) -> Array:
            laws = [_between(times, masses, t) for times, masses in self._flows(np.array([t]))]
            densities = self._law(laws) / volumes
            for i, side in grid.atoms(self.model.bounds, laws[-1]):
                edge = np.flatnonzero(grid.places[i] == side * (len(grid.axes[i]) - 1))
                densities[edge] = densities[edge + (1 - 2 * side) * grid.strides[i]]
            return np.asarray(grid.interpolate(densities, x) * ~self.field.box.outside(x) * self.agent.allows(x))

        return function

    def _law(self, laws: Sequence[Array]) -> Array:
        """Extrapolate the masses, with the weight on the last change that best extrapolates the means of the states."""
        grid = self.field.best.grid
        if len(laws) < 3 or not self.model.continuous or not laws[-1].sum() > 0:
            return laws[-1]
        means = [level.grid.x @ law for level, law in zip(self.field.levels, laws)]
        change = (means[-1] - means[-2]) / np.maximum(self.field.box.spread, 1e-300)
        wanted = (extrapolated(means)[0] - means[-1]) / np.maximum(self.field.box.spread, 1e-300)
        weight = float(np.clip(change @ wanted / (change @ change), 0, 1.5)) if change @ change > 1e-12 else 1 / 3
        coarser = self.field.levels[-2].grid.spread_to(grid, laws[-2], self.model.bounds)
        law = np.maximum(laws[-1] + weight * (laws[-1] - coarser), 0)
        # A slight tilt then gives the states exactly their extrapolated means.
        law, rows = law / law.sum(), self.model.continuous
        away, spread = grid.x[rows] - (grid.x[rows] @ law)[:, None], np.maximum(self.field.box.spread[rows], 1e-300)
        missing = (extrapolated(means)[0] / laws[-1].sum() - grid.x @ law)[rows] * ~self.model.periodic[rows] / spread
        away /= spread[:, None]
        tilt = np.linalg.solve((away * law) @ away.T + _NO_SPREAD * np.eye(len(rows)), missing) @ away
        law = law * np.clip(1 + tilt, 0.5, 2)
        return np.asarray(law * laws[-1].sum() / law.sum())

    def _extrapolated(self, means: Callable[..., list[float]], times: Array, strict: bool = True) -> Array:
        """Return the limit of `means` at these times, as (time, mean)."""
        tables = []
        for chain, level, (own, masses) in zip(self.chains, self.field.levels, self._flows(times)):
            if strict and level.endless and not self.model.stationary and level is self.field.levels[-1]:
                self._refuse_beyond_grid(chain, own[-1], masses[-1])
            # A time is interpolated between the four nearest of the grid's own, unless it is one of them.
            first = np.clip(np.searchsorted(own, times) - 2, 0, max(len(own) - 4, 0))
            rows = first[:, None] + np.arange(min(len(own), 4))
            exact = np.abs(own[rows] - times[:, None]) <= 1e-12 * own[-1]
            needed = np.unique(rows[exact | ~exact.any(axis=1, keepdims=True)])
            found = {}
            for n in needed.tolist():
                step = min(
                    int(np.searchsorted(level.times, own[n] * (1 + 1e-12), "right")) - 1, len(level.controls) - 1
                )
                found[n] = np.array(means(chain, own[n], level.scalars[step], level.controls[step], masses[n]))
            tables.append(
                [
                    found[row[hit.argmax()]]
                    if hit.any() or len(row) == 1
                    else _cubic(own[row], np.array([found[n] for n in row]), t)
                    for t, row, hit in zip(times, rows, exact)
                ]
            )
        return np.transpose([extrapolated(column)[0] for column in np.transpose(tables, (2, 0, 1))])

    @cached_property
    def _finite_flows(self) -> list[tuple[Array, Array]]:
        return [
            (level.times, masses_under(chain, level, start, level.times))
            for chain, level, start in zip(self.chains, self.field.levels, self.starts)
        ]

    def _flows(self, times: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each grid's own times, which reach as far as these, and its masses at them."""
        if self.model.stationary:
            yield from ((np.zeros(1), start[None]) for start in self.starts)
            return
        last, known = float(times.max()), float(self.field.best.times[-1])
        if last <= known or self.model.horizon < math.inf:
            yield from self._finite_flows
            return
        later = known + geometric_times(min(self.used["span"] / 8, last - known), last - known, _STEPS)
        later = np.union1d(later[:-1], times[times > known] if len(times) < _STEPS else [last])
        later = later[np.diff(later, append=np.inf) > 1e-9 * last]
        for k, (chain, level, (own, masses)) in enumerate(zip(self.chains, self.field.levels, self._finite_flows)):
            more = subdivided(later, 2**k)
            yield np.r_[own, more[1:]], np.vstack([masses, masses_under(chain, level, masses[-1], more)[1:]])

    def _refuse_beyond_grid(self, chain: Chain, t: float, masses: Array) -> None:
        box, trusted = self.field.box, self.policy.box
        for i in self.model.continuous:
            shares, near = chain.grid.marginal(i, masses), max(len(chain.grid.axes[i]) // 32, 1)
            for share, end, inner in (
                (shares[:near].sum(), box.low[i], trusted.low[i]),
                (shares[-near:].sum(), box.high[i], trusted.high[i]),
            ):
                if share > _AT_THE_EDGE and end != inner:
                    raise InputError(
                        f"By t = {t:g}, {self.model.state_names[i]} has left the range that matters to the "
                        "discounted cost, where the control is known."
                    )


def _between(times: Array, table: Array, t: float) -> Array:
    place = float(np.interp(t, times, np.arange(len(times))))
    before = int(place)
    return np.asarray(table[before] + (place - before) * (table[min(before + 1, len(times) - 1)] - table[before]))


def _cubic(times: Array, values: Array, t: float) -> Array:
    """Interpolate through a few times, within the range of their values, since a control may jump between them."""
    weights = [np.prod([(t - other) / (own - other) for other in times if other != own]) for own in times]
    room = 0.05 * np.ptp(values, axis=0)
    return np.asarray(np.clip(weights @ values, values.min(axis=0) - room, values.max(axis=0) + room))


def _limited(coarse: Array, middle: Array, fine: Array) -> Array:
    """Add the further changes that the last two predict, at an order from one to two, where they agree."""
    ratio = (middle - coarse) / np.where(fine != middle, fine - middle, np.inf)
    return np.asarray(fine + np.where(ratio > 1.2, (fine - middle) / (np.clip(ratio, 2, 4) - 1), 0.0))
