"""The coupled HJB and Fokker-Planck equations on one grid of cells."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.iteration.anderson import EquilibriumUpdate
from fipde_cli.iteration.certificate import AIM, cost_scale
from fipde_cli.iteration.fixed_point import Progress, Update, fixed_point
from fipde_cli.policies.field import Feedback, Policy
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain, solve_forward
from fipde_cli.schemes.markov_chain.scheme import MarkovChainScheme
from fipde_cli.schemes.markov_chain.valuation import as_policy, held
from fipde_cli.schemes.scheme import BestResponse, Residual
from fipde_cli.solvers.hjb import tuning
from fipde_cli.solvers.hjb.gauss_newton import GaussNewton


@dataclass(frozen=True)
class CellStart:
    """A first control, with what is known of the problem from coarser solves."""

    control: Feedback
    sizes: Array  # of the controls
    gain: float = math.inf  # about what control gains, which may be the cost's scale
    step: float = 1.0  # the damping
    dual: Array | None = None  # the dual variable that `control` responds to, if there is one


@dataclass(frozen=True)
class Precision:
    """Where the iteration stops, in shares of the cost's scale."""

    exploitability: float
    cost_change: float = 0.0  # A fast iteration may stop sooner, once it has no more than this left to change.


@dataclass(frozen=True)
class CellSolution:
    chain: MarkovChain
    progress: Progress[Flow]
    step: float
    dual: Array | None = None
    stiff: bool = False  # whether it took the Levenberg-Marquardt iteration

    @property
    def flow(self) -> Flow:
        return self.progress.best.flow

    @property
    def exploitability(self) -> float:
        return self.progress.best.exploitability

    def policy(self) -> Policy:
        return as_policy(self.chain, self.flow, self.progress.best.response.values)


def solve_on_cells(
    chain: MarkovChain, start: CellStart, precision: Precision, seed: int, most_iterates: int | None = None
) -> CellSolution:
    """Iterate to this precision.

    Once that has taken ample work, the exploitability need only be as small as the gap that refinement aims for.
    """
    problem = chain.problem
    scheme = MarkovChainScheme(chain, start.sizes, seed, near=start.dual is not None and not problem.game)
    newton = _newton_if_stiff(scheme, start)
    affordable = tuning.ITERATION_WORK / cell_work(chain.cells.size, len(chain.times), stiff=newton is not None)
    ample = int(np.clip(affordable, tuning.FEWEST_CELL_ITERATES, tuning.MOST_CELL_ITERATES))
    most_iterates = most_iterates or min(tuning.MORE_IN_DOUBT * ample, tuning.MOST_CELL_ITERATES)

    def converged(progress: Progress[Flow]) -> bool:
        best, scale = progress.best, flow_scale(chain, progress.best.flow, start.gain)
        aim = precision.exploitability if progress.count < ample else max(precision.exploitability, AIM)
        if progress.contracts and progress.cost_change + best.exploitability <= precision.cost_change * scale:
            eased = tuning.OF_THE_COARSER_LOSS * progress.first_exploitability / scale
            aim = max(aim, min(eased, tuning.ROUGH_EXPLOITABILITY))
        return math.isfinite(best.cost) and best.exploitability <= aim * scale

    if newton:
        return CellSolution(chain, fixed_point(newton, converged, most_iterates), 1.0, stiff=True)
    if not problem.model.terminal_density_only:
        update = EquilibriumUpdate(scheme, start.control, _beyond_rounding, start.step, problem.mean_field)
        progress = fixed_point(update, converged, most_iterates)
        return CellSolution(chain, progress, update.step)
    from fipde_cli.solvers.hjb.dual_ascent import DualAscent, DualIterate  # This imports SciPy.

    first = solve_forward(chain, held(chain, start.control))
    first_exploitability = scheme.best_response(first).exploitability if problem.game else math.inf
    ascent = DualAscent(scheme, first, start.dual, start.step, most_iterates)
    progress = fixed_point(ascent, converged, most_iterates)
    # The first iterate is already a response, and callers want to know how good the start itself was.
    progress.first_cost, progress.first_exploitability = first.cost, first_exploitability
    return CellSolution(chain, progress, ascent.step, cast(DualIterate, progress.best).dual)


def _newton_if_stiff(scheme: MarkovChainScheme, start: CellStart) -> Update[Flow] | None:
    if scheme.problem.game or "density" not in scheme.problem.model.running.uses:
        return None
    flow = scheme.start(start.control)
    if not math.isfinite(flow.cost):
        return None
    newton = GaussNewton(scheme, flow)
    return newton if newton.stiffness > tuning.STIFF else None


def cell_work(cells: int, steps: int, stiff: bool = False) -> float:
    return (cells + tuning.CELL_STEP_OVERHEAD) * steps * (tuning.NEWTON_WORK if stiff else 1)


def flow_scale(chain: MarkovChain, flow: Flow, gain: float) -> float:
    return cost_scale(chain.problem.model, flow.cost, flow.size, flow.cost + gain)


def flow_sizes(flow: Flow, otherwise: Array) -> Array:
    """Return the root mean square of each control over the population, or `otherwise` where that is zero."""
    squares = sum(law.cloud.a**2 @ m for law, m in zip(flow.laws, flow.masses)) / max(flow.masses.sum(), 1e-300)
    return np.where(squares > (tuning.ROUNDING * otherwise) ** 2, np.sqrt(squares), otherwise)


def flow_distance(chain: MarkovChain, flow: Flow, other: Feedback) -> float:
    """Return the relative L2 distance of another control from the flow's own, weighted by the population."""
    weights = flow.masses * np.diff(chain.times)[:, None]
    errors, squares = (
        np.einsum("tck,tk->c", values**2, weights) for values in (chain.sampled(other) - flow.controls, flow.controls)
    )
    # A control that is near zero beside the others has no size of its own.
    return float(np.sqrt(np.mean(errors / np.maximum(squares, 1e-4 * max(squares.max(), errors.max(), 1e-300)))))


def _beyond_rounding(response: BestResponse, residual: Residual) -> float:
    return response.exploitability if np.abs(residual.samples).max() > tuning.ROUNDING else 0.0
