"""The memory and the cores that this process may use: by the machine, its control groups, and Slurm."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

_PROCESS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_assumed: ContextVar[float | None] = ContextVar("assumed", default=None)
_wanted: ContextVar[list[float]] = ContextVar("wanted")


def memory_limit() -> float:
    """In bytes."""
    if (assumed := _assumed.get()) is not None:
        return assumed
    limits = [math.inf]
    with suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limits += [words[0] for words in (*_settings("", "memory.max"), *_settings("memory", "memory.limit_in_bytes"))]
    per_core = _whole("SLURM_MEM_PER_CPU") * (_whole("SLURM_CPUS_ON_NODE") or _whole("SLURM_CPUS_PER_TASK") or 1)
    return min(*limits, (_whole("SLURM_MEM_PER_NODE") or per_core or math.inf) * 2**20)


def cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    quotas = [
        *_settings("", "cpu.max"),
        *map(list.__add__, _settings("cpu", "cpu.cfs_quota_us"), _settings("cpu", "cpu.cfs_period_us")),
    ]
    limits += [math.ceil(words[0] / words[1]) for words in quotas if len(words) == 2 and min(words) > 0]
    return min(*limits, _whole("SLURM_CPUS_PER_TASK") or _whole("SLURM_CPUS_ON_NODE") or limits[0])


@contextmanager
def assuming_memory(limit: float | None) -> Iterator[None]:
    """For checking work that will run elsewhere. None leaves this machine's limit."""
    token = _assumed.set(limit)
    try:
        yield
    finally:
        _assumed.reset(token)


@contextmanager
def shortages() -> Iterator[list[float]]:
    """Collects the sizes that `fits` refuses."""
    token = _wanted.set(refused := list[float]())
    try:
        yield refused
    finally:
        _wanted.reset(token)


def fits(size: float) -> bool:
    if size > (limit := memory_limit()):
        _wanted.get([]).append(size)
    return size <= limit


def _whole(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isascii() and text.isdecimal() else 0


def _settings(controller: str, file: str) -> Iterator[list[int]]:
    """The numbers in this file, in the process's group and in each above it. Version 2 has no controller's name."""
    own = ""
    with suppress(OSError, ValueError):
        entries = (line.split(":", 2) for line in _PROCESS.read_text().splitlines())
        own = next((path.strip("/") for _, names, path in entries if controller in names.split(",")), "")
    for group in (Path(own), *Path(own).parents):
        with suppress(OSError, ValueError):
            if numbers := [int(word) for word in (_GROUPS / controller / group / file).read_text().split()]:
                yield numbers
