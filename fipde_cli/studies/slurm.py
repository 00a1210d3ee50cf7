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
_MOST_FAILURES = 20  # of squeue in a row. A busy controller may not answer for a while.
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
    throttle: int | None = None

    @property
    def memory(self) -> float:
        """Of each task, in bytes. It is infinite if the cluster chooses it."""
        asked = {name.lstrip("-"): value for name, value in self.options()}
        per_core = "mem" not in asked
        text = asked.get("mem-per-cpu" if per_core else "mem", "").upper()
        if not (found := re.fullmatch(r"(\d+)([KMGT]?)B?", text)):
            return math.inf
        cores = asked.get("c", asked["cpus-per-task"])
        size = int(found[1]) * 1024 ** (1 + "KMGT".index(found[2] or "M"))
        return size * (int(cores) if per_core and cores.isdecimal() else 1) or math.inf

    def options(self) -> list[tuple[str, str]]:
        """The user's options of sbatch, each with its value or none."""
        options = [("--cpus-per-task", str(self.cpus or 1))]
        for name, (form, meaning) in _FORMS.items():
            if (value := getattr(self, name)) is not None:
                if not re.fullmatch(form, value, re.ASCII):
                    raise InputError(f"--{name} takes {meaning}, not {quoted(value)}.")
                options.append((f"--{name}", value))
        for option in self.extra:
            found = re.fullmatch(r"(--[a-zA-Z][\w-]*)(?:[= ](.*))?|(-[a-zA-Z]) ?(.*)", option.strip())
            if not found or not option.isprintable():
                raise InputError(
                    f"--sbatch takes one option on one line, as in --sbatch=--account=abc, not {quoted(option)}."
                )
            name, value = found[1] or found[3], found[2] or found[4] or ""
            # sbatch takes any unambiguous beginning of a long option.
            if name == "-a" or (len(name) > 3 and any(own.startswith(name) for own in ("--array", "--wrap"))):
                raise InputError(
                    f"fipde writes the array itself, so --sbatch cannot set {name}. Use --max-tasks or --throttle."
                )
            # A quiet sbatch would not print the job's id, and fipde shows nothing else of what it prints.
            if name != "-Q" and not (len(name) > 3 and "--quiet".startswith(name)):
                options.append((name, value))
        return options


@dataclass(frozen=True)
class Script:
    path: Path
    options: list[tuple[str, str]]


@dataclass(frozen=True)
class Submitted:
    id: str
    cluster: str | None


def require_sbatch() -> None:
    if shutil.which("sbatch") is None:
        raise InputError("sbatch is not on the PATH. Use --dry-run to only write the script, or --jobs or --shard.")


def write_script(sweep: Sweep, indices: Sequence[int], request: Request, flags: Sequence[str]) -> Script:
    """`flags` go to each task's `fipde work`."""
    most = min(_array_limit(), request.max_tasks or _DEFAULT_ARRAY_LIMIT)
    each = math.ceil(len(indices) / most)
    tasks = math.ceil(len(indices) / each)
    folder = sweep.path.absolute() / "slurm"
    folder.mkdir(exist_ok=True)
    # Tasks that are still queued keep reading their own list, whatever is submitted later.
    listing = folder / f"points-{digest(repr(list(indices)))[:8]}.txt"
    write_text(listing, "".join(f"{index}\n" for index in indices))
    flags = [*flags, "--since", str(listing)] if "--force" in flags else flags
    command = shlex.join([sys.executable, "-m", "fipde_cli", "work", str(sweep.path.absolute()), *flags])
    options = [
        ("--job-name", f"fipde-{file_name(sweep.record['model'])}"),
        ("--array", f"0-{tasks - 1}" + (f"%{request.throttle}" if request.throttle else "")),
        ("--output", _log_pattern(folder)),
        *request.options(),
    ]
    lines = [
        "#!/bin/bash",
        # No shell reads these lines, so only a line break could escape one.
        *(f"#SBATCH {_joined(name, value and _directive_value(value), ' ')}" for name, value in options),
        "",
        f"# {len(indices)} of the sweep's {sweep.size} points, up to {each} in each task.",
        "# With exec, Slurm's signals reach fipde, which saves a checkpoint and stops.",
        f"exec {command} \\",
        f'    --points {shlex.quote(str(listing))} --shard "$SLURM_ARRAY_TASK_ID/{tasks}"',
    ]
    write_text(folder / "sweep.sbatch", "\n".join(lines) + "\n")
    return Script(folder / "sweep.sbatch", options)


def _joined(name: str, value: str, gap: str = "") -> str:
    return f"{name}{'=' if name.startswith('--') else gap}{value}" if value else name


def submit(script: Script) -> Submitted:
    """SBATCH_* variables win over a script's own lines, and only the command line wins over them."""
    command = ["sbatch", "--parsable", *(_joined(*option) for option in script.options), script.path.name]
    done = subprocess.run(command, cwd=script.path.parent, capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"sbatch refused {script.path}: {done.stderr.strip() or done.stdout.strip()}")
    if not (found := re.findall(r"^(\d+)(?:;(\S+))?\s*$", done.stdout, re.MULTILINE)):
        raise InputError(f"sbatch accepted {script.path}, but gave no job's id. {done.stderr.strip()}".strip())
    return Submitted(found[-1][0], found[-1][1] or None)


def wait_for(job: Submitted) -> None:
    """Until the job has left the queue. The pauses grow, to spare the scheduler."""
    command = [
        "squeue",
        "--noheader",
        "--jobs",
        job.id,
        "--format=%i",
        *([f"--clusters={job.cluster}"] if job.cluster else []),
    ]
    # SQUEUE_* variables filter the queue, and a job that they hide would seem to have ended.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    pause, failures = 0.5, 0
    while True:
        queue = subprocess.run(command, capture_output=True, text=True, env=environment)
        listed = re.search(r"^\s*\d", queue.stdout, re.MULTILINE)  # but not the line that names a cluster
        if "Invalid job id" in queue.stderr or not (queue.returncode or listed):
            return
        failures = failures + 1 if queue.returncode else 0
        if failures > _MOST_FAILURES:
            raise OSError(f"squeue keeps failing, and job {job.id} may still be running: {queue.stderr.strip()}")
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
