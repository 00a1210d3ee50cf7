"""A CSV file or a workbook's sheet as rows of cells, and the kind of each cell."""

import csv
import gc
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.reading import stamps, workbook
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.numbers import Exact, is_missing, is_number
from fipde_cli.model.reading.text import as_written, plain, read_bytes

MOST_BYTES = 256 * 2**20
TOP = 200  # lines, from which the delimiter and the layout are found
NO_DELIMITER = "\0"  # No text holds it, so each line is one cell.
NUMBER, TIME, WORD, MISSING = "NTW-"
_REMARK = re.compile(r"#(\s|$)|```")  # but not a spreadsheet's #N/A
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，：／＋％", "0123456789.,:/+%")
_SHAPE = str.maketrans("0123456789", "1" * 10)

Row = tuple[int, list[str]]  # the number of a line, and its cells


@dataclass(frozen=True)
class Document:
    """The text of a CSV file, or the rows of a sheet."""

    file: str
    text: str = ""
    sheet: list[list[str]] | None = None
    guessed_encoding: str | None = None

    def rows(self, delimiter: str, top_only: bool = False) -> Iterator[Row]:
        """Yield the rows as they were written."""
        if self.sheet is not None:
            yield from enumerate(self.sheet[:TOP] if top_only else self.sheet, 1)
            return
        text = "\n".join(self.text[:200_000].split("\n", TOP)[:TOP])[:100_000] if top_only else self.text
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                yield reader.line_num, row
        except csv.Error as error:
            raise InputError(f"{self.file}, line {reader.line_num}: not valid CSV ({error}).") from None

    def tidy_rows(self, delimiter: str, top_only: bool = False) -> list[Row]:
        """Return the rows that are not empty, without stray spaces."""
        ordinary = self.sheet is None and self.text.isascii() and "\x1a" not in self.text
        clean: Callable[[str], str] = str.strip if ordinary else tidy
        rows = ((line, list(map(clean, row))) for line, row in self.rows(delimiter, top_only))
        return [(line, row) for line, row in rows if any(row)]


def open_document(path: Path, form: Form, wanted: Sequence[str] = ()) -> Document:
    """Of a workbook, take the sheet that is named, or the only one with numbers and any of the `wanted` columns."""
    data, file = read_bytes(path, MOST_BYTES), str(path)
    if not workbook.is_workbook(data):
        text, guess = as_written(data, file, form.encoding)
        return Document(file, _with_corner(text), guessed_encoding=guess)
    sheets = workbook.sheets(data, file)
    if form.sheet is not None:
        names = [name for name in sheets if folded(name) == folded(form.sheet)]
        if not names:
            raise InputError(f"{file} has no sheet {quoted(form.sheet)}. {suggest(form.sheet, sheets)}")
    else:
        tops = {name: [cell for row in rows[:TOP] for cell in row] for name, (shown, rows) in sheets.items() if shown}
        names = [name for name, top in tops.items() if NUMBER in map(kind, top)] or list(tops)[:1]
        names = [name for name in names if set(map(folded, wanted)) & set(map(folded, tops[name]))] or names
        if len(names) != 1:
            raise InputError(f"{file} has {len(names)} sheets of data. Name one with `sheet:`. {suggest('', names)}")
    return Document(f"{file}, sheet {names[0]}", sheet=sheets[names[0]][1])


def _with_corner(text: str) -> str:
    """R quotes the name of each row, and gives the column of those names no label. Give it an empty one."""
    found = re.match(r'((?:"[^"\n]*"[ \t,;]?)+)\n"([^"\n]*)"([ \t,;])(.*)', text)
    if not found or (found[3] == "," and not found[2].isdecimal()):  # With commas, a split number looks the same.
        return text
    labels, cells = (next(csv.reader([line], delimiter=found[3]), []) for line in (found[1], found[4][:10_000]))
    return f'""{found[3]}{text}' if len(labels) == len(cells) else text


@contextmanager
def uncollected() -> Iterator[None]:
    """Rows hold no cycles, and searching them for some again and again takes more than linear time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def tidy(cell: str) -> str:
    return cell if isinstance(cell, Exact) else plain(cell).strip().translate(_FULL_WIDTH)


def folded(label: str) -> str:
    """A label without what people vary: case, spaces, and the form of its letters."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().lstrip("#").split())


def is_remark(row: Sequence[str]) -> bool:
    return bool(row and _REMARK.match(row[0]))


def kind(cell: str) -> str:
    return _kind(cell.translate(_SHAPE))


def kinds(cells: Sequence[str]) -> set[str]:
    """The kinds that occur in a column. Cells that differ only in their digits are looked at once."""
    return set(map(_kind, set("\0".join(cells).translate(_SHAPE).split("\0"))))


@lru_cache(maxsize=4096)
def _kind(shape: str) -> str:
    if is_missing(shape):
        return MISSING
    if len(shape) > 200:
        return WORD
    if is_number(shape) and not re.fullmatch("1{4}/11?|11?/1{4}", shape):
        return NUMBER
    return TIME if stamps.split(shape) else WORD
