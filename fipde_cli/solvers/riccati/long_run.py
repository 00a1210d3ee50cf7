"""Linear-quadratic models with regimes or an infinite horizon, solved exactly by the equations of `coupled`.

With a mean field, those equations give the control of an agent's deviation from the mean. The mean m and its adjoint y
then solve a linear system, and the solution is its stable invariant subspace, which a Schur decomposition finds.
The solver takes one step.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm, schur

from fipde_cli.arrays import Array
from fipde_cli.errors import IllPosed, NumericalError, Unbounded
from fipde_cli.iteration.certificate import Certificate, cost_scale
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.model.language.definition import Definition, Rows
from fipde_cli.model.language.graph import substituted
from fipde_cli.model.language.regimes import fixing, in_regime
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.trial import value_by_simulation
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.policies.regimes import RegimeField
from fipde_cli.policies.tensor import TensorGrid
from fipde_cli.solvers.riccati.coupled import Coupled, closed
from fipde_cli.solvers.riccati.ode import BLOWN_UP, FEWEST_STEPS, FLOOR, integrate
from fipde_cli.solvers.riccati.quadratic import Form, Linearisation, initial_moments

_KNOTS = 513  # Linear interpolation between this many times is good to about 1e-5.
_RELAXED, _SHOWN = 14.0, 4.0  # In slowest time constants: when the mean has settled, and how long results are shown.
_BOX = 3.5  # deviations


@dataclass(frozen=True)
class LongRunState:
    field: RegimeField
    value: float
    used: dict[str, float]


class LongRunSolver(Solver[LongRunState]):
    def init(self) -> LongRunState:
        return _Equations(self.problem.model).solved()

    def step(self, state: LongRunState) -> LongRunState:
        return state

    def row(self, state: LongRunState) -> Row:
        return Row(0, state.value, 0.0)

    def done(self, state: LongRunState) -> bool:
        return True

    def provisional(self, state: LongRunState) -> Outcome:
        model, value = self.problem.model, state.value
        used = state.used | {"time_steps": self.task.given.time_steps or (64 if model.horizon < math.inf else 0)}
        check = Certificate(0.0, cost_scale(model, value, abs(value), math.inf), "exact")
        valuation = Valuation(value, 1e-7 * abs(value), value, abs(value), 0.0)
        return Outcome(
            Policy(state.field, model.nonsmooth), used=used, certificate=check, valuation=valuation, reference=value
        )

    def finish(self, state: LongRunState) -> Outcome:
        outcome = self.provisional(state)
        if self.problem.model.jumps and not self.problem.model.averaged and outcome.policy and outcome.certificate:
            found = value_by_simulation(
                Agent(self.problem.model), outcome.policy, outcome.used, self.settings.seed, tail=state.field.cost_to_go
            )
            outcome.certificate = replace(
                outcome.certificate, gap=max(abs(found.value - state.value) - 2 * found.error, 0.0)
            )
        return outcome

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        return f"In the Riccati equations, {error}."


class _Equations:
    """States are measured from 0 in units of `scale`, and controls in the units of the first regime's linearisation."""

    def __init__(self, model: Definition) -> None:
        self.model, self.discount = model, model.nonsmooth.discount
        axes = tuple(np.sort(state.values.numbers) if state.values else np.zeros(1) for state in model.states)
        self.grid = TensorGrid(
            axes, np.zeros(len(axes)), np.array([state.values is not None for state in model.states])
        )
        self.start = self._initial_moments()
        squares = np.diag(self.start.sum(axis=0))
        self.scale = np.sqrt(np.where(squares > 0, squares, 1.0))
        self.start = self.start / np.outer(self.scale, self.scale)
        problems = [Problem(in_regime(model, point), as_stated=True) for point in self.grid.x.T]
        self._own = [self._linearised(problem) for problem in problems]
        self.unit = self._own[0].control_scale
        switching, self._switching_costs = self._switching()
        self.coupled = Coupled(switching, [(1 + i, k) for i, k in problems[0].noise_entries], self.discount)

    def solved(self) -> LongRunState:
        if self.model.horizon < math.inf:
            return self._until_the_horizon()
        return self._with_mean_field() if self.model.mean_field else self._stationary()

    def _until_the_horizon(self) -> LongRunState:
        horizon, timeline = self.model.horizon, self.model.timeline
        final = np.array([own.terminal()[1] for own in self._own])

        def slope(left: float, p: Array) -> Array:
            return self.coupled.minimised(self._forms(horizon - left), p.reshape(final.shape))[0].ravel()

        size = max(np.abs(final).max(), horizon * np.abs(slope(0.0, final)).max(), 1e-300)
        path = integrate(
            slope,
            final.ravel(),
            horizon,
            FLOOR * size,
            lambda p: np.abs(p).max() > BLOWN_UP * size,
            max(FEWEST_STEPS, timeline.equal_steps // 2),
            horizon - timeline.breaks,
        )
        if path.times[-1] < horizon:
            raise Unbounded(
                f"The problem is unbounded below: its Riccati equation blows up at t = {horizon - path.times[-1]:.5g}.",
                advise=True,
            )
        knots = np.union1d(np.linspace(0, horizon, _KNOTS // 4 + 1), horizon - np.array(path.times))
        forms = np.array([path(horizon - t).reshape(final.shape) for t in knots])
        gains = np.array([self.coupled.minimised(self._forms(t), p)[1] for t, p in zip(knots, forms)])
        shift = 2 / horizon  # The box is from the moments at a random time, whose mean is half the horizon.
        moments = self.coupled.solve(self._forms(0.0), gains[0], shift, shift * self.start, forward=True)
        return self._state(knots, gains, forms, moments, float(np.vdot(forms[0], self.start)), {})

    def _stationary(self) -> LongRunState:
        model, forms = self.model, self._forms(0.0)
        p, gains = self.coupled.stationary(forms)
        value, loops = float(np.vdot(p, self.start)), [closed(form, gain) for form, gain in zip(forms, gains)]
        clock = self._clock(np.concatenate([np.linalg.eigvals(loop.drift[1:, 1:]) for loop in loops]))
        if model.stationary or model.averaged:
            moments = self.coupled.invariant_moments(forms, gains, self.start)
            value = float(np.vdot([loop.cost for loop in loops], moments)) / (self.discount or 1)
        else:
            moments = self.coupled.solve(forms, gains, self.discount, self.discount * self.start, forward=True)
        return self._state(np.zeros(1), gains[None], p[None], moments, value, clock)

    def _with_mean_field(self) -> LongRunState:
        (own, mean), n = self._own[0].running(0.0), len(self.scale) - 1
        true_own, true_mean = self._linearised(
            Problem(replace(in_regime(self.model, self.grid.x[:, 0]), game=False), as_stated=True)
        ).running(0.0)
        deviation = _padded(own)
        (p,), (gain,) = self.coupled.stationary([deviation])
        mean_gain = self._mean_gain(own, mean, p)
        loop, first = closed(true_mean, mean_gain), self.start[0, 0]
        rates = np.linalg.eigvals(loop.drift[1:, 1:])
        clock = self._clock(np.r_[rates, np.linalg.eigvals(closed(deviation, gain).drift[1:, 1:])])
        knots = clock["step"] * np.expm1(
            np.linspace(0, math.log1p(_RELAXED / _SHOWN * clock["span"] / clock["step"]), _KNOTS)
        )
        spread, alone = self.start - np.outer(first, first), Coupled(np.zeros((1, 1)), [], self.discount)
        plain = [Form(true_mean.drift, true_mean.noise[:0], true_mean.cost)]
        costs = closed(_padded(true_own), gain).cost
        if self.model.stationary or self.model.averaged:
            if rates.real.max() > 1e-9 * np.abs(rates).max():
                raise IllPosed("There is no stationary law: under the best control, the mean grows without bound.")
            last = alone.invariant_moments(plain, mean_gain[None], np.outer(first, first)[None])[0, 0]
            noise = deviation.noise + np.outer(loop.noise @ last, np.eye(deviation.noise.shape[1])[0])
            spread[0, 0, 0] = 1
            spread = self.coupled.invariant_moments([replace(deviation, noise=noise)], gain[None], spread)
            spread[0, 0] = spread[0, :, 0] = 0
            value = float(last @ loop.cost @ last + np.vdot(costs, spread)) / (self.discount or 1)
            first, knots = (last, np.zeros(1)) if self.model.stationary else (first, knots)
        else:
            of_spread = self.coupled.solve([deviation], gain[None], self.discount, costs[None])[0]
            rate = loop.cost + loop.noise.T @ self.coupled.through_noise(of_spread) @ loop.noise
            value = float(
                np.vdot(of_spread, spread)
                + first @ alone.solve(plain, mean_gain[None], self.discount, rate[None])[0] @ first
            )
        means = np.array([expm(loop.drift * t) @ first for t in knots])
        gains = np.repeat(gain[None, None], len(knots), axis=0)
        gains[:, 0, :, 0] = means @ mean_gain.T - means[:, 1:] @ gain[:, 1:].T
        shown = means[knots <= clock["span"]]
        return self._state(
            knots, gains, np.empty((0, 1, n + 1, n + 1)), spread + shown.T @ shown / len(shown), value, clock
        )

    def _mean_gain(self, own: Form, mean: Form, p: Array) -> Array:
        """In a game the adjoint follows the agent's own drift, and for the planner that of the mean."""
        size, game = len(self.scale), self.model.game
        drift, noise = (own.drift, own.noise) if game else (mean.drift[1:, 1:], mean.noise[:, 1:])
        # Rows are the derivatives in the states and the controls, and columns are (1, m, a, y).
        slopes = np.hstack([mean.cost[1:] + noise.T @ self.coupled.through_noise(p) @ mean.noise, drift.T])
        of_control, chosen = slopes[size - 1 :], np.s_[size : len(mean.cost)]
        control = -np.linalg.solve(of_control[:, chosen], np.delete(of_control, chosen, axis=1))
        whole = np.insert(np.eye(2 * size - 1), [size] * len(control), control, axis=0)
        system = np.vstack([mean.drift @ whole[: len(mean.cost)], -slopes[: size - 1] @ whole])
        discount = self.discount or 1e-7 * (np.abs(system).max() or 1.0)
        system[size:, size:] += discount * np.eye(size - 1)
        _, basis, stable = schur(system, sort=lambda real, imaginary: real < discount / 2 * (1 - 1e-6))
        if stable != size or np.linalg.cond(basis[:size, :size]) > 1e12:
            what = (
                "many equilibria, and none is singled out"
                if stable > size
                else "no solution whose mean grows slowly enough for a finite cost"
            )
            raise IllPosed(f"There is no stationary law to converge to: the problem has {what}.")
        return np.asarray(control @ basis[:, :size] @ np.linalg.inv(basis[:size, :size]))

    def _state(
        self, knots: Array, gains: Array, forms: Array, moments: Array, value: float, clock: dict[str, float]
    ) -> LongRunState:
        units, continuous = np.outer(self.scale, self.scale), self.model.continuous
        mixed = (moments if self.model.stationary else (moments + self.start) / 2).sum(axis=0) * units
        centre = np.array([axis.mean() for axis in self.grid.axes])
        spread = np.array([np.ptp(axis) / (2 * _BOX) for axis in self.grid.axes])
        centre[continuous] = mixed[0, 1:]
        spread[continuous] = np.sqrt(np.maximum(np.diag(mixed)[1:] - mixed[0, 1:] ** 2, (0.01 * self.scale[1:]) ** 2))
        sides = np.array([centre - _BOX * spread, centre + _BOX * spread])
        for i, state in enumerate(self.model.states):
            sides[:, i] = self.grid.axes[i][[0, -1]] if state.values else state.domain or sides[:, i]
        box = Box(sides[0], sides[1], self.model.periodic, centre, spread)
        kept = moments * units if self.model.stationary else np.empty(0)
        field = RegimeField(box, self.grid, knots, self.unit[:, None] * gains / self.scale, forms / units, kept)
        return LongRunState(field, value, clock)

    def _clock(self, rates: Array) -> dict[str, float]:
        switching = np.abs(np.linalg.eigvals(self.coupled.switching))
        decays = np.r_[-rates.real, switching]
        slowest = min(decays[decays > 1e-6 * np.abs(rates).max()], default=self.discount or 1.0)
        span = _SHOWN / max(slowest, self.discount)
        return {"span": float(f"{span:.2g}"), "step": min(span / 64, 0.2 / (np.abs(rates).max() or 1e-300))}

    def _linearised(self, problem: Problem) -> Linearisation:
        return Linearisation(problem, np.zeros(problem.states), self.scale[1:])

    def _forms(self, t: float) -> list[Form]:
        forms = []
        for own, cost in zip(self._own, self._switching_costs):
            form, units = own.running(t)[1], np.r_[np.ones(len(self.scale)), self.unit / own.control_scale]
            forms.append(Form(form.drift * units, form.noise * units, form.cost * np.outer(units, units)))
            forms[-1].cost[0, 0] += cost
        return forms

    def _switching(self) -> tuple[Array, Array]:
        """Return the generator of the regimes, and the rate at which each pays for its switches."""
        rates, costs = np.zeros((self.grid.size,) * 2), np.zeros(self.grid.size)
        for regime, point in enumerate(self.grid.x.T):
            for jump in self.model.jumps:
                rate, *targets, cost = (
                    substituted(node, fixing(self.model, point)).constant or 0.0 for node in jump.nodes
                )
                moved = point.copy()
                moved[list(jump.targets)] = targets
                if not rate >= 0:
                    raise IllPosed(f"{jump.place}: the rate is {rate:g} in one regime, and a rate cannot be negative.")
                if all(self.grid.nearest(i, moved[i : i + 1])[1][0] for i in jump.targets):
                    rates[regime, self.grid.regime(moved[:, None])] += rate
                    costs[regime] += rate * cost
        return rates - np.diag(rates.sum(axis=1)), costs

    def _initial_moments(self) -> Array:
        """Return E[(1, x) (1, x)^T; regime] exactly."""
        model, discrete = self.model, self.grid.discrete
        moments = np.zeros((self.grid.size, *[1 + len(model.continuous)] * 2))
        for regime, point in enumerate(self.grid.x.T):
            for part in model.initial:
                share, tables, taken = part.weight, list[Rows](), set[int]()
                for rows in reversed(part.rows):
                    own = [(i, row) for i, row in zip(rows.states, rows.values) if discrete[i] and i not in taken]
                    weights = rows.weights * np.all([row == point[i] for i, row in own], axis=0)
                    share, taken = share * weights.sum() / rows.weights.sum(), taken | set(rows.states)
                    tables.insert(0, Rows(rows.states, rows.values, weights))
                if share > 0:
                    mean, covariance = initial_moments(
                        replace(model, initial=(replace(part, weight=1.0, rows=tuple(tables)),))
                    )
                    z = np.r_[1, mean[~discrete]]
                    moments[regime] += share * (np.outer(z, z) + np.pad(covariance[~discrete][:, ~discrete], (1, 0)))
        return moments


def _padded(form: Form) -> Form:
    """Return the form of the deviations in (1, x, a), where the leading 1 has no part."""
    return Form(np.pad(form.drift, (1, 0)), np.pad(form.noise, ((0, 0), (1, 0))), np.pad(form.cost, (1, 0)))
