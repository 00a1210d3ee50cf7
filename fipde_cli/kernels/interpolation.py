"""Multilinear interpolation on a uniform grid of one to three axes.

`frame` has a column per axis, with rows: first node, nodes per unit length, number of nodes.
Points outside the grid take the value at the nearest point of it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import kernel
from fipde_cli.kernels.scratch import scratch

_BLOCK = 256


@intrinsic
def _in_vectors(context: Any, values: Any, start: Any, end: Any, fraction: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, pair = context.make_array(values)(context, builder, arguments[0]).data, ir.VectorType(ir.DoubleType(), 2)
        first, last = (
            builder.load(builder.bitcast(builder.gep(data, [k]), pair.as_pointer()), align=8) for k in arguments[1:3]
        )
        lanes, share = [ir.IntType(32)(lane) for lane in range(2)], pair(None)
        for lane in lanes:
            share = builder.insert_element(share, arguments[3], lane)
        step = builder.fmul(share, builder.fsub(last, first), flags=["contract"])
        mixed = builder.fadd(first, step, flags=["contract"])
        return context.make_tuple(builder, signature.return_type, [builder.extract_element(mixed, k) for k in lanes])

    return types.UniTuple(types.float64, 2)(values, start, end, fraction), build


def _in_python(values: Array, start: int, end: int, fraction: float) -> Array:
    """Two neighbours at once, each this fraction of the way from `start` to `end`."""
    return values[start:][:2] + fraction * (values[end:][:2] - values[start:][:2])


_between: Any = _in_python if config.DISABLE_JIT else _in_vectors


@kernel("iiMMMM", allocates=False)
def interpolate(lo: int, hi: int, frame: Array, values: Array, x: Array, out: Array) -> None:
    axes = frame.shape[1]
    corner = scratch((_BLOCK,), np.uint32)
    fraction = scratch((3, _BLOCK), np.float64)
    one = np.uint64(1)
    row = np.uint64(frame[2, axes - 1])
    plane = row * np.uint64(frame[2, max(axes - 2, 0)])
    for first in range(lo, hi, _BLOCK):
        size = min(_BLOCK, hi - first)
        for i in range(size):
            corner[i] = 0
        # Cells are found in a pass of their own, which vectorises.
        for axis in range(axes):
            low, scale, last = frame[0, axis], frame[1, axis], frame[2, axis] - 1.0
            nodes = np.uint32(frame[2, axis])
            position, part = x[axis, first:], fraction[axis]
            for i in range(size):
                s = (position[i] - low) * scale
                s = s if s > 0.0 else 0.0
                s = s if s < last else last
                cell = np.floor(s if s < last - 1.0 else last - 1.0)
                part[i] = s - cell
                corner[i] = corner[i] * nodes + np.uint32(cell)
        for component in range(values.shape[0]):
            v, result = values[component], out[component, first:]
            if axes == 1:
                for i in range(size):
                    k = np.uint64(corner[i])
                    result[i] = v[k] + fraction[0, i] * (v[k + one] - v[k])
            elif axes == 2:
                for i in range(size):
                    k = np.uint64(corner[i])
                    left, right = _between(v, k, k + row, fraction[0, i])
                    result[i] = left + fraction[1, i] * (right - left)
            else:
                for i in range(size):
                    k, f, g = np.uint64(corner[i]), fraction[0, i], fraction[1, i]
                    (v00, v01), (v10, v11) = _between(v, k, k + plane, f), _between(v, k + row, k + row + plane, f)
                    left, right = v00 + g * (v10 - v00), v01 + g * (v11 - v01)
                    result[i] = left + fraction[2, i] * (right - left)
