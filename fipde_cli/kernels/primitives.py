"""The operations that kernels need beyond plain loops, written with Numba's documented features alone.

These forms serve the stock and the checked mode of `jit`. For the fast mode, `internals.PRIMITIVES` has a replacement
of the same name for each, which works on raw addresses and checks nothing.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import by_address, primitive
from fipde_cli.kernels.signatures import TILE_COLUMNS, TILE_ROWS


@primitive
def scratch(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return a small uninitialised array. The fast form lies on the stack, so call this outside loops."""
    return np.empty(shape, dtype)


@primitive
def to_bits(value: float) -> Any:
    return np.float64(value).view(np.int64)


@primitive
def from_bits(bits: int) -> Any:
    return np.int64(bits).view(np.float64)


@primitive
def interpolate_pair(values: Array, start: int, end: int, fraction: float) -> tuple[float, float]:
    """Interpolate linearly between the entries `start` and `end`, and between the two entries that follow them."""
    first, second = values[start], values[np.int64(start) + 1]
    return first + fraction * (values[end] - first), second + fraction * (values[np.int64(end) + 1] - second)


Quad = tuple[float, float, float, float]


@primitive
def quad_at(values: Array, start: int) -> Quad:
    """Return four entries in a row. The fast form holds them in one vector register."""
    k = np.int64(start)
    return values[k], values[k + 1], values[k + 2], values[k + 3]


@primitive
def interpolate_quads(p: Quad, q: Quad, s: Quad) -> Quad:
    """Return p + s (q - p), entry by entry."""
    return (
        p[0] + s[0] * (q[0] - p[0]),
        p[1] + s[1] * (q[1] - p[1]),
        p[2] + s[2] * (q[2] - p[2]),
        p[3] + s[3] * (q[3] - p[3]),
    )


Strided = tuple[
    Array, int, int
]  # an array, how many entries of it come before a matrix, and the distance between its rows


@primitive
def multiply_tile(a: Strided, a_step: int, b: Strided, inner: int, c: Strided, add: bool) -> None:
    """Set a tile of C to A B, or `add` that to it, in single precision. The columns of A lie `a_step` apart.

    The fast form keeps the tile in vector registers, as BLAS does.
    """
    left, right, result = a[0].ravel(), b[0].ravel(), c[0].ravel()
    for row in range(TILE_ROWS):
        for column in range(TILE_COLUMNS):
            total = result[c[1] + row * c[2] + column] if add else np.float32(0)
            for k in range(inner):
                total += left[a[1] + row * a[2] + k * a_step] * right[b[1] + k * b[2] + column]
            result[c[1] + row * c[2] + column] = total


@primitive
def rows_of(array: Array, per_point: int) -> Any:
    """Prepare a matrix for `row_from`. `per_point` is 1 if it has a column for every point, and 0 for one block."""
    return array.reshape(array.size), array.shape[1], per_point


@primitive
def row_from(rows: Any, row: int, first_point: int) -> Array:
    """Return a row of a matrix from this point on. The fast form is a bare pointer, which can only be indexed."""
    flat, columns, per_point = rows
    return flat[row * columns + per_point * first_point : (row + 1) * columns]


@primitive
def increment(counts: Array, which: int) -> int:
    """Add 1 to a count, and return what it was. Only the fast form is atomic, so see `jit.allows_shared_counts`."""
    counts[which] += 1
    return counts[which] - 1


@primitive
def wait_until(counts: Array, which: int, least: int) -> None:
    """Wait for other threads to raise a count this far. One thread alone has nothing to wait for."""
    assert counts[which] >= least


@primitive
def call(address: int, arguments: tuple[Any, ...]) -> None:
    """Run the kernel with this `Kernel.address`. Kernels that are compiled separately call each other in this way."""
    _through_python(address, arguments)


def _through_python(address: int, arguments: tuple[Any, ...]) -> None:
    by_address[address](*arguments)


@overload(_through_python)
def _compiled_call(address, arguments):  # type: ignore[no-untyped-def]
    given = _written(arguments)

    def run(address, arguments):  # type: ignore[no-untyped-def]
        with numba.objmode():
            _checked_call(address, given, arguments)

    return run


def _checked_call(address: int, given: str, arguments: tuple[Any, ...]) -> None:
    """Insist on the very types of the signature, since the fast form converts nothing."""
    if address not in by_address:
        raise ValueError(f"There is no kernel at the address {address}.")
    kernel = by_address[address]
    if address not in _expected:
        _expected[address] = _written(kernel.signature)
    if given != _expected[address]:
        raise TypeError(f"The kernel {kernel.function.__name__} takes {_expected[address]}, and was given {given}.")
    kernel(*arguments)


_expected: dict[int, str] = {}


def _written(kinds: Any) -> str:
    items = (_written(kind) if isinstance(kind, types.BaseTuple) else str(types.unliteral(kind)) for kind in kinds)
    return f"({', '.join(items)})"
