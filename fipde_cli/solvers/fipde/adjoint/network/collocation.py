"""The adjoint by residual approximation (section 4 of the paper), trained by linear least squares.

The equation is linear, so with the hidden layer fixed, each backward time step (BDF2) is one least-squares
problem whose factorisation serves all components. The features come in three nested sets, and the smallest that
fits is used: the affine ones if they fit exactly, those with the radial gates if their misfit is `allowed`, or all.

An iterate is (time, control, 1 + feature): the proximal step, then the weights of the field that the
proximal map is applied to. That field is as smooth as the adjoint, where the control itself has kinks.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array, packed, rms
from fipde_cli.errors import NumericalError
from fipde_cli.kernels import threads
from fipde_cli.model.runtime.law import Law, Points
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import sobol
from fipde_cli.montecarlo.euler import Path, simulate
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.box import Box
from fipde_cli.policies.features import Basis, FeatureField, Features
from fipde_cli.policies.field import Field, Policy
from fipde_cli.policies.inputs import Motion
from fipde_cli.solvers.fipde import tuning
from fipde_cli.solvers.fipde.adjoint import protocol
from fipde_cli.solvers.fipde.adjoint.protocol import Gradient, Memory


class _Misfit(Exception):
    pass


class _LeastSquares:
    """Weights w with w @ matrix near given values. A small ridge holds the hidden weights near a prior.

    A fit whose relative error is more than `allowed` raises `_Misfit`.
    """

    def __init__(self, matrix: Array, basis: Basis, allowed: float, whiten: Array | None = None) -> None:
        """`whiten` is that of an earlier problem with the same matrix."""
        affine = len(basis.inputs)
        # Solutions grow with the distance from the particles, and far points must not drown the near ones.
        self._weights = 1 / (1 + np.square(basis.inputs[1:]).mean(axis=0))
        self.matrix, self.allowed, self.misfit = matrix, allowed, 0.0
        self.whiten = self._factor(affine) if whiten is None else whiten

    def _factor(self, affine: int) -> Array:
        weighted = self.matrix * self._weights
        gram = weighted @ weighted.T
        gram[np.diag_indices(len(gram))] += gram[0, 0] * np.where(np.arange(len(gram)) < affine, 1e-14, tuning.RIDGE)
        try:
            return _lower_inverse(np.linalg.cholesky(gram))
        except np.linalg.LinAlgError:
            raise NumericalError("the network's least-squares problem broke down. Try a narrower domain") from None

    def fit(self, values: Array, prior: Array | None = None) -> Array:
        wanted = values if prior is None else values - prior @ self.matrix
        weights = (wanted * self._weights**2) @ self.matrix.T @ self.whiten.T @ self.whiten
        if self.allowed < math.inf:
            errors = (weights @ self.matrix - wanted) * self._weights
            self.misfit = rms(errors) / (rms(values * self._weights) + 1e-300)
            if not self.misfit <= self.allowed:
                raise _Misfit
        return weights if prior is None else prior + weights


@dataclass(frozen=True)
class _Knot:
    law: Law
    at: Points
    basis: Basis
    projection: _LeastSquares
    equation: _LeastSquares | None


class CollocationSolver:
    linear = True

    def __init__(
        self,
        problem: Problem,
        box: Box,
        sample: Sample,
        width: int,
        base: Field | None,
        random: np.random.Generator,
        allowed: float = 0.0,
    ) -> None:
        self.problem, self.box, self.sample, self.base = problem, box, sample, base
        self.affine, self.hidden = Features.affine(box), Features.hidden(box, width, random)
        self.radial = replace(self.hidden, ridges=self.affine.ridges)
        self._allowed = {self.affine.size: tuning.EXACT_FIT, self.radial.size: allowed, self.hidden.size: math.inf}
        self._small = [self.affine, self.radial] if allowed else [self.affine]
        self.knots = knots(sample.steps)
        self.times = self.knots * problem.horizon / sample.steps
        self._levels = sobol.uniforms(random, problem.states + 1, tuning.POINTS_PER_FEATURE * self.hidden.size)
        self._sited: tuple[Array, dict[tuple[int, int], Array]] = NO_ROWS, {}  # particles, and the projections' factors

    def start(self, policy: Policy | None) -> Array:
        if policy is None:
            return np.zeros((len(self.times), self.problem.controls, 1 + self.affine.size))
        path = simulate(self.problem, policy, self.sample)
        for features in self._small:
            with suppress(_Misfit):
                return self._imitate(features, policy, path)
        return self._imitate(self.hidden, policy, path)

    def policy(self, iterate: Array) -> Policy:
        field = FeatureField(self._features(iterate), self.times, packed(iterate[:, :, 1:]))
        return Policy(field, self.problem.nonsmooth, np.column_stack([self.times, iterate[:, :, 0]]))

    def extrapolate(self, phi: Array, previous: Array, momentum: float) -> Array:
        psi = phi + momentum * (phi - _padded(previous, phi))
        psi[:, :, 0] = phi[:, :, 0]
        return psi

    def gradient(self, psi: Array, path: Path, memory: Memory) -> Gradient:
        now = np.array([path.laws[step].cloud.x[:, : self._levels.shape[1]] for step in self.knots])
        stays = "particles" in memory and rms((now - memory["particles"]) / self.box.spread[:, None]) < tuning.DRIFTED
        particles = memory["particles"] if stays else now
        if particles is not self._sited[0]:
            self._sited = particles, {}
        for features in self._small:
            if features.size >= self._features(psi).size:
                with suppress(_Misfit):
                    return self._sweep(features, psi, path)
        return self._sweep(self.hidden, psi, path)

    def _features(self, iterate: Array) -> Features:
        return next(f for f in (self.affine, self.radial, self.hidden) if iterate.shape[2] == 1 + f.size)

    def _imitate(self, features: Features, policy: Policy, path: Path) -> Array:
        iterate = np.empty((len(self.times), self.problem.controls, 1 + features.size))
        for row, t, step in zip(iterate, self.times, self.knots):
            x = self._sites(features, path.laws[step].cloud.x)
            row[:, :1] = policy.tau(t)
            basis = features.at(x)
            row[:, 1:] = _LeastSquares(basis.values, basis, self._allowed[features.size]).fit(policy.field(t, x))
        return iterate

    def _sweep(self, features: Features, psi: Array, path: Path) -> Gradient:
        problem, states = self.problem, self.problem.states
        adjoint = np.empty((len(self.times), states, features.size))
        target = np.empty((len(self.times), problem.controls, 1 + features.size))
        candidate = np.zeros_like(adjoint)
        samples, misfit = [], 0.0
        for j, knot in zip(range(len(self.times) - 1, -1, -1), self._prepared(features, psi, path)):
            interrupts.check()
            values = knot.basis.values
            if self.base is not None:
                guess = self.base.nearest(knot.law.t, knot.at.x)
                candidate[j] = _quiet_fit(knot.projection, guess)
            if knot.equation is None:
                final = protocol.terminal_gradient(problem, path.final, knot.at.x)
                adjoint[j] = knot.projection.fit(final, candidate[j])
                derivatives, raw = self._derivatives(knot, adjoint[j], True)
            else:
                # The coupling and nonlocal terms are explicit: predicted, then corrected once.
                gain, past, trend = _backward_difference(self.times, j)
                known = np.tensordot(past, adjoint[j + 1 : j + 3], 1) @ values
                prior = candidate[j] + adjoint[j + 1] - candidate[j + 1]
                adjoint[j] = np.tensordot(trend, adjoint[j + 1 : j + 3], 1)
                for last in (False, True):
                    derivatives, raw = self._derivatives(knot, adjoint[j], last)
                    adjoint[j] = knot.equation.fit(known + gain * derivatives[:states], prior)
                misfit += knot.equation.misfit
                if features is self.radial and misfit > knot.equation.allowed:  # The steps' errors add up.
                    raise _Misfit
            metric = protocol.metric(problem, raw, derivatives[states:], knot.at.a, problem.horizon / self.sample.steps)
            curvature = np.quantile(metric, 0.9, axis=1, keepdims=True)
            target[j, :, :1] = 1 / curvature
            target[j, :, 1:] = knot.projection.fit(knot.at.a - derivatives[states:] / curvature)
            every = math.ceil(len(self.times) * knot.at.a.size / tuning.MOST_MEASURED)
            reached = problem.nonsmooth.prox(target[j, :, 1:] @ values[:, ::every], 1 / curvature, knot.law.t)
            samples.append((packed(knot.at.a[:, ::every]), reached, np.broadcast_to(curvature, reached.shape)))
        control, reached, curvature = (np.stack(part, axis=1) for part in zip(*samples))
        measures = protocol.stationarity(problem, control, reached, curvature, control.shape[2] // 3)
        start = _padded(psi, target)

        def step(size: float, natural: bool) -> Array:
            phi = start + (size if natural else size / target[:, :, :1]) * (target - start)
            phi[:, :, 0] = np.maximum(phi[:, :, 0], 0)
            return phi

        return Gradient(measures, step, FeatureField(features, self.times, adjoint), {"particles": self._sited[0]})

    def _prepared(self, features: Features, psi: Array, path: Path) -> Iterator[_Knot]:
        """The knots from last to first. Their factorisations do not depend on one another, so threads run ahead."""
        problem, policy, allowed = self.problem, self.policy(psi), self._allowed[features.size]
        particles, factors = self._sited
        # A `PairSummer` adapts its sizes at each call. If shared, they would depend on how far this runs ahead.
        summer = path.laws[0].summer.copy()

        def coefficients(j: int) -> tuple[int, Law, Points, Motion]:
            law = path.laws[self.knots[j]]
            x = self._sites(features, particles[j])
            a = problem.nonsmooth.prox(policy.field(law.t, x), policy.tau(law.t), law.t)
            at = problem.running.points(replace(law, summer=summer), x, a)
            drift, variance, shared = problem.motion(law, at)
            protocol.require_finite(problem, law, at, np.vstack([drift, variance, *shared]))
            return j, law, at, Motion(drift, variance, shared)

        def factorise(item: tuple[int, Law, Points, Motion]) -> _Knot:
            j, law, at, motion = item
            basis, equation = features.at(at.x), None
            if j < len(self.times) - 1:
                matrix = basis.generator(motion)
                matrix *= -_backward_difference(self.times, j)[0]
                equation = _LeastSquares(np.add(matrix, basis.values, out=matrix), basis, allowed)
            projection = _LeastSquares(basis.values, basis, allowed, factors.get((features.size, j)))
            factors[features.size, j] = projection.whiten
            return _Knot(law, at, basis, projection, equation)

        items = map(coefficients, range(len(self.times) - 1, -1, -1))
        return map(factorise, items) if features is self.affine else threads.ahead(factorise, items)

    def _derivatives(self, knot: _Knot, weights: Array, curves: bool) -> tuple[Array, Array]:
        """The Hamiltonian's, and with `curves` its curvature in the controls."""
        problem, law, features = self.problem, knot.law, knot.basis.features
        if not problem.running.reads_adjoint:
            problem.running.set_multipliers(law)
        elif problem.z_entries:
            cloud = features.at(self.box.nearest(law.cloud.x))
            z = problem.z(law, law.cloud, cloud.slopes(weights, problem.slope_entries))
            problem.running.set_multipliers(law, weights @ cloud.values, z)
        else:
            problem.running.set_multipliers(
                law, features.apply(self.box.nearest(law.cloud.x), weights, np.float32), NO_ROWS
            )
        u = weights @ knot.basis.values
        slopes = knot.basis.slopes(weights, problem.slope_entries) if curves or problem.z_entries else NO_ROWS
        z = problem.z(law, knot.at, slopes)
        derivatives = problem.running.gradient(law, knot.at, u, z)
        protocol.require_finite(problem, law, knot.at, derivatives)
        return derivatives, problem.curvature(law, knot.at, u, z, slopes) if curves else NO_ROWS

    def _sites(self, features: Features, particles: Array) -> Array:
        return scatter(self.box, particles, self._levels[:, : max(tuning.POINTS_PER_FEATURE * features.size, 192)])


def scatter(box: Box, particles: Array, levels: Array) -> Array:
    """A third of the points near particles, a third anywhere in the box, and a third on the way between."""
    count = levels.shape[1]
    near = box.nearest(particles.take(np.arange(count) % particles.shape[1], axis=1))
    third = np.arange(count) * 3 // count
    way = np.select([third == 0, third == 1], [0.05, levels[-1]], 1.0)
    return near + way * (box.at(levels[:-1]) - near)


def _lower_inverse(lower: Array) -> Array:
    """NumPy has no triangular solver, and SciPy's would bring a second BLAS with threads of its own."""
    half = len(lower) // 2
    if half < 24:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = _lower_inverse(lower[:half, :half])
    inverse[half:, half:] = _lower_inverse(lower[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ lower[half:, :half] @ inverse[:half, :half]
    return inverse


def _quiet_fit(projection: _LeastSquares, values: Array) -> Array:
    """A candidate need not be affine for the solution to be."""
    try:
        return projection.fit(values)
    except _Misfit:
        return np.zeros((len(values), len(projection.matrix)))


def _padded(iterate: Array, like: Array) -> Array:
    return np.pad(iterate, [(0, 0), (0, 0), (0, like.shape[2] - iterate.shape[2])])


def knots(steps: int) -> Array:
    """The particles' time steps at which the weights are solved for: closer near the end, where u changes fastest."""
    chosen = [steps]
    while chosen[-1] > 0:
        chosen.append(max(chosen[-1] - min(1 + len(chosen) // 3, tuning.STEPS_PER_KNOT), 0))
    return np.array(chosen[::-1])


def _backward_difference(times: Array, j: int) -> tuple[float, Array, Array]:
    """u_j - gain * (L u_j + source) = past . (u_j+1, u_j+2), and the weights of those that predict u_j."""
    step = times[j + 1] - times[j]
    if j + 2 == len(times):
        return step, np.ones(1), np.ones(1)
    ratio = step / (times[j + 2] - times[j + 1])
    past = np.array([(1 + ratio) ** 2, -(ratio**2)]) / (1 + 2 * ratio)
    return step * (1 + ratio) / (1 + 2 * ratio), past, np.array([1 + ratio, -ratio])
