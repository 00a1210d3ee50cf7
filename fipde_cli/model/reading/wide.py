"""Tables whose times run across: a row for each day and a column for each hour, or a row for each variable."""

import re
from dataclasses import replace
from itertools import pairwise, zip_longest

from fipde_cli.model.reading.cells import NUMBER, TIME, Document, is_remark, kind

_HOURS = 23  # columns at least, which is as many hours as the shortest day has
_FEWEST_TIMES = 3
_HOUR = re.compile(r"(?:hour|hr|he?|stunde|ora)? ?_?(\d\d?)[ab]?", re.IGNORECASE)


def upright(document: Document, delimiter: str) -> Document:
    """Return the table with a row for each time."""
    rows = [row for _, row in document.tidy_rows(delimiter, top_only=True) if not is_remark(row)]
    for header, below in pairwise(rows):
        kinds, under = [kind(cell) for cell in header[1:] if cell], list(map(kind, below))
        hourly = [i for i, cell in enumerate(header) if i and (_HOUR.fullmatch(cell) or kind(cell) == TIME)]
        if len(hourly) >= _HOURS and under[0] == TIME and kind(header[0]) != TIME:
            return _unpivoted(document, delimiter, header, hourly)
        timed = kinds.count(TIME) >= max(_FEWEST_TIMES, len(kinds) / 2) and NUMBER not in kinds
        if timed and NUMBER in under and TIME not in under[1:]:
            columns = zip_longest(header, *_below(document, delimiter, header), fillvalue="")
            return replace(document, file=f"{document.file}, read across", sheet=list(map(list, columns)))
        if NUMBER in kinds and TIME in map(kind, header):
            break
    return document


def _below(document: Document, delimiter: str, header: list[str]) -> list[list[str]]:
    rows = [row for _, row in document.tidy_rows(delimiter) if not is_remark(row)]
    return [row for row in rows[rows.index(header) + 1 :] if any(row[1:])]


def _unpivoted(document: Document, delimiter: str, header: list[str], hourly: list[int]) -> Document:
    """The columns for a repeated hour, such as `3B` or `25`, are empty on most days, and are then left out."""
    labels = [found[1] if (found := _HOUR.fullmatch(header[i])) else header[i] for i in hourly]
    spare = [label in labels[:k] or label == "25" for k, label in enumerate(labels)]
    rows = [["day", "period" if labels[-1].isdecimal() and int(labels[-1]) > 25 else "hour", "value"]]
    for row in _below(document, delimiter, header):
        cells = [row[i] if i < len(row) else "" for i in hourly]
        rows += [[row[0], label, cell] for label, cell, extra in zip(labels, cells, spare) if cell or not extra]
    return replace(document, file=f"{document.file}, read hour by hour", sheet=rows)
