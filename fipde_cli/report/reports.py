"""The report of each kind of folder."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fipde_cli.errors import InputError
from fipde_cli.files import write_text
from fipde_cli.model.language.notation import MathMl
from fipde_cli.model.language.statement import Statement
from fipde_cli.report import figures, study_figures, style
from fipde_cli.report.page import Page
from fipde_cli.report.tables import Table, explained, show, summary_table
from fipde_cli.store.layout import STUDY, run_folder, study_folder
from fipde_cli.store.run import Run

_CONVERGENCE = "The cost on the solver's own particles and time steps, and the stationarity residual."
_DASHES = "A dashed line bounds the region where the control is exactly zero."


def redraw(path: Path, formats: Sequence[str] = ()) -> None:
    study = study_folder(path).settled_record()
    if study is None:
        run = Run.read(path)
        with run_folder(path).locked():
            run_report(run, path, formats)
    else:
        with study_folder(path).locked():
            study_report(study, path, path, formats)


def run_report(run: Run, path: Path, formats: Sequence[str] = ()) -> None:
    summary = run.summary
    page = _opened(path, f"{summary['model']}, by {style.METHOD_NAMES.get(summary['method'])}", summary, formats)
    page.mathematics(Statement(run.source, MathMl()).lines())
    for account in run.source.accounts:
        page.text(account)
    write_text(path / "summary.tex", summary_table(summary).latex())
    page.table(explained(summary))
    with style.styled():
        for name, figure, caption in run_figures(run):
            page.figure(name, figure, caption)
            if name == "crowd":
                from fipde_cli.report import crowd_figures

                page.image(crowd_figures.animation(crowd_figures.Scene(run)), "gif", "The density as time passes.")
    page.table(
        Table(("setting", "value"), [row for row in summary["settings"].items() if row[1] is not None]),
        folded="Settings",
    )
    page.listing("model.yaml", run.source.export(summary["requested"])["model.yaml"])
    _closed(page, summary)


def study_report(study: Mapping[str, Any], runs: Path, path: Path, formats: Sequence[str] = ()) -> None:
    """Its table is in `path`, and its runs are in `runs`."""
    try:
        page = _opened(path, f"{study['model']}: {study['kind']}", study, formats)
        with style.styled():
            kinds = {"comparison": _comparison, "robustness": _robustness, "sweep": _sweep, "anarchy": _anarchy}
            kinds[study["kind"]](page, study, runs)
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
                f"The total so far takes in the terminal part at the end.{bounds}"
            ),
        )
    if "controlled" in run.particles and "density" not in run.particles and model.continuous:
        both = "uncontrolled" in run.particles
        caption = (
            "Particles without and with the control, on the same noise." if both else "Particles under the control."
        )
        yield "particles", figures.particles(run), caption
    if run.source.scope.series:
        yield "data", figures.data(list(run.source.scope.series.values())), "The data, as they were read."
    if run.history:
        yield "convergence", figures.convergence({run.summary["method"]: run.history}), _CONVERGENCE


def _anarchy(page: Page, study: Mapping[str, Any], path: Path) -> None:
    from fipde_cli.report import crowd_figures

    page.text(study["note"])
    page.table(Table.read(page.folder / "anarchy.csv", ["problem"]), latex="anarchy")
    if runs := {side: run for side in study["methods"] if (run := Run.read(path / side)).policy is not None}:
        view = figures.View(next(iter(runs.values())))
        page.figure("controls", figures.controls_side_by_side(runs, view), f"The controls, on one scale. {_DASHES}")
        if all("times" in run.particles for run in runs.values()):
            page.figure("laws", crowd_figures.laws_side_by_side(runs, view), "The laws that they lead to.")


def _comparison(page: Page, study: Mapping[str, Any], path: Path) -> None:
    page.text(study["note"])
    page.table(Table.read(page.folder / "comparison.csv", ["method"]), latex="comparison")
    runs = {style.METHOD_NAMES[method]: Run.read(path / method) for method in study["methods"]}
    histories = {label: run.history for label, run in runs.items() if len(run.history) > 1}
    if histories:
        page.figure("convergence", figures.convergence(histories), _CONVERGENCE)
    if solved := {label: run for label, run in runs.items() if run.policy is not None}:
        view = figures.View(next(iter(solved.values())))
        page.figure("controls", figures.controls_side_by_side(solved, view), f"The controls, on one scale. {_DASHES}")


def _robustness(page: Page, study: Mapping[str, Any], path: Path) -> None:
    table = Table.read(page.folder / "robustness.csv", ["method", "value", "optimal", "gap", "relative_gap"])
    gaps = study_figures.Gaps(table)
    page.text(study["note"])
    page.figure("absolute-gap", study_figures.absolute_gaps(gaps), "The cost above each perturbed model's optimum.")
    page.figure("relative-gap", study_figures.relative_gaps(gaps), "The same gap, relative to that optimum.")
    page.table(table, latex="robustness", folded="All models")


def _sweep(page: Page, study: Mapping[str, Any], path: Path) -> None:
    if not (page.folder / "sweep.csv").exists():
        raise InputError(f"{path} has no sweep.csv yet. Run `fipde collect` on it.")
    table = Table.read(page.folder / "sweep.csv", ["status", "value", "value_error"])
    page.figure("sweep", study_figures.sweep(table, list(study["grid"])), "Failed and missing points are left out.")
    page.table(table, latex="sweep", folded="All points" if len(table.rows) > 50 else None)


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
