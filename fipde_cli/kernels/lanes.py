"""Arithmetic on matrices that have one column for each point of a block.

Loops run over an array's own width. With a constant in its place LLVM would unroll them, and compile for much longer.
"""

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline

LANES = 32  # The activations of a network at this many points stay in the first-level cache.


@inline
def fill(block: Array, row: int, value: float) -> None:
    for i in range(np.uint64(block.shape[1])):
        block[row, i] = value


@inline
def clear(block: Array, first: int) -> None:
    """Set the lanes from `first` on to zero."""
    for row in range(block.shape[0]):
        for i in range(np.uint64(first), np.uint64(block.shape[1])):
            block[row, i] = 0.0


@inline
def assign(target: Array, factor: float, source: Array) -> None:
    for row in range(target.shape[0]):
        for i in range(np.uint64(target.shape[1])):
            target[row, i] = factor * source[row, i]


@inline
def add(target: Array, factor: float, source: Array) -> None:
    for row in range(target.shape[0]):
        for i in range(np.uint64(target.shape[1])):
            target[row, i] += factor * source[row, i]


@inline
def add_product(target: Array, factor: float, matrix: Array, to_row: int, to_column: int, source: Array) -> None:
    """Add factor * M source. M is stored flat, with these distances to its next row and column. Zeros are skipped."""
    for row in range(target.shape[0]):
        for column in range(source.shape[0]):
            entry = factor * matrix[row * to_row + column * to_column]
            for i in range(np.uint64(target.shape[1] if entry else 0)):
                target[row, i] += entry * source[column, i]


@inline
def load(source: Array, first: int, block: Array) -> None:
    """Copy the columns from `first` on. Lanes beyond the last column repeat it."""
    for row in range(block.shape[0]):
        for i in range(block.shape[1]):
            block[row, i] = source[row, np.uint64(min(first + i, source.shape[1] - 1))]


@inline
def store(block: Array, first: int, target: Array) -> None:
    for row in range(target.shape[0]):
        for i in range(np.uint64(min(block.shape[1], target.shape[1] - first))):
            target[row, np.uint64(first) + i] = block[row, i]
