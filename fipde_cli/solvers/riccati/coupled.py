"""Riccati equations for several regimes r, with a cost to go z^T P_r z in z = (1, x):

    (rho - d/dt) P_r = min over the gain of { C_r + P_r D_r + D_r^T P_r + N_r^T P_r N_r } + sum_s Q_rs P_s.

The algebraic equations of an infinite horizon are solved by Newton's method, which is policy iteration on the gains.
It is continued from a large shift of the matrix, so that no stabilising gain is needed to begin with.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse.linalg import LinearOperator, gmres

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.errors import IllPosed, NumericalError, Unbounded
from fipde_cli.solvers.riccati.quadratic import ROUNDING, SINGULAR, Form

_SHRINKING, _LEAST_SHIFT = 0.6, 1e-7  # of the shift, in units of the fastest rate
_SETTLED, _MOST_ITERATIONS, _EXPLODED = 1e-9, 120, 1e12


class Coupled:
    """`switching` is the generator Q. `noisy` has the place in z and the Brownian motion of each row of the noise."""

    def __init__(self, switching: Array, noisy: Sequence[tuple[int, int]], discount: float) -> None:
        self.switching, self.discount = switching, discount
        self._places, drivers = np.array(noisy, int).reshape(-1, 2).T
        self._same_driver = drivers[:, None] == drivers

    def through_noise(self, p: Array) -> Array:
        return np.asarray(p[self._places][:, self._places] * self._same_driver)

    def minimised(self, forms: Sequence[Form], p: Array) -> tuple[Array, Array]:
        """Return -dP/dt and the gains, each for every regime."""
        size, slopes, gains = p.shape[1], [], []
        for form, own in zip(forms, p):
            matrix = form.hamiltonian(own, self.through_noise(own))
            scale = np.sqrt(np.abs(np.diag(matrix)[size:])) + 1e-300
            least = np.linalg.eigvalsh(np.nan_to_num(matrix[size:, size:] / scale / scale[:, None]))[0]
            if least < -SINGULAR and scale.min() ** 2 > 1e-12 * np.abs(matrix).max():
                raise Unbounded("The problem is unbounded below: the cost is concave in some control.", advise=True)
            if least < SINGULAR or scale.min() ** 2 < ROUNDING * np.abs(matrix[size:]).max():
                raise NumericalError("the cost has no quadratic term in some control")
            gains.append(-np.linalg.solve(matrix[size:, size:], matrix[size:, :size]))
            slopes.append(matrix[:size, :size] + matrix[:size, size:] @ gains[-1])
        return np.array(slopes) + np.tensordot(self.switching, p, 1) - self.discount * p, np.array(gains)

    def stationary(self, forms: Sequence[Form]) -> tuple[Array, Array]:
        """Return P and the gains. Without a discount, P is known only up to its constant."""
        p = np.zeros((len(forms), *[len(forms[0].drift)] * 2))
        fastest = self.fastest_rate(forms)
        shift, least, first = 10 * fastest, 0.0 if self.discount else _LEAST_SHIFT * fastest, 0.0
        for _ in range(_MOST_ITERATIONS):
            interrupts.check()
            slopes, gains = self.minimised(forms, p)
            # The shift must exceed the growth rate under the present gains, or Newton's step leads to a wrong root.
            rate = max(np.linalg.eigvals(closed(f, g).drift[1:, 1:]).real.max() for f, g in zip(forms, gains))
            growth = 2 * rate - self.discount
            shift = max(shift, 2 * growth)
            step = self.solve(forms, gains, self.discount + shift, slopes)
            step[:, 0, 0] *= bool(self.discount) or len(forms) > 1
            step[:, 0, 0] -= 0.0 if self.discount else step[:, 0, 0].mean()
            p, first = p + step, first or np.abs(step[:, 1:]).max()
            if np.abs(p[:, 1:]).max() > _EXPLODED * first:
                break
            if shift <= _LEAST_SHIFT * fastest and np.abs(step[:, 1:]).max() <= _SETTLED * np.abs(p[:, 1:]).max():
                return p, self.minimised(forms, p)[1]
            shift = max(shift * _SHRINKING ** (1 if shift > 1e-3 * fastest else 6), least)
        if np.diagonal(p, axis1=1, axis2=2)[:, 1:].min() < -np.diagonal(p, axis1=1, axis2=2)[:, 1:].max():
            raise Unbounded("The problem is unbounded below: its Riccati equation has no solution.", advise=True)
        raise IllPosed(
            "The cost is infinite: no control stabilises the state, so the Riccati equation has no solution."
        )

    def solve(self, forms: Sequence[Form], gains: Array, shift: float, right: Array, forward: bool = False) -> Array:
        """Solve (shift - L) P = right, with L these gains' generator on quadratics. The adjoint is for laws."""
        loops = [closed(form, gain) for form, gain in zip(forms, gains)]
        leaving, others = -np.diag(self.switching), self.switching - np.diag(np.diag(self.switching))

        def lyapunov(tables: Array) -> Array:
            drifts = (loop.drift - (shift + rate) / 2 * np.eye(len(loop.drift)) for loop, rate in zip(loops, leaving))
            return np.array([solve_continuous_lyapunov(d if forward else d.T, -own) for d, own in zip(drifts, tables)])

        def rest(p: Array) -> Array:
            total = np.tensordot(others.T if forward else others, p, 1)
            for loop, own, out in zip(loops, p, total):
                if forward:
                    np.add.at(
                        out, np.ix_(self._places, self._places), loop.noise @ own @ loop.noise.T * self._same_driver
                    )
                else:
                    out += loop.noise.T @ self.through_noise(own) @ loop.noise
            return np.asarray(total)

        operator = LinearOperator(
            (right.size,) * 2, lambda v: v - lyapunov(rest(v.reshape(right.shape))).ravel(), dtype=float
        )
        flat, _ = gmres(operator, lyapunov(right).ravel(), rtol=1e-12, restart=min(right.size, 200), maxiter=3)
        found = flat.reshape(right.shape)
        return np.asarray((found + found.mT) / 2)

    def invariant_moments(self, forms: Sequence[Form], gains: Array, start: Array) -> Array:
        """Return the limit of the second moments from these, or raise if they have none."""
        shift = _LEAST_SHIFT * self.fastest_rate(forms)
        limits = [start]
        for _ in range(3):
            moments = self.solve(forms, gains, shift, shift * limits[-1], forward=True)
            limits.append(moments / moments[:, 0, 0].sum())
        unstable = np.linalg.eigvalsh(limits[-1]).min() < -1e-6 * np.abs(limits[-1]).max()
        unstable |= len(forms) == 1 and np.linalg.eigvals(closed(forms[0], gains[0]).drift).real.max() > shift
        if unstable or not np.abs(limits[-1] - limits[-2]).max() <= 1e-3 * np.abs(limits[-1]).max():
            raise IllPosed(
                "There is no stationary law: under the best control, a state's mean or variance grows without bound."
            )
        return limits[-1]

    def fastest_rate(self, forms: Sequence[Form]) -> float:
        """Return a bound on the rates of the open loop, the noise, the switching and the discount."""
        size, rates = len(forms[0].drift), [self.discount, np.abs(self.switching).max()]
        for form in forms:
            rates += [np.abs(np.linalg.eigvals(form.drift[1:, 1:size])).max(), np.square(form.noise[:, 1:size]).sum()]
            reach = form.drift[:, size:] @ np.linalg.pinv(form.cost[size:, size:]) @ form.drift[:, size:].T
            rates.append(math.sqrt(abs(np.vdot(reach[1:, 1:], form.cost[1:size, 1:size]))))
        return float(max(rates)) or 1.0


def closed(form: Form, gain: Array) -> Form:
    """Return the form in z alone, under the control gain @ z."""
    whole = np.vstack([np.eye(gain.shape[1]), gain])
    return Form(form.drift @ whole, form.noise @ whole, whole.T @ form.cost @ whole)
