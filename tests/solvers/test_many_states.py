"""Nonlinear problems beyond the grid, on default settings, against answers from other methods."""

import csv
import json
import re
from functools import cache

import numpy as np
import pytest
from helpers import PROBLEMS, error_along_particles, solved, solved_text
from scipy.optimize import minimize
from scipy.stats import norm, qmc

slow = pytest.mark.slow
FOLDER = PROBLEMS / "many-states"
ANSWERS = list(csv.DictReader((FOLDER / "answers.csv").read_text().splitlines()))
QUICK = ("corridor",)
AXIS = np.linspace(-8, 8, 801)
default = cache(solved)


def rotated(name, costs, sigma):
    """The exact control, by the Cole-Hopf transform along each rotated axis."""
    lines = re.findall(r"^  y\d+: (.*)", (FOLDER / f"{name}.yaml").read_text(), re.MULTILINE)
    rotation = np.array([re.findall(r"\((\S+)\)\*x", line) for line in lines], float)

    def control(t, x):
        left, moves = max(1 - t, 2e-3), AXIS - (x @ rotation.T)[:, :, None]
        logs = -(costs + moves**2 / (2 * left)) / sigma**2
        weights = np.exp(logs - logs.max(axis=2, keepdims=True))
        return (weights * moves).sum(axis=2) / weights.sum(axis=2) / left @ rotation

    return control


def chained(t, x):
    """The same for a chain, by passing messages along it."""
    axis, left = AXIS[250:-250], max(1 - t, 2e-3)
    moves, link = axis - x.T[:, :, None], np.exp(-((axis - axis[:, None]) ** 2) / 2)
    own = np.exp(-((axis**2 - 1) ** 2) / 2 - moves**2 / (2 * left))
    weights = own.copy()
    for order in (range(8), range(7, -1, -1)):
        message = np.ones_like(own[0])
        for i in order:
            weights[i] *= message
            message = (own[i] * message) @ link
    return ((weights * moves).sum(axis=2) / weights.sum(axis=2)).T / left


EXACT = {
    "rotated-convex": rotated("rotated-convex", np.arange(1, 13)[:, None] / 6 * np.sqrt(0.1 + (AXIS - 0.5) ** 2), 0.5),
    "rotated-wells": rotated("rotated-wells", (AXIS**2 - 1) ** 2 / 2 + 0.3 * AXIS, 0.7),
    "chain": chained,
}


@pytest.mark.parametrize(
    "row",
    [pytest.param(row, id=row["model"], marks=[slow] * (row["model"] not in QUICK)) for row in ANSWERS],
)
def test_the_default_is_right_and_says_so(row):
    solution, optimum, tolerance = default(row["model"]), float(row["optimum"]), float(row["tolerance"])
    miss = solution.value - optimum
    whole = solution.summary["parts"] == 1
    assert (solution.status, solution.summary["optimality_check"]) == ("converged", "local" if whole else "global")
    assert miss <= tolerance and (row["kind"] == "at most" or miss >= -tolerance)
    if whole:
        assert solution.summary["starts"]["no control"] == 1 and sum(solution.summary["starts"].values()) >= 3
    if row["model"] in EXACT:
        error = error_along_particles(solution, EXACT[row["model"]])
        assert error < 0.1 and 0.5 < solution.summary["control_error"] / error < 2


@slow
def test_a_hard_problem_that_is_stopped_early_knows_its_gap():
    solution = solved("metastable", method="shooting", max_iterations=1)
    assert solution.status == "not_converged"
    assert 1 / 3 < solution.optimality_gap / (solution.value - 2.087426) < 3


@slow
def test_unequal_wells_share_the_agents_as_the_cole_hopf_transform_says():
    centres = np.array([[2, 0, 0, 0], [0, 2, 0, 1], [-1, -1, 1, 0], [0, 0, -2, -1], [1, -1, 0, 1]])
    weights, widths = np.array([1, 2, 0.5, 1, 1]), np.array([0.2, 0.15, 0.3, 0.25, 0.2])
    wells = (f"{w}*exp(-sum((x - c{k})^2)/{2 * v})" for k, (w, v) in enumerate(zip(weights, widths)))
    solution = solved_text(
        f"horizon: 1\nparameters: {json.dumps({f'c{k}': c for k, c in enumerate(centres.tolist())})}\n"
        "states: {x: {size: 4, drift: a, noise: 1}}\ncontrols: {a: {size: 4}}\ninitial: {x: 0}\n"
        f"cost: {{running: sum(a^2)/2, terminal: -log({' + '.join(wells)})}}"
    )
    odds = weights * (widths / (widths + 1)) ** 2 * np.exp(-(centres**2).sum(axis=1) / (2 * widths + 2))
    assert solution.status == "converged" and solution.value == pytest.approx(-np.log(odds.sum()), rel=0.005)
    ends = solution.simulate(4000).states[-1]
    nearest = np.square(ends[:, None] - centres).sum(axis=2).argmin(axis=1)
    assert np.bincount(nearest) / 4000 == pytest.approx(odds / odds.sum(), abs=0.03)


@slow
def test_coupled_stiff_wells_come_near_the_feynman_kac_value():
    solution = solved_text(
        "horizon: 1\nstates: {x: {size: 4, drift: -8*x*(x^2 - 1) + a, noise: 1}}\ncontrols: {a: {size: 4}}\n"
        "initial: {x: 0}\ncost: {running: sum(a^2)/2, terminal: '2*sum((x^2 - 1)^2) + 0.3*sum((x[1:] - x[:-1])^2)'}"
    )
    x, dt, random = np.zeros((4, 200_000)), 1 / 200, np.random.default_rng(0)
    for _ in range(200):
        guess = x - dt * 8 * x * (x * x - 1) + random.normal(0, dt**0.5, x.shape)
        x = guess + dt * 4 * (x * (x * x - 1) - guess * (guess * guess - 1))
    exact = -np.log(np.exp(-2 * ((x * x - 1) ** 2).sum(axis=0) - 0.3 * (np.diff(x, axis=0) ** 2).sum(axis=0)).mean())
    assert solution.value == pytest.approx(exact, rel=0.015)
    assert solution.value - exact < 2 * solution.optimality_gap + solution.value_error


def test_the_feedback_holds_beyond_its_particles(cli):
    """Three times the spread of the starts that it was trained on."""
    default("unicycle").save("run", plots=False)
    starts = np.random.default_rng(0).uniform(-0.6, 0.6, (200, 3))
    np.savetxt("wide.csv", np.column_stack([starts, np.full(200, 0.5)]), delimiter=",", header="x,y,h,v", comments="")
    done = cli("evaluate", "run", "--initial", "wide.csv", "--json")
    assert done.status == 0 and json.loads(done.out)["value"] < 1.5 * default("unicycle").value


@pytest.mark.parametrize(("control", "value"), [("bounds: [-0.5, 0.5]", 1.5), ("l1: 1", 10 / 3)], ids=["bounds", "l1"])
def test_shooting_keeps_nonsmooth_costs_exact(control, value):
    """Each of four states starts at 1 and moves at a constant speed: the bound, or (2 - 1) / 3."""
    text = (
        "horizon: 1\nstates: {x: {size: 4, drift: a}}\ninitial: {x: 1}\ncost: {running: sum(a^2)/2, terminal: sum(x^2)}"
    )
    solution = solved_text(f"{text}\ncontrols: {{a: {{size: 4, {control}}}}}", method="shooting")
    assert (solution.status, solution.summary["method"]) == ("converged", "shooting")
    assert solution.value == pytest.approx(value, rel=1e-3)


@pytest.mark.slow
def test_a_jump_beyond_the_grid_cannot_be_checked():
    text = (FOLDER / "trap.yaml").read_text().replace("20*exp(-2*sum((x - 2)^2))", "where(sum(x) > 1, 5, 0)")
    solution = solved_text(text.replace(", noise: 0.3", ""))
    assert solution.status == "not_converged" and any("jump" in text for text in solution.warnings)


@slow
def test_the_loop_alone_does_not_pass_in_the_trap():
    solution = solved("trap", method="fipde")
    assert solution.status == "not_converged" and "--method shooting" in solution.warnings[0]
    assert solution.optimality_gap == pytest.approx(solution.value + 3.587, rel=0.02)


def test_the_loop_says_why_it_stopped_and_what_helps():
    solution = solved("cart-pole", method="fipde", step_size=100)
    assert (solution.status, solution.value) == ("diverged", None) and "--method shooting" in solution.warnings[0]


@slow
def test_with_a_line_search_the_loop_stalls_where_a_fixed_step_diverges():
    solution = solved("cart-pole", method="fipde")
    assert solution.status == "not_converged" and "stopped falling. Try --method shooting" in solution.warnings[0]


@slow
def test_the_loop_does_not_pass_with_a_poor_control():
    solution = solved("rotated-convex", method="fipde")
    assert solution.status == "not_converged" and "--method shooting" in solution.warnings[0]
    assert 0.5 < solution.optimality_gap / (solution.value - 9.9047) < 2


@slow
def test_training_that_is_cut_short_is_no_result_and_its_remedy_helps():
    short = solved("rotated-wells", method="shooting", max_iterations=1, adam_steps=20)
    longer = re.search(r"--method shooting --max-iterations (\d+)", short.warnings[0])[1]
    assert short.status == "not_converged"
    assert solved("rotated-wells", method="shooting", max_iterations=longer, adam_steps=20).value < short.value - 0.1


@slow
def test_nnpg_balances_the_pole():
    solution = solved("cart-pole", method="nnpg")
    assert solution.status == "completed" and solution.value == pytest.approx(0.17249, rel=0.01)


SWARM = """\
horizon: 2
states:
  p: {size: 2, drift: [v*cos(h), v*sin(h)]}
  h: {drift: w}
  v: {drift: a}
controls: {w: {}, a: {}}
initial: {p: "normal(0, 0.3)", h: "normal(0, 0.3)", v: 0.5}
cost:
  running: (w^2 + a^2)/2 + 2*pairwise(exp(-4*sum((p - other(p))^2)))
  terminal: 2*(p[0] - 2)^2 + 2*(p[1] - 1)^2 + v^2
"""


def swarm_cost(start, controls, steps):
    """Of a finite swarm by Euler's rule, with its gradient. `controls(n, states)` gives (agent, 2)."""
    dt, states, tape, cost = 2 / steps, start, [], 0.0
    for n in range(steps):
        u, (h, v), apart = controls(n, states), states[:, 2:].T, states[:, None, :2] - states[:, :2]
        near = np.exp(-4 * (apart**2).sum(axis=2)) / len(start)
        cost += dt * ((u**2).sum() / 2 + 2 * near.sum())
        tape.append((u, h, v, -32 * (near[:, :, None] * apart).sum(axis=1)))
        states = states + dt * np.column_stack([v * np.cos(h), v * np.sin(h), u])
    miss, weights, gradient = states - [2, 1, 0, 0], np.array([2, 2, 0, 1]), []
    y = 2 * weights * miss
    for u, h, v, crowding in tape[::-1]:
        gradient.append(dt * (u + y[:, 2:]))
        turn, ahead = y[:, 1] * np.cos(h) - y[:, 0] * np.sin(h), y[:, 0] * np.cos(h) + y[:, 1] * np.sin(h)
        y = y + dt * np.column_stack([crowding, v * turn, ahead])
    return cost + (weights * miss**2).sum(), np.ravel(gradient[::-1])


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_swarm_of_unicycles_matches_the_direct_optimum_of_a_finite_one():
    solution, steps = solved_text(SWARM), 80
    start = np.column_stack([0.3 * norm.ppf(qmc.Sobol(3, seed=0).random(128)), np.full(128, 0.5)])
    ours = swarm_cost(start, lambda n, states: solution.policy(2 * n / steps, states), steps)[0]
    direct = minimize(
        lambda flat: swarm_cost(start, lambda n, states: flat.reshape(steps, -1, 2)[n], steps),
        np.zeros(steps * 256),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 80},
    )
    assert solution.status == "converged" and direct.fun < ours < 1.02 * direct.fun


@pytest.mark.slow
def test_the_first_feedback_has_the_riccati_gain_before_a_stiff_end():
    """For dx = a dt with the cost a^2/2 + k x(1)^2/2, the gain is 1/(1/k + 1 - t)."""
    text = """\
horizon: 1
states: {x: {size: 4, drift: a, noise: 0.3}}
controls: {a: {size: 4}}
initial: {x: "normal(1, 0.1)"}
cost: {running: sum(a^2)/2, terminal: 80*sum(x^2)/2}
"""
    solution = solved_text(text, method="shooting", iterations=0)
    for t in (0.5, 0.9, 0.96):
        gain = -np.diff(solution.policy(t, [[0] * 4, [0.1] * 4]), axis=0) / 0.1
        assert gain == pytest.approx(1 / (1 / 80 + 1 - t), rel=0.03)


@pytest.mark.slow
def test_a_linear_quadratic_crane_falls_back_on_its_exact_control():
    """FIPDE's adjoint is too inaccurate for it. The optimum is from SciPy's integration of the Riccati equation."""
    solution = solved("crane")
    assert (solution.status, solution.checked_by) == ("converged", "exact")
    assert solution.value == pytest.approx(4.54027, rel=5e-3)


@slow
def test_a_wrong_gradient_cannot_run_the_cost_up(cli):
    """The crane's gains near the horizon are so large that the sample points overstate what its control costs."""
    sizes = "--iterations", 5, "--time-steps", 256, "--particles", 64, "--width", 1
    cli("run", PROBLEMS / "crane.yaml", "--method", "fipde", *sizes, "--out", "run", "--no-plots")
    with open("run/convergence.csv") as stream:
        costs = [float(row["value"]) for row in csv.DictReader(stream)]
    assert len(costs) > 1 and max(costs) < 1.1 * costs[0]
