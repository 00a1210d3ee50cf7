"""The report of each kind of folder."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fipde_cli.errors import InputError, NumericalError, quoted, suggest
from fipde_cli.files import write_text
from fipde_cli.model.language.expand import read_number
from fipde_cli.model.language.notation import MathMl
from fipde_cli.model.language.statement import Statement
from fipde_cli.model.reading.table import label_number
from fipde_cli.report import figures, study_figures, style
from fipde_cli.report.page import Page
from fipde_cli.report.tables import Table, explained, labelled, show, summary_table, sweep_table
from fipde_cli.report.view import View, first_views
from fipde_cli.solving.status import FINISHED
from fipde_cli.store.layout import STUDY, run_folder, study_folder
from fipde_cli.store.rivals import Rival
from fipde_cli.store.run import Run

_CONVERGENCE = (
    "The value on the solver's own particles and time steps, and the residual. A ring marks where FIPDE went on with "
    "finer sizes. For best responses and collocation, every point has finer sizes than the one before."
)
_THINNED = (
    "control.csv is a thinned grid to look at, and may cost far more than the control if it is used as a lookup table. "
    "`fipde export` writes a table that is fine enough for that."
)
_MOST_OVERLAID = 7
_DASHES = "A dashed line bounds the region where the control is exactly zero."
_SIDE_BY_SIDE = f"The controls, on one scale. {_DASHES}"


def redraw(
    path: Path, formats: Sequence[str] = (), held: Mapping[str, str] | None = None, width: float | None = None
) -> None:
    """`held` has the values of the states that the slices fix, as they were written."""
    study = study_folder(path).settled_record()
    if study is None:
        run = _holding(Run.read(path), held or {})
        with run_folder(path).locked():
            run_report(run, path, formats, width)
    else:
        if held and study.get("kind") not in ("comparison", "anarchy", "sweep"):
            raise InputError(f"--at chooses the slice of a control, and the figures of {path} show none.")
        with study_folder(path).locked():
            study_report({**study, "held": held}, path, path, formats, width)


def _holding(run: Run, held: Mapping[str, str]) -> Run:
    names, labels, values = run.summary["states"], run.source.definition.labels, {}
    for name, text in held.items():
        if name not in names:
            raise InputError(f"--at: there is no state {quoted(name)}. {suggest(name, names)}")
        place, policy = f"--at {name}", run.control()
        values[name] = label_number(text, labels[name], place) if name in labels else read_number(text, place)
        state, (low, high) = run.source.definition.states[names.index(name)], run.summary["box"][names.index(name)]
        if state.values and values[name] not in state.values.numbers:
            raise InputError(f"{place}: {text} is not one of this state's values.")
        if not low <= values[name] <= high and policy.field.kind not in ("affine", "regimes"):
            raise InputError(f"{place}: the control is known from {low:.4g} to {high:.4g}, and {text} is not there.")
    if len(values) == len(names):
        raise InputError("--at fixes every state. Leave one free to draw along.")
    return replace(run, held=values)


def _run_in(study: Mapping[str, Any], path: Path) -> Run:
    run = Run.read(path)
    return _holding(run, study.get("held") or {}) if run.policy else run


def run_report(run: Run, path: Path, formats: Sequence[str] = (), width: float | None = None) -> None:
    summary = run.summary
    page = _opened(path, f"{summary['model']}, by {style.METHOD_NAMES.get(summary['method'])}", summary, formats)
    page.mathematics(Statement(run.source, MathMl()).lines())
    for account in run.source.accounts:
        page.text(account)
    write_text(path / "summary.tex", summary_table(summary).latex())
    page.table(explained(summary))
    with style.styled(width):
        for name, figure, caption in run_figures(run):
            page.figure(name, figure, caption)
            if name == "crowd":
                from fipde_cli.report import crowd_figures

                with style.styled():
                    moving = crowd_figures.animation(crowd_figures.Scene(run))
                page.image(moving, "gif", "The density as time passes.")
    page.text(_THINNED)
    page.table(
        Table(("setting", "value"), [row for row in summary["settings"].items() if row[1] is not None]),
        folded="Settings",
    )
    page.listing("model.yaml", run.source.export(summary["requested"])["model.yaml"])
    _closed(page, summary)


def study_report(
    study: Mapping[str, Any], runs: Path, path: Path, formats: Sequence[str] = (), width: float | None = None
) -> None:
    """Its table is in `path`, and its runs are in `runs`."""
    try:
        page = _opened(path, f"{study['model']}: {study['kind']}", study, formats)
        with style.styled(width):
            _STUDIES[study["kind"]](page, study, runs)
        _closed(page, study)
    except KeyError as error:
        raise InputError(f"{runs / STUDY} is damaged: it has no {error}.") from None


def run_figures(run: Run) -> Iterator[tuple[str, Figure, str]]:
    """Each with its name and caption."""
    if "density" in run.particles:
        from fipde_cli.report import crowd_figures

        scene = crowd_figures.Scene(run)
        arrows = " Arrows show how the control pushes; the longest are shortened." if len(scene.names) > 1 else ""
        yield (
            "crowd",
            crowd_figures.crowd(scene),
            f"The density. Walls are black, obstacles grey and exits green.{arrows}",
        )
    model, drawn = run.source.definition, set()
    if run.policy is not None and model.extended:
        from fipde_cli.report import generator_figures

        for name, figure, caption in generator_figures.figures_of(run):
            drawn |= {name, "control"} if name == "stationary" and run.stationary else {name}
            yield name, figure, caption
    if run.policy is not None and model.controls and "control" not in drawn:
        yield "control", figures.control(run), f"The control. {_DASHES}"
    if run.statistics and not model.stationary:
        bounds = " A bound is dotted, and thick where 5% or more are on it." * bool(np.isfinite(model.bounds).any())
        yield (
            "statistics",
            figures.statistics(run),
            (
                "The mean over time, with the middle 50% and 90% of the agents. "
                f"A dotted step at the end of the total is its terminal part.{bounds}"
            ),
        )
    if "controlled" in run.particles and "density" not in run.particles and model.continuous:
        both = "uncontrolled" in run.particles
        caption = (
            "Particles without and with the control, on the same noise." if both else "Particles under the control."
        )
        yield "particles", figures.particles(run), caption
    if run.source.scope.series:
        yield "data-series", figures.data(list(run.source.scope.series.values())), "The data, as they were read."
    if run.history:
        yield "convergence", _convergence({run.summary["method"]: run}, run.summary["reference"]), _CONVERGENCE


def _anarchy(page: Page, study: Mapping[str, Any], path: Path) -> None:
    from fipde_cli.report import crowd_figures

    page.text(study["note"])
    page.table(Table.read(page.folder / "anarchy.csv", ["problem"]), latex="anarchy")
    if runs := {side: run for side in study["methods"] if (run := _run_in(study, path / side)).policy is not None}:
        views = first_views(next(iter(runs.values())))
        page.figure("controls", figures.controls_side_by_side(runs, *views), _SIDE_BY_SIDE)
        if all("times" in run.particles for run in runs.values()):
            page.figure("laws", crowd_figures.laws_side_by_side(runs, views[0]), "The laws that they lead to.")


def _convergence(runs: Mapping[str, Run], reference: float | None) -> Figure:
    refinements = {label: run.summary.get("refinements", ()) for label, run in runs.items()}
    return figures.convergence({label: run.history for label, run in runs.items()}, reference, refinements)


def _comparison(page: Page, study: Mapping[str, Any], path: Path) -> None:
    page.text(study["note"])
    table = Table.read(page.folder / "comparison.csv", ["method"])
    page.table(labelled(table, "over the box"), latex="comparison")
    runs = {style.METHOD_NAMES[method]: _run_in(study, path / method) for method in study["methods"]}
    if iterated := {label: run for label, run in runs.items() if len(run.history) > 1}:
        page.figure("convergence", _convergence(iterated, study.get("optimum")), _CONVERGENCE)
    if solved := {label: run for label, run in runs.items() if run.policy is not None}:
        first = next(iter(solved.values()))
        for name, rival in study.get("rivals", {}).items():
            try:
                own = replace(first, policy=Rival(**rival).policy(first.source, first.policy))
                View(own).over_time(own)
                solved[name] = own
            except (InputError, NumericalError) as error:
                page.warnings([f"{name} is not drawn: {error}"])
        page.figure("controls", figures.controls_side_by_side(solved, *first_views(first)), _SIDE_BY_SIDE)


def _orders(page: Page, study: Mapping[str, Any], path: Path) -> None:
    page.text(study["note"])
    page.table(table := Table.read(page.folder / "orders.csv", ["error", "order"]), latex="orders")
    if table.rows:
        page.figure("orders", study_figures.orders(table, study["refined"][0]), "The errors under refinement.")


def _agents(page: Page, study: Mapping[str, Any], path: Path) -> None:
    page.text(study["note"])
    page.table(table := Table.read(page.folder / "agents.csv", ["n", "value", "value_error"]), latex="agents")
    figure = study_figures.agents(table, study["limit"], study["limit_error"])
    page.figure("agents", figure, "The control among N agents, beside its value in the mean-field limit.")


def _robustness(page: Page, study: Mapping[str, Any], path: Path) -> None:
    table = Table.read(page.folder / "robustness.csv", ["method", "value", "optimal", "gap", "relative_gap"])
    page.text(study["note"])
    if not table.rows:
        return
    gaps = study_figures.Gaps(table)
    page.figure("absolute-gap", study_figures.absolute_gaps(gaps), "The cost above each perturbed model's optimum.")
    page.figure("relative-gap", study_figures.relative_gaps(gaps), "The same gap, relative to that optimum.")
    page.table(table, latex="robustness", folded="All models")


def _sweep(page: Page, study: Mapping[str, Any], path: Path) -> None:
    if not (page.folder / "sweep.csv").exists():
        raise InputError(f"{path} has no sweep.csv yet. Run `fipde collect` on it.")
    table = Table.read(page.folder / "sweep.csv", ["status", "value", "value_error"])
    page.figure("sweep", study_figures.sweep(table, list(study["grid"])), "Failed and missing points are left out.")
    names = list(study["grid"])
    if runs := _points(study, path, table, names):
        page.figure("controls", figures.controls_overlaid(runs), "The controls of some of the points.")
    page.table(sweep_table(table, len(names)), latex="sweep", folded="All points" if len(table.rows) > 50 else None)
    if table.header[-1] == "warnings":
        page.warnings(f"{_label(names, row)}: {row[-1]}" for row in table.rows[:1000] if isinstance(row[-1], str))


def _points(study: Mapping[str, Any], path: Path, table: Table, names: list[str]) -> dict[str, Run]:
    """Return a few finished points from across the sweep, whose controls have the same arguments as the first."""
    statuses, folders = (table.column(name, len(names)) for name in ("status", "folder"))
    finished = [i for i, status in enumerate(statuses) if status in FINISHED]
    runs: dict[str, Run] = {}
    for place in np.unique(np.linspace(0, len(finished) - 1, min(len(finished), _MOST_OVERLAID)).round()):
        try:
            run = Run.read(path / folders[(index := finished[int(place)])])
        except InputError:  # Only the table need be there.
            continue
        if run.summary["controls"] and not any(first.misfit(run.source) for first in list(runs.values())[:1]):
            runs[_label(names, table.rows[index])] = run if runs else _holding(run, study.get("held") or {})
    return runs


def _label(names: Sequence[str], row: Sequence[Any]) -> str:
    return ", ".join(f"{name} = {show(value)}" for name, value in zip(names, row))


_STUDIES = {
    "comparison": _comparison, "robustness": _robustness, "sweep": _sweep, "anarchy": _anarchy, "orders": _orders,
    "agents": _agents,
}  # fmt: skip


def _opened(path: Path, title: str, record: Mapping[str, Any], formats: Sequence[str]) -> Page:
    page = Page(path, title, formats)
    page.text(record.get("description", ""))
    page.warnings(record.get("warnings", []))
    return page


def _closed(page: Page, record: Mapping[str, Any]) -> None:
    page.table(
        Table(("parameter", "value"), [(name, f"{show(value):.200}") for name, value in record["parameters"].items()]),
        folded="Parameters",
    )
    page.write()
