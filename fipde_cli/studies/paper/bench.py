"""What the items of the paper share: stored runs, figures, and the rows of the final table."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fipde_cli.errors import NumericalError
from fipde_cli.files import digest, write_json
from fipde_cli.interrupts import OutOfTime
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.model.language.source import Source
from fipde_cli.report.page import Page
from fipde_cli.report.study_figures import Gaps
from fipde_cli.report.tables import show
from fipde_cli.solving.job import Job
from fipde_cli.store.jobs import make_job
from fipde_cli.store.run import Run
from fipde_cli.studies import values
from fipde_cli.studies.robustness import inventory_grid, robustness
from fipde_cli.studies.single import Listener, Manner, run_in_folder
from fipde_cli.version import SOLVER


class Finding(NamedTuple):
    quantity: str
    paper: str
    ours: str
    exact: str = ""
    verdict: str = ""


def claim(quantity: str, paper: str, ours: str, holds: bool, exact: float | None = None, why: str = "") -> Finding:
    return Finding(quantity, paper, ours, show(exact, 5), "agrees" if holds else f"DISAGREES{why and ': '}{why}")


def number(
    quantity: str, paper: float, ours: float, within: float, exact: float | None = None, why: str = ""
) -> Finding:
    """It agrees if it is within this fraction of the paper's figure."""
    return claim(quantity, f"{paper:g}", f"{ours:.4g}", abs(ours / paper - 1) <= within, exact, why)


def timing(quantity: str, paper: str, seconds: float) -> Finding:
    return Finding(
        quantity, paper, f"{seconds:.2g} s" if seconds < 99 else f"{seconds:.0f} s", verdict="other hardware"
    )


class Bench:
    def __init__(self, page: Page, options: Mapping[str, Any], manner: Manner, listener: Listener) -> None:
        self.page, self.options, self.manner, self.listener = page, options, manner, listener
        self.runs = page.folder / "runs"
        self._fresh: set[Path] = set()
        self._limit = TimeLimit(manner.time_limit)

    def job(self, model: str, parameters: Mapping[str, float], options: Mapping[str, Any]) -> Job:
        return make_job(Source.open(model, parameters), {**self.options, **options})

    def run(self, model: str, parameters: Mapping[str, float] | None = None, **options: Any) -> Run:
        job = self.job(model, parameters or {}, options)
        path = self.path(job)
        summary = run_in_folder(job, path, self._manner(path), self.listener)
        if summary.get("time_limit"):  # No figure of the paper is drawn from a run that was cut short.
            raise OutOfTime
        if summary["failure"]:
            raise NumericalError(f"The run in {path} ended as {summary['status']}. {summary['failure'].rstrip('.')}")
        return Run.read(path)

    def path(self, job: Job) -> Path:
        label = values.label(job.source.changed(), "_")
        return self.runs / "_".join(filter(None, [job.model.name, label, job.settings.method, job.configuration[:8]]))

    def inventory_gaps(self, parameters: Mapping[str, float], methods: Sequence[str]) -> Gaps:
        source = Source.open("liquidation", parameters)
        path = self.runs / f"robustness_{digest(repr([source.parameters, methods, sorted(self.options.items())]))[:8]}"
        grid = inventory_grid(source, 0.5, 2.5)
        study = robustness(source, self.options, methods, grid, path, self._manner(path), self.listener)
        if study.record.get("time_limit"):
            raise OutOfTime
        return Gaps(study.table)

    def remembered(self, job: Job, measure: Callable[[Job], Any]) -> Any:
        """A measurement that needs more than a run folder holds, kept so that a repeat can skip it."""
        path = self.path(job).with_name(f"{self.path(job).name}.solver{SOLVER}.json")
        if self._manner(path).force or not path.exists():
            self.runs.mkdir(parents=True, exist_ok=True)
            with self._limit.checking():
                write_json(path, measure(job))
        return json.loads(path.read_text("utf-8"))

    def _manner(self, path: Path) -> Manner:
        """--force redoes each run once, however many items share it."""
        manner = replace(self.manner, force=self.manner.force and path not in self._fresh)
        self._fresh.add(path)
        return replace(manner, time_limit=self._limit.remaining) if manner.time_limit else manner
