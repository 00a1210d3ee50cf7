"""A grid of cells with the links between them, and masses on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.kernels import markov_chain
from fipde_cli.policies.stretched import interpolate, nodes_of
from fipde_cli.schemes.markov_chain.cut_cells import CutCells, cut_cells
from fipde_cli.schemes.markov_chain.domain import Domain

_LOOKS, _HALVINGS = 8, 12  # along each link for what is in its way, and then for where that begins
_BEYOND = 1e-7  # of a link. An exit on a wall is looked for just beyond it, so that `x > 1` serves as `x >= 1` does.
# Of the density of an even crowd. Without it, log(density) would pay agents without bound for going where none are.
_LEAST_DENSITY = 1e-7


class Cells:
    """`edges` is (state, edge). A cell is `interior` if agents can be in it.

    It belongs where its centre does, unless `partial` lets an obstacle take a part of it and leave the share `free`.
    """

    def __init__(self, domain: Domain, edges: Array, partial: bool = False) -> None:
        self.domain, self.edges = domain, edges
        self.states, self.n = len(edges), edges.shape[1] - 1
        self.shape, self.size = (self.n,) * self.states, self.n**self.states
        self.widths, self.centres = np.diff(edges), packed((edges[:, 1:] + edges[:, :-1]) / 2)
        self.x = nodes_of(self.centres)
        self.absorbed = domain.exit.holds(self.x)
        self.interior = ~(self.absorbed | domain.obstacle.holds(self.x))
        index = np.arange(self.size).reshape(self.shape)
        self.beside = np.array([np.roll(index, way, axis).ravel() for axis in range(self.states) for way in (1, -1)])
        self.links = np.zeros((self.states, markov_chain.INVERSE_WIDTH + 1, self.size))
        self.cut = np.zeros(self.size, bool)  # whether an obstacle ends one of its links
        exit_points = [self._link(axis, side) for axis in range(self.states) for side in (0, 1)]
        self._exit_places = np.concatenate([places for places, _ in exit_points])
        self.exit_points = np.hstack([points for _, points in exit_points])
        self.exit_cells = self._exit_places % self.size
        self.free = np.ones(self.size)
        if partial and (geometry := cut_cells(domain, self.x, nodes_of(self.widths), self.beside)):
            self._cut_by(geometry)

    def exit_costs(self, t: float) -> Array:
        """Return the cost of leaving along each link, as (axis, side, cell)."""
        exit_costs = np.zeros((self.states, 2, self.size))
        if self._exit_places.size:
            exit_costs.flat[self._exit_places] = self.domain.exit_cost(self.exit_points, t)
        return exit_costs

    def along(self, axis: int, values: Array) -> Array:
        """Spread one value for each place on an axis to every cell."""
        return np.broadcast_to(values.reshape(-1, *[1] * (self.states - 1 - axis)), self.shape).ravel()

    @cached_property
    def volumes(self) -> Array:
        return nodes_of(self.widths).prod(axis=0) * self.free

    @cached_property
    def floor(self) -> Array:
        """The masses that a density counts beside the true ones."""
        return _LEAST_DENSITY * self.volumes / self.volumes.sum()

    def between(self, values: Array, x: Array) -> Array:
        """Interpolate values at the cells to these points."""
        return interpolate(self.centres, np.zeros(self.states), packed(self.filled(values[None])), x)[0]

    def filled(self, values: Array) -> Array:
        """Return the values (..., cell), extended from the interior to the other cells."""
        if self.interior.all() or not self.interior.any():
            return values
        return values[..., self._nearest_interior]

    @cached_property
    def _nearest_interior(self) -> Array:
        source = np.where(self.interior, np.arange(self.size), -1)
        inner = [
            np.abs(row - np.arange(self.size)) < self.n ** (self.states - i // 2) / 2
            for i, row in enumerate(self.beside)
        ]
        while (source < 0).any():
            source = np.where(source < 0, np.where(inner, source[self.beside], -1).max(axis=0), source)
        return source

    def _link(self, axis: int, side: int) -> tuple[Array, Array]:
        """Fill in the links one way. Returns where in `exit_costs` its exits are, and their points."""
        way, end, domain = 2 * side - 1, -side, self.domain
        gaps, inner = self._gaps(axis, side)
        share, leaves = self._way_out(axis, way * gaps, inner)
        clear = self.interior & np.isinf(share)
        self.links[axis, markov_chain.DOWN + side] = (clear & inner & self.interior[self.beside[2 * axis + side]]) / (
            2 * gaps
        )
        self.links[axis, markov_chain.OUT_DOWN + side] = leaves / (2 * gaps * share)
        self.links[axis, markov_chain.INVERSE_WIDTH] = self.along(axis, 1 / self.widths[axis])
        if self.edges[axis, end] != domain.walls[side, axis]:
            self.links[axis, markov_chain.OPEN] += way * (clear & ~inner)
        self.cut |= self.interior & inner & ~(clear | leaves)
        chosen = np.flatnonzero(leaves)
        return (2 * axis + side) * self.size + chosen, self._moved(axis, chosen, (way * gaps * share)[chosen])

    def _gaps(self, axis: int, side: int) -> tuple[Array, Array]:
        """Return the distance to the next centre on one side, or to the grid's end, and whether it is to a centre."""
        gaps, inner = (self.widths[axis] + np.roll(self.widths[axis], 1 - 2 * side)) / 2, np.ones(self.n, bool)
        if not self.domain.periodic[axis]:
            gaps[-side], inner[-side] = self.widths[axis, -side] / 2, False
        return self.along(axis, gaps), self.along(axis, inner)

    def _cut_by(self, geometry: CutCells) -> None:
        """Replace the staircase by the differences of `cut_cells`."""
        partly = (geometry.volumes > 0) & (geometry.volumes < 1) & ~self.absorbed
        self.interior, self.free = self.interior | partly, np.where(partly, geometry.volumes, 1.0)
        self.x = packed(np.where(partly, geometry.points, self.x))
        for axis, link in enumerate(self.links):
            moves, exits = link[markov_chain.DOWN :][:2], link[markov_chain.OUT_DOWN :][:2]
            opened = (exits > 0).astype(float)
            for side, neighbour in enumerate(self.beside[2 * axis :][:2]):
                gaps, inner = self._gaps(axis, side)
                leaves = (exits[side] > 0) | (exits[1 - side, neighbour] > 0)
                face = geometry.faces[axis, side] * (inner & self.interior & self.interior[neighbour] & ~leaves)
                moves[side] = np.where(partly | partly[neighbour], face / (2 * gaps), moves[side])
                opened[side] += face
            mean_face = np.where(partly & opened.any(axis=0), opened.mean(axis=0), 1.0)
            moves /= mean_face
            exits /= mean_face
            link[markov_chain.INVERSE_WIDTH] *= mean_face / self.free

    def _way_out(self, axis: int, moves: Array, inner: Array) -> tuple[Array, Array]:
        """Return the share of each move that is made before a boundary stops it, and whether that is an exit."""
        domain, share, leaves = self.domain, np.full(self.size, np.inf), np.zeros(self.size, bool)
        looks = np.arange(1, _LOOKS + 1) / _LOOKS + _BEYOND
        for look in looks if domain.present else ():
            going = np.flatnonzero(self.interior & np.isinf(share))
            points = self._moved(axis, going, look * moves[going])
            leaves[going] = domain.exit.holds(points)
            share[going[leaves[going] | domain.obstacle.holds(points)]] = look
        going = np.flatnonzero(leaves)
        for halving in range(1, _HALVINGS + 1 if going.size else 0):
            shorter = share[going] - 0.5**halving / _LOOKS
            out = domain.exit.holds(self._moved(axis, going, shorter * moves[going]))
            share[going] = np.where(out, shorter, share[going])
        return share, leaves

    def _moved(self, axis: int, chosen: Array, by: Array) -> Array:
        points = self.x[:, chosen]
        points[axis] += by
        if self.domain.periodic[axis]:
            points[axis] = self.edges[axis, 0] + (points[axis] - self.edges[axis, 0]) % np.ptp(self.edges[axis])
        return points


@dataclass(frozen=True)
class Occupancy:
    """The mass in each cell, as a law's `masses`."""

    cells: Cells
    weights: Array

    def pooled(self, states: tuple[int, ...], values: Array | float, x: Array | None) -> Array:
        cells = self.cells
        weights = self.weights + cells.floor
        if len(states) == cells.states:
            density = weights * values / cells.volumes
        else:
            others = tuple(set(range(cells.states)) - set(states))
            whole = cells.volumes / cells.free
            sums, volumes = (v.reshape(cells.shape).sum(others, keepdims=True) for v in (weights * values, whole))
            density = np.broadcast_to(
                sums / volumes * np.ptp(cells.edges[list(others)], axis=1).prod(), cells.shape
            ).ravel()
        return density if x is None else cells.between(density, x)

    def marginals(self) -> Array:
        """Return the masses along each state, as (state, place)."""
        masses, axes = self.weights.reshape(self.cells.shape), set(range(self.cells.states))
        return np.array([masses.sum(tuple(axes - {axis})) for axis in axes])
