"""The search for the cheapest control at many points, whatever prices it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels import choice, proximal, threads
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.particles.euler import idle
from fipde_cli.response.probes import scattered

# Candidates at each node and step beside its last control, by the number of states. Each step has others, and a good
# one spreads to the neighbours, so a few are enough. The last step has no later control to start from.
_NEIGHBOURS, _SCATTERED = {1: 6, 2: 2, 3: 2}, {1: 10, 2: 2, 3: 1}
_DECADES, _ROUNDS = (-1.5, 2.0), 8
_THOROUGH_SCATTERED, _THOROUGH_DECADES, _THOROUGH_ROUNDS = 32, (-6.0, 6.0), 40
_NANOSECONDS = 150  # for each node and state


@dataclass(frozen=True)
class Move:
    controls: Array
    ends: Array
    prices: Array
    first_prices: Array  # of the controls that the search started from


class Chooser:
    """`sizes` are typical of the controls."""

    def __init__(self, problem: Problem, sizes: Array, random: np.random.Generator) -> None:
        self.problem, self.sizes, self.random = problem, sizes, random
        self.idle = idle(problem)(0.0, np.zeros((problem.states, 1)))
        tables = problem.nonsmooth.to_arrays()
        self._limits = np.vstack([tables["components"], sizes])
        self._groups = tables["controls"][[not penalty.separable for penalty in problem.nonsmooth.penalties]]
        for penalty in problem.nonsmooth.penalties:
            if penalty.simplex:
                self._limits[1, penalty.rows] = 0.0
        # A kernel that this model has no use for is not compiled.
        self._kernels = choice.newton.address, proximal.of_group.address if self._groups.size else 0

    def __call__(
        self, price: Any, for_price: Any, step: Any, landscape: Any, x: Array, cells: Array, w: Array, start: Array,
        nodes: int | None, thorough: bool = False,
    ) -> Move:  # fmt: skip
        """As `choice.choose`. If the points are a grid with `nodes` on each axis, more candidates are tried."""
        pool, neighbours = self._candidates(nodes, thorough) if nodes else (self.idle, np.empty(0, np.int64))
        start = self.problem.nonsmooth.prox(start, 0.0) if self._groups.size else start
        out = np.empty_like(start), np.empty_like(x), np.empty((2, x.shape[1]))
        limits, groups = self._limits, self._groups
        if self.problem.nonsmooth.discount:
            weight = self.problem.nonsmooth.weight(step[2][:, 0].mean())
            limits, groups = limits * [[weight], [1], [1], [1]], groups * [1, 1, weight, 1, 1, weight]
        rules = limits, groups, pool, neighbours, _THOROUGH_ROUNDS if thorough else _ROUNDS
        arguments = (price, *self._kernels), for_price, step, landscape, *rules, x, cells, w, start, *out
        threads.split(choice.choose, x.shape[1], _NANOSECONDS * len(x), *arguments)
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
