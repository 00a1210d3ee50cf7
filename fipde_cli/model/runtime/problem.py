"""A model as the solvers see it: coefficients and Hamiltonian derivatives on arrays of points."""

import math
from functools import cached_property

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.model.compiler.compiled import (
    FIRST_PARAMETER,
    CompiledHamiltonian,
    DensityPlan,
    MomentPlan,
    Plan,
    compile_model,
)
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.offset import Offset
from fipde_cli.model.runtime.barriers import Barriers, Sampled, find_barriers
from fipde_cli.model.runtime.law import DensityLayer, Law, Masses, MomentLayer, PairLayer, Points
from fipde_cli.model.runtime.pairsum import PairSummer


class Hamiltonian:
    """H = drift . y + noise : z + running cost, or the terminal cost, as a function of a point and a law.

    The law enters through layers of moments, pair sums and densities. The Lions derivative of H is then a sum of
    multipliers, one for each such quantity, times that quantity's derivative at the agent's own point. In a Nash game
    an agent takes the law as given, so the multipliers stay 0.
    """

    def __init__(self, compiled: CompiledHamiltonian, parameters: list[float], nash: bool) -> None:
        self._compiled, self._nash = compiled, nash
        self._layers = [self._layer(plan) for plan in compiled.layers]
        self.scalars = np.zeros(len(compiled.places.scalars))
        self.scalars[FIRST_PARAMETER : FIRST_PARAMETER + len(parameters)] = parameters
        self.work_rows = len(compiled.places.rows)
        # The rows of y and of z that `set_multipliers` reads.
        self.reads = [slice(min(rows), max(rows) + 1) if rows and not nash else slice(0) for rows in compiled.reads]
        self.reads_adjoint = any(compiled.reads) and not nash
        self.pair_axes = max((layer.axes for layer in self._layers if isinstance(layer, PairLayer)), default=0)

    def _layer(self, plan: Plan) -> MomentLayer | PairLayer | DensityLayer:
        if isinstance(plan, MomentPlan):
            return MomentLayer(plan, self._compiled.places)
        return DensityLayer(plan) if isinstance(plan, DensityPlan) else PairLayer(plan, self._nash)

    def law(
        self,
        t: float,
        x: Array,
        a: Array = NO_ROWS,
        summer: PairSummer | None = None,
        masses: Masses | None = None,
        numbers: Array | None = None,
    ) -> Law:
        """Return the law of these particles. Calls along one pass through time should share a `summer`.

        `numbers` replace the parameters and what follows them, such as prices.
        """
        law = Law(
            self.scalars.copy(), Points(x, a, np.empty((self.work_rows, x.shape[1]))), summer or PairSummer(), masses
        )
        law.scalars[0] = t
        if numbers is not None:
            law.scalars[FIRST_PARAMETER : FIRST_PARAMETER + len(numbers)] = numbers
        for layer in self._layers:
            layer.forward(law, law.cloud)
        return law

    def points(self, law: Law, x: Array, a: Array = NO_ROWS, shape: tuple[int, ...] = ()) -> Points:
        """Place single agents within `law`, which they do not affect."""
        if x is law.cloud.x and a is law.cloud.a:
            return law.cloud
        points = Points(x, a, np.empty((self.work_rows, x.shape[1])), shape)
        for layer in self._layers:
            layer.forward(law, points)
        return points

    def mean_cost(self, law: Law) -> float:
        return float(law.means(self._compiled.cost)[0])

    def costs(self, law: Law, at: Points) -> Array:
        return law.values(self._compiled.costs, at)[0]

    def mean_field_terms(self, law: Law, x: Array, a: Array, y: Array, z: Array, shape: tuple[int, ...] = ()) -> Array:
        """Return the frozen mean-field terms that one agent's programs read at these points.

        Call `set_multipliers` first.
        """
        if not self.work_rows:
            return np.empty((0, x.shape[1]))
        at = self.points(law, x, a, shape)
        for layer in reversed(self._layers):
            layer.backward(law, at, y, z, at_law=False)
        pairs = [layer for layer in self._layers if isinstance(layer, PairLayer)]
        return np.vstack([at.work, *(rows for layer in pairs for rows in layer.expansion(at))])

    def set_multipliers(self, law: Law, y: Array = NO_ROWS, z: Array = NO_ROWS) -> None:
        """Compute the multipliers of the Lions derivative from the adjoint (y, z) at the particles."""
        for layer in reversed(() if self._nash else self._layers):
            layer.backward(law, law.cloud, y, z, at_law=True)

    def gradient(self, law: Law, at: Points, y: Array = NO_ROWS, z: Array = NO_ROWS) -> Array:
        """Return the derivatives in the states and then the controls, each with its part through the law.

        Call `set_multipliers` first.
        """
        for layer in reversed(self._layers):
            layer.backward(law, at, y, z, at_law=False)
        return law.values(self._compiled.gradient, at, y, z)


class Problem:
    """Its costs are those of the centred model, unless `as_stated`. Adding `offset` gives the stated ones."""

    def __init__(self, model: Definition, as_stated: bool = False) -> None:
        self.offset = Offset(model.horizon, 0.0) if as_stated else model.offset
        model = model if as_stated else model.centred
        self.compiled = compiled = compile_model(model)
        derivation, parameters = compiled.derivation, model.numbers
        self.model, self.horizon, self.nonsmooth = model, model.horizon, model.nonsmooth
        self.states, self.controls = len(model.states), len(model.controls)
        self.running = Hamiltonian(compiled.running, parameters, model.game)
        self.terminal = Hamiltonian(compiled.terminal, parameters, model.game)
        # Index pairs: (state, Brownian motion) for each row of the noise and of z; (i, l) for each slope du_i/dx_l.
        self.noise_entries = [(state, brownian) for state, brownian, _ in derivation.noise]
        self.noisy = len({state for state, _ in self.noise_entries}) == self.states  # in every state
        self.z_entries, self.slope_entries = list(derivation.z), derivation.slopes
        self.pair_axes = max(self.running.pair_axes, self.terminal.pair_axes)
        self.mean_field = bool(
            compiled.running.layers or compiled.terminal.layers or (model.extended and model.mean_field)
        )
        self.game = model.game and self.mean_field
        self.quadratic, self.linear = np.array(derivation.quadratic), np.array(derivation.linear)
        self.periods = [(i, *state.domain) for i, state in enumerate(model.states) if state.periodic and state.domain]

    @cached_property
    def at_full_speed(self) -> Array:
        """For each control, whether the best one lies on the edge of its ball wherever the value has a slope.

        That holds under noise, if the Hamiltonian is linear in the control.
        """
        marked = np.zeros(self.controls, bool)
        for penalty in self.nonsmooth.penalties if self.noisy else ():
            free = self.linear[penalty.rows].all() and not (penalty.l2 or any(penalty.l1))
            marked[penalty.rows] = free and penalty.ball < math.inf
        return marked

    @cached_property
    def barriers(self) -> Barriers:
        return find_barriers(self.model, self._sampled)

    def _sampled(self, t: float, crowd: Array, x: Array, a: Array) -> Sampled:
        law, final = self.running.law(t, crowd, a), self.terminal.law(self.horizon, crowd)
        at = self.running.points(law, x, a)
        ends = self.terminal.costs(final, self.terminal.points(final, x))
        drift, noise = self.coefficients(law, at)
        return Sampled(drift, self.by_state(np.abs(noise)), self.running.costs(law, at), ends)

    def advance(self, law: Law, increments: Array, dt: float, wrap: bool = True) -> tuple[Array, float]:
        """One Euler step of the particles, and their mean running cost before it."""
        law.scalars[1] = dt
        moved = np.empty_like(law.cloud.x)
        cost = float(law.means(self.compiled.advance, increments, out=moved)[0])
        self.barriers.hold(law.cloud.x, moved, lambda: law.values(self.compiled.advance, law.cloud, 0 * increments))
        return self.wrap(moved) if wrap else moved, cost + self.nonsmooth.mean_cost(law.cloud.a, law.t)

    def wrap(self, x: Array) -> Array:
        for i, low, high in self.periods:
            x[i] -= (high - low) * np.floor((x[i] - low) / (high - low))
        return x

    def coefficients(self, law: Law, at: Points) -> tuple[Array, Array]:
        """The drift, and the noise in the rows of `noise_entries`."""
        values = law.values(self.compiled.coefficients, at)
        return values[: self.states], values[self.states :]

    def motion(self, law: Law, at: Points) -> tuple[Array, Array, list[Array]]:
        """The drift, each state's variance from noise of its own, and the direction of each noise that states share."""
        rows = law.values(self.compiled.motion, at).reshape(-1, self.states, at.x.shape[1])
        return rows[0], rows[1], [rows[i] for i in range(2, len(rows))]

    def drift(self, law: Law, x: Array, a: Array) -> Array:
        """Return the drift of single agents within the law."""
        return self.coefficients(law, self.running.points(law, x, a))[0]

    def noise_matrix(self, noise: Array) -> Array:
        """(state, Brownian motion, point), from the rows of `coefficients`."""
        matrix = np.zeros((self.states, self.model.brownians, noise.shape[1]))
        for entry, row in zip(self.noise_entries, noise):
            matrix[entry] = row
        return matrix

    def by_state(self, rows: Array) -> Array:
        """The sums over each state's Brownian motions, of rows like those of the noise."""
        sums = np.zeros((self.states, rows.shape[1]))
        for (state, _), row in zip(self.noise_entries, rows):
            sums[state] += row
        return sums

    def z(self, law: Law, at: Points, slopes: Array) -> Array:
        return law.values(self.compiled.volatility, at, s=slopes)

    def curvature(self, law: Law, at: Points, y: Array, z: Array, slopes: Array) -> Array:
        """A row per control of the cost's curvature at an instant, then of what the drift adds per unit of time."""
        return law.values(self.compiled.curvature, at, y, z, slopes)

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
