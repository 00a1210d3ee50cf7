"""The Fokker-Planck equation dm/dt = A^T m by implicit steps, its stationary law A^T m = 0, and the costs under them.

Each step is the transpose of a backward one, so mass is conserved to rounding.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fipde_cli import interrupts
from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.model.language.graph import LAW_OPERATIONS
from fipde_cli.model.runtime.agent import Given
from fipde_cli.model.runtime.law import Law
from fipde_cli.policies.on_generator import Strategy
from fipde_cli.policies.tensor import GridMasses
from fipde_cli.schemes.generator.backward import Stationary, given_at, given_at_end, least_shift
from fipde_cli.schemes.generator.chain import Chain, Generator

_SETTLING_STEPS = 3  # Each is so long that it leaves 1e-4 or less of what has not yet settled.


@dataclass(frozen=True)
class Flow:
    """The population under a strategy. Totals are discounted, or are averages per unit of time where the cost is."""

    masses: Array  # (time, node)
    occupancy: Array  # the time spent at each node
    burden: Array  # the magnitude of the cost that is paid at each node
    costs: Array  # so far, at each time and then in all
    breaches: Array  # of each constraint on each agent
    left: Array  # the share that has exited or stopped by each time
    implied: Strategy  # with the mean-field terms that this flow gives
    imbalances: Array  # (step, condition)
    final_imbalances: Array

    @property
    def cost(self) -> float:
        return float(self.costs[-1])

    @property
    def size(self) -> float:
        return float(self.burden.sum())


def law_of(chain: Chain, given: Given, a: Array, masses: Array) -> Law:
    return chain.agent.running.law(given, chain.x, a, GridMasses(chain.grid, masses))


def invariant_law(chain: Chain, generator: Generator, start: Array) -> Array:
    """Return the law that this start tends to. Types, which never mix, keep their shares."""
    shift, masses = least_shift(generator), start
    system = chain.system(generator, shift, NO_ROWS, stationary=True)
    for _ in range(_SETTLING_STEPS):
        masses = np.maximum(system.solve(shift * masses, masses, transposed=True), 0)
    return masses / masses.sum()


def stationary_flow(chain: Chain, strategy: Strategy, solved: Stationary, start: Array, settled: bool) -> Flow:
    """Return the flow under a stationary strategy: from `start`, or if `settled` in the invariant law."""
    agent, generator, given = chain.agent, solved.generator, given_at(chain.agent, strategy, 0, 0.0)
    masses = invariant_law(chain, generator, start) if settled else start
    occupancy, paid = masses / (agent.discount or 1), generator.own_cost
    if not settled:
        occupancy, paid = _ever_after(chain, solved, masses)
    implied, imbalances = strategy, np.empty((1, 0))
    if agent.coupled:
        law = law_of(chain, given, solved.controls, masses)
        scalars, rows = _implied(chain, law, given, solved.values, solved.controls)
        implied = replace(strategy, scalars=scalars[None], rows=rows[None])
        imbalances = agent.running.imbalances(law.scalars)[None]
    paid = np.where(occupancy > 0, occupancy * paid, 0.0)
    costs, breaches = np.array([0.0, paid.sum()]), generator.breaches @ occupancy
    return Flow(masses[None], occupancy, np.abs(paid), costs, breaches, np.zeros(1), implied, imbalances, np.empty(0))


def solve_forward(
    chain: Chain, strategy: Strategy, start: Array, values: Array | None, after: Stationary | None
) -> Flow:
    """`values` give the planner's multipliers. `after` is what follows the last time on an infinite horizon."""
    agent, running, times, steps = chain.agent, chain.agent.running, strategy.times, len(strategy.times) - 1
    # Moments in the dynamics are taken from the flow itself, so that only the control's effect is left to iterate.
    live = any(node.uses & set(LAW_OPERATIONS) for node in agent.model.dynamics)
    masses, costs, left = np.empty((steps + 1, len(start))), np.zeros(steps + 2), np.zeros(steps + 1)
    masses[0], occupancy, burden = start, np.zeros(len(start)), np.zeros(len(start))
    scalars, rows, breaches = strategy.scalars.copy(), strategy.rows.copy(), np.zeros(len(chain.constraints))
    imbalances, weights = np.zeros((len(scalars), running.conditions)), _discounted_lengths(times, agent.discount)
    for n, (t, dt) in enumerate(zip(strategy.middles.tolist(), np.diff(times).tolist())):
        interrupts.check()
        given, a, stops = given_at(agent, strategy, n, t), strategy.controls[n], strategy.stops[n]
        if running.coupled:
            law = law_of(chain, given, a, masses[n])
            scalars[n], rows[n] = _implied(chain, law, given, None if values is None else values[n], a)
            if live:
                given.scalars[running.unknown[running.moments]] = scalars[n, running.moments]
        generator = chain.generator(given, a)
        system = chain.system(generator, 1 / dt, stops, stationary=False)
        masses[n + 1] = later = np.maximum(system.solve(masses[n] / dt, masses[n], transposed=True), 0)
        if running.conditions:  # A stock responds to a price only by the end of the step.
            imbalances[n] = running.imbalances(law_of(chain, given, a, later).scalars)
        rate, stopping = _cost_rate(generator, stops, 1 / dt)
        paid = np.where(later > 0, weights[n] * later * rate, 0.0)
        costs[n + 1], left[n + 1] = costs[n] + paid.sum(), left[n] + dt * later @ (generator.leaving + stopping)
        occupancy += weights[n] * later
        burden += np.abs(paid)
        breaches += weights[n] * generator.breaches @ later
    implied, final_imbalances = replace(strategy, scalars=scalars, rows=rows), np.empty(0)
    if after is not None:
        spent, rate = _ever_after(chain, after, masses[-1]) if agent.discount else (0 * start, 0 * start)
    else:
        given, spent = given_at_end(agent, strategy), masses[-1]
        if agent.terminal.coupled:
            law = agent.terminal.law(given, chain.x, masses=GridMasses(chain.grid, spent))
            final_scalars, final_rows = agent.terminal.implied(law)
            implied = replace(implied, final_scalars=final_scalars, final_rows=final_rows)
            final_imbalances = agent.terminal.imbalances(law.scalars)
        _, rate, final_breaches = chain.final_costs(given)
        breaches = np.r_[breaches, final_breaches @ spent]
    weight = math.exp(-agent.discount * times[-1])
    paid = np.where(spent > 0, weight * spent * rate, 0.0)
    costs[-1], occupancy = costs[-2] + paid.sum(), occupancy + (weight * spent if after else 0.0)
    return Flow(masses, occupancy, burden + np.abs(paid), costs, breaches, left, implied, imbalances, final_imbalances)


def _implied(chain: Chain, law: Law, given: Given, values: Array | None, a: Array) -> tuple[Array, Array]:
    agent = chain.agent
    if not agent.running.hamiltonian.reads_adjoint:
        return agent.running.implied(law)
    return agent.running.implied(
        law, chain.factors(given, np.zeros(chain.grid.size) if values is None else values, a)[0]
    )


def _ever_after(chain: Chain, solved: Stationary, masses: Array) -> tuple[Array, Array]:
    """Return the discounted time that these masses go on to spend at each node, and the cost's rate there."""
    shift = chain.agent.discount or least_shift(solved.generator)
    system = chain.system(solved.generator, shift, solved.stops, stationary=True)
    return np.maximum(system.solve(masses, transposed=True), 0), _cost_rate(solved.generator, solved.stops, shift)[0]


def _cost_rate(generator: Generator, stops: Array, shift: float) -> tuple[Array, Array]:
    """Return the rate of the model's own cost, with what stopping costs, and the rate of stopping."""
    stopping = generator.stopping(stops, shift)
    return generator.own_cost + (np.where(stops, stopping * generator.stop_cost, 0.0) if stops.size else 0.0), stopping


def _discounted_lengths(times: Array, discount: float) -> Array:
    return -np.diff(np.exp(-discount * times)) / discount if abs(discount) * times[-1] > 1e-6 else np.diff(times)


def masses_under(chain: Chain, strategy: Strategy, start: Array, times: Array) -> Array:
    """Return the masses at these times: the strategy's own, or any from its last time on."""
    masses = [start]
    for begin, end in pairwise(times.tolist()):
        interrupts.check()
        n = min(int(np.searchsorted(strategy.times, (begin + end) / 2)) - 1, len(strategy.controls) - 1)
        generator = chain.generator(given_at(chain.agent, strategy, n, (begin + end) / 2), strategy.controls[n])
        system = chain.system(generator, 1 / (end - begin), strategy.stops[n], stationary=False)
        masses.append(np.maximum(system.solve(masses[-1] / (end - begin), masses[-1], transposed=True), 0))
    return np.array(masses)
