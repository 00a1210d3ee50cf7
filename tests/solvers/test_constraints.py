import json

import numpy as np
import pytest
from helpers import PROBLEMS, solved, solved_text
from scipy.optimize import linprog

from fipde_cli.errors import InputError

LIMITED = """\
horizon: 1
states: {x: {drift: a, bounds: [-0.2, 0.5]}}
controls: {a: {}}
initial: {x: "uniform(-0.2, 0.3)"}
cost: {running: a^2/2, terminal: -2*x}
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["collocation", "hjb"])
def test_the_feedback_itself_keeps_a_bound(method):
    """From x the best speed is 0.5 - x, so the cost is E[(0.5 - x)^2]/2 - 1."""
    solution = solved_text(LIMITED, method=method)
    assert solution.status == "converged" and solution.summary["violation"] < 5e-3
    assert solution.value == pytest.approx((0.45**2 + 0.5**2 / 12) / 2 - 1, rel=2e-3)
    x = np.linspace(-0.2, 0.3, 7)[:, None]
    for t in np.arange(0, 1, 1e-3):
        x = x + 1e-3 * solution._run.policy(t, x.T.copy()).T
    assert x.max() < 0.5 + 5e-3 * 0.7


@pytest.mark.parametrize("method", ["fipde", "ipde", "emreg", "shooting", "nnpg", "riccati"])
def test_no_method_ignores_a_constraint(method):
    with pytest.raises(InputError, match=f"{method} cannot take .*constraint"):
        solved_text(LIMITED, method=method)


def test_an_infeasible_problem_names_the_constraint_and_the_starts():
    text = LIMITED.replace("a: {}", "a: {bounds: [-0.4, 0.4]}") + "final: [x >= 0.45]"
    solution = solved_text(text)
    assert solution.status == "diverged"
    assert all(words in solution.warnings[0] for words in ("infeasible", "x >= 0.45", "x from -0.19", "to 0.04"))


def test_a_bound_against_free_noise_points_to_walls():
    with pytest.raises(InputError, match=r"infeasible.*`walls`"):
        solved_text(LIMITED.replace("drift: a,", "drift: a, noise: 0.1,"))


@pytest.mark.slow
def test_the_multiplier_of_a_final_mean_is_its_marginal_cost():
    """To move the mean by m costs m^2/2, whose slope is m."""
    text = "horizon: 1\nstates: {x: {drift: a, noise: 0.3}}\ncontrols: {a: {}}\ninitial: {x: 0}\n"
    solution = solved_text(text + "final: [mean(x) >= 0.8]\ncost: {running: a^2/2}")
    assert solution.value == pytest.approx(0.32, rel=2e-3)
    assert solution.summary["multipliers"] == {"mean(x) >= 0.8": pytest.approx(0.8, rel=5e-3)}


@pytest.mark.slow
def test_a_battery_on_a_week_of_prices_matches_a_linear_programme():
    hours = np.arange(168)
    prices = 50 + 20 * np.sin(2 * np.pi * hours / 24) + np.random.default_rng(0).normal(0, 8, 168)
    np.savetxt("prices.csv", np.c_[hours, prices], delimiter=",", header="time,price", comments="")
    stored = np.tril(np.ones((168, 168)))
    limits = np.r_[np.full(168, 2.0), np.full(167, 10.0), 0.0]
    best = linprog(prices, np.vstack([stored, -stored]), limits, bounds=(-1, 1))
    model = {
        "horizon": 168,
        "data": {"price": {"file": "prices.csv", "steps": True}},
        "states": {"charge": {"drift": "buy", "bounds": [0, 12]}},
        "controls": {"buy": {"bounds": [-1, 1]}},
        "initial": {"charge": 10},
        "final": ["charge >= 10"],
        "reward": {"running": "-price(t)*buy"},
    }
    solution = solved(model)
    assert solution.status == "converged" and solution.value == pytest.approx(-best.fun, rel=2e-3)


@pytest.mark.parametrize("horizon", ["horizon: 3", "horizon: inf\ndiscount: 0.2"])
@pytest.mark.slow
def test_a_control_that_lives_off_a_wall_is_pointed_to_bounds(horizon):
    text = "\nstates: {x: {drift: -sell, walls: [0, 1]}}\ncontrols: {sell: {}}\ninitial: {x: 'uniform(0, 1)'}\n"
    selling = solved_text(horizon + text + "reward: {running: sell - sell^2}")
    assert any("`bounds` in place of `walls`" in warning for warning in selling.warnings)
    holding = solved_text(horizon + text + "cost: {running: (x - 0.5)^2 + sell^2}")
    assert not any("wall" in warning for warning in holding.warnings)


@pytest.mark.parametrize(("name", "steps"), [("liquidation-exact", 10), (PROBLEMS / "extended/bryson-denham.yaml", 12)])
@pytest.mark.slow
def test_a_few_odd_steps_give_a_rough_control_and_no_false_infeasibility(name, steps, cli):
    done = cli("run", name, "--time-steps", steps, "--no-plots", "--json", "--quiet")
    assert json.loads(done.out)["value"] and "infeasible" not in done.err


def test_collocation_can_refine_from_a_single_step():
    """The best speed is constant, so any number of steps gives the exact cost."""
    text = LIMITED.replace(", bounds: [-0.2, 0.5]", "").replace('"uniform(-0.2, 0.3)"', "0")
    assert solved_text(text, method="collocation", time_steps=2).value == pytest.approx(-2, rel=1e-4)


def test_infeasibility_on_too_few_steps_is_not_blamed_on_the_problem_alone(cli):
    done = cli("run", PROBLEMS / "extended/bryson-denham.yaml", "--time-steps", 2, "--no-plots", "--quiet")
    assert "try a run without --time-steps" in done.err
