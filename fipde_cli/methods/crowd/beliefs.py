"""Rounds on what agents believe of the final density, for a model that has the law nowhere else.

A cost of the density makes responses stiff: a ripple in the belief comes back larger by the square of its wave
number. Damping must then follow the finest ripple. Here each correction is smoothed instead, which undoes that growth,
and the number of rounds hardly depends on the cells. A belief is the logarithm of the density at each cell.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from fipde_cli.arrays import NO_ROWS, Array
from fipde_cli.crowd.cells import Cells, Occupancy
from fipde_cli.crowd.flow import Chain, Flow, flow
from fipde_cli.crowd.reply import Reply, payoff
from fipde_cli.kernels import chain
from fipde_cli.methods.crowd.played import Played
from fipde_cli.methods.mixing import Anderson, Round, Settled

_FIRST_STEP = 0.1  # A step that is too long throws the crowd far off, and one that is too short only costs rounds.
_DEPTH = 10  # of the mixing. The logarithm is far from linear, so older rounds mislead.
_PROGRESS, _PATIENCE = 0.8, 60  # The rounds end when so many in a row fail to lower the advantage by this factor.
_SETBACK = 1.2  # times the last advantage. The cells' dual is not exact, so within this no round counts as harm.
_SMOOTHED = 1e-6  # the relative residual of the smoothing's equations

Respond = Callable[[Flow], Reply]


def settle(
    on: Chain,
    start: Flow,
    belief: Array | None,
    respond: Respond,
    enough: Callable[[Round[Played]], bool],
    most_rounds: int,
    step: float,
) -> Settled[Played]:
    """As `mixing.settle`. The rounds climb the dual of the planner's problem, or of the game's potential."""
    if belief is None:  # With an even crowd added, no empty place looks cheap without bound.
        belief, step = np.logaddexp(_log_density(start), -np.log(on.cells.volumes.sum())), min(step, _FIRST_STEP)
    first = respond(start).advantage if on.problem.game else math.inf
    best = last = _play(on, start, belief, respond)
    mixing, mark, waited, rounds, drift = Anderson(_DEPTH, step), best.advantage, 0, 1, 0.0
    while not enough(best) and rounds < most_rounds and waited < _PATIENCE:
        correction = _smoothed(on.cells, np.square(last.weights), last.measured, mixing.step) / mixing.step
        mixing.add(last.controls, correction, correction)
        tried = _play(on, last.found.flow, mixing.proposal(last.weights), respond)
        rounds, waited = rounds + 1, waited + 1
        if tried.advantage < best.advantage:
            best, drift, step = tried, abs(tried.cost - best.cost), mixing.step
            mark, waited = (best.advantage, 0) if best.advantage < _PROGRESS * mark else (mark, waited)
        # The dual's slope is the excess of the masses over the believed ones. Its rise is by the trapezoid rule.
        rise = (tried.controls - last.controls) @ sum(np.square(end.weights) * end.measured for end in (last, tried))
        if rise > 0 or tried.advantage < _SETBACK * last.advantage:
            last = tried
        elif mixing.retreat():
            mixing.rounds.clear()
        else:
            break
    return Settled(best, first, start.cost, drift, step, rounds)


def _log_density(found: Flow) -> Array:
    masses = found.final.masses
    assert isinstance(masses, Occupancy)
    return np.log((np.maximum(masses.weights, 0) + masses.cells.floor) / masses.cells.volumes)


def _play(on: Chain, guess: Flow, belief: Array, respond: Respond) -> Round[Played]:
    """A round whose `controls` and `response` are the believed and the actual logarithm of the density."""
    cells = on.cells
    believed = np.clip(np.exp(belief) * cells.volumes, cells.floor, 1 + cells.floor)
    final = on.problem.terminal.law(on.times[-1], cells.x, NO_ROWS, None, Occupancy(cells, believed - cells.floor))
    answer = respond(replace(guess, final=final))
    found, belief = flow(on, answer.controls), np.log(believed / cells.volumes)
    residual = _log_density(found) - belief
    excess = believed * np.expm1(residual)
    if on.problem.game:
        advantage = respond(found).advantage
    else:  # By duality, the response to any belief is within this of the planner's optimum.
        advantage = answer.advantage + float(np.abs((payoff(on, found) - answer.values[-1]) * excess).sum())
    masses = np.divide(excess, residual, out=believed, where=residual != 0)  # their logarithmic mean
    played = Played(found, answer.values, belief)
    return Round(belief, belief + residual, advantage, found.cost, residual, np.sqrt(masses), played)


def _smoothed(cells: Cells, masses: Array, residual: Array, step: float) -> Array:
    """An implicit step of the diffusion that keeps these masses. A wave as wide as the crowd is damped to `step`."""
    density, everyone = masses / cells.volumes, np.arange(cells.size)
    centre, matrix = cells.x @ masses / masses.sum(), sparse.diags_array(masses)
    for axis, variance in enumerate(np.square(cells.x - centre[:, None]) @ masses / masses.sum()):
        links, above = cells.links[axis], cells.beside[2 * axis + 1]
        conductance = 2 * links[chain.UP] * links[chain.FINENESS] * cells.volumes * np.maximum(density, density[above])
        rise = sparse.csr_array((np.ones(cells.size), (everyone, above))) - sparse.eye_array(cells.size)
        matrix = matrix + rise.T @ sparse.diags_array((1 / step - 1) * variance * conductance) @ rise
    if cells.states < 3:
        return linalg.splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(masses * residual)
    # In three dimensions the factors would fill in.
    return linalg.cg(matrix, masses * residual, rtol=_SMOOTHED, M=sparse.diags_array(1 / matrix.diagonal()))[0]
