"""Best responses on ever finer grids, until the best control seen is shown to be near the optimum.

Each pass is judged by simulation, and not by its own value function. What may be left to gain is the larger of what
the last refinement changed, and what the value function promises beyond the simulated cost.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError, Unbounded
from fipde_cli.iteration.optimality import AIM, TOLERANCE, cost_scale
from fipde_cli.iteration.progress import Row, started
from fipde_cli.iteration.settings import DEFAULT_ACCURACY
from fipde_cli.iteration.task import Task
from fipde_cli.kernels import heap
from fipde_cli.montecarlo import coverage, open_loop
from fipde_cli.montecarlo.estimator import CostEstimator, Estimate, uncontrolled_cost
from fipde_cli.montecarlo.euler import Feedback, Path, simulate
from fipde_cli.montecarlo.sample import Stream, draw, generator, subdivided
from fipde_cli.policies.field import Policy
from fipde_cli.policies.stretched import StretchedField
from fipde_cli.schemes.semi_lagrangian.region import Region
from fipde_cli.solvers.hjb.passes import Grid, Pass, best_response, sizes_of
from fipde_cli.solvers.hjb.standing import Standing

_KNOWN_WELL = 0.3  # Another method's gap is known well enough once the rest is this share of what has been found.
# The most work for a pass: while the status is in doubt, while the gap is above the aim, and for the control's error.
_MOST_WORK, _AMPLE_WORK, _EASY_WORK = 2.5e7, 7e6, 1.5e6
_ROUNDS_OF_A_CROWD = 4  # about how many responses a pass takes while a crowd is unsettled
_FLATNESS = 8  # Where a crowd gains from moving together, its gap may be this many times one agent's advantage.
_UNSETTLED = 0.05  # of the value function's last change. While that is large, it may hide a better control.
_MOST_MOVES, _LONG_TAILS, _STEEP_FALL = 8, 2.0, 0.25
_FIXED_LEVEL = 2  # for the sizes that the user left open, beside those that they fixed
_GROWING = "The problem looks unbounded below: the cost falls each time that the region grows."
_FEW_PARTICLES = 256


class Search:
    """With `checks`, the task's base is not a start but a control whose gap is wanted."""

    def __init__(self, task: Task, checks: bool = False) -> None:
        self.task, self.problem, self.settings, self.checks = task, task.problem, task.settings, checks
        self.given, given = task.base.policy if task.base else None, task.given
        self.particles = 1 if self.problem.model.deterministic else self.settings.particles
        self.fixed = (None, None) if given.accuracy else (given.nodes, given.time_steps)
        self.aim = given.tolerance or AIM
        self.history: list[Row] = []
        self.survey, self.probe_times = open_loop.search(self.problem, self.settings.seed)
        self.uncontrolled_cost = uncontrolled_cost(self.problem, self.probe_times, self.settings.seed)

    def start(self) -> Standing:
        estimator = CostEstimator(self.problem, self.probe_times, _FEW_PARTICLES, self.settings.seed)
        given, probe = estimator(self.given), estimator(self.survey.best if self.given else None)
        # A probe was picked for its luck too, so it leads only if it is clearly better.
        leads = not self.given or not probe.cost > given.cost - TOLERANCE * cost_scale(
            given.cost, given.size, self.uncontrolled_cost
        )
        path = self._paths(self.given if self.given and not leads else self.survey.best, self.probe_times)
        region = Region.around(self.problem, path, self.survey.reach, self.survey.hull if leads else None)
        scale, level = cost_scale(path.cost, path.cost_size, self.uncontrolled_cost), _FIXED_LEVEL * any(self.fixed)
        sizes = np.where(leads | ((own := sizes_of(path)) == 0), self.survey.sizes, own)
        standing = Standing(region, sizes, scale, path.cost_size, level)
        return replace(standing, probe_cost=path.cost) if leads else replace(standing, given_cost=path.cost)

    def run(self, standing: Standing, after_pass: Callable[[Standing], None]) -> Standing:
        clock = started(self.history)
        given = self.task.given
        while not standing.done and len(self.history) <= (given.iterations or given.max_iterations or math.inf):
            leader, times = self._leader(standing)
            grid = Grid.next(self.problem, standing, self._paths(leader, times, _FEW_PARTICLES), *self.fixed)
            if self.history and not self._affords(standing, grid):
                break
            standing = self._moved_on(standing, self._pass(standing, leader, grid))
            heap.return_freed_memory()
            gap = min((standing.cost - standing.optimum) / standing.scale, 1.0)
            self.history.append(Row(len(self.history), standing.cost, gap, math.nan, time.perf_counter() - clock))
            after_pass(standing)
        if not standing.lowest - standing.optimum <= TOLERANCE * standing.scale and not self.problem.mean_field:
            self._refuse_edge_gains(standing)
        return standing

    def _refuse_edge_gains(self, standing: Standing) -> None:
        """Gains that come from rare paths, as with unlimited leverage, escape a simulation. Longer tails show them."""
        leader, times = self._leader(coarse := replace(standing, level=0))
        with suppress(NumericalError):
            path, random = self._paths(leader, times, _FEW_PARTICLES), generator(self.settings.seed, Stream.RESPONSE)
            grid = Grid.next(self.problem, replace(standing, level=2), path, None, None)
            enough = partial(self._enough, 0)
            usual, long = (
                best_response(self.problem, coarse, grid, leader, 1, random, enough, tails)
                .response.start(path.laws[0].cloud.x)
                .mean()
                for tails in (1.0, _LONG_TAILS)
            )
            if long < usual - _STEEP_FALL * max(abs(usual), standing.size):
                raise Unbounded(_GROWING, advise=True)

    def _paths(self, feedback: Feedback, times: Array, particles: int = 1024) -> Path:
        random = generator(self.settings.seed, Stream.SOLVE)
        return simulate(self.problem, feedback, draw(self.problem.model, min(particles, self.particles), times, random))

    def _leader(self, standing: Standing) -> tuple[Feedback, Array]:
        """The control to go on from, and times that suit it."""
        best = standing.best
        times = subdivided(best.cost_to_go.times, 2) if best and best.cost_to_go else self.probe_times
        # One agent's response is the whole answer, so its paths show where to look even while they cost more.
        if best and math.isfinite(standing.cost) and (standing.cost <= standing.lowest or not self.problem.mean_field):
            return best, times
        return self.given if self.given and standing.given_cost <= standing.lowest else self.survey.best, times

    def _affords(self, standing: Standing, grid: Grid) -> bool:
        gap, work = (standing.lowest - standing.optimum) / standing.scale, grid.work(self.problem)
        most = _MOST_WORK if not gap <= TOLERANCE / 2 else _AMPLE_WORK if gap > self.aim else _EASY_WORK
        asked = self.task.given.accuracy or self.task.given.tolerance or any(self.fixed)
        unsettled = self.problem.mean_field and not gap <= self.aim
        easy = asked or work * (_ROUNDS_OF_A_CROWD if unsettled else 1) <= most
        return bool(easy) and self.task.affords(nodes=grid.nodes, time_steps=len(grid.times))

    def _pass(self, old: Standing, leader: Feedback, grid: Grid) -> Standing:
        problem, seed = self.problem, self.settings.seed
        self.task.observer.stage(f"Best response on {' x '.join([str(grid.nodes)] * problem.states)} nodes")
        random = generator(seed, Stream.RESPONSE, len(self.history))
        found = best_response(problem, old, grid, leader, self.particles, random, partial(self._enough, old.scale))
        if leader is self.given and self.checks and _FLATNESS * found.first_exploitability <= self.aim * old.scale:
            optimum = old.given_cost - found.first_exploitability
            return replace(old, best=found.policy, cost=old.given_cost, optimum=optimum, done=True)
        estimator = CostEstimator(problem, grid.times, self.particles, seed, found.policy.value_function)
        new = estimator.refined(found.policy, self.aim * old.scale / 2)
        before, given = estimator(old.best), estimator(self.given)
        probe = estimator(self.survey.best if old.probe_cost <= old.lowest else None)
        # Of two that cannot be told apart, the finer is the better on the rest of the box.
        wins = not new.cost > before.cost + max(self.aim * old.scale / 2, new.noise)
        best, runner_up, kept = (found.policy, old.best, new) if wins else (old.best, found.policy, before)
        promise = float(found.response.start(estimator.sample.start).mean())
        optimum = kept.cost - self._left(found, new, before, promise, old.promise)
        if (
            leader is self.given
            and problem.mean_field
            and found.first_exploitability * _KNOWN_WELL <= given.cost - new.cost
        ):
            optimum = max(optimum, new.cost - found.response.exploitability) if self.checks else optimum
        leading = min(kept, given, probe, key=lambda measure: measure.cost)
        standing = replace(old, best=best, runner_up=runner_up, promise=promise, optimum=min(optimum, leading.cost))
        standing = replace(standing, cost=kept.cost, given_cost=given.cost, probe_cost=probe.cost)
        if not math.isfinite(leading.cost):
            return standing
        vanishes = abs(promise) <= abs(promise - old.promise) and new.size <= abs(before.cost - new.cost) < math.inf
        scale = cost_scale(leading.cost, leading.size, self.uncontrolled_cost, vanishes and not problem.mean_field)
        return replace(standing, scale=scale, size=leading.size)

    def _enough(self, scale: float, gained: float, exploitability: float, stagnant: bool) -> bool:
        """For a crowd's rounds. A control's error is about the root of its advantage, so a method needs far less."""
        if self.checks or stagnant:
            return _FLATNESS**self.checks * exploitability <= max(self.checks * _KNOWN_WELL * gained, self.aim * scale)
        return (
            _FLATNESS * exploitability <= min(self.aim, (self.task.given.accuracy or DEFAULT_ACCURACY) ** 2 / 4) * scale
        )

    def _left(self, found: Pass, new: Estimate, before: Estimate, promise: float, last_promise: float) -> float:
        """How much a finer pass may still gain."""
        change, drift = abs(new.cost - before.cost), abs(promise - last_promise)
        if not math.isfinite(change):
            return math.inf
        if self.problem.mean_field:
            return max(change, found.response.exploitability)
        # As far as noise blurs the change in the simulated cost, the value function's own change stands in for it.
        change = min(max(drift, change - 2 * new.noise), change + new.noise / 2)
        unkept = min(new.cost, before.cost) - promise - 2 * (new.noise + drift) - new.error
        return max(change, unkept, _UNSETTLED * drift)

    def _moved_on(self, old: Standing, standing: Standing) -> Standing:
        """Lay the region around the paths. If it hardly moves, go a level finer, or stop."""
        if standing.done:
            return standing
        finer = standing.level + (not any(self.fixed))
        try:
            path = self._paths(*self._leader(standing))
        except NumericalError:
            return replace(standing, cost=math.inf, optimum=-math.inf, level=finer, done=any(self.fixed))
        region, sizes = Region.around(self.problem, path, self.survey.reach), sizes_of(path)
        pair = standing.runner_up, standing.best
        error = coverage.difference(pair[0], pair[1], path) if pair[0] and pair[1] else math.inf
        if pair[0] and pair[1] and standing.level and _nodes(pair[0]) == _nodes(pair[1]):
            error = max(error, old.control_error)  # Only the region moved, which says nothing of the grid's error.
        standing = replace(standing, region=region, sizes=np.where(sizes > 0, sizes, old.sizes), control_error=error)
        if not old.region.suits(region):
            if standing.moves < _MOST_MOVES:
                return replace(standing, moves=standing.moves + 1)
            if standing.lowest < old.lowest - _STEEP_FALL * abs(old.lowest):
                raise Unbounded(_GROWING, advise=True)
        known = _KNOWN_WELL * (standing.given_cost - standing.lowest) if self.checks else 0.0
        close = (
            standing.lowest - standing.optimum <= max(self.aim * standing.scale, known) and standing.lowest < math.inf
        )
        accurate = self.checks or error <= (self.task.given.accuracy or DEFAULT_ACCURACY)
        refined = standing.level > 0 or (self.checks and self.problem.mean_field)
        return replace(standing, level=finer, done=bool(pair[0] if any(self.fixed) else close and accurate and refined))


def _nodes(policy: Policy) -> int:
    assert isinstance(policy.field, StretchedField)
    return policy.field.axes.shape[2]
