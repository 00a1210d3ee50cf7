"""FIPDE beside other methods, valued on common noise."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.kernels import threads
from fipde_cli.model.language.source import Source
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo import sobol
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy, distance
from fipde_cli.report.tables import Table
from fipde_cli.solvers.riccati.solver import riccati_base
from fipde_cli.solving.equilibria import exploitability
from fipde_cli.solving.job import Job
from fipde_cli.solving.measure import value_of
from fipde_cli.solving.solve import find_control
from fipde_cli.solving.status import FINISHED
from fipde_cli.store.jobs import make_job
from fipde_cli.store.run import Run
from fipde_cli.studies.single import Listener, Manner
from fipde_cli.studies.study import Study, first_method, method_jobs, run_study

COLUMNS = ("method", "value", "value_error", "gap", "control_error", "seconds")


def compare(
    source: Source,
    options: Mapping[str, Any],
    methods: Sequence[str],
    out: Path | None,
    manner: Manner,
    listener: Listener,
) -> Study:
    jobs = method_jobs(source, options, list(dict.fromkeys([first_method(source.definition), *methods])))
    return run_study("comparison", jobs, None, partial(_measure, jobs, manner, listener), out, manner, listener)


def box_error(policy: Policy, truth: Policy, box: Box, horizon: float) -> float:
    """The relative L2 error over the horizon and the whole box."""
    x = box.at(sobol.uniforms(np.random.default_rng(0), len(box.low), 2048))
    times = (np.arange(20) + 0.5) / 20 * horizon
    return distance(*(np.hstack([control(t, x) for t in times]) for control in (policy, truth)))


def _measure(
    jobs: Mapping[str, Job], manner: Manner, listener: Listener, path: Path, limit: TimeLimit
) -> tuple[Table, dict[str, Any]]:
    runs = {method: Run.read(path / method) for method in jobs}
    with suppress(OutOfTime), limit.checking():
        return _on_common_noise(jobs, runs, manner, listener)
    rows = [
        [method, s["value"], s["value_error"], s.get("optimality_gap"), math.nan, s["seconds"]["total"]]
        for method, s in ((method, run.summary) for method, run in runs.items())
    ]
    note = "The time limit came before the controls were valued on common noise, so each row is its run's own."
    return Table(COLUMNS, rows), {"against": None, "note": note}


def _on_common_noise(
    jobs: Mapping[str, Job], runs: Mapping[str, Run], manner: Manner, listener: Listener
) -> tuple[Table, dict[str, Any]]:
    solved = {method: run for method, run in runs.items() if run.summary["status"] in FINISHED}
    rows = {method: [method, *[math.nan] * 4, run.summary["seconds"]["total"]] for method, run in runs.items()}
    if not solved:
        return Table(COLUMNS, list(rows.values())), {"against": None, "note": "No method found a control."}
    listener.stage("Valuing the controls on common noise")
    job, first = next(iter(jobs.values())), next(iter(solved.values()))
    with threads.using(manner.threads):
        problem = Problem(job.model)
        steps = max(run.summary["settings"]["time_steps"] for run in solved.values())
        used = first.summary["settings"] | {"time_steps": steps}
        values = {
            name: value_of(problem, run.control(), used, batches=16, particles=2048) for name, run in solved.items()
        }
        # In a game a lower cost is no merit. What counts is how much one agent could gain by deviating.
        gaps = {name: exploitability(problem, run.control(), used) for name, run in solved.items() if problem.game}
        reported, reference = job.model.reported, first.summary["reference"]
        optimum = None if reference is None else job.model.sense * reference - problem.offset.total
        measured = "control errors" if gaps else "gaps and control errors"
        if optimum is None:
            against = min(values, key=lambda name: gaps.get(name, values[name].value))
            optimum, truth = values[against].value, solved[against].control()
            note = f"With no exact solution, {measured} are against the best control found, {against}'s."
        else:
            against, truth = "exact", _exact_control(job, problem)
            note = f"{measured.capitalize()} are against the exact solution, whose value is {reference:.6g}."
        for method, found in values.items():
            error = box_error(solved[method].control(), truth, first.control().box, first.span)
            rows[method][1:5] = reported(found.value), found.error, gaps.get(method, found.value - optimum), error
    if gaps:
        note += " Each gap is what one agent gains by deviating."
    note += " Control errors are relative L2 errors over the whole box."
    return Table(COLUMNS, list(rows.values())), {"against": against, "optimum": reported(optimum), "note": note}


def _exact_control(job: Job, problem: Problem) -> Policy:
    if not job.model.extended:
        return riccati_base(problem, job.settings).policy
    policy = find_control(make_job(job.source, {"method": "riccati"}), problem, Observer(), assess=False).policy
    assert policy is not None
    return policy
