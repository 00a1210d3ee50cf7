"""CSV files whose columns have no names that are known beforehand: matrices, and series of data."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.reading import table, timestamps
from fipde_cli.model.reading.text import MINUS_SIGNS, read_text

_NUMERIC = re.compile(r"[-+(]?[$€£]?[.,]?\d[\d.,'’ /]*(e[-+]?\d+)?[ %$€£)]*", re.IGNORECASE)
_LOOKED_AT = 50  # lines


@dataclass(frozen=True)
class _Sheet:
    file: str
    delimiter: str
    header: list[str]
    lines: list[int]
    rows: list[list[str]]

    @classmethod
    def read(cls, path: Path) -> "_Sheet":
        text, file = read_text(path, table.MOST_BYTES), str(path)
        top = "\n".join(text.split("\n", _LOOKED_AT)[:_LOOKED_AT])[:100_000]

        def fit(delimiter: str) -> int:
            return sum(_has_values(row) and sum(map(bool, row)) > 1 for _, row in table.rows_of(top, delimiter, file))

        # A comma may be decimal and a space may lie within a time, so the others come first.
        delimiter = max(";\t|, ", key=fit)
        rows = [(line, row) for line, row in table.rows_of(text, delimiter, file) if any(row)]
        start = next((i for i, (_, row) in enumerate(rows) if _has_values(row)), None)
        if start is None:
            raise InputError(f"{file} has no rows of numbers.")
        while start and _damaged(rows[start - 1][1], rows[start][1]):
            start -= 1
        header = rows[start - 1][1] if start else []
        header = header[1:] if header[:1] == ["#"] else header  # as NumPy writes one
        body = [(line, row) for line, row in rows[start:] if row != header and not table.is_remark(row)]
        used = [
            i
            for i in range(max(len(row) for _, row in body))
            if any(row[i : i + 1] not in ([], [""]) for _, row in body)
        ]
        header, *cells = ([row[i] if i < len(row) else "" for i in used] for row in (header, *(row for _, row in body)))
        return cls(file, delimiter, [label.lstrip("# ") for label in header], [line for line, _ in body], cells)

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def numbers(self, indices: list[int]) -> Array:
        """(column, row)"""
        cells = {
            f"{self.header[i] or i + 1}{' ' * i}": [c.translate(MINUS_SIGNS) for c in self.column(i)] for i in indices
        }
        return np.array(list(table.numbers_in(cells, self.lines, self.delimiter, self.file).values()))


def read_matrix(path: Path) -> Array:
    """A header and a column of labels are left out."""
    sheet = _Sheet.read(path)
    width, rows = len(sheet.header), sheet.rows
    counted = [str(i) for i in range(max(width, len(rows)))]
    # As pandas writes a frame: an empty corner, then the columns' numbers, and each row's number before it.
    framed = rows[0] == ["", *counted[: width - 1]] and sheet.column(0)[1:] == counted[: len(rows) - 1]
    indexed = any(sheet.header) and not sheet.header[0] and width > 1
    if framed:
        sheet = _Sheet(sheet.file, sheet.delimiter, sheet.header, sheet.lines[1:], rows[1:])
    labelled = framed or indexed or not any(map(_is_value, sheet.column(0)))
    return sheet.numbers(list(range(labelled, width))).T


def read_series(path: Path, column: str | None, unit: str | None) -> tuple[Array, Array]:
    """The first column and another. Timestamps count in `unit` from the first of them."""
    sheet = _Sheet.read(path)
    file, header, times, first = sheet.file, sheet.header, sheet.column(0), 1
    if len(header) < 2 or len(times) < 2:
        raise InputError(
            f"{file} needs at least two rows and two columns: the argument, such as the time, and a value."
        )
    if len(header) > 2 and all(timestamps.is_timestamp(f"{row[0]} {row[1]}") and ":" in row[1] for row in sheet.rows):
        times, first = [f"{row[0]} {row[1]}" for row in sheet.rows], 2
    chosen = _chosen(sheet, column, first)
    if not timestamps.is_timestamp(times[0]):
        places, values = sheet.numbers([0, chosen])
    elif unit is None:
        raise InputError(
            f"{file} has timestamps, such as {quoted(times[0])}. Give the model's unit of time, as in `unit: hour`."
        )
    else:
        places = np.array(timestamps.elapsed(times, sheet.lines, file)) / timestamps.UNITS[unit]
        (values,) = sheet.numbers([chosen])
    for row in np.flatnonzero(np.diff(places) <= 0)[:1].tolist():
        fault = "is repeated" if places[row + 1] in places[: row + 1] else f"comes before {quoted(times[row])} above it"
        raise InputError(
            f"{file}, line {sheet.lines[row + 1]}: {quoted(times[row + 1])} {fault}. "
            "The first column must be sorted, rising, with no value twice."
        )
    return places, values


def _chosen(sheet: _Sheet, column: str | None, first: int) -> int:
    labels = sheet.header[first:]
    if column is None:
        numeric = [i for i in range(first, len(sheet.header)) if any(map(_is_value, sheet.column(i)))]
        if len(numeric) != 1:
            raise InputError(
                f"{sheet.file} has {len(numeric)} columns of values. Name one with `column:`. {suggest('', labels)}"
            )
        return numeric[0]
    for same in (str.strip, lambda text: "".join(text.casefold().split())):
        if found := [first + i for i, label in enumerate(labels) if same(label) == same(column)]:
            if found[1:]:
                raise InputError(f"{sheet.file}: {len(found)} columns are named {quoted(column)}. Keep one.")
            return found[0]
    raise InputError(f"{sheet.file} has no column {quoted(column)}. {suggest(column, filter(None, labels))}")


def _is_value(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell.translate(MINUS_SIGNS))) or timestamps.is_timestamp(cell)


def _damaged(row: list[str], below: list[str]) -> bool:
    """Whether a row that has the shape of the data, and some value in it, is data with a bad cell and no header."""
    return len(row) == len(below) and any(map(_is_value, row)) and not table.is_remark(row)


def _has_values(row: list[str]) -> bool:
    """A title or a header may hold a date or a year, but it does not end on numbers beside others."""
    cells = [cell for cell in row if cell]
    values = [cell for cell in cells if _is_value(cell)]
    numbers = [cell for cell in values if not timestamps.is_timestamp(cell)]
    return bool(numbers) and (len(values) > 1 or len(cells) == 1) and not table.is_remark(row)
