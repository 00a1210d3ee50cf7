"""The coupled equations, linearised about a flow, for a cost that rises with the density.

A change a' of the control changes the masses and the value function by

    dm'/dt = A^T m' + G^T (m a'),   -dV'/dt = A V' + D m'.

G V is the Hamiltonian's derivative in the control, and D is the derivative of one agent's cost in the mass of its own
cell. With R the running cost's curvature in the control, one agent's best control then moves back by K a' = G V' / R.
K is symmetric and nonnegative in the inner product with the weights m R, and it grows with the square of a wave number.
The chain here is purely upwind wherever the true one has a limiter, which keeps it linear.
"""

from dataclasses import replace

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.kernels import markov_chain
from fipde_cli.schemes.markov_chain.backward import coefficients_of, terminal_cost
from fipde_cli.schemes.markov_chain.cells import Occupancy
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain

_DIFFERENCE = 1e-3  # of a mass or of a control's size
_BEYOND_ROUNDING = 1 + 1e-9  # A variance of just |drift| * width might still switch the limiter on.
# Conjugate gradients stop at this relative residual, which is about the error of the linearisation itself.
_TOLERANCE, _MOST_ITERATIONS = 0.03, 200
_SIDES = np.array([[-1.0], [1.0]])


class Linearisation:
    """`residual` is one agent's improved control less the flow's own. Where it is 0, a constraint holds the control."""

    def __init__(self, chain: MarkovChain, flow: Flow, residual: Array, sizes: Array) -> None:
        cells, states = chain.cells, chain.cells.states
        self.chain, self.residual = chain, residual
        expansions = [_expansion(chain, flow, n, sizes) for n in range(len(flow.laws))]
        self._rows, drift_slopes, curvatures, self._crowding = map(np.array, zip(*expansions))
        self._final_crowding = _final_crowding(chain, flow)
        self._free = (curvatures > 0) & (residual != 0) & cells.interior
        self._masses = ((flow.masses + cells.floor) * np.diff(chain.times)[:, None])[:, None]
        self._roots = np.sqrt(self._masses * np.where(self._free, curvatures, 1.0))
        drifts, variances = self._rows[:, :states], self._rows[:, states + 1 :]
        upwind_variances = _BEYOND_ROUNDING * np.abs(drifts) / cells.links[:, markov_chain.INVERSE_WIDTH]
        upwind = np.sign(drifts) * (upwind_variances > variances)
        np.maximum(variances, upwind_variances, out=variances)
        self._drift_slopes = drift_slopes * self._free[:, :, None]
        self._directions = _SIDES + upwind[:, :, None]  # (step, axis, side, cell)

    def stiffness(self) -> float:
        """Return the Rayleigh quotient of K at the residual. A plain iteration needs a damping of about its inverse."""
        z = (self._roots * self.residual).ravel()
        return float(z @ self._scaled(z) / (z @ z + 1e-300))

    def step(self, damping: float) -> Array:
        """Solve (1 + damping + K) a' = residual by conjugate gradients."""
        from scipy.sparse import linalg

        size = self.residual.size
        operator = linalg.LinearOperator((size, size), lambda z: (1 + damping) * z + self._scaled(z), dtype=float)
        z = linalg.cg(operator, (self._roots * self.residual).ravel(), rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)[0]
        return np.asarray(z.reshape(self.residual.shape) / self._roots)

    def _scaled(self, z: Array) -> Array:
        """Apply K, in the variables in which it is symmetric."""
        interrupts.check()
        cells, weights = self.chain.cells, self._masses / self._roots
        moves, exits = cells.links[:, markov_chain.DOWN :][:, :2], cells.links[:, markov_chain.OUT_DOWN :][:, :2]
        beside = cells.beside.reshape(moves.shape)
        momenta = np.einsum("ncak,nck->nak", self._drift_slopes, weights * z.reshape(weights.shape))
        rates = momenta[:, :, None] * self._directions
        sources = -(rates * (moves + exits)).sum(axis=(1, 2))
        for axis, side in np.ndindex(cells.states, 2):
            sources += (rates[:, axis, side] * moves[axis, side])[:, beside[axis, 1 - side]]
        values = self._values(sources)
        differences = moves * values[:, beside] - (moves + exits) * values[:, None, None]
        slopes = (self._directions * differences).sum(axis=2)
        return np.asarray(weights * np.einsum("ncak,nak->nck", self._drift_slopes, slopes)).ravel()

    def _values(self, sources: Array) -> Array:
        """Return V' in each step, for these sources of mass. Half of each comes before its step, and half after."""
        chain, rows, states = self.chain, self._rows, self.chain.cells.states
        masses, values = np.zeros(chain.cells.size), np.empty_like(sources)
        for n, source in enumerate(sources):
            masses += source / 2
            rows[n, states] = self._crowding[n] * chain.linear_step(n, rows[n], masses, forward=True).sum(axis=0)
            masses += source / 2
        v = self._final_crowding * masses
        for n in reversed(range(len(sources))):
            values[n] = v / 2
            chain.linear_step(n, rows[n], v, forward=False)
            values[n] += v / 2
        return values


def _expansion(chain: MarkovChain, flow: Flow, n: int, sizes: Array) -> tuple[Array, Array, Array, Array]:
    """Return step n's coefficients, the drift's derivatives in the controls, R and D, all by finite differences."""
    law, cells, states = flow.laws[n], chain.cells, chain.cells.states
    a, at = law.cloud.a, coefficients_of(chain, law)
    rows, slopes, curvatures = at(a), [], []
    for shift, h in zip(np.diag(_DIFFERENCE * sizes), _DIFFERENCE * sizes):
        above, below = at(a + shift[:, None]), at(a - shift[:, None])
        slopes.append((above - below)[:states] / (2 * h))
        curvatures.append((above + below - 2 * rows)[states] / h**2)
    ripple = _ripple(chain, flow.masses[n])
    other = chain.problem.running.law(law.t, cells.x, a, law.summer, Occupancy(cells, flow.masses[n] + ripple))
    crowding = (coefficients_of(chain, other)(a) - rows)[states] / ripple
    return rows, np.array(slopes), np.array(curvatures), np.maximum(crowding, 0)


def _final_crowding(chain: MarkovChain, flow: Flow) -> Array:
    assert flow.final.masses is not None
    cells, masses = chain.cells, flow.final.masses.weights
    ripple = _ripple(chain, masses)
    other = chain.problem.terminal.law(chain.times[-1], cells.x, NO_ROWS, None, Occupancy(cells, masses + ripple))
    return np.maximum((terminal_cost(chain, replace(flow, final=other)) - terminal_cost(chain, flow)) / ripple, 0)


def _ripple(chain: MarkovChain, masses: Array) -> Array:
    """Return a change of the masses whose sign alternates, so that it changes the density but hardly any mean."""
    signs = (-1.0) ** np.indices(chain.cells.shape).sum(axis=0).ravel()
    return np.asarray(_DIFFERENCE * signs * (masses + chain.cells.floor))
