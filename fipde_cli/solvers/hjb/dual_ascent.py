"""Dual ascent for a model whose only use of the law is a terminal cost G of the density, as in optimal transport.

The planner's problem min_a J_0(a) + G(m_T) has the dual max_p { min_a [J_0(a) + <G'(p), m_T>] + G(p) - <G'(p), p> },
where p is the final density that agents take as given. The inner minimum is one HJB solve, and the dual's gradient
in G'(p) is m_T - p. The dual variable that is stored is log p in each cell.

A plain fixed-point iteration is stiff here: an oscillation in p comes back larger by the square of its wave number.
So the update is L-BFGS, preconditioned by a weighted Laplacian, and the number of iterates hardly depends on the
cells. It stops on the duality gap, or for a game on the exploitability.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from scipy.special import boxcox, inv_boxcox

from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.iteration.fixed_point import BACKTRACKING, SHORTEST_STEP, Iterate, Progress, Update
from fipde_cli.kernels import markov_chain
from fipde_cli.schemes.markov_chain.backward import terminal_cost
from fipde_cli.schemes.markov_chain.cells import Cells, Occupancy
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain, solve_forward
from fipde_cli.schemes.markov_chain.scheme import MarkovChainScheme
from fipde_cli.solvers.hjb import tuning


@dataclass(frozen=True)
class DualIterate(Iterate[Flow]):
    """`flow` is the population under the response to the dual variable."""

    dual: Array
    log_density: Array  # that the flow ends with


class DualAscent(Update[Flow]):
    """`step` is one over the stiffness of the preconditioner's Laplacian.

    Steps are taken in the Box-Cox transform of the density, with the power in which the cost is nearly linear.
    """

    def __init__(
        self, scheme: MarkovChainScheme, start: Flow, dual: Array | None, step: float, most_iterates: int
    ) -> None:
        self.scheme, self.chain, self.cells, self.step = scheme, scheme.chain, scheme.chain.cells, step
        self._start, self._first_dual, self._game = start, dual, scheme.problem.game
        self._setback = math.inf if dual is None or self._game else tuning.DUAL_SETBACK
        self._patience = max(most_iterates * tuning.DUAL_PATIENCE, tuning.LEAST_DUAL_PATIENCE)
        self._uniform = self.cells.volumes / self.cells.volumes.sum()
        self._secants, self._length = list[tuple[Array, Array]](), 1.0

    def first(self) -> DualIterate:
        dual = self._first_dual
        if dual is None:  # With a uniform law added, no empty place looks cheap without bound.
            dual = np.logaddexp(_log_density(self._start), -np.log(self.cells.volumes.sum()))
        self._accepted = self._evaluate(self._start, dual)
        self._power = _power(self.chain, self._start)
        return self._accepted

    def propose(self, progress: Progress[Flow]) -> DualIterate:
        cells, uniform, power = self.cells, self._uniform, self._power
        assumed, actual = self._masses(self._accepted)
        # The larger masses bound the curvature on the way from the one to the other, so steps err on the short side.
        bound = np.maximum(assumed, actual)
        self._laplacian = _weighted_laplacian(cells, bound)
        curvature = sparse.diags_array(uniform * (bound / uniform) ** (1 - power)) + self._laplacian / self.step
        direction = _direction(curvature, cells.states, self._secants, actual - assumed)
        wanted = boxcox(assumed / uniform, power) + self._length * direction
        allowed = np.clip(wanted, boxcox(cells.floor / uniform, power), boxcox(1 / uniform, power))
        return self._evaluate(self._accepted.flow, np.log(uniform * inv_boxcox(allowed, power) / cells.volumes))

    def review(self, proposed: Iterate[Flow] | None, progress: Progress[Flow]) -> None:
        assert isinstance(proposed, DualIterate)
        uniform, power, last = self._uniform, self._power, self._accepted
        (assumed, actual), (new_assumed, new_actual) = self._masses(last), self._masses(proposed)
        # As usual in L-BFGS, s is the change of the variable, and y that of the negative gradient.
        s = boxcox(new_assumed / uniform, power) - boxcox(assumed / uniform, power)
        y = (actual - assumed) - (new_actual - new_assumed)
        # The population's measured response to s calibrates the Laplacian, which predicts that response.
        if (response := s @ (actual - new_actual)) > 0:
            ratio = s @ self._laplacian @ s / response / self.step
            self.step *= float(np.clip(ratio, 0.5, 2)) ** tuning.ADAPTATION
        before, after = (uniform @ (masses / uniform) ** (1 + power) / (1 + power) for masses in (assumed, new_assumed))
        # The dual rises if the agents' cost, by the trapezoid rule, rises by more than the convex conjugate of G. On
        # cells that is not exact, so a lower exploitability is progress too.
        ascends = s @ (actual + new_actual) / 2 > after - before or proposed.exploitability < last.exploitability
        if ascends and proposed.exploitability <= self._setback * progress.best.exploitability:
            self._accepted, self._length = proposed, min(2 * self._length, 1.0)
            # Secants see only where the mass is. In a game, one agent gains from any error in the empty places.
            if s @ y > 0 and not self._game:
                self._secants = [*self._secants, (s, y)][-tuning.SECANTS :]
            return
        self._secants, self._length = [], self._length / BACKTRACKING
        if ascends:
            self._accepted = cast(DualIterate, progress.best)
            self._setback *= tuning.DUAL_SETBACK  # Otherwise the same way from the best would be refused for ever.

    def stalled(self, progress: Progress[Flow]) -> bool:
        return self._length < SHORTEST_STEP or progress.since_progress >= self._patience

    def _masses(self, iterate: DualIterate) -> tuple[Array, Array]:
        """Return the final masses that the agents assumed, and those that they produce."""
        return np.exp(iterate.dual) * self.cells.volumes, np.exp(iterate.log_density) * self.cells.volumes

    def _evaluate(self, near: Flow, dual: Array) -> DualIterate:
        """Respond to the dual variable, with policy iteration from the control of the flow `near`."""
        chain, cells = self.chain, self.cells
        assumed = np.clip(np.exp(dual) * cells.volumes, cells.floor, 1 + cells.floor)
        response = self.scheme.best_response(_ending_in(chain, near, assumed))
        flow, dual = solve_forward(chain, response.controls), np.log(assumed / cells.volumes)
        actual = _log_density(flow)
        if self._game:
            gap = self.scheme.best_response(flow).exploitability
        else:  # By duality, the response to any dual variable is within this of the planner's optimum.
            excess = assumed * np.expm1(actual - dual)
            mismatch = np.abs((terminal_cost(chain, flow) - response.values[-1]) * excess).sum()
            gap = response.exploitability + float(mismatch)
        return DualIterate(flow, response, gap, dual, actual)


def _ending_in(chain: MarkovChain, flow: Flow, masses: Array) -> Flow:
    occupancy = Occupancy(chain.cells, masses - chain.cells.floor)
    return replace(flow, final=chain.problem.terminal.law(chain.times[-1], chain.cells.x, NO_ROWS, None, occupancy))


def _power(chain: MarkovChain, flow: Flow) -> float:
    """Return the power of the density by which one agent's terminal cost grows, from 0 for a logarithm up to 1."""
    uniform = chain.cells.interior * chain.cells.volumes / chain.cells.volumes.sum() + chain.cells.floor
    costs = [terminal_cost(chain, _ending_in(chain, flow, share * uniform)) for share in (1, 2, 4)]
    first, second = np.abs(np.diff(costs, axis=0)) @ uniform
    return round(float(np.clip(np.log2(second / first), 0, 1)), 2) if first > 0 else 0.0


def _log_density(flow: Flow) -> Array:
    masses = flow.final.masses
    assert isinstance(masses, Occupancy)
    return np.log((np.maximum(masses.weights, 0) + masses.cells.floor) / masses.cells.volumes)


def _weighted_laplacian(cells: Cells, masses: Array) -> sparse.csr_array:
    """Return -div(s^2 m grad), which estimates the mass that a change of the terminal cost moves. s is m's spread."""
    density, everyone, parts = masses / cells.volumes, np.arange(cells.size), []
    for axis, deviation in enumerate(np.ptp(cells.edges, axis=1) / tuning.DEVIATIONS):
        links, above = cells.links[axis], cells.beside[2 * axis + 1]
        area_over_distance = 2 * links[markov_chain.UP] * links[markov_chain.INVERSE_WIDTH] * cells.volumes
        conductance = area_over_distance * np.maximum(density, density[above])
        rise = sparse.csr_array((np.ones(cells.size), (everyone, above))) - sparse.eye_array(cells.size)
        parts.append(rise.T @ sparse.diags_array(deviation**2 * conductance) @ rise)
    return sum(parts[1:], parts[0])


def _direction(curvature: sparse.csr_array, states: int, secants: list[tuple[Array, Array]], slope: Array) -> Array:
    """Apply the two-loop recursion of L-BFGS. SciPy's own takes no preconditioner."""
    alphas = []
    for s, y in reversed(secants):
        alphas.append(s @ slope / (s @ y))
        slope = slope - alphas[-1] * y
    if states < 3:
        direction = linalg.splu(curvature.tocsc(), permc_spec="MMD_AT_PLUS_A", panel_size=tuning.PANEL).solve(slope)
    else:  # The factors would fill in.
        direction = linalg.cg(
            curvature, slope, rtol=tuning.LINEAR_TOLERANCE, M=sparse.diags_array(1 / curvature.diagonal())
        )[0]
    for (s, y), alpha in zip(secants, reversed(alphas)):
        direction += (alpha - y @ direction / (s @ y)) * s
    return np.asarray(direction)
