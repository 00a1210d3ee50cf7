"""Games, densities, walls and exits, against answers from other methods."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import PROBLEMS, ROOT, problem_of, relative, solved, solved_text, summary
from scipy.optimize import minimize
from scipy.stats import norm, qmc

import fipde_cli
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import draw
from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import solve_forward
from fipde_cli.schemes.markov_chain.layout import Layout
from fipde_cli.schemes.markov_chain.paths import walk
from fipde_cli.solving.equilibria import exploitability

slow = pytest.mark.slow
ANSWERS = list(csv.DictReader((PROBLEMS / "crowds/answers.csv").read_text().splitlines()))
FLOCK = (ROOT / "experiments/cs6d.yaml").read_text().replace("sum(var(v))", "sum((v - mean(v))^2)")


def line(state, running="a^2/2", terminal="0", start="normal(0.5, 0.1)", control="", more="", horizon=1):
    return (
        f"horizon: {horizon}\nstates:\n  x: {{{state}}}\ncontrols:\n  a: {{{control}}}\ninitial:\n  x: {start}\n"
        f"cost:\n  running: {running}\n  terminal: {terminal}\n{more}\n"
    )


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(r, id=f"{r['model']} {r['parameters']} {r['game']}", marks=[slow] * (r["speed"] == "slow"))
        for r in ANSWERS
    ],
)
def test_the_default_is_right_and_says_so(row):
    parameters = dict([row["parameters"].split("=")]) if row["parameters"] else {}
    solution = solved(row["model"], parameters, game=row["game"] == "yes")
    assert (solution.status, solution.summary["game"]) == ("converged", row["game"] == "yes")
    # The room's corners leave an error bar above the tolerance, which must be named.
    expected = ["The cost is known only to within"] if row["model"] == "room" else []
    assert [text[:32] for text in solution.warnings] == expected
    assert solution.value == pytest.approx(float(row["optimum"]), abs=float(row["tolerance"]))
    assert solution.value == pytest.approx(float(row["optimum"]), abs=solution.value_error * 1.5 + 1e-5)


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_transport_costs_what_it_says_along_its_own_characteristics():
    """Each path carries its density, by the Jacobian of two paths beside it."""
    solution, count, steps, near = solved("transport"), 2**15, 400, 1e-6
    centres = 4 * np.array([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)]).T
    start = centres[np.arange(count) % 8] + 0.3**0.5 * norm.ppf(qmc.Sobol(2, seed=0).random(count // 8)).repeat(8, 0)
    x, cost = np.vstack([start + shift for shift in near * np.eye(3, 2, -1)]), 0.0
    for n in range(steps):
        a = solution.policy((n + 0.5) / steps, x + solution.policy(n / steps, x) / steps / 2)
        x, cost = x + a / steps, cost + np.square(a[:count]).sum(axis=1).mean() / steps
    end, *beside = x.reshape(3, count, 2)
    first = np.exp(-np.square(start[:, None] - centres).sum(axis=2) / 0.6).mean(axis=1)
    stretch = np.abs(np.linalg.det(np.stack(beside - end, axis=1) / near))
    cost += 5 * np.mean(np.log(first / stretch) + np.square(end).sum(axis=1) / 0.6)
    assert solution.status == "converged" and solution.value == pytest.approx(10.69, abs=0.03)
    assert 0.5 < (cost - 10.686) / solution.optimality_gap < 1.5


@pytest.mark.parametrize("game", [False, pytest.param(True, marks=slow)])
def test_a_normal_crowd_is_carried_to_the_best_normal_one(game):
    """The game has the planner's control, since the two payoffs differ by a constant."""
    text = line("drift: a", "a^2", "5*(log(density(x)) + x^2/0.6)", "normal(2, 0.8)")
    best = minimize(
        lambda p: (2 - p[0]) ** 2 + (0.8 - p[1]) ** 2 + 5 * ((p @ p) / 0.6 - np.log(2 * np.pi * np.e * p[1] ** 2) / 2),
        [0.2, 0.5],
    )
    solution = solved_text(text, game=game)
    assert solution.status == "converged" and solution.value == pytest.approx(best.fun, abs=solution.value_error + 1e-4)


@pytest.mark.parametrize(
    ("model", "parameters", "state", "speed", "method"),
    [
        ("liquidation", {}, [2, 1.5], -1.5254, "auto"),
        ("liquidation", {}, [2, 1.5], -1.5254, "fipde"),
        ("liquidation", {"k2": 1}, [2, 1.5], -1.2415, "auto"),
        ("trade-crowding", {}, [10], -13.663, "auto"),
        pytest.param("liquidation", {"k2": 1}, [2, 1.5], -1.2415, "hjb", marks=slow),
    ],
)
def test_first_trading_speeds(model, parameters, state, speed, method):
    assert solved(model, parameters, game=True, method=method).policy(0, [state]) == pytest.approx(speed, rel=0.005)


def test_a_flock_on_the_network_agrees_with_riccati():
    solution = solved_text(FLOCK, game=True, method="fipde", base="none")
    assert solution.status == "converged" and solution.value == pytest.approx(solution.reference, rel=0.003)
    assert solution.reference > solved_text(FLOCK, method="riccati").reference - 1e-9


@slow
def test_a_flock_with_distance_runs_as_a_game():
    solution = solved_text(FLOCK, {"beta": 1}, game=True)
    assert solution.status == "converged" and solution.optimality_gap < 0.003 * solution.value


def test_the_game_with_an_aversion_is_the_planner_with_half_of_it():
    game, planner = solved("aversion", {"c": 0.6}, game=True), solved("aversion", {"c": 0.3})
    x, times = np.linspace(0, 1, 50), (0.05, 0.3, 0.6, 0.9)
    assert relative(*([s.policy(t, x) for t in times] for s in (game, planner))) < 0.005


TRAFFIC = line(
    "drift: a*(1 - density(x)/5), noise: 0.2, walls: [0, inf]", terminal="(x - 2)^2", start="uniform(0.2, 0.7)"
)
LEAVING = line("drift: a, noise: 0.3", "a^2/2 + 1 + pairwise(exp(-9*(x - other(x))^2)) + x*mean(x)", more="exit: x > 1")


@pytest.mark.parametrize("text", [TRAFFIC, pytest.param(LEAVING, marks=slow)])
def test_no_change_of_the_planners_control_lowers_the_cost_and_the_game_costs_more(text):
    planner, game = solved_text(text), solved_text(text, game=True)
    assert planner.status == game.status == "converged" and planner.value < game.value - game.value_error
    problem, policy = problem_of(text), planner._run.policy
    sides = np.array([policy.field.box.low, policy.field.box.high])
    chain = Layout.even(problem, sides, 32, 16).chain(problem, Domain(problem.model), 3)
    controls, x = chain.sampled(policy), chain.cells.x
    for change in (np.ones_like(x), np.sin(4 * x), chain.middles[:, None, None] * x):
        less, same, more = (solve_forward(chain, controls + size * change).cost for size in (-0.05, 0, 0.05))
        assert abs(more - less) < 0.2 * (more + less - 2 * same)


def test_in_a_simulated_crowd_nobody_gains_by_deviating():
    game = solved("aversion", game=True)
    problem, policy = Problem(game._run.source.definition), game._run.policy
    chain = Layout.even(problem, np.array([[0.0], [1.0]]), 32, 16).chain(problem, Domain(problem.model), 2)
    crowd = solve_forward(chain, chain.sampled(policy))

    def costs(feedback):
        steps = list(walk(chain, crowd, feedback, 20_000, 2, np.random.default_rng(0)))
        running = np.array([problem.running.costs(law, at) for law, at, _ in steps])
        return np.trapezoid(running, [law.t for law, _, _ in steps], axis=0) + (steps[-1][1].x[0] - 0.8) ** 2

    own = costs(policy)
    assert own.mean() == pytest.approx(game.value, rel=0.015)
    for deviation in (lambda t, x: 0.8 * policy(t, x), lambda t, x: policy(t, x) + 0.1, solved("aversion")._run.policy):
        gains = own - costs(deviation)
        assert gains.mean() <= game.optimality_gap + 2 * gains.std() / len(gains) ** 0.5


def test_the_gap_of_a_game_is_what_a_simulated_agent_gains():
    """The planner's control is no equilibrium. Against its mean trading speed, the best response has a closed form."""
    text = line("drift: a, noise: 0.2", "a^2/2 + 2*x*mean(a) + x", start="normal(0, 0.2)", more="game: true")
    problem, policy = problem_of(text), solved_text(text, game=False, method="riccati")._run.policy
    laws = simulate(problem, policy, draw(problem.model, 512, 400, np.random.default_rng(0))).laws
    speeds = np.array([law.cloud.a.mean() for law in laws[:-1]])
    best = -np.cumsum((2 * speeds + 1)[::-1])[::-1] / 400
    assert exploitability(problem, policy, {"seed": 0}) == pytest.approx(np.mean((speeds - best) ** 2) / 2, rel=0.05)


@slow
@pytest.mark.parametrize("game", [False, True])
def test_distant_walls_change_nothing_with_controlled_noise_and_every_term_of_the_law(game):
    state = "drift: x + mean(x) + a + 0.2*mean(a), noise: 0.6 + 0.2*a"
    costs = "(x^2 + pairwise((x - other(x))^2) + a^2 + a*mean(a))/2", "(x^2 + (x - mean(x)/2)^2)/2", "1"
    exact = solved_text(line(state, *costs), game=game, method="riccati").reference
    assert solved_text(line(f"{state}, walls: [-30, inf]", *costs), game=game).value == pytest.approx(exact, rel=3e-4)


def test_an_exit_is_found_without_noise():
    text = line("drift: a", "a^2/2 + 1", "5\n  exit: 0.25", "uniform(0, 1)", more="exit: x > 2", horizon=3)
    found = solved_text(text, nodes=256).summary
    assert (
        found["value"] == pytest.approx(0.25 + 1.5 * 2**0.5, abs=found["value_error"]) and found["value_error"] < 0.02
    )
    assert (found["exit_share"], found["exit_time"]) == pytest.approx((1, 1.5 / 2**0.5), rel=2e-3)


def test_means_are_over_those_who_remain_and_pairs_over_all():
    """Half start beyond the exit, and the rest stay where they are."""
    costs = "a^2 + 0*x", "mean(x) + 10*pairwise(1 + other(x)) + 100*density(x)"
    found = solved_text(line("drift: 0*a", *costs, "uniform(0, 2)", more="exit: x >= 1"), nodes=64)
    assert found.value == pytest.approx(0.5 * (0.5 + 10 * 0.75 + 100 * 0.5), rel=2e-3)
    assert found.summary["exit_share"] == pytest.approx(0.5)


@slow
def test_three_states_between_walls_are_three_problems_of_one():
    text = (
        (PROBLEMS / "crowds/walls.yaml")
        .read_text()
        .replace("{drift", "{size: 3, drift")
        .replace("a: {}", "a: {size: 3}")
    )
    found = solved_text(text.replace("a^2/2", "sum(a^2)/2").replace("2*(x - 1.2)^2", "2*sum((x - 1.2)^2)"))
    assert found.status == "converged" and found.value == pytest.approx(3 * 0.604626, abs=found.value_error)


@pytest.mark.parametrize("walls", [", walls: [-1, 1]", pytest.param("", marks=slow)])
def test_several_equilibria_are_reported(walls):
    text = line(f"drift: a, noise: 0.3{walls}", terminal="-2*x*tanh(2*mean(x))", start="normal(0, 0.2)")
    solution = solved_text(text, game=True, **({"nodes": 128} if walls else {}))
    assert any("several equilibria" in warning for warning in solution.warnings)


def test_an_equilibrium_that_costs_nothing_is_found():
    text = line("drift: a, noise: 0.3, walls: [-1, 1]", terminal="x*mean(x)", start="normal(0, 0.2)")
    solution = solved_text(text, game=True, nodes=128)
    assert solution.optimality_gap == 0 and solution.status == "converged" and abs(solution.value) < 1e-12


@slow
def test_a_game_that_cycles_is_not_converged():
    solution = solved_text(line("drift: a", terminal="x*where(mean(x) > 0, 1, -1)", start="0"), game=True)
    assert solution.status == "not_converged" and "cycle" in solution.summary["failure"]


def test_a_term_without_an_incentive_gets_a_warning(cli):
    assert "write (v - mean(v))^2" in cli("show", "cs2d", "--game").err and not cli("show", "cs2d").err
    assert not cli("show", "liquidation", "--game").err


SLIT = """\
horizon: 1
states: {x: {size: 2, drift: a, noise: 0.3, walls: [0, 1]}}
controls: {a: {size: 2}}
obstacle: abs(x[0] + x[1] - 1) < 0.03 and abs(x[0] - x[1]) > 0.004
initial: {x: 0.2}
cost: {running: sum(a^2)}
"""
ROOM = line("drift: a, noise: 1, walls: [0, 1]")


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        *(
            (ROOM, ["--method", method], "cannot take walls")
            for method in ("fipde", "emreg", "nnpg", "shooting", "riccati")
        ),
        (ROOM, ["--preset", "paper"], "cannot take walls"),
        (ROOM, ["--game", "--planner"], "Give one"),
        (FLOCK.replace("gamma1*sum(a^2)", "density(x)"), [], "Use pairwise"),
        (ROOM.replace("a^2/2", "density(2*x)"), [], "density takes states"),
        (ROOM + "obstacle: x\n", [], "line 12, obstacle: expected a condition"),
        (ROOM + "obstacle: -1 < x < 2\n", [], "wholly outside the allowed region: it is inside the obstacle"),
        (ROOM + "exit: x > t\n", [], "states and the parameters alone"),
        (ROOM + "exit: x > 3\n", [], "holds nowhere within the walls"),
        (ROOM.replace("terminal", "exit"), [], "no way out"),
        (SLIT, [], "narrower than the cells"),
        (SLIT.replace("noise: 0.3", "noise: {W: 0.3}"), [], "share a noise"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_the_cause(cli, text, flags, cause):
    Path("model.yaml").write_text(text)
    done = cli("run", "model.yaml", *flags)
    assert done.status == 2 and cause in done.err and not Path("results").exists()


def test_a_parameter_called_game_or_density_keeps_its_meaning(cli):
    Path("model.yaml").write_text(
        line("drift: a", "game*a^2", "density*x^2", "1", more="parameters: {game: 1, density: 1}")
    )
    found = json.loads(cli("run", "--game", 3, "model.yaml", "--method", "riccati", "--json", "--no-plots").out)
    assert not found["game"] and found["reference"] == pytest.approx(0.75)


def test_anarchy(cli):
    found = json.loads(cli("anarchy", "aversion", "--json", "--out", "both").out)
    assert [found[key] for key in ("game", "planner", "difference")] == pytest.approx(
        [0.79257, 0.7841, 0.00847], abs=2e-4
    )
    assert found["ratio"] == found["game"] / found["planner"] and summary("both/game")["game"]
    assert Path("both/laws.png").exists() and Path("both/controls.png").exists()
    page = Path("both/game/report.html").read_text()
    assert "data:image/gif" in page and not re.search(r'(src|href)="(?!data:)', page)
    again = json.loads(cli("evaluate", "both/game", "--json").out)
    errors = again["value_error"] + summary("both/game")["value_error"]
    assert again["value"] == pytest.approx(found["game"], abs=errors) and again["optimality_gap"] < 1e-4
    assert json.loads(cli("evaluate", "both/planner", "--game", "--json").out)["optimality_gap"] > 5e-3
    assert fipde_cli.load_run("both/game").summary["game"]


@slow
def test_studies_of_games(cli):
    assert json.loads(cli("anarchy", "liquidation", "--json", "--no-plots").out)["ratio"] is None
    rows = json.loads(cli("compare", "liquidation", "--k2", 1, "--game", "--method", "emreg", "--json").out)["rows"]
    assert 0 <= rows[0]["gap"] < 1e-5 < 1e-4 < rows[1]["gap"]
    rows = json.loads(cli("robustness", "aversion", "--game", "--vary", "c=0.2,0.5", "--json").out)["rows"]
    assert rows[0]["gap"] > 1e-3 > 1e-4 > rows[1]["gap"] >= 0
    rows = json.loads(cli("sweep", "aversion", "--game", "--grid", "c=0.1,0.5", "--json").out)["rows"]
    assert rows[1]["value"] == pytest.approx(0.79257, abs=2e-4)


@slow
def test_evacuation(cli):
    found = json.loads(cli("run", "evacuation", "--json", "--out", "run").out)
    assert found["status"] == "converged" and found["game"] and Path("run/crowd.png").exists()
    assert found["value"] > 1.1636 and 0.5 < found["exit_share"] < 0.878  # the room without congestion
