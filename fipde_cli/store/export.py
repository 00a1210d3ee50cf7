"""A control on a regular grid, for other programs. The grid is refined until linear interpolation loses little."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from fipde_cli.arrays import Array, packed
from fipde_cli.errors import InputError, NumericalError, quoted
from fipde_cli.files import csv_text, replacing
from fipde_cli.iteration.certificate import cost_scale
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.model.language.latex import GREEK_WORDS
from fipde_cli.policies.field import Feedback, distance
from fipde_cli.policies.given import given_policy, table_feedback
from fipde_cli.postprocess.closed_loop import scattered_times
from fipde_cli.solving.measure import value_of
from fipde_cli.store.npz import write_arrays
from fipde_cli.store.run import Run

FORMATS = (".csv", ".npz", ".mat", ".nc")
LOSS = 1e-3  # of the value, which the table may lose against the control itself
MOST_POINTS, MOST_ASKED = 2_500_000, 50_000_000  # The first is some 100 MB of CSV.
_FIRST_POINTS, _PATHS, _TIMES = 33, 512, 48
_FOR_STOPPING = 2000  # nodes along each state, and an eighth as many times, which place the edge of the region
_FIRST_ERROR = 0.02  # While the table is further off the control than this, it is not worth valuing.
_ERROR_ALONE = 0.002  # The aim where a finite table cannot be valued by itself: with prices, stopping or no horizon
_WORK = {"batches": 4, "particles": 1024}  # The noise is common to the two values, so little of it is enough.


@dataclass(frozen=True)
class Export:
    """`axes` are the time and then the states, and `table` is (decision, *axes). A stationary control has one time."""

    axes: list[Array]
    table: Array
    error: float = math.nan  # of linear interpolation, relative and in L2 where the agents are
    loss: float | None = None  # what it adds to the cost, as a share of it

    @property
    def passed(self) -> bool:
        return self.error <= _ERROR_ALONE if self.loss is None else abs(self.loss) <= LOSS


def check_target(run: Run, path: Path, force: bool) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{quoted(path.name)} has no ending that fipde exports. Use one of {', '.join(FORMATS)}.")
    if (count := len(run.source.definition.continuous)) > GRID_STATES:
        raise InputError(
            f"A grid holds up to {GRID_STATES} states, and this model has {count}. Use `fipde control --at`."
        )
    if path.is_dir() or (path.exists() and not force):
        raise InputError(
            f"{path} exists. Choose another name{'' if path.is_dir() else ', or replace it with --force'}."
        )


def tabulate(run: Run, nodes: int | None, steps: int | None) -> Export:
    """Halve the gaps of the axis whose interpolation errs most, unless its size was given."""
    model, policy = run.source.definition, run.control()
    clouds, axes = _clouds(run), [np.zeros(1) if run.stationary else np.linspace(0, run.span, (steps or 32) + 1)]
    visited = np.hstack([x for _, x in clouds])
    for i, state in enumerate(model.states):
        ends = min(policy.box.low[i], visited[i].min()), max(policy.box.high[i], visited[i].max())
        axes.append(np.sort(state.values.numbers) if state.values else np.linspace(*ends, nodes or _FIRST_POINTS))
    if (size := math.prod(map(len, axes))) > MOST_ASKED:
        raise InputError(f"This grid has {size} points, more than the limit of {MOST_ASKED}. Lower --nodes.")
    free = [*([] if run.stationary or steps else [0]), *([] if nodes else [1 + i for i in model.continuous])]
    exact, optimum = np.hstack([policy(t, x) for t, x in clouds]), None
    while True:
        found = _on(run, axes)
        feedback = table_feedback(axes[0], axes[1:], found.table[: len(model.controls)])
        error = distance(np.hstack([feedback(t, x) for t, x in clouds]), exact) if model.controls else 0.0
        found, last = replace(found, error=error), not free or 2 * found.table[0].size > MOST_POINTS
        if not (model.prices or model.stop_cost or model.horizon == math.inf) and (last or error <= _FIRST_ERROR):
            optimum = optimum or _value(run, policy)
            found = replace(found, loss=(_value(run, feedback)[0] - optimum[0]) / optimum[1])
        coarse = [i for i in free if model.stop_cost and len(axes[i]) < (_FOR_STOPPING if i else _FOR_STOPPING // 8)]
        if last or (found.passed and not coarse):
            return found
        if found.passed:
            worst = min(coarse, key=lambda i: len(axes[i]))
        else:
            worst = max(free, key=lambda i: _error_along(run, clouds, i, axes[i]))
        axes[worst] = np.linspace(axes[worst][0], axes[worst][-1], 2 * len(axes[worst]) - 1)


def _clouds(run: Run) -> list[tuple[float, Array]]:
    """Return agents at times that lie anywhere within the steps, whatever their number."""
    times = np.r_[0, scattered_times(_TIMES, run.span), 0.999 * run.span]
    return run.closed_loop.paths(_PATHS, 0, times).clouds() or [(0.0, run.control().box.probes())]


def _on(run: Run, axes: list[Array]) -> Export:
    policy, x = run.control(), packed(np.reshape(np.meshgrid(*axes[1:], indexing="ij"), (len(axes) - 1, -1)))
    stopping = bool(run.source.definition.stop_cost)
    rows = [np.vstack([policy(t, x), *([policy.stops(t, x)] if stopping else [])]) for t in axes[0].tolist()]
    return Export(list(axes), np.stack(rows, axis=1).reshape(-1, *map(len, axes)))


def _error_along(run: Run, clouds: list[tuple[float, Array]], index: int, axis: Array) -> float:
    """Return the error of interpolation along one axis alone."""
    policy, exact, interpolated = run.control(), [], []
    for t, x in clouds if run.source.definition.controls else ():
        at = np.atleast_1d(x[index - 1] if index else t)
        cell = np.clip(np.searchsorted(axis, at) - 1, 0, len(axis) - 2)
        share, ends = (at - axis[cell]) / (axis[1] - axis[0]), []
        for side in axis[cell], axis[cell + 1]:
            moved = np.where(np.arange(len(x))[:, None] == index - 1, side, x)
            ends.append(policy(t, moved) if index else policy(float(side[0]), x))
        exact.append(policy(t, x))
        interpolated.append(ends[0] + share * (ends[1] - ends[0]))
    return distance(np.hstack(interpolated), np.hstack(exact)) if exact else 0.0


def _value(run: Run, feedback: Feedback) -> tuple[float, float]:
    """Return the cost of a feedback, and the scale that a loss is relative to."""
    problem = run.closed_loop.problem
    try:
        found = value_of(
            problem, given_policy(problem.model, feedback, run.control()), run.summary["settings"], **_WORK
        )
    except NumericalError:
        return math.inf, 1.0
    scale = cost_scale(problem.model, found.value, found.size, math.inf)
    return found.value, scale or 1.0


def write(run: Run, found: Export, path: Path) -> None:
    model = run.source.definition
    decisions = [*model.controls, *(["stop"] if model.stop_cost else [])]
    path.parent.mkdir(parents=True, exist_ok=True)
    if (ending := path.suffix.lower()) == ".csv":
        with replacing(path) as stream:
            _write_csv(run, found, decisions, stream)
        return
    names = _identifiers(["t", *model.state_names, *decisions])
    axes = dict(list(zip(names, found.axes))[1 if run.stationary else 0 :])
    tables = dict(zip(names[len(found.axes) :], found.table[:, 0] if run.stationary else found.table))
    labels = {name: state.values.labels for name, state in zip(names[1:], model.states) if state.values}
    labels = {name: words for name, words in labels.items() if words}
    about = {"axis_names": list(axes), "control_names": list(tables)}
    about |= {f"{name}_labels": list(words) for name, words in labels.items()}
    if ending == ".npz":
        write_arrays(path, axes | tables | {name: np.array(words) for name, words in about.items()})
        return
    import scipy.io

    with replacing(path) as stream:
        if ending == ".mat":
            cells = {name: np.array(words, object) for name, words in about.items()}
            scipy.io.savemat(stream, axes | tables | cells, do_compression=True, oned_as="column")
            return
        file: Any = scipy.io.netcdf_file(_KeptOpen(stream), "w", version=2)
        for name, axis in axes.items():
            file.createDimension(name, len(axis))
            file.createVariable(name, "d", (name,))[:] = axis
        for name, words in labels.items():
            file.variables[name].labels = " ".join(words).encode()
        for name, table in tables.items():
            file.createVariable(name, "d", tuple(axes))[:] = table
        file.close()


class _KeptOpen:
    """SciPy closes the stream that it is given, and this one has yet to be moved into place."""

    closed = False

    def __init__(self, stream: IO[bytes]) -> None:
        self.write, self.seek, self.tell = stream.write, stream.seek, stream.tell

    def close(self) -> None:
        self.closed = True


def _write_csv(run: Run, found: Export, decisions: list[str], stream: IO[bytes]) -> None:
    model, x = run.source.definition, np.reshape(np.meshgrid(*found.axes[1:], indexing="ij"), (len(found.axes) - 1, -1))
    texts = [[cell if isinstance(cell, str) else f"{cell:.12g}" for cell in row] for row in run.labelled(x)]
    places, row = list(map(",".join, zip(*texts))), "%s,%s" + ",%.7g" * len(decisions) + "\n"
    stream.write(csv_text(["t", *model.state_names, *decisions], []).encode())
    for t, table in zip(found.axes[0], found.table.reshape(len(decisions), len(found.axes[0]), -1).swapaxes(0, 1)):
        stream.write("".join(row % (f"{t:.12g}", *rest) for rest in zip(places, *table.tolist())).encode())


def _identifiers(names: list[str]) -> list[str]:
    """Return distinct names that MATLAB and NetCDF accept: `v[0]` is `v_0`, and a Greek letter is spelt out."""
    found: list[str] = []
    for name in names:
        spelt = unicodedata.normalize("NFKD", "".join(GREEK_WORDS.get(letter, letter) for letter in name))
        plain = re.sub(r"\W+", "_", spelt.encode("ascii", "ignore").decode()).strip("_")
        plain = plain if plain[:1].isalpha() else f"v{plain}"
        found.append(f"{plain}_{len(found)}" if plain in found else plain)
    return found
