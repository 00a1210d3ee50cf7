"""What the planner's problem and the game share on semi-Lagrangian grids: the state, the grids and the result.

Each step is a pass, which solves the HJB equation on one grid. If the particles under its control leave the region,
the region moves and the pass is repeated. Otherwise the next pass is on a finer level.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import NumericalError
from fipde_cli.iteration.certificate import AIM, Certificate
from fipde_cli.iteration.driver import Solver
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Row
from fipde_cli.iteration.settings import DEFAULT_ACCURACY
from fipde_cli.iteration.task import Task
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import coverage
from fipde_cli.montecarlo.euler import Path, simulate
from fipde_cli.montecarlo.sample import Sample, Stream, draw, generator, subdivided
from fipde_cli.montecarlo.time_grid import final_layer, schedule
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.policies.stretched import StretchedField
from fipde_cli.schemes.semi_lagrangian.region import Region
from fipde_cli.schemes.semi_lagrangian.step import HjbStep
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.spec import resolution
from fipde_cli.solvers.hjb.trusted_box import confirmed


@dataclass(frozen=True)
class GridState:
    """The three costs are estimated on the same noise, that of the last pass."""

    region: Region
    sizes: Array  # of the controls
    scale: float  # of the cost, which gaps are measured against
    size: float  # the cost with no cancellation between its terms
    level: int = 0  # of the next pass
    passes: int = 0
    moves: int = 0  # of the region
    best: Policy | None = None  # of the passes' own controls
    runner_up: Policy | None = None
    cost: float = math.inf  # of the best
    given_cost: float = math.inf  # of the task's base
    open_loop_cost: float = math.inf  # of the best control that depends on time alone
    predicted_cost: float = math.nan  # E V(0, X0), by the last value function
    optimum: float = -math.inf  # a cautious estimate. In a game it is the cost less the exploitability.
    control_error: float = math.inf
    law_error: float = 0.0  # the last change of the states' statistics, as a share of their deviations
    cycling: bool = False  # whether the last fixed-point iteration ended far from an equilibrium
    done: bool = False

    @property
    def lowest(self) -> float:
        return min(self.cost, self.given_cost, self.open_loop_cost)


@dataclass(frozen=True)
class Grid:
    nodes: int
    times: Array

    def work(self, problem: Problem) -> float:
        """A long table of data may take time in proportion to its rows, so they do not count."""
        per_step = self.nodes**problem.states * (1 + problem.controls) / 2 + tuning.STEP_OVERHEAD
        return per_step * len(self.times) / problem.model.timeline.length

    def describe(self, problem: Problem) -> str:
        return f"Solving the HJB equation on {' x '.join([str(self.nodes)] * problem.states)} nodes"


class GridRefinement(Solver[GridState]):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        given = task.given
        self.seed, self.aim = given.seed, given.tolerance or AIM
        self.accuracy = given.accuracy or DEFAULT_ACCURACY
        model = self.problem.model
        particles = given.particles or model.timeline.particles(self.settings.particles)
        self.particles = 1 if model.deterministic else particles
        # With --accuracy, the user's sizes are only where refinement starts.
        self.fixed_nodes, self.fixed_steps = (None, None) if given.accuracy else (given.nodes, given.time_steps)
        self.fixed = bool(self.fixed_nodes or self.fixed_steps)
        self.limits_work = not (given.accuracy or given.tolerance or self.fixed)
        self._planned: tuple[GridState, Grid] | None = None

    @abstractmethod
    def layout_path(self, state: GridState) -> Path:
        """Return the particles that the next grid's time steps must suit."""

    def first_level(self) -> int:
        """Return the coarsest level that is as fine as the sizes which --accuracy starts from."""
        given, level = self.task.given, 0
        least = (given.nodes or 0, given.time_steps or 0) if given.accuracy else (0, 0)
        while any(np.less(resolution(self.problem.states, level), least)):
            level += 1
        return level

    def next_grid(self, state: GridState) -> Grid:
        if self._planned is None or self._planned[0] is not state:
            self._planned = state, self.grid_for(state, self.layout_path(state), self.fixed_nodes, self.fixed_steps)
        return self._planned[1]

    def grid_for(self, state: GridState, path: Path, nodes: int | None = None, steps: int | None = None) -> Grid:
        """Return the grid of the state's level, with steps that are short enough for the dynamics along this path."""
        problem = self.problem
        usual_nodes, usual_steps = resolution(problem.states, state.level)
        on_coarsest = coverage.fastest_rate(problem, None, path) * problem.horizon / tuning.RATE_PER_STEP
        needed = on_coarsest * usual_steps / resolution(problem.states, 0)[1]
        layer = final_layer(problem, path, state.sizes, state.scale, state.region.has_discontinuities)
        steps = steps or min(max(usual_steps, round(needed)), tuning.MOST_STEPS)
        return Grid(nodes or usual_nodes, schedule(problem.model, steps, layer))

    def empty_field(self, state: GridState, grid: Grid, tails: float = 1.0) -> StretchedField:
        """Return a field that has the grid's times and nodes, and no values yet."""
        region = state.region
        tails *= tuning.SHORTER_TAILS if state.level % 2 else 1.0
        # Without a curvature in the control, agents gather at kinks of the value function, which need many nodes.
        focused = self.problem.at_full_speed.any() or (self.problem.game and self.problem.linear.all())
        axes = region.axes(grid.times, grid.nodes, tails, bool(focused))
        return StretchedField(region.box(_reported_sides(self.problem, region)), grid.times, axes, np.empty(0))

    def hjb_step(self, state: GridState, random: np.random.Generator) -> HjbStep:
        return HjbStep(self.problem, state.sizes, max(state.scale, state.size), random)

    def sample(self, state: GridState, grid: Grid, random: np.random.Generator) -> Sample:
        parts = tuning.EULER_STEPS * (2 if state.level > 1 else 1)
        return draw(self.problem.model, self.particles, subdivided(grid.times, parts), random)

    def paths(self, feedback: Feedback, times: Array, particles: int = tuning.FEW_PARTICLES) -> Path:
        sample = draw(
            self.problem.model,
            min(self.problem.model.timeline.particles(particles), self.particles),
            times,
            generator(self.seed, Stream.SOLVE),
        )
        return simulate(self.problem, feedback, sample)

    def row(self, state: GridState) -> Row:
        return Row(state.passes - 1, state.cost, min((state.cost - state.optimum) / state.scale, 1.0))

    def cannot_continue(self, state: GridState) -> str | None:
        grid = self.next_grid(state)
        return None if self.task.affords(nodes=grid.nodes, time_steps=len(grid.times)) else NO_FINER_GRID

    def explain(self, error: NumericalError, history: list[Row]) -> str:
        return f"In the best response, {error}."

    def finish(self, state: GridState) -> Outcome:
        policy = state.best
        if policy is None or not math.isfinite(state.cost):
            return Outcome(
                failure="The cost of each best response is not finite when it is simulated. "
                "Check where the model is defined."
            )
        outcome = Outcome(policy, warnings=coverage.changed_domain(self.problem, policy.box), cycling=state.cycling)
        steps, nodes = grid_shape(policy)
        outcome.used = {"time_steps": steps, "nodes": nodes, "particles": self.particles, "tolerance": self.aim}
        if state.runner_up and not self.fixed:
            outcome.policy, doubts = confirmed(self.problem, policy, state.runner_up, state.region, tuning.AGREEMENT)
            outcome.warnings += doubts
        if self.fixed and not state.cycling:  # Passes on the same sizes do not check each other.
            return outcome
        outcome.certificate = Certificate(state.cost - state.optimum, state.scale, "refinement")
        if math.isfinite(error := state.control_error):
            outcome.control_error = error
            if outcome.passed and error > max(tuning.DOUBTFUL_ERROR, self.task.given.accuracy or 0):
                outcome.warnings.append(
                    f"The control's L2 error is estimated at {error:.0%}. The cost hardly depends on that much, as is "
                    "usual where a control switches."
                )
        if outcome.passed and state.law_error > tuning.DOUBTFUL_LAW_ERROR:
            outcome.warnings.append(
                f"The last refinement moved a state's mean or deviation by {state.law_error:.0%} of that deviation. "
                "The cost hardly depends on it, but the population's statistics are no more accurate."
            )
        return outcome


NO_FINER_GRID = "each iteration refines the grid, and the next would take too much memory"


def grid_shape(policy: Policy) -> tuple[int, int]:
    """Return the time steps and the nodes of a best response."""
    assert isinstance(policy.field, StretchedField)
    return len(np.unique(policy.field.times)) - 1, policy.field.axes.shape[2]


def control_sizes(path: Path) -> Array:
    """Return the root mean square of each control, over time and particles."""
    squares = [np.square(law.cloud.a).mean(axis=1) for law in path.laws[:-1]]
    return np.sqrt(np.average(squares, axis=0, weights=np.diff([law.t for law in path.laws])))


def _reported_sides(problem: Problem, region: Region) -> Array:
    """Return the sides of a declared domain where they hold the paths, and otherwise the core's."""
    sides, hull = region.core.copy(), region.tube.hull
    for i, state in enumerate(problem.model.states):
        if state.domain is not None:
            slack = coverage.TOLERATED_ESCAPE * np.ptp(state.domain)
            holds = [state.domain[0] <= hull[0, i] + slack, state.domain[1] >= hull[1, i] - slack]
            sides[:, i] = np.where(holds, np.clip(state.domain, sides[0, i], sides[1, i]), sides[:, i])
    return sides
