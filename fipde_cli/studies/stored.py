"""Using a stored control: its cost on a changed model, its values at a file's points, its export and its paths."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError
from fipde_cli.iteration.settings import read_options
from fipde_cli.kernels import threads
from fipde_cli.model.language.source import Source
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.table import read_table
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.report.tables import Table
from fipde_cli.solvers.riccati.solver import exact_value
from fipde_cli.solving.equilibria import exploitability
from fipde_cli.solving.evaluation import distribution, frozen_prices, valuation_warnings
from fipde_cli.solving.measure import value_of
from fipde_cli.solving.status import FINISHED
from fipde_cli.store import export
from fipde_cli.store.run import Run

_OBSERVED_TIMES = 51


def evaluate(run: Run, source: Source, options: Mapping[str, Any], thread_count: int | None) -> dict[str, Any]:
    """`options` may give the seed and time steps of the valuation."""
    policy, model, warnings = run.control(), source.definition, [*source.definition.remarks, *_doubts(run)]
    if difference := run.misfit(source):
        raise InputError(f"The stored control cannot be applied: {difference}.")
    given = read_options(options)
    settings = run.summary["settings"] | given
    with threads.using(thread_count):
        problem = Problem(model)
        found = value_of(problem, policy, settings)
        gap = exploitability(problem, policy, settings) if problem.game else None
        reference = exact_value(problem)[0]
        spread = distribution(model, policy, settings, model.identity() == run.source.definition.identity())
    warnings += [*valuation_warnings(problem, policy, found), *frozen_prices(model, run.source.definition)]
    if model.horizon > (horizon := run.source.definition.horizon):
        warnings.append(f"The control ends at t = {horizon:g}, and keeps its last values after that.")
    about = {"model": model.name, "method": run.summary["method"], "parameters": source.all_parameters}
    costs = {"value": found.value, "value_discrete": found.discrete, "reference": reference}
    costs = {name: None if cost is None else model.reported(cost) for name, cost in costs.items()}
    more: dict[str, Any] = {"game": model.game, "exit_share": found.exit_share, "exit_time": found.exit_time}
    more |= {"violation": found.violation, "optimality_gap": None if gap != gap else gap, "distribution": spread}
    return about | {"value_error": found.error} | costs | more | {"warnings": warnings}


def control_at(run: Run, points: Path, form: Form) -> tuple[Table, list[str]]:
    run.control()  # A run without a control is refused before the file is read.
    names = ["t", *run.summary["states"]]
    table = read_table(points, names, form, run.source.definition.labels)
    if run.stationary:
        table.columns.setdefault("t", np.zeros(len(table.lines)))
    if missing := [name for name in names if name not in table.columns]:
        others = f" Its other columns are {', '.join(label for label, _ in table.others[:12])}." if table.others else ""
        raise InputError(f"{points} has no column {', '.join(map(repr, missing[:12]))}.{others}")
    columns = np.array([table.columns[name] for name in names])
    controls, warning = run.apply(columns[0], columns[1:])
    added = dict(zip(run.summary["controls"], controls.tolist()))
    if run.source.definition.stop_cost:
        added["stop"] = run.stops(columns[0], columns[1:]).astype(int).tolist()
    kept = [(label, cells) for label, cells in table.others if label not in added]
    warnings = [*_doubts(run), *table.remarks, *filter(None, [warning])]
    if table.guessed_encoding:
        warnings.append(
            f"{points} is not valid UTF-8, so it was read as {table.guessed_encoding}. If its text comes out wrong, "
            "name its encoding, as in --encoding cp1251 or --encoding shift_jis."
        )
    rows = list(zip(columns[0].tolist(), *run.labelled(columns[1:]), *(cells for _, cells in kept), *added.values()))
    return Table([*names, *(label for label, _ in kept), *added], rows), warnings


def exported(run: Run, path: Path, sizes: Mapping[str, int], force: bool, thread_count: int | None) -> dict[str, Any]:
    export.check_target(run, path, force)
    with threads.using(thread_count):
        found = export.tabulate(run, sizes.get("nodes"), sizes.get("time_steps"))
    export.write(run, found, path)
    warnings = _doubts(run)
    if not found.passed:
        size = (
            f"is off the control by {found.error:.1%}"
            if found.loss is None
            else f"changes the value by {abs(found.loss):.2%}"
        )
        warnings.append(f"Linear interpolation of this table {size}. Give more --nodes or --time-steps.")
    axes = {name: len(axis) for name, axis in zip(["t", *run.summary["states"]], found.axes) if len(axis) > 1}
    return {"file": str(path), "axes": axes, "control_error": found.error, "loss": found.loss, "warnings": warnings}


def _doubts(run: Run) -> list[str]:
    status = run.summary["status"]
    return [] if status in FINISHED else [f"This run ended as {status}, so its control may be far from optimal."]


def simulated(
    run: Run, paths: int, seed: int, thread_count: int | None, times: Array | None = None, cost: bool = False
) -> tuple[Table, list[str]]:
    """Path after path. One that has left ends there, or with its `cost` one row later, where its states are empty."""
    with threads.using(thread_count):
        found = run.paths(paths, seed, times)
    there = ~np.isnan(found.states[:, :, 0].T)
    path, step = np.nonzero(np.c_[np.ones(len(there), bool), there[:, :-1]] if cost else there)
    states, controls, left = found.states[step, path].T, found.controls[step, path].T, ~there[path, step]
    known = np.where(left, np.nan_to_num(found.states[0, :1].T), states)
    columns = [[None if gone else cell for gone, cell in zip(left, row)] for row in run.labelled(known)]
    columns += [*controls.tolist(), *([found.costs[step, path].tolist()] if cost else [])]
    header = ["t", "path", *run.summary["states"], *run.summary["controls"]]
    header += [f"{'reward' if run.source.definition.maximised else 'cost'}_so_far"] if cost else []
    return Table(header, list(zip(found.t[step].tolist(), path.tolist(), *columns))), _doubts(run)


def observed(
    run: Run, expressions: Sequence[str], seed: int, thread_count: int | None, times: Array | None = None
) -> tuple[Table, list[str]]:
    run = replace(run, summary=run.summary | {"settings": run.summary["settings"] | {"seed": seed}})
    times, header, columns = np.linspace(0, run.span, _OBSERVED_TIMES) if times is None else times, ["t"], []
    with threads.using(thread_count):
        for text in expressions:
            columns += (means := run.observe(text, times).T).tolist()
            header += [f"({text})[{i}]" for i in range(len(means))] if len(means) > 1 else [text]
    return Table(header, list(zip(times.round(12).tolist(), *columns))), _doubts(run)
