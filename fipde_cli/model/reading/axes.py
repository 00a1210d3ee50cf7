"""Which columns of a file hold the argument of a series, and what they say.

Every column or group of columns that could be the time is read. They must agree, or the user must choose by `time`.
"""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import combinations

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted
from fipde_cli.model.reading import stamps, times
from fipde_cli.model.reading.cells import NUMBER, TIME, kind
from fipde_cli.model.reading.form import UNITS, Form
from fipde_cli.model.reading.layout import Layout
from fipde_cli.model.reading.matrix import is_index
from fipde_cli.model.reading.times import HOUR, Axis, Column
from fipde_cli.model.reading.zones import DAY

Group = tuple[int, ...]  # columns that give a time together

_FIELDS = {
    "year": "year|yr|yyyy|jahr|ann[eé]e|a[nñ]o|anno",
    "month": "month|mo|mon|monat|mois|mes|mese",
    "day": "day|dy|tag|jour|d[ií]a|giorno",
    "hour": r"(\w+[ _]?)?hours?|(\w+[ _])?hr|he?|hour[ _]?(ending|beginning|of day)|stunde|heure|h?ora|uur",
    "minute": "minutes?|min|mn",
}
_TIME_LABEL = re.compile(rf"(t|time|zeit|temps|seconds?|{'|'.join(_FIELDS.values())})s?\b.*", re.IGNORECASE)
_PERIOD_LABEL = re.compile(r".*(period|interval|quarter|slot).*", re.IGNORECASE)
_PERIODS_IN_A_DAY = (24, 48, 96, 288)
# Numbers that stand for moments: their range, from about 1954 or 1973 to 2100, their origin, and their unit in seconds.
_SERIALS = (2e4, 73_000, datetime(1899, 12, 30), DAY)
_EPOCHS = tuple((1e8 * k, 4.2e9 * k, datetime(1970, 1, 1), 1 / k) for k in (1, 1e3, 1e6, 1e9))
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(?:([0-3]\d)((?:[0-2]\d)(?:[0-5]\d){0,2})?)?")


def candidates(layout: Layout, form: Form, value: int | None) -> list[Group]:
    """Return the groups of columns that may be the argument, the likeliest first. `value` is not among them."""
    if form.time:
        return [tuple(map(layout.find, form.time))]
    free = [i for i in range(len(layout.columns)) if i != value]
    numeric = [i for i in free if NUMBER in layout.kinds[i] and TIME not in layout.kinds[i]]
    labelled = [i for i in numeric if _TIME_LABEL.fullmatch(layout.label(i))]
    first = 1 if is_index(layout) and labelled else 0
    stamped = [i for i in free if TIME in layout.kinds[i] and _mostly_times(layout.columns[i])]
    if form.unit:
        stamped += [i for i in numeric if i in (first, *labelled) and _as_stamps(layout.columns[i], form)]
    elif stamped and first in labelled and _monotone(layout.columns[first]):
        return [(first,)]  # Without a unit, the stamps beside a column of plain times are only for the eye.
    if stamped:
        return _stamped_groups(layout, form, sorted(stamped), [i for i in numeric if i not in stamped], value)
    fields = {name: i for name in _FIELDS for i in reversed(numeric) if _field(layout, i) == name}
    if form.unit and {"year", "month"} <= fields.keys():
        return [tuple(fields.values())]
    if not is_index(layout):
        return [(0,)]
    rising = [i for i in numeric[1:] if _monotone(layout.columns[i]) and (value is not None or i != numeric[-1])]
    return [(i,) for i in [i for i in rising if i in labelled] or [0, *rising]]


def _stamped_groups(
    layout: Layout, form: Form, stamped: list[int], numeric: list[int], value: int | None
) -> list[Group]:
    samples = {i: _sample(layout.columns[i], form) for i in stamped}
    clocks = [i for i in stamped if not samples[i].date]
    hours = [i for i in numeric if _field(layout, i) == "hour" or _PERIOD_LABEL.fullmatch(layout.label(i))]
    minutes = [i for i in numeric if _field(layout, i) == "minute"]
    groups: list[Group] = []
    for i in (i for i in stamped if samples[i].date):
        cells = layout.columns[i]
        repeats = len(set(cells)) < len(cells)
        if samples[i].clock and not all(re.search(r"[ T]0?0:00(:00)?$", cell) for cell in cells):
            groups.append((i,))
        elif clocks:
            groups += [(i, clock) for clock in clocks]
        elif hours and (repeats or minutes):
            groups += [(i, hour, *minutes[:1]) for hour in hours]
        elif (
            repeats and i + 1 in numeric and (value is not None or numeric[-1] > i + 1) and _counts_a_day(layout, i + 1)
        ):
            groups.append((i, i + 1))
        else:
            groups.append((i,))
    groups = groups or [(i,) for i in clocks]
    # A column with few distinct times, such as the day of an auction, is no axis beside one that has many.
    distinct = {group: len(set(zip(*(layout.columns[i] for i in group)))) for group in groups}
    return [group for group in groups if 2 * distinct[group] > max(distinct.values())]


def read_axis(layout: Layout, form: Form, groups: Sequence[Group], unfilled: Array) -> tuple[Group, Axis]:
    found: list[tuple[Group, Axis]] = []
    without_zone = None
    for group in groups:
        try:
            found.append((group, _read(layout, form, group, unfilled)))
        except times.ZoneNeeded as error:  # Another column may have the same times in UTC.
            without_zone = without_zone or error
    if without_zone and not found:
        raise without_zone
    for (group, axis), (other, rival) in combinations(found, 2):
        same = axis.places.shape == rival.places.shape and np.allclose(axis.places, rival.places, rtol=1e-9, atol=0)
        if not same and not _ends_of(layout, group, other):
            (one, span), (two, other_span) = (
                (", ".join(map(layout.name, g)), f"{a.places[0]:g} to {a.places[-1]:g}")
                for g, a in ((group, axis), (other, rival))
            )
            raise InputError(
                f"{layout.file}: the time is ambiguous. Give `time: [{one}]` for {span}, or `time: [{two}]` for "
                f"{other_span}."
            )
    return found[0]


def _ends_of(layout: Layout, starts: Group, ends: Group) -> bool:
    """Tell whether the second group ends the periods that the first starts: most rows end where a neighbour starts."""
    begun, ended = set(layout.columns[starts[-1]]), layout.columns[ends[-1]]
    return 2 * sum(cell in begun for cell in ended) >= len(ended) or bool(
        re.search(r"\b(end\w*|to|bis|until|fin)\b", layout.label(ends[-1]).replace("_", " "), re.IGNORECASE)
    )


def _read(layout: Layout, form: Form, group: Group, unfilled: Array) -> Axis:
    file, lines, first = layout.file, layout.lines, layout.columns[group[0]]
    written = first if len(group) == 1 else [" ".join(row) for row in zip(*(layout.columns[i] for i in group))]
    cells = _as_stamps(first, form) if form.unit else None
    if len(group) == 1 and not cells and not _mostly_times(first):
        (places,) = layout.numbers(group, form)
        return times.in_order(Column(file, lines, written, [], unfilled), np.arange(len(lines)), places, local=False)
    if form.unit is None:
        raise InputError(
            f"{file} has timestamps, such as {quoted(written[0])}. Give the model's unit of time, as in `unit: hour`."
        )
    rest = list(group[1:])
    if not cells and not _mostly_times(first):  # the year, the month and perhaps the day, each in its own column
        cells = ["-".join(row) for row in zip(*(layout.columns[i] for i in group[:3]))]
        rest = rest[2:]
    found, periods = times.split_all(cells or first, lines, file), None
    if rest and TIME in layout.kinds[rest[0]]:
        clocks = times.split_all(layout.columns[rest[0]], lines, file)
        found = [clock._replace(date=day.date) for day, clock in zip(found, clocks)]
    elif rest[1:]:
        found = [
            day._replace(clock=f"{hour}:{minute:0>2}")
            for day, hour, minute in zip(found, *(layout.columns[i] for i in rest[:2]))
        ]
        if strange := [i for i, stamp in enumerate(found) if not re.fullmatch(r"\d\d?:\d\d", stamp.clock)]:
            raise InputError(f"{file}, line {lines[strange[0]]}: {quoted(written[strange[0]])} is not a time.")
    elif rest:
        periods = _periods(layout, form, rest[0])
    if re.search(r"(?<![a-z])(utc|gmt)(?![a-z+-])", layout.label(group[-1]), re.IGNORECASE):
        found = [stamp._replace(zone=stamp.zone or "z") for stamp in found]
    return times.elapsed(Column(file, lines, written, found, unfilled, periods), form)


def _periods(layout: Layout, form: Form, column: int) -> Array:
    """Return the seconds from midnight to the start of each numbered hour, or of each shorter period."""
    (numbers,) = layout.numbers([column], form)
    last, hourly = numbers.max(), _field(layout, column) == "hour"
    # On the day that the clocks go back there is one more hour.
    count = next((n for n in _PERIODS_IN_A_DAY if (hourly or last >= n - n // 24) and last <= n + n // 24), None)
    if count is None and form.time and last <= 24:
        count = 24
    if count is None or numbers.min() < 0 or (hourly and count != 24):
        raise InputError(
            f"{layout.file}: the column {layout.name(column)} runs from {numbers.min():g} to {last:g}, so it does "
            "not number the hours, half hours or quarter hours of a day. Write clock times, such as 14:30."
        )
    # Hours from 1 are named by their ends. A part of a day that shows neither 0 nor 24 is the same either way.
    return (numbers - (1 if numbers.min() > 0 else 0)) * (DAY / count)


def _as_stamps(cells: Sequence[str], form: Form) -> list[str] | None:
    """Return numbers that stand for moments as stamps: compact dates, a spreadsheet's serials, or epoch times."""
    if not re.fullmatch(r"\d{5,19}([.,]\d*)?", cells[0]) and not re.fullmatch(r"\d\.\d+[eE]\+?\d+", cells[0]):
        return None
    compact = [found for cell in cells if (found := _COMPACT.fullmatch(cell))]
    if len(compact) == len(cells) and len(set(map(len, cells))) == 1:
        return [
            f"{y}-{m}" + (f"-{d}" if d else "") + (f" {c}" if c else "") for y, m, d, c in map(re.Match.groups, compact)
        ]
    try:
        numbers = np.array([cell.replace(",", ".") for cell in cells], float)
    except ValueError:
        return None
    # In a model that counts seconds or minutes, whole numbers of a serial's size are plain times.
    plain = UNITS[form.unit or "day"] < HOUR and not (numbers % 1).any()
    for low, high, origin, unit in _EPOCHS if plain else (_SERIALS, *_EPOCHS):
        if low <= numbers.min() and numbers.max() <= high:
            seconds, zone = (_serial_seconds(cells, numbers), "") if unit == DAY else ((numbers * unit).round(6), "z")
            return [(origin + timedelta(seconds=second)).isoformat(" ") + zone for second in seconds.tolist()]
    return None


def _serial_seconds(cells: Sequence[str], serials: Array) -> Array:
    """A serial is printed to a few decimals of a day. Take whole minutes if they agree with all that is printed."""
    decimals = max(len(cell.replace(",", ".").partition(".")[2]) for cell in cells)
    seconds, rounding = serials * DAY, max(DAY * 10.0**-decimals, 0.01)
    minutes = 60 * (seconds / 60).round()
    return minutes if np.abs(minutes - seconds).max() <= rounding else seconds.round()


def _sample(cells: Sequence[str], form: Form) -> stamps.Stamp:
    found = (stamps.split(cell) for cell in _as_stamps(cells, form) or cells)
    return max((stamp for stamp, _ in zip(filter(None, found), range(3))), key=lambda stamp: len(stamp.clock))


def _mostly_times(cells: Sequence[str]) -> bool:
    spread = cells[:: max(len(cells) // 100, 1)]
    return 2 * sum(kind(cell) == TIME for cell in spread) >= len(spread)


def _field(layout: Layout, column: int) -> str | None:
    return next((name for name, words in _FIELDS.items() if re.fullmatch(words, layout.label(column), re.I)), None)


def _counts_a_day(layout: Layout, column: int) -> bool:
    cells = layout.columns[column]
    return all(map(str.isdecimal, cells)) and 23 <= max(map(int, cells)) <= 25


def _monotone(cells: Sequence[str]) -> bool:
    try:
        steps = np.diff(np.array([cell.replace(",", ".") for cell in cells], float))
    except ValueError:
        return False
    return bool((steps > 0).all() or (steps < 0).all())
