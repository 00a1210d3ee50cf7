"""One time step of the semi-Lagrangian scheme, in the form that the kernels take."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import characteristics, machine, stretched, threads
from fipde_cli.model.compiler.program import Program
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Hamiltonian, Problem
from fipde_cli.policies.stretched import nodes_of
from fipde_cli.schemes.minimisation import Minimiser, Minimum, QFunction

_SLOPE_STEP = 0.01  # of the particles' range
_GREATEST = 1e100  # Where the dynamics explode, the value grows with each step. From here its differences stay finite.


@dataclass(frozen=True)
class ValueFunction:
    """A value function at one time."""

    axes: Array
    periods: Array
    values: Array

    @cached_property
    def spline(self) -> stretched.Spline:
        return stretched.spline_of(self.axes, self.periods, self.values)

    def __call__(self, x: Array) -> Array:
        out = np.empty(x.shape[1])
        threads.split(stretched.cubic, len(out), 8.0 * len(x), self.spline, 0.0, x, out)
        return out

    def derivative(self, x: Array, *along: int) -> Array:
        """Return the derivatives in these states, by central differences on the scale of the cloud x."""
        steps = _SLOPE_STEP * np.maximum(np.ptp(x, axis=1), np.diff(self.axes).min(axis=1))
        return self._derivative(x, np.diag(steps), along)

    def _derivative(self, x: Array, shifts: Array, along: tuple[int, ...]) -> Array:
        if not along:
            return self(x)
        shift = shifts[:, along[:1]]
        above, below = (self._derivative(x + sign * shift, shifts, along[1:]) for sign in (1, -1))
        return (above - below) / (2 * shift.sum())


class HjbStep:
    """`sizes` are typical of the controls. A `penalty` is a cost that no gain could make up for."""

    def __init__(self, problem: Problem, sizes: Array, penalty: float, random: np.random.Generator) -> None:
        self.problem, self.sizes, self.penalty = problem, sizes, penalty
        self._minimiser = Minimiser(problem, sizes, random)
        self.periods = packed(
            [np.ptp(state.domain) if state.periodic and state.domain else 0 for state in problem.model.states]
        )
        self.zero_control = self._minimiser.zero_control
        self._program = problem.compiled.characteristics
        entries = [(i, k, sigma.has("a")) for i, k, sigma in problem.compiled.derivation.noise]
        self._entries = np.array(entries, np.int64).reshape(-1, 3)
        controlled = {k for _, k, scaled in entries if scaled}
        self._noise_varies = any(sigma.has("xp") for _, _, sigma in problem.compiled.derivation.noise)
        self._controlled = np.array(sorted(controlled), np.int64)
        self._free = sorted(set(range(problem.model.brownians)) - controlled)
        self._walls = problem.barriers.walls(state.domain for state in problem.model.states)
        # A kernel that this model has no use for is not compiled.
        self._for_q_value = (
            machine.evaluate.address,
            stretched.cubic.address,
            characteristics.diffuse.address if controlled else 0,
        )
        self._last_adjoint: tuple[Array, float] | None = None

    def value_function(self, axes: Array, values: Array, controls: Array = NO_ROWS) -> ValueFunction:
        """Nodes without an allowed move are filled in, and so are their `controls`."""
        if not math.isfinite(values.sum()):
            stretched.fill_forbidden(axes, self.penalty, values, controls)
            if not np.isfinite(values).all():
                raise NumericalError("no move has a finite cost anywhere on the grid")
        return ValueFunction(axes, self.periods, np.minimum(values, _GREATEST, out=values))

    def terminal(self, axes: Array, law: Law) -> ValueFunction:
        self.problem.terminal.set_multipliers(law)
        self._last_adjoint, x = None, nodes_of(axes)
        return self.value_function(
            axes, self._rows(self.problem.compiled.terminal_cost, self.problem.terminal, law, x, NO_ROWS)[0]
        )

    def set_multipliers(self, law: Law, later: Law, value: ValueFunction, dt: float) -> None:
        """The multipliers of the law at the middle of a step, from the slopes of the value at its end."""
        problem = self.problem
        if not problem.running.reads_adjoint:
            problem.running.set_multipliers(law)
            return
        x = later.cloud.x
        y = middle = np.array([value.derivative(x, axis) for axis in range(problem.states)])
        if self._last_adjoint is not None:
            middle = y + (y - self._last_adjoint[0]) * dt / (2 * self._last_adjoint[1])
        self._last_adjoint = y, dt
        slopes = np.array([value.derivative(x, *entry) for entry in problem.slope_entries if problem.z_entries])
        problem.running.set_multipliers(law, middle, problem.z(law, law.cloud, slopes.reshape(-1, x.shape[1])))

    def diffused(self, value: ValueFunction, law: Law, t: float, dt: float) -> ValueFunction:
        """Return the value function after this much time of the noise that no control scales."""
        if not self._free:
            return value
        x, cells = nodes_of(value.axes), _cells(value.axes)
        noise = self._noise(law.at(t), x)
        for brownian in self._free:
            values = value.values.copy()
            rule = stretched.cubic.address, value.spline, 0.0, self._walls, self._entries, brownian, dt, 1.0
            threads.split(
                characteristics.diffuse, x.shape[1], 20.0 * len(x), *rule, x, cells, noise, value.values, values
            )
            value = self.value_function(value.axes, values)
        return value

    def minimise(
        self, value: ValueFunction, law: Law, t: float, dt: float, x: Array, start: Array, axes: Array,
        thorough: bool = False, search: bool = True,
    ) -> Minimum:  # fmt: skip
        """Minimise the Q-value at each point. With `search` the points are the nodes of `axes`, and more is tried."""
        scalars = np.tile(law.scalars, (3, 1))
        # A coefficient that jumps at the end of a step belongs to the side within it.
        scalars[:, 0] = t + dt * np.array([1e-6, 0.5, 1 - 1e-6])
        model = (self._program.code, self._program.numbers, scalars, dt, self._walls, self._entries, self._controlled)
        nodes, cells = (axes.shape[1], _cells(axes)) if search else (None, _cells_at(axes, x))
        w = self._around(self.problem.running, law, x, start, (nodes,) * len(x) if nodes else ())
        q_function = QFunction(characteristics.q_value.address, self._for_q_value, model, value.spline)
        return self._minimiser(q_function, x, cells=cells, w=w, start=start, nodes=nodes, thorough=thorough)

    def _noise(self, law: Law, x: Array) -> Array:
        """Under no control. A noise that is the same for all is taken at one point, which spares any pair sums."""
        at = x if self._noise_varies else x[:, :1].copy()
        rows = self._rows(
            self._program, self.problem.running, law, at, np.repeat(self.zero_control, at.shape[1], axis=1)
        )
        return np.repeat(rows[self.problem.states + 1 :], x.shape[1] // at.shape[1], axis=1)

    def _rows(self, program: Program, hamiltonian: Hamiltonian, law: Law, x: Array, a: Array) -> Array:
        return program.values(law.scalars, x, a, self._around(hamiltonian, law, x, a))

    def _around(self, hamiltonian: Hamiltonian, law: Law, x: Array, a: Array, shape: tuple[int, ...] = ()) -> Array:
        # The agent's own adjoint only enters multipliers that its programs do not read.
        rows = max(self.problem.states, len(self.problem.z_entries)) if hamiltonian.work_rows else 0
        unread = np.zeros((rows, x.shape[1]))
        return hamiltonian.mean_field_terms(law, x, a, unread, unread, shape)


def _widths(axes: Array) -> Array:
    """The narrower of the two cells at each node."""
    cells = np.diff(axes)
    return np.hstack([cells[:, :1], np.minimum(cells[:, 1:], cells[:, :-1]), cells[:, -1:]])


def _cells(axes: Array) -> Array:
    return nodes_of(_widths(axes))


def _cells_at(axes: Array, x: Array) -> Array:
    return np.array([np.interp(*rows) for rows in zip(x, axes, _widths(axes))])
