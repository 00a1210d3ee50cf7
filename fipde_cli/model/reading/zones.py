"""Local times as elapsed times, by the IANA database of zones. A local time is in seconds since the year 1."""

import re
from collections.abc import Collection, Iterator
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted, suggest

DAY = 86400
_UNIVERSAL = ("z", "utc", "gmt", "ut")
_GERMAN = {"mez": "cet", "mesz": "cest"}
_HALF_YEAR = 182 * DAY


def named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = sorted(available_timezones())
    for candidate in known:
        if name.casefold().replace(" ", "_") in (candidate.casefold(), candidate.casefold().rpartition("/")[2]):
            return ZoneInfo(candidate)
    hint = suggest(name, known, 0.7)
    raise InputError(
        f"{quoted(name)} is not a time zone. {hint if hint.startswith('Did') else 'Write one such as Europe/Berlin.'}"
    )


def moment(local: float) -> datetime:
    # The first and last days are kept clear, so that no offset leaves the calendar.
    return datetime.min + timedelta(seconds=min(max(local - DAY, 2 * DAY), (datetime.max.toordinal() - 3) * DAY))


def _offset(zone: ZoneInfo, local: float, fold: int = 0) -> float:
    return (zone.utcoffset(moment(local).replace(fold=fold)) or timedelta()).total_seconds()


def offsets(zone: ZoneInfo, local: Array) -> tuple[Array, Array]:
    """Return the offsets from UTC before and after a change of the clock at each time. Mostly they are equal.

    The first is the greater where the time occurs twice, and the smaller where it is skipped.
    """
    days, index = np.unique(local // DAY, return_inverse=True)
    # Only the days between different offsets need a look at each of their times.
    starts, ends = (np.array([_offset(zone, (day + shift) * DAY) for day in days]) for shift in (-1, 2))
    before, after = starts[index], starts[index]
    for row in np.flatnonzero((starts != ends)[index]):
        before[row], after[row] = _offset(zone, local[row]), _offset(zone, local[row], 1)
    return before, after


def stated_offset(text: str) -> float | None:
    """Return the offset of a suffix such as `+02:00`, `Z` or `UTC-5`. A name such as `CEST` has none by itself."""
    if found := re.search(r"([-+])(\d\d?):?(\d\d)?\)?(?: ?\[|$)", text):
        return (3600 * int(found[2]) + 60 * int(found[3] or 0)) * (-1 if found[1] == "-" else 1)
    return 0.0 if text.strip("() ") in _UNIVERSAL else None


def abbreviated_offsets(
    texts: Collection[str], local: float, zone: ZoneInfo | None, absolute: bool
) -> dict[str, float] | None:
    """Return the offsets of names such as `cet` and `cest`, or None if the zones that use them all disagree.

    Unless `absolute`, only their differences matter, so one name alone needs no zone.
    """
    names = [_GERMAN.get(name := text.strip("() "), name) for text in texts]
    if len(set(names)) == 1 and not absolute:
        return dict.fromkeys(texts, 0.0)
    found = set()
    for candidate in [zone] if zone else _all_zones():
        times = (local, local + _HALF_YEAR / 2, local + _HALF_YEAR, local - _HALF_YEAR / 2)
        used = {(candidate.tzname(moment(time)) or "").lower(): _offset(candidate, time) for time in times}
        if used.keys() >= set(names):
            found.add(tuple(used[name] - (0 if absolute else used[names[0]]) for name in names))
    return dict(zip(texts, found.pop())) if len(found) == 1 else None


def clocks_go_forward(spans: Collection[tuple[float, float]]) -> int | None:
    """Return the first of the spans of local time in which the clocks of some zone skip an hour."""
    zones = list(_all_zones()) if spans else []
    for index, (start, end) in enumerate(spans):
        # Clocks are changed from Friday to Sunday. Leaving out the other days saves most of the work.
        weekend = max(moment(start).weekday(), moment(end).weekday()) >= 4
        if weekend and any(_offset(zone, end, 1) > _offset(zone, start) for zone in zones):
            return index
    return None


def _all_zones() -> Iterator[ZoneInfo]:
    return map(ZoneInfo, sorted(available_timezones()))
