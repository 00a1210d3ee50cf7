"""Arrays at raw addresses, for kernels that choose among many arrays in their inner loops."""

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from fipde_cli.arrays import Array


def doubles_at(address: int, count: Any) -> Array:
    """The caller keeps the memory alive. In a kernel this is a bare pointer, which can only be indexed."""
    return np.ctypeslib.as_array((ctypes.c_double * int(count)).from_address(int(address)))


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), cast


@overload(doubles_at, jit_options={"forceinline": True})
def _compiled(address, count):  # type: ignore[no-untyped-def]
    return lambda address, count: _pointer(address)
