"""Small arrays on a kernel's stack. They need no allocator, and LLVM knows that they overlap nothing else."""

from typing import Any

import numpy as np
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

_ALIGNMENT = 64  # A vector that straddles two lines of the cache is slow.


@intrinsic
def _on_stack(context: Any, shape: Any, dtype: Any) -> Any:
    kind = types.Array(dtype.dtype, len(shape), "C")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths, element = cgutils.unpack_tuple(builder, arguments[0]), context.get_data_type(kind.dtype)
        item = context.get_constant(types.intp, context.get_abi_sizeof(element))
        strides, count = list[Any](), context.get_constant(types.intp, 1)
        for length in reversed(lengths):
            strides.insert(0, builder.mul(count, item))
            count = builder.mul(count, length)
        array, data = context.make_array(kind)(context, builder), builder.alloca(element, count)
        data.align = _ALIGNMENT
        context.populate_array(array, data=data, shape=lengths, strides=strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(types.UniTuple(types.intp, len(shape)), dtype), build


# As `np.empty(shape, dtype)`. It lasts until the kernel returns, so it is for blocks of a bounded size, outside loops.
scratch: Any = np.empty if config.DISABLE_JIT else _on_stack
