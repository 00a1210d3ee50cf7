"""FIPDE beside other methods and the user's own rivals, valued on common noise."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.kernels import threads
from fipde_cli.model.language.source import Source
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.report.tables import Table
from fipde_cli.solving.comparison import on_common_noise
from fipde_cli.solving.job import Job
from fipde_cli.solving.status import FINISHED
from fipde_cli.store.rivals import Rival, common_settings
from fipde_cli.store.run import Run
from fipde_cli.studies.single import Listener, Manner
from fipde_cli.studies.study import Study, first_method, method_jobs, run_study, with_rivals

COLUMNS = ("method", "value", "value_error", "gap", "control_error", "seconds")


def compare(
    source: Source,
    options: Mapping[str, Any],
    methods: Sequence[str],
    out: Path | None,
    manner: Manner,
    listener: Listener,
    formulas: Sequence[tuple[str, str]] = (),
) -> Study:
    methods, rivals = with_rivals(source, methods, formulas)
    jobs = method_jobs(source, options, list(dict.fromkeys([first_method(source.definition), *methods])))
    measure = partial(_measure, jobs, rivals, manner, listener)
    return run_study("comparison", jobs, rivals or None, measure, out, manner, listener)


def _measure(
    jobs: Mapping[str, Job],
    rivals: Mapping[str, Rival],
    manner: Manner,
    listener: Listener,
    path: Path,
    limit: TimeLimit,
) -> tuple[Table, dict[str, Any]]:
    runs = {method: Run.read(path / method) for method in jobs}
    with suppress(OutOfTime), limit.checking():
        return _on_common_noise(next(iter(jobs.values())).source, runs, rivals, manner, listener)
    rows = [
        [method, s["value"], s["value_error"], s.get("optimality_gap"), math.nan, s["seconds"]["total"]]
        for method, s in ((method, run.summary) for method, run in runs.items())
    ]
    note = "The time limit came before the controls were valued on common noise, so each row is its run's own."
    return Table(COLUMNS, rows), {"against": None, "note": note}


def _on_common_noise(
    source: Source, runs: Mapping[str, Run], rivals: Mapping[str, Rival], manner: Manner, listener: Listener
) -> tuple[Table, dict[str, Any]]:
    solved = {method: run for method, run in runs.items() if run.summary["status"] in FINISHED}
    rows = {method: [method, *[math.nan] * 4, run.summary["seconds"]["total"]] for method, run in runs.items()}
    rows |= {name: [name, *[math.nan] * 5] for name in rivals}
    if not solved:
        return Table(COLUMNS, list(rows.values())), {"against": None, "note": "No method found a control."}
    listener.stage("Valuing the controls on common noise")
    model, first = source.definition, next(iter(solved.values()))
    used = common_settings(solved.values())
    with threads.using(manner.threads):
        problem, reference = Problem(model), first.summary["reference"]
        policies = {name: run.control() for name, run in solved.items()}
        policies |= {name: rival.policy(source, first.control()) for name, rival in rivals.items()}
        exact = None if reference is None else model.sense * reference - problem.offset.total
        found = on_common_noise(source, problem, policies, used, exact)
    for name, own in found.estimates.items():
        rows[name][1:5] = model.reported(own.valuation.value), own.valuation.error, own.gap, own.control_error
    measured = "control errors" if problem.game else "gaps and control errors"
    if exact is None:
        note = f"With no exact solution, {measured} are against the best control found, {found.against}'s."
    else:
        note = f"{measured.capitalize()} are against the exact solution, whose value is {reference:.6g}."
    note += " Each gap is what one agent gains by deviating." if problem.game else ""
    note += " Control errors are relative L2 errors over the whole box, as fractions."
    note += " A gap below the values' errors may be noise." if exact is None and not problem.game else ""
    if model.prices and rivals:
        found.warnings.append("Each stored run keeps its own prices, which clear this market only if it is that run's.")
    record = {"against": found.against, "optimum": model.reported(found.optimum), "note": note}
    record |= {"warnings": found.warnings, "failed": len(found.estimates) < len(policies)}
    return Table(COLUMNS, list(rows.values())), record | {"rivals": {n: vars(r) for n, r in rivals.items()}}
