"""What the user may say about a data file, where the file itself does not settle how it is read."""

from dataclasses import dataclass

# Each unit of time in seconds. Months follow the calendar, and have this length only on average.
UNITS = {
    "second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "month": 365.25 * 86400 / 12,
    "year": 365.25 * 86400,
}  # fmt: skip
DATE_ORDERS = ("day-first", "month-first", "year-first")


@dataclass(frozen=True)
class Form:
    column: str | None = None
    time: tuple[str, ...] = ()
    unit: str | None = None
    zone: str | None = None
    dates: str | None = None
    steps: bool = False
    sort: bool = False
    skip_missing: bool = False
    decimal: str | None = None
    sheet: str | None = None
    header: bool | None = None
    encoding: str | None = None
