"""Problems from textbooks and papers, on default settings, against answers from other methods."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import PROBLEMS, solved, solved_text, summary

slow = pytest.mark.slow
ANSWERS = list(csv.DictReader((PROBLEMS / "textbook/answers.csv").read_text().splitlines()))


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, id=f"{row['model']} {row['parameters']}", marks=[slow] * (row["speed"] == "slow"))
        for row in ANSWERS
    ],
)
def test_the_default_is_right_and_says_so(row):
    solution = solved(row["model"], dict([row["parameters"].split("=")]) if row["parameters"] else {})
    tolerance = float(row["tolerance"])
    assert (solution.status, solution.summary["optimality_check"]) == ("converged", "global")
    assert solution.value == pytest.approx(float(row["optimum"]), abs=tolerance)


@pytest.mark.parametrize("horizon", [10, pytest.param(30, marks=slow)])
def test_mertons_control_is_right_on_its_whole_box(horizon):
    solution = solved("merton", {"T": horizon})
    ((low, high),) = solution.summary["box"]
    assert 0 < low < 20 and high > 600 and solution.warnings == []
    for t in np.linspace(0, horizon, 7):
        assert solution.policy(t, np.geomspace(low, high, 200)) == pytest.approx(0.653061, rel=0.02)


def test_the_loop_names_the_part_of_its_box_that_is_wrong():
    solution = solved("merton", {"T": 10}, method="fipde")
    assert solution.summary["box"][0][0] > 0 and any("not confirmed for X in [" in text for text in solution.warnings)


def test_shares_of_a_population_stay_positive():
    solution = solved("vaccination")
    assert np.min(solution.summary["box"]) >= 0 and solution._run.particles["controlled"].min() > 0


def test_a_declared_domain_is_solved_whole():
    text = (PROBLEMS / "textbook/end-point.yaml").read_text().replace("drift: v}", "drift: v, domain: [-10, 10]}")
    solution = solved_text(text)
    states = np.column_stack([np.linspace(-10, 10, 21), np.ones(21)])
    exact = -200 * 2 * (states[:, 0] + 2 - 3) / (1 + 200 * 2**3 / 3)
    assert solution.summary["box"][0] == [-10, 10] and solution.warnings == []
    assert solution.policy(1, states)[:, 0] == pytest.approx(exact, rel=0.01, abs=0.01)


def test_a_prize_on_an_interval_is_just_reached():
    text = (PROBLEMS / "textbook/digital.yaml").read_text().replace("x > level", "abs(x - 1.2) < 0.2")
    assert solved_text(text.replace(", noise: sigma", "")).value == pytest.approx(-0.5, abs=1e-3)


@slow
def test_a_jump_that_the_grid_cannot_resolve_is_no_result_and_the_remedy_helps():
    solution = solved("dartboard")
    nodes, steps = re.search(r"--method hjb --nodes (\d+) --time-steps (\d+)", solution.warnings[0]).groups()
    finer = solved("dartboard", method="hjb", nodes=nodes, time_steps=steps)
    assert solution.status == "not_converged"
    assert -0.2353 - finer.value_error < finer.value < solution.value


INVESTOR = """\
horizon: 10
parameters: {g: 2}
states:
  w: {drift: 0.02*w + 0.05*a - c, noise: 0.2*a}
controls: {a: {}, c: {bounds: [0, inf]}}
initial: {w: 1}
cost:
  running: -c^(1 - g)/(1 - g)
  terminal: -w^(1 - g)/(1 - g)
"""
SPENDER = """\
horizon: 10
states: {w: {drift: -c}}
controls: {c: {bounds: [0, inf]}}
initial: {w: 1}
cost: {running: -log(c)}
"""
GAMBLER = """\
horizon: 1
states: {w: {drift: 0.05*p*w, noise: 0.2*p*w}}
controls: {p: {}}
initial: {w: 1}
cost: {terminal: -w}
"""
SHARES = {"0.05*a - c, noise: 0.2*a": "(0.05*a - c)*w, noise: 0.2*a*w", "-c^": "-(c*w)^"}


@pytest.mark.parametrize(
    ("text", "advice", "remedy"),
    [
        pytest.param(INVESTOR, "shares of it", SHARES, marks=slow),
        pytest.param(
            INVESTOR.replace("g: 2", "g: 3"),
            "bounds on it",
            {"inf]": "0.05]", "a: {}": "a: {bounds: [0, 0.1]}"},
            marks=slow,
        ),
        (SPENDER, "bounds on it", {"inf]": "2]"}),
        (SPENDER, "a larger cost on the control", {"-log(c)": "c^2 - log(c)"}),
        pytest.param(GAMBLER, "bounds on it", {"p: {}": "p: {bounds: [0, 2]}"}, marks=slow),
    ],
    ids=["pole", "no minimum", "bounds", "cost", "leverage"],
)
def test_an_unbounded_problem_exits_3_and_its_remedy_helps(text, advice, remedy, cli):
    Path("model.yaml").write_text(text)
    done = cli("run", "model.yaml", "--out", "run", "--no-plots")
    assert done.status == 3 and "unbounded" in done.err and advice in done.err and summary("run")["value"] is None
    for old, new in remedy.items():
        text = text.replace(old, new)
    assert solved_text(text).status == "converged"


def test_wealth_that_may_turn_negative_is_refused_at_once():
    assert "w can end below 0" in solved_text(INVESTOR).warnings[0]


@slow
def test_the_loop_alone_does_not_pass_in_the_worse_well_and_its_remedy_helps():
    solution = solved("double-well", method="fipde")
    assert solution.status == "not_converged" and "--method hjb" in solution.warnings[0]
    assert solution.optimality_gap == pytest.approx(solution.value - 0.01856, rel=0.02)
    assert solved("double-well", method="hjb").status == "converged"


@slow
def test_fixed_work_whose_check_fails_is_completed_and_warns():
    for options in ({"method": "fipde", "nodes": 101}, {"iterations": 3}):
        solution = solved("double-well", **options)
        assert solution.status == "completed" and any("above the best" in text for text in solution.warnings)


@pytest.mark.parametrize(("model", "options"), [("saver", {"method": "fipde"}), ("double-well", {"base": "hjb"})])
@slow
def test_a_start_from_the_best_response_is_never_made_worse(model, options):
    solution, response = solved(model, **options), solved(model, method="hjb")
    assert solution.status == "converged" and solution.value < response.value + 3e-4


def test_the_summary_names_the_method_that_made_the_control():
    found = [solved(model).summary for model in ("tracking", "saver", "crowded-wells")]
    assert [s["method"] for s in found] == [s["settings"]["method"] for s in found] == ["fipde", "hjb", "hjb"]
