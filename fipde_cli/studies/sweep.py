"""A sweep: its plan on disk, the work of one point, and the merged table.

The plan is all that a worker needs, so local processes, shards and Slurm tasks run the same code.
"""

import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.files import digest, file_name, write_csv, write_json, write_text
from fipde_cli.iteration.settings import NAMED_BASES, read_options
from fipde_cli.model.language.source import Source
from fipde_cli.report.publish import draw_study
from fipde_cli.report.tables import Table
from fipde_cli.solving.job import Job
from fipde_cli.solving.status import FINISHED
from fipde_cli.store.jobs import make_job
from fipde_cli.store.layout import (
    CHECKPOINT,
    STUDY,
    SUMMARY,
    claim_study,
    default_path,
    outdated,
    read_summary,
    run_folder,
    study_folder,
)
from fipde_cli.studies import values
from fipde_cli.studies.single import KEPT, Listener, Manner, run_in_folder
from fipde_cli.studies.study import study_record

_ERROR = "error.txt"
_CHECKS = ("optimality_gap", "control_error", "warnings")
_MOST_WARNED = 20  # points, whose warnings are printed


@dataclass(frozen=True)
class PointState:
    index: int
    status: str  # a run's status, or `failed` if it ended without one, or `missing`
    reason: str = ""
    value: float | None = None
    value_error: float | None = None
    seconds: float | None = None
    outdated: bool = False
    cut_short: bool = False  # by a limit of memory or of time
    optimality_gap: float | None = None
    control_error: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def finished(self) -> bool:
        return self.status in FINISHED

    @property
    def settled(self) -> bool:
        """Whether running it again would only repeat the result."""
        return (self.finished or self.status in ("diverged", "not_converged")) and not self.cut_short


class Sweep:
    def __init__(self, path: Path) -> None:
        record = study_folder(path).settled_record()
        if record is None or record.get("kind") != "sweep":
            raise InputError(f"{path} is not a sweep folder: it has no {STUDY} of a sweep.")
        try:
            self.path, self.record = path, record
            self.grid, self.options, self.configurations = record["grid"], record["options"], record["points"]
            self.size = math.prod(map(len, self.grid.values()))
            if self.size != len(self.configurations):
                raise KeyError("points")
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path / STUDY} is damaged: {error} is missing or wrong.") from None

    @classmethod
    def plan(
        cls, source: Source, options: Mapping[str, Any], grid: values.Grid, out: Path | None, force: bool
    ) -> "Sweep":
        """Check every point, then write the plan, unless the folder already has this one."""
        given = read_options(options)
        if twice := grid.keys() & {*source.overrides, *(given.keys() - source.parameters.keys())}:
            raise InputError(f"'{min(twice)}' is both swept by --grid and given a single value. Remove one.")
        stated = source.sections["solver"].plain() if "solver" in source.sections else {}
        given, stated = _anchored(given, ""), _anchored(stated or {}, os.path.dirname(source.root.file))
        if "base" in grid and "base" not in source.parameters:
            grid = grid | {"base": [_anchored({"base": base}, "")["base"] for base in grid["base"]]}
        configurations, in_first_release, as_given = [], [], []
        for point in values.combinations(grid):
            try:
                job = _job(source, given, point)
            except InputError as error:
                raise InputError(f"At {values.label(point)}: {error}") from None
            configurations.append(job.configuration)
            in_first_release.append(job.configuration_in_first_release)
            as_given.append(job.configuration_as_given)
        configuration, job = digest(repr([list(grid), configurations])), replace(job, source=source)
        folder = study_folder(out or default_path(job, "_".join(["sweep", *grid]), configuration))
        with folder.locked():
            earlier = as_given if "solver" in (folder.record() or {}) else in_first_release
            same = [configuration, digest(repr([list(grid), earlier]))]
            stored = claim_study(folder, same, force) or folder.record()
            if stored is None or stored["configuration"] not in same:
                record = study_record("sweep", source, configuration) | {"grid": grid, "options": given}
                with folder.replacement() as staging:
                    for name, text in source.export(stated).items():
                        write_text(staging / name, text)
                    write_json(staging / STUDY, record | {"checks": True, "points": configurations})
        return cls(folder.path)

    def point(self, index: int) -> dict[str, Any]:
        chosen = {}
        for name, options in reversed(self.grid.items()):
            index, position = divmod(index, len(options))
            chosen[name] = options[position]
        return dict(reversed(chosen.items()))

    def folder(self, index: int) -> Path:
        digits, label = len(str(self.size - 1)), file_name(values.label(self.point(index), "_"))
        return self.path / "points" / f"{index:0{digits}d}_{label}"

    def state(self, index: int) -> PointState:
        folder = self.folder(index)
        try:
            summary = read_summary(folder)
            earlier = summary.get("configuration_in_1.1" if "solver" in self.record else "configuration_in_1.0")
            if self.configurations[index] not in (summary["configuration"], earlier):
                return PointState(index, "missing", "its folder holds a run of an earlier sweep")
        except InputError as error:
            with suppress(OSError):
                return PointState(index, "failed", (folder / _ERROR).read_text("utf-8").strip())
            if (folder / SUMMARY).exists():
                return PointState(index, "failed", str(error))
            return PointState(
                index, "missing", "running, or killed" if (folder / CHECKPOINT).exists() else "no result yet"
            )
        return _state(index, summary)

    def pending(self, force: bool, indices: Sequence[int] | None = None) -> list[int]:
        return [
            index
            for index in (range(self.size) if indices is None else indices)
            if force or not self.state(index).settled
        ]

    def settled_since(self, index: int, moment: float) -> bool:
        """`moment` is a file's time, so that both times come from the file system's own clock."""
        with suppress(OSError):
            return (self.folder(index) / SUMMARY).stat().st_mtime >= moment and self.state(index).settled
        return False

    def run(self, index: int, manner: Manner) -> PointState:
        """Whatever goes wrong with one point is recorded, and does not stop the others."""
        folder = self.folder(index)
        try:
            job = _job(self._source, self.options, self.point(index))
            if not job.made(self.record | {"configuration": self.configurations[index]}):
                raise InputError("the sweep's model.yaml, or its base run, has changed since the sweep was planned")
            if not manner.force and (state := self.state(index)).settled:
                return state
            try:
                summary = run_in_folder(job, folder, replace(manner, plots=False), Listener())
            except InputError:  # What is in the way belongs to a plan that --force has replaced, or is damaged.
                summary = run_in_folder(job, folder, replace(manner, plots=False, force=True), Listener())
            (folder / _ERROR).unlink(missing_ok=True)
            return _state(index, summary)
        except Exception as error:
            return self.fail(index, str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")

    def fail(self, index: int, reason: str) -> PointState:
        with suppress(OSError):
            self.folder(index).mkdir(parents=True, exist_ok=True)
            write_text(self.folder(index) / _ERROR, reason + "\n")
        return PointState(index, "failed", reason)

    def collect(self, plots: bool) -> tuple[Table, list[PointState]]:
        """Write sweep.csv. Returns it, with the points that have not finished."""
        with study_folder(self.path).locked():
            states = [self.state(index) for index in range(self.size)]
            rows = [
                [
                    *self.point(s.index).values(),
                    s.status,
                    s.value,
                    s.value_error,
                    s.seconds,
                    str(self.folder(s.index).relative_to(self.path)),
                    s.optimality_gap,
                    s.control_error,
                    " ".join(s.warnings),
                ]
                for s in states
            ]
            table = Table([*self.grid, "status", "value", "value_error", "seconds", "folder", *_CHECKS], rows)
            if not self.record.get("checks"):  # The table of an earlier release's sweep keeps its columns.
                table = Table(table.header[: -len(_CHECKS)], [row[: -len(_CHECKS)] for row in rows])
            write_csv(self.path / "sweep.csv", table.header, table.rows)
            if all(state.settled for state in states):  # Only now may the points of a replaced plan go.
                for stale in set(self.path.glob("points/*/")) - set(map(self.folder, range(self.size))):
                    if re.match(r"\d+_.*=", stale.name):
                        run_folder(stale).discard()
            if plots:
                draw_study(self.record, self.path, self.path)
        return table, [state for state in states if not state.finished]

    def doubts(self, indices: Sequence[int]) -> list[str]:
        """Return the warnings of the finished points, and of an older solver."""
        states = list(map(self.state, indices))
        warned = [state for state in states if state.finished and state.warnings]
        texts = [f"{self._name(state.index)}: {' '.join(state.warnings)}" for state in warned[:_MOST_WARNED]]
        if warned[_MOST_WARNED:]:
            texts.append(f"{len(warned) - _MOST_WARNED} more points have warnings, which sweep.csv lists.")
        if count := sum(state.outdated and state.settled for state in states):
            texts.append(
                f"{count} of these points come from an older solver, which could be wrong and not say so. "
                "Repeat the sweep with --force to solve them again; their results are kept."
            )
        return texts

    def describe(self, state: PointState) -> str:
        return f"{self._name(state.index)}: {state.status}: {state.reason}"

    def _name(self, index: int) -> str:
        return f"point {index} ({values.label(self.point(index))})"

    @cached_property
    def _source(self) -> Source:
        # With the first point's values, since a swept parameter's default need not be valid beside the others.
        first = {name: value for name, value in self.point(0).items() if name in self.record["parameters"]}
        return Source.open(self.path / "model.yaml", first)


def _job(source: Source, options: Mapping[str, Any], point: Mapping[str, Any]) -> Job:
    parameters = {name: value for name, value in point.items() if name in source.parameters}
    return make_job(
        source.with_parameters(parameters), {**options, **{n: v for n, v in point.items() if n not in parameters}}
    )


def _anchored(options: dict[str, Any], folder: str) -> dict[str, Any]:
    """Workers may run elsewhere, so a base run is stored by its absolute path."""
    if options.get("base", "none") in NAMED_BASES:
        return options
    return options | {"base": os.path.abspath(os.path.join(folder, options["base"]))}


def _state(index: int, summary: Mapping[str, Any]) -> PointState:
    reason = summary.get("failure") or ("stopped by a signal" if summary["status"] == "interrupted" else "")
    return PointState(
        index,
        summary["status"],
        reason,
        value=summary["value"],
        value_error=summary["value_error"],
        seconds=summary["seconds"].get("total"),
        outdated=outdated(summary),
        cut_short=bool(summary.get("memory_wanted") or summary.get("time_limit")),
        optimality_gap=summary.get("optimality_gap"),
        control_error=summary["control_error"],
        warnings=tuple(text for text in summary["warnings"] if not text.startswith(KEPT)),
    )
