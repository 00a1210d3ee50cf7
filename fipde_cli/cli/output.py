"""What the commands print. Results go to standard output, and everything else to standard error.

Users' text is never read as Rich markup.
"""

import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import log
from types import TracebackType
from typing import Any

from fipde_cli import interrupts
from fipde_cli.iteration.progress import Row, Snapshot
from fipde_cli.report.tables import Table
from fipde_cli.solving.job import Job
from fipde_cli.studies.single import Listener

_LINE_EVERY, _REDRAW_EVERY = 2.0, 0.5
_QUIET_FOR = 5.0  # seconds without a line, after which a pass says how far it has come


def tell(text: str) -> None:
    with suppress(OSError):  # A terminal that has hung up must not cost the checkpoint.
        print("".join(c if c.isprintable() or c == "\n" else " " for c in text), file=sys.stderr, flush=True)


def warn(texts: Iterable[str]) -> None:
    for text in texts:
        tell(f"warning: {text}")


def print_table(table: Table, header: bool = True) -> None:
    """A Rich table on a terminal, and plain aligned lines in a log."""
    rows = table.texts()
    if not sys.stdout.isatty():
        rows = [list(table.header), *rows] if header else rows
        widths = [max(map(len, column)) for column in zip(*rows)]
        for row in rows:
            print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())
        return
    import rich.box
    import rich.console
    import rich.table
    from rich.text import Text

    shown = rich.table.Table(box=rich.box.ROUNDED, show_header=header)
    for index, (name, numeric) in enumerate(zip(table.header, table.numeric())):
        shown.add_column(
            Text(name), justify="right" if numeric else "left", style="" if index else "bold", overflow="fold"
        )
    for row in rows:
        shown.add_row(*map(Text, row))
    rich.console.Console().print(shown)


class Quiet(Listener):
    def problem(self, text: str) -> None:
        tell(text)

    def __enter__(self) -> "Quiet":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        pass


class Lines(Quiet):
    def __init__(self) -> None:
        self._next_count, self._last_line = 0.0, time.monotonic()

    def __enter__(self) -> "Lines":
        interrupts.report_progress(self.within)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        interrupts.report_progress(None)

    def note(self, text: str) -> None:
        tell(text)

    def stage(self, description: str) -> None:
        self._last_line = time.monotonic()
        tell(description)

    def within(self, done: int, total: int) -> None:
        if time.monotonic() > self._last_line + _QUIET_FOR:
            self.stage(f"  step {done} of {total} in this pass")

    def begin(self, job: Job) -> None:
        self._model = job.model
        whose = (
            (" as a game" if job.model.game else " for the planner") if job.model.mean_field or job.model.game else ""
        )
        tell(f"Solving {job.model.name}{whose}" + ("" if job.settings.automatic else f" by {job.settings.method}"))

    def iteration(self, history: list[Row], snapshot: Callable[[], Snapshot]) -> None:
        self.stage(history[-1].describe(self._model))

    def count(self, description: str, done: int, total: int) -> None:
        if done == total or time.monotonic() > self._next_count:
            self._next_count = time.monotonic() + _LINE_EVERY
            tell(f"{description}: {done} of {total}")


class Bar(Lines):
    """Without a fixed number of iterations, the bar shows how far the residual has come towards the tolerance."""

    def __init__(self) -> None:
        from rich import console, progress

        columns = [
            progress.BarColumn(20),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
        ]
        self._progress = progress.Progress(
            *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._task = self._progress.add_task("", total=None)
        self._settings: Any = None
        self._shown = ""
        super().__init__()

    def __enter__(self) -> "Bar":
        super().__enter__()
        self._progress.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        super().__exit__(kind, error, traceback)
        self._progress.stop()

    def begin(self, job: Job) -> None:
        self._settings, self._model = job.sized(), job.model

    def stage(self, description: str) -> None:
        self._shown, self._last_line = description, time.monotonic()
        self._progress.update(self._task, description=description)

    def within(self, done: int, total: int) -> None:
        if time.monotonic() > self._last_line + _REDRAW_EVERY:
            self._last_line = time.monotonic()
            self._progress.update(self._task, description=f"{self._shown}, step {done} of {total}")

    def iteration(self, history: list[Row], snapshot: Callable[[], Snapshot]) -> None:
        s, row = self._settings, history[-1]
        if s.iterations is None:
            share = log(max(row.residual, s.tolerance)) / log(min(s.tolerance, 0.5))
        else:
            share = row.iteration / max(s.iterations, 1)
        # The automatic choice may have turned to another method.
        self.stage(f"{'' if s.automatic else s.method} {row.describe(self._model)}".lstrip())
        self._progress.update(self._task, total=1.01, completed=max(share, 0))

    def count(self, description: str, done: int, total: int) -> None:
        self._progress.update(
            self._task, description=f"{description}: {done} of {total}", total=total + 0.01, completed=done
        )


def listener(quiet: bool) -> Quiet:
    return Quiet() if quiet else Bar() if sys.stderr.isatty() else Lines()
