"""Whole processes, timed in turn."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent.resolve()
NOT_CONVERGED = 3

# What was measured, the figures behind it, the ratio, and the target that the ratio is held to.
Row = tuple[str, str, float, str]


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    printed: Any


def measure(*command: Any, cache: str | None = None, code: Path | None = None) -> Measured:
    """One whole process, in a folder of its own."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as out:
        env = os.environ | ({"FIPDE_CACHE_DIR": f"{folder}/{cache}"} if cache else {})
        env |= {"PYTHONPATH": str(code)} if code else {}
        started = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), cwd=folder, env=env, stdout=out, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if os.waitstatus_to_exitcode(status) not in (0, NOT_CONVERGED):
            raise SystemExit(f"This failed: {' '.join(map(str, command))}")
        out.seek(0)
        return Measured(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), json.load(out))


def fipde(
    words: str, plots: bool = False, cache: str | None = None, code: Path | None = None
) -> Callable[[], Measured]:
    flags = ["--json", "--quiet", *([] if plots else ["--no-plots"])]
    return partial(measure, sys.executable, "-m", "fipde_cli", *words.split(), *flags, cache=cache, code=code)


def baseline(words: str) -> Callable[[], Measured]:
    return partial(measure, sys.executable, HERE / "baseline.py", *words.split())


def in_turn(repeats: int, *contenders: Callable[[], Measured]) -> list[list[Measured]]:
    rounds = [[contender() for contender in contenders] for _ in range(repeats)]
    return [list(results) for results in zip(*rounds)]


def fastest(results: list[Measured]) -> float:
    return min(result.seconds for result in results)


def per_iteration(results: list[Measured]) -> float:
    return min(r.printed.get("seconds_per_iteration") or r.printed["seconds"]["per_iteration"] for r in results)


def against(label: str, first: float, second: float, target: str) -> Row:
    return label, f"{first:.3g} s / {second:.3g} s", first / second, target
