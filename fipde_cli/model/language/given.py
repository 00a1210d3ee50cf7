"""What a model takes from tables: vector and matrix parameters, and series of data."""

import os
from collections.abc import Collection, Mapping, Sequence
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
from fipde_cli.model.reading.form import DATE_ORDERS, UNITS, Form
from fipde_cli.model.reading.matrix import read_matrix
from fipde_cli.model.reading.series import read_series

# The keys that say how a file is read, beside `file`.
MATRIX_KEYS = ("decimal", "sheet", "header")
ROWS_KEYS = ("decimal", "sheet", "missing")
SERIES_KEYS = ("column", "time", "unit", "zone", "dates", "steps", "sort", "missing", *MATRIX_KEYS)

_SLACK = 1e-9  # of a table's range, for rounding
_SAMPLED_TIMES = 257


class Files(Protocol):
    def __call__(self, entry: Entry, read: Any, *details: Any) -> Any:
        """`read(path, *details)` for the file that the entry names. Each is read once."""


def parameter_fields(entry: Entry) -> dict[str, Entry]:
    """A `file` counts as the `default`."""
    if not isinstance(entry.value, dict):
        return {"default": entry}
    fields = entry.mapping(
        ("default", "file", "min", "max", "help", *MATRIX_KEYS), required=() if "file" in entry.value else ("default",)
    )
    if "file" in fields and "default" in fields:
        raise entry.error("a parameter has a default or a file, not both.")
    return fields | {"default": fields.get("file") or fields["default"]}


def is_array(default: Entry) -> bool:
    return isinstance(default.value, list) or (
        default.field.rpartition(".")[2] == "file" and default.field != "parameters.file"
    )


def read_form(fields: Mapping[str, Entry]) -> Form:
    def text(key: str) -> str | None:
        return fields[key].text() if key in fields else None

    def choice(key: str, choices: Collection[str], kind: str) -> str | None:
        word = text(key)
        if word is None:
            return None
        for form in (word.lower(), word.lower().removesuffix("s")):
            if form in choices:
                return form
        raise fields[key].error(f"{quoted(word)} is not {kind}. {suggest('', map(repr, choices))}")

    time = fields.get("time")
    return Form(
        column=text("column"),
        time=tuple(item.text() for item in (time.value if isinstance(time.value, list) else [time])) if time else (),
        unit=choice("unit", UNITS, "a unit of time"),
        zone=text("zone"),
        dates=choice("dates", DATE_ORDERS, "an order of dates"),
        steps="steps" in fields and fields["steps"].flag(),
        sort="sort" in fields and fields["sort"].flag(),
        skip_missing=bool(choice("missing", ["skip"], "a way to treat missing values")),
        decimal=choice("decimal", [",", "."], "a decimal mark"),
        sheet=text("sheet"),
        header=fields["header"].flag() if "header" in fields else None,
    )


def read_array(fields: Mapping[str, Entry], scope: Scope, files: Files) -> Vector:
    """A file with one row or one column is a vector."""
    default = fields["default"]
    if isinstance(default.value, list):
        value = scope.read(default)
        if not isinstance(value, Matrix) and any(isinstance(row.value, list) for row in default.value):
            raise default.error("the rows of a matrix must all have the same length.")
        numbers: Array = np.array(scope.numbers(default))
        numbers = numbers.reshape(len(value.rows), -1) if isinstance(value, Matrix) else numbers
    else:
        numbers = np.atleast_1d(files(default, read_matrix, read_form(fields)).values.squeeze())
    if numbers.size > MOST_OPERATIONS:
        raise default.error(f"it has {numbers.size} entries, more than the limit of {MOST_OPERATIONS}.")
    return (
        Matrix([list(map(number, row)) for row in numbers.tolist()])
        if numbers.ndim > 1
        else list(map(number, numbers.tolist()))
    )


def data_fields(entry: Entry) -> dict[str, Entry]:
    return entry.mapping(("file", *SERIES_KEYS), ("file",)) if isinstance(entry.value, dict) else {"file": entry}


def read_data(name: str, entry: Entry, files: Files) -> Series:
    fields = data_fields(entry)
    form = read_form(fields)
    found = files(fields["file"], read_series, form)
    values, known = found.values, np.flatnonzero(~np.isnan(found.values))
    if found.missing and form.steps:
        values = values[known[np.maximum(np.searchsorted(known, np.arange(len(values)), "right") - 1, 0)]]
    elif found.missing:
        values = np.interp(found.places, found.places[known], values[known])
    return Series(name, found.places, values, form.steps, found.missing)


def check_missing(model: Definition, entries: dict[str, Entry], lookups: Sequence[Node]) -> None:
    """A missing value matters only where the model reads it. A function of a state may be read anywhere."""
    lookups = [node for node in lookups if node.operation == "data" and node.leaf.missing]
    if not lookups:
        return
    clock, last = Node("time").digest, model.horizon if model.horizon < np.inf else 0.0
    throughout = [e for e in model.expressions if e is not model.terminal] + list(filter(None, [model.exit_cost]))
    at_end = {node.digest for node in walk([model.terminal])} - {node.digest for node in walk(throughout)}
    for node in lookups:
        series, (argument,) = node.leaf, node.arguments
        low, high = -np.inf, np.inf
        if not argument.degree and "draw" not in argument.uses:
            times = [last] if node.digest in at_end else np.linspace(0, last, _SAMPLED_TIMES).tolist()
            reached = [evaluate(argument, {clock: t}) for t in times]
            # An argument that turns between the samples, as mod(t, 24) does, may go further than they show.
            moves = np.diff(reached)
            margin = 0.0 if (moves >= 0).all() or (moves <= 0).all() else float(np.median(np.abs(moves)))
            low, high = min(reached) - margin, max(reached) + margin
            slack = min(_SLACK * np.ptp(series.places), (high - low) / 2)
            low, high = low + slack, high - slack
        if message := series.missing_within(low, high):
            raise entries[series.name].error(
                f"{message}, and the model reads it. Fill it in, or leave such rows out with `missing: skip`."
            )


def check_coverage(model: Definition, entries: dict[str, Entry]) -> None:
    """A function of the time alone must stay within its table for the whole horizon."""
    if model.horizon == np.inf:  # Nothing depends on the time.
        return
    clock, times = Node("time").digest, np.linspace(0, model.horizon, _SAMPLED_TIMES).tolist()
    for part, when in (
        (model.dynamics, times),
        ([model.running, *model.side_conditions, *filter(None, (model.exit_cost, model.stop_cost))], times),
        ([model.terminal], times[-1:]),
    ):
        for node in (node for node in walk(part) if node.operation == "data" and not node.degree):
            series, reached = node.leaf, [evaluate(node.arguments[0], {clock: t}) for t in when]
            low, slack = float(series.places[0]), _SLACK * np.ptp(series.places)
            # A calendar's year may be up to a day shorter than the unit.
            short = UNITS["day"] / UNITS["year"] if read_form(data_fields(entries[series.name])).unit == "year" else 0
            if min(reached) < low - slack or max(reached) > series.end + slack + short:
                hint = "" if series.steps else " With `steps: true`, the last value holds for one more row."
                if low > max(reached):
                    hint = f" To start at the first row, write {series.name}(t + {low:g})."
                raise entries[series.name].error(
                    f"the data cover {low:g} to {series.end:g}, and the horizon needs {min(reached):g} to "
                    f"{max(reached):g}. Add rows, or shorten the horizon.{hint}"
                )


def located(root: Entry, entry: Entry) -> Path:
    path = Path(root.file).parent / entry.text()
    return path if os.path.exists(path) else Path(str(path).replace("\\", "/"))  # written on Windows
