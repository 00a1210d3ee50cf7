"""Data files in the forms that exchanges, spreadsheets and data frames write."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from fipde_cli import InputError
from fipde_cli.model.language.source import Source
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.matrix import read_matrix
from fipde_cli.model.reading.series import read_series
from fipde_cli.model.reading.table import read_table

MODEL = """\
horizon: %s
data:
  price: {file: f.csv, %s}
states:
  x: {drift: a}
controls: {a: {}}
initial: {x: 0}
cost: {running: %s + a^2}
"""


def written(text):
    Path("f.csv").write_text(text.replace(" / ", "\n"))
    return Path("f.csv")


def series(text, **keys):
    found = read_series(written(text), Form(**{"unit": "hour"} | keys))
    return found.places.tolist(), found.values.tolist()


def hours(cells, header="time", **keys):
    rows = "".join(f"{cell};{i}\n" for i, cell in enumerate(cells.split(" | ")))
    return series(f"{header};price\n{rows}", **keys)[0]


@pytest.mark.parametrize(
    ("cells", "keys", "expected"),
    [
        ("00:00-01:00 | 01:00-02:00 | 02:00-03:00", {}, [0, 1, 2]),
        ("23:00 – 00:00 | 00:00 – 01:00 | 01:00 – 02:00", {}, [0, 1, 2]),
        ("00-01 | 01-02 | 02-03", {}, [0, 1, 2]),
        ("2024-11-03 01:00-04:00 | 2024-11-03 01:00-05:00 | 2024-11-03 02:00-05:00", {}, [0, 1, 2]),
        ("2024-03-13 22:00-23:00 | 2024-03-13 23:00-24:00 | 2024-03-14 00:00-01:00", {}, [0, 1, 2]),
        ("2024-03-13T22:00Z/2024-03-13T23:00Z | 2024-03-13T23:00Z/2024-03-14T00:00Z", {}, [0, 1]),
        ("2024-11-03 01:00 EDT | 2024-11-03 01:00 EST | 2024-11-03 02:00 EST", {}, [0, 1, 2]),
        ("2024-03-31 00:00 GMT | 2024-03-31 02:00 BST", {}, [0, 1]),
        ("27.10.2024 02:00 MESZ | 27.10.2024 02:00 MEZ", {}, [0, 1]),
        ("27/10/2024 01:00 | 27/10/2024 02:00 (CEST) | 27/10/2024 02:00 (CET)", {"zone": "Berlin"}, [0, 1, 2]),
        ("2024-10-27 03:00 | 2024-10-27 02:00 | 2024-10-27 02:00 | 2024-10-27 01:00", {"zone": "CET"}, [0, 1, 2, 3]),
        ("2024-03-31 00:00 | 2024-03-31 01:00 | 2024-03-31 03:00", {"zone": "UTC"}, [0, 1, 3]),
        ("2024-03-13 00:00 | 2024-03-13 01:00 | 2024-03-13 03:00", {}, [0, 1, 3]),
        ("2023-11 | 2023-12 | 2024-01", {"unit": "day"}, [0, 30, 61]),
        ("Nov 2023 | Dez 2023 | janv. 2024", {"unit": "month"}, [0, 1, 2]),
        ("2023-01-31 | 2023-02-28 | 2023-03-31", {"unit": "month"}, [0, 1, 2]),
        ("2023M12 | 2024M01", {"unit": "year"}, [0, 1 / 12]),
        ("2023-Q4 | 2024-Q1", {"unit": "year"}, [0, 0.25]),
        ("2020-W52 | 2020-W53 | 2021-W01", {"unit": "week"}, [0, 1, 2]),
        ("20240228 | 20240229 | 20240301", {"unit": "day"}, [0, 1, 2]),
        ("202403132330 | 202403140000", {}, [0, 0.5]),
        ("20240313T2300Z | 20240314T0000Z", {}, [0, 1]),
        ("20240313:2310 | 20240314:0010", {}, [0, 1]),
        ("13MAR2024:23:00:00 | 14MAR2024:00:00:00", {}, [0, 1]),
        ("45364,875 | 45364,91667 | 45364,95833", {}, [0, 1, 2]),
        ("1710363600 | 1710367200", {}, [0, 1]),
        ("1710363600000 | 1710367200000", {}, [0, 1]),
        ("34200 | 34260", {"unit": "second"}, [34200, 34260]),
        ("01.02.2024 | 02.02.2024", {}, [0, 24]),
        ("13/03/24 | 14/03/24", {}, [0, 24]),
        ("24/03/13 | 24/03/14", {"dates": "year-first"}, [0, 24]),
        ("01/02/2024 | 01/03/2024", {"dates": "month-first"}, [0, 24]),
        ("2024-03-13;23 | 2024-03-13;24 | 2024-03-14;1", {"header": "Date;Hour"}, [0, 1, 2]),
        ("2024-03-13;22 | 2024-03-13;23 | 2024-03-14;0", {"header": "Date;Hour"}, [0, 1, 2]),
        ("2024-03-14;0 | 2024-03-14;1 | 2024-03-13;22 | 2024-03-13;23", {"header": "Date;Hour"}, [0, 1, 2, 3]),
        ("2024-03-13;47 | 2024-03-13;48 | 2024-03-14;1", {"header": "Date;Settlement Period"}, [0, 0.5, 1]),
        ("2024;2;29;23 | 2024;3;1;0", {"header": "YEAR;MO;DY;HR"}, [0, 1]),
        ("DE;00:00;13.03.2024 | DE;00:30;13.03.2024", {"header": "area;clock;day"}, [0, 0.5]),
        ("2023-01-01;2023-02-01 | 2023-02-01;2023-03-01", {"header": "from;to", "unit": "day"}, [0, 31]),
        ("7;0 | 8;0,5 | 9;1", {"header": ";t", "unit": None}, [0, 0.5, 1]),
        ("2024-03-13;24;4 | 2024-03-14;1;1", {"header": "Date;DeliveryHour;DeliveryInterval"}, [0, 0.25]),
        ("2024-03-13;1 | 2024-03-13;2", {"header": "Date;SettlementPeriod"}, [0, 0.5]),
        ("2023;365 | 2024;1", {"header": "YEAR;DOY"}, [0, 24]),
        ("2024-03-13;23 | ;24 | 2024-03-14;1", {"header": "Date;Hour"}, [0, 1, 2]),
        ("13.03.2024;22:00;23:00 | 13.03.2024;23:00;00:00", {"header": "Datum;Anfang;Ende"}, [0, 1]),
        ("0;0 days 23:00:00 | 1;1 days 01:30:00", {"header": ";lag"}, [0, 2.5]),
        ("23:00:00 | 24:00:00 | 25:00:00", {}, [0, 1, 2]),
        (
            "2024-03-10 01:00 | 2024-03-10 02:00 | 2024-03-10 04:00 | 2024-03-10 05:00",
            {"zone": "Chicago"},
            [0, 1, 2, 3],
        ),
        (
            "2024-11-03 01:00 | 2024-11-03 02:00 | 2024-11-03 02:00 DST | 2024-11-03 03:00",
            {"zone": "Chicago"},
            [0, 1, 2, 3],
        ),
        ("2024-03-13 02:00 | 2024-03-13 00:00 | 2024-03-13 01:00", {"sort": True}, [0, 1, 2]),
        ("0;a | 1;b", {"header": ";note", "unit": None}, [0, 1]),
    ],
)
def test_times(cells, keys, expected):
    assert hours(cells, **keys) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("day", "numbers"),
    [
        ("2024-03-31", range(1, 24)),
        ("2024-03-31", [1, 2, *range(4, 25)]),
        ("2024-10-27", range(1, 26)),
        ("2024-10-27", [0, 1, 2, *range(2, 24)]),
    ],
)
def test_numbered_hours_on_the_days_when_clocks_change(day, numbers):
    after = datetime.fromisoformat(day).date() + timedelta(1)
    cells = " | ".join([*(f"{day};{n}" for n in numbers), f"{after};{numbers[0]}"])
    assert hours(cells, "Date;Hour", zone="Europe/Berlin") == list(range(len(numbers) + 1))
    with pytest.raises(InputError, match="`zone: "):
        hours(cells, "Date;Hour")


@pytest.mark.parametrize(
    ("cells", "keys", "cause"),
    [
        ("2024-03-31 00:00 | 2024-03-31 01:00 | 2024-03-31 03:00 | 2024-03-31 04:00", {}, "line 4.*skips.*`zone: "),
        ("2024-10-27 01:00 | 2024-10-27 02:00 | 2024-10-27 02:00 | 2024-10-27 03:00", {}, "line 4.*repeated.*`zone: "),
        ("2024-03-31 01:00 | 2024-03-31 02:00", {"zone": "Europe/Berlin"}, "line 3.*never was in Europe/Berlin"),
        ("2024-03-13 01:00 | 2024-03-13 02:00", {"zone": "Europe/Berlim"}, "Did you mean 'Europe/Berlin'"),
        ("01/02/2024 | 01/03/2024", {}, "`dates: day-first` for 2024-02-01.*`dates: month-first` for 2024-01-02"),
        ("24/03/13 23:00 | 24/03/14 00:00", {}, "`dates: year-first` for 2024-03-13"),
        ("Mar 13 | Mar 14", {}, "a day with no year"),
        ("0;5 | 1;7 | 2;9", {"header": ";load", "column": "price"}, r"`time: \[1\]` for 0 to 2.*\[load\]` for 5 to 9"),
        ("2024-01-01 | 2024-01-02 | 2024-01-3x", {}, "line 4: '2024-01-3x' is not a time"),
    ],
)
def test_doubtful_times_name_the_key_that_settles_them(cells, keys, cause):
    with pytest.raises(InputError, match=cause):
        hours(cells, **keys)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1,200.50", "-$3", "($4.25)"], [1200.5, -3, -4.25]),
        (["1.200,5 €", "−3 €", "4,25- €"], [1200.5, -3, -4.25]),
        (["4.1%", "-0.5 %"], [0.041, -0.005]),
        (["1 200,5", "1'000"], [1200.5, 1000]),
        (["1,234,567", "1,200"], [1234567, 1200]),
        (["12,34,567.5", "1e3"], [1234567.5, 1000]),
    ],
)
def test_numbers_in_every_kind_of_file(cells, expected):
    assert series("t;v\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells)))[1] == expected
    path = written("name;v\n" + "".join(f"row;{cell}\n" for cell in cells))
    assert read_matrix(path, Form()).values.ravel().tolist() == expected
    assert read_table(path, ["v"], Form()).columns["v"].tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t;v / 0;899 / 1;1.163", 'may be 1.163 or 1163.*`decimal: ","`'),
        ("t,v / 0,41,20 / 1,38,75", "line 2: 3 values, but the header has 2"),
        ("t,v, / 0,41,20 / 1,38,75", "line 2: 3 values, but the header has 2"),
        ("t,v / 0,$1 / 1,€2", "another currency"),
        ("t,v / 0,1 / 1,4l.2 / 2,3", "line 3, column v: '4l.2'"),
    ],
)
def test_doubtful_numbers_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        series(text)


@pytest.mark.parametrize(
    "text",
    [
        "Latitude,52.5 / Longitude,13.4 / Height,34 /  / time,v / ,EUR/MWh / 00:00,1.5 / 01:00,2 / Mean,1.75 / © 2024",
        "Price,v,w / Ticker,AB,AB / Date,, / 2024-01-01 00:00,1.5,7 / 2024-01-01 01:00,2,8",
        "time,v (EUR),note / 01:00,2,a / 00:00,1.5,b / (2 rows)",
        '"t" "v" / "1" 0 1.5 / "2" 1 2',
        "time,v / Baseload,1.75 / 00 - 01,1.5 / 01 - 02,2 / *",
        "I,5,time,v / D,5,2024-01-01 00:00,1.5 / D,5,2024-01-01 01:00,2 / T,2 lines",
        "# time v / 2024-01-01 00:00 1.5 / 2024-01-01 01:00 2",
        "v,local,time_utc / 1.5,2024-10-27 02:00,2024-10-27 00:00 / 2,2024-10-27 02:00,2024-10-27 01:00",
    ],
)
def test_layouts(text):
    assert series(text, column="v") == ([0, 1], [1.5, 2])


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("asset,weight / a,0.2 / b,0.8 / Total,1 / Source: a survey", {}, [[0.2], [0.8]]),
        (",0 / 0,0.2 / 1,0.8", {}, [[0.2], [0.8]]),
        ("id,w / 1,0.2 / 2,0.8", {}, [[0.2], [0.8]]),
        ("Gewicht / 0,25 / 0,05", {}, [[0.25], [0.05]]),
        ("```csv / p,q / -,- / １．５,2 / ```", {}, [[1.5, 2]]),
        ('"x" / "1" 0.2 / "2" 0.8', {}, [[0.2], [0.8]]),
        ("from,a,b,All / a,1.5,2.5,4 / b,1,1,2 / All,2.5,3.5,6", {}, [[1.5, 2.5], [1, 1]]),
        ("rating,1,2 / 1,0.9,0.1 / 2,0.5,0.5", {}, [[0.9, 0.1], [0.5, 0.5]]),
        ("1,5 / 2", {}, [[1.5], [2]]),
        ("0,2 / 0,3 / 0,5", {"decimal": ","}, [[0.2], [0.3], [0.5]]),
        ("0,2 / 0,3 / 0,5", {"decimal": "."}, [[0, 2], [0, 3], [0, 5]]),
        ("0,0 / 1,0 / 0,1", {}, [[0, 0], [1, 0], [0, 1]]),
        ("0,1 / -2.5,-0.5", {}, [[0, 1], [-2.5, -0.5]]),
        ("0,1,2 / 1,0,1 / 2,1,0", {}, [[0, 1, 2], [1, 0, 1], [2, 1, 0]]),
        ("0,1,2 / 1.5,2.0,3.0", {"header": True}, [[1.5, 2, 3]]),
        ("0,1,2 / 1.5,2.0,3.0", {"header": False}, [[0, 1, 2], [1.5, 2, 3]]),
    ],
)
def test_vectors_and_matrices(text, keys, expected):
    assert read_matrix(written(text), Form(**keys)).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,2 / 0,3 / 0,5", "`decimal: "),
        ("0,1,2 / 1.5,2.0,3.0", "`header: true`"),
        ("0 / 0.2 / 0.3 / 0.5", "`header: true`"),
        ("a,0.2 / b,0.3 / c,", "line 3.*missing"),
        ("name,w / a, / b,0.3 / c,0.5", "line 2.*missing"),
        ("a,n/a / b,0.3 / c,0.5", "line 1.*n/a"),
        ("1.5 / 2.5 / oops", "line 3.*oops"),
        ("p,q,r / 1.5,,3 / 2.5,,4", "line 2, column q: the value is missing"),
        ("p,q / 1.5,2,3", "3 values, but the header has 2"),
    ],
)
def test_no_entry_of_a_matrix_is_lost_in_silence(text, cause):
    with pytest.raises(InputError, match=cause):
        read_matrix(written(text), Form())


def test_times_that_run_across():
    assert series("name,00:00,01:00,02:00 / load,7,8,9 / price,1,2,3", column="price") == ([0, 1, 2], [1, 2, 3])
    header = ",".join(["day", *(f"Hour {hour}" for hour in range(1, 26))])
    days = [",".join([f"{13 + day}/03/2024", *(f"{24 * day + hour}.5" for hour in range(24)), ""]) for day in (1, 0)]
    assert series(" / ".join([header, *days])) == (list(range(48)), [hour + 0.5 for hour in range(48)])
    assert series(" / ".join([header, *days]), column="Hour 2") == ([0, 24], [1.5, 25.5])


def test_other_columns_show_the_decimal_mark_and_a_code_is_a_missing_value():
    assert series('t,v,change / 0,"73.066","2,23%" / 1,"71.452","-0,5%"', column="v")[1] == [73066, 71452]
    assert series("t,v / 0,3.5 / 1,-999 / 2,4", skip_missing=True) == ([0, 2], [3.5, 4])
    assert series("t,v / 0,-850 / 1,-999")[1] == [-850, -999]


def model(horizon, keys, cost="price(t)*a"):
    Path("m.yaml").write_text(MODEL % (horizon, keys, cost))
    return Source.open("m.yaml")


def test_a_missing_value_matters_only_where_it_is_read():
    written("t,p / 0,1 / 1,2 / 2,n/e / 3,4 / 4,")
    model(2, "steps: true"), model(1, "steps: false"), model(1, "steps: true", "price(t + 3)*a")
    for arguments in [(2.1, "steps: true"), (1.1, "steps: false"), (1, "steps: true", "price(x)")]:
        with pytest.raises(InputError, match=r"line 4, column p: 'n/e'.*`missing: skip`"):
            model(*arguments)
    assert model(3, "missing: skip").scope.series["price"](2) == 3
    for name, text in model(2, "steps: true").export({}).items():
        Path(name).write_text(text)
    assert Source.open("model.yaml").definition.identity() == model(2, "steps: true").definition.identity()
    assert list(Source.open("model.yaml").scope.series["price"].missing) == [2, 4]


def test_the_last_month_lasts_to_its_end():
    written("month,p / 2023-01,1 / 2023-02,2 / 2023-03,3")
    assert model(90, "unit: day, steps: true").scope.series["price"].end == 90


def test_a_data_function_is_a_flag_and_show_says_what_was_read(cli):
    written("when;p;q / 13.03.2024 00:00;2,0;9 / 13.03.2024 01:00;2,0;9")
    Path("g.csv").write_text("q;p;when\n9;4,0;2024-05-01 07:00\n9;4,0;2024-05-01 08:00\n")
    model(2, 'column: p, time: when, unit: hour, steps: true, decimal: ","')
    assert "2 rows from 13.03.2024 00:00 to 13.03.2024 01:00" in cli("show", "m.yaml").out
    flags = "--method", "riccati", "--json"
    assert json.loads(cli("run", "m.yaml", *flags, "--out", "run").out)["value"] == pytest.approx(-2)
    assert Path("run/data-series.png").exists() and "with a step of 1" in Path("run/report.html").read_text()
    assert json.loads(cli("run", "m.yaml", *flags, "--no-plots", "--price", "g.csv").out)["value"] == pytest.approx(-8)
    assert json.loads(cli("evaluate", "run", "--price", "g.csv", "--json").out)["value"] == pytest.approx(-6)
