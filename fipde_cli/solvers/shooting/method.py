"""Shooting: race several first controls, then train the winner in ever longer lessons until its check passes."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.optimality import LOCAL_TOLERANCE, NETWORK_ACCURACY, Gap, judge_accuracy
from fipde_cli.iteration.progress import Outcome, Row, Snapshot, restore_history, started
from fipde_cli.iteration.task import Task
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.sample import Stream, generator, subdivided
from fipde_cli.policies import archive
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.shooting.check import LocalCheck, local_check
from fipde_cli.solvers.shooting.course import Course, InitialPolicy
from fipde_cli.solvers.shooting.scores import can_score
from fipde_cli.solvers.shooting.training import TrainingStage, scores_help, train

_AIM = LOCAL_TOLERANCE / 3  # since a gap is only an estimate
_SURE = 2 * _AIM  # a gap that leaves the status in no doubt
# In time steps of a whole batch: while the status is in doubt, and for what is only wished for.
_MOST_WORK, _AMPLE_WORK = 1.3e5, 1e5
_RIVALRY = 0.5  # of the cost's scale. A first control that is behind by more is not trained.
_HEAT, _HEATED_LESSONS = 2.0, 3
_RATE_PER_ERROR, _LEAST_RATE = 3.0, 0.2  # as shares of the first rate
_DOUBTFUL_ERROR = 0.15


@dataclass(frozen=True)
class _Standing:
    policy: Policy
    found: LocalCheck
    cost: float  # on the course's sample
    unit: float
    forks: bool  # whether noise chooses between several paths, so that the cost to go has ridges
    caution: float = 1.0  # a factor of the rate, which falls with each lesson that does harm
    work: float = 0.0
    halvings: int = 0  # of the time step

    def snapshot(self, history: list[Row], tried: dict[str, int]) -> Snapshot:
        arrays = archive.nest("policy", archive.pack_policy(self.policy)) | {"history": np.array(history, float)}
        numbers = archive.nest("own", archive.numbers_of(self)) | archive.nest("found", archive.numbers_of(self.found))
        return arrays | numbers | archive.nest("tried", {origin: np.array(count) for origin, count in tried.items()})

    @staticmethod
    def restore(snapshot: Snapshot) -> "_Standing":
        policy, found = archive.unpack_policy(archive.part("policy", snapshot)), archive.values_of("found", snapshot)
        return _Standing(policy, LocalCheck(**found), **archive.values_of("own", snapshot))


def solve(task: Task, snapshot: Snapshot | None) -> Outcome:
    history = restore_history(snapshot)
    try:
        return _School(task, history).run(snapshot)
    except NumericalError as error:
        return Outcome("diverged", history, failure=f"In shooting, {error}.")


def lead(task: Task, policy: Policy) -> tuple[float, dict[str, int]]:
    """How much less than this policy the best first control costs untrained, and the starts that were tried."""
    course = Course(task)
    candidates, tried = course.candidates()
    return course.cost(policy) - course.cost(replace(candidates[0].policy, variate_coefficients=None)), tried


class _School:
    def __init__(self, task: Task, history: list[Row]) -> None:
        self.task, self.problem, self.settings, self.history = task, task.problem, task.settings, history
        self.clock = started(history)
        task.observer.stage("Looking for first controls")
        self.course = Course(task)

    def run(self, snapshot: Snapshot | None) -> Outcome:
        if snapshot:
            standing, tried = _Standing.restore(snapshot), archive.values_of("tried", snapshot)
            assert standing.policy.times is not None
            self.course.use(subdivided(standing.policy.times, 2**standing.halvings))
        else:
            candidates, tried = self.course.candidates()
            standing = self._winner(candidates)
            self._record(standing, tried)
        while not self._done(standing):
            standing = self._taught(standing)
            self._record(standing, tried)
        return self._outcome(standing, tried)

    def _winner(self, candidates: list[InitialPolicy]) -> _Standing:
        """Distinct paths race through the same short lesson.

        With noise the best control may use several. If a choice among them leads and passes a check that sees ridges,
        no race is needed. Otherwise no control, trained in stronger noise, stands for that.
        """
        s, course, leader = self.settings, self.course, candidates[0]
        if leader.tracks > 1 and can_score(self.problem):
            ready = _Standing(leader.policy, self._checked(leader.policy, True), leader.cost, leader.unit, False)
            if ready.found.gap <= _SURE * self._scale(ready):
                return ready
        behind = _RIVALRY * course.scale(leader.cost, abs(leader.cost))
        rivals = [e for e in candidates if e.tracks and e.cost <= leader.cost + behind]
        forks = len(rivals) > 1 and bool(self.problem.model.brownians)
        if forks and not self.problem.mean_field:
            racers = [rivals[0], *(e for e in candidates if not e.tracks)]
        elif len(rivals) > 1 and not self.problem.model.deterministic:
            racers = rivals + [e for e in candidates if forks and not e.tracks]
        else:
            racers = []
        self.task.observer.stage("Racing the first controls")
        for candidate in racers:
            steps, heat = (s.adam_steps, 1.0) if candidate.tracks else (_HEATED_LESSONS * s.adam_steps, _HEAT)
            stage = TrainingStage(steps, s.batch * (1 if candidate.tracks else 2), s.learning_rate, course.times, heat)
            policy = train(self.problem, candidate.policy, stage, generator(s.seed, Stream.BATCH))
            candidates = [*candidates, replace(candidate, policy=policy, cost=course.cost(policy))]
        best = min(candidates, key=lambda candidate: candidate.cost)
        return _Standing(best.policy, self._checked(best.policy), best.cost, best.unit, forks)

    def _steps(self, standing: _Standing) -> int:
        return int(self.settings.adam_steps * 2 ** (len(self.history) - 1 + standing.forks))

    def _done(self, standing: _Standing) -> bool:
        given, lessons = self.task.given, len(self.history) - 1
        if given.iterations is not None or lessons >= (given.max_iterations or math.inf):
            return lessons >= (given.iterations or 0)
        gap = standing.found.gap / self._scale(standing)
        accurate = standing.found.control_error <= (given.accuracy or NETWORK_ACCURACY)
        if gap <= (given.tolerance or _AIM) and accurate and (lessons or not standing.forks):
            return True
        doubtful = not gap <= _SURE or given.accuracy or given.tolerance
        most = math.inf if given.max_iterations else _MOST_WORK if doubtful else _AMPLE_WORK
        return (
            lessons > 0 and standing.work + self._steps(standing) * len(self.course.times) * (1 + standing.forks) > most
        )

    def _taught(self, old: _Standing) -> _Standing:
        s, course = self.settings, self.course
        if self._needs_finer_steps(old):
            course.use(subdivided(course.times, 2))
            old = replace(old, cost=course.cost(old.policy), halvings=old.halvings + 1)
        steps = s.adam_steps if self.task.given.iterations else self._steps(old)
        self.task.observer.stage(f"Training for {steps} steps")
        share = np.clip(_RATE_PER_ERROR * math.sqrt(old.found.gap / old.unit), _LEAST_RATE, 1)
        # Few paths come near a ridge, and only they tell where it should lie. So ridges need more paths and steps.
        allowed = 0.0 if old.forks or old.caution < 1 else math.sqrt(old.found.gap * old.found.size) / 4
        times, batch = self._lesson_times(old.policy, old.cost, allowed), s.batch * (1 + old.forks)
        stage = TrainingStage(steps, batch, s.learning_rate * share * old.caution, times)
        scored = scores_help(self.problem, old.policy, stage, generator(s.seed, Stream.BATCH, len(self.history), 1))
        stage = replace(stage, scored=scored)
        policy = train(self.problem, old.policy, stage, generator(s.seed, Stream.BATCH, len(self.history)))
        cost, old = course.cost(policy), replace(old, work=old.work + steps * len(times) * (1 + old.forks))
        # Of two that cannot be told apart, the one that has trained for longer has the better control.
        if not (math.isfinite(cost) if self.problem.game else cost <= old.cost + _AIM / 3 * self._scale(old)):
            return replace(old, caution=old.caution / 3)
        found = self._checked(policy, scored)
        if self.problem.game and found.gap > old.found.gap + _AIM / 3 * self._scale(old):
            return replace(old, caution=old.caution / 3)
        if old.forks and not self.problem.game:
            # The local check is blind to where the ridges lie. Each lesson gains about half of what is left.
            found = replace(found, gap=max(found.gap, (old.cost - cost) / 2))
        return replace(old, policy=policy, found=found, cost=cost)

    def _lesson_times(self, policy: Policy, cost: float, allowed: float) -> Array:
        """Every second time serves, while that changes the cost by no more than is allowed."""
        serves = not self.task.given.time_steps and abs(self.course.cost(policy, halvings=2) - cost) <= allowed
        return self.course.times[:: 2 if serves else 1]

    def _needs_finer_steps(self, standing: _Standing) -> bool:
        """A control loses about the square of the relative error that the time step makes in the cost."""
        if self.task.given.time_steps or 2 * len(self.course.times) > coverage.MOST_STEPS:
            return False
        error = abs(self.course.cost(standing.policy, halvings=1) - standing.cost)
        return not error**2 <= _AIM * self._scale(standing) * standing.found.size / 4

    def _checked(self, policy: Policy, scored: bool = False) -> LocalCheck:
        self.task.observer.stage("Checking the control")
        random = generator(self.settings.seed, Stream.CHECK, 1 + len(self.history))
        return local_check(
            self.problem, policy, subdivided(self.course.times, 2), self.course.particles, random, scored
        )

    def _scale(self, standing: _Standing) -> float:
        return self.course.scale(standing.cost, standing.found.size)

    def _record(self, standing: _Standing, tried: dict[str, int]) -> None:
        gap, history = min(standing.found.gap / self._scale(standing), 1.0), self.history
        history.append(Row(len(history), standing.cost, gap, math.nan, time.perf_counter() - self.clock))
        self.task.observer.iteration(history, partial(standing.snapshot, history.copy(), tried))

    def _outcome(self, standing: _Standing, tried: dict[str, int]) -> Outcome:
        given, course, policy = self.task.given, self.course, self.course.boxed(standing.policy)
        outcome = Outcome("converged" if given.iterations is None else "completed", self.history, policy, starts=tried)
        outcome.used = {
            "time_steps": len(course.times) - 1,
            "particles": course.particles,
            "tolerance": given.tolerance or _AIM,
        }
        outcome.gap = Gap(standing.found.gap, self._scale(standing), "local", given.tolerance or LOCAL_TOLERANCE)
        outcome.control_error = error = standing.found.control_error
        judge_accuracy(outcome, given.accuracy)
        if outcome.gap.small and error > _DOUBTFUL_ERROR:
            outcome.warnings.append(
                f"The control's L2 error is estimated at {error:.0%}, though its cost is near the best."
            )
        return outcome
