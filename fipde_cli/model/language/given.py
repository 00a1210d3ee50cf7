"""What a model takes from tables: vector and matrix parameters, and series of data."""

import os
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import quoted, suggest
from fipde_cli.model.language.arrays import Matrix, Vector
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.expand import MOST_OPERATIONS, Scope
from fipde_cli.model.language.graph import Node, evaluate, number, walk
from fipde_cli.model.language.series import Series
from fipde_cli.model.reading.document import Entry
from fipde_cli.model.reading.sheet import read_matrix, read_series
from fipde_cli.model.reading.timestamps import UNITS

_SLACK = 1e-9  # of a table's range, for rounding


class Files(Protocol):
    def __call__(self, entry: Entry, read: Any, *details: Any) -> Any:
        """`read(path, *details)` for the file that the entry names. Each is read once."""


def parameter_fields(entry: Entry) -> dict[str, Entry]:
    """A `file` counts as the `default`."""
    if not isinstance(entry.value, dict):
        return {"default": entry}
    fields = entry.mapping(
        ("default", "file", "min", "max", "help"), required=() if "file" in entry.value else ("default",)
    )
    if "file" in fields and "default" in fields:
        raise entry.error("a parameter has a default or a file, not both.")
    return fields | {"default": fields.get("file") or fields["default"]}


def is_array(default: Entry) -> bool:
    return isinstance(default.value, list) or (
        default.field.rpartition(".")[2] == "file" and default.field != "parameters.file"
    )


def read_array(default: Entry, scope: Scope, files: Files) -> Vector:
    """A file with one row or one column is a vector."""
    if isinstance(default.value, list):
        value = scope.read(default)
        if not isinstance(value, Matrix) and any(isinstance(row.value, list) for row in default.value):
            raise default.error("the rows of a matrix must all have the same length.")
        numbers: Array = np.array(scope.numbers(default))
        numbers = numbers.reshape(len(value.rows), -1) if isinstance(value, Matrix) else numbers
    else:
        numbers = np.atleast_1d(files(default, read_matrix).squeeze())
    if numbers.size > MOST_OPERATIONS:
        raise default.error(f"it has {numbers.size} entries, more than the limit of {MOST_OPERATIONS}.")
    return (
        Matrix([list(map(number, row)) for row in numbers.tolist()])
        if numbers.ndim > 1
        else list(map(number, numbers.tolist()))
    )


def read_data(name: str, entry: Entry, files: Files) -> Series:
    fields = (
        entry.mapping(("file", "column", "unit", "steps"), ("file",))
        if isinstance(entry.value, dict)
        else {"file": entry}
    )
    column, unit = (fields[key].text() if key in fields else None for key in ("column", "unit"))
    unit = unit and unit.lower().removesuffix("s")
    if unit is not None and unit not in UNITS:
        raise fields["unit"].error(f"{quoted(unit)} is not a unit of time. {suggest('', UNITS)}")
    places, values = files(fields["file"], read_series, column, unit)
    return Series(name, places, values, "steps" in fields and fields["steps"].flag())


def check_coverage(model: Definition, entries: dict[str, Entry]) -> None:
    """A function of the time alone must stay within its table for the whole horizon."""
    if model.horizon == np.inf:  # Nothing depends on the time.
        return
    clock, times = Node("time").digest, np.linspace(0, model.horizon, 257).tolist()
    for part, when in (
        (model.dynamics, times),
        ([model.running, *model.side_conditions], times),
        ([model.terminal], times[-1:]),
    ):
        for node in (node for node in walk(part) if node.operation == "data" and not node.degree):
            series, reached = node.leaf, [evaluate(node.arguments[0], {clock: t}) for t in when]
            low, slack = float(series.places[0]), _SLACK * np.ptp(series.places)
            if min(reached) < low - slack or max(reached) > series.end + slack:
                hint = "" if series.steps else " With `steps: true`, the last value holds for one more row."
                raise entries[series.name].error(
                    f"the data cover {low:g} to {series.end:g}, and the horizon needs {min(reached):g} to "
                    f"{max(reached):g}. Add rows, or shorten the horizon.{hint}"
                )


def located(root: Entry, entry: Entry) -> Path:
    path = Path(root.file).parent / entry.text()
    return path if os.path.exists(path) else Path(str(path).replace("\\", "/"))  # written on Windows
