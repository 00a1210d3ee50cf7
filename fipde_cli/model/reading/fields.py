"""A time that is spread over several columns: a date or its fields, and a clock time or a numbered period."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted
from fipde_cli.model.reading.cells import MISSING, TIME, kind
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.layout import Layout
from fipde_cli.model.reading.numbers import read_numbers
from fipde_cli.model.reading.serials import as_stamps
from fipde_cli.model.reading.stamps import Stamp
from fipde_cli.model.reading.times import split_all
from fipde_cli.model.reading.zones import DAY

FIELDS = {
    "year": "year|yr|yy|yyyy|jahr|ann[eé]e|a[nñ]o|anno",
    "month": "month|mo|mon|mm|monat|mois|mes|mese",
    "day": "day|dy|dd|tag|jour|d[ií]a|giorno",
    "day of the year": "doy|day[ _]?of[ _]?year|julian[ _]?day",
    "hour": r"(\w+[ _]?)?hours?|(\w+[ _])?hr|he?|hh|hour[ _]?(ending|beginning|of day)|stunde|heure|h?ora|uur",
    "minute": "minutes?|min|mn",
    "period": r".*(period[oe]?|interval|quarter[ _-]?hour|half[ _-]?hour|slot)",
}
_PERIODS_IN_A_DAY = (24, 48, 96, 288)
_NAMED_PERIODS = {"settlement|half": 48, "quarter": 96}
_INTERVALS_IN_AN_HOUR = (2, 4, 12)


def field(layout: Layout, column: int) -> str | None:
    """Return what the column's label says that it counts."""
    label = layout.label(column).lstrip("#")
    name = next((name for name in reversed(FIELDS) if re.fullmatch(FIELDS[name], label, re.IGNORECASE)), None)
    return "minute" if label.lower() == "mm" and column and field(layout, column - 1) == "hour" else name


def mostly_times(cells: Sequence[str]) -> bool:
    kinds = [kind(cell) for cell in cells[:: max(len(cells) // 100, 1)]]
    return kind(cells[0]) == TIME or 2 * kinds.count(TIME) >= max(len(kinds) - kinds.count(MISSING), 1)


def carried_down(cells: Sequence[str]) -> list[str]:
    """A date that stands for several rows may be written in the first alone, as a merged cell is."""
    filled = list(cells)
    for row in range(1, len(filled)):
        filled[row] = filled[row] or filled[row - 1]
    return filled


def stamps_of(layout: Layout, form: Form, group: Sequence[int]) -> tuple[list[Stamp], Array | None]:
    """Return the stamps, and the seconds that a column of numbered periods adds to each."""
    file, lines, first, rest = layout.file, layout.lines, layout.columns[group[0]], list(group[1:])
    if rest and not (mostly_times(first) or as_stamps(first, form)):
        cells, rest = _dates(layout, group)
    else:
        cells = as_stamps(first, form) or (carried_down(first) if rest else list(first))
    found = split_all(cells, lines, file)
    if not rest:
        return found, None
    if TIME in layout.kinds[rest[0]]:
        clocks = split_all(layout.columns[rest[0]], lines, file)
        return [clock._replace(date=day.date) for day, clock in zip(found, clocks)], None
    if len(rest) == 1:
        return found, _periods(layout, form, rest[0])
    hours, parts = layout.numbers(rest[:2], form)
    if field(layout, rest[1]) == "period" or (parts.min() > 0 and parts.max() in _INTERVALS_IN_AN_HOUR):
        count = next((n for n in _INTERVALS_IN_AN_HOUR if parts.max() <= n), 60)
        return found, _periods(layout, form, rest[0]) + (parts - (1 if parts.min() > 0 else 0)) * DAY / 24 / count
    return [day._replace(clock=f"{abs(h):.0f}:{abs(m):02.0f}") for day, h, m in zip(found, hours, parts)], None


def _dates(layout: Layout, group: Sequence[int]) -> tuple[list[str], list[int]]:
    """Return dates from the year with the month and perhaps the day, or with the day of the year; and the rest."""
    if field(layout, group[1]) != "day of the year":
        return ["-".join(row) for row in zip(*(layout.columns[i] for i in group[:3]))], list(group[3:])
    cells = []
    for line, year, day in zip(layout.lines, *(layout.columns[i] for i in group[:2])):
        if not (re.fullmatch(r"[1-8]\d{3}", year) and re.fullmatch(r"\d{1,3}", day) and 1 <= int(day) <= 366):
            raise InputError(f"{layout.file}, line {line}: {quoted(f'{year} {day}')} is not a year and a day of it.")
        cells.append(str(date(int(year), 1, 1) + timedelta(int(day) - 1)))
    return cells, list(group[2:])


def _periods(layout: Layout, form: Form, column: int) -> Array:
    """Return the seconds from midnight to the start of each numbered hour, or of each shorter period."""
    # A letter after an hour, as in 02X or 3B, marks the one that is repeated.
    bare = [re.sub(r"(?<=\d)[abx*]$", "", cell, flags=re.IGNORECASE) for cell in layout.columns[column]]
    numbers = read_numbers(bare, layout.lines, form.decimal or ".", layout.file, layout.name(column))
    last, label = numbers.max(), layout.label(column)
    named = [count for words, count in _NAMED_PERIODS.items() if re.search(words, label, re.IGNORECASE)]
    if not named and (field(layout, column) == "hour" or (form.time and last <= 24)):
        named = [24]
    # On the day that the clocks go back there is one more hour, and when they go forward one less.
    counts = named or [n for n in _PERIODS_IN_A_DAY if last >= n - n // 24]
    count = next((n for n in counts if last <= n + n // 24), None)
    if count is None or numbers.min() < 0:
        raise InputError(
            f"{layout.file}: the column {layout.name(column)} runs from {numbers.min():g} to {last:g}, so it does "
            "not number the hours, half hours or quarter hours of a day. Write clock times, such as 14:30."
        )
    # Periods from 1 are named by their ends. A part of a day that shows neither end is the same either way.
    return (numbers - (1 if numbers.min() > 0 else 0)) * (DAY / count)
