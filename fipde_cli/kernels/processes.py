"""Independent tasks in forked processes, for work that spends its time in the interpreter, where threads cannot help.

A task must be a pure function of its item, with a result that can be pickled. The processes then only save time: any
result that one of them fails to deliver is computed here, and so errors are raised as they would be without them.
Only fipde's own process forks, and only on Linux, since a host program or a system library may not survive it.
"""

import ctypes
import fcntl
import operator
import os
import pickle
import resource
import select
import signal
import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from io import BufferedReader
from itertools import islice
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
_PIPE_BYTES = 2**20  # Linux allows this much, which holds a few batches of training.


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
        others = [stack.enter_context(_forked(map(partial(_until_error, task, items), [own]))) for own in shares[1:]]
        with threads.limited(threads.allowed() // count):
            done = _until_error(task, items, shares[0])
        for other in others:
            done |= next(other, {})
    return [done[index] if index in done else task(item) for index, item in enumerate(items)]


@contextmanager
def beside(task: Callable[[], Result], seconds: float) -> Iterator[Callable[[], Result]]:
    """Start a task whose result may be wanted within the block. Yield the function that returns it."""
    if not available(seconds):
        yield task
        return
    with _forked(map(operator.call, [task])) as other, threads.limited(threads.allowed() - 1):
        yield lambda: (list(islice(other, 1)) or [task()])[0]


def ahead(items: Iterator[Result], seconds: float) -> Generator[Result, None, None]:
    """Yield the items, which another process makes a little ahead of their use. All of them take about `seconds`.

    The iterator must not have been started, and nothing else may use its state. Taking an item frees the pipe, and the
    other process then makes one more. Do that just before serial work, since this process keeps all its threads.
    """
    delivered = 0
    if available(seconds):
        with _forked(items) as others:
            for item in others:
                delivered += 1
                yield item
    for _ in islice(items, delivered):
        interrupts.check()
    yield from items


def _until_error(task: Callable[[Item], Result], items: Sequence[Item], chosen: range) -> dict[int, Result]:
    done = {}
    with suppress(Exception):
        for index in chosen:
            done[index] = task(items[index])
    return done


@contextmanager
def _forked(items: Iterator[Any]) -> Iterator[Iterator[Any]]:
    """Yield the items as another process makes them. They end early if it fails."""
    (reading, writing), parent = os.pipe(), os.getpid()
    with suppress(OSError):
        fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # Our other threads are idle, and hold no lock.
            child = os.fork()
    except OSError:
        child = -1
    if not child:
        _serve(items, writing, parent)
    os.close(writing)
    try:
        with open(reading, "rb") as pipe:
            yield _received(pipe)
    finally:
        if child > 0:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _received(pipe: BufferedReader) -> Iterator[Any]:
    """An item that is already in the buffer may wait for the next, or for the end."""
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            while not select.select([pipe], [], [], _PAUSE)[0]:
                interrupts.check()
            yield pickle.load(pipe)


def _serve(items: Iterator[Any], writing: int, parent: int) -> None:
    """Send the items, and end without any of the parent's exit handlers."""
    try:
        ctypes.CDLL(None).prctl(_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        if os.getppid() == parent:
            warnings.simplefilter("ignore")
            interrupts.report_progress(None)
            with threads.limited(1), open(writing, "wb") as pipe:
                for item in items:
                    pickle.dump(item, pipe, pickle.HIGHEST_PROTOCOL)
                    pipe.flush()
    finally:
        os._exit(0)
