"""Optimal paths without noise, from many first controls at once, by the iterative linear-quadratic regulator (iLQR).

Each iteration solves the Riccati equation of the problem's linear-quadratic expansion along the present path, and takes
a damped step with a line search. So it is as good on unstable dynamics and under heavy end weights as on any other. It
stops when a step gains a negligible share of the cost. Arrays have the time first and the starts second.
"""

from dataclasses import dataclass

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array, packed
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.solvers.shooting import tuning


@dataclass
class Trajectories:
    """`aims` has a point and a weight for each state. They pull the end of a path, until they are dropped."""

    x: Array
    a: Array
    gains: Array
    costs: Array
    damping: Array
    settled: Array

    def only(self, chosen: Array) -> "Trajectories":
        return Trajectories(*(v[:, chosen] if v.ndim > 1 else v[chosen] for v in vars(self).values()))


class Ilqr:
    """`problem` has no mean field. `sizes` are typical of the controls."""

    def __init__(self, problem: Problem, times: Array, start: Array, sizes: Array) -> None:
        self.problem, self.times, self.start, self.sizes = problem, times, start, sizes
        self.aims: Array | None = None  # (point or weight, try, state): an added pull on each path's end

    def first(self, controls: Array) -> Trajectories:
        steps, count, m = controls.shape
        x, gains = np.zeros((steps + 1, count, self.problem.states)), np.zeros((steps, count, m, self.problem.states))
        x, a, costs = self._run(x, controls, gains)
        return Trajectories(x, a, gains, costs, np.full(count, tuning.FIRST_DAMPING), ~np.isfinite(costs))

    def improve(self, tries: Trajectories, iterations: int) -> None:
        for _ in range(iterations):
            interrupts.check()
            if not (active := np.flatnonzero(~tries.settled)).size:
                return
            some, aims = tries.only(active), None if self.aims is None else self.aims[:, active]
            shifts, gains = self._backward(some, aims, None)
            stacked = [np.concatenate([v] * len(tuning.STEP_LENGTHS), axis=1) for v in (some.x, gains)]
            controls = np.concatenate([some.a + length * shifts for length in tuning.STEP_LENGTHS], axis=1)
            x, a, costs = self._run(stacked[0], controls, stacked[1])
            costs = (
                costs + self._pull(x[-1], None if aims is None else np.tile(aims, (1, len(tuning.STEP_LENGTHS), 1)))
            ).reshape(len(tuning.STEP_LENGTHS), -1)
            length, before = costs.argmin(axis=0), some.costs
            best, better = length * len(active) + np.arange(len(active)), costs.min(axis=0) < before
            tries.x[:, active[better]], tries.a[:, active[better]] = x[:, best[better]], a[:, best[better]]
            tries.costs[active], tries.gains[:, active] = np.minimum(costs.min(axis=0), before), gains
            factor = np.where(better, np.array([0.2, 0.7, 2, 4, 8])[length], 10)
            tries.damping[active] = np.maximum(some.damping * factor, tuning.LEAST_DAMPING)
            small = ~(before - tries.costs[active] > tuning.NEGLIGIBLE_GAIN * np.abs(before))
            tries.settled[active] = small & (
                (some.damping < tuning.FIRST_DAMPING / 10) | (some.damping > tuning.MOST_DAMPING)
            )

    def aim(self, tries: Trajectories, aims: Array | None) -> None:
        self.aims = aims
        tries.costs = self._run(tries.x, tries.a, 0 * tries.gains)[2] + self._pull(tries.x[-1], aims)
        tries.settled, tries.damping = ~np.isfinite(tries.costs), np.full(len(tries.costs), tuning.FIRST_DAMPING)

    def costs_to_go(self, tries: Trajectories) -> Array:
        """Near each path, at each time, as a quadratic form in (x - path, 1). It counts what noise adds."""
        forms: list[Array] = []
        self._backward(tries, None, forms)
        return np.array(forms[::-1])

    @staticmethod
    def _pull(x: Array, aims: Array | None) -> Array | float:
        return 0.0 if aims is None else np.nan_to_num((aims[1] * np.square(x - aims[0])).sum(axis=1), nan=np.inf)

    def _run(self, reference: Array, controls: Array, gains: Array) -> tuple[Array, Array, Array]:
        """By the midpoint rule, with each control held for its step. Periodic states are not wrapped."""
        problem, x, a = self.problem, np.empty_like(reference), np.empty_like(controls)
        x[0], costs = self.start, np.zeros(x.shape[1])
        for n, (t, dt) in enumerate(zip(self.times.tolist(), np.diff(self.times).tolist())):
            interrupts.check()
            u = problem.nonsmooth.prox(
                packed((controls[n] + (gains[n] @ (x[n] - reference[n])[:, :, None])[:, :, 0]).T), 0.0
            )
            here = packed(x[n].T)
            middle = here + dt / 2 * self._drift(t, here, u)
            law = problem.running.law(t + dt / 2, middle, u)
            costs += dt * (problem.running.costs(law, law.cloud) + problem.nonsmooth.costs(u, law.t))
            x[n + 1], a[n] = (here + dt * problem.coefficients(law, law.cloud)[0]).T, u.T
        final = problem.terminal.law(problem.horizon, packed(x[-1].T))
        costs += problem.terminal.costs(final, final.cloud)
        return x, a, np.where(np.isfinite(costs) & np.isfinite(x[-1]).all(axis=1), costs, np.inf)

    def _drift(self, t: float, x: Array, a: Array) -> Array:
        return self.problem.drift(self.problem.running.law(t, x, a), x, a)

    def _around(self, points: Array, sizes: Array) -> tuple[Array, Array]:
        """Each point (try, variable), then each shifted in every variable, as columns. Also the shifts."""
        shifts = tuning.DIFFERENCE * (np.abs(points) + sizes)
        moved = points[:, None] + np.vstack([np.zeros(len(sizes)), np.eye(len(sizes))]) * shifts[:, None]
        return packed(moved.reshape(-1, len(sizes)).T), shifts

    @staticmethod
    def _differences(values: Array, shifts: Array) -> tuple[Array, Array]:
        """The values (try, row), and their derivatives (try, row, variable)."""
        values = np.nan_to_num(values.reshape(len(values), len(shifts), -1).swapaxes(0, 1), posinf=0, neginf=0)
        return values[:, :, 0], (values[:, :, 1:] - values[:, :, :1]) / shifts[:, None]

    def _backward(self, tries: Trajectories, aims: Array | None, forms: list[Array] | None) -> tuple[Array, Array]:
        problem, d = self.problem, self.problem.states
        sizes = np.r_[np.maximum(np.median(np.ptp(tries.x, axis=0), axis=0), 1e-3), self.sizes]
        points, steps = self._around(tries.x[-1], sizes[:d])
        final = problem.terminal.law(problem.horizon, points)
        value_gradient, value_hessian = self._differences(problem.terminal.gradient(final, final.cloud), steps)
        if aims is not None:
            value_gradient, value_hessian = (
                value_gradient + 2 * aims[1] * (tries.x[-1] - aims[0]),
                value_hessian + 2 * aims[1][:, None] * np.eye(d),
            )
        if forms is not None:
            forms.append(_form(problem.terminal.costs(final, final.cloud)[:: d + 1], value_gradient, value_hessian))
        shifts, gains, size = np.empty_like(tries.a), np.empty_like(tries.gains), len(sizes)
        typical = (np.abs(tries.costs).min() + 1e-300) / (problem.horizon * self.sizes**2)
        for n in range(len(tries.a) - 1, -1, -1):
            interrupts.check()
            t, dt = self.times[n], self.times[n + 1] - self.times[n]
            points, steps = self._around(np.hstack([(tries.x[n] + tries.x[n + 1]) / 2, tries.a[n]]), sizes)
            law = problem.running.law(t + dt / 2, points[:d], points[d:])
            jacobian = self._differences(problem.coefficients(law, law.cloud)[0], steps)[1]
            zeros = np.zeros((max(d, len(problem.z_entries)), points.shape[1]))
            gradient, hessian = self._differences(problem.running.gradient(law, law.cloud, zeros, zeros), steps)
            to_middle = np.tile(np.eye(size), (len(steps), 1, 1))
            to_middle[:, :d] += dt / 2 * jacobian
            to_end = np.eye(d, size) + dt * jacobian @ to_middle
            q = (dt * gradient[:, None] @ to_middle + value_gradient[:, None] @ to_end)[:, 0]
            q_hessian = dt * to_middle.mT @ hessian @ to_middle + to_end.mT @ value_hessian @ to_end
            q_hessian = np.nan_to_num((q_hessian + q_hessian.mT) / 2, posinf=0, neginf=0)
            shifts[n], gains[n], own = self._minimum(
                q[:, d:], q_hessian[:, d:], tries.a[n], dt * typical * tries.damping[:, None], dt, law.t
            )
            through = gains[n].mT @ own + q_hessian[:, :d, d:]
            value_gradient = q[:, :d] + (through @ shifts[n][:, :, None] + gains[n].mT @ q[:, d:, None])[:, :, 0]
            value_hessian = q_hessian[:, :d, :d] + through @ gains[n] + gains[n].mT @ q_hessian[:, d:, :d]
            if forms is not None:
                forms.append(
                    _form(forms[-1][:, -1, -1] + dt * self._cost_rates(law, forms[-1]), value_gradient, value_hessian)
                )
        return shifts, gains

    def _cost_rates(self, law: Law, form: Array) -> Array:
        """On each path: the running cost, and what the noise adds by Ito's formula."""
        problem, own = self.problem, slice(None, None, law.cloud.x.shape[1] // len(form))
        rates = (problem.running.costs(law, law.cloud) + problem.nonsmooth.costs(law.cloud.a, law.t))[own]
        sigma = np.moveaxis(problem.noise_matrix(problem.coefficients(law, law.cloud)[1][:, own]), 2, 0)
        return rates + (sigma * (form[:, :-1, :-1] @ sigma)).sum(axis=(1, 2))

    def _minimum(
        self, value_gradient: Array, q_hessian: Array, a: Array, damping: Array, dt: float, t: float
    ) -> tuple[Array, Array, Array]:
        """The step and the gains of one time, and the curvature in the controls, made positive, that they rest on."""
        nonsmooth, d = self.problem.nonsmooth, self.problem.states
        unit = np.outer(self.sizes, self.sizes)
        roots, vectors = np.linalg.eigh(q_hessian[:, :, d:] * unit)
        own = (vectors * np.abs(roots)[:, None]) @ vectors.mT / unit + damping[:, None] * np.eye(len(unit))
        own += 1e-12 * np.diagonal(own, axis1=1, axis2=2)[:, None] * np.eye(len(unit))
        if not nonsmooth.present:
            solved = -np.linalg.solve(own, np.concatenate([value_gradient[:, :, None], q_hessian[:, :, :d]], axis=2))
            return solved[:, :, 0], solved[:, :, 1:], own
        # A control that the proximal map holds, at a bound or at zero, has no gain.
        tau = packed(np.abs(own).sum(axis=2).T)
        nonsmooth.share_curvature(tau)
        raw = packed(a.T - value_gradient.T / tau)
        target = nonsmooth.prox(raw.copy(), dt / tau, t)
        free = (
            1e-3 * self.sizes
            < np.abs(
                nonsmooth.pull_back(raw, dt / tau, np.ones_like(raw) * self.sizes[:, None], self.sizes[:, None], t)
            ).T
        )[:, :, None]
        held, pull = (target.T - a)[:, :, None] * ~free, value_gradient + ((raw - target) * tau).T
        system = np.where(free & free.mT, own, np.eye(len(unit)))
        solved = -np.linalg.solve(
            system, free * np.concatenate([pull[:, :, None] + own @ held, q_hessian[:, :, :d]], axis=2)
        )
        return (solved[:, :, :1] + held)[:, :, 0], solved[:, :, 1:], own


def _form(level: Array, value_gradient: Array, value_hessian: Array) -> Array:
    """Concave directions count as flat, or a path would look ever cheaper from ever further off."""
    roots, vectors = np.linalg.eigh(np.nan_to_num(value_hessian + value_hessian.mT, posinf=0, neginf=0) / 2)
    value_hessian = (vectors * np.maximum(roots, 0)[:, None]) @ vectors.mT
    return np.block(
        [[value_hessian / 2, value_gradient[:, :, None] / 2], [value_gradient[:, None] / 2, level[:, None, None]]]
    )
