"""A vector or a matrix from a file. Its header, its labels and a data frame's index are left out."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted
from fipde_cli.model.reading.cells import NO_DELIMITER, NUMBER, Document, folded, is_remark, kind, open_document
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.layout import Layout, find_delimiter, is_total, lay_out

_INDEX_LABELS = ("index", "id", "no", "no.", "nr", "nr.", "row", "unnamed:0")
_FIRST_YEAR = 1900  # Whole numbers that count up from here are more likely labels than entries.


@dataclass(frozen=True)
class MatrixFile:
    values: Array
    account: str  # what was read, for the user to check


def read_matrix(path: Path, form: Form) -> MatrixFile:
    document = open_document(path, form)
    layout = lay_out(document, form, NO_DELIMITER if _one_column(document, form) else None)
    used = [i for i in range(len(layout.columns)) if NUMBER in layout.kinds[i] and not (i == 0 and is_index(layout))]
    if not used:
        raise InputError(f"{layout.file} has labels but no numbers.")
    # Labels stand beside the numbers. Text among them is a damaged entry, which `numbers` names.
    used = list(range(used[0], used[-1] + 1))
    values = np.array(layout.numbers(used, form)).T
    if form.header is None and not layout.heads:
        _refuse_numbered_row(layout, used, values)
    if _is_sum(values, [column[-1] for column in layout.columns[: used[0]]]):
        values = values[:-1]
    if _is_sum(values.T, [layout.label(used[-1])]):
        values = values[:, :-1]
    shape = f"{values.size} numbers" if 1 in values.shape else "{} rows and {} columns".format(*values.shape)
    lines = f"lines {layout.lines[0]} to {layout.lines[len(values) - 1]}"
    return MatrixFile(values, f"{layout.file}: {shape} on {lines}, from {values.min():g} to {values.max():g}.")


def _is_sum(rows: Array, labels: list[str]) -> bool:
    """Tell whether the last row is labelled as the total of the others, and is that."""
    labelled = len(rows) > 2 and any(is_total(label) or label.lower() == "all" for label in labels)
    return labelled and np.allclose(rows[-1], rows[:-1].sum(axis=0), rtol=1e-3, atol=0)


def is_index(layout: Layout) -> bool:
    """Tell whether the first column only numbers the rows, as a data frame's index does."""
    if len(layout.columns) < 2 or not layout.heads:
        return False
    label, *others = layout.heads[0]
    corner = not label or (kind(label) != NUMBER and others == list(layout.columns[0]))
    return corner or (folded(label) in (*_INDEX_LABELS, "") and all(map(str.isdecimal, layout.columns[0])))


def _one_column(document: Document, form: Form) -> bool:
    """Tell whether lines such as `0,2` are single numbers with decimal commas, and not pairs of whole numbers."""
    if document.sheet is not None or form.decimal == "." or find_delimiter(document) != ",":
        return False
    rows = [(line, row[0]) for line, row in document.tidy_rows(NO_DELIMITER) if not is_remark(row)]
    start = next((i for i, (_, text) in enumerate(rows) if re.match(r"[-+−(]?[$€£]?\d", text)), 0)
    texts, heads = [text for _, text in rows[start:]], [text for _, text in rows[:start]]
    if any(kind(text) != NUMBER or re.search(r",\d*\.", text) for text in texts) or "," in "".join(heads[-1:]):
        return False
    pairs = [text.split(",") for text in texts if "," in text]
    proven = any(re.match(r"0\d|\d+ ?[%€]", after) or re.search(r"\d[. ]\d{3}$", before) for before, after, *_ in pairs)
    if form.decimal == "," or proven or len(pairs) < len(texts):
        return True
    # A matrix of two columns is usually square, or selects components by 0 and 1. Either has no label over it.
    selects = {cell.lstrip("-") for pair in pairs for cell in pair} <= {"0", "1"}
    square = len(pairs) == 2 and any(before.lstrip("-") != "0" for before, *_ in pairs)
    if len(pairs) == 1 or selects or any(len(pair) > 2 for pair in pairs) or (square and not heads):
        return False
    line, text = rows[start]
    raise InputError(
        f"{document.file}, line {line}: {quoted(text)} is ambiguous: it may be the number {text.replace(',', '.')} in "
        f"a vector, or the row [{text.replace(',', ', ')}] of a matrix. "
        'Give `decimal: ","` for the first, or `decimal: "."` for the second.'
    )


def _refuse_numbered_row(layout: Layout, used: list[int], values: Array) -> None:
    """A first row that counts up may be the columns' labels, unless the matrix reads better with it."""
    first, (height, width) = values[0], values.shape
    whole = [[layout.columns[i][row].isdecimal() for i in used] for row in range(height)]
    # A data frame of one column has the label 0, and gives each of its numbers a decimal point.
    framed = height > 2 and first[0] == 0 and all("." in cell for cell in layout.columns[used[0]][1:])
    counts = (width > 1 or framed) and all(whole[0]) and (np.diff(first) == 1).all() and not 1 < first[0] < _FIRST_YEAR
    if height < 2 or not counts or height == width == 2:
        return
    written_otherwise = not any(map(all, whole[1:])) and any(values[1:].ravel() % 1)
    if written_otherwise or (first[0] != 1 and height != width and width > 2) or first[0] >= _FIRST_YEAR:
        raise InputError(
            f"{layout.file}, line {layout.lines[0]} is ambiguous: it may number the columns of a {height - 1} x "
            f"{width} matrix, or be the first row of a {height} x {width} one. Give `header: true` for the first, or "
            "`header: false` for the second."
        )
