"""Problems as users state them, in their own units, with answers from other methods."""

import csv

import numpy as np
import pytest
from helpers import PROBLEMS, problem_of, solved, solved_text

from fipde_cli.montecarlo.euler import simulate, zero_control
from fipde_cli.montecarlo.sample import draw
from fipde_cli.schemes.semi_lagrangian.penalties import penalty_layers

ROWS = list(csv.DictReader((PROBLEMS / "real-units/answers.csv").read_text().splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["model"])
def test_the_default_is_right_and_says_so(row):
    solution = solved(row["model"])
    assert solution.status == "converged"
    assert solution.value == pytest.approx(float(row["optimum"]), abs=float(row["tolerance"]))
    if row["model"] == "saving-penalty":  # The value hardly depends on the wealth that households keep.
        assert solution.observe("a", [40])[0] == pytest.approx(0.82, abs=0.04)


def test_an_exit_without_noise_is_valued_in_the_true_dynamics():
    solution, state, dt = solved("quickest-stop", nodes=32), np.zeros(2), 1e-3
    for t in np.arange(0, 4, dt):
        if state[0] >= 1 and state[1] <= 0.1:
            break
        u = solution._run.policy(t, state[:, None].copy())[0, 0]
        state += dt * np.array([state[1] + dt * u / 2, u])
    assert solution.status == "completed" and solution.value == pytest.approx(t, abs=0.02)
    assert solution.optimality_gap > (t - 1.904994) / 2 > 0


def test_a_state_without_noise_keeps_its_value_where_the_chain_is_right():
    """Agents from x walk at the speed sqrt(2), and pay sqrt(2) (1 - x)."""
    solution = solved_text(
        "horizon: 2\nstates: {x: {drift: a, walls: [0, 1]}}\ncontrols: {a: {}}\nexit: x >= 1\n"
        "initial: {x: 'uniform(0.1, 0.6)'}\ncost: {running: 1 + a^2/2}",
        nodes=128,
    )
    assert solution.status == "converged" and solution.value == pytest.approx(0.65 * 2**0.5, rel=2e-3)


@pytest.mark.parametrize(
    ("cost", "levels"),
    [("1e4*max(x - 2, 0)^2", [2]), ("where(x < -1, 50, 0)", [-1]), ("abs(x)", []), ("1e4*max(x - 9, 0)^2", [])],
)
def test_only_a_steep_penalty_within_the_region_draws_nodes(cost, levels):
    problem = problem_of(
        "horizon: 1\nstates: {x: {drift: a}}\ncontrols: {a: {}}\ninitial: {x: 1}\n"
        f"cost: {{running: 'a^2 + x^2 + {cost}'}}"
    )
    path = simulate(problem, zero_control(problem), draw(problem.model, 1, 8, np.random.default_rng(0)))
    assert [layer.level for layer in penalty_layers(problem, path, np.array([[-3.0], [3.0]]))] == levels


@pytest.mark.slow
def test_a_bounded_speed_under_noise_is_used_in_full_up_to_the_target():
    """Agents reach the target early. Their distance from it then has the density r exp(-2 speed r / sigma^2)."""
    solution = solved_text("""\
horizon: 1
states: {x: {size: 2, drift: a, noise: 0.5}}
controls: {a: {size: 2, ball: 4}}
initial: {x: [1, 0.5]}
cost: {terminal: sqrt(sum(x^2))}
""")
    assert solution.status == "converged" and solution.value == pytest.approx(0.5**2 / 4, rel=0.005)
