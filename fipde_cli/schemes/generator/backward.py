"""The HJB equation by policy iteration: on each implicit time step, or once for the stationary equation.

    (1/dt + rho - A(a)) V_n = f(a) + V_{n+1} / dt,    a = argmin { f(a) + A(a) V_n },

and agents stop where that costs less than going on. Without a discount the stationary matrix is singular, so it keeps
a tiny 1/dt with its own last iterate as V_{n+1}, which does not change the fixed point.
"""

from dataclasses import dataclass, replace

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import Array
from fipde_cli.model.runtime.agent import Agent, Given
from fipde_cli.policies.on_generator import Strategy
from fipde_cli.policies.tensor import GridMasses
from fipde_cli.schemes.generator.chain import Chain, Generator
from fipde_cli.schemes.generator.linear import LinearSystem

# Policy iteration is Newton's method, so the error that is left is about the square of the last change.
_SETTLED_IN_TIME, _SETTLED = 1e-3, 1e-5
_NO_GAIN = 1e-10  # of the running cost. Controls that change nothing need not settle.
_MOST_IN_TIME, _MOST_ITERATIONS = 12, 150
_LONGEST_STEP = 1e10  # in mean holding times of the chain. Rounding then spoils only the constant in V.
_SEARCH_EVERY = 8  # iterations from a cold start, at which distant controls are tried too
_GROWTH = 4.0  # of the pseudo-time step from a cold start, where the first control may never end or settle


@dataclass(frozen=True)
class Stationary:
    controls: Array
    stops: Array
    values: Array
    generator: Generator


def given_at(agent: Agent, strategy: Strategy, step: int, t: float) -> Given:
    return agent.running.given(t, strategy.scalars[step], strategy.rows[step])


def given_at_end(agent: Agent, strategy: Strategy) -> Given:
    prices = strategy.scalars[-1, : len(agent.model.prices)]
    return agent.terminal.given(strategy.times[-1], strategy.final_scalars, strategy.final_rows, prices)


def least_shift(generator: Generator) -> float:
    """Return a rate far below any at which the chain settles."""
    moving = generator.total[(generator.total > 0) & ~generator.solid]
    return float(np.median(moving)) / _LONGEST_STEP if moving.size else 1 / _LONGEST_STEP


def solve_stationary(chain: Chain, given: Given, a: Array, stops: Array, cold: bool) -> Stationary:
    """Start from these controls. `cold` says that they may be far from the best."""
    model, discount, values, average = chain.agent.model, chain.agent.discount, np.zeros(chain.grid.size), 0.0
    a = chain.best_controls(given, values, a, search=True) if cold else a
    generator = chain.generator(given, a)
    if not np.isfinite(generator.cost.sum()):
        generator = chain.generator(given, a := chain.best_controls(given, values, a, search=True))
    shortened = _LONGEST_STEP if cold and not discount else 1.0
    for iteration in range(_MOST_ITERATIONS):
        interrupts.check()
        inverse_step = 0.0 if discount else shortened * least_shift(generator)
        shift, right, before = discount + inverse_step, inverse_step * values - average, values
        values = _solved(chain.system(generator, shift, stops, stationary=True), generator, stops, right, shift, before)
        if model.averaged:
            centre = float(np.median(values - before))
            average, values = average + inverse_step * centre, values - centre
        search = cold and not iteration % _SEARCH_EVERY
        improved = _improved(chain, given, generator, a, stops, values, right, shift, _SETTLED, search)
        settled, a, stops, generator = improved.settled, improved.controls, improved.stops, improved.generator
        if settled and shortened == 1 and (discount or iteration):
            break
        shortened = max(shortened / _GROWTH, 1.0)
    return Stationary(a, stops, values, generator)


def solve_backward(
    chain: Chain, start: Strategy, after: Array, cold: bool, masses: Array | None = None
) -> tuple[Strategy, Array]:
    """Return the best response to what `start` takes as given, and its values at each time.

    `after` has the values at the last time. Unless it is `cold`, each step begins with the controls of `start`.
    With `masses`, the planner's multipliers come from them and from the values as they are found.
    """
    start, running = replace(start, scalars=start.scalars.copy()), chain.agent.running
    controls, stops, steps = start.controls.copy(), start.stops.copy(), len(start.times) - 1
    values = np.empty((steps + 1, chain.grid.size))
    values[steps] = after
    for n, t, dt in reversed(list(zip(range(steps), start.middles.tolist(), np.diff(start.times).tolist()))):
        interrupts.advance(steps - n, steps)
        if masses is not None:
            given, later = given_at(chain.agent, start, n, t), controls[min(n + 1, len(controls) - 1)]
            law = running.law(given, chain.x, later, GridMasses(chain.grid, masses[n]))
            implied = running.implied(law, chain.factors(given, values[n + 1], later)[0])[0]
            start.scalars[n, running.moments.stop :] = implied[running.moments.stop :]
        given, shift, right = given_at(chain.agent, start, n, t), 1 / dt + chain.agent.discount, values[n + 1] / dt
        source = min(n + 1, len(controls) - 1) if cold else n
        a, stopping, last = controls[source], stops[source], n == steps - 1
        generator = chain.generator(given, a)
        if (cold and last) or not np.isfinite(generator.cost.sum()):
            generator = chain.generator(given, a := chain.best_controls(given, values[n + 1], a, search=True))
        values[n] = values[n + 1]
        for _ in range(_MOST_ITERATIONS if cold and last else _MOST_IN_TIME):
            system = chain.system(generator, shift, stopping, stationary=False)
            values[n] = _solved(system, generator, stopping, right, shift, values[n])
            improved = _improved(chain, given, generator, a, stopping, values[n], right, shift, _SETTLED_IN_TIME)
            a, stopping, generator = improved.controls, improved.stops, improved.generator
            if improved.settled:
                break
        controls[n], stops[n] = a, stopping
    return replace(start, controls=controls, stops=stops), values


def values_under(chain: Chain, strategy: Strategy, start: Array) -> Array:
    """Return the model's own cost to go under a strategy, at each of its times.

    An average cost has only relative values, which are given the mean 0 in the law that `start` tends to.
    """
    agent, steps, average = chain.agent, len(strategy.times) - 1, 0.0
    values = np.zeros((steps + 1, chain.grid.size))
    if not strategy.endless:
        values[steps] = chain.final_costs(given_at_end(agent, strategy))[1]
    for n in reversed(range(len(strategy.controls))):
        interrupts.check()
        generator = chain.generator(given_at(agent, strategy, n, strategy.middles[n]), strategy.controls[n])
        generator, stops = replace(generator, cost=generator.own_cost), strategy.stops[n]
        if n < steps:
            inverse_step = 1 / (strategy.times[n + 1] - strategy.times[n])
        else:
            inverse_step = 0.0 if agent.discount else least_shift(generator)
        shift = inverse_step + agent.discount
        system = chain.system(generator, shift, stops, stationary=n == steps)
        if n == steps and agent.model.averaged:
            law = system.solve(shift * system.solve(shift * start, transposed=True), transposed=True)
            average = law @ generator.cost / law.sum()
        right = (values[n + 1] * inverse_step if n < steps else np.zeros(len(start))) - average
        values[n] = _solved(system, generator, stops, right, shift, values[n])
        if n == steps and agent.model.averaged:
            values[n] -= law @ values[n] / law.sum()
    return values


def hamiltonian_loss(chain: Chain, given: Given, values: Array, worse: Array, best: Array) -> Array:
    """Return, at each node, the rate at which one control loses against another. Penalties are left out."""
    own, least = (chain.generator(given, a) for a in (worse, best))
    loss = _hamiltonian(own, values) - _hamiltonian(least, values) - chain.penalties @ (own.breaches - least.breaches)
    return np.asarray(np.where(least.solid, 0.0, loss))


@dataclass(frozen=True)
class _Improved:
    settled: bool
    controls: Array
    stops: Array
    generator: Generator


def _solved(
    system: LinearSystem, generator: Generator, stops: Array, right: Array, shift: float, guess: Array
) -> Array:
    paid = np.where(stops, generator.stopping(stops, shift) * generator.stop_cost, 0.0) if stops.size else 0.0
    return system.solve(generator.cost + right + paid, guess)


def _improved(
    chain: Chain,
    given: Given,
    old: Generator,
    a: Array,
    stops: Array,
    values: Array,
    right: Array,
    shift: float,
    settled_change: float,
    search: bool = False,
) -> _Improved:
    best = chain.best_controls(given, values, a, search)
    new, settled = chain.generator(given, best) if len(a) else old, True
    if len(a):
        sizes = np.abs(a) + settled_change * chain.minimiser.sizes[:, None]
        settled = np.sqrt(np.mean(np.square((best - a) / sizes))) <= settled_change
    if not settled:
        gains = _hamiltonian(old, values) - _hamiltonian(new, values)
        rounding = 1e-14 * (old.total + new.total) * np.abs(values)
        negligible = _NO_GAIN * (np.abs(new.cost) + np.abs(new.cost).mean()) + rounding
        settled = (np.abs(gains) <= negligible)[~new.solid].all()
    if stops.size:
        going_on = (new.cost + right + new.applied(values)) / (shift + new.total)
        before, stops = stops, ((new.stop_cost < going_on - 1e-12 * np.abs(going_on)) & ~new.solid).astype(stops.dtype)
        settled &= np.array_equal(before, stops)
    return _Improved(bool(settled), best, stops, new)


def _hamiltonian(generator: Generator, values: Array) -> Array:
    return generator.cost + generator.applied(values) - generator.total * values
