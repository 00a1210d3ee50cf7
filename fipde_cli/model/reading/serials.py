"""Numbers that stand for moments: compact dates, a spreadsheet's serials, and epoch times."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.reading.form import UNITS, Form
from fipde_cli.model.reading.times import HOUR
from fipde_cli.model.reading.zones import DAY

# Numbers that stand for moments: their range, from about 1954 or 1973 to 2100, their origin, and their unit in seconds.
_SERIALS = (2e4, 73_000, datetime(1899, 12, 30), DAY)
_EPOCHS = tuple((1e8 * k, 4.2e9 * k, datetime(1970, 1, 1), 1 / k) for k in (1, 1e3, 1e6, 1e9))
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(?:([0-3]\d)((?:[0-2]\d)(?:[0-5]\d){0,2})?)?")


def as_stamps(cells: Sequence[str], form: Form) -> list[str] | None:
    """Return the column as time stamps, if all of its numbers are of one of these kinds."""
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
