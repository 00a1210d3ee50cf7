import csv
import io
from pathlib import Path

import numpy as np
import pytest
from helpers import solved, solved_text, source_of
from scipy.linalg import expm

from fipde_cli.errors import InputError

REGIMES = """\
horizon: 1
parameters: {low: 1, high: 1.0001, rate: 1}
states:
  x: {drift: z*a - x^3, noise: 0.4}
  z: {values: [low, high], rates: [[0, rate], [rate, 0]]}
controls: {a: {}}
initial: {x: 0, z: low}
cost: {running: a^2/2, terminal: (x - 1)^2}
"""
PLAIN = "horizon: 1\nstates: {x: {drift: a - x^3, noise: 0.4}}\ncontrols: {a: {}}\ninitial: {x: 0}\n"
PLAIN += "cost: {running: a^2/2, terminal: (x - 1)^2}"
MACHINE = """\
horizon: 3
states:
  machine: {values: [working, broken]}
controls: {repair: {bounds: [0, inf]}}
jumps:
  - {rate: 0.5*(machine == working), to: {machine: broken}}
  - {rate: repair*(machine == broken), to: {machine: working}}
initial:
  machine: {working: 0.9, broken: 0.1}
cost: {running: repair^2 + 2*(machine == broken)}
"""


def test_two_identical_regimes_give_the_answer_of_one():
    assert solved_text(REGIMES).value == pytest.approx(solved_text(PLAIN).value, rel=2e-3)


@pytest.mark.slow
def test_fast_switching_tends_to_the_averaged_model():
    """Here the regime adds to the drift, so its mean, which is 0, is all that remains."""
    fast = solved_text(REGIMES.replace("z*a", "z + a"), {"low": -1, "high": 1, "rate": 500})
    assert fast.value == pytest.approx(solved_text(PLAIN).value, rel=6e-3)


def test_shares_follow_the_matrix_exponential_and_mass_is_conserved():
    text = MACHINE.replace("repair*(", "2*(")
    solution, times = solved_text(text), [0.3, 1, 3]
    shares = np.array([solution.density(t, ["working", "broken"]) for t in times])
    assert shares.sum(axis=1) == pytest.approx(1, abs=1e-12)
    exact = [([0.9, 0.1] @ expm(t * np.array([[-0.5, 0.5], [2, -2]])))[1] for t in times]
    assert solution.observe("machine == broken", times) == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_a_density_with_jumps_of_a_random_size_keeps_its_mass_and_its_moments():
    text = PLAIN.replace("a - x^3", "0*a") + "\njumps: [{rate: 2, to: {x: 'x + normal(0.1, 0.3)'}}]"
    solution, x = solved_text(text), np.linspace(-4, 5, 901)
    assert np.trapezoid(solution.density(1, x), x) == pytest.approx(1, abs=3e-3)
    assert solution.value == pytest.approx(0.8**2 + 0.16 + 2 * 0.1, rel=1e-3)


def test_labels_stay_text_in_files_and_commands(cli):
    Path("model.yaml").write_text(MACHINE)
    Path("points.csv").write_text("t,machine\n0,broken\n0,working\n")
    Path("start.csv").write_text("machine,weight\nbroken,3\nworking,1\n")
    assert cli("run", "model.yaml", "--initial", "start.csv", "--out", "run").status == 0
    rows = list(csv.DictReader(io.StringIO(cli("control", "run", "--at", "points.csv").out)))
    assert [row["machine"] for row in rows] == ["broken", "working"] and float(rows[0]["repair"]) > 0.1
    assert {row["machine"] for row in csv.DictReader(io.StringIO(cli("simulate", "run").out))} == {"working", "broken"}
    assert "broken" in Path("run/control.csv").read_text() and Path("run/prices.png").exists()
    first = next(csv.DictReader(Path("run/statistics.csv").read_text().splitlines()))
    assert float(first["share of machine = broken"]) == 0.75
    assert cli("run", "run/model.yaml", "--out", "again", "--no-plots").status == 0
    Path("points.csv").write_text("t,machine\n0,brken\n")
    assert "line 2, column machine: unknown label 'brken'" in cli("control", "run", "--at", "points.csv").err


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (REGIMES, "[[0, rate]", "[[0, -1]", "line 5.*cannot be negative"),
        (REGIMES, "[[0, rate]", "[[0, rate, 1]", "line 5.*has 3 rates"),
        (MACHINE, "{working: 0.9", "{wrking: 0.9", "line 9.*unknown label 'wrking'"),
        (MACHINE, "broken: 0.1", "broken: 0.3", "line 9.*sum to 1"),
        (MACHINE, "to: {machine: broken}", "to: {machine: lost}", "line 6.*lost"),
        (MACHINE, "{values: [working, broken]}", "{integers: [0, 1e6]}", "line 3.*limit"),
    ],
)
def test_bad_input_is_named_with_its_line(text, old, new, message):
    with pytest.raises(InputError, match=message):
        source_of(text.replace(old, new))


def test_a_rate_that_turns_negative_is_refused():
    with pytest.raises(InputError, match=r"jumps\[0\].*machine = working.*cannot be negative"):
        solved_text(MACHINE.replace("0.5*(", "(0.5 - t)*("))


def test_jumps_beyond_three_states_are_refused_by_name():
    model = {
        "horizon": 1,
        "states": {"x": {"size": 4, "drift": "a - x^3"}},
        "controls": {"a": {"size": 4}},
        "jumps": [{"rate": 1, "to": {"x": "x/2"}}],
        "initial": {"x": 1},
        "cost": {"running": "sum(a^2 + x^2)"},
    }
    with pytest.raises(InputError, match=r"Beyond three continuous states.*a jump"):
        solved(model)


@pytest.mark.slow
def test_a_search_among_random_offers_has_its_reservation_value():
    """Offers are uniform on (0, 1) and come at the rate 1, so the reservation value solves 0.1 v = (1 - v)^2/2."""
    text = "horizon: inf\ndiscount: 0.1\nstates: {best: {drift: 0}}\ninitial: {best: 0.2}\nreward: {stop: best}\n"
    solution = solved_text(text + "jumps: [{rate: 1, to: {best: 'max(best, uniform(0, 1))'}}]")
    assert solution.status == "converged" and solution.value == pytest.approx(1.1 - 0.21**0.5, rel=2e-4)
