"""Lay the cells out on coarse solutions, then halve cells and steps until the value and the gap are known."""

import math
import time
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from functools import partial

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, NumericalError, Unbounded
from fipde_cli.iteration.optimality import AIM, TOLERANCE, Gap, judge_accuracy
from fipde_cli.iteration.progress import Outcome, Row, Snapshot, restore_history, started
from fipde_cli.iteration.settings import DEFAULT_ACCURACY
from fipde_cli.iteration.task import Task
from fipde_cli.kernels import heap
from fipde_cli.montecarlo.euler import Feedback, zero_control
from fipde_cli.montecarlo.valuation import Valuation
from fipde_cli.policies.archive import nest, numbers_of, pack_policy, part, unpack_policy, values_of
from fipde_cli.policies.field import Policy
from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import MarkovChain, flow
from fipde_cli.schemes.markov_chain.initial_law import cut_warnings
from fipde_cli.schemes.markov_chain.layout import FILLED, ZOOMS, Layout, cells_filled, first_sides
from fipde_cli.schemes.markov_chain.valuation import (
    LEVELS,
    MOST_MOVES,
    FlowSummary,
    as_policy,
    extrapolated,
    layout_for,
)
from fipde_cli.schemes.semi_lagrangian.step import ValueFunction
from fipde_cli.solvers import rivals
from fipde_cli.solvers.crowd import rounds
from fipde_cli.solvers.crowd.played import Played
from fipde_cli.solvers.crowd.sizing import coarsest
from fipde_cli.solvers.mixing import Settled

# Advantages, as shares of the cost's scale. A game's value errs by the root of its own, and an optimum's by itself.
_ROUGH, _FOR_AN_OPTIMUM, _FOR_A_GAME = 1e-4, 2e-6, 1e-7
# In cells times steps: the most for a grid while the status is in doubt, and otherwise; and for all rounds on one.
_MOST_WORK, _AMPLE_WORK, _ALL_ROUNDS = 1e7, 1.5e6, 4e7
_OF_THE_GRIDS_ERROR = 0.01  # of the last change of the cost from grid to grid, which the rounds may leave
_STEP_OVERHEAD = 1500  # cells that take as long as the rest of a step
_ROUNDS = (8, 300)  # the least and the most that a grid is allowed
_IN_DOUBT = 4  # times as many, while the status is in doubt
_FALLS = (2, 8)  # of a control's loss with each halving: by 2 where it switches, and by up to 16 where it is smooth


@dataclass(frozen=True)
class _Standing:
    """After a grid of the ladder, or with no `figures` after the layout. It is all that a checkpoint needs."""

    layout: Layout
    policy: Policy
    sizes: Array  # of the controls
    gain: float  # of control, roughly
    step: float  # the damping that served last
    figures: Array  # a row for each grid so far
    scale: float = 1.0
    exploitability: float = math.inf
    loss: float = math.inf  # of the last grid's control against this one's
    gap: float = math.inf
    drift: float = 0.0
    control_error: float = math.inf
    spread: float = 0.0  # between the values of distinct equilibria, if there are such
    equilibria: int = 1
    belief: Array = field(default_factory=lambda: np.empty(0))  # on the last grid, if its rounds had one

    def snapshot(self, history: list[Row]) -> Snapshot:
        parts = nest("own", numbers_of(self)) | nest("layout", numbers_of(self.layout))
        return parts | nest("policy", pack_policy(self.policy)) | {"history": np.array(history, float)}

    @classmethod
    def restore(cls, snapshot: Snapshot) -> "_Standing":
        layout, policy = Layout(**values_of("layout", snapshot)), unpack_policy(part("policy", snapshot))
        return cls(layout, policy, **values_of("own", snapshot))


def solve(task: Task, snapshot: Snapshot | None) -> Outcome:
    history = restore_history(snapshot)
    try:
        return _Ladder(task, history).run(snapshot)
    except NumericalError as error:
        return Outcome("diverged", history, failure=f"On the cells, {error}.")


def exploitability(task: Task, policy: Policy) -> float:
    """What one agent gains by leaving a given control, on the task's sizes."""
    problem, s, domain = task.problem, task.settings, Domain(task.problem.model)
    layout = layout_for(problem, domain, policy, max(s.nodes // 2, 4), max(s.time_steps // 2, 2))
    sizes = rivals.crossing_sizes(problem, layout.sides)
    return rounds.settle_on(
        layout.chain(problem, domain, 1), policy, sizes, math.inf, 0, s.seed, 1, 1
    ).first_exploitability


class _Ladder:
    def __init__(self, task: Task, history: list[Row]) -> None:
        self.task, self.problem, self.given, self.history = task, task.problem, task.given, history
        self.domain = Domain(self.problem.model)
        self.clock = started(history)
        self.warnings, given = cut_warnings(self.domain), task.given
        sizes = (None, None) if given.accuracy else (given.nodes, given.time_steps)
        self.fixed = [size and max(math.ceil(size / 2 ** (LEVELS - 1)), 4) for size in sizes]
        # Without noise, the cells' own diffusion hides fine errors of a control that a density's cost would feel.
        self.blurs = self.problem.model.terminal_density_only and not self.problem.model.brownians
        self.aim = given.tolerance or AIM

    def run(self, snapshot: Snapshot | None) -> Outcome:
        standing = _Standing.restore(snapshot) if snapshot else self._laid_out()
        while not self._done(standing):
            coarser, standing = standing, self._refined(standing)
            if (
                standing.exploitability > max(TOLERANCE * standing.scale, coarser.exploitability)
                and coarser.gap < math.inf
            ):
                return self._outcome(
                    replace(coarser, gap=max(coarser.gap, standing.loss), exploitability=standing.exploitability)
                )
            heap.return_freed_memory()
            cost, gap = float(standing.figures[-1, 0]), min(standing.gap / standing.scale, 1.0)
            self.history.append(Row(len(self.history), cost, gap, standing.step, time.perf_counter() - self.clock))
            self.task.observer.iteration(self.history, partial(standing.snapshot, self.history.copy()))
        return self._outcome(standing)

    def _laid_out(self) -> _Standing:
        self.task.observer.stage("Laying out the cells")
        problem = self.problem
        cells, steps = (mine or usual for mine, usual in zip(self.fixed, coarsest(self.problem.model)))
        most = self.fixed[0] or int((_MOST_WORK / steps) ** (1 / problem.states)) // 2 ** (LEVELS - 1)
        sides: Array | None = first_sides(problem, self.domain, self.given.seed)
        for move in range(MOST_MOVES):
            assert sides is not None
            layout = Layout.even(problem, sides, cells, steps).resolving(self.domain, most)
            sizes = rivals.crossing_sizes(problem, sides)
            chain = layout.chain(problem, self.domain, 0)
            settled = self._settled(
                chain, self.task.base.policy if self.task.base else zero_control(problem), sizes, math.inf, _ROUGH
            )
            if (sides := layout.moved(chain, settled.best.found.flow, shrinks=move < MOST_MOVES // 2)) is None:
                break
        else:
            raise Unbounded("The problem looks unbounded: the crowd reaches the edge of every larger grid.", True)
        if problem.model.exit is not None and not (chain.cells.exit_cells.size or chain.cells.absorbed.any()):
            if all(math.isfinite(np.ptp(state.walls)) for state in problem.model.states):
                raise InputError(
                    "The exit holds nowhere within the walls, or is too small to find. Check its condition."
                )
            self.warnings.append("The exit holds nowhere within the crowd's reach.")
        gain = abs(settled.first_cost - settled.best.cost)
        gain = math.inf if self.task.base or not gain >= 0 else gain
        for zoom in range(ZOOMS):  # A crowd that fills a small part of the grid is not yet seen as it is.
            found = settled.best.found
            if cells_filled(chain, found.flow) > FILLED * layout.cells and (zoom or not self.blurs):
                break
            layout = layout.following(chain, found.flow, self.fixed[1], steps)
            policy = as_policy(chain, found.flow, found.values)
            chain, sizes = layout.chain(problem, self.domain, 0), rounds.sizes_of(found.flow, sizes)
            settled = self._settled(chain, policy, sizes, gain, _ROUGH)
        settled, others = self._among_starts(chain, settled, sizes, gain)
        last, values = settled.best.found.flow, [settled.best.cost, *others]
        layout = layout.following(chain, last, self.fixed[1], steps)
        policy, sizes = as_policy(chain, last, settled.best.found.values), rounds.sizes_of(last, sizes)
        standing = _Standing(layout, policy, sizes, gain, settled.step, np.empty((0, 4)))
        return replace(standing, equilibria=len(values), spread=float(np.ptp(values)))

    def _among_starts(
        self, chain: MarkovChain, settled: Settled[Played], sizes: Array, gain: float
    ) -> tuple[Settled[Played], list[float]]:
        """The planner takes the cheapest end. A game keeps its first, and the values of any others are returned."""
        if not self.problem.mean_field:
            return settled, []
        ends = [settled]
        for push in rivals.pushes(self.problem, sizes):
            try:
                other = self._settled(chain, push, sizes, gain, _ROUGH, settled.step, 2 * settled.rounds + _ROUNDS[0])
            except NumericalError:
                continue
            found, policy = other.best.found.flow, as_policy(chain, other.best.found.flow, other.best.found.values)
            distinct = all(rounds.distance(chain, end.best.found.flow, policy) > rivals.DISTINCT for end in ends)
            ends += [other] * (distinct and other.best.exploitability <= _ROUGH * rounds.scale_of(found, gain))
        if not self.problem.game:
            return min(ends, key=lambda end: end.best.cost), []
        first, *rest = ends[
            settled.best.exploitability > TOLERANCE * rounds.scale_of(settled.best.found.flow, gain) and len(ends) > 1 :
        ]
        return first, [end.best.cost for end in rest]

    def _settled(
        self,
        chain: MarkovChain,
        start: Feedback,
        sizes: Array,
        gain: float,
        precision: float,
        step: float = 1.0,
        most: int = 0,
        belief: Array | None = None,
    ) -> Settled[Played]:
        ample = int(np.clip(_ALL_ROUNDS / _work(chain.cells.size, len(chain.times)) / 4, *_ROUNDS))
        most = most or min(_IN_DOUBT * ample, _ROUNDS[1])
        return rounds.settle_on(chain, start, sizes, gain, precision, self.given.seed, most, ample, step, belief)

    def _refined(self, old: _Standing) -> _Standing:
        problem, chain = self.problem, old.layout.chain(self.problem, self.domain, len(old.figures))
        self.task.observer.stage(f"Best responses on {' x '.join(map(str, chain.cells.shape))} cells")
        precision = (_FOR_A_GAME if problem.game else _FOR_AN_OPTIMUM) * min(self.aim / AIM, 1)
        if len(old.figures) > 1:  # The rounds need only err by far less than this grid will.
            allowed = _OF_THE_GRIDS_ERROR * abs(old.figures[-1, 0] - old.figures[-2, 0]) / old.scale
            precision = float(np.clip(allowed ** (1 + problem.game), precision, _ROUGH))
        belief = None
        if old.belief.size:
            coarser = old.layout.cells_at(self.domain, len(old.figures) - 1)
            # By cubics, since the crowd responds to the belief's curvature.
            belief = ValueFunction(coarser.centres, np.zeros(problem.states), coarser.filled(old.belief))(chain.cells.x)
        settled = self._settled(chain, old.policy, old.sizes, old.gain, precision, 1.5 * old.step, 0, belief)
        best, found = settled.best, settled.best.found.flow
        if not math.isfinite(best.cost):
            raise NumericalError("no control that was found has a finite cost")
        if len(old.figures) < LEVELS:
            with suppress(NumericalError):
                old = replace(old, gain=abs(flow(chain, chain.sampled(zero_control(problem))).cost - best.cost))
        loss = settled.first_exploitability if problem.game else abs(settled.first_cost - best.cost)
        fall = _FALLS[0] if self.blurs else np.clip(np.nan_to_num(old.loss, posinf=0) / (loss + 1e-300), *_FALLS)
        left = loss / float(fall - 1) if len(old.figures) else math.inf
        return replace(
            old,
            policy=as_policy(chain, found, best.found.values),
            step=settled.step,
            belief=best.found.belief,
            figures=np.vstack([old.figures, astuple(FlowSummary.of(chain, found))]),
            scale=rounds.scale_of(found, old.gain),
            exploitability=best.exploitability,
            loss=loss if len(old.figures) else math.inf,
            gap=best.exploitability + left,
            drift=settled.drift,
            control_error=rounds.distance(chain, found, old.policy) / 2,
        )

    def _valuation(self, standing: _Standing) -> Valuation:
        levels = [FlowSummary(*row) for row in standing.figures.tolist()]
        return extrapolated(levels, self.problem.model.exit is not None, standing.drift + standing.exploitability)

    def _done(self, standing: _Standing) -> bool:
        given, level = self.given, len(standing.figures)
        if given.iterations is not None or level > (given.max_iterations or math.inf):
            return level > (given.iterations or 0)
        if level < LEVELS or any(self.fixed):
            return level >= LEVELS
        error = max(standing.gap, self._valuation(standing).error) / standing.scale
        if error <= self.aim and standing.control_error <= (given.accuracy or DEFAULT_ACCURACY):
            return True
        cells, steps = standing.layout.cells * 2**level, (len(standing.layout.times) - 1) * 2**level
        doubtful = standing.gap > TOLERANCE * standing.scale or error > 2 * TOLERANCE
        most = math.inf if given.accuracy or given.tolerance else _MOST_WORK if doubtful else _AMPLE_WORK
        hopeless = (
            standing.exploitability > TOLERANCE * standing.scale
        )  # Finer cells do not settle what coarse ones cannot.
        work = _work(cells**self.problem.states, steps)
        return hopeless or work > most or not self.task.affords(doubtful, nodes=cells, time_steps=steps)

    def _outcome(self, standing: _Standing) -> Outcome:
        given, level = self.given, len(standing.figures) - 1
        outcome = Outcome("converged" if given.iterations is None else "completed", self.history, standing.policy)
        outcome.warnings = self.warnings + rivals.several_equilibria(standing.equilibria, standing.spread)
        steps = (len(standing.layout.times) - 1) * 2**level
        outcome.used = {"nodes": standing.layout.cells * 2**level, "time_steps": steps, "tolerance": self.aim}
        outcome.gap, outcome.valuation = Gap(standing.gap, standing.scale, "global"), self._valuation(standing)
        outcome.control_error = standing.control_error if level else None
        outcome.unsettled = standing.exploitability > TOLERANCE * standing.scale / 2
        judge_accuracy(outcome, given.accuracy)
        return outcome


def _work(cells: int, steps: int) -> float:
    return (cells + _STEP_OVERHEAD) * steps
