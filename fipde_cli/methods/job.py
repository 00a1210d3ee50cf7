"""A model with its settings, checked as far as that is possible without solving."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fipde_cli.errors import InputError
from fipde_cli.files import digest
from fipde_cli.methods.settings import Settings
from fipde_cli.model.definition import Definition
from fipde_cli.model.source import Source

if TYPE_CHECKING:
    from fipde_cli.adjoint.field import Field, Policy

_NODES = {1: 401, 2: 65, 3: 49}


@dataclass(frozen=True)
class Base:
    """A known solution: its control is the first guess, and its adjoint the network's candidate."""

    policy: "Policy"
    adjoint: "Field | None" = None
    digest: str = ""


@dataclass(frozen=True)
class Job:
    source: Source
    settings: Settings
    base: Base | None = None

    def __post_init__(self) -> None:
        needed, limit = memory_needed(self.model, self.sized()), memory_limit()
        if needed > limit:
            raise InputError(
                f"These settings need about {needed / 2**30:.3g} GB of memory, and there is {limit / 2**30:.3g} GB. "
                "Lower --particles, --nodes, --time-steps or --width."
            )

    @property
    def model(self) -> Definition:
        return self.source.definition

    @cached_property
    def configuration(self) -> str:
        """A hash of all that determines the result. A base run counts by its content, not by its path."""
        settings = self.settings.recorded() | ({"base": self.base.digest} if self.base else {})
        return digest(repr([self.model.identity(), sorted(settings.items())]))

    def sized(self, pair_axes: int = 0) -> Settings:
        """The settings with every size filled in, as the solver starts with them."""
        s, states = self.settings, len(self.model.states)
        defaults: dict[str, Any] = {"max_iterations": 300, "time_steps": 64, "particles": 2048}
        if s.method == "nnpg":
            defaults |= {"iterations": 20, "adam_steps": 40, "batch": 256, "learning_rate": 0.02, "time_steps": 32}
            defaults |= {"depth": 3, "width": 48, "activation": "tanh", "schedule": "cycle"}
        elif s.method == "emreg":
            defaults |= {
                "iterations": None if s.tolerance else 20,
                "particles": 10_000,
                "nodes": 21 if states > 2 else 51,
            }
        elif s.trainer == "adam":
            defaults |= {"iterations": None if s.tolerance else 10, "adam_steps": 1000, "refit_steps": 600, "batch": 64}
            defaults |= {"depth": 3, "width": 20, "activation": "tanh", "schedule": "cycle", "learning_rate": 0.01}
            defaults |= {"terminal_weight": 2.0, "boundary_weight": 0.0, "weights_halve_after": 10**9}
        elif s.trainer == "linear":
            defaults |= {"width": 160, "tolerance": 2e-3}
        elif s.method != "riccati":
            defaults |= {"nodes": _NODES[states], "particles": 4096, "time_steps": 32 if states > 2 else 64}
        if pair_axes > 1:  # These sums may have to be direct.
            defaults["particles"] = 2048 if "nodes" in defaults else 1024
        defaults.setdefault("tolerance", 2e-4)
        if s.accuracy:
            defaults["tolerance"] = min(defaults["tolerance"], s.accuracy / 12)
            defaults["max_iterations"] = 1000
        return s.with_defaults(**defaults)


def memory_needed(model: Definition, s: Settings) -> float:
    """A generous estimate of the peak, in bytes."""
    states, controls = len(model.states), len(model.controls)
    assert s.time_steps and s.particles
    times = s.time_steps + 1
    pairs = any("pairwise" in node.uses for node in [*model.dynamics, model.running])
    per_particle = states + controls + 2 * model.brownians + pairs * (3 * states + 6)
    numbers = float(times * max(s.particles, 2048) * per_particle)
    if s.method == "nnpg" or s.trainer == "adam":
        assert s.width and s.depth and s.batch
        flows = times if s.method == "nnpg" else 3 * states * (2 + model.brownians)
        numbers += s.depth * s.width * (8.0 * states * s.width + 3 * s.batch * flows)
        numbers += (s.trainer == "adam") * 7000 * states * 3 * (states + model.brownians)
    elif s.trainer == "linear":
        assert s.width
        numbers += 70 * (2.5 * s.width + 6 * states + states * s.width / 40) ** 2
    elif s.method != "riccati":
        assert s.nodes
        numbers += float(s.nodes) ** states * (8 * times * controls + 30 * states)
    return 8 * numbers


def memory_limit() -> float:
    limits = [math.inf]
    with suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    with suppress(ValueError, KeyError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    return min(limits)
