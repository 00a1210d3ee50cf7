"""The proximal loop run to an answer: it moves the box and refines the resolution as the problem needs."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fipde_cli.adjoint import archive
from fipde_cli.adjoint.field import Policy
from fipde_cli.adjoint.residual import held_out_residual
from fipde_cli.errors import NumericalError
from fipde_cli.methods import extrapolation, heap, region, resolution, verdicts
from fipde_cli.methods.descent import NATURAL_STEP, Descent, Point, Rule, State
from fipde_cli.methods.job import Base, Job
from fipde_cli.methods.progress import Observer, Outcome, Row, Snapshot, restore_history
from fipde_cli.methods.resolution import Resolution
from fipde_cli.model.problem import Problem
from fipde_cli.particles.euler import idle
from fipde_cli.particles.sample import Stream, draw, generator

_MOST_MOVES = 30
_MOST_UNASKED_REFINEMENTS = 2


@dataclass(frozen=True)
class _Move:
    """Go on at another resolution, from this control."""

    resolution: Resolution
    policy: Policy


@dataclass(frozen=True)
class _Course:
    """What the search has decided so far. With the loop's state and the history, it is all that a checkpoint needs."""

    resolution: Resolution
    moves: int = 0
    refinements: int = 0
    cost_scale: float = 0.0
    coarser: Policy | None = None  # the network's last answer, while --accuracy refines it
    retreat: Snapshot | None = None  # the last answer, to return to if a refinement that nobody asked for fails

    def snapshot(self, state: State, history: list[Row]) -> Snapshot:
        return {
            "history": np.array(history[: state.iteration + 1], float),
            "counters": np.array([self.moves, self.refinements, self.cost_scale]),
            **archive.nest("resolution", self.resolution.snapshot()),
            **archive.nest("state", state.snapshot()),
            **archive.nest("coarser", archive.pack_policy(self.coarser) if self.coarser else {}),
            **archive.nest("retreat", self.retreat or {}),
        }

    @classmethod
    def restore(cls, snapshot: Snapshot) -> "_Course":
        (moves, refinements, cost_scale), coarser = snapshot["counters"].tolist(), archive.part("coarser", snapshot)
        level = Resolution.restore(archive.part("resolution", snapshot))
        earlier = archive.unpack_policy(coarser) if coarser else None, archive.part("retreat", snapshot) or None
        return cls(level, int(moves), int(refinements), cost_scale, *earlier)


class Search:
    """Without `assess`, a grid solution is extrapolated but its error is not estimated."""

    course: _Course

    def __init__(self, job: Job, problem: Problem, base: Base | None, observer: Observer, assess: bool = True) -> None:
        self.job, self.problem, self.base, self.observer, self.assess = job, problem, base, observer, assess
        self.settings = s = job.sized(problem.pair_axes)
        assert s.tolerance is not None and s.max_iterations is not None
        loosest = s.tolerance if job.settings.tolerance or s.paper else (s.accuracy or 0.04) / 12
        # Without a quadratic cost, a control that switches is flat at the switch however well it has converged.
        flat_demands_more = job.settings.tolerance is None and bool(problem.quadratic.all())
        self.rule = Rule(s.method != "ipde", s.tolerance, loosest, s.step_size, not s.paper, flat_demands_more)
        self.last_iteration = s.max_iterations if s.iterations is None else s.iterations
        self.may_add_steps = not s.paper and (job.settings.time_steps is None or s.accuracy is not None)
        self.history: list[Row] = []

    def run(self, snapshot: Snapshot | None) -> Outcome:
        try:
            outcome = self._search(snapshot)
        except NumericalError as error:
            advice = " A smaller --step-size, or none, may help." if self.settings.step_size and self.history else ""
            where = f"After iteration {self.history[-1].iteration}" if self.history else "At the first guess"
            outcome = Outcome("diverged", self.history, failure=f"{where}, {error}.{advice}")
        if outcome.failure and self.history and (retreat := self.course.retreat):
            moves, _, cost_scale = retreat["counters"]
            return self.run(retreat | {"counters": np.array([moves, _MOST_UNASKED_REFINEMENTS, cost_scale])})
        return outcome

    def _search(self, snapshot: Snapshot | None) -> Outcome:
        if snapshot:
            self.history, self.course = restore_history(snapshot["history"]), _Course.restore(snapshot)
            descent, state = self._descent(), State.restore(archive.part("state", snapshot))
        else:
            self.course = _Course(self._first_resolution())
            descent = self._descent()
            state = State(descent.solver.start(self.base.policy if self.base else None))
        clock = time.perf_counter() - (self.history[-1].seconds if self.history else 0)
        while True:
            verdict = None
            for point in descent.points(state):
                self._record(point, time.perf_counter() - clock)
                if verdict := self._review(descent, point):
                    break
                del point  # Its arrays are large, and the next point's are about to be made.
            if not isinstance(verdict, _Move):
                assert verdict is not None
                return verdict
            ceiling = point.state.ceiling if point.stationary else NATURAL_STEP
            kept: Any = {"iteration": point.state.iteration, "flatness": point.state.flatness}
            self.course = replace(self.course, resolution=verdict.resolution, moves=self.course.moves + 1)
            del point, descent, state
            heap.return_freed_memory()
            descent = self._descent()
            state = State(descent.solver.start(verdict.policy), step=ceiling, ceiling=ceiling, **kept)

    def _first_resolution(self) -> Resolution:
        s, feedback = self.settings, self.base.policy if self.base else idle(self.problem)
        assert s.time_steps and s.particles
        path = region.first_path(self.problem, feedback, s.time_steps, s.particles, s.seed, self.may_add_steps)
        margin = region.default_margin(self.problem)
        box = region.fit_box(self.problem, path, margin, keep_domain=s.paper)
        return Resolution(box, margin, len(path.laws) - 1, s.particles, s.nodes or 0, s.width or 0)

    def _descent(self) -> Descent:
        r, s = self.course.resolution, self.settings
        sample = draw(self.problem.model, r.particles, r.steps, generator(s.seed, Stream.SOLVE))
        candidate = self.base.adjoint if self.base and s.candidate != "none" else None
        return Descent(self.problem, r.solver(self.problem, s, sample, candidate), sample, self.rule)

    def _record(self, point: Point, seconds: float) -> None:
        state, measures = point.state, point.gradient.stationarity
        if not self.history:
            # The first cost may be 0, so the scale includes what a first step could gain.
            gain = self.problem.horizon * measures.curvature * measures.size**2
            self.course = replace(self.course, cost_scale=max(point.path.cost_size, gain))
        row = Row(
            state.iteration,
            state.cost,
            point.residual,
            self.rule.fixed_step or state.step / measures.curvature,
            seconds,
        )
        self.history[state.iteration :] = [row]  # A change of resolution repeats an iteration's row.
        self.observer.iteration(self.history, partial(self.course.snapshot, state, self.history))

    def _review(self, descent: Descent, point: Point) -> Outcome | _Move | None:
        s, state, fixed_step = self.settings, point.state, self.rule.fixed_step is not None
        last = state.iteration >= self.last_iteration
        if failure := verdicts.divergence(point, self.history[0].value, self.course.cost_scale, fixed_step, last):
            return Outcome("diverged", self.history, failure=failure)
        policy = descent.solver.policy(state.phi)
        self.observer.control(state.iteration, policy)
        ending = last or (s.iterations is None and (point.stationary or point.stalled))
        may_move = not s.paper and not last and self.course.moves < _MOST_MOVES
        if may_move and (better := self._refit(point, policy, ending)):
            return _Move(better, policy)
        if not ending:
            return None
        level = self.course.resolution
        outcome = Outcome(
            "converged" if s.iterations is None else "completed", self.history, policy, point.gradient.adjoint
        )
        outcome.used = level.sizes() | {"tolerance": point.tolerance}
        move = None
        if s.iterations is None and not point.acceptable:
            outcome.status = "not_converged"
            outcome.failure = verdicts.stall(point, self.history[0].value, self.course.cost_scale, fixed_step)
        elif s.adjoint == "network":
            move = self._assess_network(outcome, descent, point, may_move)
        elif s.adjoint == "grid" and not s.paper and point.acceptable:
            move = self._assess_grid(outcome, descent, point, may_move and s.iterations is None)
        if move:
            return move
        if outcome.status == "converged" and self.assess and not self.problem.model.linear_quadratic:
            verdicts.judge_minimum(outcome, descent, point)
        verdicts.judge_box(outcome, self.problem, level.box, point)
        verdicts.judge_error(outcome, s, point.residual)
        if (
            not self.may_add_steps
            and (needed := region.steps_needed(self.problem, policy, point.path)) > 2 * level.steps
        ):
            outcome.warnings.append(f"The time step is long for these dynamics. Try --time-steps {needed}.")
        return outcome

    def _refit(self, point: Point, policy: Policy, ending: bool) -> Resolution | None:
        """A better box or time step for the present particles, if there is one."""
        level = self.course.resolution
        if self.may_add_steps and (ending or point.drifting or point.state.waited == 15):
            steps = region.steps_needed(self.problem, policy, point.path)
            if point.drifting or (point.stalled and not point.acceptable and not self.rule.fixed_step):
                steps = max(steps, min(4 * level.steps, region.MOST_STEPS))
            if steps > level.steps and replace(level, steps=steps).affordable(self.job, self.settings):
                return replace(level, steps=steps)
        escaped = region.escaped(self.problem, level.box, point.path, settled=ending or point.residual < 0.05)
        if escaped or ending:
            box = region.fit_box(self.problem, point.path, level.margin)
            if escaped or (region.oversized(level.box, box) and self.course.moves < _MOST_MOVES // 2):
                return replace(level, box=box)
        return None

    def _assess_grid(self, outcome: Outcome, descent: Descent, point: Point, may_move: bool) -> _Move | None:
        self.observer.stage("Extrapolating, and estimating the error")
        s, course = self.settings, self.course
        policy, errors = extrapolation.extrapolate(descent, point, s.seed, self.assess)
        outcome.policy, outcome.control_error = policy, errors.total if errors else None
        if not self.assess:
            return None
        may_move &= s.accuracy is not None or course.refinements < _MOST_UNASKED_REFINEMENTS
        finer = resolution.refine_grid(course.resolution, errors, self.job, s) if may_move else None
        if finer is None:
            verdicts.judge_grid(outcome, self.problem, course.resolution.box, errors)
            return None
        if finer.margin != course.resolution.margin:
            finer = replace(finer, box=region.fit_box(self.problem, point.path, finer.margin))
        retreat = None if s.accuracy else replace(course, retreat=None).snapshot(point.state, self.history)
        self.course = replace(course, refinements=course.refinements + 1, retreat=retreat)
        return _Move(finer, policy)

    def _assess_network(self, outcome: Outcome, descent: Descent, point: Point, may_move: bool) -> _Move | None:
        s, policy, random = self.settings, outcome.policy, generator(self.settings.seed, Stream.CHECK)
        assert policy is not None and outcome.adjoint is not None
        outcome.pde_residual, misfit = held_out_residual(self.problem, outcome.adjoint, policy, point.path, random)
        if self.course.coarser is not None:
            outcome.control_error = extrapolation.difference(self.course.coarser, policy, point.path)
        wanted = may_move and s.accuracy and (outcome.control_error is None or outcome.control_error > s.accuracy)
        if wanted and (finer := resolution.refine_network(self.course.resolution, self.job, s)):
            self.course = replace(self.course, coarser=policy)
            return _Move(finer, policy)
        level, error = self.course.resolution, extrapolation.time_step_error(descent, policy, point)
        if may_move and self.may_add_steps and s.iterations is None and error > resolution.DEFAULT_ACCURACY:
            finer = replace(level, steps=level.steps * (2 if error < 2 * resolution.DEFAULT_ACCURACY else 4))
            if finer.steps <= region.MOST_STEPS and finer.affordable(self.job, s):
                return _Move(finer, policy)
        verdicts.judge_network(outcome, s, misfit, error)
        return None
