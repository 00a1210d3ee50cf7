"""The Nash equilibrium of a linear-quadratic game.

An agent's deviation from the mean is a control problem of its own, with the matrix P. The mean adjoint is Pi @ m, and
since the agent does not see its own share in the mean, Pi's equation is not symmetric. Two more matrices follow the
cost under those gains, which has terms that no agent can change.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.solvers.riccati.equations import NoSolution, Riccati
from fipde_cli.solvers.riccati.ode import FLOOR, integrate
from fipde_cli.solvers.riccati.quadratic import Linearisation


class Equilibrium(Riccati):
    @cached_property
    def value(self) -> float:
        problem, horizon = self.problem, self.problem.horizon
        costs = Linearisation(Problem(replace(problem.model, game=False)), self._centre, self._scale)

        def slope(remaining: float, packed: Array) -> Array:
            t = horizon - remaining
            gains = [np.vstack([np.eye(gain.shape[1]), gain]) for _, gain, _ in self._gains(t, self._solution(t))]
            matrices = Riccati._hamiltonians(self, costs.running(t), packed)
            return np.concatenate([(gain.T @ matrix @ gain).ravel() for gain, matrix in zip(gains, matrices)])

        final = np.concatenate([matrix.ravel() for matrix in costs.terminal()])
        floor = FLOOR * max(np.abs(final).max(), horizon * np.abs(slope(0.0, final)).max(), 1e-300)
        breaks = horizon - problem.model.timeline.breaks
        path = integrate(slope, final, horizon, floor, lambda packed: False, self._fewest_steps, breaks)
        if path.times[-1] < horizon:
            raise NoSolution("the equation of its cost cannot be integrated")
        return self._at_start(path.values[-1])

    def _hamiltonians(self, forms: tuple, packed: Array) -> list[Array]:
        (own, mean), (p, pi) = forms, self._matrices(packed)
        matrix = mean.cost.copy()
        matrix[1:, : len(pi)] += own.drift.T @ pi[1:]
        matrix[1:] += own.noise.T @ self._through_noise(p) @ mean.noise
        matrix[: len(pi)] += pi @ mean.drift
        matrix[0] = 0  # No adjoint belongs to the leading 1.
        return [super()._hamiltonians(forms, packed)[0], matrix]
