"""The proximal loop run to an answer: it moves the box, refines the resolution, and says how the solve ended."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fipde_cli.adjoint import archive
from fipde_cli.adjoint.box import Box
from fipde_cli.adjoint.field import Policy
from fipde_cli.adjoint.residual import held_out_residual
from fipde_cli.errors import NumericalError
from fipde_cli.methods import extrapolation, region, resolution
from fipde_cli.methods.descent import Descent, Point, Rule, State
from fipde_cli.methods.job import Base, Job
from fipde_cli.methods.progress import Observer, Outcome, Row, Snapshot, restore_history
from fipde_cli.methods.resolution import Resolution
from fipde_cli.model.problem import Problem
from fipde_cli.particles.euler import idle
from fipde_cli.particles.sample import Stream, draw, generator

_MOST_CHANGES = 30
_BLOWN_UP = 1e6
_DOUBTFUL_ERROR = 0.01
_DOUBTFUL_RESIDUAL, _FAILED_RESIDUAL = 0.1, 0.5


@dataclass(frozen=True)
class _Move:
    """Go on at another resolution, from this control."""

    resolution: Resolution
    policy: Policy


class Search:
    def __init__(self, job: Job, problem: Problem, base: Base | None, observer: Observer, assess: bool = True) -> None:
        self.job, self.problem, self.base, self.observer, self.assess = job, problem, base, observer, assess
        self.settings = s = job.sized(problem.pair_axes)
        assert s.tolerance is not None and s.max_iterations is not None
        self.rule = Rule(s.method != "ipde", s.tolerance, s.step_size, safeguards=not s.paper)
        self.last_iteration = s.max_iterations if s.iterations is None else s.iterations
        self.may_add_steps = not s.paper and (job.settings.time_steps is None or s.accuracy is not None)
        self.history: list[Row] = []
        self.changes = 0
        self.cost_scale = 0.0
        self.coarser: Policy | None = None  # the network's last answer, while --accuracy refines it

    def run(self, snapshot: Snapshot | None) -> Outcome:
        try:
            descent, state = self._restore(snapshot) if snapshot else self._begin()
            self.clock = time.perf_counter() - (self.history[-1].seconds if self.history else 0)
            while True:
                for point in descent.points(state):
                    self._record(point)
                    verdict = self._review(descent, point)
                    if verdict is not None:
                        break
                    del point  # Its arrays are large.
                if isinstance(verdict, Outcome):
                    return verdict
                assert verdict is not None
                before, self.resolution = point.state, verdict.resolution
                del point, descent, state
                descent, self.changes = self._descent(), self.changes + 1
                state = State(descent.solver.start(verdict.policy), iteration=before.iteration)
        except NumericalError as error:
            advice = " A smaller --step-size, or none, may help." if self.settings.step_size and self.history else ""
            where = f"After iteration {self.history[-1].iteration}" if self.history else "At the first guess"
            return Outcome("diverged", self.history, failure=f"{where}, {error}.{advice}")

    def _begin(self) -> tuple[Descent, State]:
        s, first = self.settings, self.base.policy if self.base else None
        assert s.time_steps and s.particles
        feedback = first or idle(self.problem)
        path = region.first_path(self.problem, feedback, s.time_steps, s.particles, s.seed, self.may_add_steps)
        margin = region.default_margin(self.problem)
        box = region.fit_box(self.problem, path, margin, keep_domain=s.paper)
        self.resolution = Resolution(box, margin, len(path.laws) - 1, s.particles, s.nodes or 0, s.width or 0)
        del path
        descent = self._descent()
        return descent, State(descent.solver.start(first))

    def _descent(self) -> Descent:
        r = self.resolution
        sample = draw(self.problem.model, r.particles, r.steps, generator(self.settings.seed, Stream.SOLVE))
        candidate = self.base.adjoint if self.base and self.settings.candidate != "none" else None
        return Descent(self.problem, r.solver(self.problem, self.settings, sample, candidate), sample, self.rule)

    def _record(self, point: Point) -> None:
        state, measures = point.state, point.gradient.stationarity
        if not self.history or state.iteration == 1:
            self.cost_scale = max(self.cost_scale, min(point.path.cost_size, 1e3 * self.cost_scale or math.inf))
        step = self.rule.fixed_step or state.step / measures.curvature
        row = Row(state.iteration, state.cost, point.residual, step, time.perf_counter() - self.clock)
        self.history[state.iteration :] = [row]  # A change of resolution repeats an iteration's row.
        self.observer.iteration(
            self.history, partial(self._snapshot, state, self.resolution, self.changes, self.coarser)
        )

    def _snapshot(self, state: State, level: Resolution, changes: int, coarser: Policy | None) -> Snapshot:
        return {
            "history": np.array(self.history[: state.iteration + 1], float),
            "counters": np.array([changes, self.cost_scale]),
            **archive.nest("resolution", level.snapshot()),
            **archive.nest("state", state.snapshot()),
            **archive.nest("coarser", archive.pack_policy(coarser) if coarser else {}),
        }

    def _restore(self, snapshot: Snapshot) -> tuple[Descent, State]:
        self.history = restore_history(snapshot["history"])
        self.changes, self.cost_scale = int(snapshot["counters"][0]), float(snapshot["counters"][1])
        self.resolution = Resolution.restore(archive.part("resolution", snapshot))
        if coarser := archive.part("coarser", snapshot):
            self.coarser = archive.unpack_policy(coarser)
        return self._descent(), State.restore(archive.part("state", snapshot))

    def _review(self, descent: Descent, point: Point) -> Outcome | _Move | None:
        s, state = self.settings, point.state
        if failure := self._divergence(point):
            return Outcome("diverged", self.history, failure=failure)
        policy = descent.solver.policy(state.phi)
        self.observer.control(state.iteration, policy)
        last = state.iteration >= self.last_iteration
        ending = last or (s.iterations is None and (point.stationary or point.stalled))
        if not s.paper and not last and self.changes < _MOST_CHANGES and (better := self._refit(point, policy, ending)):
            return _Move(better, policy)
        if not ending:
            return None
        outcome = Outcome(
            "converged" if s.iterations is None else "completed", self.history, policy, point.gradient.adjoint
        )
        outcome.used = self.resolution.sizes()
        if s.iterations is None and not point.stationary:
            outcome.status, outcome.failure = "not_converged", self._stall(point)
        elif s.adjoint == "network":
            return self._assess_network(outcome, point) or self._finish(outcome, point)
        elif s.adjoint == "grid" and not s.paper and point.residual <= self.rule.tolerance:
            return self._assess_grid(outcome, descent, point) or self._finish(outcome, point)
        return self._finish(outcome, point)

    def _divergence(self, point: Point) -> str | None:
        state, first = point.state, self.history[0].value
        where = f"At iteration {state.iteration}, the cost went from {first:.4g} to {state.cost:.4g}"
        if state.cost < first - _BLOWN_UP * (self.cost_scale or math.inf):
            return f"{where} and keeps falling: the problem looks unbounded below. {UNBOUNDED_ADVICE}"
        rise = state.cost - first
        ended_above = state.iteration >= self.last_iteration and rise > 0.25 * self.cost_scale
        if self.rule.fixed_step and self.cost_scale and (rise > 1e3 * self.cost_scale or ended_above):
            return f"{where}: the steps overshoot. Try a smaller --step-size, or leave the choice to the solver."
        return None

    def _refit(self, point: Point, policy: Policy, ending: bool) -> Resolution | None:
        """A better box or time step for the present particles, if there is one."""
        level = self.resolution
        if self.may_add_steps and (ending or point.state.waited == 15):
            steps = region.steps_needed(self.problem, policy, point.path)
            if steps > level.steps and replace(level, steps=steps).affordable(self.job, self.settings):
                return replace(level, steps=steps)
        # Early iterates overshoot, so the box follows them only when they go far.
        escaped = region.escape(level.box, point.path) > (0.01 if ending or point.residual < 0.05 else 0.2)
        if escaped or ending:
            box = region.fit_box(self.problem, point.path, level.margin)
            if escaped or (region.oversized(level.box, box) and self.changes < _MOST_CHANGES // 2):
                return replace(level, box=box)
        return None

    def _stall(self, point: Point) -> str:
        state = point.state
        text = (
            f"After {state.iteration} iterations the residual is {point.residual:.2g}, not {self.rule.tolerance:.2g}."
        )
        if self.rule.fixed_step:
            return f"{text} Try another --step-size, or leave the choice to the solver."
        if state.gain > 1e-3 * point.gradient.stationarity.worth:
            return f"{text} The cost is still falling, so the problem may be unbounded below. {UNBOUNDED_ADVICE}"
        if point.stalled:
            return f"{text} It has stopped falling. Try more --time-steps, or a small quadratic cost on each control."
        return f"{text} Try a larger --max-iterations or --tolerance."

    def _assess_grid(self, outcome: Outcome, descent: Descent, point: Point) -> _Move | None:
        self.observer.stage("Extrapolating, and estimating the error")
        policy, errors = extrapolation.extrapolate(descent, point, self.settings.seed, self.assess)
        outcome.policy, outcome.control_error = policy, errors.total if errors else None
        if not self.assess:
            return None
        if self.settings.iterations is None and self.changes < _MOST_CHANGES:
            finer = resolution.refine_grid(self.resolution, errors, self.job, self.settings)
            if finer is not None and finer.margin != self.resolution.margin:
                finer = replace(finer, box=region.fit_box(self.problem, point.path, finer.margin))
            if finer is not None:
                return _Move(finer, policy)
        if errors is None:
            outcome.warnings.append(
                "The control's error could not be estimated, because the problem does not solve on a coarser grid. "
                "Compare with a run on more --time-steps and --nodes."
            )
        elif errors.boundary > _DOUBTFUL_ERROR / 2:
            box = self.resolution.box
            wider = region.describe(self.problem, box.low - box.width / 2, box.high + box.width / 2, ~box.periodic)
            outcome.warnings.append(
                f"The box's boundary changes the control by {errors.boundary:.1%}. Try the domain {wider}."
            )
        return None

    def _assess_network(self, outcome: Outcome, point: Point) -> _Move | None:
        s, random = self.settings, generator(self.settings.seed, Stream.CHECK)
        assert outcome.policy is not None and outcome.adjoint is not None
        outcome.pde_residual, misfit = held_out_residual(
            self.problem, outcome.adjoint, outcome.policy, point.path, random
        )
        if self.coarser is not None:
            outcome.control_error = extrapolation.difference(self.coarser, outcome.policy, point.path)
        if s.accuracy and (outcome.control_error is None or outcome.control_error > s.accuracy):
            finer = resolution.refine_network(self.resolution, self.job, s)
            if finer is not None:
                self.coarser = outcome.policy
                return _Move(finer, outcome.policy)
        advice = (
            "Try more --adam-steps" if s.trainer == "adam" else "Try a larger --width, --accuracy, or a narrower domain"
        )
        text = f"The network leaves {misfit:.0%} of the adjoint equation unsolved near the particles"
        if not misfit < _FAILED_RESIDUAL and not s.paper:
            outcome.status, outcome.failure = "not_converged", f"{text}. {advice}."
        elif misfit > _DOUBTFUL_RESIDUAL:
            outcome.warnings.append(f"{text}, so the control may be inaccurate. {advice}.")
        return None

    def _finish(self, outcome: Outcome, point: Point) -> Outcome:
        s, error, warnings = self.settings, outcome.control_error, outcome.warnings
        warnings += _box_warnings(self.problem, self.resolution.box, point)
        if s.accuracy and outcome.failure is None and (error is None or error > s.accuracy):
            reached = "could not be estimated" if error is None else f"is estimated at {error:.2g}"
            outcome.status = "not_converged"
            outcome.failure = (
                f"The control's error {reached}, above --accuracy {s.accuracy:g}. Refining further is too large."
            )
        elif error is not None and error > max(_DOUBTFUL_ERROR, s.accuracy or 0):
            warnings.append(f"The control's error is estimated at {error:.1%}. Use --accuracy to refine it further.")
        if outcome.status == "completed" and s.method != "emreg" and point.residual > 0.05 and not s.paper:
            warnings.append(f"The iterations ended far from stationary: the residual is {point.residual:.2g}.")
        if not self.may_add_steps and not s.paper and outcome.policy is not None:
            needed = region.steps_needed(self.problem, outcome.policy, point.path)
            if needed > 2 * self.resolution.steps:
                warnings.append(f"The time step is long for these dynamics. Try --time-steps {needed}.")
        return outcome


UNBOUNDED_ADVICE = "Try a shorter horizon, a larger cost on the control, or bounds on it."


def _box_warnings(problem: Problem, box: Box, point: Point) -> list[str]:
    low, high = region.extent(point.path)
    slack = 0.01 * box.width
    left = (low < box.low - slack) | (high > box.high + slack)
    domains: list[Any] = [state.domain or sides for state, sides in zip(problem.model.states, zip(box.low, box.high))]
    moved = ([box.low, box.high] != np.array(domains).T).any(axis=0)
    warnings = []
    if left.any():
        needed = region.describe(problem, np.minimum(low, box.low), np.maximum(high, box.high), left)
        warnings.append(
            f"Particles leave the box, where the control is not computed. The domain needs at least {needed}."
        )
    if moved.any():
        warnings.append(
            f"The given domain does not suit the particles, so the box was changed to "
            f"{region.describe(problem, box.low, box.high, moved)}."
        )
    return warnings
