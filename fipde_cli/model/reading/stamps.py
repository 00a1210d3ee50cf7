"""The syntax of one time stamp: a date, a clock time, a zone, and perhaps the end of a range.

What a stamp means may depend on the other cells of its column, which `times` decides.
"""

import re
import unicodedata
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from fipde_cli.model.reading.text import MINUS_SIGNS

# The beginnings of the months' names in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mag mei", "jun juin giu", "jul juil lug",
    "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_MONTH_NUMBERS = {start: number for number, starts in enumerate(_MONTHS, 1) for start in starts.split()}
_NAME = rf"(?:{'|'.join(_MONTH_NUMBERS)})[a-z]{{0,7}}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|er|\.)?"
_DATES = {
    "week": r"\d{4}[-/. ]?k?w\d\d?(?:-?\d)?|(?:kw|cw|wk?|week) ?\d\d?[-/, ]+\d{4}",
    "quarter": r"\d{4}[-/ ]?q\d|q\d[-/ ]?\d{4}",
    "numbers": r"\d{1,4}[-/.年] ?\d\d?[-/.月] ?\d{1,4}[.日]?|\d{8}",
    "named": rf"(?:\d{{4}}|{_DAY})[-/ ]?(?:de |of )?{_NAME},?[-/ ]?(?:de )?(?:\d{{4}}|\d\d?)"
    rf"|{_NAME}[-/ ]{_DAY},?[-/ ](?:\d{{4}}|\d\d)",
    "month": rf"\d{{4}}(?:[-/年]|[- ]?m)\d\d?月?|\d\d?[-/]\d{{4}}|{_NAME}[-/ ]?(?:\d{{4}}|\d\d)|\d{{4}}[-/ ]{_NAME}",
}
_DATE = "|".join(f"(?:{pattern})" for pattern in _DATES.values())
_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,? +)?"
_HALF = r" ?[ap]\.?m\.?"
_CLOCK_ALONE = rf"\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?:{_HALF})?|h(?:\d\d)?|(?:\.\d\d)?{_HALF})(?: uhr)?"
_CLOCK = rf"{_CLOCK_ALONE}|\d\d?\.\d\d(?:\.\d\d)?|\d{{6}}|\d{{4}}|\d\d?"
_ZONE = r"(?: ?\(?(?:z|utc|gmt|[a-z]{1,3}t|mes?z)\)?)?(?: ?[-+]\d\d?(?::?\d\d)?\)?)?(?: ?\[[\w/+-]+\])?"
_POINT = (
    rf"{_WEEKDAY}(?P<date>{_DATE})(?:(?:[t_:]|,? +(?:at |- )?)(?P<clock>{_CLOCK}))?|(?P<alone>{_CLOCK_ALONE})"
    rf"(?:,? +(?P<after>{_DATE}))?"
)
_END = re.sub(r"\?P<\w+>", "?:", _POINT)
_STAMP = re.compile(
    rf"(?:{_POINT})(?P<zone>{_ZONE})(?:(?: ?- ?| to | bis |/)(?P<end>{_END})(?P<end_zone>{_ZONE}))?|"
    r"(?P<from>\d\d?) ?- ?(?P<to>\d\d?)|"
    r"(?:(?P<days>\d{1,5}) days?,? )?(?P<hours>\d{1,5})(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?)"
)
_CENTURY_TURNS = 69  # Two-digit years from here on are in the 1900s, as POSIX has it.


class Stamp(NamedTuple):
    """Each part is text, and empty if absent. `-01:00` after a clock stays in `zone`, though it may end a range."""

    date: str
    clock: str
    zone: str
    end: str


def split(cell: str) -> Stamp | None:
    cell = cell.lower()
    if not cell.isascii():
        letters = unicodedata.normalize("NFKD", cell.translate(MINUS_SIGNS))
        cell = "".join(letter for letter in letters if not unicodedata.combining(letter))
    if not (found := _STAMP.fullmatch(cell)):
        return None
    if found["from"]:
        return Stamp("", found["from"], "", found["to"])
    if found["hours"]:  # an elapsed time
        return Stamp("", f"{24 * int(found['days'] or 0) + int(found['hours'])}{found['rest']}", "", "")
    day, clock, alone, after, zone, end, end_zone = found.group(
        "date", "clock", "alone", "after", "zone", "end", "end_zone"
    )
    zone = (zone or end_zone or "").strip()  # `DST` only flags the repeated hour, which the order of the rows shows.
    return Stamp(day or after or "", clock or alone or "", "" if zone == "dst" else zone, end or "")


def date_kind(text: str) -> str:
    return next(kind for kind, pattern in _DATES.items() if re.fullmatch(pattern, text))


def day_number(text: str, order: str) -> int | None:
    """Return the proleptic ordinal of the date, or None if there is no such day. A period counts by its first day.

    The `order` matters only where the text leaves it open.
    """
    kind, numbers = date_kind(text), re.findall(r"\d+", text)
    name = re.search(_NAME, re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", text))
    try:
        if kind in ("week", "quarter", "month"):
            return _period(kind, numbers, _month(name[0]) if name else None).toordinal()
        if name:
            numbers.insert(1, str(_month(name[0])))
            order = "year-first" if order == "year-first" and text[0].isdigit() else "day-first"
        elif len(numbers) == 1:
            cut = 4 if text.startswith(("19", "20")) and order != "month-first" and text[4:6] <= "12" else 2
            numbers = [text[:cut], text[cut : cut + 2], text[cut + 2 :]]
        if len(numbers[0]) == 4 or (order == "year-first" and len(numbers[2]) < 4):
            year, month, day = numbers
        elif order == "year-first":
            return None
        else:
            day, month, year = numbers if order == "day-first" else (numbers[1], numbers[0], numbers[2])
        return date(_year(year), int(month), int(day)).toordinal()
    except ValueError:
        return None


def _period(kind: str, numbers: list[str], month: int | None) -> date:
    year = max(numbers, key=len)
    numbers.remove(year)
    if kind == "week":
        week, *day = numbers if len(numbers[0]) < 3 else (numbers[0][:2], numbers[0][2])
        return date.fromisocalendar(int(year), int(week), int(day[0]) if day else 1)
    return date(_year(year), month or (3 * int(numbers[0]) - 2 if kind == "quarter" else int(numbers[0])), 1)


def _month(name: str) -> int:
    return _MONTH_NUMBERS.get(name[:4]) or _MONTH_NUMBERS[name[:3]]


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else int(text) + (1900 if int(text) >= _CENTURY_TURNS else 2000)


@lru_cache(maxsize=4096)
def clock_seconds(text: str) -> float | None:
    """Return the seconds since midnight, or None if no clock shows this. 24:00 is the next midnight."""
    digits, half = re.match(r"[\d:.,h]*", text)[0], re.search(r"[ap](?=\.?m)", text)  # type: ignore[index]
    if digits.isdigit() and len(digits) > 2:
        parts = [digits[:2], digits[2:4], digits[4:]]
    else:
        parts = re.split("[:.h]", digits, maxsplit=2)
    hour, minute, second = (float(part.replace(",", ".") or 0) for part in [*parts, "", ""][:3])
    if (half and hour > 12) or minute >= 60 or second >= 61:
        return None
    if half:
        hour = hour % 12 + (12 if half[0] == "p" else 0)
    return 3600 * hour + 60 * minute + second
