"""A run into its folder, whole or not at all, and the rules for when it may replace what is there."""

import os
import shutil
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fipde_cli.errors import InputError
from fipde_cli.files import file_name
from fipde_cli.solving.status import FINISHED
from fipde_cli.store.folder import Folder
from fipde_cli.store.layout import CHECKPOINT, STUDY, checked_summary, run_folder

if TYPE_CHECKING:
    from fipde_cli.store.run import Run


def finished_summary(folder: Folder, force: bool) -> dict[str, Any] | None:
    """The summary of the folder's finished run. Raises if the folder is not ours to write in. Needs the lock."""
    if (folder.path / STUDY).exists():
        raise InputError(f"{folder.path} holds a study. Choose another --out.")
    ours = (folder.path / "policy.npz").exists()
    try:
        summary = folder.record()
        if summary is not None:
            return summary if checked_summary(summary, folder.path)["status"] in FINISHED else None
    except InputError as error:
        if not (force and ours):
            raise InputError(f"{error} Choose another --out{', or replace it with --force' if ours else ''}.") from None
    if not (force and ours):
        folder.refuse_strangers(CHECKPOINT)
    return None


def keep_copy(folder: Folder, summary: dict[str, Any]) -> Path:
    """Copy the folder's finished run into a folder inside it, which is returned. Needs the lock."""
    copy = run_folder(
        folder.path / f"earlier-{file_name(str(summary['configuration']))[:8]}-solver-{summary.get('solver', 1)}"
    )
    with copy.locked(), copy.replacement() as staging:
        for file in folder.own_files():
            if file.name != CHECKPOINT:
                shutil.copyfile(file, staging / file.name)
    return copy.path


def write_run(run: "Run", staging: Path, plots: bool) -> None:
    run.write(staging)
    if plots:
        draw_run(run, staging)


def draw_run(run: "Run", path: Path) -> None:
    _draw("run_report", run, path)


def draw_study(record: Mapping[str, Any], runs: Path, path: Path) -> None:
    _draw("study_report", record, runs, path)


def _draw(report: str, *arguments: Any) -> None:
    """No failure in drawing may cost a result. Matplotlib is slow to import, so that waits until here."""
    try:
        with _without_backend():
            from fipde_cli.report import reports
        getattr(reports, report)(*arguments)
    except Exception as error:
        cause = str(error) or type(error).__name__
        warnings.warn(f"The figures could not be drawn: {cause}. `fipde report` tries again.", stacklevel=3)


@contextmanager
def _without_backend() -> Iterator[None]:
    """Matplotlib refuses to load with an MPLBACKEND that it cannot find, though figures that are saved need none."""
    backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
    try:
        yield
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
            with suppress(KeyError, ValueError):
                sys.modules["matplotlib"].rcParams["backend"] = backend
