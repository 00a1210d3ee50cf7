"""A model's linear-quadratic form, read off its compiled functions.

Regression over a cloud of points gives the response to an agent's own deviation from the mean; shifting the
whole cloud gives the response to the mean. Both are exact for a linear-quadratic model. For any other they
are its best fit over the cloud.
"""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.model.language.definition import Definition, Marginal, Shaped
from fipde_cli.model.runtime.problem import Hamiltonian, Problem

SINGULAR = 1e-9  # A curvature with its diagonal scaled to 1 has no inverse to trust, if an eigenvalue is this near 0.
ROUNDING = 1e-14  # A control's curvature is none, if it is only this share of the other terms.


@dataclass(frozen=True)
class Form:
    """Coefficients in a vector z of states, then controls: the drift is `drift @ z`, the cost `z @ cost @ z`."""

    drift: Array
    noise: Array
    cost: Array

    def hamiltonian(self, value: Array, through_noise: Array) -> Array:
        """Return the Hamiltonian's matrix in z. `through_noise` is `value` between the rows of the noise."""
        matrix, flow = self.cost + self.noise.T @ through_noise @ self.noise, value @ self.drift
        matrix[: len(value)] += flow
        matrix[:, : len(value)] += flow.T
        return matrix


class Linearisation:
    """States are measured from `centre` in units of `scale`, and controls in units of `control_scale`.

    In the means' form, z has a leading 1.
    """

    def __init__(self, problem: Problem, centre: Array, scale: Array) -> None:
        self.problem = problem
        size = problem.states + problem.controls
        self._centre, self._scale = np.pad(centre, (0, problem.controls)), np.r_[scale, np.ones(problem.controls)]
        half: Array = np.random.default_rng(0).standard_normal((size, 2 * size + 30))
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
        self._cloud = np.hstack([half, -half])  # mean 0 and covariance 1, exactly
        model = problem.model
        self._steady = not any("time" in node.uses for node in [*model.dynamics, model.running])
        self._last: tuple[Form, Form] | None = None
        # Controls far from their natural size would drown the other terms in rounding.
        own = self._probe(problem.running, problem.horizon / 2, size)[0]
        effect = np.abs(np.vstack([own.drift * problem.horizon, own.noise * problem.horizon**0.5])).max(axis=0)
        natural = [1 / e if 1e-11 < e < 1e150 else 1.0 for e in effect[problem.states :]]
        self._scale[problem.states :] = self.control_scale = np.array(natural)

    def running(self, t: float) -> tuple[Form, Form]:
        """The forms of the deviations and of the means."""
        if self._last is None or not self._steady:
            self._last = self._probe(self.problem.running, t, len(self._cloud))
        return self._last

    def terminal(self) -> tuple[Array, Array]:
        deviations, means = self._probe(self.problem.terminal, self.problem.horizon, self.problem.states)
        return deviations.cost, means.cost

    def _probe(self, hamiltonian: Hamiltonian, t: float, size: int) -> tuple[Form, Form]:
        problem, states = self.problem, self.problem.states
        count = self._cloud.shape[1]
        y, z = np.zeros((states, count)), np.zeros((len(problem.z_entries), count))
        noisy = self._scale[[state for state, _ in problem.noise_entries], None]

        def respond(shift: Array) -> tuple[Array, float]:
            points = self._centre[:, None] + self._scale[:, None] * (self._cloud + shift[:, None])
            law = hamiltonian.law(t, packed(points[:states]), packed(points[states:]))
            hamiltonian.set_multipliers(law, y, z)
            rows = [hamiltonian.gradient(law, law.cloud, y, z) * self._scale[:size, None] / 2]
            if hamiltonian is problem.running:
                drift, noise = problem.coefficients(law, law.cloud)
                rows += [drift / self._scale[:states, None], noise / noisy]
            return np.vstack(rows), hamiltonian.mean_cost(law)

        values, cost = respond(np.zeros(len(self._cloud)))
        level = values.mean(axis=1)
        own = (values - level[:, None]) @ self._cloud[:size].T / count
        shifted = [respond(unit)[0].mean(axis=1) - level for unit in np.eye(len(self._cloud))[:size]]
        mean = np.column_stack([level, *shifted])
        mean_cost = np.vstack([np.r_[cost - np.trace(own[:size]), level[:size]], mean[:size]])
        mean_cost = mean_cost if problem.game else _symmetric(mean_cost)  # A game's slopes come from no one cost.
        drift, noise = slice(size, size + states), slice(size + states, None)
        return (
            Form(own[drift], own[noise], _symmetric(own[:size])),
            Form(np.vstack([np.zeros(size + 1), mean[drift]]), mean[noise], mean_cost),
        )


def initial_moments(model: Definition) -> tuple[Array, Array]:
    """The exact mean and covariance of the initial law."""
    size, means, covariances = len(model.states), [], []
    for part in model.initial:
        mean, covariance = np.zeros(size), np.zeros((size, size))
        for i, marginal in part.marginals.items():
            mean[i], covariance[i, i] = _moments(marginal)
        for rows in part.rows:
            chosen = list(rows.states)
            mean[chosen] = np.average(rows.values, axis=1, weights=rows.weights)
            covariance[chosen] = covariance[:, chosen] = 0
            covariance[np.ix_(chosen, chosen)] = np.cov(rows.values, aweights=rows.weights, bias=True)
        means.append(mean)
        covariances.append(covariance)
    weights = np.array([part.weight for part in model.initial])
    offsets = np.array(means) - weights @ np.array(means)
    return weights @ np.array(means), np.tensordot(weights, covariances, 1) + (offsets.T * weights) @ offsets


def _moments(law: Marginal) -> tuple[float, float]:
    if isinstance(law, Shaped):
        edges, masses = law.edges, np.diff(law.cumulative)
        middles = (edges[1:] + edges[:-1]) / 2
        return middles @ masses, np.square(middles - middles @ masses) @ masses + (edges[1] - edges[0]) ** 2 / 12
    if law.kind == "uniform":
        return (law.first + law.second) / 2, np.square(law.second - law.first) / 12
    if law.kind == "lognormal":
        mean = np.exp(law.first + np.square(law.second) / 2)
        return mean, mean**2 * np.expm1(np.square(law.second))
    return law.first, np.square(law.second)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
