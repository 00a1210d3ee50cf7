"""Which columns of a file hold the argument of a series, and what they say.

Every column or group of columns that could be the time is read. They must agree, or the user must choose by `time`.
"""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted
from fipde_cli.model.reading import stamps, times
from fipde_cli.model.reading.cells import NUMBER, TIME
from fipde_cli.model.reading.fields import FIELDS, carried_down, field, mostly_times, stamps_of
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.layout import Layout
from fipde_cli.model.reading.matrix import is_index
from fipde_cli.model.reading.serials import as_stamps
from fipde_cli.model.reading.times import Axis, Column

Group = tuple[int, ...]  # columns that give a time together

_TIME_WORDS = "|".join(FIELDS[name] for name in ("year", "month", "day", "hour", "minute"))
_TIME_LABEL = re.compile(rf"(t|time|zeit|temps|seconds?|{_TIME_WORDS})s?\b.*", re.IGNORECASE)


def candidates(layout: Layout, form: Form, value: int | None) -> list[Group]:
    """Return the groups of columns that may be the argument, the likeliest first. `value` is not among them."""
    if form.time:
        return [tuple(map(layout.find, form.time))]
    free = [i for i in range(len(layout.columns)) if i != value]
    numeric = [i for i in free if NUMBER in layout.kinds[i] and TIME not in layout.kinds[i]]
    labelled = [i for i in numeric if _TIME_LABEL.fullmatch(layout.label(i))]
    first = 1 if is_index(layout) and labelled else 0
    stamped = [i for i in free if TIME in layout.kinds[i] and mostly_times(layout.columns[i])]
    if form.unit:
        stamped += [i for i in numeric if i in (first, *labelled) and as_stamps(layout.columns[i], form)]
    elif stamped and first in labelled and _monotone(layout.columns[first]):
        return [(first,)]  # Without a unit, the stamps beside a column of plain times are only for the eye.
    if stamped:
        return _stamped_groups(layout, form, sorted(stamped), [i for i in numeric if i not in stamped], value)
    fields = {name: i for name in FIELDS for i in reversed(numeric) if field(layout, i) == name}
    if form.unit and "year" in fields and fields.keys() & {"month", "day of the year"}:
        if "day" in fields:
            fields.pop("day of the year", None)
        elif "day of the year" in fields:
            fields.pop("month", None)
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
    hours = [i for i in numeric if field(layout, i) == "hour"]
    periods = [i for i in numeric if field(layout, i) == "period"]
    # Beside an hour, a period with few values is a part of that hour.
    minutes = [i for i in numeric if field(layout, i) == "minute"]
    minutes += [i for i in periods if hours and 1 < len(set(layout.columns[i])) <= 12]
    hours = hours if minutes else hours + periods
    groups: list[Group] = []
    for i in (i for i in stamped if samples[i].date):
        cells = carried_down(layout.columns[i])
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
        if any(_ends_of(layout, starts, group) for starts, _ in found):
            continue
        try:
            found.append((group, _read(layout, form, group, unfilled)))
        except times.ZoneNeeded as error:  # Another column may have the same times in UTC.
            without_zone = without_zone or error
    if without_zone and not found:
        raise without_zone
    for (group, axis), (other, rival) in combinations(found, 2):
        same = axis.places.shape == rival.places.shape and np.allclose(axis.places, rival.places, rtol=1e-9, atol=0)
        if not same:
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
    cells = as_stamps(first, form) if form.unit else None
    if len(group) == 1 and not cells and not mostly_times(first):
        (places,) = layout.numbers(group, form)
        return times.in_order(
            Column(file, lines, written, [], unfilled, sort=form.sort), np.arange(len(lines)), places, local=False
        )
    if form.unit is None:
        raise InputError(
            f"{file} has timestamps, such as {quoted(written[0])}. Give the model's unit of time, as in `unit: hour`."
        )
    found, periods = stamps_of(layout, form, group)
    if re.search(r"(?<![a-z])(utc|gmt)(?![a-z+-])", layout.label(group[-1]), re.IGNORECASE):
        found = [stamp._replace(zone=stamp.zone or "z") for stamp in found]
    return times.elapsed(Column(file, lines, written, found, unfilled, periods, form.sort), form)


def _sample(cells: Sequence[str], form: Form) -> stamps.Stamp:
    found = (stamps.split(cell) for cell in as_stamps(cells, form) or cells)
    return max((stamp for stamp, _ in zip(filter(None, found), range(3))), key=lambda stamp: len(stamp.clock))


def _counts_a_day(layout: Layout, column: int) -> bool:
    cells = layout.columns[column]
    return all(map(str.isdecimal, cells)) and 23 <= max(map(int, cells)) <= 25


def _monotone(cells: Sequence[str]) -> bool:
    try:
        steps = np.diff(np.array([cell.replace(",", ".") for cell in cells], float))
    except ValueError:
        return False
    return bool((steps > 0).all() or (steps < 0).all())
