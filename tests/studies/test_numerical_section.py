"""Orders, rivals, finitely many agents, the cost's distribution and export, each against something independent."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import PROBLEMS
from PIL import Image
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

from fipde_cli import InputError, compare, evaluate, load_model, load_run, solve
from fipde_cli.model.language.rewards import in_terms_of_reward
from fipde_cli.report import style

slow = pytest.mark.slow
# The Riccati control is -x/(2 - t).
REGULATOR = {
    "horizon": 1,
    "parameters": {"sigma": 0.5},
    "states": {"x": {"drift": "a", "noise": "sigma"}},
    "controls": {"a": {}},
    "initial": {"x": "normal(1, 0.5)"},
    "cost": {"running": "a^2", "terminal": "x^2"},
}
OPTIMUM = 1.25 / 2 + 0.25 * np.log(2)
EXECUTION = """\
horizon: 1
states:
  q: {drift: -v}
  I: {drift: -2*I, noise: 1}
controls:
  v: {bounds: [0, 5], l1: 0.01}
initial: {q: 1, I: 0}
cost: {running: "0.05*v^2 + 0.1*q^2 - q*I + 100*max(-q, 0)^2", terminal: 10*q^2}
"""


def saved(model, name="m.yaml"):
    Path(name).write_text(json.dumps(model))
    return name


def printed(cli, *words):
    done = cli(*words, "--json", "--quiet")
    assert done.status == 0, done.err
    return json.loads(done.out)


def rest(t, states):
    return 0.0


def test_the_papers_scheme_is_of_first_order_in_time(cli):
    words = "convergence", "liquidation", "--preset", "paper", "--refine", "time-steps", "--levels", 3, "--out", "o"
    found = printed(cli, *words)
    assert found["against"] == "exact" and [row["time_steps"] for row in found["rows"]] == [13, 26, 52]
    assert [row["order"] for row in found["rows"][1:]] == pytest.approx([1, 1], abs=0.1)
    assert {"orders.csv", "orders.tex", "orders.png"} <= {path.name for path in Path("o").iterdir()}


@pytest.mark.parametrize(("flags", "order"), [(["--method", "fipde"], 2), (["--scheme", "paper"], 1)])
@slow
def test_the_order_in_space_on_a_smooth_nonlinear_model(cli, flags, order):
    model = REGULATOR | {"states": {"x": {"drift": "sin(2*x) + a", "noise": 0.5, "domain": [-3, 4]}}}
    rows = printed(cli, "convergence", saved(model), "--refine", "nodes", "--nodes", 33, "--no-plots", *flags)["rows"]
    assert [row["nodes"] for row in rows] == [33, 65, 129, 257]
    assert [row["control_order"] for row in rows[1:]] == pytest.approx([order] * 3, abs=0.25)


def test_a_formula_equal_to_the_riccati_control_has_no_gap(cli):
    assert cli("run", saved(REGULATOR), "--sigma", 0.1, "--out", "calm", "--no-plots").status == 0
    words = "compare", "m.yaml", "--method", "calm", "--policy", "exact=-x/(2 - t)", "none=0", "--out", "c"
    rows = {row["method"]: row for row in printed(cli, *words)["rows"]}
    assert abs(rows["exact"]["gap"]) < 1e-6 and rows["exact"]["control_error"] < 1e-4
    assert rows["none"]["gap"] == pytest.approx(1.5 - OPTIMUM, rel=3e-3) and abs(rows["calm"]["gap"]) < 3e-3
    words = "robustness", "m.yaml", "--vary", "sigma=0.2,1", "--policy", "none=0", "--no-plots"
    gaps = [row["gap"] for row in printed(cli, *words)["rows"] if row["method"] == "none"]
    assert gaps == pytest.approx([0.625 + s**2 * (1 - np.log(2)) for s in (0.2, 1)], rel=5e-3)


def test_a_rival_that_is_named_by_a_number_keeps_its_name(cli):
    assert cli("run", saved(REGULATOR), "--out", "001", "--no-plots").status == 0
    rows = printed(cli, "compare", "m.yaml", "--method", "001", "--out", "c", "--no-plots")["rows"]
    assert "001" in [row["method"] for row in rows]


@pytest.mark.parametrize(
    ("flag", "cause"),
    [("a=y", "unknown name 'y'"), ("a=mean(x)", "no control or law"), ("a=x, x", "2 components"),
     ("-x", "NAME=FORMULA"), ("fipde=x", "is taken")],
)  # fmt: skip
def test_a_bad_formula_is_refused_before_any_solve(cli, flag, cause):
    done = cli("compare", saved(REGULATOR), f"--policy={flag}", "--out", "c")
    assert done.status == 2 and cause in done.err and not Path("c").exists()


def test_functions_from_python():
    model = load_model(REGULATOR)
    found = evaluate(model, lambda t, x: -x / (2 - t))
    assert abs(found.value - OPTIMUM) <= found.value_error < 2e-3
    results = compare(model, {"method": "riccati", "mine": lambda t, x: -x[:, 0] / (2 - t), "rest": rest})
    assert abs(results["mine"].gap) < 1e-6 and results["rest"].value == pytest.approx(1.5, rel=2e-3)
    with pytest.raises(InputError, match="must return an array of shape"):
        evaluate(model, lambda t, x: np.zeros((3, 3)))
    with pytest.warns(UserWarning, match="not finite"):
        assert np.isnan(evaluate(model, lambda t, x: np.nan).value)


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({"states": {"x": {"drift": "a", "noise": 1, "walls": [0, 2]}}, "initial": {"x": "uniform(0, 2)"}}, 4 / 3),
        ({"states": {"x": {"drift": "a"}}, "initial": {"x": 0}, "jumps": [{"rate": 2, "to": {"x": "x + 1"}}]}, 6),
        ({"horizon": "inf", "states": {"x": {"drift": "a - x", "noise": 1}}, "cost": {"running": "a^2 + x^2"}}, 0.5),
    ],
)
@slow
def test_a_function_is_valued_with_walls_jumps_and_no_horizon(changes, value):
    assert evaluate(load_model(REGULATOR | changes), rest).value == pytest.approx(value, rel=3e-3)


@pytest.mark.parametrize("spread", ["var(x)", "pairwise((x - other(x))^2)/2"])
@pytest.mark.parametrize("n", [2, 8, pytest.param(64, marks=slow)])
def test_the_cost_among_n_agents(spread, n):
    """Each agent's distance from the mean is an Ornstein-Uhlenbeck process, with 1 - 1/N of the variance."""
    states = {"x": {"drift": "mean(x) - x + a", "noise": 0.5}}
    found = evaluate(
        load_model(REGULATOR | {"states": states, "cost": {"running": "a^2", "terminal": spread + " + mean(x)^2"}}),
        rest,
        n,
    )
    exact = (1 - 1 / n) * (0.25 * np.exp(-2) + 0.125 * (1 - np.exp(-2))) + 1 + 0.5 / n
    assert abs(found.value - exact) <= found.value_error < 0.01


@slow
def test_n_agents_who_jump_at_a_rate_that_depends_on_the_others():
    """With two agents of whom one is ill, the other falls ill at half of the rate."""
    model = {
        "horizon": 1,
        "states": {"ill": {"values": [0, 1]}},
        "controls": {"a": {}},
        "jumps": [{"rate": "(ill == 0)*2*mean(ill)", "to": {"ill": 1}}],
        "initial": {"ill": {"0": 0.5, "1": 0.5}},
        "cost": {"running": "a^2", "terminal": "ill"},
    }
    found = evaluate(load_model(model), rest, 2)
    assert abs(found.value - (0.25 + 0.5 * (1 - np.exp(-1) / 2))) <= found.value_error < 0.01


@slow
def test_what_one_of_n_gains_is_the_gap_of_its_own_control_problem(cli):
    """The equilibrium control is p(t) (1 - x), with p = 1/(2 - t). The others' mean y is a second state."""
    game = REGULATOR | {"game": True, "cost": {"running": "a^2", "terminal": "(x - mean(x))^2"}}
    printed(cli, "run", saved(game), "--out", "run", "--no-plots")
    found = printed(cli, "evaluate", "run", "--agents", 2, 5, "--out", "n")
    for row in found["agents"]:
        n = row["n"]
        own = load_model(
            REGULATOR
            | {
                "states": {
                    "x": {"drift": "a", "noise": 0.5},
                    "y": {"drift": "(1 - y)/(2 - t)", "noise": 0.5 / (n - 1) ** 0.5},
                },
                "initial": {"x": "normal(1, 0.5)", "y": f"normal(1, {0.5 / (n - 1) ** 0.5})"},
                "cost": {"running": "a^2", "terminal": f"((x - y)*{n - 1}/{n})^2"},
            }
        )
        kept = compare(own, {"kept": lambda t, z: (1 - z[:, 0]) / (2 - t)})["kept"]
        assert row["deviation_gain"] == pytest.approx(kept.gap, rel=0.01)
        assert abs(row["value"] - kept.value) <= row["value_error"] + kept.value_error
    assert Path("n/agents.png").exists()


def test_a_parameter_called_agents_keeps_its_flag(cli):
    model = REGULATOR | {"parameters": {"agents": 0.5}, "states": {"x": {"drift": "a", "noise": "agents"}}}
    printed(cli, "run", saved(model), "--method", "riccati", "--out", "run", "--no-plots")
    found = printed(cli, "evaluate", "run", "--agents", 0, "--with-agents", 2, "--no-plots")
    assert found["value"] == pytest.approx(0.625, rel=1e-3) and found["agents"][0]["n"] == 2


@pytest.mark.parametrize(("section", "sign"), [("cost", 1), ("reward", -1)])
def test_the_distribution_of_a_normal_total(cli, section, sign):
    """The control is -1/2, so the cost is 3 + 1/4 + X(1)."""
    model = {key: REGULATOR[key] for key in REGULATOR if key != "cost"}
    model[section] = {"running": f"{sign}*(a^2 + 3)", "terminal": f"{sign}*x"}
    printed(cli, "run", saved(model), "--method", "riccati", "--out", "run", "--no-plots")
    law = stats.norm(sign * 3.75, 0.5**0.5)
    worst = sign * (3.75 + law.std() * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05)
    expected = {"sd": law.std(), "q05": law.ppf(0.05), "q50": law.mean(), "q95": law.ppf(0.95), "cvar95": worst}
    assert printed(cli, "evaluate", "run")["distribution"] == pytest.approx(expected, abs=0.03)
    rows = list(csv.DictReader(io.StringIO(cli("simulate", "run", "--paths", 2, "--times", "0.3,1", "--cost").out)))
    assert [float(row["t"]) for row in rows] == [0.3, 1, 0.3, 1]
    totals = [sign * (3.25 * float(row["t"]) + float(row["x"]) * (row["t"] == "1.0")) for row in rows]
    assert [float(row[f"{section}_so_far"]) for row in rows] == pytest.approx(totals)


@slow
@pytest.mark.parametrize("name", ["crowds/exit.yaml", "extended/battery-noisy.yaml", "pair-costs.yaml"])
def test_the_paths_costs_average_to_the_value(name):
    solution = solve(load_model(PROBLEMS / name))
    totals = solution.simulate(4000, times=[solution.model.horizon]).costs[0]
    assert totals.mean() == pytest.approx(solution.value, abs=4 * totals.std() / 4000**0.5 + 0.01 * abs(solution.value))


@slow
def test_an_exported_table_costs_what_the_policy_does(cli):
    Path("m.yaml").write_text(EXECUTION)
    printed(cli, "run", "m.yaml", "--out", "run", "--no-plots")
    assert printed(cli, "export", "run", "table.npz")["warnings"] == []
    data, policy = np.load("table.npz"), load_run("run")._run.control()
    axes = [data[name] for name in data["axis_names"]]
    table, costs = RegularGridInterpolator(axes, data["v"]), []
    for control in (
        lambda t, x: policy(t, x)[0],
        lambda t, x: table(tuple(np.clip(p, a[0], a[-1]) for p, a in zip([t, *x], axes))),
    ):
        random, x, dt, cost = np.random.default_rng(0), np.array([np.ones(8000), np.zeros(8000)]), 1 / 1500, 0
        for t in np.arange(1500) * dt:
            v, (q, signal) = control(t, x), x
            cost += dt * np.mean(0.05 * v**2 + 0.01 * v + 0.1 * q**2 - q * signal + 100 * np.maximum(-q, 0) ** 2)
            x = np.array([q - v * dt, signal - 2 * signal * dt + dt**0.5 * random.standard_normal(8000)])
        costs.append(cost + 10 * np.mean(x[0] ** 2))
    assert costs[1] == pytest.approx(costs[0], rel=2e-3)


def test_every_format_has_named_axes(cli):
    model = REGULATOR | {
        "states": {"θ": {"drift": "a", "noise": 0.5}},
        "initial": {"θ": 1},
        "cost": {"running": "a^2", "terminal": "θ^2"},
    }
    Path("m.yaml").write_text(json.dumps(model, ensure_ascii=False))
    printed(cli, "run", "m.yaml", "--method", "riccati", "--out", "run", "--no-plots")
    for ending in ("csv", "npz", "mat", "nc"):
        printed(cli, "export", "run", f"a.{ending}", "--nodes", 7, "--time-steps", 4)
    with scipy.io.netcdf_file("a.nc", mmap=False) as file:
        assert file.variables["a"].dimensions == ("t", "theta")
        netcdf = {name: variable[:] for name, variable in file.variables.items()}
    for data in (netcdf, np.load("a.npz"), scipy.io.loadmat("a.mat", squeeze_me=True)):
        assert data["a"] == pytest.approx(-data["theta"] / (2 - data["t"][:, None]), abs=1e-3)
    t, x, a = np.loadtxt("a.csv", delimiter=",", skiprows=1, encoding="utf-8").T
    assert len(t) == 35 and a == pytest.approx(-x / (2 - t), abs=1e-3)
    assert "--force" in cli("export", "run", "a.csv").err and ".npz" in cli("export", "run", "a.xls").err


@pytest.mark.parametrize("changes", [{}, {"walls": [-9, 9]}, {"bounds": [-9, 9], "noise": 0}])
def test_an_initial_law_by_formula(changes):
    """The density 2x on [0, 1] has the second moment 1/2."""
    state = {"drift": "a", "noise": 0.5} | changes
    model = REGULATOR | {"states": {"x": state}, "initial": {"x": "shaped(3*x*sigma, 0, 1)"}}
    assert solve(load_model(model)).value == pytest.approx(0.25 + state["noise"] ** 2 * np.log(2), rel=3e-3)


@pytest.mark.parametrize(
    ("law", "cause"),
    [("shaped(x, -1, 1)", "at least 0"), ("shaped(0*x, 0, 1)", "is 0"), ("shaped(t, 0, 1)", "nothing else"),
     ("shaped(x, 1, 0)", "reversed"), ("shaped(x, 1)", "three arguments")],
)  # fmt: skip
def test_a_bad_formula_for_a_law_names_the_cause(law, cause):
    with pytest.raises(InputError, match=cause):
        load_model(REGULATOR | {"initial": {"x": law}})


@slow
def test_a_sweep_shows_the_point_that_failed_its_check(cli):
    done = cli("sweep", "double-well", "--method", "hjb", "--grid", "nodes=5,101", "--out", "s", "--json")
    rough, fine = json.loads(done.out)["rows"]
    assert rough["warnings"] and not fine["warnings"] and rough["optimality_gap"] > 10 * fine["optimality_gap"]
    assert "point 0 (nodes=5)" in done.err and Path("s/controls.png").exists()
    assert "points/" not in Path("s/sweep.tex").read_text()


def test_a_report_at_a_slice_and_a_width(cli):
    printed(cli, "run", "liquidation", "--method", "riccati", "--out", "run", "--no-plots")
    assert cli("report", "run", "--at", "s=2.5", "--width", 3.4).status == 0
    picture = Image.open("run/control.png")
    assert picture.width / picture.info["dpi"][0] == pytest.approx(3.4, abs=0.01)
    assert "no state 'z'" in cli("report", "run", "--at", "z=1").err
    assert load_run("run").plot()[0]._repr_png_().startswith(b"\x89PNG") and "bool" not in cli("run", "--help").out


def test_colour_scales_use_their_range_and_magnify_no_rounding():
    assert style.colour_scale([-1.0, 2.0]) == {"cmap": style.SIGNED, "vmin": -2, "vmax": 2}
    assert [style.colour_scale([0.0, 2.0])[end] for end in ("vmin", "vmax")] == [0, 2]
    assert np.ptp([style.colour_scale([1.0, 1.0001])[end] for end in ("vmin", "vmax")]) > 0.019


def test_messages_about_a_reward():
    text = "The problem is unbounded below: the cost falls as the controls grow, and has no minimum. "
    assert in_terms_of_reward(text + "Try a larger cost on the control.") == (
        "The problem is unbounded above: the reward rises as the controls grow, and has no maximum. "
        "Try a larger cost on the control."
    )


@pytest.mark.parametrize("walls", [{}, {"walls": [-9, 9]}])
@slow
def test_a_run_whose_control_jumps_in_time_reopens(walls):
    model = REGULATOR | {"states": {"x": {"drift": "a", "noise": 0.2} | walls}, "controls": {"a": {"bounds": [-1, 1]}}}
    model["cost"] = {"running": "where(t < 0.3, 1, -1)*a + a^2", "terminal": "x^2"}
    solution = solve(load_model(model), method="hjb")
    stored, made = (own._run.policy.cost_to_go for own in (load_run(solution.save("run", plots=False)), solution))
    assert all(np.array_equal(getattr(stored, name), getattr(made, name)) for name in ("times", "axes", "values"))


@slow
def test_the_control_holds_up_to_an_exit_and_n_agents_leave_by_it():
    """The value function is -2.25 log cosh(x/2.25) plus a constant."""
    model = {
        "horizon": "inf",
        "states": {"x": {"drift": "u", "noise": 1.5, "walls": [0, 20]}},
        "controls": {"u": {}},
        "exit": "x >= 20",
        "initial": {"x": 5},
        "cost": {"running": "0.5 + u^2/2"},
    }
    solution, x = solve(load_model(model)), np.array([1, 10, 19.999])
    assert solution.policy(0, x).ravel() == pytest.approx(np.tanh(x / 2.25), abs=0.01)
    found = evaluate(solution.model, solution, 2)
    assert abs(found.value - 2.25 * np.log(np.cosh(20 / 2.25) / np.cosh(5 / 2.25))) <= found.value_error < 0.3


@slow
def test_a_function_whose_stationary_law_lies_far_from_zero():
    model = REGULATOR | {"horizon": "inf", "initial": "stationary", "cost": {"running": "(x - 500)^2"}}
    assert evaluate(load_model(model), lambda t, x: 500 - x).value == pytest.approx(0.125, rel=5e-3)
    with pytest.warns(UserWarning, match="no finite value"):
        assert np.isnan(evaluate(load_model(model), rest).value)


@slow
def test_prices_that_no_longer_clear_get_a_warning():
    model = REGULATOR | {
        "prices": {"p": {"clears": "mean(a) - sigma"}},
        "cost": {"running": "p*a + a^2", "terminal": "x^2"},
    }
    with pytest.warns(UserWarning, match="need not clear"):
        evaluate(load_model(model, sigma=0.6), solve(load_model(model)))


@slow
def test_levels_that_agree_on_a_local_optimum_get_a_warning(cli):
    (warning,) = printed(cli, "convergence", "double-well", "--method", "fipde", "--levels", 3, "--no-plots")[
        "warnings"
    ]
    assert "tend to 1.96" in warning and "finds 0.018" in warning
