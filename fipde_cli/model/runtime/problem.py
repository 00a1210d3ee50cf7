"""A model as the solvers see it: coefficients and Hamiltonian derivatives on arrays of points."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.kernels import threads, vectors
from fipde_cli.model.compiler.compiled import CompiledHamiltonian, MomentPlan, PairPlan, compile_model
from fipde_cli.model.compiler.program import Program
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.runtime.barriers import Barriers, Sampled, find_barriers
from fipde_cli.model.runtime.pairsum import PairKernel, PairSummer


@dataclass
class Points:
    """States and controls, with the pair sums at them. Layers that are pair sums have entries in the dicts."""

    x: Array
    a: Array
    work: Array
    inputs: dict[int, Array] = field(default_factory=dict)
    slopes: dict[int, Array] = field(default_factory=dict)


@dataclass
class Law:
    """The joint law of state and control at one time: its particles, and what the model takes from them."""

    scalars: Array
    cloud: Points
    summer: PairSummer
    covectors: dict[int, Array] = field(default_factory=dict)

    @property
    def t(self) -> float:
        return float(self.scalars[0])


class _Pointwise:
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


class _MomentLayer:
    def __init__(self, plan: MomentPlan) -> None:
        self.first, self._forward, self._backward = plan.first, _Pointwise(plan.forward), _Pointwise(plan.backward)

    def forward(self, law: Law, at: Points) -> None:
        if at is law.cloud:
            means = self._forward.means(law)
            law.scalars[self.first : self.first + len(means)] = means

    def backward(self, law: Law, at: Points, y: Array, z: Array, learning: bool) -> None:
        if learning:
            means = self._backward.means(law, y, z)
            law.scalars[self.first + len(means) : self.first + 2 * len(means)] = means


class _PairLayer:
    def __init__(self, plan: PairPlan) -> None:
        self.first, self._inputs, self._covector = plan.first, _Pointwise(plan.inputs), _Pointwise(plan.covector)
        self._values, self._slopes, self._transposed = map(PairKernel, (plan.values, plan.slopes, plan.transposed))
        own, other = len(plan.layer.own), len(plan.layer.other)
        self.nested, self.size, self.axes = plan.layer.level > 1, len(plan.layer.symbols), max(own, other)
        self.own, self.other, self.charges = slice(own), slice(own, own + other), slice(own + other, None)

    def forward(self, law: Law, at: Points) -> None:
        at.inputs[self.first] = self._inputs.values(law, at)
        # Other points than the particles are there to take a gradient, so their slopes come in the same pass.
        sums = self._sum(self._values, law, at) if at is law.cloud else self._with_slopes(law, at)[0]
        at.work[self.first : self.first + self.size] = sums

    def backward(self, law: Law, at: Points, y: Array, z: Array, learning: bool) -> None:
        covector = law.covectors.get(self.first) if at is law.cloud and not learning else None
        if covector is None:
            covector = self._covector.values(law, at, y, z)
        if learning:
            law.covectors[self.first] = covector
            if not self.nested:  # Only an earlier layer would read the multipliers at the particles.
                return
        inputs, sources = at.inputs[self.first], law.cloud.inputs[self.first][self.own]
        received = law.summer(self._transposed, law.scalars, inputs[self.other], sources, law.covectors[self.first])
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
        sources = law.cloud.inputs[self.first]
        targets = at.inputs[self.first][self.own]
        return law.summer(kernel, law.scalars, targets, sources[self.other], sources[self.charges])


class Hamiltonian:
    """H = drift . y + noise : z + running cost, or the terminal cost, as a function of a point and a law."""

    def __init__(self, compiled: CompiledHamiltonian, parameters: list[float]) -> None:
        self._compiled = compiled
        self._layers = [_PairLayer(p) if isinstance(p, PairPlan) else _MomentLayer(p) for p in compiled.layers]
        self._cost, self._gradient = _Pointwise(compiled.cost), _Pointwise(compiled.gradient)
        self._scalars = np.zeros(len(compiled.places.scalars))
        self._scalars[2 : 2 + len(parameters)] = parameters
        self.work_rows = len(compiled.places.rows)
        # The rows of y and of z that `learn` reads.
        self.reads = [slice(min(rows), max(rows) + 1) if rows else slice(0) for rows in compiled.reads]
        self.reads_adjoint = any(compiled.reads)
        self.pair_axes = max((layer.axes for layer in self._layers if isinstance(layer, _PairLayer)), default=0)

    def law(self, t: float, x: Array, a: Array = NO_ROWS, summer: PairSummer | None = None) -> Law:
        """The law of these particles. Calls along one pass through time should share a `summer`."""
        law = Law(self._scalars.copy(), Points(x, a, np.empty((self.work_rows, x.shape[1]))), summer or PairSummer())
        law.scalars[0] = t
        for layer in self._layers:
            layer.forward(law, law.cloud)
        return law

    def points(self, law: Law, x: Array, a: Array = NO_ROWS) -> Points:
        """Single agents within `law`, which do not affect it."""
        points = Points(x, a, np.empty((self.work_rows, x.shape[1])))
        for layer in self._layers:
            layer.forward(law, points)
        return points

    def mean_cost(self, law: Law) -> float:
        return float(self._cost.means(law)[0])

    def costs(self, law: Law, at: Points) -> Array:
        return _Pointwise(self._compiled.costs).values(law, at)[0]

    def surroundings(self, law: Law, x: Array, a: Array, y: Array, z: Array) -> Array:
        """The rows that one agent's programs read at these points. Follows `learn`."""
        pairs = [layer for layer in self._layers if isinstance(layer, _PairLayer)]
        if not pairs:
            return np.empty((0, x.shape[1]))
        at = self.points(law, x, a)
        for layer in reversed(pairs):
            layer.backward(law, at, y, z, learning=False)
        return np.vstack([at.work, *(rows for layer in pairs for rows in layer.expansion(at))])

    def learn(self, law: Law, y: Array = NO_ROWS, z: Array = NO_ROWS) -> None:
        """Take the nonlocal terms of the gradient from the adjoint at the particles."""
        for layer in reversed(self._layers):
            layer.backward(law, law.cloud, y, z, learning=True)

    def gradient(self, law: Law, at: Points, y: Array = NO_ROWS, z: Array = NO_ROWS) -> Array:
        """The derivatives in the states, then the controls, each with its part through the law. Follows `learn`."""
        for layer in reversed(self._layers):
            layer.backward(law, at, y, z, learning=False)
        return self._gradient.values(law, at, y, z)


class Problem:
    def __init__(self, model: Definition) -> None:
        self.compiled = compiled = compile_model(model)
        derivation, parameters = compiled.derivation, [parameter.value for parameter in model.parameters.values()]
        self.model, self.horizon, self.nonsmooth = model, model.horizon, model.nonsmooth
        self.states, self.controls = len(model.states), len(model.controls)
        self.running = Hamiltonian(compiled.running, parameters)
        self.terminal = Hamiltonian(compiled.terminal, parameters)
        self._advance, self._coefficients, self._volatility, self._curvature = map(
            _Pointwise, (compiled.advance, compiled.coefficients, compiled.volatility, compiled.curvature)
        )
        # Index pairs: (state, Brownian motion) for each row of the noise and of z; (i, l) for each slope du_i/dx_l.
        self.noise_entries = [(state, brownian) for state, brownian, _ in derivation.noise]
        self.z_entries, self.slope_entries = list(derivation.z), derivation.slopes
        self.brownian_rows = [
            [(row, state) for row, (state, driver) in enumerate(self.noise_entries) if driver == brownian]
            for brownian in sorted({brownian for _, brownian in self.noise_entries})
        ]
        self.pair_axes = max(self.running.pair_axes, self.terminal.pair_axes)
        self.mean_field = bool(compiled.running.layers or compiled.terminal.layers)
        self.quadratic = np.array(derivation.quadratic)
        self._periods = [(i, *state.domain) for i, state in enumerate(model.states) if state.periodic and state.domain]

    @cached_property
    def barriers(self) -> Barriers:
        return find_barriers(self.model, self._sampled)

    def _sampled(self, t: float, crowd: Array, x: Array, a: Array) -> Sampled:
        law, final = self.running.law(t, crowd, a), self.terminal.law(self.horizon, crowd)
        at = self.running.points(law, x, a)
        ends = self.terminal.costs(final, self.terminal.points(final, x))
        drift, noise = self.coefficients(law, at)
        size = np.zeros_like(drift)
        np.add.at(size, [state for state, _ in self.noise_entries], np.abs(noise))
        return Sampled(drift, size, self.running.costs(law, at), ends)

    def advance(self, law: Law, increments: Array, dt: float, wrap: bool = True) -> tuple[Array, float]:
        """One Euler step of the particles, and their mean running cost before it."""
        law.scalars[1] = dt
        moved = np.empty_like(law.cloud.x)
        cost = float(self._advance.means(law, increments, out=moved)[0])
        self.barriers.hold(law.cloud.x, moved, lambda: self._advance.values(law, law.cloud, 0 * increments))
        return self.wrap(moved) if wrap else moved, cost + self.nonsmooth.mean_cost(law.cloud.a)

    def wrap(self, x: Array) -> Array:
        for i, low, high in self._periods:
            x[i] -= (high - low) * np.floor((x[i] - low) / (high - low))
        return x

    def coefficients(self, law: Law, at: Points) -> tuple[Array, Array]:
        """The drift, and the noise in the rows of `noise_entries`."""
        values = self._coefficients.values(law, at)
        return values[: self.states], values[self.states :]

    def z(self, law: Law, at: Points, slopes: Array) -> Array:
        return self._volatility.values(law, at, s=slopes)

    def curvature(self, law: Law, at: Points, y: Array, z: Array, slopes: Array) -> Array:
        """A row per control of the cost's curvature at an instant, then of what the drift adds per unit of time."""
        return self._curvature.values(law, at, y, z, slopes)

    def culprit(self, law: Law, at: Points) -> str | None:
        """The first coefficient that is not finite at these points, and where."""
        names = self.model.state_names
        drift, noise = self.coefficients(law, at)
        rows = [
            *((f"the control {name}", row) for name, row in zip(self.model.controls, at.a)),
            *((f"the drift of {name}", row) for name, row in zip(names, drift)),
            *((f"the noise of {names[i]}", row) for (i, _), row in zip(self.noise_entries, noise)),
        ]
        for what, row in rows:
            if not math.isfinite(row.sum()):
                return f"{what} is not finite {self.describe(law.t, at.x[:, np.argmin(np.isfinite(row))])}"
        return None

    def describe(self, t: float, point: Array) -> str:
        where = [f"{name} = {value:.4g}" for name, value in zip(self.model.state_names, point)]
        return f"at t = {t:.4g}, {', '.join(where[:6])}{', ...' if where[6:] else ''}"
