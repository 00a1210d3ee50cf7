"""A Nash equilibrium of a mean-field game, by semi-Lagrangian solves on ever finer grids.

An equilibrium is a control a with a = BR(m(a)), where m(a) is the flow of laws under a, and BR(m) solves one agent's
HJB equation with m frozen. Each pass iterates that map on one grid, with Anderson acceleration.

The gap is the exploitability on the last grid, or a third of the previous level's control's exploitability on that
grid if this is larger. Refinement stops when the gap is below a tenth of the tolerance and successive controls agree
to the accuracy, when the iteration does not converge, or when the next grid is not worth its work.
"""

import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError, Unbounded
from fipde_cli.iteration import multistart
from fipde_cli.iteration.anderson import EquilibriumUpdate
from fipde_cli.iteration.certificate import AIM, TOLERANCE, Certificate, cost_scale
from fipde_cli.iteration.fixed_point import Progress, fixed_point
from fipde_cli.kernels import processes
from fipde_cli.montecarlo import coverage, open_loop
from fipde_cli.montecarlo.estimator import uncontrolled_cost
from fipde_cli.montecarlo.euler import Path, zero_control
from fipde_cli.montecarlo.sample import Stream, generator, subdivided
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.schemes.scheme import BestResponse, Residual
from fipde_cli.schemes.semi_lagrangian.region import Region
from fipde_cli.schemes.semi_lagrangian.scheme import ParticleFlow, SemiLagrangianScheme, nodal_policy
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.refinement import Grid, GridRefinement, GridState, control_sizes


@dataclass(frozen=True)
class _Setup:
    """What the open-loop search found before any grid was laid."""

    start: Feedback
    times: Array
    sizes: Array  # of the controls
    reach: Array  # of the states
    uncontrolled_cost: float


@dataclass(frozen=True)
class _Pass:
    policy: Policy
    path: Path
    exploitability: float
    first_exploitability: float
    residual: float  # the least mean square of the best response less the control, in units of the control's size


class EquilibriumSolver(GridRefinement):
    @cached_property
    def _setup(self) -> _Setup:
        problem, base = self.problem, self.task.base
        start = base.policy if base else zero_control(problem)
        try:
            found, times = open_loop.search(problem, self.seed)
        except Unbounded:  # All agents together can gain without end. In a game, what counts is whether one can.
            open_loop.refuse_unbounded_response(problem, start, self.seed)
            times = np.linspace(0, problem.horizon, open_loop.fewest_steps(problem) + 1)
            uncontrolled = uncontrolled_cost(problem, times, self.seed)
            return _Setup(start, times, np.ones(problem.controls), problem.model.support, uncontrolled)
        uncontrolled = uncontrolled_cost(problem, times, self.seed)
        start = start if base or math.isfinite(uncontrolled) else found.best
        return _Setup(start, times, found.sizes, found.reach, uncontrolled)

    def init(self) -> GridState:
        return replace(self._first_state(self._setup.start), level=self.first_level())

    def step(self, old: GridState) -> GridState:
        grid = self.next_grid(old)
        self.task.observer.stage(grid.describe(self.problem))
        precision = tuning.FINE_EXPLOITABILITY if old.level else tuning.ROUGH_EXPLOITABILITY
        found = self._solve(old, grid, old.best or self._setup.start, precision, tuning.MOST_ITERATES)
        gap = error = math.inf
        if old.best:
            gap = max(found.exploitability, found.first_exploitability / tuning.FALL_PER_LEVEL)
            error = coverage.difference(old.best, found.policy, found.path)
        state = replace(
            self._around(old, found.path),
            passes=old.passes + 1,
            best=found.policy,
            runner_up=old.best,
            cost=found.path.cost,
            optimum=found.path.cost - gap,
            control_error=error,
        )
        if not old.region.suits(state.region) and old.moves < tuning.MOST_REGION_MOVES:
            return replace(state, moves=old.moves + 1)
        # At a fixed point, any exploitability that remains is the grid's error, and a finer grid lowers it.
        settled = found.residual <= tuning.ROUGH_EXPLOITABILITY
        improved = old.best is not None and found.exploitability < found.first_exploitability / tuning.FALL_PER_LEVEL
        cycling = not (settled or improved or found.exploitability <= TOLERANCE * state.scale)
        close = gap <= self.aim * state.scale and error <= self.accuracy
        done = old.best is not None and (self.fixed or (old.level > 0 and (close or cycling)))
        return replace(state, level=old.level + 1, cycling=cycling, done=done)

    def done(self, state: GridState) -> bool:
        if state.done or not self.limits_work or state.level < 2:  # An error estimate needs two levels.
            return state.done
        passes = (state.cost - state.optimum) / state.scale <= TOLERANCE
        return self.next_grid(state).work(self.problem) > (tuning.GAME_AMPLE_WORK if passes else tuning.GAME_MOST_WORK)

    def cannot_continue(self, state: GridState) -> str | None:
        return None if state.level < 2 else super().cannot_continue(state)

    def layout_path(self, state: GridState) -> Path:
        return self._paths_under(state.best or self._setup.start)

    def exploitability(self, level: int = 0) -> tuple[Certificate, GridState]:
        """Check the task's base by best responses on finer grids, until its exploitability is negligible or steady."""
        start, gap = self._setup.start, math.inf
        state, path = replace(self._first_state(start), level=level), self._paths_under(start)
        while True:
            grid = self.grid_for(state, path)
            if gap < math.inf and grid.work(self.problem) > tuning.GAME_MOST_WORK:
                break
            found = self._solve(state, grid, start, 0.0, 1)
            before, gap = gap, found.exploitability
            state = replace(state, best=found.policy, level=state.level + 1)
            steady = abs(gap - before) <= tuning.GAP_UNCERTAINTY * gap
            if gap <= self.aim * state.scale or steady or not math.isfinite(gap):
                break
        return Certificate(gap, state.scale, "second method"), state

    def other_equilibria(self) -> list[multistart.Limit]:
        """Return the equilibria that constant controls lead to, on the coarsest grid."""

        def limit(start: Feedback) -> multistart.Limit | None:
            with suppress(NumericalError):
                found = self._roughly_from(start)
                if found.exploitability <= AIM * self._scale(found.path):
                    return multistart.Limit(found.policy, found.path)
            return None

        starts = list(multistart.constant_starts(self.problem, self._setup.sizes))
        return list(filter(None, processes.each(limit, starts, tuning.SECONDS_FROM_A_START)))

    def _roughly_from(self, start: Feedback) -> _Pass:
        for _ in range(tuning.MOST_REGION_MOVES // 2):
            state = self._first_state(start)
            grid = self.grid_for(state, self._paths_under(start))
            found = self._solve(state, grid, start, tuning.ROUGH_EXPLOITABILITY, tuning.MOST_ITERATES // 2)
            start = found.policy
            if state.region.suits(Region.around(self.problem, found.path, self._setup.reach)):
                break
        return found

    def _solve(self, state: GridState, grid: Grid, start: Feedback, precision: float, most_iterates: int) -> _Pass:
        """Iterate on one grid, until the exploitability is this share of the scale."""
        field, sample = self.empty_field(state, grid), self.sample(state, grid, generator(self.seed, Stream.SOLVE))
        # Each response draws the same trial controls, so that the map is a function of the control alone.
        scheme = SemiLagrangianScheme(
            self.problem,
            field,
            sample,
            state.sizes,
            lambda: self.hjb_step(state, generator(self.seed, Stream.RESPONSE)),
        )

        residuals = []

        def measure(response: BestResponse, residual: Residual) -> float:
            residuals.append(float(np.mean(residual.samples**2)))
            if most_iterates == 1 or not response.exploitability <= self.aim * state.scale:
                return response.exploitability
            # So small an exploitability is partly the grid's own error. The residual still tells the progress.
            return min(residuals[-1], self.aim) * state.scale

        recent = deque[tuple[float, float]](maxlen=tuning.LEVEL_ITERATES)

        def converged(so_far: Progress[ParticleFlow]) -> bool:
            recent.append((so_far.latest.response.exploitability, so_far.latest.cost))
            # Where a control switches, the residual never vanishes, and the grid's error stays in the exploitability.
            if self.problem.linear.any() and _levelled_off(recent, so_far.best.response.exploitability):
                return True
            return min(so_far.best.exploitability / state.scale, residuals[-1]) <= precision

        progress = fixed_point(EquilibriumUpdate(scheme, start, measure), converged, most_iterates)
        best = progress.best
        # A mixture has no exact zeros or switches, so where those matter the response itself is the answer.
        pure = best.flow.on_grid is None or self.problem.nonsmooth.present
        policy = nodal_policy(
            self.problem, field, (best.response if pure else best.flow).controls, best.response.values
        )
        return _Pass(policy, best.flow.path, best.exploitability, progress.first_exploitability, min(residuals))

    def _first_state(self, feedback: Feedback) -> GridState:
        path = self._paths_under(feedback)
        region = Region.around(self.problem, path, self._setup.reach)
        return self._around(GridState(region, self._setup.sizes, 1.0, 1.0), path)

    def _around(self, state: GridState, path: Path) -> GridState:
        sizes = control_sizes(path)
        sizes = np.where(sizes > 0, sizes, state.sizes)
        self.problem.nonsmooth.share_curvature(sizes)  # The components of one norm have one size.
        return replace(
            state,
            region=Region.around(self.problem, path, self._setup.reach),
            sizes=sizes,
            scale=self._scale(path),
            size=path.cost_size,
        )

    def _scale(self, path: Path) -> float:
        return cost_scale(self.problem.model, path.cost, path.cost_size, self._setup.uncontrolled_cost)

    def _paths_under(self, feedback: Feedback) -> Path:
        own = feedback.times if isinstance(feedback, Policy) else None
        return self.paths(feedback, subdivided(self._setup.times if own is None else own, 2))


def _levelled_off(recent: deque[tuple[float, float]], least: float) -> bool:
    """Tell whether the recent exploitabilities all lie near the least, and the costs differ by less than that."""
    exploitabilities, costs = np.array(recent).T
    return bool(
        len(recent) == recent.maxlen and max(exploitabilities) <= tuning.LEVEL * least and np.ptp(costs) <= least
    )
