"""Numba kernels with one signature each, compiled on first use and kept in fipde's cache."""

import functools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

import numba
from numba import types

from fipde_cli import interrupts
from fipde_cli.kernels import cache, pipeline

# Reordering lets sums use vector instructions. NaN and infinity keep their meaning, since they signal divergence.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
# Parts of kernels are never called from Python, and leaving out the wrappers for that halves their compile time.
_PART: Any = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": pipeline.Part,
}
_TYPES = {
    "i": types.int64, "f": types.float64, "b": types.boolean, "I": types.int64[::1], "J": types.int64[:, ::1],
    "V": types.float64[::1], "M": types.float64[:, ::1], "T": types.float64[:, :, ::1],
    "S": types.float32[::1],
}  # fmt: skip
_PAUSE = 0.1  # between looks for a signal
_compiling = threading.Lock()
orders: dict["Kernel", Future[None]] = {}  # that were given to `helpers`, which a forked process does not have
os.register_at_fork(after_in_child=orders.clear)


def _part(function: Callable[..., Any], **options: Any) -> Any:
    part = numba.njit(**_PART, **options)(function)
    if typed := getattr(part, "get_call_template", None):  # Numba would compile it again for each constant argument.
        part.get_call_template = lambda arguments, keywords: typed(tuple(map(types.unliteral, arguments)), keywords)
    return part


inline: Callable[[Callable[..., Any]], Any] = functools.partial(_part, error_model="numpy", fastmath={"contract"})
reordered: Callable[[Callable[..., Any]], Any] = functools.partial(_part, **_OPTIONS)


Arguments = str | tuple["Arguments", ...]


def _types(arguments: Iterable[Arguments]) -> tuple[Any, ...]:
    parts = ([_TYPES[c] for c in part] if isinstance(part, str) else [types.Tuple(_types(part))] for part in arguments)
    return tuple(kind for part in parts for kind in part)


class Kernel:
    """A letter per argument: i, f, b for scalars, I, J for integers on 1 or 2 axes, and V, M, T for 1, 2 or 3 axes.

    S is V in single precision. Letters within a tuple are one argument that is a tuple. The options are:
    - `exact`: the arithmetic keeps its order.
    - `allocates`: without it a kernel cannot make arrays, and so spends no time counting references.
    - `inner`: other kernels call it, and `outer`: Python does. Each way in takes time to compile.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *arguments: Arguments,
        exact: bool = False,
        allocates: bool = True,
        inner: bool = False,
        outer: bool = True,
    ) -> None:
        self.function, self.signature = function, _types(arguments)
        self._options: Any = _OPTIONS | {
            "pipeline_class": pipeline.Whole,
            "_nrt": allocates,
            "no_cpython_wrapper": not outer,
            "no_cfunc_wrapper": not inner,
        }
        if exact:
            self._options["fastmath"] = {"contract"}

    @functools.cached_property
    def address(self) -> Any:
        """For `addresses.call`, by which kernels that are compiled apart call each other."""
        if numba.config.DISABLE_JIT:
            return self.compiled
        return types.CompileResultWAP(self.compiled.overloads[self.signature]).__wrapper_address__()

    __call__: Any = property(attrgetter("compiled"))  # A method would add a tenth to a small kernel's time.

    @functools.cached_property
    def compiled(self) -> Any:
        interrupts.check()
        while (order := orders.get(self)) and not (order.cancel() or wait([order], _PAUSE).done):
            interrupts.check()
        with _compiling, pipeline.without_unrolling():
            theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache.folder())
            try:
                return self._from_cache() or numba.njit(self.signature, cache=True, **self._options)(self.function)
            except Exception:  # A full disk or a damaged entry. A true fault is raised again below.
                self._forget()
                return numba.njit(self.signature, **self._options)(self.function)
            finally:
                numba.config.CACHE_DIR = theirs

    def _from_cache(self) -> Any:
        """The cached kernel, or None, without the half second that Numba spends preparing a compiler it will not use.

        This reaches into Numba. If a release changes these parts, the ordinary route above takes over.
        """
        with suppress(Exception):
            from numba.core import runtime

            dispatcher: Any = numba.njit(cache=True, **self._options)(self.function)
            runtime.rtsys.initialize(dispatcher.targetctx)
            dispatcher.add_overload(dispatcher._cache._load_overload(self.signature, dispatcher.targetctx))
            dispatcher.disable_compile()
            return dispatcher
        return None

    def cache_files(self) -> list[Path]:
        module = self.function.__module__.rpartition(".")[2]
        return list(cache.folder().glob(f"*/{module}.{self.function.__name__}-*.nb[ic]"))

    def _forget(self) -> None:
        with suppress(OSError):
            for path in self.cache_files():
                path.unlink()


def kernel(*arguments: Arguments, **options: bool) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, *arguments, **options)
