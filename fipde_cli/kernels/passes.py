"""Whole arrays in one pass, on threads."""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels import threads, vectors


def combine(p: float, x: Array, q: float, y: Array, out: Array | None = None) -> Array:
    """p x + q y for arrays of one shape, on threads."""
    out = np.empty(x.shape) if out is None else out
    threads.split(vectors.combine, x.size, 0.5, p, x.ravel(), q, y.ravel(), out.reshape(-1))
    return out


def copy(values: Array, out: Array) -> None:
    combine(1.0, values, 0.0, values, out)
