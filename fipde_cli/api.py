"""The public Python interface. Everything that `fipde_cli` does not export is private."""

import copy
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError
from fipde_cli.model.language.source import Source
from fipde_cli.report.publish import finished_summary, write_run
from fipde_cli.solving.solve import solve_job
from fipde_cli.store.jobs import make_job
from fipde_cli.store.layout import run_folder
from fipde_cli.store.run import Run
from fipde_cli.tasks.progress import Observer
from fipde_cli.tasks.settings import read_threads


class Model:
    """A checked model with its parameter values. `load_model` makes one."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.name: str = source.definition.name
        self.horizon: float = source.definition.horizon
        self.states: tuple[str, ...] = source.definition.state_names
        self.controls: tuple[str, ...] = source.definition.controls

    @property
    def parameters(self) -> dict[str, float]:
        return self._source.parameters

    def __repr__(self) -> str:
        return f"Model({self.name!r}, {self.parameters})"


class Solution:
    """A control with its cost. `solve` and `load_run` make one. Numbers that a failed run lacks are None."""

    def __init__(self, run: Run) -> None:
        self._run, summary = run, run.summary
        self.model = Model(run.source)
        self.status: str = summary["status"]
        self.iterations: int = summary["iterations"]
        self.value: float | None = summary["value"]
        self.value_error: float | None = summary["value_error"]
        self.value_discrete: float | None = summary["value_discrete"]
        self.reference: float | None = summary["reference"]
        self.optimality_gap: float | None = summary.get("optimality_gap")
        self.warnings: list[str] = list(summary["warnings"])

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return copy.deepcopy(self._run.summary)

    def policy(self, t: ArrayLike, states: ArrayLike) -> Array:
        """The controls, (n, control components), at states (n, state components) and one time or n times.

        A point outside the control's box gets a warning, and the control at the nearest point that was computed.
        """
        size = len(self.model.states)
        try:
            x, times = np.asarray(states, float), np.asarray(t, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The time and the states must be arrays of numbers: {error}.") from None
        x = x.reshape(-1, size) if x.ndim < 2 and size in (1, x.size) else x
        if x.ndim != 2 or x.shape[1] != size or times.shape not in ((), (len(x),)):
            raise InputError(
                f"Expected states of shape (n, {size}) and one time or n times, not {x.shape} and {times.shape}."
            )
        controls, warning = self._run.apply(np.broadcast_to(times, len(x)), x.T)
        if warning:
            warnings.warn(warning, stacklevel=2)
        return controls.T

    def save(self, folder: str | os.PathLike[str], *, force: bool = False, plots: bool = True) -> Path:
        """Write a run folder. Another finished run there is replaced only with `force`."""
        target = run_folder(Path(folder))
        with target.locked():
            stored = finished_summary(target, force)
            if stored is None or force:
                with target.replacement() as staging:
                    write_run(self._run, staging, plots)
            elif stored["configuration"] != self._run.summary["configuration"]:
                raise InputError(f"{folder} holds a different finished run. Choose another folder, or pass force=True.")
        return target.path

    def __repr__(self) -> str:
        return f"Solution({self.model.name!r}, status={self.status!r}, value={self.value})"


def load_model(model: str | os.PathLike[str], /, **parameters: float | str) -> Model:
    """A bundled experiment by name, or a model file by path, with any of its parameters changed."""
    return Model(Source.open(model, parameters))


def solve(
    model: Model,
    *,
    game: bool | None = None,
    initial: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    **settings: Any,
) -> Solution:
    """Solve with the options of `fipde run` as keywords. A failure is a status and a warning, not an exception."""
    if not isinstance(model, Model):
        raise InputError(f"solve takes a model, as in solve(load_model({model!r})).")
    if not all(isinstance(path, str | os.PathLike | None) for path in (initial, settings.get("base"))):
        raise InputError(
            "`initial` is the path of a CSV file, and `base` is riccati, hjb, none or the path of a saved run."
        )
    if not isinstance(game, bool | np.bool_ | None):
        raise InputError(f"`game` is True, False or None, not {game!r}.")
    job = make_job(model._source.with_initial(initial).with_game(game), settings)
    run = Run.of(job, solve_job(job, Observer(), thread_count=read_threads(threads)))
    for warning in run.summary["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return Solution(run)


def load_run(folder: str | os.PathLike[str]) -> Solution:
    """The solution stored in a run folder."""
    return Solution(Run.read(Path(folder)))
