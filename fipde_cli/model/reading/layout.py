"""The parts of a table whose columns are not known beforehand: what stands above it, its body, and its footer.

The commonest pattern of numbers, times and words among the rows is that of the body. The rows above the body are
titles, labels and units, and a column goes by any of the texts above it.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.reading.cells import (
    MISSING,
    NO_DELIMITER,
    NUMBER,
    TIME,
    TOP,
    WORD,
    Document,
    Row,
    folded,
    is_remark,
    kind,
    kinds,
)
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.numbers import decimal_mark, read_numbers

_DELIMITERS = ";\t|, "  # A comma may be decimal and a space may lie within a time, so the others come first.
_MOST_HEADS = 20  # rows of labels, units and notes on each column
_UNIT = re.compile(r"-|[\[(].*[\])]|\S*[/%$€£°]\S*")
_STATISTIC = re.compile(
    r"(base|peak|off[- ]?peak) ?(load)?|min(imum)?|max(imum)?|median|count|variance|"
    r"sd|st(an)?d(ard)?\.? ?dev(iation)?|std",
    re.IGNORECASE,
)
_SENTENCE = re.compile(r"[©*(\[].*|.*:(\s.*)?|(\S+\s+){2,}\S+|.*://.*", re.DOTALL)
_TOTAL = re.compile(
    r"((grand|sub|overall)[- ]?)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*|insgesamt"
    r"|average|mean|итого|合計|合计)"
    r"( ?\(?(all|of .*)\)?)?:?|.+ (sub)?total",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """The `heads` are the rows of labels and units, with the main one first. All rows have the same length."""

    file: str
    delimiter: str
    heads: list[list[str]]
    lines: list[int]
    columns: list[Sequence[str]]
    footer: int  # the rows below the body

    def label(self, index: int) -> str:
        return next((head[index] for head in self.heads if head[index]), "")

    def name(self, index: int) -> str:
        """A label that several columns share takes the one above it too."""
        label = self.label(index)
        if label and [self.label(i) for i in range(len(self.columns))].count(label) > 1:
            return self._joined(index)
        return label or str(index + 1)

    def _joined(self, index: int) -> str:
        return " ".join(filter(None, (head[index] for head in self.heads[1::-1])))

    @cached_property
    def kinds(self) -> list[set[str]]:
        return [kinds(column) - {MISSING} for column in self.columns]

    def find(self, name: str) -> int:
        """Return the column that has this label, or else this number."""
        indices, shared = range(len(self.columns)), list[int]()
        for same in (str.strip, folded, _without_unit):
            if same is _without_unit and same(name) != folded(name):
                break
            for head in (*self.heads, list(map(self._joined, indices))):
                found = [i for i, label in enumerate(head) if label and same(label) == same(name)]
                if len(found) == 1:
                    return found[0]
                shared = shared or found
        if shared:
            choices = [f"{self.name(i)} or {i + 1}" for i in shared]
            raise InputError(f"{self.file}: {len(shared)} columns are named {quoted(name)}. {suggest('', choices)}")
        if name.isdecimal() and 1 <= int(name) <= len(indices):
            return int(name) - 1
        names = map(self.name, range(len(self.columns)))
        raise InputError(f"{self.file} has no column {quoted(name)}. {suggest(name, names)}")

    def numbers(self, indices: Sequence[int], form: Form, missing_allowed: bool = False) -> list[Array]:
        columns = {self.name(i) + " " * i: self.columns[i] for i in indices}  # The spaces keep equal labels apart.
        others = {str(i): cells for i, cells in enumerate(self.columns) if self.kinds[i] == {NUMBER}}
        dotted_dates = any(re.match(r"\d\d?\.\d\d?\.\d", column[0]) for column in self.columns)
        continental = self.delimiter == ";" or (self.delimiter != "," and dotted_dates)
        decimal = form.decimal or decimal_mark(columns, self.lines, self.file, continental, others)
        return [read_numbers(cells, self.lines, decimal, self.file, n, missing_allowed) for n, cells in columns.items()]


def lay_out(document: Document, form: Form, delimiter: str | None = None, series: bool = False) -> Layout:
    """The last rows of a `series` are a footer if they have no value at all. In a matrix they would be missing."""
    delimiter = delimiter or find_delimiter(document)
    rows, file = document.tidy_rows(delimiter), document.file
    if delimiter == " ":
        rows = [(line, _joined_times(row)) for line, row in rows]
    patterns = [_pattern(row) for _, row in rows[:TOP]]
    counts = Counter(pattern for pattern in patterns if NUMBER in pattern)
    if not counts:
        raise InputError(f"{file} has no rows of numbers.")
    # Notes above a short table may outnumber its rows, but each has fewer values.
    pattern = max(counts, key=lambda p: counts[p] * (p.count(NUMBER) + p.count(TIME)) ** 2)
    start = patterns.index(pattern)
    while start and _continues(
        rows[start - 1][1], pattern, any(len(row) > 1 and all(row) for _, row in rows[: start - 1])
    ):
        start -= 1
    above = [_uncommented(row, delimiter) for _, row in rows[:start]]
    titled_only = not any(sum(map(bool, row)) > 1 or len(pattern) == 1 for row in above[-1:])
    numbered = _numbered_header(rows[start][1], pattern, [row[0] for _, row in rows[start + 1 :][:TOP]])
    if titled_only and form.header is not False and (form.header or numbered):
        above, start = [*above, rows[start][1]], start + 1
    below = [(line, row) for line, row in rows[start:] if not is_remark(row)]
    # A header may come again where files were joined. One of numbers could equal a row of data.
    repeats = [row for row in above[-_MOST_HEADS:] if NUMBER not in _pattern(row)]
    body = without_footer([(line, row) for line, row in below if row not in repeats], pattern)
    while series and body and (not _matches(_pattern(body[-1][1]), pattern) or _sums_up(body[-1][1])):
        body = without_footer(body[:-1], pattern)
    if not body:
        raise InputError(f"{file} has a header but no rows.")
    width = max(len(row) for _, row in body)
    heads = _heads(above[-_MOST_HEADS:], len(pattern))
    if heads:
        refuse_wider(body, heads[0], delimiter, file)
    columns = list(zip(*(row if len(row) == width else row + [""] * (width - len(row)) for _, row in body)))
    heads = [head + [""] * (width - len(head)) for head in heads]
    last = max(i for i, column in enumerate(columns) if any(column))
    used = [i for i, column in enumerate(columns[: last + 1]) if any(column) or (heads and heads[0][i])]
    return Layout(
        file,
        delimiter,
        [[head[i] for i in used] for head in heads],
        [line for line, _ in body],
        [columns[i] for i in used],
        sum(line > body[-1][0] for line, _ in below),
    )


def find_delimiter(document: Document) -> str:
    """Return the first delimiter that cuts values out of many rows."""
    if document.sheet is not None:
        return "\t"

    def fit(delimiter: str) -> int:
        patterns = (_pattern(row) for _, row in document.tidy_rows(delimiter, top_only=True))
        cut = [p.replace(MISSING, "") if delimiter == " " else p for p in patterns if NUMBER in p or TIME in p]
        return sum(len(pattern) > 1 for pattern in cut)

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    lines = [row for _, row in document.tidy_rows(NO_DELIMITER, top_only=True)]
    if fits[" "] and all(kind(row[0]) == NUMBER for row in lines[1:]) and any("," in row[0] for row in lines):
        fits[" "] = 0  # The spaces group thousands, or come before a sign.
    return next(delimiter for delimiter, count in fits.items() if 2 * count >= max(fits.values()))


def refuse_wider(rows: Sequence[Row], header: Sequence[str], delimiter: str, file: str) -> None:
    """A remark may stand under an empty label at the header's end. A number there is likely part of the one before."""
    width = max((i for i, label in enumerate(header) if label), default=0) + 1
    for line, row in rows:
        if len(row) > width and (any(row[len(header) :]) or NUMBER in map(kind, row[width:])):
            hint = " Decimal commas need semicolons between the columns, or quotes." if delimiter == "," else ""
            count = max(i for i, cell in enumerate(row) if cell) + 1
            raise InputError(f"{file}, line {line}: {count} values, but the header has {width} columns.{hint}")


def without_footer(rows: list[Row], pattern: str) -> list[Row]:
    """Leave out the last rows that are prose, or that sum up a table of times. A damaged row of data stays."""
    end = len(rows)
    while end and _is_footer(rows[end - 1][1], pattern):
        end -= 1
    return rows[:end]


def is_dimensionless(row: Sequence[str]) -> bool:
    """Tell whether a row gives a dash as the unit of each of several columns."""
    return row.count("-") > 1 and set(row) <= {"-", ""}


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell))


def is_statistic(cell: str) -> bool:
    return is_total(cell) or bool(_STATISTIC.fullmatch(cell))


def _is_footer(row: list[str], pattern: str) -> bool:
    own, first = _pattern(row), next(filter(None, row))
    if TIME in pattern:
        place = pattern.index(TIME)
        cell = row[place] if place < len(row) else ""
        if kind(cell) in (WORD, MISSING) and not cell[:1].isdigit() and kind(first) == WORD:
            return not re.search(r"\d\d[-/.:]\d\d", cell) or bool(_SENTENCE.fullmatch(first))
    if pattern.startswith(NUMBER) and is_total(row[0]):
        return True
    return kind(first) == WORD and not _matches(own, pattern) and bool(_SENTENCE.fullmatch(first))


def _sums_up(row: list[str]) -> bool:
    return is_statistic(next(filter(None, row))) and TIME not in _pattern(row)


def _matches(own: str, pattern: str) -> int:
    """Count the values that a row has where the body has them."""
    return sum(mine == theirs and mine in (NUMBER, TIME) for mine, theirs in zip(own, pattern))


def _pattern(row: Sequence[str]) -> str:
    return "" if is_remark(row) else "".join(map(kind, row)).rstrip(MISSING)


def _continues(row: list[str], pattern: str, headed: bool) -> bool:
    """Tell whether a row above the body is data too, perhaps with a missing or damaged cell.

    It is `headed` if a full row stands above it.
    """
    own = _pattern(row)
    if not own:
        return not (is_remark(row) or is_dimensionless(row))
    if pattern.startswith(WORD) and len(row) >= len(pattern) and set(own[1:]) <= {MISSING}:
        return any(row[1:]) or headed  # a labelled row whose values are missing, unless it may be a title
    if TIME in pattern and TIME not in own and is_statistic(row[0]):
        return False
    labels = sum(mine == WORD and theirs in (NUMBER, TIME) for mine, theirs in zip(own, pattern))
    return _matches(own, pattern) >= max(labels, 1)


def _numbered_header(row: list[str], pattern: str, below: list[str]) -> bool:
    """Tell whether a first row labels the columns by whole numbers, as `,0,1` or `date,2023,2024` do.

    So does one whose numbers are those `below` its first cell, as in a matrix of transitions.
    """
    cornered = not row[0] and not pattern.startswith(MISSING)
    titled = kind(row[0]) == WORD and ((pattern.startswith(TIME) and not re.search(r"\d", row[0])) or row[1:] == below)
    return (cornered or titled) and all(cell.isdecimal() or kind(cell) != NUMBER for cell in row[1:])


def _heads(above: list[list[str]], width: int) -> list[list[str]]:
    """Return the rows that label the columns. A title has one cell, and the main row is the last that is not units."""
    if above and width > 1 and sum(map(bool, above[-1])) == 1 and above[-1][0]:
        # Under a full row, it is the unit or the label of the first column alone.
        labelled = len(above) > 1 and sum(map(bool, above[-2])) > 1 and len(above[-1]) >= width
        return _heads(above[:-1], width) if labelled else []
    heads = [row for row in reversed(above) if width == 1 or any(row[1:])]
    # Notes on the columns, and summaries of them, have values. They follow the labels, unless they are all there is.
    if heads and (is_statistic(heads[0][0]) or TIME in _pattern(heads[0])):
        heads.sort(key=lambda head: NUMBER in _pattern(head) or TIME in _pattern(head))
    filled = [sum(map(bool, head)) for head in heads]
    worded = len(heads) > 1 and NUMBER not in _pattern(heads[1])
    if worded and filled[1] >= filled[0] and (filled[0] < width - 1 or any(map(_UNIT.fullmatch, heads[0]))):
        heads[:2] = heads[1], heads[0]
    return heads


def _uncommented(row: list[str], delimiter: str) -> list[str]:
    """NumPy writes a header as a remark."""
    if row[0] == "#" and delimiter == " ":
        return row[1:] or [""]
    return [row[0].removeprefix("# ").strip(), *row[1:]]


def _joined_times(row: list[str]) -> list[str]:
    """Where spaces part the columns, a date and its clock time are still one cell."""
    if len(row) > 2 and ":" in row[1] and kind(f"{row[0]} {row[1]}") == TIME == kind(row[0]):
        return [f"{row[0]} {row[1]}", *row[2:]]
    return row


def _without_unit(label: str) -> str:
    return folded(re.sub(r"\s*[\[(].*[\])]\s*$", "", label))
