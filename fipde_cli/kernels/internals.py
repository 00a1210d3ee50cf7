"""Every use of the private parts of Numba and LLVM.

They shorten a first run's compilation, a warm run's start, and calls between kernels. Nothing here is needed for
correct results: if this module fails to import, or anything in it raises, `jit` falls back on stock compilation.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType, SimpleNamespace
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, compiler, environment
from numba.extending import intrinsic, overload

from fipde_cli.kernels.signatures import TILE_COLUMNS, TILE_ROWS

_UNUSED_PASSES = "InlineClosureLikes", "NopythonRewrites"  # Kernels have no closures and no whole-array arithmetic.
_NO_LIMIT = 2**32 - 1
_ALIGNMENT = 64  # bytes. A vector that straddles two cache lines is slow.


def host_cpu() -> str:
    """Return the name and the features of the processor that Numba compiles for."""
    features = numba.config.CPU_FEATURES
    if features is None:
        with suppress(RuntimeError):
            features = binding.get_host_cpu_features().flatten()
    return f"{numba.config.CPU_NAME or binding.get_host_cpu_name()} {features}"


class _KernelPipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        # The passes over the whole module repeat those over each function.
        self.state.library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        layout = self.state.library.codegen._data_layout
        self.state.library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
        self.state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]


class _PartPipeline(_KernelPipeline):
    """Leaves a part's loops to be vectorised within each kernel that uses it, where more is known of the arrays."""

    def define_pipelines(self) -> list[Any]:
        pipelines = super().define_pipelines()
        self.state.library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        self.state.library._optimize_final_module = lambda: None
        return pipelines


def kernel_options(allocates: bool, inner: bool, outer: bool) -> dict[str, Any]:
    """Return the options of `numba.njit` that leave out what a kernel does not need."""
    wrappers = {"no_cpython_wrapper": not outer, "no_cfunc_wrapper": not inner}
    return {"pipeline_class": _KernelPipeline, "_nrt": allocates, **wrappers}


def compile_part(function: Callable[..., Any], **options: Any) -> Any:
    """Return a function for kernels to inline. Without the wrappers for Python, it compiles in half the time."""
    bare = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    part = numba.njit(pipeline_class=_PartPipeline, **bare, **options)(function)
    typed = part.get_call_template  # Numba would compile the part again for each constant argument.
    part.get_call_template = lambda arguments, keywords: typed(tuple(map(types.unliteral, arguments)), keywords)
    return part


@contextmanager
def without_unrolling() -> Iterator[None]:
    """Turn off LLVM's loop unrolling, for the whole process. Vectorised loops of unknown length gain nothing by it."""
    binding.set_option("", "--unroll-max-count=1")
    try:
        yield
    finally:
        binding.set_option("", f"--unroll-max-count={_NO_LIMIT}")


def load_cached(function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return the cached kernel or None, without the half second in which Numba prepares a compiler it will not use."""
    with suppress(Exception):
        from numba.core import runtime

        dispatcher: Any = numba.njit(cache=True, **options)(function)
        runtime.rtsys.initialize(dispatcher.targetctx)
        with _without_imports():
            dispatcher.add_overload(dispatcher._cache._load_overload(signature, dispatcher.targetctx))
        dispatcher.disable_compile()
        return dispatcher
    return None


@contextmanager
def _without_imports() -> Iterator[None]:
    """Numba would import each of its modules that a cached kernel was compiled from, for globals that none reads."""
    usual = environment.importlib

    def stand_in(name: str) -> Any:
        return ModuleType(name) if name.startswith("numba.") and name not in sys.modules else usual.import_module(name)

    environment.importlib = SimpleNamespace(import_module=stand_in)
    try:
        yield
    finally:
        environment.importlib = usual


def address_of(dispatcher: Any, signature: tuple[Any, ...]) -> int:
    """Return the address of a compiled kernel's entry with the C calling convention."""
    return types.CompileResultWAP(dispatcher.overloads[signature]).__wrapper_address__()


@intrinsic
def _scratch(context: Any, shape: Any, dtype: Any) -> Any:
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


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _to_bits(context: Any, value: Any) -> Any:
    return types.int64(types.float64), _bitcast


@intrinsic
def _from_bits(context: Any, value: Any) -> Any:
    return types.float64(types.int64), _bitcast


@intrinsic
def _interpolate_pair(context: Any, values: Any, start: Any, end: Any, fraction: Any) -> Any:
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


_QUAD = types.UniTuple(types.float64, 4)


def _as_vector(builder: Any, items: list[Any]) -> Any:
    vector = ir.VectorType(items[0].type, len(items))(None)
    for lane, item in enumerate(items):
        vector = builder.insert_element(vector, item, ir.IntType(32)(lane))
    return vector


def _as_quad(context: Any, builder: Any, vector: Any) -> Any:
    return context.make_tuple(builder, _QUAD, [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(4)])


@intrinsic
def _quad_at(context: Any, values: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = builder.gep(context.make_array(values)(context, builder, arguments[0]).data, [arguments[1]])
        quad = builder.load(builder.bitcast(place, ir.VectorType(ir.DoubleType(), 4).as_pointer()), align=8)
        return _as_quad(context, builder, quad)

    return _QUAD(values, start), build


@intrinsic
def _interpolate_quads(context: Any, p: Any, q: Any, s: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, last, share = (_as_vector(builder, cgutils.unpack_tuple(builder, quad)) for quad in arguments)
        step = builder.fmul(share, builder.fsub(last, first), flags=["contract"])
        return _as_quad(context, builder, builder.fadd(first, step, flags=["contract"]))

    return _QUAD(_QUAD, _QUAD, _QUAD), build


@intrinsic
def _multiply_tile(context: Any, a: Any, a_step: Any, b: Any, inner: Any, c: Any, add: Any) -> Any:
    line = ir.VectorType(ir.FloatType(), TILE_COLUMNS)
    first, second, third = (types.Tuple([matrix[0], types.int64, types.int64]) for matrix in (a, b, c))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def row_of(argument: int, row: Any) -> Any:
            array, start, stride = cgutils.unpack_tuple(builder, arguments[argument])
            data = context.make_array(signature.args[argument][0])(context, builder, array).data
            return builder.gep(data, [builder.add(start, builder.mul(row, stride))])

        (a, b, c), (a_step, inner, add) = (0, 2, 4), arguments[1::2]
        rows = list(map(inner.type, range(TILE_ROWS)))
        places = [builder.bitcast(row_of(c, row), line.as_pointer()) for row in rows]
        totals = [cgutils.alloca_once_value(builder, line(None)) for _ in rows]
        with builder.if_then(add):
            for place, total in zip(places, totals):
                builder.store(builder.load(place, align=4), total)
        with cgutils.for_range(builder, inner) as loop:
            right = builder.load(builder.bitcast(row_of(b, loop.index), line.as_pointer()), align=4)
            for row, total in zip(rows, totals):
                left = builder.load(builder.gep(row_of(a, row), [builder.mul(loop.index, a_step)]))
                term = builder.fmul(_as_vector(builder, [left] * TILE_COLUMNS), right, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for place, total in zip(places, totals):
            builder.store(builder.load(total), place, align=4)
        return context.get_dummy_value()

    return types.none(first, types.int64, second, types.int64, third, types.boolean), build


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), cast


def _rows_of(array: Any, per_point: int) -> tuple[Any, int, int]:
    """Return the matrix's address, and the bytes to its next row and to its next point."""
    return np.int64(array.ctypes.data), array.strides[0], 8 * per_point


def _row_from(rows: tuple[int, int, int], row: int, first_point: int) -> Any:
    start, to_row, to_point = rows
    return _pointer(start + to_row * row + to_point * first_point)


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


@intrinsic
def _increment(context: Any, counts: Any, which: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.atomic_rmw("add", _entry(context, builder, *call), ir.IntType(64)(1), "seq_cst")

    return types.int64(counts, types.int64), build


@intrinsic
def _acquire(context: Any, counts: Any, which: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load_atomic(_entry(context, builder, *call), "acquire", 8)

    return types.int64(counts, types.int64), build


_yield_the_core = types.ExternalFunction("sched_yield", types.int32())


def _wait_until(counts: Any, which: int, least: int) -> None:
    while _acquire(counts, which) < least:
        _yield_the_core()  # The other thread may be waiting for this very core.


@intrinsic
def _jump(context: Any, address: Any, arguments: Any) -> Any:
    def run(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[1])
        shape = ir.FunctionType(context.get_value_type(types.none), [part.type for part in parts])
        builder.call(builder.inttoptr(values[0], shape.as_pointer()), parts)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), run


def _call(address: int, arguments: tuple[Any, ...]) -> None:
    raise NotImplementedError("Only compiled code can call a raw address.")


@overload(_call, inline="always")
def _compiled_call(address, arguments):  # type: ignore[no-untyped-def]
    return lambda address, arguments: _jump(address, arguments)


# The fast forms of the functions in `primitives`, by name.
PRIMITIVES: dict[str, Any] = {
    "scratch": _scratch,
    "to_bits": _to_bits,
    "from_bits": _from_bits,
    "interpolate_pair": _interpolate_pair,
    "quad_at": _quad_at,
    "interpolate_quads": _interpolate_quads,
    "multiply_tile": _multiply_tile,
    "rows_of": compile_part(_rows_of),
    "row_from": compile_part(_row_from),
    "increment": _increment,
    "wait_until": compile_part(_wait_until),
    "call": _call,
}
