"""One job in one folder: shown if it is already there, resumed if it was cut short, and otherwise solved."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fipde_cli.errors import InputError
from fipde_cli.interrupts import Interrupted
from fipde_cli.iteration.journal import iteration_of
from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.report.publish import draw_run, finished_summary, keep_copy, write_run
from fipde_cli.resources import memory_limit
from fipde_cli.solving.job import Job
from fipde_cli.solving.result import Result
from fipde_cli.solving.status import FINISHED, INTERRUPTED
from fipde_cli.store.checkpoint import Checkpoints
from fipde_cli.store.folder import Folder
from fipde_cli.store.layout import CHECKPOINT, describe_difference, outdated, run_folder

if TYPE_CHECKING:
    from fipde_cli.store.run import Run

KEPT = "The older solver's result is kept in"  # This warning is of the folder, and casts no doubt on the result.


@dataclass(frozen=True)
class Manner:
    """How to run. None of this changes the numbers of a run that reaches its end."""

    force: bool = False
    resume: bool = False
    plots: bool = True
    threads: int | None = None
    time_limit: float | None = None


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


def run_in_folder(
    job: Job, path: Path, manner: Manner, listener: Listener, limit: TimeLimit | None = None
) -> dict[str, Any]:
    """Return the run's summary. A `limit` is a share of a study's time, and replaces the manner's own."""
    folder = run_folder(path)
    with folder.locked(lambda: listener.note(f"Waiting for another job that is writing {path}")):
        finished = finished_summary(folder, manner.force)
        again = finished is not None and job.made(finished) and _may_improve(finished, job, path, listener)
        checkpoints = Checkpoints(path / CHECKPOINT, job, listener)
        # An unfinished replacement goes on with --resume alone, since --force was given when it began.
        snapshot, unfinished = None, finished is None or (again and bool(finished.get("time_limit")))
        if manner.resume or (unfinished and not manner.force):
            snapshot = checkpoints.load(manner.force or finished is not None)
        if finished is None or manner.force or again or snapshot is not None:
            if snapshot is not None:
                listener.note(f"Resuming from iteration {iteration_of(snapshot)}")
            listener.begin(job)
            run = _solved(job, folder, checkpoints, snapshot, manner.threads, limit or TimeLimit(manner.time_limit))
            _store(run, folder, checkpoints, finished, manner.plots)
            return run.summary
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


def _may_improve(finished: dict[str, Any], job: Job, path: Path, listener: Listener) -> bool:
    """Tell whether this job's stored run should be solved again, and tell the listener why."""
    if _from_older_solver(finished, job):
        listener.problem(f"The run in {path} comes from an older solver, so it is solved again")
    elif (finished.get("memory_wanted") or math.inf) < memory_limit():
        listener.note(f"The run in {path} was short of memory, so it is solved again")
    elif finished.get("time_limit"):
        listener.note(f"The run in {path} was ended by its time limit, so it goes on")
    else:
        return False
    return True


def _from_older_solver(finished: dict[str, Any], job: Job) -> bool:
    """In release 1.1, whose hash of the job then differs, a setting that was not read could change the result."""
    return outdated(finished) or (job.made(finished) and finished["configuration"] != job.configuration)


def _solved(
    job: Job, folder: Folder, checkpoints: Checkpoints, snapshot: Any, threads: int | None, limit: TimeLimit
) -> "Run":
    from fipde_cli.solving.solve import solve_job  # Numba is imported only once the input is known to be good.
    from fipde_cli.store.run import Run

    try:
        return Run.of(job, solve_job(job, checkpoints, snapshot, threads, limit))
    except Interrupted as stop:
        # The checkpoint comes first, in case the grace period runs out.
        saved = checkpoints.save(checkpoints.path)
        if not _holds_a_result(folder) and (saved or not checkpoints.path.exists()):
            with folder.replacement() as staging:
                Run.of(job, Result(Outcome(history=checkpoints.history), INTERRUPTED)).write(staging)
                checkpoints.save(staging / CHECKPOINT)
        stop.saved = checkpoints.path.exists()
        raise


def _holds_a_result(folder: Folder) -> bool:
    """Tell whether the folder has a run that is worth more than the record of an interruption."""
    with suppress(InputError):
        stored = folder.record() or {}
        return stored.get("status") in FINISHED or bool(stored.get("time_limit") and stored.get("policy_digest"))
    return False


def _store(run: "Run", folder: Folder, checkpoints: Checkpoints, finished: dict[str, Any] | None, plots: bool) -> None:
    """A failure never replaces a finished run. A run that its time limit ended keeps its checkpoint."""
    checkpoints.stage("Writing the results")
    summary, goes_on = run.summary, run.summary["time_limit"] is not None
    if finished is not None and summary["status"] not in FINISHED:
        failed = run_folder(folder.path / "failed")
        summary["warnings"].append(f"The earlier result in {folder.path} is kept. This attempt is in {failed.path}.")
        with failed.locked():
            finished_summary(failed, force=True)
            with failed.replacement() as staging:
                write_run(run, staging, plots)
        if goes_on:
            checkpoints.save(checkpoints.path)
        else:
            checkpoints.path.unlink(missing_ok=True)
        return
    if finished is not None and _from_older_solver(finished, checkpoints.job):
        summary["warnings"].append(f"{KEPT} {keep_copy(folder, finished)}.")
    with folder.replacement() as staging:
        write_run(run, staging, plots)
        if goes_on:
            checkpoints.carry_over(staging / CHECKPOINT)
