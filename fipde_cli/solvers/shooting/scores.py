"""An estimate of the adjoint that has a finite variance at a ridge, where noise decides which way a path goes.

There a path's own derivative has no finite variance. But the adjoint's mean is also the covariance of the cost with
the step's noise (the likelihood ratio, or score). An adjoint that is relaxed towards that estimate at each step has
the same mean, and no long memory. Away from ridges it is the noisier of the two.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.solvers.shooting import tuning


def can_score(problem: Problem) -> bool:
    """It takes agents with costs of their own, and a noise that they cannot change."""
    return bool(problem.model.brownians) and not (problem.mean_field or problem.z_entries)


def branches(problem: Problem, x: Array, copies: int, times: Array, random: np.random.Generator) -> Sample:
    """Copies of each start with independent noise, so that the others tell what one could expect to pay."""
    noise = random.standard_normal((len(times) - 1, problem.model.brownians, copies * x.shape[1]))
    return Sample(packed(np.tile(x, copies)), noise * np.sqrt(np.diff(times))[:, None, None], times)


@dataclass(frozen=True)
class Scores:
    problem: Problem
    centred_costs: Array  # what each path cost, less the mean of the other copies

    @classmethod
    def of(cls, problem: Problem, costs: Array, copies: int) -> "Scores":
        rows = costs.reshape(copies, -1)
        return cls(problem, ((rows - rows.mean(axis=0)) * copies / (copies - 1)).ravel())

    def blended(self, y: Array, law: Law, noise: Array, dt: float, variate_slopes: Array | float) -> Array:
        """Return the adjoint just after a step's noise, relaxed towards the likelihood-ratio estimate.

        `variate_slopes` is the slope in that noise which the control variate has already taken out of the costs.
        """
        sigma, inverse = noise_matrices(self.problem, law)
        share = -math.expm1(-dt / (tuning.SCORE_MEMORY * self.problem.horizon))
        return y + share * inverse.T @ (variate_slopes + self.centred_costs * noise / dt - sigma.T @ y)


def noise_matrices(problem: Problem, law: Law) -> tuple[Array, Array]:
    """Return the noise matrix at the law's time, which is the same for all agents, and its pseudoinverse."""
    return _matrices(problem, tuple(problem.coefficients(law, law.cloud)[1][:, 0].tolist()))


@lru_cache(maxsize=1)
def _matrices(problem: Problem, entries: tuple[float, ...]) -> tuple[Array, Array]:
    sigma = problem.noise_matrix(np.array(entries)[:, None])[:, :, 0]
    return sigma, np.linalg.pinv(sigma)
