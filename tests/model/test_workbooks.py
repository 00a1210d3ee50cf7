"""Workbooks as data files, and the limits on their size."""

import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pytest

from fipde_cli import InputError
from fipde_cli.model.reading import workbook
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.matrix import read_matrix
from fipde_cli.model.reading.series import read_series
from fipde_cli.model.reading.table import read_table


def book(name, **sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    made.save(name)
    return Path(name)


def test_workbooks():
    start = datetime(2024, 3, 13, 23)
    rows = [["time", "q"], [start, 1.163], [start + timedelta(hours=1), 899]]
    path = book("b.xlsx", Notes=[["Read me"]], Prices=rows)
    found = read_series(path, Form(unit="hour"))
    assert (found.places.tolist(), found.values.tolist()) == ([0, 1], [1.163, 899])
    assert read_table(path, ["q"], Form()).columns["q"].tolist() == [1.163, 899]
    path = book("c.xlsx", A=[[1, 2], [3, 4]], B=[[5.5]])
    assert read_matrix(path, Form(sheet="a")).values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match=r"`sheet:`.*A, B"):
        read_matrix(path, Form())


def test_an_open_document_sheet():
    from odf import opendocument, table

    made, sheet, row = opendocument.OpenDocumentSpreadsheet(), table.Table(name="one"), table.TableRow()
    for value in (0.25, 1.125):
        row.addElement(table.TableCell(valuetype="float", value=value))
    sheet.addElement(row)
    made.spreadsheet.addElement(sheet)
    made.save("b.ods")
    assert read_matrix(Path("b.ods"), Form()).values.tolist() == [[0.25, 1.125]]


def test_a_workbooks_size_is_checked_before_it_is_read(monkeypatch):
    made = openpyxl.Workbook()
    made.active["A1"] = made.active["XFD1000000"] = 1
    made.save("sparse.xlsx")
    with pytest.raises(InputError, match="spans more than the limit"):
        read_matrix(Path("sparse.xlsx"), Form())
    with zipfile.ZipFile("large.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 3 * 2**20)
    with pytest.raises(InputError, match="not a workbook"):
        read_matrix(Path("large.xlsx"), Form())
    monkeypatch.setattr(workbook, "MOST_UNPACKED", 2**21)
    with pytest.raises(InputError, match="unpacks to 3 MB, more than the limit of 2 MB"):
        read_matrix(Path("large.xlsx"), Form())
