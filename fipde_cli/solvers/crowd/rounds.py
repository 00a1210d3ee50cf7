"""Rounds of best responses on one grid of cells."""

import math
from collections.abc import Callable

import numpy as np

from fipde_cli.arrays import Array, golden
from fipde_cli.iteration.optimality import TOLERANCE, cost_scale
from fipde_cli.montecarlo.euler import Feedback
from fipde_cli.montecarlo.sample import Stream, generator
from fipde_cli.schemes.markov_chain.backward import BestResponse, reply
from fipde_cli.schemes.markov_chain.forward import Flow, MarkovChain, flow
from fipde_cli.schemes.markov_chain.valuation import held
from fipde_cli.schemes.minimisation import Minimiser
from fipde_cli.solvers import mixing
from fipde_cli.solvers.crowd.played import Played
from fipde_cli.solvers.mixing import Progress, Round, Settled

_MEASURED = 20_000  # cells and steps at which rounds are compared
_ROUNDING = 1e-10  # of a control's size. An equilibrium that costs nothing has no other scale to tell that by.
_NO_DOUBT = TOLERANCE / 20  # It counts in the gap twice: on its own grid, and as a loss on the next.
_EVERYWHERE = 1e-4  # the weight of an even crowd beside the true one, so that the control settles where nobody is too


def settle_on(
    chain: MarkovChain,
    start: Feedback,
    sizes: Array,
    gain: float,
    precision: float,
    seed: int,
    most_rounds: int,
    ample_rounds: int,
    step: float = 1.0,
    belief: Array | None = None,
) -> Settled[Played]:
    """Until the advantage is this share of the cost's scale. `gain` is about what control gains.

    After `ample_rounds` it need only leave the status in no doubt.
    A `belief` is that of a solution on coarser cells, whose control is then the `start`.
    """
    problem = chain.problem
    near = belief is not None and not problem.game

    def respond(found: Flow) -> BestResponse:
        return reply(chain, found, Minimiser(problem, sizes, generator(seed, Stream.RESPONSE)), near)

    def enough(progress: Progress[Played]) -> bool:
        best, aim = progress.best, precision if progress.rounds < ample_rounds else max(precision, _NO_DOUBT)
        return math.isfinite(best.cost) and best.exploitability <= aim * scale_of(best.found.flow, gain)

    if not problem.model.terminal_density_only:
        return mixing.settle(
            _player(chain, sizes, respond), chain.sampled(start), enough, most_rounds, step, problem.mean_field
        )
    from fipde_cli.solvers.crowd import beliefs  # imports SciPy

    return beliefs.settle(chain, flow(chain, held(chain, start)), belief, respond, enough, most_rounds, step)


def _player(
    chain: MarkovChain, sizes: Array, respond: Callable[[Flow], BestResponse]
) -> Callable[[Array], Round[Played]]:
    problem, cells, dt = chain.problem, chain.cells, np.diff(chain.times)[:, None]
    count = len(dt) * cells.size
    shares = golden(_MEASURED) if count > _MEASURED else np.arange(count) / count
    steps, places = np.divmod((shares * count + 0.5).astype(int) % count, cells.size)
    even = _EVERYWHERE * cells.interior * cells.volumes / cells.volumes.sum()

    def play(controls: Array) -> Round[Played]:
        for a in controls if problem.nonsmooth.constrained else ():
            problem.nonsmooth.prox(a, 0.0)
        found = flow(chain, controls)
        answer = respond(found)
        measured = (answer.controls[steps, :, places] - controls[steps, :, places]) / sizes
        weights = np.sqrt((found.masses[steps, places] + even[places]) * dt[steps, 0]).repeat(problem.controls)
        exploitability = answer.exploitability if np.abs(measured).max() > _ROUNDING else 0.0
        return Round(
            controls, answer.controls, exploitability, found.cost, Played(found, answer.values), measured, weights
        )

    return play


def scale_of(found: Flow, gain: float) -> float:
    return cost_scale(found.cost, found.size, found.cost + gain)


def sizes_of(found: Flow, otherwise: Array) -> Array:
    squares = sum(law.cloud.a**2 @ m for law, m in zip(found.laws, found.masses)) / max(found.masses.sum(), 1e-300)
    return np.where(squares > (_ROUNDING * otherwise) ** 2, np.sqrt(squares), otherwise)


def distance(chain: MarkovChain, found: Flow, other: Feedback) -> float:
    """Of another control from the flow's own, in L2 over the crowd and relative to its size."""
    weights = found.masses * np.diff(chain.times)[:, None]
    own = np.array([law.cloud.a for law in found.laws])
    errors, squares = (np.einsum("tck,tk->c", v**2, weights) for v in (chain.sampled(other) - own, own))
    return float(np.sqrt(np.mean(errors / np.maximum(squares, 1e-4 * max(squares.max(), errors.max(), 1e-300)))))
