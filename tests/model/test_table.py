import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fipde_cli import InputError
from fipde_cli.model.reading.cells import Document
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.table import table_in


def read(text, names=("t", "v[0]")):
    table = table_in(Document("rows.csv", text), names, Form(), {})
    return {name: column.tolist() for name, column in table.columns.items()}


@pytest.mark.parametrize(
    "text",
    [
        "t,v[0]\n0.5,-1200\n1,2.25\n",
        "t;v[0]\n0,5;-1200\n1;2,25",
        "t\tv[0]\n0,5\t−1.200\n1\t2,25\n",
        'sep=,\n"t","v[0]"\n"0,5",-12e2\n1,"2,25"\n',
        'Points, for t and v\n\n T , V [0] ,note\n\n.5,"-1,200",a\n,,\n1,2.25,\n',
        "t\n\n,v[0],t\n0,-1200,1/2\n1,2.25,1\n",
        "# t,v[0]\n0.5,-1200,\n# a remark\n1,2.25,\n",
    ],
)
def test_files_as_people_save_them(text):
    assert read(text) == {"t": [0.5, 1], "v[0]": [-1200, 2.25]}


def test_a_single_column_has_decimal_commas():
    assert read("q\n1,5\n2\n", ["q", "weight"]) == {"q": [1.5, 2]}


def test_names_that_differ_only_in_case_stay_apart():
    assert read("X,x\n1,2\n", ["x", "X"]) == {"X": [1], "x": [2]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t;v[0]\n1;1,234\n", "line 2.*ambiguous"),
        ("t;v[0]\n0.5;1,5\n", "mixes"),
        ("t,v[0]\n0,5,1,5\n", "line 2.*semicolons"),
        ("t,v[0]\n1,2\n1,\n", "line 3.*missing"),
        ("t,v[0]\n1,2\n#DIV/0!,3\n", "line 3.*finite"),
        ("t,v[0]\n1,nan\n", "line 2.*finite"),
        ("t,t,v[0]\n1,2,3\n", "named 't'"),
        ("t,v[0]\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("", "no header"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(text, expected):
    with pytest.raises(InputError, match=expected):
        read(text)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*'019.,;\t\n" e-/#', "t", "v[0]", "t,v[0]\n", "1e999"]), max_size=25))
def test_any_text_gives_finite_columns_or_a_clear_error(pieces):
    try:
        assert np.isfinite(list(read("".join(pieces)).values())).all()
    except InputError as error:
        assert "rows.csv" in str(error)
