"""Whole problems with constraints, an infinite horizon, stopping or jumps, against answers from other methods."""

import csv
import re

import pytest
from helpers import PROBLEMS, ROOT, solved

ROWS = list(csv.DictReader((PROBLEMS / "extended/answers.csv").read_text().splitlines()))
QUICK = {"bryson-denham", "goddard", "aiyagari", "huggett", "queue", "failing-actuator", "ramsey", "leland", "kuramoto"}


def case(row):
    marks = () if row["model"] in QUICK else pytest.mark.slow
    return pytest.param(row, id=f"{row['model']} {row['flags']}".strip(), marks=marks)


@pytest.mark.parametrize("row", list(map(case, ROWS)))
def test_the_default_is_right_and_says_so(row):
    parameters = {name.replace("-", "_"): value for name, value in re.findall(r"--([\w-]+) ([\d.]+)", row["flags"])}
    game = True if "--game" in row["flags"] else False if "--planner" in row["flags"] else None
    paths = (folder / f"{row['model']}.yaml" for folder in (PROBLEMS / "extended", ROOT / "experiments"))
    solution = solved(next(path for path in paths if path.exists()), parameters, game=game)
    assert solution.status == "converged", solution.warnings
    assert solution.value == pytest.approx(float(row["optimum"]), abs=float(row["tolerance"]))
    for expression, t, mean, tolerance in re.findall(r"mean\(([^;]*)\)@([^=;]+)=([^~;]+)~([^;]+)", row["also"]):
        assert solution.observe(expression, float(t)) == pytest.approx(float(mean), abs=float(tolerance))
