"""`NAME=VALUES` on a command line, where VALUES is `0,0.5,1` or `LO:HI:COUNT`."""

import math
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.iteration.settings import OPTIONS, read_count, read_options
from fipde_cli.model.language.expand import read_number

MOST_POINTS = 100_000

Grid = dict[str, list[Any]]


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise InputError(f"{flag} takes NAME=VALUE, not {quoted(text)}.")
    return unicodedata.normalize("NFKC", name).strip().replace("-", "_"), value.strip()


def read_grid(texts: Iterable[str], flag: str, parameters: Collection[str], settings: bool) -> Grid:
    """A name is a parameter if the model has one of that name, and otherwise a setting."""
    grid: Grid = {}
    for text in texts:
        name, spec = split_assignment(text, flag)
        known = [*parameters, *(OPTIONS if settings else ())]
        if name not in known:
            kind = "parameter or setting" if settings else "parameter"
            raise InputError(f"{flag}: there is no {kind} {quoted(name)}. {suggest(name, known)}")
        if name in grid:
            raise InputError(f"{flag} names '{name}' twice. List its values once, as in {name}=1,2,3.")
        words = name not in parameters and OPTIONS[name].kind is str
        items: list[Any] = [item.strip() for item in spec.split(",")]
        if ":" in spec and not words:
            items = _range(spec, f"{flag} {name}")
        if name in parameters:
            grid[name] = [read_number(str(item), f"{flag} {name}") for item in items]
        else:
            grid[name] = [read_options({name: item})[name] for item in items]
        if len(set(grid[name])) < len(items):
            raise InputError(f"{flag} {name}: a value is repeated in {quoted(spec)}.")
    if (count := math.prod(map(len, grid.values()))) > MOST_POINTS:
        raise InputError(f"{flag} gives {count} combinations, more than the limit of {MOST_POINTS}.")
    return grid


def read_values(texts: Iterable[str], flag: str) -> list[float]:
    """Each text is a number, a list of them or a range. Return them in order, and each once."""
    items = [item for text in texts for item in (_range(text, flag) if ":" in text else text.split(","))]
    return sorted({read_number(str(item), flag) for item in items})


def spaced(low: float, high: float, count: int) -> list[float]:
    """Rounded, so that 0:1:11 gives 0.3 and not 0.30000000000000004."""
    digits = 13 - math.floor(math.log10(max(abs(low), abs(high)) or 1))
    return [round(value, digits) + 0.0 for value in np.linspace(low, high, count).tolist()]


def combinations(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values)) for values in product(*grid.values())]


def label(point: Mapping[str, Any], separator: str = ", ") -> str:
    return separator.join(
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for name, value in point.items()
    )


def _range(spec: str, where: str) -> list[float]:
    parts = spec.split(":")
    if len(parts) != 3:
        raise InputError(f"{where}: a range is LO:HI:COUNT, not {quoted(spec)}.")
    low, high = (read_number(part, where) for part in parts[:2])
    count = read_count(parts[2], f"{where}, COUNT", MOST_POINTS) or 1
    if low > high:
        raise InputError(f"{where}: the range is reversed, since {low:g} is above {high:g}.")
    if count == 1 and low != high:
        raise InputError(f"{where}: a range from {low:g} to {high:g} needs a COUNT of at least 2.")
    return spaced(low, high, count)
