"""A column of time stamps as elapsed seconds. The order of day and month, and the zone, come from all of its cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted
from fipde_cli.model.reading import stamps, zones
from fipde_cli.model.reading.form import DATE_ORDERS, UNITS, Form
from fipde_cli.model.reading.stamps import Stamp
from fipde_cli.model.reading.zones import DAY

HOUR = 3600
_ABOUT_A_YEAR = 360  # days. Dates that are so far apart may have the year where the day was taken to be.
_MONTHS_IN = {"month": 1, "quarter": 3}


class ZoneNeeded(InputError):
    """Local times that cannot be read without their zone."""


@dataclass(frozen=True)
class Column:
    """The times of a file's rows, as they were written."""

    file: str
    lines: Sequence[int]
    cells: Sequence[str]
    stamps: Sequence[Stamp]
    unfilled: Array  # which rows have no value
    periods: Array | None = None  # the seconds that a column of numbered hours adds to each date
    sort: bool = False  # whether the rows may come in any order

    def error(self, row: int, fault: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self.file}, line {self.lines[row]}: {quoted(self.cells[row])} {fault}")


@dataclass(frozen=True)
class Axis:
    """The file's `rows` in rising order, their `places`, and where the last row's period ends, if it says so."""

    rows: Array
    places: Array
    end: float | None = None


def split_all(cells: Sequence[str], lines: Sequence[int], file: str) -> list[Stamp]:
    known = {cell: stamps.split(cell) for cell in set(cells)}
    if None in known.values():
        line, cell = next((line, cell) for line, cell in zip(lines, cells) if known[cell] is None)
        raise InputError(f"{file}, line {line}: {quoted(cell)} is not a time. Write it as 2024-03-31 14:00, or 14:00.")
    return _ranges_or_offsets([stamp for cell in cells if (stamp := known[cell])])


def _ranges_or_offsets(found: list[Stamp]) -> list[Stamp]:
    """Decide what `-01:00` is in `00:00-01:00`. Offsets differ by an hour at most, and ranges follow one another."""
    ends = {zone: stamps.clock_seconds(zone[1:]) for zone in {s.zone for s in found} if re.fullmatch(r"-[\d:]+", zone)}
    if not ends or None in ends.values():
        return found
    spread = max(filter(None, ends.values()), default=0) - min(end or 0 for end in ends.values())
    pairs = [(s.zone, stamps.clock_seconds(after.clock or "0")) for s, after in pairwise(found[:4])]
    follow = all(zone in ends and (ends[zone] or 0) % DAY == start for zone, start in pairs)
    if spread <= HOUR and not (follow and len(ends) > 1):
        return found
    return [s._replace(zone="", end=s.zone[1:]) if s.zone in ends else s for s in found]


def elapsed(column: Column, form: Form) -> Axis:
    """Return the times in the form's unit, from the earliest."""
    assert form.unit
    dated = [bool(stamp.date) for stamp in column.stamps]
    if any(dated) != all(dated):
        raise InputError(
            f"{column.file}, line {column.lines[dated.index(not dated[0])]}: some of the times have a date and some "
            "have none."
        )
    clocks = _clocks(column)
    if not dated[0]:
        rows = np.arange(len(clocks))
        axis = in_order(column, rows, _past_midnight(clocks) - _stated(column, form, clocks)[0], local=False)
        return _in_unit(_with_end(column, axis, ""), form.unit)
    order, days, axis = _dated(column, form, clocks)
    kind = stamps.date_kind(column.stamps[0].date)
    if form.unit == "month" or (form.unit == "year" and kind in _MONTHS_IN):
        return _in_months(axis, days * DAY + clocks, 12 if form.unit == "year" else 1, _MONTHS_IN.get(kind))
    return _in_unit(_with_end(column, axis, order), form.unit)


def _clocks(column: Column) -> Array:
    seconds = [stamps.clock_seconds(stamp.clock) if stamp.clock else 0.0 for stamp in column.stamps]
    # Without a date, the hours may count on beyond a day.
    wrong = [s is None or (s >= DAY + HOUR and bool(stamp.date)) for s, stamp in zip(seconds, column.stamps)]
    if any(wrong):
        raise column.error(wrong.index(True), "is not a real date and time.")
    return np.array(seconds) + (0 if column.periods is None else column.periods)


def _past_midnight(clocks: Array) -> Array:
    """Clock times without dates go on into the next day where that keeps their usual step."""
    steps = np.diff(clocks)
    usual = np.median((steps + DAY / 2) % DAY - DAY / 2)
    wraps = np.sign(usual) * (steps + np.sign(usual) * DAY == usual)
    return clocks + DAY * np.r_[0, np.cumsum(wraps)]


def _dated(column: Column, form: Form, clocks: Array) -> tuple[str, Array, Axis]:
    """Return the one order of day, month and year that gives a time axis, with its days and that axis."""
    readings, impossible = _orders(column, form)
    if not readings:
        raise column.error(max(impossible), "is not a real date and time.")
    found, errors = {}, []
    for order, days in readings.items():
        try:
            found[order] = _axis(column, form, days, clocks)
        except InputError as error:
            errors.append(error)
    # A clock change is a likelier cause than another order of the dates.
    if errors and (not found or isinstance(errors[0], ZoneNeeded)):
        raise errors[0]
    found = {order: axis for order, axis in found.items() if axis.rows[0] == 0 and not column.sort} or found
    if "year-first" in found and len(found) > 1:
        yearly = [np.abs(np.diff(readings[o])).max() >= _ABOUT_A_YEAR for o in found if o != "year-first"]
        if not all(yearly) or form.unit == "year":
            del found["year-first"]
    (order, axis), *rest = found.items()
    for other, rival in rest:
        if not np.array_equal(axis.places - axis.places[0], rival.places - rival.places[0]):
            spans = [" to ".join(str(date.fromordinal(readings[o][i])) for i in (0, -1)) for o in (order, other)]
            what = "day and year" if other == "year-first" else "day and month"
            raise InputError(
                f"{column.file}: the order of {what} is ambiguous in {quoted(column.cells[0])} to "
                f"{quoted(column.cells[-1])}. Give `dates: {order}` for {spans[0]}, or `dates: {other}` for {spans[1]}."
            )
    short_year = stamps.date_kind(text := column.stamps[0].date) == "month" and not re.search(r"\d{4}", text)
    if short_year and np.diff(axis.places).max() >= _ABOUT_A_YEAR * DAY:
        raise column.error(0, "may be a month and its year, or a day with no year. Write the year in full.")
    return order, readings[order], axis


def _orders(column: Column, form: Form) -> tuple[dict[str, Array], list[int]]:
    """Return the days under each order that makes all dates real, and the first impossible row under the others."""
    texts = [stamp.date for stamp in column.stamps]
    readings: dict[str, Array] = {}
    impossible = []
    for order in [form.dates] if form.dates else DATE_ORDERS:
        known = {text: stamps.day_number(text, order) for text in set(texts)}
        days = [known[text] for text in texts]
        if None in known.values():
            impossible.append(days.index(None))
        elif not any(np.array_equal(np.array(days), other) for other in readings.values()):
            readings[order] = np.array(days)
    if "day-first" in readings and re.match(r"\d+\.", texts[0]):  # No convention has points and the month first.
        readings.pop("month-first", None)
    return readings, impossible


def _axis(column: Column, form: Form, days: Array, clocks: Array) -> Axis:
    rows = np.arange(len(days))
    if days[0] > days[-1] or (days[0] == days[-1] and clocks[0] > clocks[-1]):
        within = np.diff(clocks)[np.diff(days) == 0]
        hours_rise = within.size and np.median(within) > 0 and (np.diff(days) <= 0).all()
        rows = np.argsort(days, kind="stable") if hours_rise else rows[::-1]
    local = days * DAY + clocks
    rows = np.argsort(local, kind="stable") if column.sort else rows
    offsets, unstated = _stated(column, form, local)
    whole_days = not clocks.any() and UNITS[form.unit or "day"] >= DAY
    if not form.zone or not unstated.any() or whole_days:
        axis = in_order(column, rows, local - offsets, local=bool(unstated.all()), turned=True)
        if unstated.all() and not form.zone:
            _refuse_skipped_hour(column, axis)
        return axis
    return _in_zone(column, zones.named(form.zone), rows, local, np.where(unstated, np.nan, offsets), days)


def _in_zone(column: Column, zone: ZoneInfo, rows: Array, local: Array, stated: Array, days: Array) -> Axis:
    """Of the ways to name the periods of a day on which the clocks change, take the one that gives even steps.

    A period may be named by the clock at its start or at its end. Numbered hours may also be counted as they pass.
    """
    readings = [_by_the_clock(column, zone, rows, local, stated)]
    if column.periods is not None:
        readings.append((rows, local - zones.offsets(zone, days * float(DAY))[0], None))
    elif len(rows) > 2 and 0 < (step := float(np.median(np.diff(local[rows])))) <= HOUR:
        readings.append(_by_the_clock(column, zone, rows, local - step, stated))

    def faults(reading: tuple[Array, Array, int | None]) -> int:
        return _irregular(reading[1][reading[0]]) + (0 if reading[2] is None else 1)

    # The first reading is the plain one, so another must be flawless or mend one that is impossible.
    plain, *others = readings
    possible = plain[2] is None and (np.diff(plain[1][plain[0]]) > 0).all()
    better = [
        r for r in others if (faults(r) < faults(plain) if column.periods is not None else not (possible or faults(r)))
    ]
    kept, times, never = (better or [plain])[0]
    if never is not None:
        raise column.error(never, f"never was in {zone}, where the clocks went forward then. Check the `zone`.")
    return in_order(column, kept, times, local=False, turned=True)


def _by_the_clock(
    column: Column, zone: ZoneInfo, rows: Array, local: Array, stated: Array
) -> tuple[Array, Array, int | None]:
    """Return the rows that are kept, all rows' elapsed times, and the first row whose time never was."""
    before, after = zones.offsets(zone, local)
    skipped, latest = np.isnan(stated) & (before < after), np.maximum.accumulate(local[rows])
    again = np.empty(len(rows), bool)
    again[rows] = np.r_[False, local[rows][1:] <= latest[:-1]]
    times = local - np.where(np.isnan(stated), np.where(again, after, before), stated)
    kept = rows[~(skipped & column.unfilled)[rows]]  # Some exports keep an empty row for the hour that never was.
    return kept, times, next(iter(np.flatnonzero(skipped & ~column.unfilled).tolist()), None)


def _irregular(times: Array) -> int:
    steps = np.diff(times)
    return int((steps != np.sort(steps)[len(steps) // 2]).sum()) if len(steps) else 0


def _stated(column: Column, form: Form, local: Array) -> tuple[Array, Array]:
    """Return the offsets from UTC that the stamps state, and which rows state none."""
    texts = [stamp.zone for stamp in column.stamps]
    known = {text: zones.stated_offset(text) if text else 0.0 for text in set(texts)}
    if names := sorted(text for text, offset in known.items() if offset is None):
        zone, row = zones.named(form.zone) if form.zone else None, texts.index(names[0])
        found = zones.abbreviated_offsets(names, local[row], zone, absolute=len(names) < len(known))
        if zone and len(known) == 1 and not zones.abbreviated_offsets(names, local[row], zone, absolute=True):
            return np.zeros(len(texts)), np.ones(len(texts), bool)  # a name for both seasons, such as ET
        if found is None or ("" in known and not zone):
            fault = (
                f"is not a time in {zone}." if zone else "leaves its zone open. Name it, as in `zone: Europe/Berlin`."
            )
            raise column.error(row, fault, ZoneNeeded)
        known |= found
    return np.array([known[text] for text in texts]), np.array([not text for text in texts])


def in_order(column: Column, rows: Array, times: Array, local: bool, turned: bool = False) -> Axis:
    """The rows may rise or fall, unless they have been `turned` already. `local` times have no zone."""
    if column.sort:
        rows = rows[np.argsort(times[rows], kind="stable")]
    elif not turned and np.median(np.diff(times)) < 0:
        rows = rows[::-1]
    steps = np.diff(times[rows])
    for step in np.flatnonzero(steps <= 0)[:1].tolist():
        above, row = sorted(rows[step : step + 2])
        repeated = times[row] in times[:row]
        way = "before" if times[row] < times[above] else "after"
        fault = "is repeated" if repeated else f"comes {way} {quoted(column.cells[above])} above it"
        if (
            local
            and steps[step] > -HOUR
            and (repeated or column.periods is not None)
            and 2 * (steps > 0).sum() > len(steps)
        ):
            hint = "If the clocks went back then, name the zone of the local times, as in `zone: Europe/Berlin`."
            raise column.error(row, f"{fault}. {hint}", ZoneNeeded)
        hint = "" if repeated else " If the rows are only shuffled, give `sort: true`."
        raise column.error(row, f"{fault}. The times must be sorted, with none twice.{hint}")
    return Axis(rows, times[rows])


def _refuse_skipped_hour(column: Column, axis: Axis) -> None:
    """An hour that is absent when the clocks of some zone went forward may not have passed at all."""
    steps = np.diff(axis.places)
    if (usual := min(np.median(steps), HOUR)) not in steps:
        return
    gaps = np.flatnonzero(steps == usual + HOUR)
    spans = [(axis.places[gap], axis.places[gap + 1]) for gap in gaps]
    if column.periods is not None:  # Counted hours lack the day's last, whenever the clocks changed.
        spans = [(start // DAY * DAY, end) for start, end in spans]
    if (index := zones.clocks_go_forward(spans)) is not None:
        raise column.error(
            axis.rows[gaps[index] + 1],
            "skips an hour, at a time when some clocks went forward. If these did, name their zone, as in "
            "`zone: Europe/Berlin`. If the hour passed and only lacks its rows, give `zone: UTC`.",
            ZoneNeeded,
        )


def _with_end(column: Column, axis: Axis, order: str) -> Axis:
    """Add the end of the last row's period, where that row is a month, a quarter or a range of clock times."""
    last, length = column.stamps[axis.rows[-1]], None
    start = stamps.day_number(last.date, order) if last.date else None
    if last.end and last.clock:
        end = stamps.split(last.end) or Stamp("", last.end, "", "")
        seconds = [stamps.clock_seconds(stamp.clock or "0") or 0 for stamp in (last, end)]
        days = (stamps.day_number(end.date, order) or start) - start if end.date and start else None
        length = (seconds[1] - seconds[0]) % DAY if days is None else days * DAY + seconds[1] - seconds[0]
    elif start and (months := _MONTHS_IN.get(stamps.date_kind(last.date))):
        day = date.fromordinal(start)
        year, month = divmod(12 * day.year + day.month - 1 + months, 12)
        length = (date(min(year, date.max.year), month + 1, 1) - day).days * DAY
    return replace(axis, end=axis.places[-1] + length) if length and length > 0 else axis


def _in_unit(axis: Axis, unit: str) -> Axis:
    end = None if axis.end is None else (axis.end - axis.places[0]) / UNITS[unit]
    return Axis(axis.rows, (axis.places - axis.places[0]) / UNITS[unit], end)


def _in_months(axis: Axis, local: Array, per_unit: int, period: int | None) -> Axis:
    """Count the months of the calendar. Rows on the last day of each month are whole months apart too."""
    moments = np.datetime64("0001-01-01") + (local[axis.rows] - DAY).round().astype("timedelta64[s]")
    next_days = moments + np.timedelta64(1, "D")
    if (next_days == next_days.astype("datetime64[M]")).all():
        moments = next_days
    months = moments.astype("datetime64[M]")
    starts, ends = (month.astype("datetime64[s]") for month in (months, months + np.timedelta64(1, "M")))
    within = moments - starts
    places = months.astype(float) + (0 if (within == within[0]).all() else within / (ends - starts))
    places = (places - places[0]) / per_unit
    return Axis(axis.rows, places, places[-1] + period / per_unit if period else None)
