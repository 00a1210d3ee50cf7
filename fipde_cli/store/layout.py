"""What run folders and study folders hold, and where they go by default."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.files import file_name
from fipde_cli.solving.job import Job
from fipde_cli.store.folder import FIGURE, Folder
from fipde_cli.version import SOLVER

CHECKPOINT = "checkpoint.npz"
SUMMARY, STUDY = "summary.json", "study.json"

_MODEL = r"model\.yaml|(initial|matrix|data)-\d+\.csv"
_RUN_FILES = (
    rf"summary\.(json|tex)|{_MODEL}|(convergence|control|statistics)\.csv|(policy|adjoint|particles|checkpoint)\.npz"
    rf"|(convergence|control|particles|crowd|statistics|stationary|stopping|prices|data-series){FIGURE}|report\.html"
)
_STUDY_FILES = (
    rf"study\.json|{_MODEL}|(comparison|robustness|sweep|anarchy|orders|agents)\.(csv|tex)"
    rf"|(convergence|controls|laws|absolute-gap|relative-gap|sweep|orders|agents){FIGURE}|report\.html"
)
_SUMMARY_KEYS = {
    "model": str, "method": str, "status": str, "parameters": dict, "settings": dict, "iterations": int,
    "warnings": list, "seconds": dict, "states": list, "controls": list,
}  # fmt: skip
_SUMMARY_NUMBERS = ("value", "value_error", "value_discrete", "reference", "control_error", "pde_residual", "horizon")


def run_folder(path: Path) -> Folder:
    return Folder(path, SUMMARY, _RUN_FILES)


def study_folder(path: Path) -> Folder:
    return Folder(path, STUDY, _STUDY_FILES)


def read_summary(path: Path) -> dict[str, Any]:
    summary = run_folder(path).settled_record()
    if summary is None:
        if not path.is_dir():
            raise InputError(f"There is no run folder {path}.")
        hint = ""
        if (path / CHECKPOINT).exists():
            hint = " Its run was cut short; repeat the command with --resume."
        elif (path / STUDY).exists():
            hint = " It is a study; its runs are in the folders inside it."
        raise InputError(f"{path} is not a run folder: it has no {SUMMARY}.{hint}")
    return checked_summary(summary, path)


def checked_summary(summary: dict[str, Any], path: Path) -> dict[str, Any]:
    for key, kind in (_SUMMARY_KEYS | dict.fromkeys(_SUMMARY_NUMBERS, int | float | None)).items():
        if key not in summary or not isinstance(summary[key], kind):
            raise InputError(f"{path / SUMMARY} is damaged: its '{key}' is missing or of the wrong kind.")
    return summary


def outdated(record: Mapping[str, Any]) -> bool:
    """Whether a run or a study comes from an older solver, whose answers may be wrong where this one's are right."""
    return record.get("solver", 1) < SOLVER


def claim_study(folder: Folder, configurations: Collection[str], force: bool) -> dict[str, Any] | None:
    """The record of this same study if the folder has it. Needs the lock."""
    record = folder.record()
    if record is None:
        if (folder.path / SUMMARY).exists():
            raise InputError(f"{folder.path} holds a single run. Choose another --out.")
        folder.refuse_strangers()
    elif record["configuration"] not in configurations and not force:
        raise InputError(f"{folder.path} holds a different study. Choose another --out, or replace it with --force.")
    return None if force else record


def default_path(job: Job, label: str, configuration: str) -> Path:
    changed = [f"{name}={value:g}" for name, value in job.source.changed().items()]
    name = file_name("_".join([label, *filter(None, [job.settings.preset]), *sorted(changed)]))
    return Path("results") / file_name(job.model.name) / f"{name}-{configuration[:8]}"


def describe_difference(summary: Mapping[str, Any], job: Job) -> str:
    before = {**summary["parameters"], **summary.get("requested", {})}
    after = job.source.all_parameters | job.settings.recorded()
    changes = [
        f"{name}: {before.get(name, 'default')!s:.40} there, {after.get(name, 'default')!s:.40} here"
        for name in {**before, **after}
        if before.get(name) != after.get(name)
    ]
    return "; ".join(changes[:4]) if changes and summary["model"] == job.model.name else "the model differs"
