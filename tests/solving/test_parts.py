"""Models that fall into independent parts."""

import numpy as np
import pytest
from helpers import problem_of, solved_text

from fipde_cli import load_run
from fipde_cli.model.language.parts import independent_parts

MODEL = """\
horizon: 1
parameters: {k: [1, 2, 2, 2]}
states: {x: {size: 4, drift: a}}
controls: {a: {size: 4, bounds: [-0.6, 0.6]}}
initial: {x: "uniform(0.95, 1.05)"}
cost: {running: sum(a^2)/2 + 1, terminal: 0.5*sum(k*x^2)}
"""


@pytest.mark.parametrize(
    ("old", "new", "states"),
    [
        ("+ 1", "+ 1", [[0], [1], [2], [3]]),
        ("+ 1", "+ exp(-t)*(x[0]*x[2] + x[1])/3", [[0, 2], [1], [3]]),
        ("+ 1", "+ var(x[0]) + mean(x[1] + x[2]*a[3])", [[0], [1], [2, 3]]),
        ("+ 1", "+ pairwise((x[0] - other(x[3]))^2)", [[0, 3], [1], [2]]),
        ("+ 1", "+ sqrt(1 + sum(x^2))", []),
        ("drift: a", "drift: ['a[0] + x[1]', 'a[1]', 'a[2]', 'a[3]']", [[0, 1], [2], [3]]),
        ("drift: a", "drift: a, noise: [1, 1, 'a[3]', 1]", [[0], [1], [2, 3]]),
        ("drift: a}", "drift: a}, y: {drift: -y}", [[0, 4], [1], [2], [3]]),
        ("bounds: [-0.6, 0.6]", "ball: 1", []),
    ],
)
def test_whatever_is_read_together_stays_together_and_the_costs_add_up(old, new, states):
    text = MODEL.replace(old, new)
    text = text.replace("running: ", 'running: "').replace(", terminal", '", terminal')
    whole = problem_of(text.replace("initial: {", "initial: {y: 1, ") if "y:" in new else text)
    parts = independent_parts(whole.model)
    assert [part.states for part in parts] == states
    x, a = (np.random.default_rng(rows).normal(size=(rows, 9)) for rows in (whole.states, 4))
    law, total = whole.running.law(0.3, x, a), 0.0
    for part in parts:
        problem = type(whole)(part.model, as_stated=True)
        own = problem.running.law(0.3, x[part.states], a[part.controls])
        total += problem.running.mean_cost(own)
        assert problem.coefficients(own, own.cloud)[0] == pytest.approx(
            whole.coefficients(law, law.cloud)[0][part.states]
        )
    assert not parts or total == pytest.approx(whole.running.mean_cost(law))


@pytest.mark.slow
def test_parts_are_solved_on_their_grids_and_stored_as_one_control(tmp_path):
    """The first state moves at half its start, and the others at the bound."""
    solution, spread = solved_text(MODEL), 0.1**2 / 12
    assert (solution.status, solution.summary["optimality_check"], solution.summary["parts"]) == (
        "converged",
        "global",
        4,
    )
    assert solution.value == pytest.approx(1 + (1 + spread) / 4 + 3 * (0.18 + 0.16 + spread), rel=1e-3)
    solution.save(tmp_path / "run", plots=False)
    x = np.array([[0.96, 1.0, 1.02, 1.04]])
    assert load_run(tmp_path / "run").policy(0, x)[0] == pytest.approx([-0.48, -0.6, -0.6, -0.6], abs=0.005)


def test_a_part_that_fails_is_named():
    solution = solved_text(
        MODEL.replace("[1, 2, 2, 2]", "[1, 1, -3, 1]").replace(", bounds: [-0.6, 0.6]", ", l1: [1, 1, 0, 1]")
    )
    assert solution.status == "diverged" and "x[2]" in solution.warnings[0] and "unbounded" in solution.warnings[0]
