"""Rounds on what agents believe of the final density, for a model that has the law nowhere else.

A cost of the density makes responses stiff: a ripple in the belief comes back larger by the square of its wave
number. So the rounds climb the problem's dual by quasi-Newton steps (L-BFGS), with that growth as their first guess at
its curvature. Their number then hardly depends on the cells. A belief is the logarithm of the density at each cell,
and the dual's slope is the excess of the actual masses over the believed ones.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from scipy.special import boxcox, inv_boxcox

from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.kernels import markov_chain
from fipde_cli.schemes.markov_chain.backward import BestResponse, terminal_cost
from fipde_cli.schemes.markov_chain.cells import Cells, Occupancy
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain, flow
from fipde_cli.solvers.crowd.played import Played
from fipde_cli.solvers.mixing import RETREAT, SHORTEST_STEP, Progress, Round, Settled

_DEPTH = 5  # steps that are remembered. The logarithm is far from linear, so older ones mislead.
_PATIENCE = 0.25  # of the rounds that are allowed, which may pass without progress
_LEAST_PATIENCE = 3 * _DEPTH  # in rounds. The advantage often stands still while the remembered steps are replaced.
_ADAPTATION = 0.25  # how far a step's own measure of the stiffness counts, since the next one has another direction
_SETBACK = 3  # times the least advantage. From an inherited belief the way is short, and beyond this it may be lost.
_DEVIATIONS = 6  # of a crowd, across its grid
_SOLVED = 1e-6  # the relative residual of the curvature's equations

Respond = Callable[[Flow], BestResponse]


def settle(
    chain: MarkovChain,
    start: Flow,
    belief: Array | None,
    respond: Respond,
    enough: Callable[[Progress[Played]], bool],
    most_rounds: int,
    step: float,
) -> Settled[Played]:
    """As `mixing.settle`. The `step` is one over the stiffness of `_ripples`.

    Steps are taken in `levels`, the power of the density in which the cost is nearly linear.
    """
    setback = math.inf if belief is None or chain.problem.game else _SETBACK
    if belief is None:  # With an even crowd added, no empty place looks cheap without bound.
        belief = np.logaddexp(_log_density(start), -np.log(chain.cells.volumes.sum()))
    first = respond(start).exploitability if chain.problem.game else math.inf
    last = _play(chain, start, belief, respond)
    progress, secants, length = Progress(last), list[tuple[Array, Array]](), 1.0
    cells, power = chain.cells, _power(chain, start)
    even, patience = cells.volumes / cells.volumes.sum(), max(most_rounds * _PATIENCE, _LEAST_PATIENCE)
    while not enough(progress) and progress.rounds < most_rounds and progress.waited < patience:
        believed, actual = _masses(cells, last)
        # The larger masses bound the curvature on the way from the one to the other, so steps err on the short side.
        bound, excess, levels = np.maximum(believed, actual), actual - believed, boxcox(believed / even, power)
        ripples, own = _ripples(cells, bound), sparse.diags_array(even * (bound / even) ** (1 - power))
        wanted = levels + length * _direction(own + ripples / step, cells.states, secants, excess)
        masses = even * inv_boxcox(np.clip(wanted, boxcox(cells.floor / even, power), boxcox(1 / even, power)), power)
        tried = _play(chain, last.found.flow, np.log(masses / cells.volumes), respond)
        progress.add(tried)
        new_believed, new_actual = _masses(cells, tried)
        move, fall = boxcox(new_believed / even, power) - levels, excess - (new_actual - new_believed)
        if (repelled := move @ (actual - new_actual)) > 0:
            step *= float(np.clip(move @ ripples @ move / repelled / step, 0.5, 2)) ** _ADAPTATION
        paid = even @ ((new_believed / even) ** (1 + power) - (believed / even) ** (1 + power)) / (1 + power)
        # The dual rises, by the trapezoid rule. On cells it is not exact, so a lower advantage is progress too.
        climbs = move @ (actual + new_actual) / 2 > paid or tried.exploitability < last.exploitability
        if climbs and tried.exploitability <= setback * progress.best.exploitability:
            last, length = tried, min(2 * length, 1.0)
            # Secants mind only where the mass is. In a game, one agent gains from any error in the empty places.
            if move @ fall > 0 and not chain.problem.game:
                secants = [*secants, (move, fall)][-_DEPTH:]
        else:
            last, secants, length = progress.best if climbs else last, [], length / RETREAT
            setback *= _SETBACK if climbs else 1  # Or the same way from the best round would be refused for ever.
            if length < SHORTEST_STEP:
                break
    return Settled(progress.best, first, start.cost, progress.drift, step, progress.rounds)


def _masses(cells: Cells, played: Round[Played]) -> tuple[Array, Array]:
    return np.exp(played.controls) * cells.volumes, np.exp(played.response) * cells.volumes


def _ending_in(chain: MarkovChain, found: Flow, masses: Array) -> Flow:
    occupancy = Occupancy(chain.cells, masses - chain.cells.floor)
    return replace(found, final=chain.problem.terminal.law(chain.times[-1], chain.cells.x, NO_ROWS, None, occupancy))


def _power(chain: MarkovChain, found: Flow) -> float:
    """Of the density, by which one agent's terminal cost grows: from 0 for a logarithm up to 1."""
    even = chain.cells.interior * chain.cells.volumes / chain.cells.volumes.sum() + chain.cells.floor
    costs = [terminal_cost(chain, _ending_in(chain, found, share * even)) for share in (1, 2, 4)]
    first, second = np.abs(np.diff(costs, axis=0)) @ even
    return round(float(np.clip(np.log2(second / first), 0, 1)), 2) if first > 0 else 0.0


def _log_density(found: Flow) -> Array:
    masses = found.final.masses
    assert isinstance(masses, Occupancy)
    return np.log((np.maximum(masses.weights, 0) + masses.cells.floor) / masses.cells.volumes)


def _play(chain: MarkovChain, guess: Flow, belief: Array, respond: Respond) -> Round[Played]:
    """A round whose `controls` and `response` are the believed and the actual logarithm of the density."""
    cells = chain.cells
    believed = np.clip(np.exp(belief) * cells.volumes, cells.floor, 1 + cells.floor)
    answer = respond(_ending_in(chain, guess, believed))
    found, belief = flow(chain, answer.controls), np.log(believed / cells.volumes)
    actual = _log_density(found)
    excess = believed * np.expm1(actual - belief)
    if chain.problem.game:
        exploitability = respond(found).exploitability
    else:  # By duality, the response to any belief is within this of the planner's optimum.
        exploitability = answer.exploitability + float(
            np.abs((terminal_cost(chain, found) - answer.values[-1]) * excess).sum()
        )
    return Round(belief, actual, exploitability, found.cost, Played(found, answer.values, belief))


def _ripples(cells: Cells, masses: Array) -> sparse.csr_array:
    """The masses that a change of the belief drives off: a diffusion, at a rate that suits a crowd of this grid."""
    density, everyone, parts = masses / cells.volumes, np.arange(cells.size), []
    for axis, deviation in enumerate(np.ptp(cells.edges, axis=1) / _DEVIATIONS):
        links, above = cells.links[axis], cells.beside[2 * axis + 1]
        conductance = (
            2
            * links[markov_chain.UP]
            * links[markov_chain.INVERSE_WIDTH]
            * cells.volumes
            * np.maximum(density, density[above])
        )
        rise = sparse.csr_array((np.ones(cells.size), (everyone, above))) - sparse.eye_array(cells.size)
        parts.append(rise.T @ sparse.diags_array(deviation**2 * conductance) @ rise)
    return sum(parts[1:], parts[0])


def _direction(curvature: sparse.csr_array, states: int, secants: list[tuple[Array, Array]], slope: Array) -> Array:
    """The two loops of L-BFGS. SciPy's own takes no first guess at the curvature."""
    shares = []
    for move, fall in reversed(secants):
        shares.append(move @ slope / (move @ fall))
        slope = slope - shares[-1] * fall
    if states < 3:
        direction = linalg.splu(curvature.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(slope)
    else:  # The factors would fill in.
        direction = linalg.cg(curvature, slope, rtol=_SOLVED, M=sparse.diags_array(1 / curvature.diagonal()))[0]
    for (move, fall), share in zip(secants, reversed(shares)):
        direction += (share - fall @ direction / (move @ fall)) * move
    return np.asarray(direction)
