"""Solve once, then measure what that control loses on perturbed models."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fipde_cli.errors import InputError, NumericalError, Unbounded
from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.settings import Settings
from fipde_cli.iteration.task import Base
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.kernels import threads
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.model.language.source import Source
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.report.tables import Table
from fipde_cli.solvers.riccati.solver import exact_value
from fipde_cli.solving.equilibria import exploitability
from fipde_cli.solving.job import Job
from fipde_cli.solving.measure import value_of
from fipde_cli.solving.solve import find_control
from fipde_cli.solving.status import FINISHED, judge
from fipde_cli.store.jobs import make_job
from fipde_cli.store.rivals import Rival, common_settings
from fipde_cli.store.run import Run
from fipde_cli.studies import values
from fipde_cli.studies.single import Listener, Manner
from fipde_cli.studies.study import Study, first_method, method_jobs, run_study, with_rivals

_BATCHES, _PARTICLES = 2, 4096
_FOR_FORMULAS = 8  # times the batches. A formula is cheap to simulate, and a poor one scatters the cost widely.
_OUTSIDE = 0.01  # of the particles. Fewer beyond the control's box hardly change the cost.
_TOLERANCE = 2e-3  # of a perturbed model's solve. It is loose, since the cost's error is of second order in it.
_MOST_WARNED = 10  # failures, which are listed


def inventory_grid(source: Source, low: float, high: float) -> values.Grid:
    """The paper's perturbations of the initial inventories."""
    if not {"q0_min", "q0_max"} <= source.parameters.keys():
        raise InputError("--q0-range needs a model with the parameters q0_min and q0_max. Use --vary NAME=VALUES.")
    if low >= high:
        raise InputError(f"--q0-range is reversed or empty: {low:g} is not below {high:g}.")
    return {"q0_min": values.spaced(low, (low + high) / 2, 11), "q0_max": values.spaced((low + high) / 2, high, 11)}


def robustness(
    source: Source,
    options: Mapping[str, Any],
    methods: Sequence[str],
    grid: values.Grid,
    out: Path | None,
    manner: Manner,
    listener: Listener,
    formulas: Sequence[tuple[str, str]] = (),
) -> Study:
    model = source.definition
    methods, rivals = with_rivals(source, methods, formulas)
    default = [first_method(model)]
    default += ["emreg"] if default == ["fipde"] and not rivals and len(model.states) <= GRID_STATES else []
    jobs = method_jobs(source, options, list(dict.fromkeys(methods or default)))
    for point in values.combinations(grid):
        try:
            perturbed = source.with_parameters(point).definition
        except InputError as error:
            raise InputError(f"At {values.label(point)}: {error}") from None
        if (perturbed.state_names, perturbed.controls) != (model.state_names, model.controls):
            raise InputError(f"At {values.label(point)} the model has other sizes, so one control cannot serve it.")
    measure = partial(_measure, jobs, rivals, grid, manner, listener)
    return run_study("robustness", jobs, (grid, rivals) if rivals else grid, measure, out, manner, listener)


def _measure(
    jobs: Mapping[str, Job],
    rivals: Mapping[str, Rival],
    grid: values.Grid,
    manner: Manner,
    listener: Listener,
    path: Path,
    limit: TimeLimit,
) -> tuple[Table, dict[str, Any]]:
    runs = {method: run for method in jobs if (run := Run.read(path / method)).summary["status"] in FINISHED}
    first, points = next(iter(jobs.values())), values.combinations(grid) if runs else []
    used = common_settings(runs.values()) if runs else {}
    policies = {method: run.control() for method, run in runs.items()}
    if policies:
        like = next(iter(policies.values()))
        policies |= {name: rival.policy(first.source, like) for name, rival in rivals.items()}
    rows: dict[str, list[list[Any]]] = {method: [] for method in policies}
    failures, left_box, exact = [], 0, 0
    with threads.using(manner.threads), suppress(OutOfTime), limit.checking():
        for done, point in enumerate(points):
            listener.count("Perturbed models", done, len(points))
            source = first.source.with_parameters(point)
            problem = Problem(source.definition)
            value = partial(value_of, problem, used=used, batches=_BATCHES, particles=_PARTICLES)
            optimal, unbounded = (math.nan, None) if problem.game else exact_value(problem)
            is_exact = optimal is not None
            try:
                if unbounded:
                    raise NumericalError("the model is unbounded below")
                if optimal is None:
                    optimal = value(_solve_from(runs.get("fipde"), source, problem, first.settings)).value
            except (NumericalError, Unbounded) as error:
                failures.append(f"No optimum at {values.label(point)}: {str(error).rstrip('.')}.")
                optimal = math.nan
            outside = 0.0
            for method, policy in policies.items():
                try:
                    found = value(policy, batches=_BATCHES * (_FOR_FORMULAS if policy.field.kind == "given" else 1))
                    cost, outside = found.value, max(outside, found.outside)
                    optimal = cost - exploitability(problem, policy, used) if problem.game else optimal
                except NumericalError as error:
                    failures.append(f"{method} has no finite cost at {values.label(point)}: {error}.")
                    cost = math.nan
                gap, (ours, best) = cost - optimal, map(source.definition.reported, (cost, optimal))
                rows[method].append([method, *point.values(), ours, best, gap, gap / abs(best) if best else math.nan])
            left_box += outside > _OUTSIDE
            exact += is_exact
        listener.count("Perturbed models", len(points), len(points))
    if (measured := min(map(len, rows.values()), default=0)) < len(points):
        failures.insert(0, f"The time limit came after {measured} of {len(points)} models. Repeat with a larger one.")
        points, rows = points[:measured], {method: part[:measured] for method, part in rows.items()}
    warnings = failures[:_MOST_WARNED]
    if first.model.prices:
        warnings.append("Prices stay at those of the unperturbed model, so the markets need not clear.")
    if left_box:
        warnings.append(
            f"In {left_box} models, over {_OUTSIDE:.0%} of the particles leave the control's box "
            "and take its nearest value."
        )
    note = f"Each control was computed once and applied to {len(points)} perturbed models. "
    if first.model.game and first.model.mean_field:
        note += "Each optimum is the cost of one agent's best response, while all the others keep the control."
    else:
        note += f"{exact} optima are exact, and {len(points) - exact} were sought by warm-started solves."
    table = Table(
        ["method", *grid, "value", "optimal", "gap", "relative_gap"], [row for part in rows.values() for row in part]
    )
    return table, {"grid": grid, "note": note, "warnings": warnings, "failed": bool(failures)}


def _solve_from(run: Run | None, source: Source, problem: Problem, given: Settings) -> Any:
    """The perturbed model's own optimal control, on the default settings whatever the studied control used."""
    job = make_job(source, {"seed": given.seed})
    if job.settings.method == "fipde":
        job = make_job(source, {"method": "fipde", "seed": given.seed, "tolerance": _TOLERANCE})
        job = replace(job, base=Base(run.control(), run.adjoint)) if run is not None else job
    outcome = find_control(job, problem, Observer(), assess=False)
    if outcome.out_of_time:
        raise OutOfTime
    if failure := judge(outcome, job.settings).failure:
        raise NumericalError(failure)
    return outcome.policy
