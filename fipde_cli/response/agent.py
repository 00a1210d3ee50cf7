"""One agent's problem within a given law, in the form that the kernels take."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import choice, machine, moves, proximal, stretched, threads
from fipde_cli.model.compiler.program import Program
from fipde_cli.model.runtime.problem import Hamiltonian, Law, Problem
from fipde_cli.particles.euler import idle
from fipde_cli.policies.stretched import nodes_of
from fipde_cli.response.probes import scattered

# Candidates at each node and step beside its last control, by the number of states. Each step has others, and a good
# one spreads to the neighbours, so a few are enough. The last step has no later control to start from.
_NEIGHBOURS, _SCATTERED = {1: 6, 2: 2, 3: 2}, {1: 10, 2: 2, 3: 1}
_DECADES, _ROUNDS = (-1.5, 2.0), 8
_THOROUGH_SCATTERED, _THOROUGH_DECADES, _THOROUGH_ROUNDS = 32, (-6.0, 6.0), 40
_NANOSECONDS = 150  # for each node and state
_SLOPE_STEP = 0.01  # of the particles' range


@dataclass(frozen=True)
class Surface:
    """A value function at one time."""

    axes: Array
    turns: Array
    values: Array

    @cached_property
    def landscape(self) -> stretched.Landscape:
        axes, table = stretched.with_curvature(self.axes, self.turns, self.values)
        return axes, table, self.turns

    def __call__(self, x: Array) -> Array:
        out = np.empty(x.shape[1])
        threads.split(stretched.cubic, len(out), 8.0 * len(x), self.landscape, 0.0, x, out)
        return out

    def derivative(self, x: Array, *along: int) -> Array:
        """In these states, by central differences on the scale of the cloud x."""
        steps = _SLOPE_STEP * np.maximum(np.ptp(x, axis=1), np.diff(self.axes).min(axis=1))
        return self._derivative(x, np.diag(steps), along)

    def _derivative(self, x: Array, shifts: Array, along: tuple[int, ...]) -> Array:
        if not along:
            return self(x)
        shift = shifts[:, along[:1]]
        above, below = (self._derivative(x + sign * shift, shifts, along[1:]) for sign in (1, -1))
        return (above - below) / (2 * shift.sum())


@dataclass(frozen=True)
class Move:
    controls: Array
    ends: Array
    prices: Array
    first_prices: Array  # of the controls that the search started from


class Agent:
    """`sizes` are typical of the controls. A `toll` is a cost that no gain could make up for."""

    def __init__(self, problem: Problem, sizes: Array, toll: float, random: np.random.Generator) -> None:
        self.problem, self.sizes, self.toll, self.random = problem, sizes, toll, random
        self.turns = packed(
            [np.ptp(state.domain) if state.periodic and state.domain else 0 for state in problem.model.states]
        )
        self.idle = idle(problem)(0.0, np.zeros((problem.states, 1)))
        self._program = problem.compiled.move
        entries = [(i, k, sigma.has("a")) for i, k, sigma in problem.compiled.derivation.noise]
        self._entries, controlled = (
            np.array(entries, np.int64).reshape(-1, 3),
            {k for _, k, scaled in entries if scaled},
        )
        self._controlled = np.array(sorted(controlled), np.int64)
        self._free = sorted(set(range(problem.model.brownians)) - controlled)
        self._walls = problem.barriers.walls(state.domain for state in problem.model.states)
        tables = problem.nonsmooth.to_arrays()
        self._limits = np.vstack([tables["components"], sizes])
        self._groups = tables["controls"][[not penalty.separable for penalty in problem.nonsmooth.penalties]]
        for penalty in problem.nonsmooth.penalties:
            if penalty.simplex:
                self._limits[1, penalty.rows] = 0.0
        # A kernel that this model has no use for is not compiled.
        self._kernels = (
            (moves.price.address, choice.newton.address, proximal.of_group.address if self._groups.size else 0),
            (machine.evaluate.address, stretched.cubic.address, moves.spread.address if controlled else 0),
        )
        self._last_adjoint: tuple[Array, float] | None = None

    def surface(self, axes: Array, values: Array, controls: Array = NO_ROWS) -> Surface:
        """Nodes without an allowed move are filled in, and so are their `controls`."""
        if not math.isfinite(values.sum()):
            stretched.fill_forbidden(axes, self.toll, values, controls)
            if not np.isfinite(values).all():
                raise NumericalError("no move has a finite cost anywhere on the grid")
        return Surface(axes, self.turns, values)

    def terminal(self, axes: Array, law: Law) -> Surface:
        self.problem.terminal.learn(law)
        self._last_adjoint, x = None, nodes_of(axes)
        return self.surface(axes, self._rows(self.problem.compiled.payoff, self.problem.terminal, law, x, NO_ROWS)[0])

    def learn(self, law: Law, later: Law, surface: Surface, dt: float) -> None:
        """The multipliers of the law at the middle of a step, from the slopes of the value at its end."""
        problem = self.problem
        if not problem.running.reads_adjoint:
            problem.running.learn(law)
            return
        x = later.cloud.x
        y = middle = np.array([surface.derivative(x, axis) for axis in range(problem.states)])
        if self._last_adjoint is not None:
            middle = y + (y - self._last_adjoint[0]) * dt / (2 * self._last_adjoint[1])
        self._last_adjoint = y, dt
        slopes = np.array([surface.derivative(x, *entry) for entry in problem.slope_entries if problem.z_entries])
        problem.running.learn(law, middle, problem.z(law, law.cloud, slopes.reshape(-1, x.shape[1])))

    def diffused(self, surface: Surface, law: Law, t: float, dt: float) -> Surface:
        """After this much time of the noise that no control scales."""
        if not self._free:
            return surface
        x, cells = nodes_of(surface.axes), _cells(surface.axes)
        a = np.repeat(self.idle, x.shape[1], axis=1)
        law = replace(law, scalars=np.r_[t, law.scalars[1:]])
        noise = self._rows(self._program, self.problem.running, law, x, a)[self.problem.states + 1 :]
        for brownian in self._free:
            values = surface.values.copy()
            arrays = (
                stretched.cubic.address,
                surface.landscape,
                0.0,
                self._walls,
                self._entries,
                brownian,
                dt,
                1.0,
                x,
                cells,
                noise,
                surface.values,
                values,
            )
            threads.split(moves.spread, x.shape[1], 20.0 * len(x), *arrays)
            surface = self.surface(surface.axes, values)
        return surface

    def choose(
        self, surface: Surface, law: Law, t: float, dt: float, x: Array, start: Array, axes: Array,
        thorough: bool = False, search: bool = True,
    ) -> Move:  # fmt: skip
        """The cheapest move from each point. With `search` the points are the nodes of `axes`, and more is tried."""
        scalars = np.tile(law.scalars, (3, 1))
        # A coefficient that jumps at the end of a step belongs to the side within it.
        scalars[:, 0] = t + dt * np.array([1e-6, 0.5, 1 - 1e-6])
        step = (self._program.code, self._program.numbers, scalars, dt, self._walls, self._entries, self._controlled)
        pool, neighbours = self._candidates(axes.shape[1], thorough) if search else (self.idle, np.empty(0, np.int64))
        start = self.problem.nonsmooth.prox(start, 0.0) if self._groups.size else start
        points = x, _cells(axes) if search else _cells_at(axes, x), self._around(self.problem.running, law, x, start)
        out = np.empty_like(start), np.empty_like(x), np.empty((2, x.shape[1]))
        rules = self._limits, self._groups, pool, neighbours, _THOROUGH_ROUNDS if thorough else _ROUNDS
        arguments = *self._kernels, step, surface.landscape, *rules, *points, start, *out
        threads.split(choice.choose.compiled, x.shape[1], _NANOSECONDS * len(x), *arguments)
        return Move(out[0], out[1], *out[2])

    def _candidates(self, nodes: int, thorough: bool) -> tuple[Array, Array]:
        problem, random, states = self.problem, self.random, self.problem.states
        count, decades = (_THOROUGH_SCATTERED, _THOROUGH_DECADES) if thorough else (_SCATTERED[states], _DECADES)
        pool = self.idle + scattered(problem, random, count * problem.controls, self.sizes, decades)
        pool = np.hstack([self.idle, pool]) if thorough or problem.nonsmooth.present else pool
        # Half lie on either side, at distances that are mostly short.
        half = 0 if thorough else _NEIGHBOURS[states] // 2
        offsets = (nodes ** (random.random(half) ** 2 * 0.7)).astype(int) * nodes ** random.integers(states, size=half)
        return problem.nonsmooth.prox(pool, 0.0), np.concatenate([offsets, -offsets])

    def _rows(self, program: Program, hamiltonian: Hamiltonian, law: Law, x: Array, a: Array) -> Array:
        out = np.empty((program.rows, x.shape[1]))
        w = self._around(hamiltonian, law, x, a)
        threads.split(program.run, x.shape[1], program.nanoseconds, law.scalars, x, a, w, *[NO_ROWS] * 3, out)
        return out

    def _around(self, hamiltonian: Hamiltonian, law: Law, x: Array, a: Array) -> Array:
        # The agent's own adjoint only enters multipliers that its programs do not read.
        rows = max(self.problem.states, len(self.problem.z_entries)) if hamiltonian.work_rows else 0
        unread = np.zeros((rows, x.shape[1]))
        return hamiltonian.surroundings(law, x, a, unread, unread)


def _widths(axes: Array) -> Array:
    """The narrower of the two cells at each node."""
    cells = np.diff(axes)
    return np.hstack([cells[:, :1], np.minimum(cells[:, 1:], cells[:, :-1]), cells[:, -1:]])


def _cells(axes: Array) -> Array:
    return nodes_of(_widths(axes))


def _cells_at(axes: Array, x: Array) -> Array:
    return np.array([np.interp(*rows) for rows in zip(x, axes, _widths(axes))])
