"""Times as people write them, as seconds since the first."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from fipde_cli.errors import InputError, quoted

UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "year": 365.25 * 86400}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?\s*(?P<half>[ap]\.?m\.?)?"
_ZONE = r"\s*(?:z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
    r"(?P<first>\d{1,2})[-/.](?P<other>\d{1,2})[-/.](?P<year>\d{4}|\d\d)",
    r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?[- ](?P<name>[a-z]{3})[a-z]*\.?,?[- ](?P<year>\d{4}|\d\d)",
    r"(?P<name>[a-z]{3})[a-z]*\.? (?P<day>\d{1,2})(?:st|nd|rd|th)?,? (?P<year>\d{4})",
)
_FORMS = [re.compile(rf"{_WEEKDAY}{date}(?:(?:t|,?\s+(?:at )?){_CLOCK}{_ZONE})?") for date in _DATES]
_FORMS.append(re.compile(rf"(?=.*[:hm]){_CLOCK}{_ZONE}"))


def is_timestamp(cell: str) -> bool:
    return _fields(cell) is not None


def elapsed(cells: Sequence[str], lines: Sequence[int], file: str) -> list[float]:
    """Where day and month could be either way round, the file must settle their order."""
    found: list[dict[str, str]] = []
    for cell, line in zip(cells, lines):
        if (fields := _fields(cell)) is None:
            raise InputError(
                f"{file}, line {line}: {quoted(cell)} is not a time. Write it as 2024-03-31 14:00, or 14:00."
            )
        if found and ("year" in fields) != ("year" in found[0]):
            raise InputError(f"{file}, line {line}: some of the times have a date and some have none.")
        found.append(fields)
    readings, failures = [], []
    for day_first in (True, False) if any("first" in fields for fields in found) else (True,):
        moments = [_moment(fields, day_first) for fields in found]
        if valid := [moment for moment in moments if moment] if all(moments) else []:
            readings.append([(moment - valid[0]).total_seconds() for moment in valid])
        else:
            failures.append(moments.index(None))
    if not readings:
        raise InputError(
            f"{file}, line {lines[max(failures)]}: {quoted(cells[max(failures)])} is not a real date and time."
        )
    rising = [times for times in readings if all(p < q for p, q in pairwise(times))]
    if rising[1:] and rising[0] != rising[1]:
        raise InputError(
            f"{file}: the order of day and month is ambiguous in {quoted(cells[0])} to {quoted(cells[-1])}, since no "
            "day is above 12. Write the dates as 2024-03-31."
        )
    return (rising or readings)[0]


def _fields(cell: str) -> dict[str, str] | None:
    for form in _FORMS:
        if match := form.fullmatch(cell.lower()):
            return {name: text for name, text in match.groupdict().items() if text}
    return None


def _moment(fields: dict[str, str], day_first: bool) -> datetime | None:
    def whole(name: str, otherwise: int = 0) -> int:
        return int(fields.get(name, otherwise))

    with suppress(ValueError, OverflowError):
        day, month = (whole("first"), whole("other"))[:: 1 if day_first else -1]
        month = _MONTHS.index(fields["name"]) + 1 if "name" in fields else whole("month", month if day else 1)
        year, hour = whole("year", 2000), whole("hour")
        date = datetime(
            year + 2000 if year < 100 else year, month, whole("day", day or "first" not in fields), tzinfo=UTC
        )
        if hour <= (12 if "half" in fields else 24) and whole("minute") < 60:
            hour = hour % 12 + (12 if fields["half"].startswith("p") else 0) if "half" in fields else hour
            zone = (60 * whole("hours") + whole("minutes")) * (-1 if fields.get("sign") == "-" else 1)
            seconds = float(fields.get("second", "0").replace(",", "."))
            return date + timedelta(hours=hour, minutes=whole("minute") - zone, seconds=seconds)
    return None
