"""Newton's method for the affine part k(t) + K(t) (x - centre(t)) of a planner's feedback, on one sample.

A penalty on a mean or a spread curves the cost in a few directions, often hundreds of times more than one agent's own
cost c curves. A tiny error along them gives a large slope, and an affine correction can remove it. Lanczos's iteration,
in the inner product of c, finds those directions first. Its products with the Hessian are differences of gradients.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array, finite_or_zero
from fipde_cli.errors import NumericalError
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.in_time import between
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.paths import Paths, Stage, controlled_noise


def without_stiff_errors(paths: Paths, sample: Sample) -> tuple[Paths, float]:
    """Return the sample's paths after Newton steps along the stiff directions, and the steps' square in the norm of c.

    Those directions are too few to fit the sample's noise. If there are none, the same paths are returned. All paths
    that this module takes or returns have had their backward pass.
    """
    square = 0.0
    for _ in range(tuning.STIFF_STEPS):
        space = _Corrections(paths, sample)
        step = space.newton_step(only_stiff=True)
        if not (better := space.line_search(step)):
            break
        paths, square = better, square + float(np.vdot(step, step))
    return paths, square


def refitted(paths: Paths, sample: Sample) -> Paths:
    """Return the sample's paths under the best affine correction."""
    for _ in range(tuning.FITTING_STEPS):
        space = _Corrections(paths, sample)
        if not (better := space.line_search(space.newton_step(only_stiff=False))):
            break
        gain, paths = paths.cost - better.cost, better
        if gain < tuning.SLIGHT_GAIN * paths.size:
            break
    return paths


def law_stiffness(paths: Paths, sample: Sample) -> float:
    """Return the curvature that a planner's cost has through the law, along its own slope, as a multiple of c."""
    planner = paths.problem.mean_field and not paths.problem.game
    return _Corrections(paths, sample).curvature_through_law() if planner else 0.0


class _Corrections:
    """The affine corrections of the policy of some paths, as vectors whose square is E integral of c |da|^2 dt.

    They are linear in time between knots, which are the field's times. If controls scale the noise there are fewer,
    since a correction at each time could cancel the sample's own noise.
    """

    def __init__(self, paths: Paths, sample: Sample) -> None:
        assert paths.field and paths.policy.thresholds is not None
        self._paths, self._sample, self._field = paths, sample, paths.field
        times, stages = self._field.times, paths.stages
        knots, problem = times, paths.problem
        if controlled_noise(problem):
            count = sample.start.shape[1] // (tuning.PARTICLES_PER_UNKNOWN * problem.controls * (problem.states + 1))
            knots = times[np.unique(np.linspace(0, len(times) - 1, max(count, tuning.FEWEST_KNOTS)).astype(int))]
        readings, units = np.array([stage.law.t for stage in stages]), np.eye(len(knots))
        self._at_times, self._at_stages = (np.array([between(knots, units, t) for t in ts]) for ts in (times, readings))
        clouds = np.array([stages[index].law.cloud.x for index in np.abs(readings - times[:, None]).argmin(axis=1)])
        self._centre, averages = clouds.mean(axis=2, keepdims=True), self._at_times.T.copy()
        averages /= np.maximum(averages.sum(axis=1, keepdims=True), 1.0)
        spread = averages @ (clouds.std(axis=2) * (np.ptp(clouds, axis=2) > 0))
        # A state that hardly varies gets no gain, nor does an angle, which has no linear function.
        varies = (spread > tuning.LEAST_SPREAD * np.ptp(clouds, axis=(0, 2))) & ~self._field.box.periodic
        scales = np.column_stack([np.ones(len(knots)), varies / np.where(varies, spread, 1.0)])[:, :, None]
        features = (self._features(stage) for stage in stages)
        gram = self._at_knots([stage.weight * f @ f.T / f.shape[1] for stage, f in zip(stages, features)])
        variances, vectors = np.linalg.eigh(finite_or_zero(scales * gram * scales.mT))
        kept = variances > tuning.LEAST_SPREAD * variances[:, -1:]
        self._whitening = scales * vectors * (kept / np.sqrt(np.where(kept, variances, 1.0)))[:, None]
        self._units = np.sqrt(averages @ paths.policy.thresholds[:, 1:])[:, :, None]
        self.gradient = self._gradient(paths)

    def newton_step(self, only_stiff: bool) -> Array:
        """Return Newton's step within a Krylov space. Directions that are not stiff may be left out."""
        basis, products = np.empty((2, 0, self.gradient.size))
        step, following = np.zeros(self.gradient.size), self.gradient
        slope, negligible = float(np.linalg.norm(following)), math.sqrt(tuning.NEGLIGIBLE_SLOPE * self._paths.size)
        length = tuning.PROBE * math.sqrt(self._paths.size)
        for _ in range(tuning.LANCZOS_STEPS if negligible < slope < math.inf else 0):
            basis = np.vstack([basis, following / np.linalg.norm(following)])
            if not (probed := self._corrected(length * basis[-1])):
                break
            probed.backward()
            products = np.vstack([products, (self._gradient(probed) - self.gradient) / length])
            if not np.isfinite(products).all():
                break
            curvatures, vectors = np.linalg.eigh((basis @ products.T + products @ basis.T) / 2)
            shares, used = slope * vectors[0], (curvatures > tuning.STIFF) | (not only_stiff)
            weights = -vectors @ (used * shares / np.maximum(np.abs(curvatures), tuning.SOFTEST))
            step, following = weights @ basis, products[-1] - basis.T @ (basis @ products[-1])
            # The slope after the step has one part along the directions left out, and this one beyond the space.
            beyond = abs(weights[-1]) * np.linalg.norm(following)
            beside = np.linalg.norm(shares[~used]) if only_stiff else np.linalg.norm(step)
            if beyond <= max(tuning.LEFT_OVER * beside, negligible):
                break
        return step

    def curvature_through_law(self) -> float:
        """Return how much more the cost curves along its slope than it would with the mean-field terms frozen."""
        slope, length = float(np.linalg.norm(self.gradient)), tuning.PROBE * math.sqrt(self._paths.size)
        if not (0 < slope < math.inf and length):
            return 0.0
        direction, slopes = self.gradient / slope, []
        for within in (None, self._paths):
            if not (probed := self._corrected(length * direction, within)):
                return 0.0
            probed.backward()
            slopes.append(float(direction @ self._gradient(probed)))
        return (slopes[0] - slopes[1]) / length

    def line_search(self, step: Array) -> Paths | None:
        """Return the paths after the longest share of the step that lowers the cost."""
        for share in tuning.STEP_LENGTHS if step.any() else ():
            if (trial := self._corrected(share * step)) and trial.cost < self._paths.cost:
                trial.backward()
                return trial
        return None

    def _corrected(self, correction: Array, within: Paths | None = None) -> Paths | None:
        reference = self._field.reference
        coefficients = self._units * correction.reshape(*self._units.shape[:2], -1) @ self._whitening.mT
        coefficients = np.tensordot(self._at_times, coefficients, 1)
        gain = coefficients[:, None, :, 1:]
        shift = coefficients[:, None, :, :1] + gain @ (reference.path - self._centre[:, None])
        reference = replace(reference, control=reference.control + shift, gain=reference.gain + gain)
        policy = replace(self._paths.policy, field=self._field.with_reference(reference))
        with suppress(NumericalError):
            return Paths.of(self._paths.problem, policy, self._sample, within=within)
        return None

    def _gradient(self, paths: Paths) -> Array:
        terms = [stage.cotangent @ self._features(stage).T for stage in paths.stages]
        return np.ravel(self._units * self._at_knots(terms) @ self._whitening) / self._sample.start.shape[1]

    def _features(self, stage: Stage) -> Array:
        t, x = stage.law.t, stage.law.cloud.x
        return np.vstack([np.ones(x.shape[1]), x - between(self._field.times, self._centre, t)])

    def _at_knots(self, terms: list[Array]) -> Array:
        """Share each stage's term between the two knots around it."""
        return np.tensordot(self._at_stages, np.array(terms), (0, 0))
