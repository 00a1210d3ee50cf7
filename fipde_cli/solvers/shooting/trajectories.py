"""Optimal paths without noise, many at once, by the iterative linear-quadratic regulator (iLQR).

Each iteration expands the problem to second order along the present path. Backward in time, it solves

    V_n(dx) = min_da { Q_x . dx + Q_u . da + [dx, da] . Q'' [dx, da] / 2 + dt l(a + da) }

for a step k and a gain K, with da = k + K dx. The nonsmooth cost l is kept as it is. So V_x = Q_x + Q_xu k and
V_xx = Q_xx + Q_xu K, by the envelope theorem. A damping is added to Q_uu, and the step gets a line search. A path is
settled when a step gains a negligible share of its cost. Arrays have the time first and the paths second.

Far from the optimum, steps across the kinks of a norm fail. So callers start with `smooth`, which replaces each norm
|a| by sqrt(|a|^2 + delta^2) - delta, and lower delta from round to round.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array, finite_or_zero, packed
from fipde_cli.model.runtime.law import Law
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.policies.field import Feedback
from fipde_cli.schemes.minimisation import Minimiser
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.paths import controlled_noise
from fipde_cli.solvers.shooting.smoothing import SmoothedNorms


@dataclass
class Trajectories:
    """Paths with the controls that are held over each step, and the state of each one's iteration."""

    x: Array
    a: Array
    costs: Array
    damping: Array
    settled: Array

    def only(self, chosen: Array) -> "Trajectories":
        return Trajectories(*(v[:, chosen] if v.ndim > 1 else v[chosen] for v in vars(self).values()))


class Expansion(NamedTuple):
    """The solution of one step's minimisation. Slopes are those of the smooth part of Q, per unit of time."""

    step: Array  # k
    gain: Array  # K
    slope: Array  # in the control, after the step. Its negative is a subgradient of l.
    slope_gain: Array  # the derivative of that slope in the state
    curvature: Array  # the diagonal of Q_uu, with that of any smoothed norms
    value_gradient: Array
    value_hessian: Array
    cost_rate: Array  # the running cost, plus what the noise would add by Ito's formula

    def only(self, path: int) -> "Expansion":
        return Expansion(*(rows[:, path] for rows in self))


class Targets(NamedTuple):
    """A penalty sum(weights * (x - points)^2) on the end of each path. Arrays are (path, state)."""

    points: Array
    weights: Array

    def only(self, chosen: Array) -> "Targets":
        return Targets(self.points[chosen], self.weights[chosen])

    def cost(self, x: Array) -> Array:
        return np.asarray(np.nan_to_num((self.weights * np.square(x - self.points)).sum(axis=1), nan=np.inf))


class Ilqr:
    """`problem` has no mean field. `sizes` are typical of the controls."""

    def __init__(self, problem: Problem, times: Array, sizes: Array) -> None:
        self.problem, self.times, self.sizes = problem, times, sizes
        self._targets: Targets | None = None
        self.norms: SmoothedNorms | None = None
        self._minimiser = Minimiser(problem, sizes, np.random.default_rng(0)) if problem.nonsmooth.present else None

    def open_loop(self, starts: Array, controls: Array) -> Trajectories:
        """Return the paths under these controls. `starts` is (path, state), or one state for all."""
        starts = np.broadcast_to(starts, (controls.shape[1], self.problem.states))
        return self._paths(starts, lambda n, x: packed(controls[n].T))

    def closed_loop(self, starts: Array, feedback: Feedback) -> Trajectories:
        """Return the paths that hold, for each step, the feedback's control at its middle."""

        def held(n: int, x: Array) -> Array:
            t, dt = float(self.times[n]), float(self.times[n + 1] - self.times[n])
            return feedback(t + dt / 2, x + dt / 2 * self._drift(t, x, feedback(t, x)))

        return self._paths(starts, held)

    def improve(self, paths: Trajectories, iterations: int) -> None:
        """Iterate in place on the paths that are not yet settled."""
        for _ in range(iterations):
            if not (active := np.flatnonzero(~paths.settled)).size:
                return
            some = paths.only(active)
            trials, predicted = self._line_search(some, self._targets and self._targets.only(active))
            costs = trials.costs.reshape(len(tuning.STEP_LENGTHS), -1)
            length, lowest = costs.argmin(axis=0), np.minimum(costs.min(axis=0), some.costs)
            better = lowest < some.costs
            best = (length * len(active) + np.arange(len(active)))[better]
            paths.x[:, active[better]], paths.a[:, active[better]] = trials.x[:, best], trials.a[:, best]
            factor = np.where(better, np.array(list(tuning.STEP_LENGTHS.values()))[length], tuning.DAMPING_IF_NO_GAIN)
            paths.costs[active], paths.damping[active] = lowest, np.maximum(some.damping * factor, tuning.LEAST_DAMPING)
            negligible = tuning.NEGLIGIBLE_GAIN * np.abs(some.costs)
            converged = (some.damping < tuning.SLIGHT_DAMPING) & ~(predicted > tuning.MODEL_ERROR * negligible)
            stalled = some.damping > tuning.MOST_DAMPING
            paths.settled[active] = ~(some.costs - lowest > negligible) & (converged | stalled)

    def smooth(self, paths: Trajectories, share: float) -> None:
        """Smooth the norms over this share of the controls' sizes, or with 0 not at all, and restart the iteration."""
        norms = SmoothedNorms.of(self.problem.nonsmooth, share * self.sizes)
        if norms or self.norms:
            self.norms = norms
            self.penalise(paths, self._targets)

    def penalise(self, paths: Trajectories, targets: Targets | None) -> None:
        """Add a penalty on the ends of the paths, or with None drop it, and restart their iteration."""
        self._targets, fresh = targets, self.open_loop(paths.x[0], paths.a)
        paths.costs = fresh.costs + (targets.cost(paths.x[-1]) if targets else 0.0)
        paths.settled, paths.damping = ~np.isfinite(paths.costs), fresh.damping

    def expansions(self, paths: Trajectories) -> Expansion:
        """Return the expansion along finished paths. Its value function and cost rate also have a row for the end.

        If controls scale the noise, it counts their risk, which the paths ignore. Then its step is not 0.
        """
        paths.damping = np.minimum(paths.damping, tuning.SLIGHT_DAMPING)
        *steps, last = self._backward(paths, None, rates=True)
        rows = [np.array(part) for part in zip(*steps)]
        return Expansion(*rows[:5], *(np.concatenate([part, end[None]]) for part, end in zip(rows[5:], last[5:])))

    def _line_search(self, paths: Trajectories, targets: Targets | None) -> tuple[Trajectories, Array]:
        """Return the paths after steps of each length, one length after another, and a whole step's expected gain."""
        expansions, lengths = self._backward(paths, targets), np.array(list(tuning.STEP_LENGTHS))[:, None, None]
        copies = np.tile(np.arange(len(paths.costs)), len(lengths))

        def control(n: int, x: Array) -> Array:
            away = x.T.reshape(len(lengths), *paths.x[n].shape) - paths.x[n]
            a = paths.a[n] + lengths * expansions[n].step + (expansions[n].gain @ away[..., None])[..., 0]
            return packed(a.reshape(len(copies), -1).T)

        trials = self._paths(paths.x[0, copies], control)
        trials.costs += targets.only(copies).cost(trials.x[-1]) if targets else 0.0
        gains = [(expansion.curvature * expansion.step**2).sum(axis=1) / 2 for expansion in expansions[:-1]]
        return trials, np.diff(self.times) @ np.array(gains)

    def _paths(self, starts: Array, control: Callable[[int, Array], Array]) -> Trajectories:
        """Integrate by the midpoint rule. Periodic states are not wrapped."""
        problem, x, costs = self.problem, np.array(starts.T, order="C"), np.zeros(len(starts))
        states, controls = [x.T], []
        for n, (t, dt) in enumerate(zip(self.times.tolist(), np.diff(self.times).tolist())):
            interrupts.check()
            a = problem.nonsmooth.prox(control(n, x), 0.0)
            law = problem.running.law(t + dt / 2, x + dt / 2 * self._drift(t, x, a), a)
            costs += dt * (problem.running.costs(law, law.cloud) + (self.norms or problem.nonsmooth).costs(a, law.t))
            x = x + dt * problem.coefficients(law, law.cloud)[0]
            states.append(x.T)
            controls.append(a.T)
        final = problem.terminal.law(problem.horizon, x)
        costs += problem.terminal.costs(final, final.cloud)
        failed = ~(np.isfinite(costs) & np.isfinite(x).all(axis=0))
        damping = np.full(len(costs), tuning.FIRST_DAMPING)
        return Trajectories(np.array(states), np.array(controls), np.where(failed, np.inf, costs), damping, failed)

    def _drift(self, t: float, x: Array, a: Array) -> Array:
        return self.problem.drift(self.problem.running.law(t, x, a), x, a)

    def _backward(self, paths: Trajectories, targets: Targets | None, rates: bool = False) -> list[Expansion]:
        """Return an expansion for each step, and one for the end whose `cost_rate` is the terminal cost."""
        problem, d, nothing = self.problem, self.problem.states, np.empty(0)
        sizes = np.r_[_state_sizes(paths.x), self.sizes]
        points, shifts = _stencil(paths.x[-1], sizes[:d])
        final = problem.terminal.law(problem.horizon, points)
        v_x, v_xx = _differences(problem.terminal.gradient(final, final.cloud), shifts)
        if targets:
            v_x = v_x + 2 * targets.weights * (paths.x[-1] - targets.points)
            v_xx = v_xx + 2 * targets.weights[:, None] * np.eye(d)
        terminal = problem.terminal.costs(final, final.cloud)[:: d + 1] if rates else nothing
        found = [Expansion(nothing, nothing, nothing, nothing, nothing, v_x, v_xx, terminal)]
        damping = np.outer(paths.damping, (np.abs(paths.costs).min() + 1e-300) / (problem.horizon * self.sizes**2))
        for n in range(len(paths.a) - 1, -1, -1):
            interrupts.check()
            t, dt = self.times[n], self.times[n + 1] - self.times[n]
            points, shifts = _stencil(np.hstack([(paths.x[n] + paths.x[n + 1]) / 2, paths.a[n]]), sizes)
            law = problem.running.law(t + dt / 2, points[:d], points[d:])
            q, q_hessian = self._q_function(law, shifts, dt, v_x, v_xx)
            if rates and controlled_noise(problem):
                more, more_hessian = self._risk(law, shifts, v_xx)
                q, q_hessian = q + dt * more, q_hessian + dt * more_hessian
            q_u, q_uu, q_ux = q[:, d:, None], self._positive(q_hessian[:, d:, d:], dt * damping), q_hessian[:, d:, :d]
            if self.norms:
                gradient, hessian = self.norms.derivatives(paths.a[n], law.t)
                step, gain = self._minimum(q_u + dt * gradient, q_uu + dt * hessian, q_ux, paths.a[n], 0.0, law.t)
            else:
                step, gain = self._minimum(q_u, q_uu, q_ux, paths.a[n], dt, law.t)
            rate = self._cost_rates(law, v_xx) if rates else nothing
            v_x, v_xx = q[:, :d] + (q_ux.mT @ step)[:, :, 0], q_hessian[:, :d, :d] + q_ux.mT @ gain
            slopes = (q_u + q_uu @ step)[:, :, 0] / dt, (q_ux + q_uu @ gain) / dt
            curvature = np.diagonal(q_uu + dt * hessian if self.norms else q_uu, axis1=1, axis2=2) / dt
            found.append(Expansion(step[:, :, 0], gain, *slopes, curvature, v_x, v_xx, rate))
        return found[::-1]

    def _q_function(self, law: Law, shifts: Array, dt: float, v_x: Array, v_xx: Array) -> tuple[Array, Array]:
        """Return the gradient and the Gauss-Newton Hessian of Q in (state, control), for the midpoint rule."""
        problem, d, size = self.problem, self.problem.states, shifts.shape[1]
        jacobian = _differences(problem.coefficients(law, law.cloud)[0], shifts)[1]
        zeros = np.zeros((max(d, len(problem.z_entries)), law.cloud.x.shape[1]))
        gradient, hessian = _differences(problem.running.gradient(law, law.cloud, zeros, zeros), shifts)
        to_middle = np.eye(size)[None].repeat(len(shifts), axis=0)
        to_middle[:, :d] += dt / 2 * jacobian
        to_end = np.eye(d, size) + dt * jacobian @ to_middle
        q = (dt * gradient[:, None] @ to_middle + v_x[:, None] @ to_end)[:, 0]
        q_hessian = dt * to_middle.mT @ hessian @ to_middle + to_end.mT @ v_xx @ to_end
        return q, finite_or_zero((q_hessian + q_hessian.mT) / 2)

    def _risk(self, law: Law, shifts: Array, v_xx: Array) -> tuple[Array, Array]:
        """Return the gradient and the Gauss-Newton Hessian of Ito's term tr(sigma^T V_xx sigma) / 2, as in iLQG."""
        problem, d = self.problem, self.problem.states
        noise = problem.noise_matrix(problem.coefficients(law, law.cloud)[1]).swapaxes(0, 1)
        sigma, jacobian = _differences(noise.reshape(-1, noise.shape[2]), shifts)
        by_brownian = jacobian.reshape(len(shifts), -1, d, shifts.shape[1])
        pulled = (convex_part(v_xx)[:, None] @ by_brownian).reshape(jacobian.shape)
        return (sigma[:, None] @ pulled)[:, 0], finite_or_zero(jacobian.mT @ pulled)

    def _positive(self, q_uu: Array, damping: Array) -> Array:
        """Return Q_uu with the signs of its negative eigenvalues changed, and the damping added."""
        units, identity = np.outer(self.sizes, self.sizes), np.eye(len(self.sizes))
        eigenvalues, vectors = np.linalg.eigh(q_uu * units)
        q_uu = (vectors * np.abs(eigenvalues)[:, None]) @ vectors.mT / units + damping[:, None] * identity
        return np.asarray(q_uu * (1 + 1e-12 * identity))

    def _minimum(self, q_u: Array, q_uu: Array, q_ux: Array, a: Array, dt: float, t: float) -> tuple[Array, Array]:
        """Return the step k, as a column, and the gain K. With dt = 0, only the constraints of l count.

        With a nonsmooth cost, the minimiser u is a fixed point of u = prox(u - tau * slope(u, x)). Differentiating that
        gives (I - J + J tau Q_uu) K = -J tau Q_ux, where J is the Jacobian of the proximal map.
        """
        if self._minimiser is None:
            solved = -np.linalg.solve(q_uu, np.concatenate([q_u, q_ux], axis=2))
            return solved[:, :, :1], solved[:, :, 1:]
        best = self._minimiser.of_quadratic(a.T, q_u[:, :, 0].T, q_uu.transpose(1, 2, 0), dt, t).T
        step, curvature = (best - a)[:, :, None], np.diagonal(q_uu, axis1=1, axis2=2).T.copy()
        self.problem.nonsmooth.share_curvature(curvature)
        tau = 1 / curvature.T
        points, shifts = _stencil(best - tau * (q_u + q_uu @ step)[:, :, 0], self.sizes)
        steps = np.repeat(dt * tau.T, len(self.sizes) + 1, axis=1)
        jacobian = _differences(self.problem.nonsmooth.prox(points, steps, t), shifts)[1]
        scaled = jacobian * tau[:, None]
        system = finite_or_zero((1 + 1e-9) * np.eye(len(self.sizes)) - jacobian + scaled @ q_uu)
        return step, -np.linalg.solve(system, scaled @ q_ux)

    def _cost_rates(self, law: Law, v_xx: Array) -> Array:
        problem, centres = self.problem, slice(None, None, law.cloud.x.shape[1] // len(v_xx))
        rates = (problem.running.costs(law, law.cloud) + problem.nonsmooth.costs(law.cloud.a, law.t))[centres]
        sigma = np.moveaxis(problem.noise_matrix(problem.coefficients(law, law.cloud)[1][:, centres]), 2, 0)
        return np.asarray(rates + (sigma * (convex_part(v_xx) @ sigma)).sum(axis=(1, 2)) / 2)


def own_curvature(problem: Problem, law: Law) -> Array:
    """Return the running cost's median curvature in each control, at the law's points."""
    rows = problem.states, len(problem.z_entries), len(problem.slope_entries)
    y, z, slopes = (np.zeros((count, law.cloud.x.shape[1])) for count in rows)
    problem.running.set_multipliers(law, y, z)
    problem.running.gradient(law, law.cloud, y, z)
    return np.asarray(np.median(problem.curvature(law, law.cloud, y, z, slopes)[: problem.controls], axis=1))


def convex_part(hessians: Array) -> Array:
    """Return the symmetric matrices with their negative eigenvalues set to zero."""
    eigenvalues, vectors = np.linalg.eigh(finite_or_zero(hessians + hessians.mT) / 2)
    return np.asarray((vectors * np.maximum(eigenvalues, 0)[..., None, :]) @ vectors.mT)


def _state_sizes(x: Array) -> Array:
    """Return each state's typical range, but no less than a difference needs to rise above rounding."""
    ranges = np.median(np.ptp(x, axis=0), axis=0)
    return np.asarray(np.maximum(ranges, 1e-3 * min(ranges.max() or 1.0, 1.0)))


def _stencil(points: Array, sizes: Array) -> tuple[Array, Array]:
    """Return each point (path, variable) and its shift in every variable, as columns, and the shifts."""
    shifts = tuning.DIFFERENCE * (np.abs(points) + sizes)
    moved = points[:, None] + np.eye(len(sizes) + 1, len(sizes), -1) * shifts[:, None]
    return packed(moved.reshape(-1, len(sizes)).T), shifts


def _differences(values: Array, shifts: Array) -> tuple[Array, Array]:
    """From values on a stencil, return those at its centres (path, row) and their derivatives (path, row, variable)."""
    values = finite_or_zero(values.reshape(len(values), len(shifts), -1).swapaxes(0, 1))
    return values[:, :, 0], (values[:, :, 1:] - values[:, :, :1]) / shifts[:, None]
