"""The user's own rivals in a study: stored runs, and formulas."""

import math
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fipde_cli.errors import InputError, quoted
from fipde_cli.model.language.source import Source
from fipde_cli.policies.field import Policy
from fipde_cli.policies.given import formula_feedback, given_policy
from fipde_cli.store.run import Run


@dataclass(frozen=True)
class Rival:
    """It has a run's absolute path or a formula. A study's record keeps these, so that its figures can be redrawn."""

    run: str | None = None
    formula: str | None = None
    digest: str | None = None  # of the run's control

    def policy(self, source: Source, like: Policy | None = None) -> Policy:
        if self.formula is not None:
            return given_policy(source.definition, formula_feedback(source, self.formula, "--policy"), like)
        run = Run.read(Path(str(self.run)))
        if self.digest and run.summary["policy_digest"] != self.digest:
            raise InputError(f"The run in {self.run} has changed since the study was made.")
        return fitting(run, source, str(self.run))


def fitting(run: Run, source: Source, name: str, role: str = "run") -> Policy:
    """Return the run's control, if it can serve this model."""
    difference, horizons = run.misfit(source), (run.source.definition.horizon, source.definition.horizon)
    if not math.isclose(*horizons):
        difference = difference or "its horizon is {:g}, not {:g}".format(*horizons)
    if difference:
        raise InputError(f"The {role} {name} does not fit this model: {difference}.")
    return run.control()


def common_settings(runs: Iterable[Run]) -> dict[str, Any]:
    """Return the settings on which to value several runs: the first run's, with the most time steps of any."""
    settings = [run.summary["settings"] for run in runs]
    return settings[0] | {"time_steps": max(own["time_steps"] for own in settings)}


def read_rivals(
    source: Source, runs: Sequence[str], formulas: Sequence[tuple[str, str]], taken: Collection[str]
) -> dict[str, Rival]:
    """Check them, and return each by its name. A run is named after its folder."""
    rivals: dict[str, Rival] = {}
    for path in dict.fromkeys(runs):
        name = Path(path).absolute().name
        fitting(run := Run.read(Path(path)), source, path)
        clashes = name in (*taken, *rivals)
        rivals[f"run {path}" if clashes else name] = Rival(os.path.abspath(path), digest=run.summary["policy_digest"])
    for name, text in formulas:
        if name in (*taken, *rivals):
            raise InputError(f"--policy: the name {quoted(name)} is taken. Give each rival a name of its own.")
        formula_feedback(source, text, f"--policy {name}")
        rivals[name] = Rival(formula=text)
    return rivals
