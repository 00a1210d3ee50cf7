import numpy as np
import pytest
from helpers import solved, solved_text
from scipy.optimize import minimize

import fipde_cli

WELL = """\
horizon: HORIZON
discount: RATE
states: {x: {drift: a - x^3, noise: 0.6}}
controls: {a: {}}
initial: INITIAL
cost: {running: a^2/2 + (x - 0.5)^2}
"""


def well(horizon="inf", rate=0, initial="{x: 0}", **settings):
    text = WELL.replace("HORIZON", str(horizon)).replace("RATE", str(rate)).replace("INITIAL", initial)
    solution = solved_text(text, **settings)
    assert solution.status == "converged", solution.warnings
    return solution


def test_a_long_finite_horizon_tends_to_the_stationary_answer():
    endless, finite, x = well(rate=1), well(horizon=10, rate=1), np.linspace(-0.5, 1, 7)
    assert finite.value == pytest.approx(endless.value, rel=3e-3)
    assert finite.policy(0, x) == pytest.approx(endless.policy(0, x), abs=0.02)


def test_a_small_discount_tends_to_the_average_cost():
    assert 1e-3 * well(rate=1e-3).value == pytest.approx(well().value, rel=2e-3)


def test_a_stationary_start_stays_put_in_simulation():
    solution = well(initial="stationary")
    x = solution.simulate(paths=4000).states[:, :, 0]
    assert x.mean(axis=1) == pytest.approx(float(solution.observe("x", 0)), abs=0.02)
    assert x.var(axis=1) == pytest.approx(float(solution.observe("var(x)", 0)), rel=0.1)


def test_the_grid_agrees_with_the_algebraic_riccati_equation():
    """V = p x^2 + c, with 2 p^2 + p/2 = 1 and c = 2 p sigma^2."""
    text = "horizon: inf\ndiscount: 0.5\nstates: {x: {drift: a, noise: 0.4}}\ncontrols: {a: {}}\ninitial: {x: 1}\n"
    p = (np.sqrt(8.25) - 0.5) / 4
    for method in ("hjb", "riccati"):
        solution = solved_text(text + "cost: {running: a^2/2 + x^2}", method=method)
        assert solution.value == pytest.approx(p * 1.32, rel=1e-4)
        assert solution.policy(7, [0.5])[0, 0] == pytest.approx(-p, rel=2e-3)
        assert solution.cost_to_go(0, [0.5])[0] == pytest.approx(p * 0.57, rel=2e-3)


def test_a_run_gives_the_start_of_the_response_to_a_shock():
    before = solved("stochastic-growth")
    settled = float(before.observe("k", 1e3))
    before.save("before", plots=False)
    after = solved("stochastic-growth", initial="before")
    assert after.observe("k", [0, 20]) == pytest.approx(settled, rel=3e-3)
    after.save("after", plots=False)
    assert fipde_cli.load_run("after").observe("k", 0) == pytest.approx(settled, rel=3e-3)


def test_a_perpetual_put_is_exercised_below_its_known_boundary():
    text = "horizon: inf\ndiscount: 0.06\nstates: {S: {drift: 0.06*S, noise: 0.2*S}}\ninitial: {S: 36}\n"
    solution = solved_text(text + "reward: {stop: 'max(40 - S, 0)'}")
    assert solution.stops(0, [29.7, 30.3]).tolist() == [True, False]
    assert solution.value == pytest.approx(10 * (30 / 36) ** 3, rel=1e-3)
    assert solution.summary["exit_share"] == pytest.approx((30 / 36) ** 2, rel=0.02)


@pytest.mark.parametrize(
    ("drift", "more", "words"),
    [
        ("1 + a", "initial: stationary\ncost: {running: a^2}", "no stationary law"),
        ("x + a", "discount: 0.1\ninitial: {x: 1}\ncost: {running: x^2 + a^2}", "cost is infinite"),
        (
            "a - x",
            "initial: stationary\nprices: {p: {clears: mean(x) - 3}}\ncost: {running: a^2 + p*a}",
            "clears the market",
        ),
    ],
)
def test_a_problem_without_a_solution_says_why(drift, more, words, cli, tmp_path):
    text = f"horizon: inf\nstates: {{x: {{drift: {drift}, noise: 0.3}}}}\ncontrols: {{a: {{bounds: [-0.5, 0.5]}}}}\n"
    (tmp_path / "model.yaml").write_text(text + more)
    done = cli("run", "model.yaml", "--no-plots")
    assert done.status == 3 and words in done.err


@pytest.mark.slow
def test_a_planner_with_a_costly_density_matches_the_gross_pitaevskii_ground_state():
    """With m = u^2, the average cost is the least of the integral of 2 s^4 u'^2 + f u^2 + 40 u^4."""
    text = (
        "horizon: inf\nstates: {x: {drift: v, noise: 1.2, walls: [0, 200]}}\ncontrols: {v: {}}\ninitial: stationary\n"
    )
    solution = solved_text(text + "cost: {running: 2*v^2 + 0.01*abs(x - 50) + 40*density(x)}")
    x, h = np.arange(0.25, 200, 0.5), 0.5

    def energy(u):
        m = u**2 / (h * u @ u)
        return h * (2 * 1.2**4 * np.square(np.diff(np.sqrt(m)) / h).sum() + m @ (0.01 * abs(x - 50) + 40 * m))

    least = minimize(energy, np.exp(-(((x - 50) / 60) ** 2)), method="L-BFGS-B", options={"maxfun": 10**6}).fun
    assert solution.status == "converged" and solution.value == pytest.approx(least, rel=1e-3)


def test_wealth_that_spans_many_decades_stays_positive_in_the_check():
    """With logarithmic utility the investor spends at the discount rate, and holds the share 0.03/0.18^2."""
    model = {
        "horizon": "inf",
        "discount": 0.04,
        "states": {"w": {"drift": "(0.025 + 0.03*p)*w - c", "noise": "0.18*p*w", "bounds": [0, "inf"]}},
        "controls": {"c": {"bounds": [0, "inf"]}, "p": {"bounds": [0, 1]}},
        "initial": {"w": 2e6},
        "reward": {"running": "log(c/1e4)"},
    }
    solution, growth = solved(model), 0.025 + (0.03 / 0.18) ** 2 / 2 - 0.04
    assert solution.status == "converged"
    assert solution.value == pytest.approx(np.log(8) / 0.04 + growth / 0.04**2, rel=1e-5)
