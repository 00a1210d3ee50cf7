"""A sweep as a Slurm job array."""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fipde_cli import interrupts
from fipde_cli.errors import InputError, quoted
from fipde_cli.files import digest, file_name, write_text
from fipde_cli.studies.sweep import Sweep

_DEFAULT_ARRAY_LIMIT = 1000
_FORMS = {
    "partition": (r"[\w.,+-]+", "a partition's name"),
    "time": (r"(\d+-)?\d+(:\d+){0,2}|UNLIMITED|infinite", "minutes, or [days-]hours:minutes:seconds"),
    "mem": (r"(?i)\d+([KMGT]B?)?", "a size such as 2G"),
}


@dataclass(frozen=True)
class Request:
    partition: str | None = None
    time: str | None = None
    mem: str | None = None
    cpus: int | None = None
    extra: Sequence[str] = ()
    max_tasks: int | None = None

    def directives(self) -> list[str]:
        """The user's options as #SBATCH lines. No shell reads those, so only a line break could escape one."""
        lines = [f"--cpus-per-task={self.cpus or 1}"]
        for name, (form, meaning) in _FORMS.items():
            if (value := getattr(self, name)) is not None:
                if not re.fullmatch(form, value, re.ASCII):
                    raise InputError(f"--{name} takes {meaning}, not {quoted(value)}.")
                lines.append(f"--{name}={value}")
        for option in self.extra:
            found = re.fullmatch(r"(--[a-zA-Z][\w-]*)(?:[= ](.*))?|(-[a-zA-Z]) ?(.*)", option.strip())
            if not found or not option.isprintable():
                raise InputError(
                    f"--sbatch takes one option on one line, as in --sbatch=--account=abc, not {quoted(option)}."
                )
            name, value = found[1] or found[3], found[2] or found[4]
            if name in ("--array", "-a", "--wrap"):
                raise InputError(f"fipde writes the array itself, so --sbatch cannot set {name}. Use --max-tasks.")
            lines.append(f"{name}{'=' if found[1] else ' '}{_directive_value(value)}" if value else name)
        return [f"#SBATCH {line}" for line in lines]


def require_sbatch() -> None:
    if shutil.which("sbatch") is None:
        raise InputError("sbatch is not on the PATH. Use --dry-run to only write the script, or --jobs or --shard.")


def write_script(sweep: Sweep, indices: Sequence[int], request: Request, flags: Sequence[str]) -> Path:
    """`flags` go to each task's `fipde work`."""
    most = min(_array_limit(), request.max_tasks or _DEFAULT_ARRAY_LIMIT)
    each = math.ceil(len(indices) / most)
    tasks = math.ceil(len(indices) / each)
    folder = sweep.path.absolute() / "slurm"
    folder.mkdir(exist_ok=True)
    # Tasks that are still queued keep reading their own list, whatever is submitted later.
    listing = folder / f"points-{digest(repr(list(indices)))[:8]}.txt"
    write_text(listing, "".join(f"{index}\n" for index in indices))
    command = shlex.join([sys.executable, "-m", "fipde_cli", "work", str(sweep.path.absolute()), *flags])
    lines = [
        "#!/bin/bash",
        f"#SBATCH --job-name=fipde-{file_name(sweep.record['model'])}",
        f"#SBATCH --array=0-{tasks - 1}",
        f"#SBATCH --output={_directive_value(_log_pattern(folder))}",
        *request.directives(),
        "",
        f"# {len(indices)} of the sweep's {sweep.size} points, up to {each} in each task.",
        "# With exec, Slurm's signals reach fipde, which saves a checkpoint and stops.",
        f"exec {command} \\",
        f'    --points {shlex.quote(str(listing))} --shard "$SLURM_ARRAY_TASK_ID/{tasks}"',
    ]
    write_text(folder / "sweep.sbatch", "\n".join(lines) + "\n")
    return folder / "sweep.sbatch"


def submit(script: Path) -> str:
    """The job's id."""
    done = subprocess.run(["sbatch", "--parsable", script.name], cwd=script.parent, capture_output=True, text=True)
    found = re.search(r"\d+", done.stdout.strip().rpartition("\n")[2])
    if done.returncode or not found:
        raise InputError(f"sbatch refused {script}: {done.stderr.strip() or done.stdout.strip()}")
    return found[0]


def wait_for(job: str) -> None:
    """Until the job has left the queue. The pauses grow, to spare the scheduler."""
    pause, failures = 0.5, 0
    while True:
        queue = subprocess.run(["squeue", "--noheader", "--jobs", job, "--format=%i"], capture_output=True, text=True)
        if "Invalid job id" in queue.stderr or not (queue.returncode or queue.stdout.strip()):
            return
        failures = failures + 1 if queue.returncode else 0
        if failures > 20:
            raise OSError(f"squeue keeps failing, and job {job} may still be running: {queue.stderr.strip()}")
        for _ in range(round(10 * pause)):
            interrupts.check()
            time.sleep(0.1)
        pause = min(1.1 * pause, 30)


def _array_limit() -> int:
    with suppress(OSError, subprocess.TimeoutExpired):
        text = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True, timeout=10).stdout
        limits = [int(limit) for limit in re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", text)]
        return max(min(limits, default=_DEFAULT_ARRAY_LIMIT), 1)
    return _DEFAULT_ARRAY_LIMIT


def _log_pattern(folder: Path) -> str:
    """Slurm expands % anywhere in the path, and has no way to write a backslash or a line break in it."""
    if "\\" in str(folder) or not str(folder).isprintable():
        return os.devnull
    return str(folder).replace("%", "%%") + "/slurm-%A_%a.log"


def _directive_value(value: str) -> str:
    if re.fullmatch(r"[\w@%+=:,./-]+", value):
        return value
    return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
