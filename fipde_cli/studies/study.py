"""What studies share: a run for each of their jobs, then one table."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fipde_cli.errors import InputError, NumericalError
from fipde_cli.files import digest, write_csv, write_json
from fipde_cli.iteration.settings import METHODS, OPTIONS, read_options
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.source import Source
from fipde_cli.report.publish import draw_study
from fipde_cli.report.tables import Table
from fipde_cli.solving.job import Job
from fipde_cli.store.folder import FORMAT
from fipde_cli.store.jobs import make_job
from fipde_cli.store.layout import STUDY, claim_study, default_path, outdated, run_folder, study_folder
from fipde_cli.studies.single import Listener, Manner, run_in_folder
from fipde_cli.version import SOLVER

# Options that only some methods take are kept from the others, so that one command can serve them all.
_ONLY_FOR = {
    "base": ("fipde", "ipde", "emreg"),
    "accuracy": ("fipde", "ipde", "hjb", "shooting"),
    "adjoint": ("fipde", "ipde"),
}
_MEASURING_SHARE = 0.5  # Under a time limit, the table gets this much time for each unit that a run gets.


@dataclass(frozen=True)
class Study:
    path: Path
    record: dict[str, Any]
    table: Table


def method_jobs(source: Source, options: Mapping[str, Any], methods: Sequence[str]) -> dict[str, Job]:
    """A job for each method. Raises if any method cannot serve the model."""
    jobs = {}
    for method in methods:
        read_options({"method": method})
        mine = {name: value for name, value in options.items() if method in _ONLY_FOR.get(name, [method])}
        if method == "hjb" and mine.get("preset") == "paper":
            del mine["preset"]
        if "nnpg" in methods and method != "nnpg" and "trainer" not in options:  # The network's flags are NNPG's.
            mine = {name: value for name, value in mine.items() if not OPTIONS[name].network}
        jobs[method] = make_job(source, mine | {"method": method})
    if "riccati" in jobs and not source.definition.extended:
        from fipde_cli.kernels import threads
        from fipde_cli.model.runtime.problem import Problem
        from fipde_cli.solvers.riccati.solver import riccati_base

        try:
            with threads.using(1):
                riccati_base(Problem(source.definition), jobs["riccati"].settings)
        except NumericalError as error:
            raise InputError(f"The method riccati cannot serve this model: {error}.") from None
    return jobs


def with_rivals(source: Source, named: Sequence[str], formulas: Sequence[tuple[str, str]]) -> tuple[list[str], Any]:
    """Split what follows --method into methods and stored runs. Return the methods, and the rivals by their names."""
    runs = [word for word in named if word not in METHODS and (os.sep in word or os.path.isdir(word))]
    if not runs and not formulas:
        return list(named), {}
    from fipde_cli.model.runtime.problem import Problem
    from fipde_cli.solving.comparison import refuse_given
    from fipde_cli.store.rivals import read_rivals

    rivals = read_rivals(source, runs, formulas, METHODS)
    if formulas:
        refuse_given(Problem(source.definition))
    return [word for word in named if word not in runs], rivals


def study_record(kind: str, source: Source, configuration: str) -> dict[str, Any]:
    model = source.definition
    about = {"model": model.name, "description": model.description, "parameters": source.all_parameters}
    return {"format": FORMAT, "kind": kind, **about, "configuration": configuration, "solver": SOLVER}


def run_study(
    kind: str,
    jobs: Mapping[str, Job],
    design: Any,
    measure: Callable[[Path, TimeLimit], tuple[Table, dict[str, Any]]],
    out: Path | None,
    manner: Manner,
    listener: Listener,
    in_folders: bool = True,
) -> Study:
    """`design` is what defines the study beyond its jobs. `measure` gives its table and more for its record.

    Each job is first solved in a folder of its own, unless `in_folders` leaves that to `measure`.
    """
    first = next(iter(jobs.values()))
    configuration = digest(repr([kind, design, [job.configuration for job in jobs.values()]]))
    folder = study_folder(out or default_path(first, "_".join([kind, *(jobs if in_folders else ())]), configuration))
    with folder.locked(lambda: listener.note(f"Waiting for another job that is writing {folder.path}")):
        as_given = digest(repr([kind, design, [job.configuration_as_given for job in jobs.values()]]))
        record, earlier = claim_study(folder, [configuration, as_given], manner.force), folder.record() or {}
        if record is not None and not (record["failed"] or record.get("time_limit")):
            listener.note(f"This study is already in {folder.path}; --force repeats it")
            if outdated(record):
                record["warnings"].append(
                    "This study comes from an older solver, which could be wrong. --force repeats it."
                )
            if manner.plots and not (folder.path / "report.html").exists():
                draw_study(record, folder.path, folder.path)
        else:
            summaries, limit = {}, TimeLimit(manner.time_limit)
            for index, (name, job) in enumerate(jobs.items() if in_folders else ()):
                share = limit.share(len(jobs) - index + _MEASURING_SHARE)
                summaries[name] = run_in_folder(job, folder.path / name, manner, listener, share)
            table, found = measure(folder.path, limit)
            warnings = [f"{name}: {text}" for name, summary in summaries.items() for text in summary["warnings"]]
            record = study_record(kind, first.source, configuration) | {"methods": list(jobs)} | found
            record["failed"] = found.get("failed") or any(summary.get("failure") for summary in summaries.values())
            record["time_limit"] = limit.seconds if limit.reached else None
            record["warnings"] = warnings + found.get("warnings", [])
            listener.stage("Writing the results")
            with folder.replacement() as staging:
                write_csv(staging / f"{kind}.csv", table.header, table.rows)
                if manner.plots and table.rows:
                    draw_study(record, folder.path, staging)
                write_json(staging / STUDY, record)
            for method in set(earlier.get("methods", ())).intersection(METHODS).difference(jobs):
                run_folder(folder.path / method).discard()
        return Study(folder.path, record, Table.read(folder.path / f"{kind}.csv"))


def first_method(model: Definition) -> str:
    """Return the method that a study starts with: the paper's, unless the model has a feature that it lacks."""
    return "auto" if model.extended else "hjb" if model.needs_cells else "fipde"
