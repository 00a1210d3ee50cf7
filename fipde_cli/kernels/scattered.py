"""Interpolation from a few of the points to all of them, by one wide radial function, in any number of coordinates."""

import numpy as np

from fipde_cli.arrays import Array, packed

_WIDTH = 4.0  # radii of the cloud. Wider is more accurate, until rounding decides.
_RIDGE = 1e-13
_CHUNK = 512  # points, so that their table stays in the cache


def knots(points: Array, count: int) -> Array:
    """Half are spread through the cloud. The others are far from those, so that no point is extrapolated to."""
    inner = np.unique((np.arange(count // 2) * 0.754878 % 1 * points.shape[1]).astype(int))
    scaled = _scaled(points)
    nearness = np.concatenate([_table(part, scaled[:, inner]).max(axis=1) for part in _chunks(scaled)])
    return np.union1d(inner, np.argpartition(nearness, count // 2)[: count // 2])


def interpolate(points: Array, chosen: Array, values: Array) -> Array:
    """`values` is (row, chosen point)."""
    scaled = _scaled(points)
    centres = scaled[:, chosen]
    weights = np.linalg.solve(_table(centres, centres) + _RIDGE * len(chosen) * np.eye(len(chosen)), values.T)
    return packed(np.vstack([_table(part, centres) @ weights for part in _chunks(scaled)]).T)


def _scaled(points: Array) -> Array:
    offsets = points - points.mean(axis=1, keepdims=True)
    return offsets / (_WIDTH * np.sqrt(len(points)) * offsets.std(axis=1, keepdims=True) + 1e-300)


def _chunks(points: Array) -> list[Array]:
    return [points[:, first : first + _CHUNK] for first in range(0, points.shape[1], _CHUNK)]


def _table(points: Array, centres: Array) -> Array:
    """1 / (1 + distance^2), as (point, centre)."""
    left = np.vstack([-2 * points, np.square(points).sum(axis=0), np.ones(points.shape[1])])
    table = left.T @ np.vstack([centres, np.ones(centres.shape[1]), 1 + np.square(centres).sum(axis=0)])
    return np.reciprocal(table, out=table)
