"""The start of a solve on cells: rough solutions on the coarsest level find the grid's range and the best basin."""

import math
from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, NumericalError, Unbounded
from fipde_cli.iteration import multistart
from fipde_cli.iteration.certificate import TOLERANCE
from fipde_cli.iteration.task import Task
from fipde_cli.model.language.definition import Definition
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.policies.field import Policy
from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import MarkovChain
from fipde_cli.schemes.markov_chain.initial_law import cut_warnings
from fipde_cli.schemes.markov_chain.layout import FILLED, ZOOMS, Layout, cells_filled, first_sides
from fipde_cli.schemes.markov_chain.valuation import LEVELS, MOST_MOVES
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.cell_fixed_point import (
    CellSolution,
    CellStart,
    Precision,
    flow_distance,
    flow_scale,
    flow_sizes,
    solve_on_cells,
)
from fipde_cli.solvers.hjb.spec import coarsest_cells


@dataclass(frozen=True)
class LaidOut:
    layout: Layout
    policy: Policy
    sizes: Array  # of the controls
    gain: float  # about what control gains
    step: float  # the damping that served last
    warnings: list[str]


def diffuses_numerically(model: Definition) -> bool:
    """Tell whether the cells' own diffusion hides fine errors of a control that a cost of the density would feel."""
    return model.terminal_density_only and not model.brownians


class LayoutSearch:
    """`cells` and `steps` are those of the coarsest level, where the user's sizes set them."""

    def __init__(self, task: Task, domain: Domain, cells: int | None, steps: int | None) -> None:
        self.task, self.problem, self.domain, self.seed = task, task.problem, domain, task.given.seed
        usual_cells, usual_steps = coarsest_cells(self.problem.model)
        self.cells, self.steps = cells or usual_cells, steps or usual_steps
        # With --accuracy, the user's sizes are only where refinement starts.
        self.fixed_cells, self.fixed_steps = (None, None) if task.given.accuracy else (cells, steps)

    def run(self) -> LaidOut:
        warnings = cut_warnings(self.domain)
        layout, solution, sizes = self._on_a_range_that_holds_it()
        warnings += self._missing_exit(solution.chain)
        gain = abs(solution.progress.first_cost - solution.flow.cost)
        gain = math.inf if self.task.base or math.isnan(gain) else gain
        for zoom in range(ZOOMS):  # A population that fills a small part of the grid is not yet resolved.
            filled = cells_filled(solution.chain, solution.flow) > FILLED * layout.cells
            if filled and (zoom or not diffuses_numerically(self.problem.model)):
                break
            layout, sizes = self._following(layout, solution), flow_sizes(solution.flow, sizes)
            solution = self._roughly(
                layout.chain(self.problem, self.domain, 0), CellStart(solution.policy(), sizes, gain)
            )
        solution, values = self._among_starts(solution, sizes, gain)
        return LaidOut(
            layout=self._following(layout, solution),
            policy=solution.policy(),
            sizes=flow_sizes(solution.flow, sizes),
            gain=gain,
            step=solution.step,
            warnings=warnings + multistart.several_equilibria(values),
        )

    def _on_a_range_that_holds_it(self) -> tuple[Layout, CellSolution, Array]:
        """Solve on even cells, and move the grid's open sides until they hold the population."""
        problem, base = self.problem, self.task.base
        finest = int((tuning.CELL_MOST_WORK / self.steps) ** (1 / problem.states))
        most = self.fixed_cells or max(finest // 2 ** (LEVELS - 1), self.cells if self.task.given.nodes else 0)
        sides = first_sides(problem, self.domain, self.seed)
        for move in range(MOST_MOVES):
            layout = Layout.even(problem, sides, self.cells, self.steps).resolving(self.domain, most)
            start = CellStart(base.policy if base else zero_control(problem), multistart.crossing_sizes(problem, sides))
            solution = self._roughly(layout.chain(problem, self.domain, 0), start)
            moved = layout.moved(solution.chain, solution.flow, shrinks=move < MOST_MOVES // 2)
            if moved is None:
                return layout, solution, start.sizes
            sides = moved
        if problem.model.bounded_below:
            raise NumericalError("the population reaches the edge of every larger grid. Give the controls bounds")
        raise Unbounded("The problem looks unbounded: the crowd reaches the edge of every larger grid.", advise=True)

    def _missing_exit(self, chain: MarkovChain) -> list[str]:
        model = self.problem.model
        if model.exit is None or chain.cells.exit_cells.size or chain.cells.absorbed.any():
            return []
        if all(math.isfinite(np.ptp(state.walls)) for state in model.states):
            raise InputError("The exit holds nowhere within the walls, or is too small to find. Check its condition.")
        return ["The exit holds nowhere within the crowd's reach."]

    def _among_starts(self, first: CellSolution, sizes: Array, gain: float) -> tuple[CellSolution, list[float]]:
        """Solve from constant controls too. Return the solution to go on with, and the values of a game's equilibria.

        The planner takes the cheapest. A game keeps its first solution, unless that one did not converge.
        """
        if not self.problem.mean_field:
            return first, []
        chain, limits = first.chain, [first]
        most_iterates = 2 * first.progress.count + tuning.FEWEST_CELL_ITERATES
        for control in multistart.constant_starts(self.problem, sizes):
            try:
                other = self._roughly(chain, CellStart(control, sizes, gain, first.step), most_iterates)
            except NumericalError:
                continue
            policy = other.policy()
            distinct = all(flow_distance(chain, limit.flow, policy) > multistart.DISTINCT for limit in limits)
            if distinct and other.exploitability <= tuning.ROUGH_EXPLOITABILITY * flow_scale(chain, other.flow, gain):
                limits.append(other)
        if not self.problem.game:
            return min(limits, key=lambda limit: limit.flow.cost), []
        if len(limits) > 1 and first.exploitability > TOLERANCE * flow_scale(chain, first.flow, gain):
            del limits[0]
        return limits[0], [limit.flow.cost for limit in limits]

    def _following(self, layout: Layout, solution: CellSolution) -> Layout:
        return layout.following(solution.chain, solution.flow, self.fixed_steps, self.steps)

    def _roughly(self, chain: MarkovChain, start: CellStart, most_iterates: int | None = None) -> CellSolution:
        return solve_on_cells(chain, start, Precision(tuning.ROUGH_EXPLOITABILITY), self.seed, most_iterates)
