"""Arrays and kernels at raw addresses, for choosing among them in an inner loop."""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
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


def call(address: Any, arguments: tuple[Any, ...]) -> None:
    """Run the kernel at `Kernel.address`. Nothing checks that the arguments have its types."""
    address(*arguments)


@intrinsic
def _call(context: Any, address: Any, arguments: Any) -> Any:
    def run(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[1])
        shape = ir.FunctionType(context.get_value_type(types.none), [part.type for part in parts])
        builder.call(builder.inttoptr(values[0], shape.as_pointer()), parts)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), run


@overload(call, inline="always")
def _compiled_call(address, arguments):  # type: ignore[no-untyped-def]
    return lambda address, arguments: _call(address, arguments)
