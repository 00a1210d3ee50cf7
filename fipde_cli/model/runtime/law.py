"""A law as points, and the layers that take moments, pair sums and densities from it."""

import math
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, reduce
from operator import add
from typing import NamedTuple, Protocol

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.kernels import threads, vectors
from fipde_cli.model.compiler.compiled import DensityPlan, MomentPlan, PairPlan
from fipde_cli.model.compiler.layers import AGENT
from fipde_cli.model.compiler.program import Places, Program
from fipde_cli.model.compiler.terms import Term
from fipde_cli.model.runtime.pairsum import PairKernel, PairSummer, Sources

_KEPT_SHAPES = 8  # A pass has the particles and the grid, for each kind of pair sum.


class Sums(NamedTuple):
    """Pair sums, with a column for each distinct target."""

    table: Array
    columns: Array  # of each point

    def spread(self, rows: slice, out: Array) -> Array:
        threads.split(vectors.spread, out.shape[1], 0.5 * len(out), self.table[rows], self.columns, out)
        return out


@dataclass
class Points:
    """States and controls, with the pair sums at them. Layers that are pair sums have entries in the dicts."""

    x: Array
    a: Array
    work: Array
    shape: tuple[int, ...] = ()  # if they are the nodes of a grid
    inputs: dict[int, Array] = field(default_factory=dict)
    slopes: dict[int, Sums] = field(default_factory=dict)


class Masses(Protocol):
    """The weights of a law whose points are the centres of cells."""

    @property
    def weights(self) -> Array: ...

    def pooled(self, states: tuple[int, ...], values: Array | float, x: Array | None) -> Array:
        """The density in these states of the mass times `values`: at each cell, or at the points x."""


@dataclass
class Law:
    """The joint law of state and control at one time: its particles, and what the model takes from them."""

    scalars: Array
    cloud: Points
    summer: PairSummer
    masses: Masses | None = None
    covectors: dict[int, Array] = field(default_factory=dict)
    sources: dict[int, Sources] = field(default_factory=dict)  # of each pair sum
    senders: dict[int, Sources] = field(default_factory=dict)  # the same for its transpose, charged with covectors

    @property
    def t(self) -> float:
        return float(self.scalars[0])

    def at(self, t: float) -> "Law":
        """The same law, taken for that of another time."""
        return replace(self, scalars=np.r_[t, self.scalars[1:]])

    def weighted(self, rows: Array) -> Array:
        """So that a plain mean over the points is the law's integral."""
        return rows if self.masses is None else rows * (self.masses.weights * rows.shape[1])

    def values(self, program: Program, at: Points, y: Array = NO_ROWS, z: Array = NO_ROWS, s: Array = NO_ROWS) -> Array:
        return program.values(self.scalars, at.x, at.a, at.work, y, z, s)

    def means(self, program: Program, y: Array = NO_ROWS, z: Array = NO_ROWS, out: Array = NO_ROWS) -> Array:
        """Of the program's sums over the particles, whose rows go to `out`."""
        at = self.cloud
        arrays = self.scalars, at.x, at.a, at.work, y, z, NO_ROWS, out
        return reduce(add, threads.split(program.run, at.x.shape[1], program.nanoseconds, *arrays))


class MomentLayer:
    def __init__(self, plan: MomentPlan, places: Places) -> None:
        self.first, self._sums = plan.first, [plan.forward, plan.backward]
        self._rows = cache(lambda way: places.program(plan.terms[way]))

    def forward(self, law: Law, at: Points) -> None:
        if at is law.cloud:
            means = self._means(0, law)
            law.scalars[self.first : self.first + len(means)] = means

    def backward(self, law: Law, at: Points, y: Array, z: Array, at_law: bool) -> None:
        if at_law:
            means = self._means(1, law, y, z)
            law.scalars[self.first + len(means) : self.first + 2 * len(means)] = means

    def _means(self, way: int, law: Law, y: Array = NO_ROWS, z: Array = NO_ROWS) -> Array:
        if law.masses is None:
            return law.means(self._sums[way], y, z)
        return law.values(self._rows(way), law.cloud, y, z) @ law.masses.weights


class DensityLayer:
    """Particles without masses only probe the formulas, and for them the density is 1."""

    def __init__(self, plan: DensityPlan) -> None:
        self.first, self._states, self._covector = plan.first, plan.states, plan.covector
        self._condition = plan.condition

    def forward(self, law: Law, at: Points) -> None:
        counted = law.values(self._condition, law.cloud)[0] if self._condition else 1.0
        at.work[self.first] = self._pooled(law, at, counted)

    def backward(self, law: Law, at: Points, y: Array, z: Array, at_law: bool) -> None:
        if at_law:
            law.covectors[self.first] = law.values(self._covector, at, y, z)[0]
        at.work[self.first + 1] = self._pooled(law, at, law.covectors[self.first]) if self.first in law.covectors else 0

    def _pooled(self, law: Law, at: Points, values: Array | float) -> Array | float:
        return law.masses.pooled(self._states, values, None if at.x is law.cloud.x else at.x) if law.masses else 1.0


class PairLayer:
    def __init__(self, plan: PairPlan, nash: bool) -> None:
        self._nash = nash
        self.first, self._inputs, self._covector = plan.first, plan.inputs, plan.covector
        self._values, self._slopes, self._transposed = map(PairKernel, (plan.values, plan.slopes, plan.transposed))
        self._own_states, self._other_states = _states_among(plan.layer.own), _states_among(plan.layer.other)
        own, other = len(plan.layer.own), len(plan.layer.other)
        self.nested, self.size, self.axes = plan.layer.level > 1, len(plan.layer.symbols), max(own, other)
        self.own, self.other, self.charges = slice(own), slice(own, own + other), slice(own + other, None)

    def forward(self, law: Law, at: Points) -> None:
        at.inputs[self.first] = inputs = law.values(self._inputs, at)
        if at is law.cloud:
            law.sources[self.first] = Sources(inputs[self.other], law.weighted(inputs[self.charges]))
        # Other points than the particles are there to take a gradient, so their slopes come in the same pass.
        sums = self._sum(self._values, law, at) if at is law.cloud else self._with_slopes(law, at)
        sums.spread(slice(self.size), at.work[self.first : self.first + self.size])

    def backward(self, law: Law, at: Points, y: Array, z: Array, at_law: bool) -> None:
        inputs, known = at.inputs[self.first], at is law.cloud and self.first in law.senders
        if known and not (at_law or law.masses):
            covector = law.senders[self.first].charges
        else:
            covector = law.values(self._covector, at, y, z)
        if at_law:
            law.senders[self.first] = Sources(inputs[self.own], law.weighted(covector))
            if not self.nested:  # Only an earlier layer would read the multipliers at the particles.
                return
        if self._nash:
            received = Sums(np.zeros((self._transposed.rows, 1)), np.zeros(inputs.shape[1], np.int64))
        else:
            targets, senders = inputs[self.other], law.senders[self.first]
            received = _summed(self._transposed, law, at.shape, self._other_states, targets, senders)
        multipliers = at.work[self.first + self.size :][: len(inputs)]
        arrays = *self._with_slopes(law, at), covector, *received, inputs[self.charges], multipliers
        threads.split(vectors.pair_multipliers, covector.shape[1], 0.5 * len(inputs) * self.size, *arrays)

    def expansion(self, at: Points) -> tuple[Array, Array]:
        """The core's variables at these points, and the sums' slopes in the agent's own."""
        slopes = np.empty((self._slopes.rows - self.size, at.x.shape[1]))
        return at.inputs[self.first][: self.charges.start], at.slopes[self.first].spread(np.s_[self.size :], slopes)

    def _with_slopes(self, law: Law, at: Points) -> Sums:
        if self.first not in at.slopes:
            at.slopes[self.first] = self._sum(self._slopes, law, at)
        return at.slopes[self.first]

    def _sum(self, kernel: PairKernel, law: Law, at: Points) -> Sums:
        targets = at.inputs[self.first][self.own]
        return _summed(kernel, law, at.shape, self._own_states, targets, law.sources[self.first])


def _states_among(symbols: list[Term]) -> set[int] | None:
    """None if a control or another sum is among them."""
    varying = [term.name for term in symbols if term.has(AGENT)]
    return {int(name[1:]) for name in varying} if all(name[0] == "x" for name in varying) else None


def _summed(
    kernel: PairKernel, law: Law, shape: tuple[int, ...], states: set[int] | None, targets: Array, sources: Sources
) -> Sums:
    """On a grid, a sum whose targets depend on some `states` alone is taken once along the others."""
    if states is None or len(states) >= len(shape):
        return Sums(law.summer(kernel, law.scalars, targets, sources), _columns(targets.shape[1:], targets.shape[1:]))
    few = targets.reshape(-1, *shape)[:, *(slice(None if axis in states else 1) for axis in range(len(shape)))]
    table = law.summer(kernel, law.scalars, packed(few.reshape(len(few), -1)), sources)
    return Sums(table, _columns(few.shape[1:], shape))


@lru_cache(_KEPT_SHAPES)
def _columns(few: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(np.arange(math.prod(few)).reshape(few), shape).flatten()
