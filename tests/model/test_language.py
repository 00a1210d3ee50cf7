"""Conditions, functions, matrices, data, discounts and rewards."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from helpers import MINIMAL, PROBLEMS, ROOT, problem_of, relative, solved, solved_text, source_of, summary
from scipy.integrate import solve_ivp

import fipde_cli
from fipde_cli import InputError, load_model, solve
from fipde_cli.model.language.source import Source
from fipde_cli.model.runtime.problem import Problem

slow = pytest.mark.slow
VECTORS = """\
horizon: 1
parameters:
  w: [1, 2, -3]
  A: [[0, 1, 2], [-1, 0.5, 1/4]]
states: {x: {size: 3, drift: a}}
controls: {a: {}}
initial: {x: 0}
cost:
  terminal: %s
"""
W, A, X = np.array([1, 2, -3]), np.array([[0, 1, 2], [-1, 0.5, 0.25]]), np.array([0.3, -1.7, 2.2])


def terminal_cost(text, x):
    terminal = problem_of(text).terminal
    return terminal.mean_cost(terminal.law(1.0, np.array(x, float).reshape(len(x), -1)))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("sum((A @ x)^2)", np.sum((A @ X) ** 2)),
        ("x @ transpose(A) @ A @ x/2", X @ A.T @ A @ X / 2),
        ("A[1, 2] + A[0] @ x + sum(A[:, 1]) + A[1][0] + x[-1]", 0.25 + A[0] @ X + 1.5 - 1 + 2.2),
        ("sum(2*A[:, 1:] @ (x[1:] - x[:-1])) + x[::-1] @ w", np.sum(2 * A[:, 1:] @ np.diff(X)) + X[::-1] @ W),
        ("dot(w, x) + norm(x) + prod(x)", W @ X + np.linalg.norm(X) + X.prod()),
        (
            "w @ (sign(x) + floor(x) + mod(x, 1.5) + clip(x, -1, 1))",
            W @ (np.sign(X) + np.floor(X) + X % 1.5 + X.clip(-1, 1)),
        ),
        ("w @ atan2(x, -1) + ln(x[0])", W @ np.arctan2(X, -1) + np.log(0.3)),
        ("softplus(1000*x[2]) + 1e70*softplus(100*x[1]) + sigmoid(1000*x[1])", 2200 + 1e70 * np.exp(-170)),
        ("w @ where(0 < x < 1 or not x > -1, 1, 0) + 10*(x[0] >= 0.3 and x[1] < 0)", 13),
    ],
)
def test_formulas(formula, value):
    assert terminal_cost(VECTORS % formula, X) == pytest.approx(value, rel=1e-12)


def test_std_is_over_the_population():
    assert terminal_cost(MINIMAL.replace("terminal: x^2", "terminal: std(x)"), [[1, 2, 6]]) == pytest.approx(
        np.std([1, 2, 6])
    )


def test_a_users_own_names_win():
    names = "{tan: 2, sign: 3, discount: 5, not: 7, and: 11, log: 13, floor: 1}"
    text = MINIMAL.replace("{k: 1, sigma: 0.3}", names).replace("k*", "").replace("sigma", "1")
    formula = "terminal: tan*sign*discount + not - and + log*log10(100*x) + mod(x, 2)"
    assert terminal_cost(text.replace("terminal: x^2", formula), [1]) == pytest.approx(30 + 7 - 11 + 26 + 1)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("x @ A", "line 9, cost.terminal: mismatched shapes: a vector of size 3 @ a 2 x 3 matrix"),
        ("sum(A*x)", "a 2 x 3 matrix and a vector of size 3"),
        ("sum(A + transpose(A))", "a 2 x 3 matrix and a 3 x 2 matrix"),
        ("sum(x[1:5])", "slice of a vector of size 3"),
        ("A[2, 0]", "from 0 to 1"),
        ("x[0, 0]", "one index"),
        ("asinh(x[0])", "The functions are"),
        ("cot(x[0])", "The functions are"),
        ("arctan(x[0])", "Did you mean 'atan'"),
        ("epx(x[0])", "Did you mean 'exp'"),
        ("x[0] = 1", "Conditions compare with"),
        ("x @ (" + "transpose(A) @ A @ " * 60 + "x)", "limit"),
        (" and ".join(["x[0] > 0"] * 200), "limit"),
    ],
)
def test_errors_name_the_cause(formula, cause):
    with pytest.raises(InputError) as caught:
        source_of(VECTORS % formula)
    assert cause in str(caught.value)


def test_a_hint_is_not_another_idea_and_a_place_is_named_once():
    with pytest.raises(InputError) as caught:
        source_of(MINIMAL + "discounting_rate: 1\nconstraints: 2\n")
    assert "'cost'" not in str(caught.value)
    with pytest.raises(InputError) as caught:
        source_of(MINIMAL.replace("k: 1", "k: 1/0"))
    assert str(caught.value).count("model.yaml") == 1


@pytest.mark.parametrize(("short", "long"), [("wells-by-matrix", "rotated-wells"), ("chain-by-slices", "chain")])
def test_matrices_and_slices_state_the_same_problems(short, long):
    paths = [next(PROBLEMS.rglob(f"{name}.yaml")) for name in (short, long)]
    found = []
    for terminal in (Problem(Source.open(path).definition).terminal for path in paths):
        law = terminal.law(1.0, np.random.default_rng(0).normal(size=(6 if "wells" in long else 8, 20)))
        found.append(np.vstack([terminal.costs(law, law.cloud), terminal.gradient(law, law.cloud)]))
    assert len(paths[0].read_text().splitlines()) < 15 and found[0] == pytest.approx(found[1], abs=1e-11)


@pytest.mark.parametrize("method", ["riccati", pytest.param("auto", marks=slow)])
def test_dense_matrices_agree_with_scipy(method):
    random = np.random.default_rng(0)
    a, b, root, s = (random.normal(size=shape) / 3 for shape in ((8, 8), (8, 3), (8, 8), (8, 5)))
    q, start = root @ root.T, random.normal(size=8)
    model = {
        "horizon": 1,
        "parameters": {"A": a, "B": b, "Q": np.eye(8), "S": s},
        "states": {"x": {"size": 8, "drift": "A @ x + B @ u", "noise": {"matrix": "S"}}},
        "controls": {"u": {"size": 3}},
        "initial": {"x": start},
        "cost": {"running": "x @ Q @ x + u @ u", "terminal": "x @ x"},
    }

    def slope(_, y):
        p = y[:-1].reshape(8, 8)
        return np.r_[(q + a.T @ p + p @ a - p @ b @ b.T @ p).ravel(), np.trace(s.T @ p @ s)]

    y = solve_ivp(slope, (0, 1), np.r_[np.eye(8).ravel(), 0], rtol=1e-9, atol=1e-11).y[:, -1]
    exact, solution = start @ y[:-1].reshape(8, 8) @ start + y[-1], solve(load_model(model, Q=q), method=method)
    assert solution.reference == pytest.approx(exact, rel=1e-6) and solution.value == pytest.approx(exact, rel=1e-3)
    assert fipde_cli.load_run(solution.save("run", plots=False)).model.parameters["Q"] == q.tolist()


@pytest.mark.parametrize(
    "text",
    ["1,2\n3,4.5\n", "\ufeff1;2\r\n3;4,5\r\n", "a,b\n1,2\n3,4.5", ",0,1\n0,1,2\n1,3,4.5",
     "Gains\n\n,p,q\nu,1,2\nv,3,4.5\n,,\n",
     "# saved\n1.0e+00 2.0e+00\n3.0e+00 4.5e+00\n", "1\t2\n3\t4,5"],
)  # fmt: skip
def test_matrix_files_as_people_save_them(text):
    Path("m.csv").write_text(text)
    Path("model.yaml").write_text(VECTORS % "sum(A)")
    assert load_model("model.yaml", A="m.csv").parameters["A"] == [[1, 2], [3, 4.5]]


def test_a_matrix_flag_is_stored_with_the_run(cli):
    Path("m.csv").write_text("2,0,0\n0,0,0\n")
    Path("model.yaml").write_text(VECTORS % "sum((A @ x - w[:2])^2)\n  running: a^2")
    words = "run", "model.yaml", "--A", "m.csv", "--w", "3,0,0", "--method", "riccati", "--no-plots", "--out", "run"
    assert cli(*words).status == 0 and summary("run")["reference"] == pytest.approx(9 / 5)
    Path("m.csv").write_text("1,0,0\n0,0,0\n")
    assert "different finished run (A: " in cli(*words).err
    assert json.loads(cli("evaluate", "run", "--json").out)["reference"] == pytest.approx(9 / 5)


BATTERY = """\
horizon: 24
data:
  price: %s
states:
  charge: {drift: buy}
controls: {buy: {}}
initial: {charge: 5}
cost:
  running: price(t)*buy + 4*buy^2
  terminal: 10*(charge - 5)^2
"""
PRICES = [round(40 + 15 * np.sin(hour / 3) + 20 * (hour in (8, 18, 19)), 2) for hour in range(25)]
CLEAN = "hour,price\n" + "".join(f"{hour},{price}\n" for hour, price in enumerate(PRICES))
EXPORT = "\ufeffDay-ahead prices;;\r\n\r\nZeit;Last;Preis (EUR/MWh)\r\n" + "".join(
    f"31.03.2024 {hour:02d}:00;1.200,5;{str(price).replace('.', ',')}\r\n" for hour, price in enumerate(PRICES[:24])
)


@pytest.mark.parametrize(
    ("text", "entry", "method"),
    [
        (CLEAN, "prices.csv", "auto"),
        (EXPORT, "{file: prices.csv, column: Preis (EUR/MWh), unit: hour, steps: true}", "auto"),
        *(pytest.param(CLEAN, "{file: prices.csv, steps: true}", m, marks=slow) for m in ("riccati",)),
    ],
)
@pytest.mark.slow
def test_a_battery_against_a_days_prices(text, entry, method):
    Path("prices.csv").write_bytes(text.encode())
    t = (np.arange(24_000) + 0.5) / 1000
    price = np.array(PRICES)[t.astype(int)] if "steps" in entry else np.interp(t, range(25), PRICES)
    level = 24 * price.mean() / (24 + 0.4)  # at which the marginal value of charge settles
    buy = (level - price) / 8
    exact = 24 * np.mean(price * buy + 4 * buy**2) + 10 * (24 * buy.mean()) ** 2
    solution = solved_text(BATTERY % entry, method=method)
    assert solution.status == "converged" and solution.value == pytest.approx(exact, rel=0.002)
    solution.save("run", plots=False)
    Path("prices.csv").unlink()
    assert Source.open("run/model.yaml").definition.identity() == solution._run.source.definition.identity()


def series(times, unit="hour"):
    Path("prices.csv").write_text("when,price\n" + "".join(f'"{time}",{i}\n' for i, time in enumerate(times)))
    text = (BATTERY % f"{{file: prices.csv, unit: {unit}}}").replace("horizon: 24", "horizon: 0.5")
    return source_of(text).scope.series["price"].places.tolist()


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        (["2024-03-31T00:00:00Z", "2024-03-31T03:30:00+02:00", "2024-04-01"], [0, 1.5, 24]),
        (["11:30 AM", "12:00 PM", "1:00 pm", "24:00"], [0, 0.5, 1.5, 12.5]),
        (["12/01/2024", "13/01/2024"], [0, 24]),
        (["01/12/24 23:00", "01/13/24 01:00"], [0, 2]),
        (["01/02/2024 06:00", "01/02/2024 07:00"], [0, 1]),
        (["Mon, 5 Feb 2024 10:00", "Feb 6, 2024"], [0, 14]),
    ],
)
def test_timestamps(times, hours):
    assert series(times) == hours


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["01/02/2024", "02/02/2024", "03/02/2024"], "order of day and month is ambiguous"),
        (["00:00", "02:00", "01:00", "03:00"], "line 4: '01:00' comes before '02:00'"),
        (["01:00", "02:00", "02:00"], "line 4: '02:00' is repeated"),
        (["00:00", "00:15"], "the data cover 0 to 0.25, and the horizon needs 0 to 0.5"),
        (["2024-02-28", "2024-02-30"], "line 3: '2024-02-30' is not a real date"),
        (["01:00", "02:00", "Total", "03:00"], "line 4: 'Total' is not a time"),
    ],
)
def test_bad_times_name_the_cause(times, cause):
    with pytest.raises(InputError) as caught:
        series(times)
    assert cause in str(caught.value)


def test_a_damaged_first_row_is_not_taken_for_a_header():
    Path("f.csv").write_text("x,y\n0,n/a\n1,2\n3,3\n")
    with pytest.raises(InputError, match="line 2, column y: 'n/a'"):
        source_of(MINIMAL.replace("terminal: x^2", "terminal: f(x)") + "data: {f: f.csv}\n")


def test_data_of_a_state_has_slopes():
    Path("curve.csv").write_text("x,y\n0,0\n1,2\n3,3\n")
    terminal = problem_of(MINIMAL.replace("terminal: x^2", "terminal: f(2*x)") + "data: {f: curve.csv}\n").terminal
    law = terminal.law(1.0, np.array([[-1, 0.25, 1, 5.0]]))
    assert terminal.costs(law, law.cloud).tolist() == [0, 1, 2.5, 3]
    assert terminal.gradient(law, law.cloud).tolist() == [[0, 4, 1, 0]]


SALE = """\
horizon: 2
states:
  x: {drift: a, noise: 0.2%s}
controls:
  a: {%s}
initial: {x: "normal(0.6, 0.4)"}
"""
DISCOUNTED = "discount: 0.8\nreward: {running: -a^2/2 - x^2, terminal: -2*x^2}\n"
BY_HAND = "cost:\n  running: exp(-0.8*t)*(a^2/2 + x^2%s)\n  terminal: exp(-1.6)*2*x^2\n"


def test_a_discounted_reward_is_the_cost_written_out(cli):
    reward, cost = (solved_text(SALE % ("", "") + text, method="riccati") for text in (DISCOUNTED, BY_HAND % ""))
    assert (reward.value, reward.reference) == pytest.approx((-cost.value, -cost.reference), rel=1e-9)
    assert reward.cost_to_go(1, [0.5]) == pytest.approx(-np.exp(0.8) * cost.cost_to_go(1, [0.5]), rel=1e-9)
    reward.save("run", plots=False)
    assert json.loads(cli("evaluate", "run", "--json").out)["value"] == pytest.approx(reward.value)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "fipde"},
        {"walls": ", walls: [-9, inf]"},
        *(pytest.param(o, marks=slow) for o in ({"adjoint": "network"}, {"method": "shooting"}, {"method": "nnpg"})),
    ],
    ids=str,
)
def test_the_discount_weighs_on_l1_too(options):
    """By hand, buying and selling are two controls that cannot be negative."""
    split = (SALE % ("", "size: 2, bounds: [0, inf]") + BY_HAND % " + 0.3*sum(a)").replace("a^2", "sum(a^2)")
    cost = solved_text(split.replace("drift: a", "drift: a[0] - a[1]"))
    options = dict(options)
    reward = solved_text(SALE % (options.pop("walls", ""), "l1: 0.3") + DISCOUNTED, **options)
    rough, x = options.get("method") in ("shooting", "nnpg"), np.linspace(-0.3, 0.8, 30)
    assert reward.value == pytest.approx(-cost.value, rel=0.01 if rough else 0.002)
    assert relative(reward.policy(1.2, x)[:, 0], cost.policy(1.2, x) @ [1, -1]) < (0.2 if rough else 0.03)


@pytest.mark.parametrize("options", [{"method": "fipde", "iterations": 0}, {"adjoint": "network", "iterations": 0}])
def test_a_start_is_the_first_guess(options):
    solution = solved_text(MINIMAL.replace("a: {}", "a: {start: t - x}"), **options)
    assert solution.policy(0.5, [0.2, 0.6])[:, 0] == pytest.approx([0.3, -0.1], abs=0.01)


@slow
@pytest.mark.parametrize("way", [1, -1])
def test_a_start_chooses_among_equilibria(way):
    text = MINIMAL.replace("a: {}", f"a: {{start: {way}}}").replace("normal(0.5", "normal(0").replace(" + var(x)", "")
    solution = solved_text(text.replace("terminal: x^2", "terminal: -4*x*tanh(2*mean(x))"), game=True)
    assert solution.status == "converged" and solution.policy(0, [0]) == pytest.approx(2 * way, rel=0.01)


def test_a_flag_that_has_no_effect_gets_a_warning():
    assert (
        solved("tracking", adjoint="grid", learning_rate=0.1, iterations=1)
        .warnings[0]
        .startswith("--learning-rate has no")
    )
    assert solved("tracking", method="riccati", nodes=50).warnings == ["--nodes has no effect with the method riccati."]


def test_equations_read_as_a_person_would_write_them(cli):
    shown = cli("show", "cs2d").out
    assert "(d/dt + L) u_x = 0\n" in shown and "u_v = 2*v - 2*E[v]" in shown and "{" not in shown
    assert "[L V + a^2/2 + 2*c*density(x)]" in cli("show", "aversion").out
    assert "[L V + a^2/2 + c*density(x)]" in cli("show", "aversion", "--game").out
    latex = cli("show", "liquidation", "--latex").out
    assert r"\lambda \,\mathbb{E}\left[a\right]" in latex and latex.count("{") == latex.count("}")


@pytest.mark.parametrize("latex", [[], ["--latex"]])
def test_every_bundled_model_can_be_shown(cli, latex):
    assert all(cli("show", path, *latex).status == 0 for path in (ROOT / "experiments").glob("*.yaml"))


def test_the_schema_accepts_every_model_and_refuses_mistakes(cli):
    printed = cli("schema").out
    assert printed == (ROOT / "docs/model.schema.json").read_text(), "fipde schema > docs/model.schema.json"
    checker = jsonschema.Draft7Validator(json.loads(printed))
    checker.check_schema(checker.schema)
    for path in (ROOT / "experiments").glob("*.yaml"):
        checker.validate(yaml.safe_load(path.read_text()))
    for path in PROBLEMS.rglob("*.yaml"):
        checker.validate(Source.open(path).root.plain())
    for old, new in (("drift", "drft"), ("horizon: 1\n", ""), ("a: {}", "a: {bounds: 3}"), ("cost:", "costs:")):
        assert not checker.is_valid(yaml.safe_load(MINIMAL.replace(old, new)))


def test_a_discount_rate_stands_apart_from_the_horizon(cli, tmp_path):
    text = "horizon: 5\ndiscount: 0.1\nstates: {x: {drift: a}}\ncontrols: {a: {}}\ninitial: {x: 1}\n"
    (tmp_path / "d.yaml").write_text(text + "cost: {running: a^2, terminal: x^2}")
    assert r"-0.1 \cdot 5" in cli("show", tmp_path / "d.yaml", "--latex").out
    assert "exp(-0.1*5)" in cli("show", tmp_path / "d.yaml").out


@pytest.mark.parametrize("leaving", ["exit: x > 2\ncost: {exit: f(t)}", "cost: {stop: f(t)}"])
def test_data_in_a_cost_of_leaving_must_cover_the_horizon(leaving):
    Path("f.csv").write_text("t,f\n0,1\n0.5,2\n")
    with pytest.raises(InputError, match=r"the data cover 0 to 0\.5, and the horizon needs 0 to 1"):
        source_of(f"{MINIMAL[: MINIMAL.index('cost:')]}{leaving}\ndata: {{f: f.csv}}\n")
