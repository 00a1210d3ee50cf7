"""The search for the cheapest control at many points, whatever prices it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.kernels import minimisation, newton, proximal, threads
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.montecarlo.open_loop import scattered

# Candidates at each node and step beside its last control, by the number of states. Each step has others, and a good
# one spreads to the neighbours, so a few are enough. The last step has no later control to start from.
_NEIGHBOURS, _SCATTERED = {1: 6, 2: 2, 3: 2}, {1: 10, 2: 2, 3: 1}
_DECADES, _ROUNDS = (-1.5, 2.0), 8
_THOROUGH_SCATTERED, _THOROUGH_DECADES, _THOROUGH_ROUNDS = 32, (-6.0, 6.0), 40
_NANOSECONDS = 50  # for each node and state
_NO_TRUST_REGION = 1e12  # a radius, for a quadratic model that is exact


@dataclass(frozen=True)
class Minimum:
    controls: Array
    ends: Array  # the feet of their characteristics, if the Q-value interpolates a value function there
    q_values: Array
    initial_q_values: Array  # of the controls that the search started from


class QFunction(NamedTuple):
    """A scheme's kernel for Q(x, a), the cost of one step under a plus the value after it, with what it reads."""

    address: int
    callees: tuple[int, ...]  # the addresses of the kernels that it calls
    step: Any  # the model's program and the step's numbers, as `kernels.minimisation` states them
    spline: Any  # of the value function


class Minimiser:
    """`sizes` are typical of the controls."""

    def __init__(self, problem: Problem, sizes: Array, random: np.random.Generator) -> None:
        self.problem, self.sizes, self.random = problem, sizes, random
        self.zero_control = zero_control(problem)(0.0, np.zeros((problem.states, 1)))
        limits, self._groups = problem.nonsmooth.tables
        self._limits = np.vstack([limits, sizes])
        for penalty in problem.nonsmooth.penalties:
            if penalty.simplex:
                self._limits[1, penalty.rows] = 0.0
        # A kernel that this model has no use for is not compiled.
        self._project = proximal.of_group.address if self._groups.size else 0

    def __call__(
        self,
        q_function: QFunction,
        x: Array,
        *,
        cells: Array,
        w: Array,
        start: Array,
        nodes: int | None,
        thorough: bool,
    ) -> Minimum:
        """Minimise the Q-value at each point x, from the controls `start`. `cells` and `w` are passed on to it.

        If the points are a grid with `nodes` on each axis, random controls and those of neighbours are tried too.
        """
        step = q_function.step
        pool, neighbours = self._candidates(nodes, thorough) if nodes else (self.zero_control, np.empty(0, np.int64))
        start = self.problem.nonsmooth.prox(start, 0.0) if self._groups.size else start
        out = (
            np.empty_like(start),
            np.empty((len(x) if q_function.spline[1].size else 0, x.shape[1])),
            np.empty((2, x.shape[1])),
        )
        rules = *self._tables(step[2][:, 0].mean()), pool, neighbours, _THOROUGH_ROUNDS if thorough else _ROUNDS
        kernels = (
            (q_function.address, minimisation.learn.address, newton.step.address, self._project),
            q_function.callees,
        )
        arguments = *kernels, step, q_function.spline, *rules, x, cells, w, start, *out
        threads.split(minimisation.minimise, x.shape[1], _NANOSECONDS * len(x), *arguments)
        return Minimum(out[0], out[1], *out[2])

    def of_quadratic(self, a: Array, gradient: Array, hessian: Array, dt: float, t: float) -> Array:
        """Minimise a quadratic expansion at `a` plus dt times the nonsmooth cost. Arrays have the points last."""
        out, work = np.empty(a.shape), np.empty((newton.WORK_ROWS + len(a), a.shape[1]))
        model = packed(a), np.full(a.shape[1], _NO_TRUST_REGION), packed(gradient), packed(hessian)
        newton.step(self._project, a.shape[1], dt, *self._tables(t), *model, out, work)
        return out

    def _tables(self, t: float) -> tuple[Array, Array]:
        """Return the nonsmooth cost at this time, as the `limits` and `groups` of the kernels."""
        if not self.problem.nonsmooth.discount:
            return self._limits, self._groups
        weight = self.problem.nonsmooth.weight(t)
        return self._limits * [[weight], [1], [1], [1]], self._groups * [1, 1, weight, 1, 1, weight]

    def _candidates(self, nodes: int, thorough: bool) -> tuple[Array, Array]:
        problem, random, states = self.problem, self.random, self.problem.states
        count, decades = (_THOROUGH_SCATTERED, _THOROUGH_DECADES) if thorough else (_SCATTERED[states], _DECADES)
        pool = self.zero_control + scattered(problem, random, count * problem.controls, self.sizes, decades)
        pool = np.hstack([self.zero_control, pool]) if thorough or problem.nonsmooth.present else pool
        # Half lie on either side, at distances that are mostly short.
        half = 0 if thorough else _NEIGHBOURS[states] // 2
        offsets = (nodes ** (random.random(half) ** 2 * 0.7)).astype(int) * nodes ** random.integers(states, size=half)
        return problem.nonsmooth.prox(pool, 0.0), np.concatenate([offsets, -offsets])
