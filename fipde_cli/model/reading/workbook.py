"""The sheets of a workbook as rows of text."""

import io
import re
import zipfile
import zlib
from datetime import date, datetime, time, timedelta
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.model.reading.numbers import Exact

MOST_UNPACKED = 512 * 2**20  # bytes. A sheet's XML is some twice the size of the largest CSV file that is read.
MOST_CELLS = 50_000_000  # in the rectangle that holds a sheet's cells, which the reader lays out whole
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def sheets(data: bytes, file: str) -> dict[str, tuple[bool, list[list[str]]]]:
    """For each sheet, whether it is visible, and its rows from the first."""
    if data.startswith(_ZIP):
        _check_size(data, file)
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        return {
            about.name: (
                about.visible == calamine.SheetVisibleEnum.Visible,
                [list(map(_text, row)) for row in book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)],
            )
            for about in book.sheets_metadata
            if about.typ == calamine.SheetTypeEnum.WorkSheet
        }
    except calamine.CalamineError as error:
        raise InputError(f"{file} is not a workbook that can be read ({error}). Save it as .xlsx or .csv.") from None


def _check_size(data: bytes, file: str) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > MOST_UNPACKED:
                raise InputError(
                    f"{file} unpacks to {size // 2**20} MB, more than the limit of {MOST_UNPACKED // 2**20} MB."
                )
            for member in archive.infolist():
                # A member that holds more than it declares fails its checksum here.
                places = _FILLED_CELL.findall(archive.read(member))
                letters = max((column for column, _ in places), key=lambda text: (len(text), text), default=b"")
                width = sum((letter - ord("@")) * 26**power for power, letter in enumerate(reversed(letters)))
                if width * max((int(row[:12]) for _, row in places), default=0) > MOST_CELLS:
                    raise InputError(f"{file} has a sheet that spans more than the limit of {MOST_CELLS} cells.")
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError) as error:
        raise InputError(f"{file} is a damaged workbook: {error}.") from None


def _text(cell: Any) -> str:
    if isinstance(cell, bool | str):
        return str(cell)
    if isinstance(cell, int | float):
        return Exact(int(cell) if cell % 1 == 0 and abs(cell) < 2**63 else cell)
    if isinstance(cell, datetime):  # Times are stored as fractions of a day, so a filled column drifts a little.
        whole = (cell + timedelta(milliseconds=500)).replace(microsecond=0)
        return (whole if abs(whole - cell) <= timedelta(milliseconds=10) else cell).isoformat(" ")
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return str(cell)
