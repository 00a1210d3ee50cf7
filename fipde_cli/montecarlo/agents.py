"""Single agents under a feedback in the true dynamics, with jumps, exits, stopping, walls and bounds.

The drift takes Heun's steps and the noise Euler's. A step ends early for an agent whose exponential clock rings, and
goes on after the jump. An exit is located within its step, and a Brownian bridge finds the crossings between two steps.
A state that arrives at a bound is held there, and the distance that the control goes on to push it out is its breach.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array, packed
from fipde_cli.errors import NumericalError
from fipde_cli.model.runtime.agent import Agent, Given
from fipde_cli.montecarlo.sample import Sample
from fipde_cli.policies.field import Policy

_INWARD = 1e-6  # of a step. Coefficients and controls are read this far within it, since they may jump at its ends.
_MOST_JUMPS = 10_000  # of one agent in one step
_LAST_GAP = 1e-3  # of its distance from a barrier, which no step takes from a state
_MOST_HALVINGS = 3  # of steps that an implicit solver found short enough
_GROUPS = ("own_cost", "drift", "noise", "rates", "cost_rates")

# The change of a value function under half a move and its opposite: (time, points, move) to a martingale increment.
Variate = Callable[[float, Array, Array], Array]
Result = TypeVar("Result")


def on_stable_steps(simulate: Callable[[int], Result], parts: int) -> Result:
    """Return `simulate(parts)`, with more parts to each step if stiff dynamics make the scheme unstable."""
    for halvings in range(_MOST_HALVINGS):
        with suppress(NumericalError):
            return simulate(parts << halvings)
    return simulate(parts << _MOST_HALVINGS)


class Surroundings:
    """What agents take as given. It is their own law, or if `frozen` the terms that the policy was found with."""

    def __init__(self, agent: Agent, policy: Policy, frozen: bool, final: Array | None = None) -> None:
        """`final` has the frozen scalars at the horizon, if the policy itself does not keep them."""
        self.agent, self.frozen, self.final = agent, frozen, final
        self.field: Any = policy.field
        self.there = np.ones(0, bool)  # which agents remain. The simulation keeps it up to date.

    def __call__(self, t: float, x: Array, a: Array, chosen: Array | None) -> Given:
        """The points are those of the `chosen` agents, or with None of everyone."""
        running = self.agent.running
        if not running.coupled:
            return running.given(t, running.first_guess)
        known = self.field.scalars(t) if hasattr(self.field, "scalars") else running.first_guess
        if self.frozen:
            return running.given(
                t, known, packed(self.field.at(self.field.best.rows, t, x)) if running.rows else NO_ROWS
            )
        if chosen is None:
            self._law = running.law(running.given(t, known), x, a)
        return Given(self._law.at(t).scalars, NO_ROWS)

    def at_end(self, x: Array, there: Array) -> Given:
        terminal, horizon = self.agent.terminal, self.agent.model.horizon
        prices = self.field.scalars(horizon) if self.agent.model.prices else np.empty(0)
        prices = prices[: len(self.agent.model.prices)]
        if self.frozen and self.final is not None:
            return Given(np.r_[horizon, self.final[1:]], NO_ROWS)
        if self.frozen and hasattr(self.field, "best"):
            best = self.field.best
            return terminal.given(
                horizon, best.final_scalars, packed(best.grid.interpolate(best.final_rows, x)), prices
            )
        given = terminal.given(horizon, terminal.first_guess, prices=prices)
        return Given(terminal.law(given, x.compress(there, axis=1)).scalars, NO_ROWS) if there.any() else given


def gradient_variate(agent: Agent, policy: Policy) -> Variate | None:
    """Return the control variate of a policy that knows the gradient of its discounted value function."""
    field: Any = policy.field
    if not getattr(field, "costates", NO_ROWS).size:
        return None
    return lambda t, x, shock: (field.gradient(t, x) * shock).sum(axis=0) * math.exp(agent.discount * t)


@dataclass
class Agents:
    """The agents at one time. Costs are discounted to time 0, and `variates` have mean 0."""

    t: float
    x: Array
    a: Array
    there: Array
    costs: Array
    sizes: Array  # the costs with no cancellation between their terms
    variates: Array
    left_at: Array
    pushed: Array  # (state, agent): how far out the control has pushed since the state arrived at its bound
    given: Given


class Simulation:
    def __init__(
        self, agent: Agent, policy: Policy, surroundings: Surroundings, variate: Variate | None = None
    ) -> None:
        self.agent, self.model, self.policy = agent, agent.model, policy
        self.surroundings, self.variate = surroundings, variate
        self._bounds = self.model.bounds[:, :, None] if np.isfinite(self.model.bounds).any() else None
        axes = {i: np.sort(state.values.numbers) for i, state in enumerate(self.model.states) if state.values}
        self._values = {i: (axis, (axis[1:] + axis[:-1]) / 2) for i, axis in axes.items()}
        self._exact_end = any(c.final and not c.on_law for c in self.model.constraints)
        self._holding = [
            barrier for barrier in agent.barriers if barrier.holds and self.model.states[barrier.state].noise
        ]

    def __call__(self, sample: Sample, random: np.random.Generator) -> Iterator[Agents]:
        """Yield the agents at each of the sample's times. It is one object, which changes in place."""
        assert sample.times is not None
        x, times = self.agent.wrap(sample.start.copy()), sample.times.tolist()
        count = x.shape[1]
        (costs, sizes, variates), never = np.zeros((3, count)), np.full(count, np.inf)
        now = Agents(0.0, x, NO_ROWS, np.ones(count, bool), costs, sizes, variates, never, 0 * x, Given(x[0], x))
        self.surroundings.there = now.there
        self._leave(now, self.agent.exit.holds(x), self.agent.exit_cost(x), 0.0)
        for t, later, noise in zip(times, [*times[1:], None], [*sample.increments, None]):
            interrupts.check()
            inside = (
                t + _INWARD * (later - t) if later is not None else t - _INWARD * (t - times[max(len(times) - 2, 0)])
            )
            now.t, now.a = t, self._controls(inside, now.x)
            now.given = self.surroundings(inside, now.x, now.a, None)
            if self.model.stop_cost and (later is not None or self.model.horizon == math.inf):
                paid = self.agent.running(("stop",), now.given, now.x, now.a)[0][0]
                self._leave(
                    now, now.there & self.policy.stops(inside, now.x), paid * math.exp(-self.agent.discount * t), t
                )
            yield now
            if later is None or noise is None:
                return
            chosen, left = np.flatnonzero(now.there), np.full(int(now.there.sum()), later - t)
            for round_ in range(_MOST_JUMPS):
                if not chosen.size:
                    break
                increments = (
                    random.standard_normal((len(noise), len(chosen)))
                    if round_
                    else noise[:, chosen] / math.sqrt(later - t)
                )
                chosen, left = self._advance(now, chosen, left, later, increments, random, first=not round_)
            if chosen.size:
                raise NumericalError(f"an agent jumps more than {_MOST_JUMPS} times in the time step from t = {t:.4g}")
            if not np.isfinite(now.costs.sum() + now.x.sum()):
                raise NumericalError(f"a simulated state or cost is not finite at t = {later:.4g}")

    def _controls(self, t: float, x: Array) -> Array:
        a = self.policy(t, x)
        foreign = self.policy.nonsmooth.constraints != self.agent.nonsmooth.constraints
        return packed(self.agent.nonsmooth.prox(a, 0.0) if foreign else a)

    def _advance(
        self,
        now: Agents,
        chosen: Array,
        left: Array,
        later: float,
        normals: Array,
        random: np.random.Generator,
        first: bool,
    ) -> tuple[Array, Array]:
        """Move these agents until the step ends or they jump. Return those who jumped, and the time they have left."""
        agent, everyone = self.agent, first and len(chosen) == len(now.there)
        x, t = now.x.take(chosen, axis=1), later - float(left.mean())
        a = now.a.take(chosen, axis=1) if first else self._controls(t, x)
        given = now.given.at(chosen) if first else self.surroundings(t, x, a, chosen)
        (cost,), drift, noise, rates, cost_rates = agent.running(_GROUPS, given, x, a)
        cost, rates, dt = cost + agent.nonsmooth.costs(a, t), np.maximum(np.nan_to_num(rates), 0), left
        if len(rates):
            dt = np.minimum(left, random.exponential(size=len(left)) / rates.sum(axis=0))
        columns = np.zeros((self.model.brownians, *x.shape))
        for (i, k), row in zip(agent.noise_entries, noise):
            columns[k, i] = row * np.sqrt(dt)
        shock, end = np.einsum("kip,kp->ip", columns, normals), later - _INWARD * float(left.mean())
        moved, mean_cost = x + dt * drift + shock, cost
        if self.model.continuous:
            ahead = self._confined(x, moved, shock)
            # All paths meet at an exact end, where the state no longer tells which control led there.
            next_a = a if self._exact_end and later >= self.model.horizon else self._controls(end, ahead)
            (next_cost,), next_drift = agent.running(
                _GROUPS[:2], self.surroundings(end, ahead, next_a, None if everyone else chosen), ahead, next_a
            )
            moved = moved + dt * (next_drift - drift) / 2
            mean_cost = (cost + next_cost + agent.nonsmooth.costs(next_a, end)) / 2
            if self.variate and len(columns):
                now.variates[chosen] += math.exp(-agent.discount * t) * self.variate(later, x + dt * drift, shock)
        share, point = self._exits(x, moved, columns, random)
        begins, spent = later - left, dt * np.minimum(share, 1)
        self._pay(now, chosen, spent * mean_cost * np.exp(-agent.discount * (begins + spent / 2)))
        if self._bounds is not None:
            outward = np.where(x <= self._bounds[0], -drift, np.where(x >= self._bounds[1], drift, -np.inf))
            now.pushed[:, chosen] = np.maximum(now.pushed[:, chosen] + dt * outward, 0)
        now.x[:, chosen] = self._confined(x, moved, shock)
        if (out := share <= 1).any():
            times = (begins + spent)[out]
            now.x[:, chosen[out]] = point[:, out]
            paid = agent.exit_cost(point[:, out], float(times.mean())) * np.exp(-agent.discount * times)
            self._leave(now, chosen[out], paid, times)
        if (jumping := np.flatnonzero((dt < left) & ~out)).size:
            levels = random.random(len(jumping)) * rates[:, jumping].sum(axis=0)
            kinds = (np.cumsum(rates[:, jumping], axis=0) < levels).sum(axis=0)
            for kind in np.unique(kinds).tolist():
                own = jumping[kinds == kind]
                costs = cost_rates[kind, own] / rates[kind, own]
                self._jump(
                    now, kind, chosen[own], given.at(own), a.take(own, axis=1), costs, (begins + dt)[own], random
                )
        going = jumping[now.there[chosen[jumping]]]
        return chosen[going], (left - dt)[going]

    def _jump(
        self,
        now: Agents,
        kind: int,
        chosen: Array,
        given: Given,
        a: Array,
        costs: Array,
        times: Array,
        random: np.random.Generator,
    ) -> None:
        agent, jump, x = self.agent, self.model.jumps[kind], now.x.take(chosen, axis=1)
        draws = getattr(random, jump.draw or "uniform")(size=(1, len(chosen)))
        if any("control" in node.uses for node in jump.targets.values()):
            a = self._controls(float(times.mean()), x)
        x[list(jump.targets)] = agent.targets(kind, given, x, a, draws)
        happens = ~agent.obstacle.holds(agent.wrap(x))
        for i in jump.targets:
            if i in self._values:
                axis, middles = self._values[i]
                nearest = axis[np.searchsorted(middles, x[i])]
                happens &= np.abs(nearest - x[i]) <= 1e-9 * (axis[-1] - axis[0])
                x[i] = nearest
        chosen, x, weights = chosen[happens], x[:, happens], np.exp(-agent.discount * times[happens])
        self._pay(now, chosen, costs[happens] * weights)
        out = agent.exit.holds(x)
        self._leave(
            now, chosen[out], agent.exit_cost(x[:, out], float(times.mean())) * weights[out], times[happens][out]
        )
        held = np.clip(x, *self.model.bounds[:, :, None])
        now.pushed[:, chosen] += np.abs(x - held) * ~out
        now.x[:, chosen] = np.where(out, x, np.clip(held, *agent.walls[:, :, None]))

    def _exits(self, x: Array, moved: Array, columns: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Return the share of the step at which each agent exits, or infinity, and the point just within the exit."""
        if self.model.exit is None:
            return np.full(x.shape[1], np.inf), moved
        margin = self.agent.exit_margin
        before, after = margin(x), margin(moved)
        crossed = self.agent.exit.holds(moved)
        share = np.where(crossed, np.clip(np.nan_to_num(before / (before - after)), 0, 1), np.inf)
        point = x + np.minimum(share + 1e-3, 1) * (moved - x)
        if len(columns):
            slopes = np.array([margin(x + column) - margin(x - column) for column in columns]) / 2
            variance = np.square(slopes).sum(axis=0) + 1e-300
            bridged = ~crossed & (random.random(len(share)) < np.exp(-2 * before * after / variance))
            nearest = x - 1.001 * np.einsum("kip,kp->ip", columns, slopes) * before / variance
            share, point = np.where(bridged, 0.5, share), np.where(bridged, nearest, point)
        return share, point

    def _confined(self, x: Array, moved: Array, shock: Array) -> Array:
        """Reflect at walls, refuse a move into an obstacle, and stop at bounds and short of barriers."""
        agent, moved = self.agent, moved.copy()
        for i in np.flatnonzero(np.isfinite(agent.walls).any(axis=0)).tolist():
            held = np.clip(moved[i], *agent.walls[:, i])
            moved[i] = np.clip(2 * held - moved[i], *agent.walls[:, i]) if self.model.states[i].noise else held
        for barrier in self._holding:
            i, way = barrier.state, barrier.inward
            moved[i] = way * np.maximum(way * moved[i], way * (barrier.level + _LAST_GAP * (x[i] - barrier.level)))
        if self._bounds is not None:  # Noise vanishes at a bound, so only a drift takes a state all the way there.
            held = np.clip(moved, *self._bounds)
            by_noise = (held != moved) & (np.clip(moved - shock, *self._bounds) == moved - shock)
            moved = held + by_noise * _LAST_GAP * (x - held)
        moved = agent.wrap(moved)
        return moved if self.model.obstacle is None else np.where(agent.obstacle.holds(moved), x, moved)

    def _pay(self, now: Agents, chosen: Array, amounts: Array) -> None:
        now.costs[chosen] += amounts
        now.sizes[chosen] += np.abs(amounts)

    def _leave(self, now: Agents, chosen: Array, amounts: Array, times: Array | float) -> None:
        """`chosen` are indices, or a mask with an amount for every agent."""
        self._pay(now, chosen, amounts[chosen] if chosen.dtype == bool else amounts)
        now.there[chosen], now.left_at[chosen] = False, times
