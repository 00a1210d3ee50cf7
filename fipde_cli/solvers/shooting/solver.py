"""Direct shooting on a feedback control: minimise the simulated cost over the weights of a network.

The control is a(t, x) = prox(a_ref(t) + K(t) (x - x_ref(t)) + N(t, x; w)), where the reference path and the gains K
come from iLQR on the model without noise. The first step compares several such initial policies. Each later step is a
stage of stochastic gradient descent on w, twice as long as the last, with the exact gradient of Heun's scheme.

The gap is that of `check.local_check`, or without noise that of `path_check`. Training stops when the control's error
is below the accuracy and the gap is well below the tolerance, or just below it with a last stage that gained little.
It also stops when the next stage is not worth its work.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.certificate import NETWORK_ACCURACY, Certificate, CheckedBy, tolerance_for
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.task import Task
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.sample import Stream, generator, subdivided
from fipde_cli.policies.field import Policy
from fipde_cli.solvers.shooting import tuning
from fipde_cli.solvers.shooting.check import LocalCheck, local_check
from fipde_cli.solvers.shooting.path_check import has_optimal_paths, path_check
from fipde_cli.solvers.shooting.population import fitted_to_population
from fipde_cli.solvers.shooting.scores import can_score
from fipde_cli.solvers.shooting.setup import InitialPolicy, Setup
from fipde_cli.solvers.shooting.training import TrainingStage, scores_help, train


@dataclass(frozen=True)
class ShootingState:
    leader: InitialPolicy  # with the policy and the cost that training has reached
    times: Array
    starts: dict[str, int]  # how many of each origin were tried
    candidates: tuple[InitialPolicy, ...] = ()  # until the first step has chosen among them
    check: LocalCheck | None = None
    iteration: int = -1
    ridges: bool = False  # whether noise chooses between several paths, so that the value function has ridges
    risky: bool = False  # whether the noise that controls cause is much of what holds them back
    rate_factor: float = 1.0  # a factor of the learning rate, which falls with each stage that does harm
    work: float = 0.0
    last_gain: float = math.inf  # of the last stage of training that was kept
    error_before: float = math.inf  # of the control, before that stage

    @property
    def checked(self) -> LocalCheck:
        assert self.check is not None
        return self.check


class ShootingSolver(Solver[ShootingState]):
    @cached_property
    def _setup(self) -> Setup:
        return Setup(self.task)

    @property
    def _tolerance(self) -> float:
        return tolerance_for(self.problem.model)

    @cached_property
    def _aim(self) -> float:
        """The check by optimal paths sees the whole loss, and so needs less margin than the local one."""
        share = tuning.SAFE_GAP if has_optimal_paths(self.problem) else tuning.AIM
        return self.task.given.tolerance or share * self._tolerance

    def init(self) -> ShootingState:
        self.task.observer.stage("Looking for first controls")
        candidates, starts = self._setup.candidates()
        candidates = fitted_to_population(self._setup, candidates)
        risky = self._setup.is_risky(candidates[0].policy)
        return ShootingState(candidates[0], self._setup.times, starts, tuple(candidates), risky=risky)

    def step(self, state: ShootingState) -> ShootingState:
        self._setup.use(state.times)
        following = replace(state, iteration=state.iteration + 1)
        return self._trained(following) if state.check else self._chosen(following)

    def row(self, state: ShootingState) -> Row:
        return Row(state.iteration, state.leader.cost, min(state.checked.gap / self._scale(state), 1.0))

    def done(self, state: ShootingState) -> bool:
        given, gap, trained = self.task.given, state.checked.gap / self._scale(state), state.iteration > 0
        # A control that switches, or has no curvature in its cost, can be far from the best at almost no loss.
        regular = self.problem.quadratic.all() and not self.problem.nonsmooth.present
        accuracy = given.accuracy or (NETWORK_ACCURACY if regular or not trained else math.inf)
        accurate = state.checked.control_error <= accuracy
        if gap <= self._aim and accurate and (trained or not state.ridges):
            return True
        if given.max_iterations or not trained:
            return False
        stagnant = state.last_gain <= self._aim * self._scale(state) and not (given.tolerance or self.problem.game)
        # An error that a whole stage hardly lowers comes from the time step or the check, and not from the training.
        at_its_least = state.checked.control_error > tuning.SLIGHT_FALL * state.error_before and not given.accuracy
        if stagnant and (accurate or at_its_least) and gap <= self._tolerance:
            return True
        if state.rate_factor < 1 and any(discontinuity_warnings(self.problem.model)):
            return True  # The gradient cannot see a discontinuity, so a lower rate would not mend the harm.
        sure = gap <= tuning.SAFE_GAP * self._tolerance and not (given.accuracy or given.tolerance)
        work = self._work(state, self._steps(state, state.iteration + 1), state.times)
        return state.work + work > (tuning.AMPLE_WORK if sure else tuning.MOST_WORK)

    def finish(self, state: ShootingState) -> Outcome:
        setup = self._setup
        setup.use(state.times)
        used = {"time_steps": len(state.times) - 1, "particles": setup.particles, "tolerance": self._aim}
        outcome = Outcome(setup.boxed(state.leader.policy), used=used, starts=state.starts)
        if state.check is not None:
            by: CheckedBy = "second method" if has_optimal_paths(self.problem) else "refinement"
            outcome.certificate = Certificate(state.check.gap, self._scale(state), by, "local", self._tolerance)
            outcome.control_error = error = state.check.control_error
            if outcome.passed and error > tuning.DOUBTFUL_ERROR:
                outcome.warnings.append(
                    f"The control's L2 error is estimated at {error:.0%}, though its cost is near the best."
                )
        return outcome

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        return f"In shooting, {error}."

    def _chosen(self, state: ShootingState) -> ShootingState:
        """Choose among the initial policies, after the same short training for each that may win.

        With noise the best control may use several paths. If the policy that chooses among them leads, and passes a
        check that sees ridges, no training is needed. Otherwise a policy trained from no control stands in for it.
        """
        setup, candidates, leader = self._setup, list(state.candidates), state.leader
        state = replace(state, candidates=())
        if leader.tracks > 1 and can_score(self.problem):
            ready = replace(state, check=self._check(state, leader.policy, scored=True))
            if ready.checked.gap <= tuning.SAFE_GAP * self._tolerance * self._scale(ready):
                return ready
        within_reach = setup.within_reach(leader.cost)
        tracking = [candidate for candidate in candidates if candidate.tracks and candidate.cost <= within_reach]
        from_nothing = [candidate for candidate in candidates if not candidate.tracks]
        ridges = len(tracking) > 1 and bool(self.problem.model.brownians) and setup.agents_choose
        if ridges:
            contenders = (tracking if self.problem.mean_field else tracking[:1]) + from_nothing
        else:
            contenders = tracking if len(tracking) > 1 and not self.problem.model.deterministic else []
        self.task.observer.stage("Comparing the first controls")
        candidates += [self._briefly_trained(candidate) for candidate in contenders]
        best = min(candidates, key=lambda candidate: candidate.cost)
        return replace(state, leader=best, check=self._check(state, best.policy), ridges=ridges)

    def _briefly_trained(self, candidate: InitialPolicy) -> InitialPolicy:
        s = self.settings
        stage = TrainingStage(s.adam_steps, s.batch, s.learning_rate, self._setup.times)
        if not candidate.tracks:
            steps = tuning.LONGER_FROM_NOTHING * s.adam_steps
            stage = replace(stage, steps=steps, batch=2 * s.batch, noise_boost=tuning.NOISE_BOOST)
        policy = train(self.problem, candidate.policy, stage, generator(s.seed, Stream.BATCH))
        return replace(candidate, policy=policy, cost=self._setup.cost(policy))

    def _trained(self, old: ShootingState) -> ShootingState:
        """Train for one stage, and keep the result unless it does harm."""
        problem, setup, seed = self.problem, self._setup, self.settings.seed
        if self._needs_finer_steps(old):
            setup.use(subdivided(old.times, 2))
            old = replace(old, times=setup.times, leader=replace(old.leader, cost=setup.cost(old.leader.policy)))
        stage, leader = self._stage(old), old.leader
        work = self._work(old, self._steps(old, old.iteration), stage.times)
        self.task.observer.stage(f"Training for {stage.steps} steps")
        scored = scores_help(problem, leader.policy, stage, generator(seed, Stream.BATCH, old.iteration, 1))
        stage = replace(stage, scored=scored)
        start = leader
        if old.risky and old.rate_factor == 1:
            start = setup.rescaled(leader, generator(seed, Stream.NETWORK, 2, old.iteration))
        policy = train(problem, start.policy, stage, generator(seed, Stream.BATCH, old.iteration))
        cost, old = setup.cost(policy), replace(old, work=old.work + work)
        # Of two that cannot be told apart, the one that has trained for longer has the better control.
        indistinct = tuning.INDISTINCT * self._tolerance * self._scale(old)
        dropped = replace(old, rate_factor=old.rate_factor / tuning.RATE_CUT)
        # Controls that scale the noise differ in their noise too. Then the change of the gap is a second estimate of
        # the change of the cost, and their sum decides.
        allowed = indistinct + (old.checked.gap if old.risky else 0.0)
        if not (math.isfinite(cost) if problem.game else cost <= leader.cost + allowed):
            return dropped
        check = self._check(old, policy, scored)
        if problem.game and check.gap > old.checked.gap + indistinct:
            return dropped
        if old.risky and not problem.game and not cost + check.gap <= leader.cost + allowed:
            return replace(dropped, last_gain=0.0)
        if (old.ridges or check.stiff) and not problem.game:
            # The local check is blind to where the ridges lie, and sees only a part of what a wrong way to the right
            # spread loses. Each stage gains about half of what is left.
            check = replace(check, gap=max(check.gap, (leader.cost - cost) / 2))
        old = replace(old, last_gain=leader.cost - cost, error_before=old.checked.control_error)
        return replace(old, leader=replace(start, policy=policy, cost=cost), check=check)

    def _stage(self, state: ShootingState) -> TrainingStage:
        s, given, leader, check, times = self.settings, self.task.given, state.leader, state.checked, state.times
        share = np.clip(tuning.RATE_PER_ERROR * math.sqrt(check.gap / leader.unit), tuning.LEAST_RATE, 1)
        # Every second time serves, while that changes the cost by little beside the control's own error.
        allowed = 0.0 if state.ridges or state.risky or state.rate_factor < 1 else math.sqrt(check.gap * check.size) / 4
        if not given.time_steps and abs(self._setup.cost(leader.policy, halvings=2) - leader.cost) <= allowed:
            times = times[::2]
        steps = s.adam_steps if self.task.fixed_iterations else self._steps(state, state.iteration)
        batch, noisy = s.batch * _effort(state), leader.refitted or (state.risky and state.iteration > 1)
        if noisy and not (given.batch or given.adam_steps or self.task.fixed_iterations):
            steps, batch = steps // tuning.FEWER_STEPS, batch * tuning.LARGER_BATCH
        return TrainingStage(steps, batch, s.learning_rate * share * state.rate_factor, times)

    def _steps(self, state: ShootingState, iteration: int) -> int:
        return int(self.settings.adam_steps * 2 ** (iteration - 1) * _effort(state))

    def _work(self, state: ShootingState, steps: int, times: Array) -> int:
        return steps * len(times) * _effort(state)

    def _needs_finer_steps(self, state: ShootingState) -> bool:
        """A control loses about the square of the relative error that the time step makes in the cost."""
        if self.task.given.time_steps or 2 * len(state.times) > coverage.MOST_STEPS:
            return False
        error = abs(self._setup.cost(state.leader.policy, halvings=1) - state.leader.cost)
        return not error**2 <= tuning.AIM * self._tolerance * self._scale(state) * state.checked.size / 4

    def _check(self, state: ShootingState, policy: Policy, scored: bool = False) -> LocalCheck:
        self.task.observer.stage("Checking the control")
        random = generator(self.settings.seed, Stream.CHECK, 1 + state.iteration)
        if has_optimal_paths(self.problem):
            parts = max(min(tuning.FINER_STEPS, 2 * coverage.MOST_STEPS // len(state.times)), 1)
            return path_check(self.problem, policy, subdivided(state.times, parts), self._setup.particles, random)
        return local_check(self.problem, policy, subdivided(state.times, 2), self._setup.particles, random, scored)

    def _scale(self, state: ShootingState) -> float:
        return self._setup.scale(state.leader.cost, state.checked.size)


def _effort(state: ShootingState) -> int:
    """Few paths come near a ridge, and only they tell where it should lie. So ridges double the paths and the steps."""
    return 2 if state.ridges else 1


def gain_from_other_starts(task: Task, policy: Policy) -> tuple[float, dict[str, int]]:
    """Return how much less than this policy the best initial policy costs, and the starts that were tried."""
    setup = Setup(task)
    candidates, starts = setup.candidates()
    return setup.cost(policy) - setup.cost(replace(candidates[0].policy, variate_coefficients=None)), starts
