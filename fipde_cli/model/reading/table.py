"""Columns of numbers that are wanted by name, as for an initial law or a list of points."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.reading.cells import (
    NO_DELIMITER,
    NUMBER,
    WORD,
    Document,
    Row,
    is_remark,
    kind,
    open_document,
    tidy,
    uncollected,
)
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.layout import is_dimensionless, is_total, refuse_wider, without_footer
from fipde_cli.model.reading.numbers import decimal_mark, is_missing, read_numbers

_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Table:
    columns: dict[str, Array]
    lines: list[int]
    others: list[tuple[str, list[str]]]  # the remaining columns with their labels, as they were written
    guessed_encoding: str | None = None
    remarks: tuple[str, ...] = ()  # on rows that were left out


Labels = Mapping[str, Sequence[str]]  # the words that some columns hold, which are read as their places in the list


@uncollected()
def read_table(path: Path, names: Sequence[str], form: Form, labels: Labels | None = None) -> Table:
    """Those of the columns `names` that the file has; there is at least one."""
    return table_in(open_document(path, form, names), names, form, labels or {})


def table_in(document: Document, names: Sequence[str], form: Form, labels: Labels) -> Table:
    file, (delimiter, start, header) = document.file, _find_header(document, names)
    positions = {}
    for name, found in _match(header, names).items():
        if found[1:]:
            raise InputError(f"{file}, line {start}: {len(found)} columns are named '{name}'. Keep one.")
        positions[name] = found[0]
    written = {line: row for line, row in document.rows(delimiter) if line > start}
    rows = [(line, list(map(tidy, row))) for line, row in written.items()]
    rows = [(line, row) for line, row in rows if any(row) and not is_remark(row) and row != header]
    numeric = [position for name, position in positions.items() if name not in labels]
    rows, remarks = _body(rows, numeric, len(header), file)
    refuse_wider(rows, header, delimiter, file)
    if form.skip_missing:
        rows = [(line, row) for line, row in rows if not any(is_missing(_cell(row, i)) for i in positions.values())]
    if not rows:
        raise InputError(f"{file} has a header but no rows.")
    lines = [line for line, _ in rows]
    cells = {name: [_cell(row, position) for _, row in rows] for name, position in positions.items()}
    others = [
        (label, [_cell(written[line], position) for line in lines])
        for position, label in enumerate(header)
        if position not in positions.values()
    ]
    columns = {}
    for name in cells.keys() & labels.keys():
        places = (f"{file}, line {line}, column {name}" for line in lines)
        columns[name] = np.array([label_number(cell, labels[name], at) for cell, at in zip(cells.pop(name), places)])
    unread = {f"{i}": list(map(tidy, column)) for i, (_, column) in enumerate(others)}
    decimal = form.decimal or decimal_mark(cells, lines, file, delimiter == ";", unread)
    columns |= {name: read_numbers(column, lines, decimal, file, name) for name, column in cells.items()}
    kept = [(label, column) for label, column in others if label or any(column)]
    return Table(
        {name: columns[name].astype(float) for name in positions}, lines, kept, document.guessed_encoding, remarks
    )


def _body(rows: list[Row], numeric: list[int], width: int, file: str) -> tuple[list[Row], tuple[str, ...]]:
    """Leave out a row of units above the numbers and a footer below them, and say so."""
    if not numeric or len(rows) < 2:
        return rows, ()
    remarks = []
    line, first = rows[0]
    units = [cell for position in numeric if (cell := _cell(first, position)) not in ("", "-")]
    worded = all(kind(unit) == WORD and not re.match(r"[-+.]?\d", unit) for unit in units)
    if NUMBER not in map(kind, first) and worded and (units or is_dimensionless([_cell(first, i) for i in numeric])):
        remarks.append(f"{file}, line {line}: this row has no numbers, so it is taken for units and left out.")
        rows = rows[1:]
    pattern = "".join(NUMBER if position in numeric else WORD for position in range(width))
    body = without_footer(rows, pattern)
    if len(body) < len(rows):
        line, row = rows[len(body)]
        what = "a total or a mean" if is_total(row[0]) else "a footer"
        remarks.append(f"{file}, line {line}: this row is {what}, so it is left out.")
    return body, tuple(remarks)


def _cell(row: Sequence[str], position: int) -> str:
    return row[position] if position < len(row) else ""


def label_number(text: str, labels: Sequence[str], place: str) -> int:
    if text not in labels:
        raise InputError(f"{place}: unknown label {quoted(text)}. The labels are {', '.join(labels[:12])}.")
    return labels.index(text)


def _find_header(document: Document, names: Sequence[str]) -> tuple[str, int, list[str]]:
    """The early row, under any delimiter, that names the most columns."""
    rows = [
        (delimiter, line, row[1:] if delimiter == " " and row[0] == "#" else row)
        for delimiter in (_DELIMITERS if document.sheet is None else "\t")
        for line, row in document.tidy_rows(delimiter, top_only=True)
    ]
    # Spaces part the columns only if every word is a wanted name, since a title may well hold some of them.
    rows = [(d, line, row) for d, line, row in rows if d != " " or 1 < len(row) == len(_match(row, names))]
    # Of equal matches the last is the header, unless it repeats an earlier one: the others are titles.
    best = max(rows, key=lambda found: (len(_match(found[2], names)), len(found[2]), -found[1]), default=None)
    if best is None or not _match(best[2], names):
        hint = suggest(re.split("[,;\t|]", rows[0][2][0])[0] if rows else "", names)
        raise InputError(f"{document.file} has no header with any of the columns {', '.join(names[:12])}. {hint}")
    # A single column has no delimiter, so its commas are decimal.
    return (NO_DELIMITER if len(best[2]) == 1 else best[0]), best[1], best[2]


def _match(header: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
    loose: dict[str, list[str]] = {}
    for name in names:
        loose.setdefault(name.casefold(), []).append(name)
    positions: dict[str, list[int]] = {}
    with_units: dict[str, list[int]] = {}
    for position, text in enumerate(header):
        bare = re.sub(r"\s+[\[(]\D.*[\])]$", "", text)
        label = "".join(unicodedata.normalize("NFKC", bare).lstrip("#").split())
        label = "weight" if label.casefold() == "weights" and "weights" not in loose else label
        candidates = loose.get(label.casefold(), [])
        if label in candidates or len(candidates) == 1:
            found = positions if bare == text else with_units
            found.setdefault(label if label in candidates else candidates[0], []).append(position)
    # Beside an exact match, a label in another case or with a unit is some other column.
    return {name: [i for i in found if header[i] == name] or found for name, found in (with_units | positions).items()}
