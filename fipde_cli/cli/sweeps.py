"""The commands for sweeps."""

import math
import re
import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from fipde_cli.cli import output
from fipde_cli.cli.arguments import Chosen, Common, Force, Json, NoPlots, Quiet, Seconds, Threads, option
from fipde_cli.cli.runs import FAILED, ModelName
from fipde_cli.errors import InputError, quoted
from fipde_cli.files import json_text
from fipde_cli.iteration.settings import read_count, read_seconds, read_threads
from fipde_cli.model.reading.text import read_text
from fipde_cli.report.tables import Table, sweep_table
from fipde_cli.resources import assuming_memory
from fipde_cli.studies import slurm as scheduler
from fipde_cli.studies.single import Manner
from fipde_cli.studies.sweep import PointState, Sweep
from fipde_cli.studies.values import read_grid

SweepPath = Annotated[Path, typer.Argument(metavar="DIR", help="A sweep's folder.")]
Jobs = Annotated[str | None, option("--jobs", "Processes on this machine, which share its cores.", "N")]
Shard = Annotated[str | None, option("--shard", "Do only share I of N, counting from 0.", "I/N")]

_MOST_SHOWN = 40  # points. The table of a larger sweep is only written to sweep.csv.
_MOST_CORES, _MOST_TASKS = 4096, 10**7  # A larger count is surely a slip.


def sweep(
    chosen: Chosen,
    common: Common,
    model: ModelName,
    grid: Annotated[
        list[str], option("--grid", "A parameter or setting, with 0,0.5,1 or LO:HI:COUNT.", "NAME=VALUES...")
    ],
    jobs: Jobs = None,
    shard: Shard = None,
    slurm: Annotated[bool, option("--slurm", "Submit the missing points as a job array.", None, "Slurm")] = False,
    wait: Annotated[bool, option("--wait", "Wait for the array, then collect.", None, "Slurm")] = False,
    dry_run: Annotated[bool, option("--dry-run", "Only write the plan and the script.", None, "Slurm")] = False,
    partition: Annotated[str | None, option("--partition", "The partition.", "NAME", "Slurm")] = None,
    time: Annotated[str | None, option("--time", "The time limit of each task.", "H:MM:SS", "Slurm")] = None,
    mem: Annotated[
        str | None, option("--mem", "The memory of each task, such as 2G.", "SIZE", "Slurm", "--memory")
    ] = None,
    cpus: Annotated[
        str | None, option("--cpus", "The cores of each task (1).", "N", "Slurm", "--cores", "--cpus-per-task")
    ] = None,
    sbatch: Annotated[
        list[str] | None, option("--sbatch", "Another option, as in --sbatch=--qos=long.", "OPTION", "Slurm")
    ] = None,
    max_tasks: Annotated[
        str | None, option("--max-tasks", "Pack the points into at most this many tasks.", "N", "Slurm")
    ] = None,
    throttle: Annotated[str | None, option("--throttle", "Run at most this many tasks at once.", "N", "Slurm")] = None,
) -> None:
    """One run for each combination of values. Running it again does only what is missing."""
    how = common.manner
    processes = read_count(jobs, "--jobs", _MOST_CORES) or 1
    share = _read_shard(shard)
    cores, tasks = read_count(cpus, "--cpus", _MOST_CORES), read_count(max_tasks, "--max-tasks", _MOST_TASKS)
    at_once = read_count(throttle, "--throttle", _MOST_TASKS)
    request = scheduler.Request(partition, time, mem, cores, tuple(sbatch or ()), tasks, at_once)
    request.options()  # This refuses a malformed option before anything is written.
    if not slurm and (wait or request != scheduler.Request()):
        raise InputError(
            "--wait, --partition, --time, --mem, --cpus, --sbatch, --max-tasks and --throttle need --slurm."
        )
    if slurm and shard:
        raise InputError("--slurm makes its own shards, so it cannot be combined with --shard.")
    if slurm and not dry_run:
        scheduler.require_sbatch()
    values = read_grid(grid, "--grid", chosen.source.parameters, settings=True)
    with assuming_memory(request.memory if slurm else None):
        plan = Sweep.plan(chosen.source, chosen.options, values, common.out, common.force)
    output.warn(chosen.source.definition.remarks)
    if shard and not dry_run:
        _work(plan, range(plan.size)[share], processes, how, common.quiet, common.json)
        return
    pending = plan.pending(common.force)
    if dry_run or (slurm and pending):
        facts: dict[str, object] = {"folder": str(plan.path), "points": plan.size, "pending": len(pending)}
        if slurm and pending:
            flags = ["--force"] if common.force else []
            values_of_flags = {"--jobs": jobs and processes, "--threads": how.threads, "--time-limit": how.time_limit}
            flags += [word for name, value in values_of_flags.items() if value for word in (name, str(value))]
            script = scheduler.write_script(plan, pending, request, flags)
            facts["script"] = str(script.path)
            if not dry_run:
                job = scheduler.submit(script)
                facts |= {"job": job.id} | ({"cluster": job.cluster} if job.cluster else {})
        if dry_run or not wait:
            facts["next"] = f"fipde collect {shlex.quote(str(plan.path))}"
            if common.json:
                print(json_text(facts))
            else:
                output.print_table(Table(("", ""), list(facts.items())), header=False)
            return
        output.tell(f"Waiting for Slurm job {facts['job']}")
        scheduler.wait_for(job)
    else:
        _run(plan, pending, processes, how, common.quiet)
    collect(plan.path, common.json, common.no_plots)


def work(
    folder: SweepPath,
    shard: Shard = None,
    points: Annotated[
        Path | None, option("--points", "A file of point numbers to take the share from.", "FILE")
    ] = None,
    jobs: Jobs = None,
    force: Force = False,
    since: Annotated[
        Path | None, option("--since", "With --force, keep the results that are newer than this file.", "FILE")
    ] = None,
    json: Json = False,
    quiet: Quiet = False,
    threads: Threads = None,
    time_limit: Seconds = None,
) -> None:
    """Run points of a sweep that is already planned. Each Slurm task runs this."""
    plan = Sweep(folder)
    indices: Sequence[int] = range(plan.size)
    if points is not None:
        words = read_text(points, 2**24).split()
        if not all(word.isdecimal() and len(word) < 10 and int(word) < plan.size for word in words):
            raise InputError(f"{points} must list point numbers from 0 to {plan.size - 1}.")
        indices = [int(word) for word in words]
    processes = read_count(jobs, "--jobs", _MOST_CORES) or 1
    how = Manner(
        force, resume=since is not None, plots=False, threads=read_threads(threads), time_limit=read_seconds(time_limit)
    )
    _work(plan, indices[_read_shard(shard)], processes, how, quiet, json, since.stat().st_mtime if since else math.inf)


def collect(folder: SweepPath, json: Json = False, no_plots: NoPlots = False, quiet: Quiet = False) -> None:
    """Merge a sweep's results into sweep.csv with a figure, and list its failed and missing points."""
    plan = Sweep(folder)
    table, unfinished = plan.collect(not no_plots)
    if not json and plan.size <= _MOST_SHOWN:
        output.print_table(sweep_table(table, len(plan.grid)))
    _conclude(plan, range(plan.size), unfinished, json, {"rows": table.records()})


def _run(plan: Sweep, indices: Sequence[int], processes: int, how: Manner, quiet: bool) -> None:
    from fipde_cli.studies.workers import run_points

    with output.listener(quiet) as listener:
        run_points(plan, indices, processes, how, listener)


def _work(
    plan: Sweep, indices: Sequence[int], processes: int, how: Manner, quiet: bool, json: bool, since: float = math.inf
) -> None:
    pending = [index for index in plan.pending(how.force, indices) if not plan.settled_since(index, since)]
    _run(plan, pending, processes, how, quiet)
    _conclude(plan, indices, [state for state in map(plan.state, indices) if not state.finished], json, {})


def _conclude(
    plan: Sweep, indices: Sequence[int], unfinished: list[PointState], json: bool, more: dict[str, object]
) -> None:
    count = len(indices)
    output.warn(plan.doubts(indices))
    counts = {"finished": count - len(unfinished), **Counter(state.status for state in unfinished)}
    if json:
        listed = [{"point": plan.point(s.index), "status": s.status, "reason": s.reason} for s in unfinished]
        print(json_text({"folder": str(plan.path), "points": count, "counts": counts, "unfinished": listed} | more))
    else:
        print(f"{count} points: {', '.join(f'{n} {status}' for status, n in counts.items())}. Folder: {plan.path}")
        for state in unfinished:
            print(plan.describe(state))
    if unfinished:
        output.tell(f"error: {len(unfinished)} of {count} points failed or are missing.")
        raise typer.Exit(FAILED)


def _read_shard(text: str | None) -> slice:
    found = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text or "0/1")
    if not found or int(found[1]) >= int(found[2]):
        raise InputError(f"--shard takes I/N with I from 0 to N - 1, as in 0/4, not {quoted(str(text))}.")
    return slice(int(found[1]), None, int(found[2]))
