"""Models with constraints, an infinite horizon, prices, stopping, discrete states or jumps, on ever finer grids.

Each step halves the gaps and the time steps of `schemes.generator`, and solves its coupled equations

    (rho - d/dt) V = min_a { f + l(a) + A(a) V },      dm/dt = A(a)^T m,

of which a stationary problem keeps only the right-hand sides. The value is the Richardson extrapolation of the grids'
costs. The gap is the larger of that extrapolation's error and a third of what the previous grid's control loses, plus
the residual of the fixed point. Refinement stops when the value, the population's means and the prices have settled, or
when the next grid is not worth its work. Agents then follow the control in the true dynamics, which measures the
violation, and any disagreement with the value counts in the gap.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.certificate import TOLERANCE, Certificate, cost_scale
from fipde_cli.iteration.coupling import Memory, unsolved
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.settings import DEFAULT_ACCURACY, flag
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.montecarlo.trial import check_starts
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.on_generator import Strategy
from fipde_cli.schemes.generator.extrapolation import extrapolated
from fipde_cli.schemes.generator.hamiltonian import Minimiser
from fipde_cli.schemes.generator.layout import Layout
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.generator_check import checked_in_simulation
from fipde_cli.solvers.hjb.generator_equilibrium import GridProblem
from fipde_cli.solvers.hjb.generator_layout import GeneratorLayoutSearch
from fipde_cli.solvers.hjb.generator_levels import Level, Measured, measured, with_exits
from fipde_cli.solvers.hjb.generator_policy import extrapolated_policy

LEVELS, KEPT_LEVELS = 3, 4  # The fewest that show two terms of the error, and enough to estimate what those leave.


@dataclass(frozen=True)
class GeneratorState:
    layout: Layout
    strategies: tuple[Strategy, ...]  # of the last levels. Before the first it is the pilot's.
    memories: tuple[Memory | None, Memory | None]
    sizes: Array  # of the controls
    nonconvex: bool
    iteration: int = -1
    levels: tuple[Level, ...] = ()
    last: Measured | None = None


class GeneratorSolver(Solver[GeneratorState]):
    @cached_property
    def agent(self) -> Agent:
        return Agent(self.problem.model)

    @cached_property
    def _minimiser(self) -> Minimiser:
        return Minimiser(self.agent)

    @property
    def _fixed(self) -> bool:
        given = self.task.given
        return bool(given.nodes or given.time_steps) and not given.accuracy

    @property
    def _exact(self) -> bool:
        """Whether there is nothing to refine: discrete states alone, with no time steps and no random sizes."""
        model = self.agent.model
        timed = model.horizon < math.inf or (self.agent.coupled and not model.stationary)
        return not (model.continuous or timed or any(jump.draw for jump in model.jumps))

    def init(self) -> GeneratorState:
        check_starts(self.agent)
        self.task.observer.stage("Laying out the grid")
        given, halvings = self.task.given, min(LEVELS - 1, self.task.last_iteration)
        gaps, steps = (
            size and max(math.ceil(size / 2**halvings), tuning.FEWEST_CELLS)
            for size in (given.nodes and given.nodes - 1, given.time_steps)
        )
        layout, found = GeneratorLayoutSearch(self._minimiser, gaps, steps).run()
        return GeneratorState(
            layout, (found.strategy,), found.memories, self._minimiser.sizes.copy(), self._minimiser.nonconvex
        )

    def step(self, old: GeneratorState) -> GeneratorState:
        if len(old.levels) >= (1 if self._exact else LEVELS if self._fixed else math.inf):
            return replace(old, iteration=old.iteration + 1)
        minimiser, level = self._minimiser, len(old.levels)
        minimiser.use_sizes(old.sizes)
        minimiser.nonconvex = old.nonconvex
        chain, times = old.layout.chain(minimiser, level), old.layout.times_at(self.agent.model, level)
        self.task.observer.stage(
            f"Solving the HJB equation on {' x '.join(str(len(axis)) for axis in chain.grid.axes)} nodes"
        )
        problem = GridProblem(chain)
        found = problem.solve(times, old.strategies[-1], old.memories)
        last = measured(problem, found, old.strategies[-1], level, old.last)
        strategies = (*old.strategies[1 - KEPT_LEVELS :], found.strategy) if level else (found.strategy,)
        return GeneratorState(
            old.layout,
            strategies,
            found.memories,
            old.sizes,
            minimiser.nonconvex,
            old.iteration + 1,
            (*old.levels, last.level),
            last,
        )

    def row(self, state: GeneratorState) -> Row:
        return Row(state.iteration, state.levels[-1].cost, min(self._gap(state) / self._scale(state), 1.0))

    def done(self, state: GeneratorState) -> bool:
        given, last = self.task.given, state.levels[-1]
        # A law that sits on single nodes leaves a residual, which falls as the grid is refined.
        *earlier, residual = (level.residual for level in state.levels[-LEVELS:])
        if self._exact or (len(earlier) == LEVELS - 1 and residual > max(tuning.UNSOLVED, max(earlier) / 2)):
            return True
        if len(state.levels) < LEVELS or self._fixed:
            return len(state.levels) >= LEVELS
        gap, law_error = self._gap(state) / self._scale(state), self._law_error(state)
        accurate = last.control_error <= (given.accuracy or DEFAULT_ACCURACY)
        if gap <= (given.tolerance or tuning.VALUE_AIM) and law_error <= tuning.LAW_AIM and accurate:
            return True
        # The limit on the work rises with the doubt: from the aims, to the digits that users read, to the status.
        # With discrete states alone, the shares are the result, and a further level only doubles the work.
        doubt = max(gap / tuning.READ_VALUE, law_error / tuning.READ_LAW)
        grave = gap > TOLERANCE / 2 or (law_error > TOLERANCE and not self.agent.model.continuous)
        most = tuning.GENERATOR_WORK[2 if grave else int(doubt > 1)] * self.problem.model.timeline.length
        return self._next_work(state) > most and not (given.accuracy or given.tolerance)

    def cannot_continue(self, state: GeneratorState) -> str | None:
        if len(state.levels) < LEVELS or self._fixed or self._exact:
            return None
        sizes = {name: 2 * size for name, size in self._sizes(state).items()}
        fits = self.task.affords(doubtful=self._gap(state) > TOLERANCE * self._scale(state), **sizes)
        return None if fits else "a finer grid does not fit in memory"

    def provisional(self, state: GeneratorState) -> Outcome:
        if state.last is None:
            return Outcome()
        used = self._sizes(state) | {"tolerance": self.task.given.tolerance or tuning.VALUE_AIM} | state.last.clock
        used["gaps"] = state.layout.gaps
        outcome = Outcome(extrapolated_policy(self.agent, state.strategies, state.last), used=used)
        outcome.warnings += [*check_starts(self.agent), *self._raised_sizes(state)]
        outcome.certificate = Certificate(
            self._gap(state), self._scale(state), "exact" if self._exact and not self.agent.coupled else "refinement"
        )
        outcome.control_error = 0.0 if self._exact else state.levels[-1].control_error if state.levels[1:] else None
        outcome.control_error = outcome.control_error if self.agent.model.controls else None
        value, error = self._value(state)
        last = state.levels[-1]
        outcome.valuation = Valuation(value, error if error < math.inf else last.size, last.cost, last.size, 0.0)
        if self.agent.model.leaves:
            outcome.valuation = with_exits(outcome.valuation, state.levels)
        finals = [strategy.final_scalars[: self.agent.terminal.conditions] for strategy in state.strategies]
        outcome.multipliers = extrapolated(finals)[0].tolist()
        if last.residual > TOLERANCE:  # A smaller one counts in the gap.
            outcome.failure = unsolved(self.agent, last.residual)
        return outcome

    def finish(self, state: GeneratorState) -> Outcome:
        outcome = self.provisional(state)
        assert state.last is not None
        if outcome.failure is None:
            self.task.observer.stage("Following the control in the true dynamics")
            checked_in_simulation(self.agent, outcome, state.last, state.levels, self.settings.seed)
        model, valuation = self.agent.model, outcome.valuation
        share = valuation.exit_share if valuation and model.horizon == math.inf and model.continuous[1:] else None
        if share is not None and share < 1 - tuning.UNSOLVED:
            outcome.warnings.append(
                f"{1 - share:.1%} of the agents do not leave while they are on the grid. They count as never leaving, "
                "so if some would come back from beyond it, exit_share and exit_time are too small."
            )
        law_error = self._law_error(state)
        if law_error > tuning.DOUBTFUL_LAW and len(state.levels) > 1 and not outcome.failure:
            outcome.warnings.append(
                f"The population's means and the prices are known only to {law_error:.1%} of their sizes."
            )
        return outcome

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        return f"On the grid, {error}."

    def _value(self, state: GeneratorState) -> tuple[float, float]:
        last = state.levels[-1]
        value, error = (last.cost, 0.0) if self._exact else extrapolated([level.cost for level in state.levels])
        return float(value), error + (last.residual + 1e-9) * last.size

    def _gap(self, state: GeneratorState) -> float:
        return max(self._value(state)[1], 0.0 if self._exact else state.levels[-1].loss / 3)

    def _law_error(self, state: GeneratorState) -> float:
        sizes = state.levels[-1].spreads
        if self._exact or (self.agent.model.leaves and self.agent.model.horizon == math.inf):  # No law remains.
            return 0.0
        return extrapolated([level.means / sizes for level in state.levels])[1]

    def _scale(self, state: GeneratorState) -> float:
        return cost_scale(self.problem.model, self._value(state)[0], state.levels[-1].size, math.inf)

    def _sizes(self, state: GeneratorState) -> dict[str, int]:
        level = max(len(state.levels) - 1, 0)
        sizes = {"time_steps": (len(state.layout.times) - 1) * 2**level}
        return sizes | ({"nodes": state.layout.gaps * 2**level + 1} if state.layout.axes else {})

    def _next_work(self, state: GeneratorState) -> float:
        model, last = self.agent.model, state.strategies[-1]
        nodes = last.grid.size * 2 ** len(model.continuous) * (state.last.work if state.last else 1)
        steps = 2 * (len(last.times) - 1) + tuning.STATIONARY_STEPS[len(model.continuous)] * last.endless
        passes = tuning.PLANNER_PASSES if self.agent.running.hamiltonian.reads_adjoint else tuning.FIXED_POINT_PASSES
        return (nodes + tuning.GENERATOR_STEP_OVERHEAD) * steps * (passes if self.agent.coupled else 1)

    def _raised_sizes(self, state: GeneratorState) -> list[str]:
        used, texts = self._sizes(state), []
        for name in ("nodes", "time_steps") if self._fixed else ():
            if (asked := getattr(self.task.given, name)) and not used.get(name):
                texts.append(f"{flag(name)} has no effect, since this problem has none.")
            elif asked and used[name] > asked:
                texts.append(f"{flag(name)} was raised from {asked} to {used[name]}, which three nested grids need.")
        return texts
