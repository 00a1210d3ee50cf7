"""The proximal gradient loop of `descent`, run to an answer.

The loop descends until the residual is below the tolerance. Whenever the particles leave the box, or the time step is
too long for the dynamics, it goes on in a new stage. At a stationary control a subclass estimates the errors, and may
start a stage at a finer resolution.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fipde_cli.errors import NumericalError
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.spec import RESIDUALS_PER_ERROR
from fipde_cli.iteration.task import Task
from fipde_cli.kernels import heap
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.fipde import diagnostics, tuning
from fipde_cli.solvers.fipde.adjoint.protocol import AdjointSolver
from fipde_cli.solvers.fipde.descent import Descent, Point, State
from fipde_cli.solvers.fipde.stage import Answer, NextStage, Resolution, Stage, may_add_steps
from fipde_cli.solvers.fipde.step_rule import StepRule
from fipde_cli.solvers.fipde.stopping_rule import StoppingRule


@dataclass(frozen=True)
class LoopState:
    stage: Stage
    iterate: State
    row: Row | None = None
    evaluated: bool = False  # whether `row` is that of `iterate`. Otherwise the iterate begins a stage.
    first_cost: float = math.nan
    cost_scale: float = 0.0  # the size of a plausible change in the cost
    outcome: Outcome | None = None
    refinements: tuple[int, ...] = ()


class ProximalGradient(Solver[LoopState]):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._descent: tuple[Resolution, Descent] | None = None
        self._points: tuple[State, Iterator[Point]] | None = None  # those that follow this iterate

    @abstractmethod
    def adjoint_solver(self, level: Resolution, sample: Sample) -> AdjointSolver: ...

    def assess(self, outcome: Outcome, point: Point, stage: Stage, may_refine: bool) -> NextStage | None:
        """Estimate the errors of a finished descent into `outcome`. Return a finer stage if they are too large."""
        return None

    def descent(self, level: Resolution) -> Descent:
        if self._descent is None or self._descent[0] is not level:
            self._descent = None  # Its arrays are large, and the next one's are about to be made.
            heap.return_freed_memory()
            sample = draw(self.problem.model, level.particles, level.steps, generator(self.settings.seed, Stream.SOLVE))
            self._descent = level, Descent(self.problem, self.adjoint_solver(level, sample), sample)
        return self._descent[1]

    def init(self) -> LoopState:
        problem, s, base = self.problem, self.settings, self.task.base
        feedback, margin = base.policy if base else zero_control(problem), coverage.default_margin(problem)
        path = coverage.first_path(problem, feedback, s.time_steps, s.particles, s.seed, may_add_steps(self.task))
        box = coverage.fit_box(problem, path, margin, keep_domain=s.paper)
        level = Resolution(box, margin, len(path.laws) - 1, s.particles, s.nodes or 0, s.width or 0)
        del path
        phi = self.descent(level).solver.start(base.policy if base else None)
        return LoopState(Stage(level), State(phi, *self._rules()))

    def step(self, state: LoopState) -> LoopState:
        """A refinement that nobody asked for must not turn an answer into a failure, so then the answer stands."""
        fallback = None if self.settings.accuracy else state.stage.fallback
        try:
            state = self._advanced(state)
            if fallback is None or state.outcome is None or state.outcome.ended_well:
                return state
        except NumericalError:
            if fallback is None:
                raise
        return replace(state, row=fallback.row, outcome=fallback.outcome)

    def row(self, state: LoopState) -> Row:
        assert state.row is not None
        return state.row

    def done(self, state: LoopState) -> bool:
        return state.outcome is not None

    def cannot_continue(self, state: LoopState) -> str | None:
        return state.outcome.failure if state.outcome else None

    def finish(self, state: LoopState) -> Outcome:
        assert state.outcome is not None
        return _copy(state.outcome)

    def provisional(self, state: LoopState) -> Outcome:
        if state.stage.fallback:
            return _copy(state.stage.fallback.outcome)
        level = state.stage.resolution
        used = level.sizes() | {"tolerance": state.iterate.stop.tolerance}
        return Outcome(self.descent(level).solver.policy(state.iterate.phi), used=used)

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        if not history:
            return f"At the first guess, {error}."
        advice = " A smaller --step-size, or none, may help." if self.settings.step_size else ""
        return f"After iteration {history[-1].iteration}, {error}.{advice}"

    def _rules(self) -> tuple[StepRule, StoppingRule]:
        s, chosen = self.settings, self.task.given.tolerance is not None
        loosest = s.tolerance if chosen or s.paper else (s.accuracy or tuning.LOOSEST_ERROR) / RESIDUALS_PER_ERROR
        # Without a quadratic cost, a control that switches is flat at the switch however well it has converged.
        flat_demands_more = not chosen and bool(self.problem.quadratic.all())
        steps = StepRule(accelerated=s.method != "ipde", guarded=not s.paper, fixed=s.step_size)
        return steps, StoppingRule(s.tolerance, loosest, flat_demands_more)

    def _advanced(self, state: LoopState) -> LoopState:
        point = self._next_point(state)
        state = self._at(state, point)
        review = self._review(state, point)
        if not isinstance(review, NextStage):
            return replace(state, outcome=review)
        last = point.state
        steps = last.steps.restarted(last.steps.ceiling if point.stationary else tuning.NATURAL_STEP)
        del point
        self._points = None
        stage = replace(review.stage, moves=state.stage.moves + 1)
        phi = self.descent(stage.resolution).solver.start(review.start)
        first = State(phi, steps, last.stop.restarted(), iteration=last.iteration)
        if stage.resolution.sizes() != state.stage.resolution.sizes():
            state = replace(state, refinements=(*state.refinements, last.iteration))
        return replace(state, stage=stage, iterate=first, evaluated=False)

    def _next_point(self, state: LoopState) -> Point:
        if self._points is None or self._points[0] is not state.iterate:
            points = self.descent(state.stage.resolution).points(state.iterate)
            if state.evaluated:  # The run has resumed, and the gradient is not part of a checkpoint.
                next(points)
        else:
            points = self._points[1]
        point = next(points)
        self._points = point.state, points
        return point

    def _at(self, state: LoopState, point: Point) -> LoopState:
        iterate, measures = point.state, point.gradient.stationarity
        if state.row is None:  # The first cost may be 0, so the scale includes what a first step could gain.
            gain = self.problem.horizon * measures.curvature * measures.size**2
            state = replace(state, cost_scale=max(point.path.cost_size, gain))
        size = iterate.steps.fixed or iterate.steps.size / measures.curvature
        return replace(
            state,
            iterate=iterate,
            row=Row(iterate.iteration, iterate.cost, point.residual, size),
            evaluated=True,
            first_cost=state.first_cost if iterate.iteration else iterate.cost,
        )

    def _review(self, state: LoopState, point: Point) -> Outcome | NextStage | None:
        """Return the outcome if the loop ends here, a new stage if it needs one, and otherwise None."""
        stage, iteration = state.stage, point.state.iteration
        last = iteration >= self.task.last_iteration
        if failure := diagnostics.divergence(point, state.first_cost, state.cost_scale, last):
            return Outcome(failure=failure)
        policy = self.descent(stage.resolution).solver.policy(point.state.phi)
        self.task.observer.control(iteration, policy)
        ending = last or (not self.task.fixed_iterations and (point.stationary or point.stalled))
        may_move = not self.settings.paper and not last and stage.moves < tuning.MOST_MOVES
        if may_move:
            better = self._more_steps(stage.resolution, point, policy, ending) or self._better_box(stage, point, ending)
            if better:
                return NextStage(replace(stage, resolution=better, boundary_error=math.nan), policy)
        return self._conclude(state, point, policy, may_move) if ending else None

    def _conclude(self, state: LoopState, point: Point, policy: Policy, may_refine: bool) -> Outcome | NextStage:
        level, finer = state.stage.resolution, None
        used = level.sizes() | {"tolerance": point.state.stop.tolerance}
        outcome = Outcome(policy, point.gradient.adjoint, used=used, refinements=state.refinements)
        if self.task.fixed_iterations or point.acceptable:
            finer = self.assess(outcome, point, state.stage, may_refine and not self.task.fixed_iterations)
        else:
            outcome.unmet_rule = diagnostics.stall(point, state.first_cost, state.cost_scale)
        if finer and not finer.keeps_answer:
            return finer
        outcome.warnings += diagnostics.box_warnings(self.problem, level.box, point)
        if outcome.ended_well:
            outcome.warnings += diagnostics.error_warnings(self.task, outcome.control_error, point.residual)
        if not may_add_steps(self.task):
            needed = coverage.steps_needed(self.problem, policy, point.path)
            if needed > 2 * level.steps:
                outcome.warnings.append(f"The time step is long for these dynamics. Try --time-steps {needed}.")
        if finer is None:
            return outcome
        return replace(finer, stage=replace(finer.stage, fallback=Answer(self.row(state), outcome)))

    def _more_steps(self, level: Resolution, point: Point, policy: Policy, ending: bool) -> Resolution | None:
        if not (may_add_steps(self.task) and (ending or point.state.stop.waited == tuning.LONG_WAIT)):
            return None
        finer = replace(level, steps=coverage.steps_needed(self.problem, policy, point.path))
        return finer if finer.steps > level.steps and self.task.affords(**finer.sizes()) else None

    def _better_box(self, stage: Stage, point: Point, ending: bool) -> Resolution | None:
        level, settled = stage.resolution, ending or point.residual < tuning.NEAR_RESIDUAL
        escaped = coverage.escaped(self.problem, level.box, point.path, settled)
        if not (escaped or ending):
            return None
        box = coverage.fit_box(self.problem, point.path, level.margin)
        shrinks = coverage.oversized(level.box, box) and stage.moves < tuning.MOST_MOVES // 2
        return replace(level, box=box) if escaped or shrinks else None


def _copy(outcome: Outcome) -> Outcome:
    """The check adds to an outcome, and the state's own must stay as a checkpoint would restore it."""
    return replace(outcome, warnings=list(outcome.warnings))
