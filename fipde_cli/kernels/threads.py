"""One pool of threads for kernels and BLAS alike.

Work is cut into pieces that depend on its size alone, and BLAS stays on one thread, so results do not
depend on the number of threads.
"""

import contextvars
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np

from fipde_cli.resources import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

# Waking a thread takes about as long as a piece. With longer pieces, one thread would sleep until the other ends.
_PIECE_NANOSECONDS = 100_000
_LANES = 32  # Pieces that are longer start at its multiples, which fill whole vectors.
_MOST_PIECES = 32
_CACHED_ITEMS, _FROM_MEMORY = 2**17, 1.6  # More items than this come from memory, at these nanoseconds at least.


class _Local(threading.local):
    threads = 1  # Pool threads keep this default, so nested work runs where it is.


class _OneBlasThread:
    """Most limits are the whole process's, so the first to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._inside, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                _take_control()
                shared = [lib.filepath for lib in _blas().lib_controllers if lib.user_api == "blas" and not _own(lib)]
                self._limit.enter_context(_blas().select(filepath=shared).limit(limits=1))
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                _take_control()
                self._limit.close()


def _own(library: Any) -> bool:
    """Tell whether each thread has its own limit, as with MKL under recent versions of threadpoolctl."""
    return library.internal_api == "mkl" and "MKL_Set_Num_Threads_Local" in getattr(library, "check_symbols", ())


def _in_this_thread() -> Any:
    return _blas().select(filepath=[lib.filepath for lib in _blas().lib_controllers if _own(lib)]).limit(limits=1)


def _take_control() -> None:
    """Recent versions of threadpoolctl heed only the thread that set the last limit."""
    for library in _blas().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


_local, _one_blas_thread = _Local(), _OneBlasThread()


@contextmanager
def using(threads: int | None) -> Iterator[None]:
    """The setting for numerical work. Overflow is silent here because the solvers test for it themselves."""
    before, _local.threads = _local.threads, threads or cores()
    try:
        with _one_blas_thread, _in_this_thread(), np.errstate(all="ignore"):
            yield
    finally:
        _local.threads = before


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """Keep to so many threads, while the other cores have other work."""
    before, _local.threads = _local.threads, max(threads, 1)
    try:
        yield
    finally:
        _local.threads = before


def allowed() -> int:
    return _local.threads


def split(task: Callable[..., Result], count: int, nanoseconds: float, *arguments: Any) -> list[Result]:
    """`task(lo, hi, *arguments)` over pieces of range(count), where an item takes about `nanoseconds`."""
    if count > _CACHED_ITEMS:
        nanoseconds = max(nanoseconds, _FROM_MEMORY)
    if count * nanoseconds < 2 * _PIECE_NANOSECONDS:
        return [task(0, count, *arguments)]
    worth = int(count * nanoseconds) // _PIECE_NANOSECONDS
    pieces = min(1 << (worth.bit_length() - 1), _MOST_PIECES, count)
    grain = _LANES if count >= _LANES * pieces else 1
    edges = [*(count * piece // pieces // grain * grain for piece in range(pieces)), count]

    left, results = deque(range(pieces)), dict[int, Result]()

    def work(take: Callable[[], int]) -> None:
        """Pieces go to whoever is free, since a thread may be slow to wake."""
        while True:
            try:
                piece = take()
            except IndexError:
                return
            results[piece] = task(edges[piece], edges[piece + 1], *arguments)

    try:
        _at_once(work, left.popleft, left.pop, pieces)
    finally:
        left.clear()  # After a signal or an error, the other threads take no further piece.
    return [results[piece] for piece in range(pieces)]


def together(kernel: Callable[..., None], most: int, *arguments: Any) -> None:
    """Call a kernel on `most` threads at most. It must share out its work itself, and be able to do all of it."""
    _at_once(lambda given: kernel(*given), arguments, arguments, most)


def _at_once(work: Callable[[Item], None], ours: Item, theirs: Item, most: int) -> None:
    """Work here and on other threads. A thread that has not begun by the time this one ends is not waited for."""
    others = [_pool(_local.threads).submit(_quietly, work, theirs) for _ in range(1, min(_local.threads, most))]
    threads, _local.threads = _local.threads, 1
    try:
        work(ours)
    finally:
        _local.threads = threads
    for other in others:
        if not other.cancel():
            other.result()


def ahead(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map(task, items)`, with the next few results computed in the pool meanwhile."""
    threads = _local.threads
    if threads == 1:
        yield from map(task, items)
        return
    pending: deque[Future[Result]] = deque()
    _local.threads = 1  # The pool is busy, so the consumer keeps its work to itself.
    try:
        for item in items:
            # The context carries the deadline.
            pending.append(_pool(threads).submit(contextvars.copy_context().run, _quietly, task, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        _local.threads = threads
        for future in pending:
            future.cancel()


def _quietly(task: Callable[[Item], Result], item: Item) -> Result:
    with np.errstate(all="ignore"):
        return task(item)


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="fipde", initializer=_in_this_thread)


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


os.register_at_fork(after_in_child=_pool.cache_clear)
