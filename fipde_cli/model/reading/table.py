"""Columns of numbers from a CSV file, as spreadsheets and people write them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.reading.text import MINUS_SIGNS, as_written, plain, read_bytes

MOST_BYTES = 256 * 2**20
_HEADER_WITHIN = 50
_DELIMITERS = ",;\t|"
_REMARK = re.compile(r"#(\s|$)")  # but not a spreadsheet's #N/A
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_FRACTION = re.compile(r"([-+]?[0-9]{1,15}) ?/ ?([1-9][0-9]{0,14})")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{group} '’][0-9]{{3}})+([{decimal}][0-9]*)?")
    for decimal, group in (".,", ",.")
}


@dataclass(frozen=True)
class Table:
    columns: dict[str, Array]
    lines: list[int]
    others: list[tuple[str, list[str]]]  # the remaining columns with their labels, as they were written
    guessed_encoding: str | None = None


Labels = Mapping[str, Sequence[str]]  # the words that some columns hold, which are read as their places in the list


def read_table(path: Path, names: Sequence[str], encoding: str | None = None, labels: Labels | None = None) -> Table:
    """Those of the columns `names` that the file has; there is at least one."""
    text, guess = as_written(read_bytes(path, MOST_BYTES), str(path), encoding)
    return replace(parse_table(text, names, str(path), labels), guessed_encoding=guess)


def parse_table(text: str, names: Sequence[str], file: str, labels: Labels | None = None) -> Table:
    delimiter, start, header = _find_header(plain(text[:200_000]), names, file)
    positions = _match(header, names)
    for name, found in positions.items():
        if found[1:]:
            raise InputError(f"{file}, line {start}: {len(found)} columns are named '{name}'. Keep one.")
    width = max(i for i, label in enumerate(header) if label) + 1
    cells: dict[str, list[str]] = {name: [] for name in positions}
    used = {found[0] for found in positions.values()}
    others: dict[int, list[str]] = {i: [] for i in range(width) if i not in used}
    lines = []
    for line, written in _cells(text, delimiter, file):
        row = [plain(cell).strip() for cell in written]
        if line <= start or not any(row) or is_remark(row) or row == header:
            continue
        if any(row[width:]):
            hint = " Decimal commas need semicolons between the columns." if delimiter == "," else ""
            raise InputError(f"{file}, line {line}: {len(row)} values, but the header has {width} columns.{hint}")
        lines.append(line)
        for position, column in others.items():
            column.append(written[position] if position < len(row) else "")
        for name, (position,) in positions.items():
            cells[name].append(row[position].translate(MINUS_SIGNS) if position < len(row) else "")
    if not lines:
        raise InputError(f"{file} has a header but no rows.")
    kept = [(header[position], column) for position, column in others.items() if header[position] or any(column)]
    for name, words in (labels or {}).items():
        if name in cells:
            places = (f"{file}, line {line}, column {name}" for line in lines)
            cells[name] = [str(label_number(cell, words, place)) for cell, place in zip(cells[name], places)]
    return Table(numbers_in(cells, lines, delimiter, file), lines, kept)


def label_number(text: str, labels: Sequence[str], place: str) -> int:
    if text not in labels:
        raise InputError(f"{place}: unknown label {quoted(text)}. The labels are {', '.join(labels[:12])}.")
    return labels.index(text)


def numbers_in(cells: dict[str, list[str]], lines: list[int], delimiter: str, file: str) -> dict[str, Array]:
    decimal = _decimal_mark(cells, lines, delimiter, file)
    return {
        name: np.array([_number(cell, decimal, file, line, name.strip()) for cell, line in zip(column, lines)])
        for name, column in cells.items()
    }


def is_remark(row: Sequence[str]) -> bool:
    return bool(row and _REMARK.match(row[0]))


def rows_of(text: str, delimiter: str, file: str) -> Iterator[tuple[int, list[str]]]:
    return ((line, [cell.strip() for cell in row]) for line, row in _cells(text, delimiter, file))


def _cells(text: str, delimiter: str, file: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{file}, line {reader.line_num}: not valid CSV ({error}).") from None


def _find_header(text: str, names: Sequence[str], file: str) -> tuple[str, int, list[str]]:
    """The early row, under any delimiter, that names the most columns."""
    top = "\n".join(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])[:100_000]
    rows = [(delimiter, line, row) for delimiter in _DELIMITERS for line, row in rows_of(top, delimiter, file)]
    # Of equal matches the last is the header, unless it repeats an earlier one: the others are titles.
    best = max(rows, key=lambda found: (len(_match(found[2], names)), len(found[2]), -found[1]), default=None)
    if best is None or not _match(best[2], names):
        first = next((line for line in top.split("\n") if line.strip()), "")
        hint = suggest(re.split(f"[{_DELIMITERS}]", first)[0], names)
        raise InputError(f"{file} has no header with any of the columns {', '.join(names[:12])}. {hint}")
    # A single column has no delimiter, so its commas are decimal.
    return (";" if len(best[2]) == 1 else best[0]), best[1], best[2]


def _match(header: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
    loose: dict[str, list[str]] = {}
    for name in names:
        loose.setdefault(name.casefold(), []).append(name)
    positions: dict[str, list[int]] = {}
    for position, label in enumerate(header):
        label = "".join(unicodedata.normalize("NFKC", label).lstrip("#").split())
        label = "weight" if label.casefold() == "weights" and "weights" not in loose else label
        candidates = loose.get(label.casefold(), [])
        if label in candidates or len(candidates) == 1:
            positions.setdefault(label if label in candidates else candidates[0], []).append(position)
    # Beside an exact match, a label in another case is some other column.
    return {name: [i for i in found if header[i] == name] or found for name, found in positions.items()}


def _decimal_mark(cells: dict[str, list[str]], lines: list[int], delimiter: str, file: str) -> str:
    """The mark that the numbers prove to be decimal. `1,234` alone proves nothing."""
    proofs: dict[str, str] = {}
    doubts: dict[str, str] = {}
    for name, column in cells.items():
        for cell, line in zip(column, lines):
            mark = "," if cell.rfind(",") > cell.rfind(".") else "."
            if mark not in cell:
                continue
            if cell.count(mark) > 1:
                mark = "," if mark == "." else "."
            evidence = doubts if _MAYBE_GROUPED.fullmatch(cell) else proofs
            if mark not in evidence:
                evidence[mark] = f"line {line}, column {name}: {quoted(cell)}"
    if len(proofs) == 2:
        raise InputError(f"{file} mixes decimal points ({proofs['.']}) and decimal commas ({proofs[',']}).")
    if proofs:
        return next(iter(proofs))
    doubt = doubts.get(",") or (doubts.get(".") if delimiter == ";" and len(cells) > 1 else None)
    if doubt:
        raise InputError(
            f"{file}, {doubt} is ambiguous: its mark may be decimal or separate thousands. "
            "Save the file with commas between columns, decimal points, and no thousands separator."
        )
    return "."


def _number(cell: str, decimal: str, file: str, line: int, name: str) -> float:
    plain = cell
    if _GROUPED[decimal].fullmatch(cell):
        plain = re.sub(f"[^-+0-9{decimal}]", "", cell)
    plain = plain.replace(decimal, ".")
    if _NUMBER.fullmatch(plain) and math.isfinite(value := float(plain)):
        return value
    if fraction := _FRACTION.fullmatch(cell):
        return int(fraction[1]) / int(fraction[2])
    problem = f"{quoted(cell)} is not a finite number" if cell else "the value is missing"
    raise InputError(f"{file}, line {line}, column {name}: {problem}.")
