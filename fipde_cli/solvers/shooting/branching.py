"""The quadratic model of the Q-value in the control, at each particle, from paths that branch off there.

With y and V'' the gradient and the Hessian of the control's own cost to go, the slope and the curvature are

    q = f_a + b_a . y + tr(sigma_a^T V'' sigma),
    c = f_aa + b_aa . y + tr(sigma_a^T V'' sigma_a + sigma_aa^T V'' sigma).

Where controls hardly scale the noise, V'' matters little, and a straight-line fit of y gives it. Otherwise it may be
all of the curvature, and vary by orders of magnitude between the particles. Then each particle gets its own, by
differences of the adjoint between nearby starts with common random numbers.
"""

import math
from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.schemes.minimisation import Minimiser
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.regression import LinearSlopes
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.paths import Paths, controlled_noise
from fipde_cli.solvers.shooting.rollout import adjoint_of
from fipde_cli.solvers.shooting.scores import branches


def risk_matters(paths: Paths) -> bool:
    """Tell whether the noise gives some control much of its curvature. The paths must have had their backward pass."""
    problem, m = paths.problem, paths.problem.controls
    if not controlled_noise(problem):
        return False
    fit, shares = LinearSlopes(problem, paths.final, paths.policy.box), []
    for stage in paths.stages[-2 :: -2 * math.ceil(len(paths.stages) / (4 * tuning.CHECK_TIMES))]:
        law, y = stage.law, stage.adjoint
        slopes = fit(law.cloud.x, y)
        whole, own = (
            problem.curvature(law, law.cloud, y, problem.z(law, law.cloud, s), s)[:m] for s in (slopes, 0 * slopes)
        )
        risk, own = np.abs(whole - own).mean(axis=1), np.abs(own).mean(axis=1)
        shares.append(np.where(own > 0, risk / (risk + own + 1e-300), 1.0))
    return not np.mean(shares, axis=0).max() < tuning.RISK_SHARE


@dataclass(frozen=True)
class LocalModel:
    """Arrays are (control, particle)."""

    slopes: tuple[Array, Array]  # two independent estimates
    diagonal: Array  # of the curvature
    correlation: Array | None = None  # the curvature with its diagonal scaled to 1, if it is not taken as diagonal

    def curved(self, step: Array) -> Array:
        """Return the curvature times this step."""
        if self.correlation is None:
            return self.diagonal * step
        return np.asarray(np.sqrt(self.diagonal) * (self.correlation @ (np.sqrt(self.diagonal) * step)))

    def best(self, problem: Problem, law: Law, slope: Array) -> Array:
        """Return the controls that minimise the model with this slope, plus the nonsmooth cost."""
        a, roots = law.cloud.a, np.sqrt(self.diagonal)
        if self.correlation is None:
            return protocol.proximal_target(problem, a, slope, 1 / self.diagonal, law.t)
        if not problem.nonsmooth.present:
            return np.asarray(a - np.linalg.solve(self.correlation, slope / roots) / roots)
        sizes = np.median(np.abs(a) + np.abs(slope) / self.diagonal, axis=1)
        minimiser = Minimiser(problem, np.where(sizes > 0, sizes, 1.0), np.random.default_rng(0))
        return minimiser.of_quadratic(a, slope, self.correlation[:, :, None] * roots * roots[:, None], 1.0, law.t)


class Branching:
    """The branches follow the policy of `paths`. With `within` they are single agents among those paths."""

    def __init__(self, paths: Paths, random: np.random.Generator, scored: bool, within: Paths | None) -> None:
        self.problem, self.policy = paths.problem, paths.policy
        self._random, self._scored, self._within = random, scored, within

    def with_diagonal(self, law: Law, times: Array, fit: LinearSlopes) -> list[LocalModel]:
        """Return the model at the law's particles, with V'' from the fit. `times` are those that remain."""
        problem = self.problem
        y, z = self._adjoint(law.cloud.x, times)
        first = self._slope(law, y, z)
        second = self._slope(law, *self._adjoint(law.cloud.x, times)) if problem.model.brownians else first
        raw = problem.curvature(law, law.cloud, y, z, fit(law.cloud.x, y))
        return [LocalModel((first, second), protocol.metric(problem, raw, first, law.cloud.a, times[1] - times[0]))]

    def with_hessian(self, law: Law, times: Array, fit: LinearSlopes) -> list[LocalModel]:
        """Return models with each particle's own V'', and with the correlation of the controls' risks.

        A curvature that shared its noise with a slope would bias the gap. So there are three independent estimates,
        and each gives the curvature for the slopes of the other two.
        """
        problem, m = self.problem, self.problem.controls
        estimates, slopes, diagonals = [self._adjoint_and_slopes(law, times, fit) for _ in range(3)], [], []
        for y, hessian in estimates:
            z = problem.z(law, law.cloud, hessian)
            slopes.append(self._slope(law, y, z))
            raw = problem.curvature(law, law.cloud, y, z, hessian)
            # Noise that changes a curvature's sign would add to its magnitude, and so hide a part of the gap.
            raw[:m] *= np.nan_to_num(np.abs(raw[:m].sum(axis=1)) / np.abs(raw[:m]).sum(axis=1))[:, None]
            diagonals.append(protocol.metric(problem, raw, slopes[-1], law.cloud.a, times[1] - times[0]))
        correlation = self._correlation(law, y, hessian, diagonals[-1]) if m > 1 else None
        return [LocalModel((slopes[i - 1], slopes[i - 2]), diagonals[i], correlation) for i in range(3)]

    def _slope(self, law: Law, y: Array, z: Array) -> Array:
        self.problem.running.set_multipliers(law, y, z)
        return self.problem.running.gradient(law, law.cloud, y, z)[self.problem.states :]

    def _adjoint(self, x: Array, times: Array) -> tuple[Array, Array]:
        """Return the adjoint and its z from a pair of branches. Their noise is opposite, or for scores independent."""
        problem, scored, copies = self.problem, self._scored, 2 if self.problem.model.brownians else 1
        noise = branches(problem, x, copies if scored else 1, times, self._random).increments
        noise = noise if scored else np.concatenate([noise, -noise][:copies], axis=2)
        sample = Sample(np.tile(x, copies), noise, times)
        found = adjoint_of(problem, self.policy, sample, copies if scored else 0, self._within)
        y, z = (v.reshape(len(v), copies, x.shape[1]).mean(axis=1) for v in (found.y, found.z))
        return y, z

    def _adjoint_and_slopes(self, law: Law, times: Array, fit: LinearSlopes) -> tuple[Array, Array]:
        """Return the adjoint, and its slopes in the rows of `slope_entries`, from a pair of branches.

        The two have opposite noise and are shifted in opposite directions, so the differences are of second order.
        """
        problem, x, states = self.problem, law.cloud.x, controlled_noise(self.problem)
        noise = branches(problem, x, 1, times, self._random).increments
        noise, distances = np.concatenate([noise, -noise], axis=2), self._distances(law, times[1] - times[0])
        shifts = [0 * x, *(distances * (np.arange(len(x)) == state)[:, None] for state in states)]
        adjoints, together = list[Array](), max(tuning.BRANCHES_AT_ONCE // noise.shape[2], 1)
        for first in range(0, len(shifts), together):
            some = shifts[first : first + together]
            starts = np.hstack([x + sign * shift for shift in some for sign in (1, -1)])
            found = adjoint_of(problem, self.policy, Sample(starts, np.tile(noise, len(some)), times), 0, self._within)
            adjoints += list(found.y.reshape(len(x), len(some), 2, -1).swapaxes(0, 1))
        y = adjoints[0].mean(axis=1)
        slopes, (rows, columns) = fit(x, y), np.array(problem.slope_entries).T
        for state, shifted in zip(states, adjoints[1:]):
            ahead, behind = (shifted - adjoints[0]).swapaxes(0, 1)
            column = (ahead - behind) / np.where(distances[state] > 0, 2 * distances[state], np.inf)
            slopes[rows == state] = column[columns[rows == state]]  # V'' is symmetric.
        return y, slopes

    def _distances(self, law: Law, dt: float) -> Array:
        """Return how far each state of each particle is shifted."""
        problem, x = self.problem, law.cloud.x
        deviations = np.sqrt(dt * problem.by_state(problem.coefficients(law, law.cloud)[1] ** 2))
        distances = np.maximum(tuning.NOISE_SHARE * deviations, tuning.LEAST_SHIFT * self.policy.box.width[:, None])
        for barrier in problem.barriers.all:
            room = tuning.TOWARDS_A_BARRIER * np.abs(x[barrier.state] - barrier.level)
            distances[barrier.state] = np.minimum(distances[barrier.state], room)
        return np.asarray(distances)

    def _correlation(self, law: Law, y: Array, slopes: Array, diagonal: Array) -> Array:
        """Return the particles' mean of the curvature with its diagonal scaled to 1, made positive definite."""
        problem, a, roots = self.problem, law.cloud.a, np.sqrt(diagonal)

        def slope(controls: Array) -> Array:
            at = problem.running.points(law, law.cloud.x, packed(controls.copy()))
            return problem.running.gradient(law, at, y, problem.z(law, at, slopes))[problem.states :]

        sizes, centre = np.abs(a).mean(axis=1, keepdims=True), slope(a)
        shifts = tuning.DIFFERENCE * (np.abs(a) + np.where(sizes > 0, sizes, 1.0))
        changes = [(slope(a + unit[:, None] * shifts) - centre) / shift for unit, shift in zip(np.eye(len(a)), shifts)]
        scaled = np.clip(np.nan_to_num(np.array(changes) / roots / roots[:, None]), -1, 1).mean(axis=2)
        scaled = (scaled + scaled.T) / 2
        np.fill_diagonal(scaled, 1.0)
        eigenvalues, vectors = np.linalg.eigh(scaled)
        return np.asarray((vectors * np.maximum(np.abs(eigenvalues), tuning.LEAST_EIGENVALUE)) @ vectors.T)
