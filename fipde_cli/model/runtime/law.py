"""A law as points, and the layers that take moments, pair sums and densities from it."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Protocol

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.kernels import threads, vectors
from fipde_cli.model.compiler.compiled import DensityPlan, MomentPlan, PairPlan
from fipde_cli.model.compiler.layers import AGENT
from fipde_cli.model.compiler.program import Places, Program
from fipde_cli.model.compiler.terms import Term
from fipde_cli.model.runtime.pairsum import PairKernel, PairSummer, Sources


@dataclass
class Points:
    """States and controls, with the pair sums at them. Layers that are pair sums have entries in the dicts."""

    x: Array
    a: Array
    work: Array
    shape: tuple[int, ...] = ()  # if they are the nodes of a grid
    inputs: dict[int, Array] = field(default_factory=dict)
    slopes: dict[int, Array] = field(default_factory=dict)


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

    @property
    def t(self) -> float:
        return float(self.scalars[0])

    def at(self, t: float) -> "Law":
        """The same law, taken for that of another time."""
        return replace(self, scalars=np.r_[t, self.scalars[1:]])

    def weighted(self, rows: Array) -> Array:
        """So that a plain mean over the points is the law's integral."""
        return rows if self.masses is None else rows * (self.masses.weights * rows.shape[1])


class Pointwise:
    def __init__(self, program: Program) -> None:
        self.program, self.rows = program, program.rows

    def run(self, law: Law, at: Points, y: Array, z: Array, s: Array, out: Array) -> list[Array]:
        arrays = law.scalars, at.x, at.a, at.work, y, z, s, out
        return threads.split(self.program.run, at.x.shape[1], self.program.nanoseconds, *arrays)

    def values(self, law: Law, at: Points, y: Array = NO_ROWS, z: Array = NO_ROWS, s: Array = NO_ROWS) -> Array:
        out = np.empty((self.rows, at.x.shape[1]))
        if self.rows:
            self.run(law, at, y, z, s, out)
        return out

    def means(self, law: Law, y: Array = NO_ROWS, z: Array = NO_ROWS, out: Array = NO_ROWS) -> Array:
        first, *rest = self.run(law, law.cloud, y, z, NO_ROWS, out)
        return sum(rest, first) / law.cloud.x.shape[1]


class MomentLayer:
    def __init__(self, plan: MomentPlan, places: Places) -> None:
        self.first, self._sums = plan.first, [Pointwise(plan.forward), Pointwise(plan.backward)]
        self._rows = cache(lambda way: Pointwise(places.program(plan.terms[way])))

    def forward(self, law: Law, at: Points) -> None:
        if at is law.cloud:
            means = self._means(0, law)
            law.scalars[self.first : self.first + len(means)] = means

    def backward(self, law: Law, at: Points, y: Array, z: Array, learning: bool) -> None:
        if learning:
            means = self._means(1, law, y, z)
            law.scalars[self.first + len(means) : self.first + 2 * len(means)] = means

    def _means(self, way: int, law: Law, y: Array = NO_ROWS, z: Array = NO_ROWS) -> Array:
        if law.masses is None:
            return self._sums[way].means(law, y, z)
        return self._rows(way).values(law, law.cloud, y, z) @ law.masses.weights


class DensityLayer:
    """Particles without masses only probe the formulas, and for them the density is 1."""

    def __init__(self, plan: DensityPlan) -> None:
        self.first, self._states, self._covector = plan.first, plan.states, Pointwise(plan.covector)

    def forward(self, law: Law, at: Points) -> None:
        at.work[self.first] = self._pooled(law, at, 1.0)

    def backward(self, law: Law, at: Points, y: Array, z: Array, learning: bool) -> None:
        if learning:
            law.covectors[self.first] = self._covector.values(law, at, y, z)[0]
        at.work[self.first + 1] = self._pooled(law, at, law.covectors[self.first]) if self.first in law.covectors else 0

    def _pooled(self, law: Law, at: Points, values: Array | float) -> Array | float:
        return law.masses.pooled(self._states, values, None if at.x is law.cloud.x else at.x) if law.masses else 1.0


class PairLayer:
    def __init__(self, plan: PairPlan, selfish: bool) -> None:
        self._selfish = selfish
        self.first, self._inputs, self._covector = plan.first, Pointwise(plan.inputs), Pointwise(plan.covector)
        self._values, self._slopes, self._transposed = map(PairKernel, (plan.values, plan.slopes, plan.transposed))
        self._own_states, self._other_states = _states_among(plan.layer.own), _states_among(plan.layer.other)
        own, other = len(plan.layer.own), len(plan.layer.other)
        self.nested, self.size, self.axes = plan.layer.level > 1, len(plan.layer.symbols), max(own, other)
        self.own, self.other, self.charges = slice(own), slice(own, own + other), slice(own + other, None)

    def forward(self, law: Law, at: Points) -> None:
        at.inputs[self.first] = inputs = self._inputs.values(law, at)
        if at is law.cloud:
            law.sources[self.first] = Sources(inputs[self.other], law.weighted(inputs[self.charges]))
        # Other points than the particles are there to take a gradient, so their slopes come in the same pass.
        sums = self._sum(self._values, law, at) if at is law.cloud else self._with_slopes(law, at)[0]
        at.work[self.first : self.first + self.size] = sums

    def backward(self, law: Law, at: Points, y: Array, z: Array, learning: bool) -> None:
        covector = law.covectors.get(self.first) if at is law.cloud and not (learning or law.masses) else None
        if covector is None:
            covector = self._covector.values(law, at, y, z)
        if learning:
            law.covectors[self.first] = law.weighted(covector)
            if not self.nested:  # Only an earlier layer would read the multipliers at the particles.
                return
        inputs = at.inputs[self.first]
        if self._selfish:
            received = np.zeros((self._transposed.rows, inputs.shape[1]))
        else:
            sources = Sources(law.cloud.inputs[self.first][self.own], law.covectors[self.first])
            received = _summed(self._transposed, law, at.shape, self._other_states, inputs[self.other], sources)
        received = received.reshape(-1, *covector.shape)
        multipliers = at.work[self.first + self.size :][: len(inputs)]
        arrays = self._with_slopes(law, at), covector, received, inputs[self.charges], multipliers
        threads.split(vectors.pair_multipliers, covector.shape[1], 0.5 * len(inputs) * self.size, *arrays)

    def expansion(self, at: Points) -> tuple[Array, Array]:
        """The core's variables at these points, and the sums' slopes in the agent's own."""
        return at.inputs[self.first][: self.charges.start], at.slopes[self.first][1:].reshape(-1, at.x.shape[1])

    def _with_slopes(self, law: Law, at: Points) -> Array:
        if self.first not in at.slopes:
            at.slopes[self.first] = self._sum(self._slopes, law, at).reshape(-1, self.size, at.x.shape[1])
        return at.slopes[self.first]

    def _sum(self, kernel: PairKernel, law: Law, at: Points) -> Array:
        targets = at.inputs[self.first][self.own]
        return _summed(kernel, law, at.shape, self._own_states, targets, law.sources[self.first])


def _states_among(symbols: list[Term]) -> set[int] | None:
    """None if a control or another sum is among them."""
    varying = [term.name for term in symbols if term.has(AGENT)]
    return {int(name[1:]) for name in varying} if all(name[0] == "x" for name in varying) else None


def _summed(
    kernel: PairKernel, law: Law, shape: tuple[int, ...], states: set[int] | None, targets: Array, sources: Sources
) -> Array:
    """On a grid, a sum whose targets depend on some `states` alone is repeated along the others."""
    if states is None or len(states) >= len(shape):
        return law.summer(kernel, law.scalars, targets, sources)
    few = targets.reshape(-1, *shape)[:, *(slice(None if axis in states else 1) for axis in range(len(shape)))]
    sums = law.summer(kernel, law.scalars, packed(few.reshape(len(few), -1)), sources)
    sums, out = sums.reshape(-1, *few.shape[1:]), np.empty((len(sums), *shape))
    threads.split(lambda lo, hi: np.copyto(out[lo:hi], sums[lo:hi]), len(out), 0.2 * targets.shape[1])
    return out.reshape(len(out), -1)
