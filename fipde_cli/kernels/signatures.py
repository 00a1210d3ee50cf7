"""The types of kernels' arguments. A kernel is compiled for the one signature that its annotations state."""

from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from numba import types

from fipde_cli.arrays import Array

# All arrays are in C order.
Vector = Annotated[Array, types.float64[::1]]
Matrix = Annotated[Array, types.float64[:, ::1]]
Tensor = Annotated[Array, types.float64[:, :, ::1]]
SingleVector = Annotated[Array, types.float32[::1]]
SingleMatrix = Annotated[Array, types.float32[:, ::1]]
IntVector = Annotated[Array, types.int64[::1]]
IntMatrix = Annotated[Array, types.int64[:, ::1]]

TILE_ROWS, TILE_COLUMNS = 4, 16  # of `primitives.multiply_tile`. They fill half the vector registers of AVX2.

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


def signature_of(function: Callable[..., Any]) -> tuple[Any, ...]:
    """Return the Numba types of the function's arguments."""
    hints = get_type_hints(function, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> Any:
    if get_origin(hint) is tuple:
        return types.Tuple([_numba_type(item) for item in get_args(hint)])
    return hint.__metadata__[0] if get_origin(hint) is Annotated else _SCALARS[hint]
