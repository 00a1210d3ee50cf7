"""The initial law as masses on cells, cut to the allowed region."""

import math
from functools import reduce
from itertools import product

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError
from fipde_cli.model.language.definition import Marginal, MixtureComponent, Rows, Shaped
from fipde_cli.montecarlo.sample import draw
from fipde_cli.schemes.markov_chain.cells import Cells
from fipde_cli.schemes.markov_chain.domain import Domain

_DRAWS = 4096
_NOTICED = 0.01  # of the initial law
_erfc = np.vectorize(math.erfc, otypes=[float])


def allowed_starts(domain: Domain, count: int, random: np.random.Generator) -> tuple[Array, float]:
    """Return draws of the initial law within the allowed region, and the share of that law outside it."""
    x = draw(domain.model, 2 * max(count, _DRAWS), 1, random).start[:, : max(count, _DRAWS)]
    kept = np.flatnonzero(domain.allows(x))
    if not kept.size:
        cause = "inside the obstacle" if domain.obstacle.holds(x).mean() > 0.5 else "beyond the walls"
        raise InputError(f"The initial law lies wholly outside the allowed region: it is {cause}.")
    return np.ascontiguousarray(x[:, np.resize(kept, count)]), 1 - kept.size / x.shape[1]


def cut_warnings(domain: Domain) -> list[str]:
    cut = allowed_starts(domain, 1, np.random.default_rng(0))[1]
    text = f"{cut:.1%} of the initial law lies outside the allowed region. It is left out, and the rest is rescaled."
    return [text] if cut > _NOTICED else []


def initial_masses(cells: Cells) -> tuple[Array, Array]:
    """Return the masses that start in the interior, and those that start in the exit and leave at once."""
    parts = cells.domain.model.initial
    masses = sum(part.weight * _of_part(cells, part) for part in parts) * (cells.interior | cells.absorbed) * cells.free
    if not masses.sum() > 0:
        raise InputError(
            "The initial law lies in a gap of the obstacle that is narrower than a cell. Try more --nodes."
        )
    masses /= masses.sum()
    return masses * cells.interior, masses * cells.absorbed


def _of_part(cells: Cells, part: MixtureComponent) -> Array:
    factors, taken = [], set[int]()
    for rows in reversed(part.rows):
        own = [j for j, state in enumerate(rows.states) if state not in taken]
        factors.append(_deposited(cells, Rows(tuple(rows.states[j] for j in own), rows.values[own], rows.weights)))
        taken |= set(rows.states)
    factors += [_of_marginal(cells, axis, law) for axis, law in part.marginals.items() if axis not in taken]
    return reduce(np.multiply, factors)


def _of_marginal(cells: Cells, axis: int, law: Marginal) -> Array:
    low, high = law.ends
    if high - low < np.interp(low, cells.centres[axis], cells.widths[axis]):
        middle = math.exp(law.first) if law.kind == "lognormal" else (low + high) / 2
        return _deposited(cells, Rows((axis,), np.array([[middle]]), np.ones(1)))
    edges, period = cells.edges[axis], np.ptp(cells.edges[axis])
    turns = (
        np.arange((low - edges[0]) // period, (high - edges[0]) // period + 1) if cells.domain.periodic[axis] else [0]
    )
    return cells.along(axis, np.sum([masses_between(law, edges + turn * period) for turn in turns[:1000]], axis=0))


def masses_between(law: Marginal, edges: Array) -> Array:
    if isinstance(law, Shaped):
        return np.diff(np.interp(edges, law.edges, law.cumulative))
    if law.kind == "uniform":
        return np.diff(np.clip(edges, law.first, law.second)) / (law.second - law.first)
    z = ((np.log(np.maximum(edges, 1e-300)) if law.kind == "lognormal" else edges) - law.first) / law.second
    # Each tail is taken from its own side, where it keeps its digits.
    return np.where(z[1:] > 0, -np.diff(_erfc(z / math.sqrt(2))), np.diff(_erfc(-z / math.sqrt(2)))) / 2


def _deposited(cells: Cells, rows: Rows) -> Array:
    """Each point is shared between the centres around it, which keeps its mean, but not across a boundary."""
    weights, shares = rows.weights / rows.weights.sum(), []
    for axis, x in zip(rows.states, rows.values):
        edges, (low, high) = cells.edges[axis], cells.domain.walls[:, axis]
        x = edges[0] + (x - edges[0]) % np.ptp(edges) if cells.domain.periodic[axis] else x
        weights, place = weights * ((x >= low) & (x <= high)), np.interp(x, cells.centres[axis], np.arange(cells.n))
        below = np.minimum(place.astype(int), cells.n - 2)
        at_breakpoint = np.isclose(edges[below + 1, None], cells.domain.breakpoints(axis, edges[0], edges[-1])).any(
            axis=1
        )
        upper = np.where(at_breakpoint, x >= edges[below + 1], place - below)
        shares.append([(below, 1 - upper), (below + 1, upper)])
    masses = np.zeros([cells.n if axis in rows.states else 1 for axis in range(cells.states)])
    for corner in product(*shares):
        places = dict(zip(rows.states, (index for index, _ in corner)))
        where = tuple(places.get(axis, np.zeros(len(weights), int)) for axis in range(cells.states))
        np.add.at(masses, where, reduce(np.multiply, (share for _, share in corner), weights))
    return np.broadcast_to(masses, cells.shape).ravel()
