"""A series from a file: its argument, which is usually the time, and one column of values."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.reading.axes import Group, candidates, read_axis
from fipde_cli.model.reading.cells import NUMBER, kind, open_document, uncollected
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.layout import Layout, find_delimiter, lay_out
from fipde_cli.model.reading.matrix import is_index
from fipde_cli.model.reading.numbers import fault
from fipde_cli.model.reading.wide import upright

_CODES = (-999, -999.9, -999.99, -9999, -9999.9, -99999)  # Weather services write these for no value.
_CODE_DISTANCE = 5  # times the largest other value. A code that lies nearer may be a real value.
STORED_HEADER = ["argument", "value"]  # of the copy in a run folder, whose form is fixed whatever the model's keys say


@dataclass(frozen=True)
class SeriesFile:
    places: Array
    values: Array  # NaN where one is missing
    account: str  # what was read, for the user to check
    missing: dict[int, str] = field(default_factory=dict)  # for each such row, its place in the file and its fault


@uncollected()
def read_series(path: Path, form: Form) -> SeriesFile:
    """Timestamps count in the form's unit from the earliest of them."""
    document = open_document(path, form, [form.column] if form.column else [])
    if stored := document.text.startswith(",".join(STORED_HEADER) + "\n"):
        form = Form()
    delimiter = find_delimiter(document)
    # A column of a wide table that is asked for by name is a series of its own.
    named = form.column and any(form.column in row[1:] for _, row in document.tidy_rows(delimiter, top_only=True))
    layout = lay_out(document if named else upright(document, delimiter), form, delimiter, series=True)
    if len(layout.columns) < 2 or len(layout.lines) < 2:
        raise InputError(
            f"{layout.file} needs at least two rows and two columns: the argument, such as the time, and a value."
        )
    value = layout.find(form.column) if form.column else None
    groups = candidates(layout, form, value)
    value = _only_values(layout, groups) if value is None else value
    if value in groups[0]:
        raise InputError(f"{layout.file}: the column {layout.name(value)} cannot be both the argument and the value.")
    # A plain argument and the values are written with the same decimal mark.
    shared = [i for i in groups[0] if layout.kinds[i] == {NUMBER} and not layout.columns[i][0].isdecimal()]
    *_, values = layout.numbers([*shared, value], form, missing_allowed=True)
    values = values if stored else _without_codes(values)
    group, axis = read_axis(layout, form, groups, np.isnan(values))
    rows, places, values = axis.rows, axis.places, values[axis.rows]
    absent = np.isnan(values)
    if (~absent).sum() < 2:
        raise InputError(f"{layout.file} has fewer than two values in the column {layout.name(value)}.")
    account = _account(layout, form, group, value, rows, places, values)
    if form.skip_missing:
        found = SeriesFile(places[~absent], values[~absent], account)
    else:
        name, cells = layout.name(value), layout.columns[value]
        missing = {
            int(i): f"{layout.file}, line {layout.lines[rows[i]]}, column {name}: {_fault(cells[rows[i]])}"
            for i in np.flatnonzero(absent)
        }
        found = SeriesFile(places, values, account, missing)
    return _until(found, axis.end) if form.steps and axis.end is not None and not absent[-1] else found


def _fault(cell: str) -> str:
    return f"{quoted(cell)} stands for a missing value" if kind(cell) == NUMBER else fault(cell)


def _without_codes(values: Array) -> Array:
    """Take a code such as -999 for a missing value, where it lies far beyond all the other values."""
    coded = np.isin(values, _CODES)
    far = _CODE_DISTANCE * np.fmax.reduce(np.abs(values[~coded]), initial=0) < -values
    return np.where(coded & far, np.nan, values)


def _only_values(layout: Layout, groups: list[Group]) -> int:
    taken = {i for group in groups for i in group} | ({0} if is_index(layout) else set())
    numeric = [i for i, kinds in enumerate(layout.kinds) if NUMBER in kinds and i not in taken]
    if len(numeric) != 1:
        choices = suggest("", [layout.name(i) for i in numeric or range(len(layout.columns))])
        raise InputError(f"{layout.file} has {len(numeric)} columns of values. Name one with `column:`. {choices}")
    return numeric[0]


def _until(found: SeriesFile, end: float) -> SeriesFile:
    """The last step lasts as long as the one before it, so a row in its middle makes it end at `end`."""
    before, last = found.places[-2:]
    if np.isclose(end - last, last - before):
        return found
    return replace(found, places=np.r_[found.places, (last + end) / 2], values=np.r_[found.values, found.values[-1]])


def _account(layout: Layout, form: Form, group: Group, value: int, rows: Array, places: Array, values: Array) -> str:
    first, last = (" ".join(layout.columns[i][row] for i in group) for row in (rows[0], rows[-1]))
    steps, span = np.diff(places), f"{places[0]:g} to {places[-1]:g}"
    step = f"{steps[0]:g}" if np.allclose(steps, steps[0]) else f"{steps.min():g} to {steps.max():g}"
    counted = "" if f"{first} to {last}" == span else f", which is {span}{f' {form.unit}s' if form.unit else ''}"
    text = (
        f"{layout.file}: the column {layout.name(value)} against {' and '.join(map(layout.name, group))}, in "
        f"{len(rows)} rows from {first} to {last}{counted}, with a step of {step}. The values run from "
        f"{np.nanmin(values):g} to {np.nanmax(values):g}."
    )
    if absent := int(np.isnan(values).sum()):
        text += f" Rows with no value{', which are left out' if form.skip_missing else ''}: {absent}."
    return text + (f" The footer after line {layout.lines[-1]} is left out." if layout.footer else "")
