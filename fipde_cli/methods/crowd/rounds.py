"""Rounds of best responses on one grid of cells."""

import math
from collections.abc import Callable

import numpy as np

from fipde_cli.arrays import Array, golden
from fipde_cli.crowd.flow import Chain, Flow, flow
from fipde_cli.crowd.reply import Reply, reply
from fipde_cli.crowd.valuation import held
from fipde_cli.methods import mixing
from fipde_cli.methods.crowd.played import Played
from fipde_cli.methods.mixing import Progress, Round, Settled
from fipde_cli.particles.euler import Feedback
from fipde_cli.particles.sample import Stream, generator
from fipde_cli.response.chooser import Chooser
from fipde_cli.tasks.optimality import TOLERANCE, cost_scale

_MEASURED = 20_000  # cells and steps at which rounds are compared
_ROUNDING = 1e-10  # of a control's size. An equilibrium that costs nothing has no other scale to tell that by.
_NO_DOUBT = TOLERANCE / 20  # It counts in the gap twice: on its own grid, and as a loss on the next.
_EVERYWHERE = 1e-4  # the weight of an even crowd beside the true one, so that the control settles where nobody is too


def settle_on(
    on: Chain,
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
    problem = on.problem
    near = belief is not None and not problem.game

    def respond(found: Flow) -> Reply:
        return reply(on, found, Chooser(problem, sizes, generator(seed, Stream.RESPONSE)), near)

    def enough(progress: Progress[Played]) -> bool:
        best, aim = progress.best, precision if progress.rounds < ample_rounds else max(precision, _NO_DOUBT)
        return math.isfinite(best.cost) and best.advantage <= aim * scale_of(best.found.flow, gain)

    if not problem.model.final_density_alone:
        return mixing.settle(
            _player(on, sizes, respond), on.sampled(start), enough, most_rounds, step, problem.mean_field
        )
    from fipde_cli.methods.crowd import beliefs  # imports SciPy

    return beliefs.settle(on, flow(on, held(on, start)), belief, respond, enough, most_rounds, step)


def _player(on: Chain, sizes: Array, respond: Callable[[Flow], Reply]) -> Callable[[Array], Round[Played]]:
    problem, cells, dt = on.problem, on.cells, np.diff(on.times)[:, None]
    count = len(dt) * cells.size
    shares = golden(_MEASURED) if count > _MEASURED else np.arange(count) / count
    steps, places = np.divmod((shares * count + 0.5).astype(int) % count, cells.size)
    even = _EVERYWHERE * cells.live * cells.volumes / cells.volumes.sum()

    def play(controls: Array) -> Round[Played]:
        for a in controls if problem.nonsmooth.constrained else ():
            problem.nonsmooth.prox(a, 0.0)
        found = flow(on, controls)
        answer = respond(found)
        measured = (answer.controls[steps, :, places] - controls[steps, :, places]) / sizes
        weights = np.sqrt((found.masses[steps, places] + even[places]) * dt[steps, 0]).repeat(problem.controls)
        advantage = answer.advantage if np.abs(measured).max() > _ROUNDING else 0.0
        return Round(controls, answer.controls, advantage, found.cost, Played(found, answer.values), measured, weights)

    return play


def scale_of(found: Flow, gain: float) -> float:
    return cost_scale(found.cost, found.size, found.cost + gain)


def sizes_of(found: Flow, otherwise: Array) -> Array:
    squares = sum(law.cloud.a**2 @ m for law, m in zip(found.laws, found.masses)) / max(found.masses.sum(), 1e-300)
    return np.where(squares > (_ROUNDING * otherwise) ** 2, np.sqrt(squares), otherwise)


def distance(on: Chain, found: Flow, other: Feedback) -> float:
    """Of another control from the flow's own, in L2 over the crowd and relative to its size."""
    weights = found.masses * np.diff(on.times)[:, None]
    own = np.array([law.cloud.a for law in found.laws])
    errors, squares = (np.einsum("tck,tk->c", v**2, weights) for v in (on.sampled(other) - own, own))
    return float(np.sqrt(np.mean(errors / np.maximum(squares, 1e-4 * max(squares.max(), errors.max(), 1e-300)))))
