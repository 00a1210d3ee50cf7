"""Running a sweep's points on this machine."""

import multiprocessing
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from fipde_cli import interrupts
from fipde_cli.kernels import heap
from fipde_cli.resources import cores
from fipde_cli.studies.single import Listener, Manner
from fipde_cli.studies.sweep import PointState, Sweep


def run_points(sweep: Sweep, indices: Sequence[int], jobs: int, manner: Manner, listener: Listener) -> None:
    jobs = min(jobs, len(indices))
    manner = replace(manner, threads=manner.threads or max(1, cores() // max(jobs, 1)))
    states = (
        _in_processes(sweep, indices, jobs, manner) if jobs > 1 else (sweep.run(index, manner) for index in indices)
    )
    listener.count("Points", 0, len(indices))
    for done, state in enumerate(states, 1):
        if not state.finished:
            listener.problem(sweep.describe(state))
        listener.count("Points", done, len(indices))
        interrupts.check()


def _in_processes(sweep: Sweep, indices: Sequence[int], jobs: int, manner: Manner) -> Iterator[PointState]:
    """A worker that dies fails only its own point, which the standard pools do not allow."""
    context, waiting = multiprocessing.get_context("spawn"), list(reversed(indices))
    busy: dict[Any, tuple[Any, int]] = {}

    def assign(connection: Connection, process: Any) -> None:
        if waiting:
            busy[connection] = process, waiting.pop()
            with suppress(OSError):  # A dead worker is noticed when its answer is read.
                connection.send(busy[connection][1])
        else:
            connection.close()
            process.join()

    def launch() -> None:
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(sweep.path, manner, theirs))
        process.start()
        theirs.close()
        assign(ours, process)

    try:
        for _ in range(jobs):
            launch()
        while busy:
            interrupts.check()
            connection: Any
            for connection in wait(list(busy), timeout=0.1):
                process, index = busy.pop(connection)
                try:
                    state = connection.recv()
                    assign(connection, process)
                except (EOFError, OSError):
                    process.join()
                    interrupts.check()
                    state = sweep.fail(
                        index, f"its process ended with status {process.exitcode}, perhaps out of memory"
                    )
                    if waiting:
                        launch()
                yield state
    finally:
        for connection, (process, _) in busy.items():
            process.terminate()  # It saves a checkpoint first.
            connection.close()
        for process, _ in busy.values():
            process.join()


def _serve(path: Path, manner: Manner, connection: Connection) -> None:
    interrupts.listen()
    heap.take_over()
    sweep, parent = Sweep(path), os.getppid()
    with suppress(EOFError, OSError, interrupts.Interrupted):
        while os.getppid() == parent:
            connection.send(sweep.run(connection.recv(), manner))
