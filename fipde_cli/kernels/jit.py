"""Numba kernels with one signature each, compiled on first use and kept in fipde's cache."""

import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from fipde_cli import interrupts
from fipde_cli.kernels import cache

# Reordering lets sums use vector instructions. NaN and infinity keep their meaning, since they signal divergence.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
# An exact kernel keeps the order of its arithmetic. It cannot allocate, and so spends no time counting references.
_EXACT = _OPTIONS | {"fastmath": {"contract"}, "_nrt": False}
# Parts of kernels are never called from Python, and leaving out the wrappers for that halves their compile time.
_PART: Any = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": True}
_TYPES = {"i": "i8", "f": "f8", "b": "b1", "I": "i8[::1]", "V": "f8[::1]", "M": "f8[:, ::1]", "T": "f8[:, :, ::1]"}
_compiling = threading.Lock()

inline: Callable[[Callable[..., Any]], Any] = numba.njit(error_model="numpy", fastmath={"contract"}, **_PART)
reordered: Callable[[Callable[..., Any]], Any] = numba.njit(**_PART, **_OPTIONS)


class Kernel:
    """`arguments` has a letter per argument: i, f, b for scalars, I for integers, and V, M, T for 1, 2, 3 axes."""

    def __init__(self, function: Callable[..., Any], arguments: str, exact: bool = False) -> None:
        self.function, self._options = function, _EXACT if exact else _OPTIONS
        self.signature = f"({', '.join(_TYPES[letter] for letter in arguments)},)"

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @functools.cached_property
    def compiled(self) -> Any:
        interrupts.check()
        with _compiling:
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

    def _forget(self) -> None:
        module = self.function.__module__.rpartition(".")[2]
        with suppress(OSError):
            for path in cache.folder().glob(f"*/{module}.{self.function.__name__}-*.nb[ic]"):
                path.unlink()


def kernel(arguments: str, exact: bool = False) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, arguments, exact)
