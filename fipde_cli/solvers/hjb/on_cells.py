"""Models with a density, walls, an obstacle or an exit, by a Markov chain approximation on ever finer cells.

Each step halves the cells and the time steps, and solves the coupled equations of `schemes.markov_chain`,

    -dV/dt = min_a { f + l(a) + A(a) V },   dm/dt = A(a)^T m,

from the last level's control. With L_k the loss of level k - 1's control on level k, and r the factor by which those
losses fall, the gap is

    exploitability on level k + L_k / (r - 1).

The value is the Richardson extrapolation of the levels' costs. Refinement stops after three levels or more, when the
gap and the value's error are below a tenth of the tolerance and successive controls agree to the accuracy, or when the
next level is not worth its work. If a state has no noise, the control is then also followed in the true dynamics.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration import multistart
from fipde_cli.iteration.certificate import AIM, TOLERANCE, Certificate
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.settings import DEFAULT_ACCURACY, flag
from fipde_cli.iteration.task import Task
from fipde_cli.kernels import heap
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.field import Policy
from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import MarkovChain, solve_forward
from fipde_cli.schemes.markov_chain.simulation import needs_simulation, simulated_value
from fipde_cli.schemes.markov_chain.valuation import LEVELS, FlowSummary, extrapolated, layout_for
from fipde_cli.schemes.semi_lagrangian.step import ValueFunction
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.cell_fixed_point import (
    CellStart,
    Precision,
    cell_work,
    flow_distance,
    flow_scale,
    solve_on_cells,
)
from fipde_cli.solvers.hjb.cell_layout import LaidOut, LayoutSearch, diffuses_numerically
from fipde_cli.solvers.hjb.refinement import NO_FINER_GRID


@dataclass(frozen=True)
class CellState(LaidOut):
    iteration: int = -1
    levels: tuple[FlowSummary, ...] = ()
    dual: Array | None = None  # on the last level, if its iteration had a dual variable
    scale: float = 1.0
    exploitability: float = math.inf
    loss: float = math.inf  # of the previous level's control, on the last level
    gap: float = math.inf
    cost_change: float = 0.0  # over the last iterate that made progress
    control_error: float = math.inf
    finer_level_failed: bool = False
    stiff: bool = False

    def sizes_on(self, level: int) -> dict[str, int]:
        return {"nodes": self.layout.cells * 2**level, "time_steps": (len(self.layout.times) - 1) * 2**level}


class CellSolver(Solver[CellState]):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        given = task.given
        self.domain, self.aim = Domain(self.problem.model), given.tolerance or AIM
        # The user's sizes are those of the last level. With --accuracy, further levels may follow it.
        self.fixed = bool(given.nodes or given.time_steps) and not given.accuracy
        self.halvings = min(LEVELS - 1, task.last_iteration)

    def init(self) -> CellState:
        self.task.observer.stage("Laying out the cells")
        cells, steps = (
            size and max(math.ceil(size / 2**self.halvings), tuning.FEWEST_CELLS)
            for size in (self.task.given.nodes, self.task.given.time_steps)
        )
        return CellState(**vars(LayoutSearch(self.task, self.domain, cells, steps).run()))

    def step(self, old: CellState) -> CellState:
        if self.fixed and len(old.levels) == LEVELS:  # --iterations asks for more, on the same sizes.
            return self._repeated(old)
        state = self._refined(old)
        heap.return_freed_memory()
        if old.gap < math.inf and state.exploitability > max(TOLERANCE * state.scale, old.exploitability):
            gap = max(old.gap, state.loss)
            return replace(old, gap=gap, exploitability=state.exploitability, finer_level_failed=True)
        return state

    def row(self, state: CellState) -> Row:
        return Row(state.iteration, state.levels[-1].cost, min(state.gap / state.scale, 1.0), state.step)

    def done(self, state: CellState) -> bool:
        given, level = self.task.given, len(state.levels)
        if level < LEVELS or self.fixed:
            return level >= LEVELS
        if self._error(state) <= self.aim and state.control_error <= (given.accuracy or DEFAULT_ACCURACY):
            return True
        if state.exploitability > TOLERANCE * state.scale:  # Finer cells do not converge where coarse ones cannot.
            return True
        sizes = state.sizes_on(level)
        most = tuning.CELL_MOST_WORK if self._doubtful(state) else tuning.CELL_AMPLE_WORK
        work = cell_work(sizes["nodes"] ** self.problem.states, sizes["time_steps"], state.stiff)
        too_much = work > most * self.problem.model.timeline.length
        return too_much and not (given.accuracy or given.tolerance)

    def cannot_continue(self, state: CellState) -> str | None:
        level = len(state.levels)
        if state.finer_level_failed:
            return "the fixed-point iteration does not converge on finer cells"
        if level < LEVELS or self.fixed:
            return None
        return None if self.task.affords(doubtful=self._doubtful(state), **state.sizes_on(level)) else NO_FINER_GRID

    def finish(self, state: CellState) -> Outcome:
        """Where a simulation contradicts the chain, its value is the result, and the difference counts in the gap."""
        outcome = self._on_the_chain(state)
        if not (outcome.valuation and outcome.certificate and needs_simulation(self.problem.model)):
            return outcome
        self.task.observer.stage("Following the control in the true dynamics")
        chain, believed = state.layout.chain(self.problem, self.domain, len(state.levels) - 1), outcome.valuation
        flow = solve_forward(chain, chain.sampled(state.policy))
        found = simulated_value(chain, flow, state.policy, self.task.given.seed)
        if (excess := abs(found.value - believed.value) - found.error) > 0:
            outcome.certificate = replace(outcome.certificate, gap=state.gap + excess)
        if excess > believed.error or found.error < believed.error:
            outcome.valuation = found
        return outcome

    def _on_the_chain(self, state: CellState) -> Outcome:
        compared = len(state.levels) > 1  # One level alone says nothing of its error.
        sizes = state.sizes_on(max(len(state.levels) - 1, 0))
        return Outcome(
            policy=state.policy,
            used={**sizes, "tolerance": self.aim},
            warnings=[*state.warnings, *self._raised_sizes(sizes)],
            cycling=bool(state.levels) and state.exploitability > TOLERANCE * state.scale / 2,
            certificate=Certificate(state.gap, state.scale, "refinement"),
            control_error=state.control_error if compared else None,
            valuation=self._valuation(state) if compared else None,
        )

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        return f"On the cells, {error}."

    def _raised_sizes(self, used: dict[str, int]) -> Iterator[str]:
        for name, size in used.items():
            if self.fixed and not self.task.own_sizes and size > (asked := getattr(self.task.given, name) or size):
                yield (
                    f"{flag(name)} was raised from {asked} to {size}. The coarsest grid has 1/{2**self.halvings} as "
                    f"many, and needs a whole number, at least {tuning.FEWEST_CELLS}, and enough for every boundary."
                )

    def _refined(self, old: CellState) -> CellState:
        problem, level = self.problem, len(old.levels)
        chain = old.layout.chain(problem, self.domain, level)
        self.task.observer.stage(f"Solving the HJB equation on {' x '.join(map(str, chain.cells.shape))} cells")
        start = CellStart(old.policy, old.sizes, old.gain, tuning.STEP_GROWTH * old.step, self._finer_dual(old, chain))
        solution = solve_on_cells(chain, start, self._precision(old), self.task.given.seed)
        flow, progress, gain = solution.flow, solution.progress, old.gain
        if not math.isfinite(flow.cost):
            raise NumericalError("no control that was found has a finite cost")
        if level < LEVELS:
            with suppress(NumericalError):
                gain = abs(solve_forward(chain, chain.sampled(zero_control(problem))).cost - flow.cost)
        loss = progress.first_exploitability if problem.game else abs(progress.first_cost - flow.cost)
        return replace(
            old,
            iteration=level,
            policy=solution.policy(),
            gain=gain,
            step=solution.step,
            levels=(*old.levels, FlowSummary.of(chain, flow)),
            dual=solution.dual,
            stiff=solution.stiff,
            scale=flow_scale(chain, flow, gain),
            exploitability=solution.exploitability,
            loss=loss if level else math.inf,
            gap=solution.exploitability + loss / (self._fall(old.loss, loss) - 1) if level else math.inf,
            cost_change=progress.cost_change,
            control_error=flow_distance(chain, flow, old.policy) / 2,
        )

    def _repeated(self, old: CellState) -> CellState:
        """Go on with the fixed-point iteration on the last level, and keep its result if that is better."""
        chain, old = old.layout.chain(self.problem, self.domain, LEVELS - 1), replace(old, iteration=old.iteration + 1)
        start = CellStart(old.policy, old.sizes, old.gain, old.step, old.dual)
        solution = solve_on_cells(chain, start, self._precision(old), self.task.given.seed)
        if not solution.exploitability < old.exploitability:
            return old
        return replace(
            old,
            policy=solution.policy(),
            levels=(*old.levels[:-1], FlowSummary.of(chain, solution.flow)),
            dual=solution.dual,
            exploitability=solution.exploitability,
            gap=old.gap - old.exploitability + solution.exploitability,
            cost_change=solution.progress.cost_change,
        )

    def _fall(self, loss_before: float, loss: float) -> float:
        """Estimate the factor by which each further halving divides the loss."""
        if diffuses_numerically(self.problem.model) or not math.isfinite(loss_before):
            return tuning.LEAST_FALL
        return float(np.clip(loss_before / (loss + 1e-300), tuning.LEAST_FALL, tuning.GREATEST_FALL))

    def _precision(self, state: CellState) -> Precision:
        """The fixed point's error need only be far below that of the grid."""
        game = self.problem.game
        tightest = tuning.CELL_PRECISION_FOR_GAME if game else tuning.CELL_PRECISION_FOR_OPTIMUM
        tightest *= min(self.aim / AIM, 1)
        if len(state.levels) < 2:
            return Precision(tightest)
        allowed = tuning.OF_THE_GRIDS_ERROR * abs(state.levels[-1].cost - state.levels[-2].cost) / state.scale
        exploitability = float(np.clip(allowed**2 if game else allowed, tightest, tuning.ROUGH_EXPLOITABILITY))
        return Precision(exploitability, allowed)

    def _finer_dual(self, state: CellState, chain: MarkovChain) -> Array | None:
        """Interpolate the dual variable by cubics, since the population responds to its curvature."""
        if state.dual is None:
            return None
        coarser = state.layout.cells_at(self.domain, len(state.levels) - 1)
        spline = ValueFunction(coarser.centres, np.zeros(self.problem.states), coarser.filled(state.dual))
        return spline(chain.cells.x)

    def _valuation(self, state: CellState) -> Valuation:
        return extrapolated(state.levels, self.problem.model.exit is not None, state.cost_change + state.exploitability)

    def _error(self, state: CellState) -> float:
        return max(state.gap, self._valuation(state).error) / state.scale

    def _doubtful(self, state: CellState) -> bool:
        return state.gap > TOLERANCE * state.scale or self._error(state) > 2 * TOLERANCE


def exploitability_on_cells(problem: Problem, policy: Policy, cells: int, steps: int, seed: int) -> float:
    """Return what one agent gains by leaving a given control, on a grid of about these sizes."""
    domain = Domain(problem.model)
    layout = layout_for(problem, domain, policy, max(cells // 2, tuning.FEWEST_CELLS), max(steps // 2, 2))
    start = CellStart(policy, multistart.crossing_sizes(problem, layout.sides))
    chain = layout.chain(problem, domain, 1)
    return solve_on_cells(chain, start, Precision(0.0), seed, most_iterates=1).progress.first_exploitability
