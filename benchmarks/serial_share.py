"""Run a command on one core, and print its serial share and the most that eight cores could gain, as JSON.

    python benchmarks/serial_share.py run evacuation

Each region that more cores would share is timed, and counted with the number of pieces that it has. The gain assumes
that those pieces run side by side at no cost, so it is an upper bound.
"""

import contextlib
import io
import itertools
import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

CORES = 8
started, shared, saved = time.perf_counter(), 0.0, 0.0


@contextlib.contextmanager
def region(pieces: Callable[[], int]) -> Iterator[None]:
    """Only the outermost counts, since nested work stays on its core."""
    global shared, saved
    began, before = time.perf_counter(), (shared, saved)
    try:
        yield
    finally:
        if (count := pieces()) > 1:
            seconds = time.perf_counter() - began
            shared, saved = before[0] + seconds, before[1] + seconds * (1 - math.ceil(count / CORES) / count)


def main() -> None:
    from fipde_cli.cli.main import execute
    from fipde_cli.kernels import chain_step, heap, processes, threads

    plain_split, plain_workspace, usable = threads.split, chain_step.workspace, [1]

    def split(*arguments: Any) -> list[Any]:
        found: list[Any] = []
        with region(lambda: len(found)):
            found += plain_split(*arguments)
        return found

    def workspace(states: int, n: int, parts: int, threads: int) -> Any:
        usable[0] = plain_workspace(states, n, parts, CORES)[0]
        return plain_workspace(states, n, parts, threads)

    def together(kernel: Callable[..., None], most: int, *arguments: Any) -> None:
        """Its one caller is the Markov chain's step, which has just asked for its work space."""
        with region(lambda: usable[0]):
            kernel(*arguments)

    def ahead(task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            with region(lambda: CORES):
                result = task(item)
            yield result

    def made_ahead(items: Iterator[Any], seconds: float) -> Iterator[Any]:
        """Its one caller draws batches without end."""
        yield from ahead(next, itertools.repeat(items))

    def each(task: Callable[[Any], Any], items: Any, seconds: float) -> list[Any]:
        with region(lambda: len(items)):
            return list(map(task, items))

    @contextlib.contextmanager
    def beside(task: Callable[[], Any], seconds: float) -> Iterator[Callable[[], Any]]:
        with region(lambda: 2 if seconds > processes.WORTH_A_FORK else 1):
            yield task

    threads.split, threads.ahead, processes.each, processes.beside = split, ahead, each, beside
    threads.together, chain_step.workspace, processes.ahead = together, workspace, made_ahead
    processes.available = lambda seconds: CORES - 1 if seconds > processes.WORTH_A_FORK else 0
    heap.take_over()
    with contextlib.redirect_stdout(io.StringIO()):
        execute([*sys.argv[1:], "--threads", "1", "--json", "--quiet", "--no-plots"])
    whole = time.perf_counter() - started
    print(json.dumps({"serial": 1 - shared / whole, "gain": whole / (whole - saved)}))


if __name__ == "__main__":
    main()
