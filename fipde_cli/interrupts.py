"""Signals and deadlines as requests: the work stops at its next safe point, never in the middle of a write."""

import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
_received: list[int] = []
_deadline: ContextVar[tuple[float, Callable[[], None]] | None] = ContextVar("deadline", default=None)
_seconds_uncounted = 0.0
_progress: Callable[[int, int], None] | None = None


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number
        self.saved = False  # whether a checkpoint is there to resume from


class OutOfTime(BaseException):
    """The deadline has passed. Like a signal, this is no error of the computation that it ends."""


def listen() -> None:
    for number in STOPPING:
        if number == signal.SIGUSR1 and "SGE_JOB_SPOOL_DIR" in os.environ:
            signal.signal(number, signal.SIG_IGN)  # Grid Engine's warning of a mere suspension
        elif number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # which nohup has set
            signal.signal(number, _record)


def check() -> None:
    """Raise if a signal has arrived or the deadline has passed. Every long loop calls this."""
    check_signals()
    if (current := _deadline.get()) is not None and clock() > current[0]:
        current[1]()
        raise OutOfTime


def advance(done: int, total: int) -> None:
    """`check`, in a long pass that knows how many of its steps it has made."""
    check()
    if _progress is not None:
        _progress(done, total)


def report_progress(listener: Callable[[int, int], None] | None) -> None:
    global _progress
    _progress = listener


def check_signals() -> None:
    if _received:
        raise Interrupted(_received[0])


@contextmanager
def deadline(moment: float, when_passed: Callable[[], None]) -> Iterator[None]:
    """Make `check` call `when_passed` and raise `OutOfTime` once the `clock` has passed this moment."""
    token = _deadline.set((moment, when_passed))
    try:
        yield
    finally:
        _deadline.reset(token)


def clock() -> float:
    """Return the seconds that count towards a deadline, from an arbitrary origin."""
    return time.monotonic() - _seconds_uncounted


@contextmanager
def uncounted() -> Iterator[None]:
    """Stop the `clock`, for work that is done once on each machine."""
    global _seconds_uncounted
    started = time.monotonic()
    try:
        yield
    finally:
        _seconds_uncounted += time.monotonic() - started


def _record(number: int, frame: FrameType | None) -> None:
    _received.append(number)
