"""Signals as requests: the solver stops at its next safe point, never in the middle of a write."""

import os
import signal
from types import FrameType

STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)

_received: list[int] = []


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


def listen() -> None:
    for number in STOPPING:
        if number == signal.SIGUSR1 and "SGE_JOB_SPOOL_DIR" in os.environ:
            signal.signal(number, signal.SIG_IGN)  # Grid Engine's warning of a mere suspension
        elif number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # which nohup has set
            signal.signal(number, _record)


def check() -> None:
    check_signals()


def check_signals() -> None:
    if _received:
        raise Interrupted(_received[0])


def _record(number: int, frame: FrameType | None) -> None:
    _received.append(number)
