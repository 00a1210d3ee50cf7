"""Numbers as they are written in tables: with either decimal mark, grouped thousands, and currency or percent signs."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError, quoted
from fipde_cli.model.reading.text import MINUS_SIGNS

_CURRENCY = r"(?:(?:US|CA?|AU?|NZ|HK|R)?\$|[€£¥₹₽₩₺]|EUR|USD|GBP|CHF|JPY|CNY|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč)"
_WRITTEN = re.compile(
    rf"(?P<sign>[-+])? ?(?P<before>{_CURRENCY})? ?(?P<open>\()? ?(?P<inside>{_CURRENCY})?(?P<inner_sign>[-+])?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,'’ ]*[0-9])?[.]?)(?P<exponent>[eED][-+]?[0-9]+)?(?P<last_sign>-)?"
    rf" ?(?P<after>%|{_CURRENCY})?(?(open)\))"
)
_DASH_FOR_ZERO = re.compile(rf"^({_CURRENCY} ?) *-$")  # in the format that spreadsheets call accounting
_ORDINARY = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_FRACTION = re.compile(r"([-+]?[0-9]{1,15}) ?/ ?([1-9][0-9]{0,14})")
_MAYBE_GROUPED = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
# The last group has three digits. Those before it have three, or two as in India.
_DIGITS = {
    decimal: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})"
        rf"(?:[{decimal}][0-9]*)?"
    )
    for decimal, group in (".,", ",.")
}
_MISSING = re.compile(r"[-.:?*_]*|n[./]? ?[ade]\.?|nan|nat|null|none|nil|missing|<na>|k\. ?a\.|#\S+", re.IGNORECASE)


class Exact(str):
    """A number that a workbook stores as a number, so that its mark is known to be decimal."""


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number under either decimal mark."""
    cell = cell.translate(MINUS_SIGNS)
    found = _WRITTEN.fullmatch(_DASH_FOR_ZERO.sub(r"\g<1>0", cell))
    return (
        any(form.fullmatch(found["digits"]) for form in _DIGITS.values()) if found else bool(_FRACTION.fullmatch(cell))
    )


def is_missing(cell: str) -> bool:
    """Tell whether the cell is empty, or is one of the usual marks for no value."""
    return bool(_MISSING.fullmatch(cell.translate(MINUS_SIGNS)))


def decimal_mark(
    columns: Mapping[str, Sequence[str]],
    lines: Sequence[int],
    file: str,
    continental: bool,
    others: Mapping[str, Sequence[str]],
) -> str:
    """Return the mark that the numbers prove to be decimal. `1,234` alone proves nothing.

    Nor does `1.234` in a `continental` file, one with the signs of a locale in which points group thousands. The
    `others` columns, which are not read, are asked only if the `columns` leave a doubt.
    """
    proofs, doubts = _evidence(columns, lines)
    if len(proofs) == 2:
        raise InputError(
            f"{file} mixes decimal points ({proofs['.'][0]}) and decimal commas ({proofs[','][0]}). Use one mark."
        )
    doubt = doubts.get(",")
    if "." in doubts and not (doubt or proofs) and (continental or any(map(_looks_grouped, columns.values()))):
        doubt = doubts["."]
    if doubts and not proofs:
        proofs = _evidence(others, lines)[0]
        proofs = proofs if len(proofs) == 1 else {}
        if doubt and not proofs:
            place, digits = doubt
            mark, other = (",", ".") if "," in digits else (".", ",")
            raise InputError(
                f"{file}, {place} is ambiguous: it may be {digits.replace(mark, '.')} or {digits.replace(mark, '')}. "
                f'Give `decimal: "{mark}"` for the first, or `decimal: "{other}"` for the second.'
            )
    return next(iter(proofs), ".")


def _looks_grouped(column: Sequence[str]) -> bool:
    """Tell whether hundreds are written with no decimals, or the currency follows the number, as with `1.234 €`."""
    return any(re.fullmatch(r"[-+]?[1-9]\d\d|.*\d ?€|EUR ?-?[1-9]\d\d", cell) for cell in column)


def _evidence(
    columns: Mapping[str, Sequence[str]], lines: Sequence[int]
) -> tuple[dict[str, tuple[str, str]], dict[str, tuple[str, str]]]:
    """For each mark, the first cell that proves it decimal and the first that leaves it open, as (place, digits)."""
    proofs: dict[str, tuple[str, str]] = {}
    doubts: dict[str, tuple[str, str]] = {}
    for name, column in columns.items():
        for cell, line in zip(column, lines):
            mark = "," if cell.rfind(",") > cell.rfind(".") else "."
            if mark not in cell or isinstance(cell, Exact) or (mark in proofs and cell.count(mark) == 1):
                continue
            found = _WRITTEN.fullmatch(cell.translate(MINUS_SIGNS))
            if not found or mark not in (digits := found["digits"]):
                continue
            evidence = doubts if _MAYBE_GROUPED.fullmatch(digits) and not found["exponent"] else proofs
            if digits.count(mark) > 1:
                mark = "," if mark == "." else "."
            elif evidence is doubts and (found["before"] or found["inside"]) in ("$", "£"):
                evidence, mark = proofs, "."  # Where these signs come first, the point is decimal.
            if mark not in evidence and _DIGITS[mark].fullmatch(digits):
                evidence[mark] = f"line {line}, column {name.strip()}: {quoted(cell)}", digits
    return proofs, doubts


def read_numbers(
    cells: Sequence[str], lines: Sequence[int], decimal: str, file: str, name: str, missing_allowed: bool = False
) -> Array:
    """A missing value, where it is allowed, is NaN. A percentage is a fraction."""
    values, currency = np.empty(len(cells)), ""
    for row, cell in enumerate(cells):
        if isinstance(cell, Exact) or (decimal == "." and _ORDINARY.fullmatch(cell)):
            value, sign = float(cell), ""
        else:
            value, sign = _number(cell.translate(MINUS_SIGNS), decimal)
        if not math.isfinite(value) and not (missing_allowed and is_missing(cell)):
            raise InputError(f"{file}, line {lines[row]}, column {name.strip()}: {fault(cell)}.")
        if sign and sign != (currency := currency or sign):
            raise InputError(
                f"{file}, line {lines[row]}, column {name.strip()}: {quoted(cell)} is in another currency than the "
                f"rows above, which are in {currency}."
            )
        values[row] = value
    return values


def fault(cell: str) -> str:
    return f"{quoted(cell)} is not a finite number" if cell else "the value is missing"


def _number(cell: str, decimal: str) -> tuple[float, str]:
    """Return the value, or NaN, and its currency."""
    if fraction := _FRACTION.fullmatch(cell):
        return int(fraction[1]) / int(fraction[2]), ""
    found = _WRITTEN.fullmatch(_DASH_FOR_ZERO.sub(r"\g<1>0", cell))
    if not found or not _DIGITS[decimal].fullmatch(found["digits"]):
        return math.nan, ""
    signs = [sign for sign in found.group("sign", "open", "inner_sign", "last_sign") if sign]
    if len(signs) > 1:
        return math.nan, ""
    digits = re.sub(f"[^0-9{decimal}]", "", found["digits"]).replace(decimal, ".")
    percent = found["after"] == "%"
    # Moving the exponent keeps 4.1% equal to 0.041 in every bit.
    exponent = int(found["exponent"][1:][:8] if found["exponent"] else 0) - (2 if percent else 0)
    value = float(f"{'' if signs in ([], ['+']) else '-'}{digits}e{exponent}")
    return value, found["before"] or found["inside"] or ("" if percent else found["after"] or "")
