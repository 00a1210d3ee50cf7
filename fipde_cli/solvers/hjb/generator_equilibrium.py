"""The coupled equations of `schemes.generator` on one grid.

The unknown is what agents take as given. Each evaluation solves the HJB equation under it and the Fokker-Planck
equation under the best response. A transition first finds the stationary state, whose values then end its horizon.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array, rms
from fipde_cli.iteration.coupling import Coupling, MeanField, Memory, Sizes
from fipde_cli.iteration.quasi_newton import Evaluation, Slopes, find_root
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.policies.field import Policy
from fipde_cli.policies.guess import first_guess
from fipde_cli.policies.on_generator import GeneratorField, Strategy
from fipde_cli.policies.paths import PathsField
from fipde_cli.policies.tensor import GridMasses
from fipde_cli.schemes.generator.backward import Stationary, given_at, given_at_end, solve_backward, solve_stationary
from fipde_cli.schemes.generator.chain import Chain
from fipde_cli.schemes.generator.forward import Flow, invariant_law, law_of, solve_forward, stationary_flow
from fipde_cli.schemes.generator.initial_law import initial_masses
from fipde_cli.schemes.generator.transfer import on_grid
from fipde_cli.solvers.hjb import tuning

_RARE = 1e-3  # of the largest mass, which is the least size of any
_CHECKED_STEPS = 8  # at which the rates under the final law must not be negative


@dataclass(frozen=True)
class GridSolution:
    strategy: Strategy
    values: Array  # (time, node)
    flow: Flow
    stationary: Stationary | None = None
    residual: float = 0.0  # of the fixed point, relative to the unknowns' sizes
    memories: tuple[Memory | None, Memory | None] = (None, None)  # of the stationary solve, and of the one in time


def has_transition(agent: Agent) -> bool:
    return agent.model.horizon == math.inf and agent.coupled and not agent.model.stationary


def last_row(strategy: Strategy) -> Strategy:
    """Return the stationary part of a strategy on an infinite horizon."""
    rows = {name: getattr(strategy, name)[-1:] for name in ("controls", "stops", "scalars", "rows")}
    return replace(strategy, times=np.zeros(1), **rows)


class GridProblem:
    """With a `policy`, the control is that one and any prices are its own, so that only the law is sought."""

    def __init__(self, chain: Chain, policy: Policy | None = None, tolerance: float = tuning.ROOT_TOLERANCE) -> None:
        self.chain, self.agent, self.policy, self.tolerance = chain, chain.agent, policy, tolerance
        self.start = initial_masses(chain)

    def solve(
        self, times: Array, earlier: Strategy | None, memories: tuple[Memory | None, Memory | None]
    ) -> GridSolution:
        """Solve on these times, from a strategy on any grid. The one time 0 asks for the stationary state alone."""
        model, cold = self.agent.model, earlier is None
        if model.horizon < math.inf:
            guess = self._first(times) if earlier is None else on_grid(earlier, self.chain.grid, times)
            found, memory = self._in_time(guess, None, cold, memories[1])
            return replace(found, memories=(None, memory))
        guess = (
            self._first(np.zeros(1)) if earlier is None else on_grid(last_row(earlier), self.chain.grid, np.zeros(1))
        )
        settled, memory = self._stationary(guess, cold, memories[0])
        if len(times) == 1:
            return replace(settled, memories=(memory, None))
        cold = earlier is None or len(earlier.times) == 1
        guess = on_grid(settled.strategy if earlier is None or cold else earlier, self.chain.grid, times)
        for name in ("controls", "scalars", "rows"):
            getattr(guess, name)[-1] = getattr(settled.strategy, name)[0]
        found, later_memory = self._in_time(guess, settled, cold, memories[1])
        flow = found.flow
        if not self.agent.discount:  # The transition adds nothing to an average cost.
            flow = replace(flow, costs=np.r_[flow.costs[:-1], settled.flow.cost], burden=settled.flow.burden)
        return replace(
            found, flow=flow, residual=max(found.residual, settled.residual), memories=(memory, later_memory)
        )

    def _stationary(self, guess: Strategy, cold: bool, memory: Memory | None) -> tuple[GridSolution, Memory | None]:
        chain, model, guess = self.chain, self.agent.model, self._held(guess)
        settled = model.stationary or model.averaged or self.agent.coupled

        def respond(strategy: Strategy, cold: bool) -> GridSolution:
            given, a, stops = given_at(self.agent, strategy, 0, 0.0), strategy.controls[0], strategy.stops[0]
            if self.policy:
                solved = Stationary(a, stops, np.zeros(chain.grid.size), chain.generator(given, a))
            else:
                solved = solve_stationary(chain, given, a, stops, cold)
            strategy = replace(strategy, controls=solved.controls[None], stops=solved.stops[None])
            flow = stationary_flow(chain, strategy, solved, self.start, settled)
            return GridSolution(strategy, solved.values[None], flow, solved)

        return self._fixed_point(respond, guess, cold, memory)

    def _in_time(
        self, guess: Strategy, settled: GridSolution | None, cold: bool, memory: Memory | None
    ) -> tuple[GridSolution, Memory | None]:
        chain, after, guess = self.chain, settled.stationary if settled else None, self._held(guess)
        if cold and self.agent.coupled and (settled or self._has_guess):
            implied = solve_forward(chain, guess, self.start, None, after).implied
            moments = guess.scalars.copy()
            moments[:, self.agent.running.moments] = implied.scalars[:, self.agent.running.moments]
            guess = replace(guess, scalars=moments) if settled else implied

        def respond(strategy: Strategy, cold: bool, masses: Array | None = None) -> GridSolution:
            if self.policy:
                values = np.zeros((len(strategy.times), chain.grid.size))
            else:
                last = after.values if after else chain.final_costs(given_at_end(self.agent, strategy))[0]
                strategy, values = solve_backward(chain, strategy, last, cold, masses)
            return GridSolution(strategy, values, solve_forward(chain, strategy, self.start, values, after), after)

        if self.agent.running.hamiltonian.reads_adjoint and not (self.policy or guess.rows.size):
            flow = solve_forward(chain, guess, self.start, None, after)
            return self._fixed_point_in_masses(respond, guess, cold, memory, flow)

        return self._fixed_point(respond, guess, cold, memory)

    def _fixed_point(
        self, respond: Callable[[Strategy, bool], GridSolution], guess: Strategy, cold: bool, memory: Memory | None
    ) -> tuple[GridSolution, Memory | None]:
        first = respond(guess, cold)
        if not self.agent.coupled:
            return first, None
        sizes = memory.sizes if memory else self._sizes(first)
        coupling = Coupling(self.agent, _mean_field(first.flow.implied), sizes, held=self.policy is not None)

        def evaluate(vector: Array, near: GridSolution | None) -> Evaluation:
            found = first if near is None else respond(replace(near.strategy, **vars(coupling.field(vector))), False)
            imbalances = found.flow.imbalances, found.flow.final_imbalances
            residual = coupling.residual(vector, _mean_field(found.flow.implied), imbalances)
            return Evaluation(vector, residual, found.flow.cost, found)

        in_space = (
            coupling.slopes_in_space(self.chain.grid, memory) if len(guess.times) == 1 and guess.rows.size else None
        )
        slopes = in_space or coupling.slopes(guess.middles, memory)
        start = coupling.vector(_mean_field(guess))
        tolerance = self.tolerance * (tuning.LOOSER_IN_TIME if len(guess.times) > 1 else 1)
        best, slopes = find_root(evaluate, start, None, slopes, tolerance, tuning.MOST_ROOT_ITERATES)
        implied = best.solution.flow.implied
        for n in range(0, len(implied.controls), max(len(implied.controls) // _CHECKED_STEPS, 1)):
            self.chain.check_rates(given_at(self.agent, implied, n, implied.middles[n]), implied.controls[n])
        return replace(best.solution, residual=rms(best.residual)), Memory(
            sizes, slopes, guess.middles, self.chain.grid if in_space else None
        )

    def _fixed_point_in_masses(
        self, respond: Callable[..., GridSolution], guess: Strategy, cold: bool, memory: Memory | None, flow: Flow
    ) -> tuple[GridSolution, Memory]:
        """With the law in the dynamics, the planner's multipliers depend on the values that they act on.

        An iteration that lags them amplifies errors as the dynamics do. So the masses are unknowns in their place.
        """
        moments, later = self.agent.running.moments, slice(self.agent.running.moments.stop, None)
        guess.scalars[:, moments] = flow.implied.scalars[:, moments]
        first, scale = respond(guess, cold, flow.masses), flow.masses.max(axis=0) + _RARE * flow.masses.max()
        sizes = memory.sizes if memory else self._sizes(first)
        coupling = Coupling(self.agent, _mean_field(first.flow.implied), sizes)
        length = len(start := coupling.vector(_mean_field(guess)))

        def evaluate(vector: Array, near: GridSolution | None) -> Evaluation:
            field, masses = coupling.field(vector[:length]), vector[length:].reshape(flow.masses.shape) * scale
            found = first if near is None else respond(replace(near.strategy, **vars(field)), False, masses.clip(0))
            implied = replace(_mean_field(found.flow.implied), scalars=found.flow.implied.scalars.copy())
            implied.scalars[:, later] = field.scalars[:, later]
            residual = coupling.residual(vector[:length], implied, (found.flow.imbalances, found.flow.final_imbalances))
            return Evaluation(vector, np.r_[residual, ((found.flow.masses - masses) / scale).ravel()], 0.0, found)

        slopes, start = coupling.slopes(guess.middles, None), np.r_[start, (flow.masses / scale).ravel()]
        slopes = Slopes(np.pad(slopes.directions, ((0, flow.masses.size), (0, 0))), None, np.ones(len(start)))
        tolerance = self.tolerance * tuning.LOOSER_IN_TIME
        best = find_root(evaluate, start, None, slopes, tolerance, tuning.MOST_ROOT_ITERATES, relaxing=True)[0]
        return replace(best.solution, residual=rms(best.residual)), Memory(sizes, slopes, guess.middles)

    def _sizes(self, found: GridSolution) -> Sizes:
        agent, strategy, flow = self.agent, found.strategy, found.flow
        duration = min(
            agent.model.horizon, 1 / agent.discount if agent.discount > 0 else 1.0 if strategy.endless else math.inf
        )
        masses = (flow.occupancy / flow.occupancy.sum() + flow.masses[0]) / 2
        middle = len(strategy.controls) // 2
        law = law_of(
            self.chain, given_at(agent, strategy, middle, strategy.middles[middle]), strategy.controls[middle], masses
        )
        final = agent.terminal.law(
            given_at_end(agent, strategy), self.chain.x, masses=GridMasses(self.chain.grid, flow.masses[-1])
        )
        cost = flow.size or 1.0
        running = agent.running.sizes(law, cost / duration, flow.implied.scalars)
        return Sizes(*zip(running, agent.terminal.sizes(final, cost, flow.implied.final_scalars[None])))

    @property
    def _has_guess(self) -> bool:
        return self.policy is not None or any(self.agent.model.start)

    def _held(self, strategy: Strategy) -> Strategy:
        """Return the strategy with the policy's own controls, stops, prices and multipliers, if there is a policy."""
        if self.policy is None:
            return strategy
        x, scalars, held = self.chain.x, strategy.scalars.copy(), self.agent.running.conditions
        times = np.append(strategy.middles[:-1], np.inf) if strategy.endless else strategy.middles
        if isinstance(field := self.policy.field, GeneratorField | PathsField):
            scalars[:, :held] = [field.scalars(t)[:held] for t in times]
        controls = np.array([self.agent.nonsmooth.prox(self.policy(min(t, 1e100), x), 0.0) for t in times])
        stops = np.array([self.policy.stops(t, x) for t in times], np.int8) if strategy.stops.size else strategy.stops
        return replace(strategy, controls=controls, stops=stops, scalars=scalars)

    def _first(self, times: Array) -> Strategy:
        """Return the model's first guess at the control, with the mean-field terms of the initial law under it."""
        agent, chain, model, size = self.agent, self.chain, self.agent.model, self.chain.grid.size
        steps, running, terminal = len(times) - (model.horizon < math.inf), agent.running, agent.terminal
        policy, masses = self.policy or first_guess(model), self.start
        a = policy(0.0, chain.x) if policy else agent.nonsmooth.prox(np.zeros((len(model.controls), size)), 0.0)
        y = chain.zero_factors()
        scalars, rows = running.implied(law_of(chain, running.given(0.0, running.first_guess), a, masses), y)
        if policy and model.horizon == math.inf and agent.coupled:  # The guess chooses among stationary equilibria.
            given = running.given(0.0, scalars, rows)
            masses = invariant_law(chain, chain.generator(given, a), masses)
            scalars, rows = running.implied(law_of(chain, given, a, masses), y)
        given = terminal.given(times[-1], terminal.first_guess, prices=scalars[: len(model.prices)])
        final = terminal.implied(terminal.law(given, chain.x, masses=GridMasses(chain.grid, masses)))
        stops = np.zeros(size if model.stop_cost else 0, np.int8)
        a, stops, scalars, rows = (np.repeat(row[None], steps, axis=0) for row in (a, stops, scalars, rows))
        return Strategy(chain.grid, times, a, stops, scalars, rows, *final)


def _mean_field(strategy: Strategy) -> MeanField:
    return MeanField(strategy.scalars, strategy.rows, strategy.final_scalars, strategy.final_rows)
