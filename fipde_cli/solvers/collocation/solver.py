"""Direct collocation. Without noise, the best feedback from a start costs what the optimal path from it does:

    min  integral of f(t, x, a) + l(a) dt + g(x(T)),    dx/dt = b(t, x, a),    subject to the constraints.

The implicit midpoint rule makes this a nonlinear programme, which `interior_point` solves from many starts at once.
The control interpolates those paths, and away from them follows their neighbouring-extremal feedback. With noise that
is the certainty-equivalent control, which is optimal if the value function is quadratic over the noise's reach.

Each step halves the time steps, and doubles the starts if the interpolation is what loses. The gap is what the feedback
loses in simulation from other starts, against their own optimal paths, plus a third of the last change in the cost.
Refinement stops when that is a tenth of the tolerance and the constraints hold, or at a limit on the work.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.certificate import AIM, Certificate, cost_scale, tolerance_for
from fipde_cli.iteration.coupling import unsolved
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.model.language.features import VIOLATION_TOLERANCE
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.montecarlo.estimator import uncontrolled_cost
from fipde_cli.montecarlo.sample import Stream, generator, subdivided
from fipde_cli.montecarlo.trial import allowed_sample, check_starts, value_by_simulation
from fipde_cli.policies.field import distance
from fipde_cli.solvers.collocation import tuning
from fipde_cli.solvers.collocation.feedback import Checked, checked_feedback, duration_of, policy_of
from fipde_cli.solvers.collocation.guesses import Guesses
from fipde_cli.solvers.collocation.interior_point import Collocation, Scales
from fipde_cli.solvers.collocation.library import (
    CORNER,
    DRAWN,
    TESTED,
    Library,
    check_feasible,
    corners,
    first_mean_field,
    from_starts,
    in_equilibrium,
    resolved,
    scalars_of,
    with_near_misses,
    with_starts,
)
from fipde_cli.solvers.collocation.transcription import Transcription

_TOO_FEW_STEPS = " That is on the given time steps, and more may allow it: try a run without --time-steps."


@dataclass(frozen=True)
class CollocationState:
    times: Array
    scales: Scales
    library: Library
    iteration: int = -1
    checked: Checked | None = None
    costs: Array | None = None  # of each path
    size: float = 1.0
    change: float = math.inf  # of the cost, with the last halving of the steps
    control_error: float = math.inf
    loss_before: float = math.inf

    @property
    def cost(self) -> float:
        assert self.costs is not None
        return float(self.costs[(self.library.roles == DRAWN) & self.library.paths.solved].mean())


class CollocationSolver(Solver[CollocationState]):
    @cached_property
    def agent(self) -> Agent:
        return Agent(self.problem.model)

    @cached_property
    def _transcription(self) -> Transcription:
        return Transcription(self.agent)

    @cached_property
    def _sample(self) -> Array:
        count = max(tuning.SAMPLE, 2 * (self.task.given.particles or 0))
        drawn = 2 * count if self.agent.model.brownians else count  # With noise, the second half repeats the starts.
        sample = allowed_sample(self.agent, drawn, np.arange(2.0), generator(self.settings.seed, Stream.SOLVE))
        return sample.start[:, :count]

    @cached_property
    def _uncontrolled(self) -> float:
        if self._transcription.free or self.problem.model.prices:
            return math.inf
        return uncontrolled_cost(self.problem, self._first_times, self.settings.seed)

    @cached_property
    def _first_times(self) -> Array:
        """A number of steps that the user gave is that of the last level, which is the second."""
        timeline, given = self.problem.model.timeline, self.task.given.time_steps
        if self._transcription.free:
            return np.linspace(0, 1, (math.ceil(given / 2) if given else tuning.FIRST_STEPS) + 1)
        steps = math.ceil(given / 2) if given else max(tuning.FIRST_STEPS, timeline.steps_beside_breaks)
        return timeline.with_breaks(np.linspace(0, self.problem.horizon, steps + 1))

    @property
    def _last_barrier(self) -> float:
        return tuning.COUPLED_BARRIER if self.agent.coupled else tuning.LAST_BARRIER

    def init(self) -> CollocationState:
        agent, sample, times = self.agent, self._sample, self._first_times
        check_starts(agent)
        self.task.observer.stage("Looking for optimal paths")
        field = first_mean_field(agent, sample, len(times) - 1)
        guesses = Guesses(self._transcription, times, *scalars_of(agent, field), sample)
        problem, optima = guesses.optima(generator(self.settings.seed, Stream.OPEN_LOOP))
        spread = int((np.ptp(sample, axis=1) > 0).sum())
        usual = agent.model.timeline.particles(tuning.PATHS.get(spread, tuning.MANY_PATHS))
        count = (self.task.given.particles or max(usual // (1 if len(times) < 1000 else 4), 1)) if spread else 1
        tested = min(tuning.TESTED_PATHS, count // 2)
        groups = {
            CORNER: corners(agent.model, sample),
            TESTED: sample[:, sample.shape[1] - tested :],
            DRAWN: sample[:, :count],
        }
        roles = np.concatenate([np.full(starts.shape[1], role) for role, starts in groups.items()])
        paths, families = from_starts(
            problem, np.hstack(list(groups.values())), optima, np.arange(len(optima.x)), self._last_barrier
        )
        library = Library(paths, roles, families, field)
        if spread and self._transcription.free and paths.solved.any():
            library = with_near_misses(problem, library, self._last_barrier)
        return CollocationState(times, problem.scales, library)

    def step(self, old: CollocationState) -> CollocationState:
        state, given = replace(old, iteration=old.iteration + 1), self.task.given
        at_given_steps = given.time_steps and not given.accuracy and old.iteration > 0
        if old.checked is not None and not at_given_steps:
            state = self._refined(state)
        self.task.observer.stage(f"Solving for {len(state.library.roles)} paths on {len(state.times) - 1} steps")
        problem, library = self._problem(state), state.library
        if self.agent.coupled:
            library = in_equilibrium(problem, library)
        if library.residual < tuning.UNSOLVED:
            check_feasible(problem, library, _TOO_FEW_STEPS if given.time_steps else "")
        costs, sizes, _ = problem.costs(library.paths)
        state = replace(state, library=library, costs=costs, size=float(sizes[library.paths.solved].mean()))
        self.task.observer.stage("Following the control from other starts")
        checked = checked_feedback(
            problem, library, AIM * self._scale(state), generator(self.settings.seed, Stream.CHECK, state.iteration)
        )
        if old.checked is None or old.costs is None:
            return replace(state, checked=checked)
        both = np.flatnonzero(old.library.paths.solved & library.paths.solved[: len(old.costs)])
        ours = library.paths.a[both]
        theirs = old.library.paths.a[both].repeat((len(state.times) - 1) // (len(old.times) - 1), axis=1)
        change = abs(float(np.mean(costs[both] - old.costs[both]))) if len(state.times) > len(old.times) else old.change
        error = distance(*(table.reshape(-1, table.shape[2]).T for table in (theirs, ours))) / 2
        holds = old.checked.violation <= max(checked.violation, VIOLATION_TOLERANCE / 5)
        if holds and old.checked.loss + change < checked.loss:  # Shorter steps may make a switching feedback worse.
            checked = replace(old.checked, loss=old.checked.loss + change)
        return replace(state, checked=checked, change=change, control_error=error, loss_before=old.checked.loss)

    def row(self, state: CollocationState) -> Row:
        return Row(state.iteration, state.cost, min(self._gap(state) / self._scale(state), 1.0))

    def done(self, state: CollocationState) -> bool:
        given, gap = self.task.given, self._gap(state) / self._scale(state)
        assert state.checked is not None
        if state.iteration < 1 and state.library.residual < tuning.UNSOLVED:
            return False
        if (given.time_steps and not given.accuracy) or state.library.residual >= tuning.UNSOLVED:
            return True
        holds = state.checked.violation <= VIOLATION_TOLERANCE / 3
        accurate = state.control_error <= (given.accuracy or math.inf)
        if holds and accurate and gap <= (given.tolerance or AIM):
            return True
        sure = holds and accurate and not given.tolerance and gap <= tolerance_for(self.problem.model) / 2
        stalled = state.change < self._scale(state) * AIM and state.checked.loss > 0.7 * state.loss_before
        return (sure and (stalled or self._work(state) > tuning.AMPLE_WORK)) or (stalled and state.iteration > 2)

    def cannot_continue(self, state: CollocationState) -> str | None:
        length = 1.0 if self._transcription.free else self.problem.model.timeline.length
        within = 2 * len(state.times) <= tuning.MOST_STEPS * length and self._work(state) <= tuning.MOST_WORK * length
        return None if within or state.iteration < 1 else "more steps and paths would pass the limit on the work"

    def provisional(self, state: CollocationState) -> Outcome:
        if state.checked is None:
            return Outcome()
        problem, steps = self._problem(state), len(state.times) - 1
        used = {
            "time_steps": steps,
            "particles": int((state.library.roles == DRAWN).sum()),
            "tolerance": self.task.given.tolerance or AIM,
        }
        used |= {"span": duration_of(problem, state.library.paths)} if self._transcription.free else {}
        check = Certificate(
            self._gap(state), self._scale(state), "refinement", "local", tolerance_for(self.problem.model)
        )
        outcome = Outcome(
            policy_of(problem, state.checked.field), used=used, warnings=check_starts(self.agent), certificate=check
        )
        outcome.control_error = state.control_error if math.isfinite(state.control_error) else None
        outcome.multipliers = state.library.mean_field.final_scalars[: self.agent.terminal.conditions].tolist()
        if state.library.residual >= tuning.UNSOLVED:
            outcome.failure = unsolved(self.agent, state.library.residual)
        return outcome

    def finish(self, state: CollocationState) -> Outcome:
        outcome, problem = self.provisional(state), self._problem(state)
        assert outcome.policy and outcome.certificate
        self.task.observer.stage("Valuing the control on fresh starts")
        arguments = self.agent, outcome.policy, outcome.used, self.settings.seed
        outcome.valuation = found = value_by_simulation(*arguments)
        gap = outcome.certificate.gap
        if self.agent.coupled and self.problem.model.brownians:  # The paths' own moments leave out the noise.
            with suppress(NumericalError):
                gap += max(
                    abs(value_by_simulation(*arguments, final=problem.final).value - found.value) - found.error, 0
                )
        outcome.certificate = replace(outcome.certificate, gap=gap, violation=found.violation, violated=found.violated)
        return outcome

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        return f"In collocation, {error}."

    def _problem(self, state: CollocationState) -> Collocation:
        paths = state.library.paths
        given = scalars_of(self.agent, state.library.mean_field)
        return Collocation(
            self._transcription, state.times, state.scales, *given, paths.x[paths.solved][:4], paths.a[paths.solved][:4]
        )

    def _refined(self, state: CollocationState) -> CollocationState:
        library, old = state.library, state.library.paths
        assert state.checked is not None
        x = np.insert(old.x, np.arange(1, old.x.shape[1]), (old.x[:, 1:] + old.x[:, :-1]) / 2, axis=1)
        a, field = old.a.repeat(2, axis=1), library.mean_field
        field = replace(field, scalars=field.scalars.repeat(2, axis=0), rows=field.rows.repeat(2, axis=0))
        finer = replace(
            state,
            times=subdivided(state.times, 2),
            library=replace(library, paths=replace(old, x=x, a=a), mean_field=field),
        )
        problem = self._problem(finer)
        started = problem.started(x, a, tuning.WARM_BARRIER, old.costates.repeat(2, axis=1))
        paths = problem.solve(started, self._last_barrier, tuning.MOST_ITERATIONS)
        if not paths.solved.any():
            raise NumericalError("the interior-point method does not converge on shorter steps")
        library, count = replace(finer.library, paths=paths), int((library.roles == DRAWN).sum())
        loses = state.checked.loss > max(AIM * self._scale(state), state.change)
        loses |= state.checked.violation > VIOLATION_TOLERANCE / 3
        if loses and 1 < count <= tuning.SAMPLE // 4 and not self.task.given.particles:
            library = with_starts(problem, library, self._sample[:, count : 2 * count], DRAWN, self._last_barrier)
        return replace(finer, library=replace(library, paths=resolved(problem, library.paths, self._last_barrier)))

    def _gap(self, state: CollocationState) -> float:
        assert state.checked is not None
        return state.checked.loss + state.change / 3 + state.library.residual * self._scale(state)

    def _scale(self, state: CollocationState) -> float:
        assert state.costs is not None
        cost = float(state.costs[state.library.paths.solved[: len(state.costs)]].mean())
        return cost_scale(self.problem.model, cost, state.size, self._uncontrolled)

    def _work(self, state: CollocationState) -> float:
        """Return the work of a Newton step on the next level."""
        count, steps, controls = state.library.paths.a.shape
        passes = tuning.FIXED_POINT_PASSES if self.agent.coupled else 1
        point = tuning.POINT_OVERHEAD + (self._transcription.states + controls) ** 3
        return 2 * steps * (count * point * passes + tuning.STEP_OVERHEAD)
