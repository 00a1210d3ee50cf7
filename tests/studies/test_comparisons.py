import csv
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import relative

from fipde_cli import load_run


def rows(path):
    with open(path) as stream:
        return [{k: v if k == "method" else float(v) for k, v in row.items()} for row in csv.DictReader(stream)]


def test_compare_with_emreg_as_typed(cli):
    assert cli("compare", "--method", "emreg").status == 0
    (folder,) = Path("results/liquidation").iterdir()
    table = rows(folder / "comparison.csv")
    assert list(table[0]) == ["method", "value", "value_error", "gap", "control_error", "seconds"]
    assert [row["value"] for row in table] == pytest.approx([-0.44932] * 2, abs=0.01)
    states, exact = [[2, q] for q in np.linspace(0.5, 2.5, 21)], -0.81786 - 0.91367 * (np.linspace(0.5, 2.5, 21) - 1)
    fipde, emreg = (relative(load_run(folder / method).policy(0, states)[:, 0], exact) for method in ("fipde", "emreg"))
    assert emreg > 10 * fipde and table[1]["control_error"] > 10 * table[0]["control_error"]
    assert {"controls.png", "convergence.png", "comparison.tex", "report.html"} <= {p.name for p in folder.iterdir()}
    assert "already" in cli("compare", "--method", "emreg").err


@pytest.mark.slow
def test_compare_says_when_it_has_no_exact_solution(cli):
    done = cli("compare", "--method", "ipde", "riccati", "liquidation", "--k2", 1, "--json", "--no-plots")
    found = json.loads(done.out)
    gaps = {row["method"]: row["gap"] for row in found["rows"]}
    assert "best control found" in found["note"] and gaps[found["against"]] == 0
    assert abs(gaps["fipde"] - gaps["ipde"]) < 1e-5 < gaps["riccati"]


@pytest.mark.slow
def test_robustness_as_typed(cli):
    assert cli("robustness", "--q0-range").status == 0
    (folder,) = Path("results/liquidation").iterdir()
    table = rows(folder / "robustness.csv")
    assert list(table[0]) == ["method", "q0_min", "q0_max", "value", "optimal", "gap", "relative_gap"]
    fipde, emreg = table[:121], table[121:]
    formula = [0.00881 * ((row["q0_min"] + row["q0_max"]) / 2 - 1.5) ** 2 for row in fipde]
    assert [row["gap"] for row in fipde] == pytest.approx(formula, abs=5e-5) and len(emreg) == 121
    assert all(e["gap"] > 20 * f["gap"] for f, e in zip(fipde, emreg) if f["q0_max"] > 2.05)
    assert (folder / "absolute-gap.png").exists() and (folder / "relative-gap.png").exists()


@pytest.mark.slow
def test_force_removes_the_runs_of_the_study_that_it_replaces(cli):
    for method in ("ipde", "riccati"):
        assert cli("compare", "tracking", "--method", method, "--no-plots", "--force", "--out", "study").status == 0
    assert sorted(path.name for path in Path("study").glob("*/")) == ["fipde", "riccati"]
    for values in ("1,2", "2"):
        assert (
            cli("sweep", "tracking", "--grid", f"seed={values}", "--no-plots", "--force", "--out", "sweep").status == 0
        )
    assert [path.name for path in Path("sweep/points").iterdir()] == ["0_seed=2"]


@pytest.mark.slow
def test_robustness_without_an_exact_optimum(cli):
    words = (
        "robustness",
        "--k2",
        1,
        "--vary",
        "q0_min=0.5,1.5",
        "q0_max=1.5:2.5:2",
        "--method",
        "fipde",
        "--out",
        "study",
    )
    assert cli(*words).status == 0
    optimal = [row["optimal"] for row in rows("study/robustness.csv")]
    assert [optimal[i] for i in (0, 1, 3)] == pytest.approx([-0.51445, 0.31348, 1.22801], abs=1e-3)


@pytest.mark.slow
def test_a_perturbed_model_with_no_optimum_is_reported(cli):
    done = cli("robustness", "price-impact", "--vary", "T=1,2", "--method", "fipde")
    assert done.status == 3 and "T=2: the model is unbounded" in done.err


def test_evaluate_and_control(cli):
    cli("run", "liquidation", "--no-plots", "--out", "run")
    shifted = json.loads(cli("evaluate", "run", "--q0-min", 1.5, "--set", "q0_max=2.5", "--json").out)
    assert shifted["value"] == pytest.approx(0.47532 + 0.00881 / 4, abs=shifted["value_error"] + 1e-5)
    Path("rows.csv").write_text("q\n7\n")
    assert "outside" in cli("evaluate", "run", "--initial", "rows.csv").err
    Path("points.csv").write_bytes("Points\nQ;s;t\n1;2;0\n1;2;0,5\n4;6;1\n".encode("utf-16"))
    done = cli("control", "run", "--at", "points.csv")
    table = list(csv.DictReader(done.out.splitlines()))
    assert done.err == "" and [float(row["a"]) for row in table[:2]] == pytest.approx([-0.81786, -0.63447], abs=1e-3)
    Path("points.csv").write_text("id,t,s,q\n-7,1,6,40\n")
    done = cli("control", "run", "--at", "points.csv")
    assert "nearest point" in done.err and done.out.split() == ["t,s,q,id,a", f"1.0,6.0,40.0,-7,{table[2]['a']}"]
    Path("points.csv").write_text("t,s\n0,0\n")
    assert "no column 'q'" in cli("control", "run", "--at", "points.csv").err


@pytest.mark.slow
def test_reproduce_one_item_and_then_another(cli):
    assert cli("reproduce", "liquidation-controls").status == 0
    done = cli("reproduce", "--only", "cs2d")
    assert done.status == 0 and "DISAGREES" not in done.out and "liquidation" not in done.out
    assert "liquidation-controls" in Path("results/paper/table.csv").read_text()
    assert Path("results/paper/report.html").read_text().count("<img") == 3
    assert "Solving" not in cli("reproduce", "cs2d").err


@pytest.mark.slow
def test_reproduce_everything(cli):
    found = json.loads(cli("reproduce", "--json", "--quiet").out)
    assert len({row["item"] for row in found["rows"]}) == 11 and len(list(Path("results/paper").glob("*.png"))) >= 17
