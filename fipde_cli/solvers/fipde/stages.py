"""The loop run to an answer, in stages: descend, assess, and go on in a better box or at a finer resolution."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from fipde_cli.errors import NumericalError
from fipde_cli.iteration.progress import Outcome, Row, Snapshot, restore_history, started
from fipde_cli.iteration.task import RESIDUALS_PER_ERROR, Task
from fipde_cli.kernels import heap
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.montecarlo.sample import Stream, draw, generator
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.fipde import verdicts
from fipde_cli.solvers.fipde.course import Course, restore
from fipde_cli.solvers.fipde.descent import Descent, Point, State
from fipde_cli.solvers.fipde.discretisation import Discretisation, Move
from fipde_cli.solvers.fipde.on_grid import MOST_UNASKED_REFINEMENTS, OnCells, OnGrid
from fipde_cli.solvers.fipde.on_network import OnNetwork
from fipde_cli.solvers.fipde.resolution import Resolution, may_add_steps
from fipde_cli.solvers.fipde.step_rule import NATURAL_STEP, StepRule
from fipde_cli.solvers.fipde.stopping_rule import StoppingRule

_KINDS: dict[str, type[Discretisation]] = {"grid": OnGrid, "emreg": OnCells, "linear": OnNetwork, "adam": OnNetwork}
_MOST_MOVES = 30
_LOOSEST_ERROR = 0.04  # that the eased tolerance may leave in the control
_SETTLED_RESIDUAL = 0.05  # Below this the particles are nearly where they will end up.
_LONG_WAIT = 15  # iterations without progress, after which the time step is looked at again


def solve(task: Task, snapshot: Snapshot | None) -> Outcome:
    return _Stages(task).run(snapshot)


class _Stages:
    course: Course

    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.settings = task, task.problem, task.settings
        self.kind = _KINDS[self.settings.solver](task)
        self.history: list[Row] = []

    def run(self, snapshot: Snapshot | None) -> Outcome:
        try:
            outcome = self._stages(snapshot)
        except NumericalError as error:
            advice = " A smaller --step-size, or none, may help." if self.settings.step_size and self.history else ""
            where = f"After iteration {self.history[-1].iteration}" if self.history else "At the first guess"
            outcome = Outcome("diverged", self.history, failure=f"{where}, {error}.{advice}")
        if outcome.failure and self.history and (retreat := self.course.retreat):
            return self.run(retreat | {"course.refinements": np.array(MOST_UNASKED_REFINEMENTS)})
        return outcome

    def _stages(self, snapshot: Snapshot | None) -> Outcome:
        if snapshot:
            self.history, (self.course, state) = restore_history(snapshot), restore(snapshot)
            descent = self._descent()
        else:
            self.course = Course(self._first_resolution())
            descent = self._descent()
            state = State(descent.solver.start(self.task.base.policy if self.task.base else None), *self._rules())
        clock = started(self.history)
        while True:
            for point in descent.points(state):
                self._record(point, time.perf_counter() - clock)
                if verdict := self._review(descent, point):
                    break
                del point  # Its arrays are large, and the next point's are about to be made.
            if not isinstance(verdict, Move):
                assert verdict is not None
                return verdict
            steps = point.state.steps.restarted(point.state.steps.ceiling if point.stationary else NATURAL_STEP)
            stop, iteration = point.state.stop.restarted(), point.state.iteration
            self.course = replace(verdict.course, moves=self.course.moves + 1)
            del point, descent, state
            heap.return_freed_memory()
            descent = self._descent()
            state = State(descent.solver.start(verdict.policy), steps, stop, iteration=iteration)

    def _rules(self) -> tuple[StepRule, StoppingRule]:
        s, chosen = self.settings, self.task.given.tolerance is not None
        loosest = s.tolerance if chosen or s.paper else (s.accuracy or _LOOSEST_ERROR) / RESIDUALS_PER_ERROR
        # Without a quadratic cost, a control that switches is flat at the switch however well it has converged.
        flat_demands_more = not chosen and bool(self.problem.quadratic.all())
        steps = StepRule(accelerated=s.method != "ipde", guarded=not s.paper, fixed=s.step_size)
        return steps, StoppingRule(s.tolerance, loosest, flat_demands_more)

    def _first_resolution(self) -> Resolution:
        s, feedback = self.settings, self.task.base.policy if self.task.base else zero_control(self.problem)
        path = coverage.first_path(self.problem, feedback, s.time_steps, s.particles, s.seed, may_add_steps(self.task))
        margin = coverage.default_margin(self.problem)
        box = coverage.fit_box(self.problem, path, margin, keep_domain=s.paper)
        return Resolution(box, margin, len(path.laws) - 1, s.particles, s.nodes or 0, s.width or 0)

    def _descent(self) -> Descent:
        level = self.course.resolution
        sample = draw(self.problem.model, level.particles, level.steps, generator(self.settings.seed, Stream.SOLVE))
        return Descent(self.problem, self.kind.solver(level, sample), sample)

    def _record(self, point: Point, seconds: float) -> None:
        state, measures = point.state, point.gradient.stationarity
        if not self.history:
            # The first cost may be 0, so the scale includes what a first step could gain.
            gain = self.problem.horizon * measures.curvature * measures.size**2
            self.course = replace(self.course, cost_scale=max(point.path.cost_size, gain))
        size = state.steps.fixed or state.steps.size / measures.curvature
        # A change of resolution repeats an iteration's row.
        self.history[state.iteration :] = [Row(state.iteration, state.cost, point.residual, size, seconds)]
        self.task.observer.iteration(self.history, partial(self.course.snapshot, state, self.history))

    def _review(self, descent: Descent, point: Point) -> Outcome | Move | None:
        s, state = self.settings, point.state
        last = state.iteration >= (s.max_iterations if s.iterations is None else s.iterations)
        if failure := verdicts.divergence(point, self.history[0].value, self.course.cost_scale, last):
            return Outcome("diverged", self.history, failure=failure)
        policy = descent.solver.policy(state.phi)
        self.task.observer.control(state.iteration, policy)
        ending = last or (s.iterations is None and (point.stationary or point.stalled))
        may_move = not s.paper and not last and self.course.moves < _MOST_MOVES
        if may_move and (better := self._more_steps(point, policy, ending) or self._better_box(point, ending)):
            return Move(replace(self.course, resolution=better, boundary_error=math.nan), policy)
        return self._conclude(descent, point, policy, may_move) if ending else None

    def _conclude(self, descent: Descent, point: Point, policy: Policy, may_move: bool) -> Outcome | Move:
        s, level = self.settings, self.course.resolution
        status = "converged" if s.iterations is None else "completed"
        outcome = Outcome(status, self.history, policy, point.gradient.adjoint)
        outcome.used = level.sizes() | {"tolerance": point.state.stop.tolerance}
        if s.iterations is None and not point.acceptable:
            outcome.status = "not_converged"
            outcome.failure = verdicts.stall(point, self.history[0].value, self.course.cost_scale)
        elif move := self.kind.assess(outcome, descent, point, self.course, may_move):
            return move
        verdicts.judge_box(outcome, self.problem, level.box, point)
        verdicts.judge_error(outcome, s, point.residual)
        if not may_add_steps(self.task):
            needed = coverage.steps_needed(self.problem, policy, point.path)
            if needed > 2 * level.steps:
                outcome.warnings.append(f"The time step is long for these dynamics. Try --time-steps {needed}.")
        return outcome

    def _more_steps(self, point: Point, policy: Policy, ending: bool) -> Resolution | None:
        level = self.course.resolution
        if not (may_add_steps(self.task) and (ending or point.state.stop.waited == _LONG_WAIT)):
            return None
        steps = coverage.steps_needed(self.problem, policy, point.path)
        finer = replace(level, steps=steps)
        return finer if steps > level.steps and self.task.affords(**finer.sizes()) else None

    def _better_box(self, point: Point, ending: bool) -> Resolution | None:
        level = self.course.resolution
        escaped = coverage.escaped(self.problem, level.box, point.path, ending or point.residual < _SETTLED_RESIDUAL)
        if not (escaped or ending):
            return None
        box = coverage.fit_box(self.problem, point.path, level.margin)
        shrinks = coverage.oversized(level.box, box) and self.course.moves < _MOST_MOVES // 2
        return replace(level, box=box) if escaped or shrinks else None
