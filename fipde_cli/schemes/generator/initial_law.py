"""The initial law as masses at the nodes of a grid, cut to the allowed region."""

from dataclasses import replace
from functools import reduce

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError
from fipde_cli.model.language.definition import Marginal, MixtureComponent
from fipde_cli.policies.tensor import TensorGrid
from fipde_cli.schemes.generator.chain import Chain
from fipde_cli.schemes.markov_chain.initial_law import masses_between

_PARTS = 4  # of each gap between nodes. The mass in each goes to the two nodes in shares that keep its mean.
_MOST_TURNS = 1000


def initial_masses(chain: Chain) -> Array:
    grid = chain.grid
    model = chain.agent.model
    parts = [_within(grid, part, model.continuous) for part in model.initial] if model.stationary else model.initial
    masses = np.sum([part.weight * _of_part(grid, part) for part in parts], axis=0)
    masses = masses * (chain.links.interior | chain.links.absorbed)
    if not masses.sum() > 0:
        raise InputError("The initial law lies wholly outside the allowed region, or in a gap narrower than the grid.")
    return np.asarray(masses / masses.sum())


def _within(grid: TensorGrid, guess: MixtureComponent, states: list[int]) -> MixtureComponent:
    """Return a guess at a stationary law that lies on the grid, which may have followed the law far from the first."""
    ends = {i: (float(grid.axes[i][0]), float(grid.axes[i][-1])) for i in states if i in guess.marginals}
    apart = {
        i: own
        for i, own in ends.items()
        if not (own[0] < guess.marginals[i].ends[1] and guess.marginals[i].ends[0] < own[1])
    }
    return replace(guess, marginals=guess.marginals | {i: Marginal("uniform", *own) for i, own in apart.items()})


def _of_part(grid: TensorGrid, part: MixtureComponent) -> Array:
    factors, taken = [], set[int]()
    for rows in reversed(part.rows):
        if own := {state: row for state, row in zip(rows.states, rows.values) if state not in taken}:
            factors.append(_deposited(grid, own, rows.weights / rows.weights.sum()))
        taken |= set(rows.states)
    factors += [_of_marginal(grid, i, law) for i, law in part.marginals.items() if i not in taken]
    return reduce(np.multiply, factors)


def _of_marginal(grid: TensorGrid, i: int, law: Marginal) -> Array:
    (low, high), axis, period = law.ends, grid.axes[i], grid.periods[i]
    if low == high:
        return _deposited(grid, {i: np.array([low])}, np.ones(1))
    turns = np.arange((low - axis[0]) // period, (high - axis[0]) // period + 1)[:_MOST_TURNS] if period else [0]
    axis = np.append(axis, axis[0] + period) if period else axis
    cuts = np.interp(np.arange(_PARTS * (len(axis) - 1) + 1) / _PARTS, np.arange(len(axis)), axis)
    cuts = np.unique([cuts + turn * period for turn in turns])
    # A law that is narrower than the gaps still keeps its mean.
    cuts = np.union1d(cuts, np.clip(np.linspace(low, high, 2 * _PARTS + 1), cuts[0], cuts[-1]))
    return _deposited(grid, {i: (cuts[1:] + cuts[:-1]) / 2}, masses_between(law, cuts))


def _deposited(grid: TensorGrid, points: dict[int, Array], weights: Array) -> Array:
    """Return the law of some states at each node, whatever its other states."""
    nodes, shares = grid.corners(points.items())
    masses = np.bincount(nodes.ravel(), (shares * weights).ravel(), grid.size)
    return masses[sum(grid.places[i] * grid.strides[i] for i in points)]
