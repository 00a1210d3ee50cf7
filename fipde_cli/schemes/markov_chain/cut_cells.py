"""The cut-cell geometry of a curved obstacle: the free share of each cell's volume, and of each of its faces.

A staircase slows the agents who slide along it, which is an error of first order. A finite-volume balance over the free
part of a cell, with volume share k and face shares p and q along an axis, has instead

    second derivative = (p D+ V - q D- V) / (k width),   first derivative = (p D+ V + q D- V) / (p + q).
"""

from dataclasses import dataclass

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.policies.stretched import nodes_of
from fipde_cli.schemes.markov_chain.domain import Domain

_SAMPLES = {2: 16, 3: 8}  # along each side of a cell, by the number of states
_LEAST_VOLUME = 0.25  # of the shares of two opposite faces. It keeps a sliver's rates within twice a whole cell's.


@dataclass(frozen=True)
class CutCells:
    volumes: Array  # the free share of each cell
    faces: Array  # (axis, side, cell): the share of that face which is open
    points: Array  # (state, cell): the centre, or the free point nearest to it


def cut_cells(domain: Domain, x: Array, widths: Array, beside: Array) -> CutCells | None:
    """Return the geometry of cells with these centres and widths, or None if the obstacle divides one of them.

    `beside` has the cells below and above along each axis, as in `Cells`.
    """
    from scipy import ndimage

    states, size = x.shape
    solid, count = domain.obstacle.holds(x), _SAMPLES[states]
    near = (solid[beside] != solid).any(axis=0)
    for corner in nodes_of(np.tile([-0.5, 0.5], (states, 1))).T:
        near |= domain.obstacle.holds(x + corner[:, None] * widths) != solid
    near = np.flatnonzero(near | near[beside].any(axis=0))
    offsets = nodes_of(np.tile((np.arange(count) + 0.5) / count - 0.5, (states, 1)))
    samples = x[:, near, None] + widths[:, near, None] * offsets[:, None]
    free = ~domain.obstacle.holds(samples.reshape(states, -1)).reshape(len(near), -1)
    blocks = free.reshape(-1, *[count] * states)
    within_a_cell = np.pad(ndimage.generate_binary_structure(states, 1)[None], [(1, 1)] + [(0, 0)] * states)
    if ndimage.label(blocks, within_a_cell)[1] > free.any(axis=1).sum():
        return None
    volumes, points, faces = (~solid).astype(float), x.copy(), np.empty((states, 2, size))
    volumes[near] = free.mean(axis=1)
    nearest = np.where(free, (offsets**2).sum(axis=0), np.inf).argmin(axis=1)
    points[:, near] = np.where(solid[near] & free.any(axis=1), samples[:, np.arange(len(near)), nearest], x[:, near])
    for axis in range(states):
        first, last = (np.repeat(~solid[:, None], count ** (states - 1), axis=1) for _ in range(2))
        first[near], last[near] = (blocks.take(end, axis + 1).reshape(-1, first.shape[1]) for end in (0, -1))
        opposite = first[beside[2 * axis + 1]]
        faces[axis, 1] = (last & opposite).any(axis=1) * (last.mean(axis=1) + opposite.mean(axis=1)) / 2
        faces[axis, 0] = faces[axis, 1, beside[2 * axis]]
    volumes = np.where(volumes > 0, np.maximum(volumes, _LEAST_VOLUME * faces.sum(axis=1).max(axis=0)), 0.0)
    return CutCells(volumes, faces, points)
