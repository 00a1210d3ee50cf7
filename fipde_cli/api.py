"""The public Python interface. Everything that `fipde_cli` does not export is private."""

import copy
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import InputError
from fipde_cli.iteration.progress import Observer, Row, Snapshot
from fipde_cli.iteration.settings import read_count, read_options, read_seconds, read_threads
from fipde_cli.iteration.time_limit import TimeLimit
from fipde_cli.kernels.threads import using
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.model.language.source import Source
from fipde_cli.model.reading.document import entry_of
from fipde_cli.model.reading.table import label_number
from fipde_cli.model.runtime.agent import Agent
from fipde_cli.postprocess.closed_loop import ClosedLoop, Paths
from fipde_cli.postprocess.population import population as population_under
from fipde_cli.report.publish import finished_summary, write_run
from fipde_cli.solving.solve import solve_job
from fipde_cli.store.jobs import make_job, starting_from
from fipde_cli.store.layout import run_folder
from fipde_cli.store.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """A checked model with its parameter values. `load_model` makes one."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.name: str = source.definition.name
        self.horizon: float = source.definition.horizon
        self.states: tuple[str, ...] = source.definition.state_names
        self.controls: tuple[str, ...] = source.definition.controls

    @property
    def parameters(self) -> dict[str, Any]:
        return copy.deepcopy(self._source.all_parameters)

    def __repr__(self) -> str:
        return f"Model({self.name!r}, {self.parameters})"


class Solution:
    """A control with its cost. `solve` and `load_run` make one. Numbers that a failed run lacks are None."""

    def __init__(self, run: Run) -> None:
        self._run, summary = run, run.summary
        self._fields: dict[str, Any] = {}
        self.model = Model(run.source)
        self.status: str = summary["status"]
        self.iterations: int = summary["iterations"]
        self.value: float | None = summary["value"]
        self.value_error: float | None = summary["value_error"]
        self.value_discrete: float | None = summary["value_discrete"]
        self.reference: float | None = summary["reference"]
        self.optimality_gap: float | None = summary.get("optimality_gap")
        self.checked_by: str | None = summary.get("checked_by")
        self.warnings: list[str] = list(summary["warnings"])

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return copy.deepcopy(self._run.summary)

    def policy(self, t: ArrayLike, states: ArrayLike) -> Array:
        """The controls, (n, control components), at states (n, state components) and one time or n times.

        A point outside the control's box gets a warning, and the control at the nearest point that was computed.
        """
        controls, warning = self._run.apply(*self._points(t, states))
        if warning:
            warnings.warn(warning, stacklevel=2)
        return controls.T

    def stops(self, t: ArrayLike, states: ArrayLike) -> Array:
        """Whether an agent stops, at each of the states (n, state components)."""
        return self._run.stops(*self._points(t, states))

    def simulate(self, paths: int = 1000, seed: int = 0, times: ArrayLike | None = None) -> Paths:
        """Paths under the control: `t`, `states` and `controls` as (time, path, component), and `costs` so far.

        An agent who has left through an exit has NaN for its states and controls from then on.
        """
        count, number = read_count(paths, "paths", 10**8) or 1000, read_options({"seed": seed}).get("seed", 0)
        with using(None):
            return self._run.paths(count, number, None if times is None else _floats(times, "The times").ravel())

    def observe(self, expression: str, times: ArrayLike) -> Array:
        """The population mean of an expression at each time. A vector has its components on a last axis."""
        at = _floats(times, "The times")
        with using(None):
            means = self._run.observe(str(expression), at.ravel())
        return means.reshape(*at.shape, -1) if means.shape[1] > 1 else means.reshape(at.shape)

    def cost_to_go(self, t: ArrayLike, states: ArrayLike) -> Array:
        """What one agent who is at these states, and keeps to the control within the crowd, pays from then on.

        For a reward it is what the agent gains. With a discount it is as of time t. It is NaN beyond the grid.
        """
        definition, (times, x) = self._run.source.definition, self._points(t, states)
        costs = self._field("cost_to_go", times, x)
        return self._run.summary_values(
            costs if definition.extended else costs / definition.nonsmooth.weight(times), times
        )

    def density(self, t: ArrayLike, states: ArrayLike) -> Array:
        """The population's density in all its states."""
        return self._field("density", *self._points(t, states))

    def plot(self) -> "list[Figure]":
        """The figures of the report. In a notebook they display themselves."""
        from fipde_cli.report.notebook import Figures

        return Figures(self._run)

    def _repr_html_(self) -> str:
        from fipde_cli.report.notebook import overview

        return overview(self._run)

    def _field(self, name: str, times: Array, x: Array) -> Array:
        if (count := len(self._run.source.definition.continuous)) > GRID_STATES:
            raise InputError(f"{name} needs a grid, which holds up to {GRID_STATES} states; this model has {count}.")
        self._run.check_values(x)
        from fipde_cli.postprocess import fields

        times, values = self._run.within_horizon(times), np.empty(len(times))
        with using(None):
            function = self._fields.get(name) or self._fields.setdefault(
                name, getattr(fields, name)(self._population_on_grid)
            )
            for t in np.unique(times):
                values[times == t] = function(t, packed(x[:, times == t]))
        return values

    @cached_property
    def _population_on_grid(self) -> Any:
        population: Any = self._run.closed_loop
        model = self._run.source.definition
        if not model.extended:
            return ClosedLoop(population.problem, population.policy, population.used)
        if population.policy.field.kind == "generator":
            return population
        from fipde_cli.solvers.hjb.generator_valuation import tabulated

        return population_under(
            population.problem, *tabulated(Agent(population.model), population.policy, population.used)
        )

    def _points(self, t: ArrayLike, states: ArrayLike) -> tuple[Array, Array]:
        size = len(self.model.states)
        if labels := self._run.source.definition.labels:
            states = _numbered(np.array(states, object), self.model.states, labels)
        x, times = (_floats(values, "The time and the states") for values in (states, t))
        x = x.reshape(-1, size) if x.ndim < 2 and size in (1, x.size) else x
        if x.ndim != 2 or x.shape[1] != size or times.shape not in ((), (len(x),)):
            raise InputError(
                f"Expected states of shape (n, {size}) and one time or n times, not {x.shape} and {times.shape}."
            )
        return np.broadcast_to(times, len(x)), x.T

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


class _Progress(Observer):
    """One line that rewrites itself, which works in a terminal and in a notebook."""

    def __init__(self, model: Definition) -> None:
        self.model = model

    def stage(self, description: str) -> None:
        print(f"\r{description:<64}", end="", file=sys.stderr, flush=True)

    def iteration(self, history: list[Row], snapshot: Callable[[], Snapshot]) -> None:
        self.stage(history[-1].describe(self.model))


def _floats(values: ArrayLike, what: str) -> Array:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be arrays of numbers: {error}.") from None


def _numbered(table: Any, names: tuple[str, ...], labels: Mapping[str, tuple[str, ...]]) -> Any:
    """Return the states with each label as its place in the model's list."""
    for position, cell in enumerate(table.flat):
        if isinstance(cell, str) and (name := names[position % len(names)]) in labels:
            table.flat[position] = label_number(cell, labels[name], f"The state {name}")
    return table


def load_model(model: str | os.PathLike[str] | Mapping[str, Any], /, **parameters: Any) -> Model:
    """A bundled experiment by name, a model file by path, or a dict of a file's shape, with any parameters changed.

    A vector or a matrix is given as an array, or as the path of a CSV file.
    """
    if isinstance(model, Mapping):
        return Model(Source.of(entry_of(model, "model"), parameters))
    return Model(Source.open(model, parameters))


def solve(
    model: Model,
    *,
    game: bool | None = None,
    initial: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    **settings: Any,
) -> Solution:
    """Solve with the options of `fipde run` as keywords. A failure is a status and a warning, not an exception."""
    if not isinstance(model, Model):
        raise InputError(f"solve takes a model, as in solve(load_model({model!r})).")
    if not all(isinstance(path, str | os.PathLike | None) for path in (initial, settings.get("base"))):
        raise InputError(
            "`initial` is the path of a CSV file or a run, and `base` is riccati, hjb, none or the path of a saved run."
        )
    if not isinstance(game, bool | np.bool_ | None):
        raise InputError(f"`game` is True, False or None, not {game!r}.")
    job = make_job(starting_from(model._source, initial).with_game(game), settings)
    observer = _Progress(job.model) if progress else Observer()
    limit = TimeLimit(read_seconds(time_limit))
    run = Run.of(job, solve_job(job, observer, thread_count=read_threads(threads), limit=limit))
    if progress:
        observer.stage(f"{run.summary['status']} in {run.summary['seconds']['total']:.1f} s")
        print(file=sys.stderr)
    for warning in run.summary["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return Solution(run)


def load_run(folder: str | os.PathLike[str]) -> Solution:
    """The solution stored in a run folder."""
    return Solution(Run.read(Path(folder)))
