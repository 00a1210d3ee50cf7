"""Numba kernels with one signature each, compiled on first use and kept in fipde's cache.

The variable FIPDE_KERNELS chooses how they are compiled.

- `fast`, the default, uses `internals`. If that fails, the process warns and goes on in the stock mode.
- `stock` uses only Numba's documented features. It takes longer, and its results differ by rounding.
- `checked` is the stock mode with every array index checked. Both check the types in calls between kernels.
"""

import dis
import functools
import os
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

from fipde_cli import interrupts
from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.kernels import cache
from fipde_cli.kernels.signatures import signature_of

MODES = ("fast", "stock", "checked")
# Reordering lets sums use vector instructions. NaN and infinity keep their meaning, since they signal divergence.
_REORDERED, _IN_ORDER = {"reassoc", "contract", "nsz", "arcp"}, {"contract"}
_PAUSE = 0.1  # seconds between looks for a signal, while a helper compiles
PATIENCE = 30.0  # seconds to wait for a helper, which is several times what the largest kernel takes

_compiling = threading.Lock()
_mode = os.environ.get("FIPDE_KERNELS") or ("stock" if numba.config.DISABLE_JIT else "fast")
_kernels: list["Kernel"] = []
by_address: dict[int, "Kernel"] = {}
orders: dict["Kernel", Future[None]] = {}  # that were given to `helpers`, which a forked process does not have
os.register_at_fork(after_in_child=orders.clear)


@dataclass(frozen=True, eq=False)
class Part:
    """A function that only kernels call. They must import it by name, since each mode has its own compiled form."""

    function: Callable[..., Any]
    fastmath: set[str]
    primitive: bool = False


def inline(function: Callable[..., Any]) -> Any:
    """Mark a part of kernels whose arithmetic keeps its order."""
    return Part(function, _IN_ORDER)


def reordered(function: Callable[..., Any]) -> Any:
    """Mark a part of kernels whose sums may be reordered."""
    return Part(function, _REORDERED)


def primitive(function: Callable[..., Any]) -> Any:
    """Mark a part of kernels that the fast mode replaces by the one in `internals.PRIMITIVES`."""
    return Part(function, _IN_ORDER, primitive=True)


class Kernel:
    """A compiled function, whose annotations are types from `signatures`. The options are:

    - `exact`: the arithmetic keeps its order.
    - `allocates`: without it a kernel cannot make arrays, and so spends no time counting references.
    - `inner`: other kernels call it, and `outer`: Python does. Each way in takes time to compile.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        exact: bool = False,
        allocates: bool = True,
        inner: bool = False,
        outer: bool = True,
    ) -> None:
        self.function, self._fastmath = function, _IN_ORDER if exact else _REORDERED
        self._needs = {"allocates": allocates, "inner": inner, "outer": outer}
        self._entry = id(self)
        _kernels.append(self)

    @functools.cached_property
    def signature(self) -> tuple[Any, ...]:
        return signature_of(self.function)

    @property
    def address(self) -> int:
        """The number by which `primitives.call` finds this kernel."""
        _ = self.compiled
        by_address[self._entry] = self
        return self._entry

    __call__: Any = property(attrgetter("compiled"))  # A method would add a tenth to a small kernel's time.

    @functools.cached_property
    def compiled(self) -> Any:
        if _mode not in MODES:
            raise InputError(f"FIPDE_KERNELS cannot be {quoted(_mode)}. {suggest(_mode, MODES)}")
        interrupts.check_signals()
        with interrupts.uncounted():
            # While a helper has this kernel, one that no helper has begun is compiled here.
            while (order := orders.get(self)) and order.running() and (spare := _unclaimed()):
                _ = spare.compiled
            given_up = time.monotonic() + PATIENCE
            while (order := orders.get(self)) and not (order.cancel() or wait([order], _PAUSE).done):
                interrupts.check_signals()
                if time.monotonic() > given_up:
                    break
        with _compiling:
            theirs = numba.config.CACHE_DIR
            try:
                if _mode == "fast":
                    try:
                        return self._compile_fast()
                    except Exception as error:  # A fault in the kernel itself is raised again below.
                        _fall_back(error)
                return self._compile_stock()
            finally:
                numba.config.CACHE_DIR = theirs

    def _compile_fast(self) -> Any:
        from fipde_cli.kernels import internals

        numba.config.CACHE_DIR = str(cache.folder() / _mode)
        function = _linked(self.function, _mode)
        options = _options(self._fastmath, _mode) | internals.kernel_options(**self._needs)
        with internals.without_unrolling():
            cached = cache.drop_damaged(self.cache_files()) and internals.load_cached(function, self.signature, options)
            compiled = cached or self._compile(function, options)
        if self._needs["inner"]:
            self._entry = internals.address_of(compiled, self.signature)
        return compiled

    def _compile_stock(self) -> Any:
        numba.config.CACHE_DIR = str(cache.folder() / _mode)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*object mode won't allow parallel")  # True of `primitives.call`.
            return self._compile(_linked(self.function, _mode), _options(self._fastmath, _mode))

    @interrupts.uncounted()
    def _compile(self, function: Callable[..., Any], options: dict[str, Any]) -> Any:
        try:
            usable = cache.drop_damaged(self.cache_files())
            compiled = numba.njit(self.signature, cache=usable, **options)(function)
            cache.seal(self.cache_files() if usable else [])
            return compiled
        except Exception:  # The disk may be full, or the entry damaged. Any other fault is raised again.
            with suppress(OSError):
                for path in self.cache_files():
                    path.unlink()
            return numba.njit(self.signature, **options)(function)

    def cache_files(self) -> list[Path]:
        module = self.function.__module__.rpartition(".")[2]
        start = f"{module}.{self.function.__name__}-"
        return [
            Path(folder, name)
            for folder, _, names in os.walk(cache.folder() / _mode)
            for name in names
            if name.startswith(start) and name.endswith((".nbi", ".nbc"))
        ]


def kernel(**options: bool) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, **options)


def allows_shared_counts() -> bool:
    """Tell whether several threads may call `primitives.increment` on one count."""
    return _mode == "fast"


def _unclaimed() -> Kernel | None:
    """Take back the last order that is still waiting for a helper."""
    return next((known for known, order in reversed(orders.items()) if not order.done() and order.cancel()), None)


def _options(fastmath: set[str], mode: str) -> dict[str, Any]:
    checks = {"boundscheck": True} if mode == "checked" else {}
    return {"nogil": True, "error_model": "numpy", "fastmath": fastmath, **checks}


def _linked(function: Any, mode: str) -> Callable[..., Any]:
    """Return a copy of the function in which the name of each part stands for its compiled form in this mode."""
    names = (step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL")
    used = {name: function.__globals__.get(name) for name in names}
    parts = {name: _compiled_part(part, mode) for name, part in used.items() if isinstance(part, Part)}
    return FunctionType(function.__code__, function.__globals__ | parts, function.__name__)


@functools.cache
def _compiled_part(part: Part, mode: str) -> Any:
    if mode != "fast":
        return numba.njit(**_options(part.fastmath, mode))(_linked(part.function, mode))
    from fipde_cli.kernels import internals

    if part.primitive:
        return internals.PRIMITIVES[part.function.__name__]
    return internals.compile_part(_linked(part.function, mode), **_options(part.fastmath, mode))


def _fall_back(error: Exception) -> None:
    """Turn every kernel to the stock mode, since a fast kernel cannot call a stock one."""
    global _mode
    _mode = "stock"
    for known in _kernels:
        vars(known).pop("compiled", None)
    warnings.warn(
        f"The fast kernels do not compile with Numba {numba.__version__} ({type(error).__name__}), so slower ones are "
        "used. Set FIPDE_KERNELS=stock to skip the attempt, or install an earlier Numba.",
        RuntimeWarning,
        stacklevel=1,
    )
