"""The optimal control of one agent, or of a planner, by semi-Lagrangian solves on ever finer grids.

One agent's problem is the HJB equation of `schemes.semi_lagrangian.backward`. For a planner that equation also holds
the derivatives of the costs in the law, and is iterated with the particles until the Frank-Wolfe gap is small.

Pass k gives a control a_k and a value function V_k. The costs J(a_k) and J(a_{k-1}) are estimated by simulation on
common random numbers, and the gap is taken to be the largest of three signs that more can be gained:

    |J(a_k) - J(a_{k-1})|,   J(a_k) - E V_k(0, X0) less its errors,   a share of |E V_k(0, X0) - E V_{k-1}(0, X0)|.

With a mean field, the Frank-Wolfe gap replaces the last two. Refinement stops when the gap is below a tenth of the
tolerance and successive controls agree to the accuracy, or when the next grid is not worth its work. More work is
allowed while the population's statistics still move.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError, Unbounded
from fipde_cli.iteration.anderson import DescentUpdate, forward_if_finite
from fipde_cli.iteration.certificate import TOLERANCE, cost_scale
from fipde_cli.iteration.fixed_point import Progress, fixed_point
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.task import Task
from fipde_cli.kernels import heap
from fipde_cli.montecarlo import coverage, open_loop
from fipde_cli.montecarlo.estimator import EXPLODED, CostEstimator, Estimate, uncontrolled_cost
from fipde_cli.montecarlo.euler import Path
from fipde_cli.montecarlo.open_loop import OpenLoopResult
from fipde_cli.montecarlo.sample import Stream, generator, subdivided
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.schemes.semi_lagrangian.backward import NodalResponse
from fipde_cli.schemes.semi_lagrangian.region import Region
from fipde_cli.schemes.semi_lagrangian.scheme import (
    ParticleFlow,
    SemiLagrangianScheme,
    nodal_policy,
    solve_without_mean_field,
)
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.refinement import Grid, GridRefinement, GridState, control_sizes, grid_shape

_GROWING = "The problem looks unbounded below: the cost falls each time that the region grows."


@dataclass(frozen=True)
class _Pass:
    policy: Policy
    response: NodalResponse
    first_exploitability: float = math.inf  # with a mean field, that of the control which the pass began with


class OptimumSolver(GridRefinement):
    """With `checks`, the task's base is a control whose gap is wanted, and passes end as soon as that is known."""

    def __init__(self, task: Task, checks: bool = False) -> None:
        super().__init__(task)
        self.checks, self.given = checks, task.base.policy if task.base else None

    @cached_property
    def _search(self) -> tuple[OpenLoopResult, Array]:
        return open_loop.search(self.problem, self.seed)

    @cached_property
    def _uncontrolled_cost(self) -> float:
        return uncontrolled_cost(self.problem, self._search[1], self.seed)

    def init(self) -> GridState:
        """Lay the region around the given control, or around the best open-loop control if that is clearly better."""
        found, times = self._search
        from_given = False
        if self.given:
            estimator = CostEstimator(self.problem, times, tuning.FEW_PARTICLES, self.seed)
            given, simple = estimator(self.given), estimator(found.best)
            # The open-loop control was chosen on a few paths, partly for their noise, so it must win by a margin.
            margin = TOLERANCE * cost_scale(self.problem.model, given.cost, given.size, self._uncontrolled_cost)
            from_given = simple.cost > given.cost - margin
        path = self.paths(self.given if self.given and from_given else found.best, times, tuning.REGION_PARTICLES)
        own_sizes = control_sizes(path)
        return GridState(
            region=Region.around(self.problem, path, found.reach, None if from_given else found.hull),
            sizes=np.where(own_sizes == 0, found.sizes, own_sizes) if from_given else found.sizes,
            scale=cost_scale(self.problem.model, path.cost, path.cost_size, self._uncontrolled_cost),
            size=path.cost_size,
            level=tuning.LEVEL_BESIDE_FIXED_SIZES if self.fixed else self.first_level(),
            given_cost=path.cost if from_given else math.inf,
            open_loop_cost=math.inf if from_given else path.cost,
        )

    def step(self, state: GridState) -> GridState:
        grid, start = self.next_grid(state), self._start(state)[0]
        self.task.observer.stage(grid.describe(self.problem))
        found = self._solve(state, grid, start, generator(self.seed, Stream.RESPONSE, state.passes))
        state = replace(state, passes=state.passes + 1)
        checks_start = self.checks and start is self.given
        if checks_start and tuning.GAP_PER_FRANK_WOLFE_GAP * found.first_exploitability <= self.aim * state.scale:
            optimum = state.given_cost - found.first_exploitability
            return replace(state, best=found.policy, cost=state.given_cost, optimum=optimum, done=True)
        state = self._moved_on(state, self._judged(state, grid, found, checks_start))
        del found
        heap.return_freed_memory()
        return state

    def done(self, state: GridState) -> bool:
        if state.done or not self.limits_work:
            return state.done
        if state.level > tuning.LEVEL_BESIDE_FIXED_SIZES and EXPLODED * state.size < state.cost < math.inf:
            return True  # The scheme is unstable here, and a finer grid would not mend that.
        gap, work = (state.lowest - state.optimum) / state.scale, self.next_grid(state).work(self.problem)
        law_in_doubt = state.law_error > tuning.LAW_ACCURACY
        if gap <= self.aim and not law_in_doubt:
            return work > tuning.EASY_WORK
        if self.problem.mean_field:
            work *= tuning.RESPONSES_PER_PASS
        return work > (tuning.AMPLE_WORK if gap <= TOLERANCE / 2 and not law_in_doubt else tuning.MOST_WORK)

    def finish(self, state: GridState) -> Outcome:
        self.refuse_gains_in_the_tails(state)
        return super().finish(state)

    def provisional(self, state: GridState) -> Outcome:
        return super().finish(state)

    def layout_path(self, state: GridState) -> Path:
        return self.paths(*self._start(state))

    def refuse_gains_in_the_tails(self, state: GridState) -> None:
        """Raise `Unbounded` if a gap remains, and the value function falls steeply when the grid's tails grow.

        Gains that come from rare paths, as with unlimited leverage, escape a simulation.
        """
        close = state.lowest - state.optimum <= TOLERANCE * state.scale
        if close or self.problem.mean_field or self.problem.model.bounded_below:
            return
        coarse, random = replace(state, level=0), generator(self.seed, Stream.RESPONSE)
        with suppress(NumericalError):
            path, start = self.layout_path(coarse), self._start(coarse)[0]
            grid = self.grid_for(replace(state, level=tuning.LEVEL_BESIDE_FIXED_SIZES), path)
            usual, long = (
                self._solve(coarse, grid, start, random, tails).response.start(path.laws[0].cloud.x).mean()
                for tails in (1.0, tuning.LONG_TAILS)
            )
            if long < usual - tuning.STEEP_FALL * max(abs(usual), state.size):
                raise Unbounded(_GROWING, advise=True)

    def _start(self, state: GridState) -> tuple[Feedback, Array]:
        """Return the control to go on from, and times that suit it."""
        best, (found, times) = state.best, self._search
        if best and best.cost_to_go:
            times = subdivided(best.cost_to_go.times, 2)
        # One agent's response is the whole answer, so its paths show where to look even while they cost more.
        if best and math.isfinite(state.cost) and (state.cost <= state.lowest or not self.problem.mean_field):
            return best, times
        return self.given if self.given and state.given_cost <= state.lowest else found.best, times

    def _solve(
        self, state: GridState, grid: Grid, start: Feedback, random: np.random.Generator, tails: float = 1.0
    ) -> _Pass:
        """Solve on one grid. With a mean field, iterate from the law under `start`."""
        step, field = self.hjb_step(state, random), self.empty_field(state, grid, tails)
        if not self.problem.mean_field:
            response = solve_without_mean_field(step, field, start)
            return _Pass(nodal_policy(self.problem, field, response.controls, response.values), response)
        scheme = SemiLagrangianScheme(self.problem, field, self.sample(state, grid, random), state.sizes, lambda: step)
        progress = fixed_point(DescentUpdate(scheme, start), partial(self._converged, state), tuning.MOST_ITERATES)
        last, response = progress.latest, cast(NodalResponse, progress.latest.response)
        # A mixture has no exact zeros or switches. So the response itself is the answer, unless it does visibly worse.
        controls = response.controls
        if progress.count > 1:
            pure = forward_if_finite(scheme, controls)
            if not (pure and pure.cost <= last.cost + response.exploitability):
                controls = last.flow.controls
        return _Pass(
            nodal_policy(self.problem, field, controls, response.values), response, progress.first_exploitability
        )

    def _converged(self, state: GridState, progress: Progress[ParticleFlow]) -> bool:
        exploitability, aim = progress.latest.exploitability, self.aim * state.scale
        if self.checks:
            gained = progress.first_cost - progress.latest.cost
            return tuning.GAP_PER_FRANK_WOLFE_GAP * exploitability <= max(tuning.GAP_UNCERTAINTY * gained, aim)
        if exploitability > tuning.STAGNANT * progress.least_before_latest:
            return exploitability <= aim
        # A control errs by about the root of its exploitability, and may take half of the accuracy.
        return tuning.GAP_PER_FRANK_WOLFE_GAP * exploitability <= min(self.aim, self.accuracy**2 / 4) * state.scale

    def _judged(self, old: GridState, grid: Grid, found: _Pass, checks_start: bool) -> GridState:
        """Compare the pass's control with the earlier ones by simulation, and estimate the optimum."""
        problem, resolvable = self.problem, self.aim * old.scale / 2
        estimator = CostEstimator(problem, grid.times, self.particles, self.seed, found.policy.value_function)
        new = estimator.refined(found.policy, resolvable).beside(old.size, problem.model)
        before, given = estimator(old.best).beside(old.size, problem.model), estimator(self.given)
        simple = estimator(self._search[0].best if old.open_loop_cost <= old.lowest else None)
        # Of two that cannot be told apart, the finer is the better on the rest of the box.
        worse = new.cost > before.cost + max(resolvable, new.noise)
        best, runner_up, kept = (old.best, found.policy, before) if worse else (found.policy, old.best, new)
        predicted = float(found.response.start(estimator.sample.start).mean())
        optimum = kept.cost - self._gap(found, new, before, predicted, old.predicted_cost)
        gained = given.cost - new.cost
        if checks_start and problem.mean_field and tuning.GAP_UNCERTAINTY * found.first_exploitability <= gained:
            optimum = max(optimum, new.cost - found.response.exploitability)
        lowest = min(kept, given, simple, key=lambda estimate: estimate.cost)
        state = replace(
            old,
            best=best,
            runner_up=runner_up,
            cost=kept.cost,
            given_cost=given.cost,
            open_loop_cost=simple.cost,
            predicted_cost=predicted,
            optimum=min(optimum, lowest.cost),
        )
        if not math.isfinite(lowest.cost) or lowest.exploded(old.size, problem.model):
            return state
        vanishes = (
            not problem.mean_field
            and abs(predicted) <= abs(predicted - old.predicted_cost)
            and new.size <= abs(before.cost - new.cost) < math.inf
        )
        scale = cost_scale(self.problem.model, lowest.cost, lowest.size, self._uncontrolled_cost, vanishes)
        return replace(state, scale=scale, size=lowest.size)

    def _gap(self, found: _Pass, new: Estimate, before: Estimate, predicted: float, predicted_before: float) -> float:
        """Estimate how much a finer pass may still gain."""
        change, predicted_change = abs(new.cost - before.cost), abs(predicted - predicted_before)
        if not math.isfinite(change):
            return math.inf
        if self.problem.mean_field:
            return max(change, found.response.exploitability)
        # Within the range that the noise leaves open, the value function's own change stands in for the simulated one.
        change = min(max(predicted_change, change - 2 * new.noise), change + new.noise / 2)
        above_prediction = min(new.cost, before.cost) - predicted - 2 * (new.noise + predicted_change) - new.error
        return max(change, above_prediction, tuning.HIDDEN_GAIN * predicted_change)

    def _moved_on(self, old: GridState, state: GridState) -> GridState:
        """Lay the region around the new paths. If it hardly moves, go a level finer and apply the stopping rule."""
        finer = state.level if self.fixed else state.level + 1
        try:
            path = self.paths(*self._start(state), tuning.REGION_PARTICLES)
        except NumericalError:
            return replace(state, cost=math.inf, optimum=-math.inf, level=finer, done=self.fixed)
        region, sizes, error = Region.around(self.problem, path, self._search[0].reach), control_sizes(path), math.inf
        if state.runner_up and state.best:
            error = coverage.difference(state.runner_up, state.best, path)
            if state.level and grid_shape(state.runner_up)[1] == grid_shape(state.best)[1]:
                error = max(error, old.control_error)  # Only the region moved, which says nothing of the grid's error.
        state = replace(state, region=region, sizes=np.where(sizes > 0, sizes, old.sizes), control_error=error)
        state = replace(state, law_error=self._law_error(state))
        if not old.region.suits(region):
            if state.moves < tuning.MOST_REGION_MOVES:
                return replace(state, moves=state.moves + 1)
            falls = state.lowest < old.lowest - tuning.STEEP_FALL * abs(old.lowest)
            if falls and not self.problem.model.bounded_below:
                raise Unbounded(_GROWING, advise=True)
        return replace(state, level=finer, done=self._stops(state))

    def _law_error(self, state: GridState) -> float:
        """Compare the populations under the last two controls, once the cost no longer calls for a finer grid."""
        passes = state.lowest - state.optimum <= TOLERANCE * state.scale
        if self.checks or not (passes and state.best and state.runner_up and state.control_error > self.accuracy):
            return 0.0
        times = self._start(state)[1]
        with suppress(NumericalError):
            return coverage.law_difference(self.paths(state.best, times), self.paths(state.runner_up, times))
        return 0.0

    def _stops(self, state: GridState) -> bool:
        if self.fixed:
            return state.runner_up is not None
        allowed = self.aim * state.scale
        if self.checks:
            allowed = max(allowed, tuning.GAP_UNCERTAINTY * (state.given_cost - state.lowest))
        close = state.lowest - state.optimum <= allowed and state.lowest < math.inf
        if self.checks:
            return bool(close and (state.level > 0 or self.problem.mean_field))
        return bool(close and state.level > 0 and state.control_error <= self.accuracy)
