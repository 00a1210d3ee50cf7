"""Independent tasks in forked processes, for work that spends its time in the interpreter, where threads cannot help.

A task must be a pure function of its item, with a result that can be pickled. The processes then only save time: any
result that one of them fails to deliver is computed here, and so errors are raised as they would be without them.
Only fipde's own process forks, and only on Linux, since a host program or a system library may not survive it.
"""

import ctypes
import os
import pickle
import resource
import select
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from fipde_cli import interrupts
from fipde_cli.kernels import heap, threads
from fipde_cli.resources import memory_limit

Item = TypeVar("Item")
Result = TypeVar("Result")

# A fork, and the pages that both sides then copy, take about a third of this time.
WORTH_A_FORK = 0.06
_GROWTH = 2  # A process may come to need this many times the most memory that its parent has used.
_PAUSE = 0.05  # seconds between looks for a signal, while another process works
_PARENT_DEATH_SIGNAL = 1  # from prctl.h


def available(seconds: float) -> int:
    """Return how many more processes may help with work of this length."""
    if not (heap.is_ours() and sys.platform == "linux" and seconds > WORTH_A_FORK):
        return 0
    used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 2**10
    return max(int(min(threads.allowed(), memory_limit() / (_GROWTH * used), 1 + seconds / WORTH_A_FORK)) - 1, 0)


def each(task: Callable[[Item], Result], items: Sequence[Item], seconds: float) -> list[Result]:
    """Return the task's result for each item. One takes about `seconds`. The first never leaves this process."""
    count = 1 + min(available(seconds * (len(items) - 1)), len(items) - 1)
    if count < 2:
        return list(map(task, items))
    with ExitStack() as stack:
        # Items of about equal length are dealt in turn, which needs no messages.
        shares = [range(first, len(items), count) for first in range(count)]
        others = [stack.enter_context(_forked(partial(_until_error, task, items, own))) for own in shares[1:]]
        with threads.limited(threads.allowed() // count):
            done = _until_error(task, items, shares[0])
        for other in others:
            done |= (other() or [{}])[0]
    return [done[index] if index in done else task(item) for index, item in enumerate(items)]


@contextmanager
def beside(task: Callable[[], Result], seconds: float) -> Iterator[Callable[[], Result]]:
    """Start a task whose result may be wanted within the block. Yield the function that returns it."""
    if not available(seconds):
        yield task
        return
    with _forked(task) as other, threads.limited(threads.allowed() - 1):
        yield lambda: (other() or [task()])[0]


def _until_error(task: Callable[[Item], Result], items: Sequence[Item], chosen: range) -> dict[int, Result]:
    done = {}
    with suppress(Exception):
        for index in chosen:
            done[index] = task(items[index])
    return done


@contextmanager
def _forked(task: Callable[[], Any]) -> Iterator[Callable[[], list[Any]]]:
    """Yield a function that waits for the task, and returns a list of its result, or an empty one if it failed."""
    (reading, writing), parent = os.pipe(), os.getpid()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # Our other threads are idle, and hold no lock.
            child = os.fork()
    except OSError:
        child = -1
    if not child:
        _serve(task, writing, parent)
    os.close(writing)

    def result() -> list[Any]:
        while not select.select([reading], [], [], _PAUSE)[0]:
            interrupts.check()
        with suppress(EOFError, pickle.UnpicklingError), open(reading, "rb", closefd=False) as pipe:
            return [pickle.load(pipe)]
        return []

    try:
        yield result
    finally:
        os.close(reading)
        if child > 0:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _serve(task: Callable[[], Any], writing: int, parent: int) -> None:
    """Send the task's result, and end without any of the parent's exit handlers."""
    try:
        ctypes.CDLL(None).prctl(_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        if os.getppid() == parent:
            warnings.simplefilter("ignore")
            interrupts.report_progress(None)
            with threads.limited(1), open(writing, "wb") as pipe:
                pickle.dump(task(), pipe, pickle.HIGHEST_PROTOCOL)
    finally:
        os._exit(0)
