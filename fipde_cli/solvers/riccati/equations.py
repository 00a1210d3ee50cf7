"""Mean-field linear-quadratic control, solved exactly.

The optimal cost from time t is E[d @ P @ d] + m @ Pi @ m, where d is a state's deviation from its mean and
m is (1, mean). Each matrix solves a Riccati equation, and the noise feeds P into both.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.iteration.task import Base
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.policies.box import Box
from fipde_cli.policies.features import AffineField, Features
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.riccati.ode import BLOWN_UP, FEWEST_STEPS, FLOOR, integrate
from fipde_cli.solvers.riccati.quadratic import ROUNDING, SINGULAR, Form, Linearisation, initial_moments


class NoSolution(Exception):
    """The equations have no solution on the whole horizon. If `unbounded`, neither has the problem."""

    def __init__(self, reason: str, unbounded: bool = False) -> None:
        super().__init__(reason)
        self.unbounded = unbounded


class Riccati:
    """A model that is not linear-quadratic is approximated over the particles that `box` describes."""

    def __init__(self, problem: Problem, box: Box | None = None) -> None:
        self.problem, self._fewest_steps = problem, max(FEWEST_STEPS, problem.model.timeline.equal_steps // 2)
        self._mean, self._covariance = initial_moments(problem.model)
        spread = np.sqrt(np.diag(self._covariance))
        self._centre = box.centre if box else self._mean
        self._scale = box.spread if box else np.where(spread > 0, spread, np.where(self._mean, np.abs(self._mean), 1))
        self._start = np.r_[1, (self._mean - self._centre) / self._scale]
        self._forms = Linearisation(problem, self._centre, self._scale)
        self._noisy = [state for state, _ in problem.noise_entries]
        drivers = np.array([brownian for _, brownian in problem.noise_entries])
        self._same_driver = drivers[:, None] == drivers
        self._solve()

    @cached_property
    def value(self) -> float:
        return self._at_start(self._solution(0.0))

    def _at_start(self, packed: Array) -> float:
        deviations, means = self._matrices(packed)
        covariance = self._covariance / np.outer(self._scale, self._scale)
        return float(np.vdot(deviations, covariance) + self._start @ means @ self._start)

    def solution(self, box: Box) -> Base:
        """The optimal control and its adjoint, to be drawn over `box`."""
        plain = replace(box, periodic=np.zeros_like(box.periodic), centre=self._centre, spread=self._scale)
        times, controls, adjoints, thresholds = self._tables
        control, adjoint = (AffineField(Features.affine(plain), times, weights) for weights in (controls, adjoints))
        return Base(Policy(control, self.problem.nonsmooth, thresholds), adjoint)

    @cached_property
    def _tables(self) -> list[Array]:
        """Times, and the weights and proximal steps at them. A nonsmooth cost is applied to the control afterwards."""
        problem = self.problem
        times = np.union1d(np.linspace(0, problem.horizon, 129), problem.horizon - np.array(self._backward.times))

        def mean_drift(t: float, mean: Array) -> Array:
            gain = self._gains(t, self._solution(t))[1][1]
            return self._forms.running(t)[1].drift @ np.r_[mean, gain @ mean]

        breaks = problem.model.timeline.breaks
        means = integrate(mean_drift, self._start, problem.horizon, 1.0, lambda mean: False, self._fewest_steps, breaks)
        if means.times[-1] < problem.horizon:
            raise NoSolution("the equation of the mean cannot be integrated")
        controls, adjoints, thresholds, unit = [], [], [], self._forms.control_scale[:, None]
        for t in times:
            packed, mean = self._solution(t), means(t)
            (_, gain, curvature), (_, mean_gain, _) = self._gains(t, packed)
            p, pi = self._matrices(packed)
            controls.append(unit * np.column_stack([mean_gain @ mean - gain @ mean[1:], gain]))
            adjoints.append(2 * np.column_stack([(pi @ mean)[1:] - p @ mean[1:], p]) / self._scale[:, None])
            curvature = 2 * np.diag(curvature)[:, None] / unit**2
            problem.nonsmooth.share_curvature(curvature)
            thresholds.append(np.r_[t, 1 / curvature[:, 0]])
        return [np.array(table) for table in (times, controls, adjoints, thresholds)]

    def _solve(self) -> None:
        problem, (p, pi) = self.problem, self._forms.terminal()
        final = np.concatenate([p.ravel(), pi.ravel()])
        costs = [form.cost for t in np.linspace(0, problem.horizon, 3) for form in self._forms.running(t)]
        if not all(np.isfinite(matrix).all() for matrix in (final, *costs)):
            raise NoSolution("the model is not finite over a normal cloud of states and controls")
        size = max(
            problem.horizon * max(np.abs(c[-1 - problem.controls :]).max() for c in costs), np.abs(final[:-1]).max()
        )
        size = max(size, np.abs(final[-1]), 1e-300)
        self._require_convex(problem.horizon, final)

        def falls_away(packed: Array) -> list[bool]:
            return [np.diag(matrix)[-problem.states :].min() < -BLOWN_UP * size for matrix in self._matrices(packed)]

        self._backward = path = integrate(
            self._slope,
            final,
            problem.horizon,
            FLOOR * size,
            lambda y: any(falls_away(y)),
            self._fewest_steps,
            problem.horizon - problem.model.timeline.breaks,
        )
        if (left := path.times[-1]) < problem.horizon:
            deviations, means = falls_away(path.values[-1])
            fate = "blows up" if deviations or means else "cannot be integrated"
            reason = (
                f"its Riccati equation {fate} at t = {problem.horizon - left:.5g}, which is {left:.5g} before the end"
            )
            raise NoSolution(reason, unbounded=(means and not problem.game) or (deviations and self._random))

    def _solution(self, t: float) -> Array:
        return self._backward(self.problem.horizon - t)

    @property
    def _random(self) -> bool:
        return bool(self._covariance.any() or self._forms.running(0.0)[1].noise.any())

    def _require_convex(self, t: float, packed: Array) -> None:
        controls = self.problem.controls
        matrices = self._hamiltonians(self._forms.running(t), packed)
        for matrix, matters in zip(matrices, self._minimised):
            block = matrix[-controls:, -controls:]
            scale = np.sqrt(np.abs(np.diag(block))) + 1e-300
            least = np.linalg.eigvalsh(block / scale / scale[:, None])[0]
            absent = scale.min() ** 2 < ROUNDING * np.abs(matrix[-controls:]).max()
            if absent or abs(least) < SINGULAR:
                raise NoSolution("the cost has no quadratic term in some control")
            if least < 0:
                raise NoSolution("the cost is concave in some control", unbounded=matters)

    def _matrices(self, packed: Array) -> tuple[Array, Array]:
        states = self.problem.states
        return packed[: states**2].reshape(states, states), packed[states**2 :].reshape(states + 1, states + 1)

    def _hamiltonians(self, forms: tuple[Form, Form], packed: Array) -> list[Array]:
        matrices = self._matrices(packed)
        through_noise = self._through_noise(matrices[0])
        return [form.hamiltonian(value, through_noise) for form, value in zip(forms, matrices)]

    def _through_noise(self, p: Array) -> Array:
        return p[self._noisy][:, self._noisy] * self._same_driver

    @property
    def _minimised(self) -> tuple[bool, ...]:
        """For each Hamiltonian that someone minimises, whether the problem is unbounded if it is concave."""
        return (True,) if self.problem.game else (self._random, True)

    def _gains(self, t: float, packed: Array) -> list[tuple[Array, Array, Array]]:
        """For deviations and means: the minimised Hamiltonian, the gain that attains it, and its curvature."""
        k, found = self.problem.controls, []
        for index, matrix in enumerate(self._hamiltonians(self._forms.running(t), packed)):
            curvature = matrix[-k:, -k:]
            if index < len(self._minimised):
                np.linalg.cholesky(curvature)  # raises unless there is a minimum
            gain = -np.linalg.solve(curvature, matrix[-k:, :-k])
            found.append((matrix[:-k, :-k] + matrix[:-k, -k:] @ gain, gain, curvature))
        return found

    def _slope(self, remaining: float, packed: Array) -> Array:
        try:
            gains = self._gains(self.problem.horizon - remaining, packed)
        except np.linalg.LinAlgError:
            return np.full_like(packed, np.nan)  # The integrator then tries a shorter step.
        return np.concatenate([minimum.ravel() for minimum, _, _ in gains])
