"""One job in one folder: shown if it is already there, resumed if it was cut short, and otherwise solved."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.interrupts import Interrupted
from fipde_cli.iteration.journal import iteration_of
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Observer
from fipde_cli.report.publish import draw_run, finished_summary, keep_copy, write_run
from fipde_cli.resources import memory_limit
from fipde_cli.solving.job import Job
from fipde_cli.solving.result import Result
from fipde_cli.solving.status import FINISHED, INTERRUPTED
from fipde_cli.store.checkpoint import Checkpoints
from fipde_cli.store.folder import Folder
from fipde_cli.store.layout import CHECKPOINT, describe_difference, outdated, run_folder


@dataclass(frozen=True)
class Manner:
    """How to run. None of this changes the numbers."""

    force: bool = False
    resume: bool = False
    plots: bool = True
    threads: int | None = None


class Listener(Observer):
    """An observer that also hears of studies."""

    def note(self, text: str) -> None:
        pass

    def problem(self, text: str) -> None:
        """Something that must be seen at once, even in a quiet run."""

    def begin(self, job: Job) -> None:
        pass

    def count(self, description: str, done: int, total: int) -> None:
        pass


def run_in_folder(job: Job, path: Path, manner: Manner, listener: Listener) -> dict[str, Any]:
    """The run's summary."""
    folder = run_folder(path)
    with folder.locked(lambda: listener.note(f"Waiting for another job that is writing {path}")):
        finished = finished_summary(folder, manner.force)
        checkpoints = Checkpoints(path / CHECKPOINT, job, listener)
        # An unfinished replacement goes on with --resume alone, since --force was given when it began.
        snapshot = None
        if manner.resume or not (manner.force or finished):
            snapshot = checkpoints.load(manner.force or finished is not None)
        stale = finished is not None and outdated(finished) and job.made(finished)
        if stale:
            listener.problem(f"The run in {path} comes from an older solver, so it is solved again")
        cramped = (
            finished is not None and job.made(finished) and (finished.get("memory_wanted") or math.inf) < memory_limit()
        )
        if cramped:
            listener.note(f"The run in {path} was short of memory, so it is solved again")
        if finished is None or manner.force or stale or cramped or snapshot is not None:
            if snapshot is not None:
                listener.note(f"Resuming from iteration {iteration_of(snapshot)}")
            listener.begin(job)
            return _solve(job, folder, manner, checkpoints, snapshot, finished)
        if not job.made(finished):
            raise InputError(
                f"{path} holds a different finished run ({describe_difference(finished, job)}). "
                "Choose another --out, or replace it with --force."
            )
        from fipde_cli.store.run import Run

        try:
            run = Run.read(path)
        except InputError as error:
            raise InputError(f"{error} Solve again with --force.") from None
        listener.note(f"This run is already in {path}; --force solves it again")
        if manner.plots and not (path / "report.html").exists():
            draw_run(run, path)
        return finished


def _solve(
    job: Job, folder: Folder, manner: Manner, checkpoints: Checkpoints, snapshot: Any, finished: dict[str, Any] | None
) -> dict[str, Any]:
    from fipde_cli.solving.solve import solve_job  # Numba is imported only once the input is known to be good.
    from fipde_cli.store.run import Run

    replacing = finished is not None
    try:
        run = Run.of(job, solve_job(job, checkpoints, snapshot, manner.threads))
    except Interrupted:
        # The checkpoint comes first, in case the grace period runs out.
        saved = checkpoints.save(checkpoints.path)
        if not replacing and (saved or not checkpoints.path.exists()):
            with folder.replacement() as staging:
                Run.of(job, Result(Outcome(history=checkpoints.history), INTERRUPTED)).write(staging)
                checkpoints.save(staging / CHECKPOINT)
        raise
    checkpoints.stage("Writing the results")
    if replacing and run.summary["status"] not in FINISHED:
        failed = run_folder(folder.path / "failed")
        run.summary["warnings"].append(
            f"The earlier result in {folder.path} is kept. This attempt is in {failed.path}."
        )
        with failed.locked():
            finished_summary(failed, force=True)
            with failed.replacement() as staging:
                write_run(run, staging, manner.plots)
        checkpoints.path.unlink(missing_ok=True)
    else:
        if finished is not None and outdated(finished):
            run.summary["warnings"].append(f"The older solver's result is kept in {keep_copy(folder, finished)}.")
        with folder.replacement() as staging:
            write_run(run, staging, manner.plots)
    return run.summary
