"""A game by best responses on ever finer grids, and the exploitability of any control in it."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError, Unbounded
from fipde_cli.iteration.optimality import AIM, TOLERANCE, Gap, cost_scale
from fipde_cli.iteration.progress import Row, started
from fipde_cli.iteration.settings import DEFAULT_ACCURACY
from fipde_cli.iteration.task import Task
from fipde_cli.montecarlo import coverage, open_loop
from fipde_cli.montecarlo.estimator import uncontrolled_cost
from fipde_cli.montecarlo.euler import Feedback, Path, simulate, zero_control
from fipde_cli.montecarlo.sample import Stream, draw, generator, subdivided
from fipde_cli.policies.field import Policy
from fipde_cli.policies.stretched import nodes_of
from fipde_cli.schemes.semi_lagrangian.backward import FrozenFlow, respond
from fipde_cli.schemes.semi_lagrangian.region import Region
from fipde_cli.schemes.semi_lagrangian.step import HjbStep
from fipde_cli.solvers import mixing, rivals
from fipde_cli.solvers.hjb.passes import Grid, crowd_sample, prepared, sizes_of
from fipde_cli.solvers.hjb.standing import Standing
from fipde_cli.solvers.mixing import Round, Settled

# Of the cost's scale: the advantage at which rounds may end. A control errs by about its root.
_ROUGH, _FINE = 1e-4, 2e-6
_MOST_WORK, _AMPLE_WORK = 3e6, 6e5  # for one response: while the status is in doubt, and otherwise
_MOST_ROUNDS, _MOST_MOVES = 30, 8
_FEW_PARTICLES, _SITES = 256, 32
_STEADY = 0.3  # A gap that changes by less than this share from one grid to the next is known.


class Contest:
    """It keeps its state in a `Standing`, whose `cost - optimum` is the exploitability."""

    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.settings, given = task, task.problem, task.settings, task.given
        self.given: Feedback = task.base.policy if task.base else zero_control(self.problem)
        self.particles = 1 if self.problem.model.deterministic else self.settings.particles
        self.fixed = (None, None) if given.accuracy else (given.nodes, given.time_steps)
        self.aim, self.history = given.tolerance or AIM, list[Row]()
        self.settled, self.sizes, self.reach = True, np.ones(self.problem.controls), self.problem.model.support
        self.times = np.linspace(0, self.problem.horizon, max(33, self.problem.model.steps_to_resolve_time + 1))
        with suppress(Unbounded):  # What a whole crowd could gain together says nothing of a game.
            survey, self.times = open_loop.search(self.problem, self.settings.seed)
            self.sizes, self.reach = survey.sizes, survey.reach
            if not math.isfinite(uncontrolled_cost(self.problem, self.times, self.settings.seed)) and not task.base:
                self.given = survey.best
        self.uncontrolled_cost = uncontrolled_cost(self.problem, self.times, self.settings.seed)

    def start(self, feedback: Feedback | None = None) -> Standing:
        path = self._paths(feedback or self.given)
        return self._around(Standing(Region.around(self.problem, path, self.reach), self.sizes, 1.0, 1.0), path)

    def run(self, standing: Standing, after_pass: Callable[[Standing], None]) -> Standing:
        clock, given = started(self.history), self.task.given
        while not standing.done and len(self.history) <= (given.iterations or given.max_iterations or math.inf):
            grid = self._grid(standing, standing.best or self.given)
            gap = (standing.cost - standing.optimum) / standing.scale
            most = math.inf if given.accuracy or any(self.fixed) else _AMPLE_WORK if gap <= TOLERANCE else _MOST_WORK
            affordable = grid.work(self.problem) <= most and self.task.affords(
                nodes=grid.nodes, time_steps=len(grid.times)
            )
            if standing.level > 1 and not affordable:
                break
            standing = self._pass(standing, grid)
            gap = min((standing.cost - standing.optimum) / standing.scale, 1.0)
            self.history.append(Row(len(self.history), standing.cost, gap, math.nan, time.perf_counter() - clock))
            after_pass(standing)
        return standing

    def exploitability(self, level: int = 0) -> tuple[Gap, Standing]:
        """Of the task's base, by responses on finer grids until it is negligible or steady."""
        standing, gap = replace(self.start(), level=level), math.inf
        while True:
            grid = self._grid(standing, self.given)
            if gap < math.inf and grid.work(self.problem) > _MOST_WORK:
                break
            found = self._settle(standing, grid, self.given, 0.0, 1).best
            before, gap = gap, found.exploitability
            standing = replace(standing, best=found.found[1], level=standing.level + 1)
            if gap <= self.aim * standing.scale or abs(gap - before) <= _STEADY * gap or not math.isfinite(gap):
                break
        return Gap(gap, standing.scale, "global"), standing

    def ends_of_pushes(self) -> list[rivals.End]:
        """The equilibria that other starts lead to, on the coarsest grid."""
        ends = []
        for start in rivals.pushes(self.problem, self.sizes):
            with suppress(NumericalError):
                for _ in range(_MOST_MOVES // 2):
                    standing = self.start(start)
                    best = self._settle(standing, self._grid(standing, start), start, _ROUGH, _MOST_ROUNDS // 2).best
                    path, start = best.found
                    if standing.region.suits(Region.around(self.problem, path, self.reach)):
                        break
                scale = cost_scale(path.cost, path.cost_size, self.uncontrolled_cost)
                ends += [rivals.End(best.found[1], path)] * (best.exploitability <= AIM * scale)
        return ends

    def _pass(self, old: Standing, grid: Grid) -> Standing:
        self.task.observer.stage(f"Best responses on {' x '.join([str(grid.nodes)] * self.problem.states)} nodes")
        settled = self._settle(old, grid, old.best or self.given, _FINE if old.level else _ROUGH, _MOST_ROUNDS)
        (path, policy), exploitability = settled.best.found, settled.best.exploitability
        # The coarser control's exploitability here is mostly its grid's error, of which a third or less is left.
        gap = max(exploitability, settled.first_exploitability / 3) if old.best else math.inf
        error = coverage.difference(old.best, policy, path) if old.best else math.inf
        standing = replace(old, best=policy, runner_up=old.best, cost=path.cost, optimum=path.cost - gap)
        standing = self._around(replace(standing, control_error=error), path)
        if not old.region.suits(standing.region) and old.moves < _MOST_MOVES:
            return replace(standing, moves=old.moves + 1)
        self.settled = exploitability <= TOLERANCE * standing.scale
        close = gap <= self.aim * standing.scale and error <= (self.task.given.accuracy or DEFAULT_ACCURACY)
        done = bool(old.best) and (any(self.fixed) or (old.level > 0 and (close or not self.settled)))
        return replace(standing, level=old.level + 1, done=done)

    def _settle(
        self, standing: Standing, grid: Grid, start: Feedback, precision: float, most_rounds: int
    ) -> Settled[tuple[Path, Policy]]:
        """Each round gives the paths under its control, and the best response to them."""
        problem, seed = self.problem, self.settings.seed
        blank = prepared(problem, standing, grid, generator(seed, Stream.RESPONSE))[1]
        sample = crowd_sample(problem, standing, grid, self.particles, generator(seed, Stream.SOLVE))
        every, sites = sample.steps // (2 * (len(grid.times) - 1)), list[Array]()
        first = np.array([start(t, nodes_of(axes)) for t, axes in zip(blank.times, blank.axes)])

        def play(values: Array) -> Round[tuple[Path, Policy]]:
            feedback = start if values is first else Policy(blank.with_values(values), problem.nonsmooth)
            path = simulate(problem, feedback, sample)
            agent = HjbStep(
                problem, standing.sizes, max(standing.scale, standing.size), generator(seed, Stream.RESPONSE)
            )
            response = respond(agent, blank.times, blank.axes, FrozenFlow(path.laws[::every], path.final, feedback))
            sites[:] = sites or [law.cloud.x[:, :_SITES].copy() for law in path.laws[:: 2 * every]]
            change = blank.with_values(response.controls - values)
            measured = np.hstack([change.at(n, x) / standing.sizes[:, None] for n, x in enumerate(sites)])
            # A mixture has no exact zeros or switches, so where those matter the response itself is the answer.
            own = response.controls if values is first or problem.nonsmooth.present else values
            policy = Policy(blank.with_values(own), problem.nonsmooth, cost_to_go=blank.with_values(response.values))
            left = response.exploitability
            if most_rounds > 1 and left <= self.aim * standing.scale:
                # So small an advantage is partly the grid's own error. The control's change still tells the progress.
                left = min(float(np.mean(measured**2)), self.aim) * standing.scale
            return Round(values, response.controls, left, path.cost, (path, policy), measured)

        return mixing.settle(
            play, first, lambda so_far: so_far.best.exploitability <= precision * standing.scale, most_rounds
        )

    def _around(self, standing: Standing, path: Path) -> Standing:
        sizes, scale = sizes_of(path), cost_scale(path.cost, path.cost_size, self.uncontrolled_cost)
        sizes, region = np.where(sizes > 0, sizes, standing.sizes), Region.around(self.problem, path, self.reach)
        return replace(standing, region=region, sizes=sizes, scale=scale, size=path.cost_size)

    def _grid(self, standing: Standing, feedback: Feedback) -> Grid:
        return Grid.next(self.problem, standing, self._paths(feedback), *self.fixed)

    def _paths(self, feedback: Feedback) -> Path:
        own = feedback.times if isinstance(feedback, Policy) else None
        times, random = subdivided(self.times if own is None else own, 2), generator(self.settings.seed, Stream.SOLVE)
        return simulate(
            self.problem, feedback, draw(self.problem.model, min(_FEW_PARTICLES, self.particles), times, random)
        )
