"""What one of N agents gains by leaving an affine equilibrium control, in a linear-quadratic game with constant noise.

The others matter to that agent only through their mean y, so z = (x, y, 1) is the state of a linear-quadratic problem:

    dz = (A z + B a) dt + noise,        running cost z'Q z + 2 a'S z + a'R a,        terminal cost z'G z.

Its Riccati equation gives the best response, and a Lyapunov equation the excess cost of keeping to a = K z:

    -P' = Q + A'P + P A - L'R L,        L = -inverse(R) (S + B'P),
    -D' = (K - L)'R (K - L) + (A + B K)'D + D (A + B K) + trace(Sigma D) e e',        gain = E z(0)'D(0) z(0).
"""

import math
from collections.abc import Sequence

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import Node
from fipde_cli.model.language.vectorised import Populations
from fipde_cli.montecarlo.sample import draw
from fipde_cli.policies.field import Policy

_MOST_STATES = 12  # The quadratic forms are read off at a number of points that is quadratic in the states.
_STARTS = 2**15
_ACCURACY = 1e-6


def deviation_gain(model: Definition, policy: Policy, count: int) -> float | None:
    """Return None where these equations do not apply, or where the gain has no bound."""
    constant_noise = not any(node.degree for state in model.states for node in state.noise.values())
    quadratic = model.linear_quadratic and not (model.extended or model.needs_cells) and constant_noise
    if not (model.game and quadratic and policy.field.kind == "affine" and len(model.states) <= _MOST_STATES):
        return None
    from scipy.integrate import solve_ivp

    game = _BestResponse(model, policy, count)
    final = game.quadratic_form(model.terminal, model.horizon)[: game.size, : game.size]
    scale = np.abs(final).max() + np.abs(game.quadratic_form(model.running, 0.0)).max() * model.horizon
    start = np.r_[final.ravel(), np.zeros(final.size)]
    try:
        found = solve_ivp(game.slopes, (model.horizon, 0), start, "LSODA", rtol=_ACCURACY, atol=1e-12 * scale)
    except np.linalg.LinAlgError:
        return None
    gain = float(np.sum(found.y[final.size :, -1].reshape(final.shape) * game.initial_moments()))
    return max(gain, 0.0) if found.success and math.isfinite(gain) else None


class _BestResponse:
    def __init__(self, model: Definition, policy: Policy, count: int) -> None:
        self.model, self.policy, self.count, self.n = model, policy, count, len(model.states)
        self.size = 2 * self.n + 1
        self.units = np.delete(np.eye(self.size + len(model.controls)), self.size - 1, axis=1)

    def values(self, nodes: Sequence[Node], t: float, w: Array) -> Array:
        """Return (node, point, 2) at the points w = (x, y, 1, a): for the one agent, and for the others' mean."""
        x, y, a = w[: self.n], w[self.n : 2 * self.n], w[self.size :]
        weights = np.tile([1 / self.count, 1 - 1 / self.count], (w.shape[1], 1))
        population = Populations(t, np.stack([x, y], -1), np.stack([a, self.policy(t, packed(y))], -1), weights)
        return np.array([np.broadcast_to(population(node), weights.shape) for node in nodes])

    def affine_maps(self, values: Array) -> Array:
        """Return the matrices in w, from values at the origin and at each unit point."""
        return np.insert(values[:, 1:] - values[:, :1], self.size - 1, values[:, 0], axis=1)

    def quadratic_form(self, node: Node, t: float) -> Array:
        """Return the symmetric matrix in w, by polarisation. Its constant does not affect the gain."""
        points = np.hstack([np.zeros((len(self.units), 1)), self.units])
        sums = (points[:, :, None] + points[:, None, :]).reshape(len(points), -1)
        table = self.values([node], t, sums)[0, :, 0].reshape(points.shape[1], -1)
        square = (table[1:, 1:] - table[:1, 1:] - table[1:, :1] + table[0, 0]) / 2
        linear = self.units @ (table[0, 1:] - table[0, 0] - np.diag(square)) / 2
        last = np.eye(len(points))[self.size - 1]
        return np.asarray(self.units @ square @ self.units.T + np.outer(linear, last) + np.outer(last, linear))

    def slopes(self, t: float, flat: Array) -> Array:
        n, k, model = self.n, self.size, self.model
        p, d = flat.reshape(2, k, k)
        points = np.hstack([np.zeros((len(self.units), 1)), self.units])
        drifts = self.values([state.drift for state in model.states], t, points)
        maps = np.vstack([self.affine_maps(drifts[..., 0]), self.affine_maps(drifts[..., 1]), np.zeros(len(points))])
        a, b, cost = maps[:, :k], maps[:, k:], self.quadratic_form(model.running, t)
        kept = self.affine_maps(self.policy(t, packed(points[:n])))[:, :k]
        r = cost[k:, k:]
        np.linalg.cholesky(r)
        best = -np.linalg.solve(r, cost[k:, :k] + b.T @ p)
        closed = a + b @ kept
        excess = (kept - best).T @ r @ (kept - best) + closed.T @ d + d @ closed
        noise = np.zeros((n, model.brownians))
        for i, state in enumerate(model.states):
            for j, node in state.noise.items():
                noise[i, j] = self.values([node], t, points[:, :1])[0, 0, 0]
        excess[-1, -1] += np.sum(d[:-1, :-1] * self._of_both(noise @ noise.T))
        return -np.r_[(cost[:k, :k] + a.T @ p + p @ a - best.T @ r @ best).ravel(), excess.ravel()]

    def initial_moments(self) -> Array:
        start = draw(self.model, _STARTS, 1, np.random.default_rng(0)).start
        mean = np.r_[start.mean(axis=1), start.mean(axis=1), 1]
        return np.outer(mean, mean) + np.pad(self._of_both(np.atleast_2d(np.cov(start, bias=True))), (0, 1))

    def _of_both(self, covariance: Array) -> Array:
        """Return the covariance of (x, y), from that of one agent."""
        return np.kron(np.diag([1, 1 / max(self.count - 1, 1)]), covariance)
