"""Problems with known answers for each feature of the model language, and for each way to fail."""

from pathlib import Path

import exact
import numpy as np
import pytest
from helpers import MINIMAL, error_along_particles, solved, solved_text
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

slow = pytest.mark.slow


def assert_matches_riccati(solution, riccati):
    assert solution.status == "converged"
    assert solution.value == pytest.approx(solution.reference, rel=5e-3, abs=solution.value_error)
    assert riccati.value == pytest.approx(riccati.reference, abs=2 * riccati.value_error)
    assert error_along_particles(solution, riccati.policy) < 0.02


@pytest.mark.parametrize("adjoint", ["grid", "network"])
@pytest.mark.parametrize(
    "model",
    [
        "correlated",
        "law-noise",
        "pair-costs",
        pytest.param("switch", marks=slow),
        pytest.param("three-states", marks=slow),
    ],
)
def test_linear_quadratic_features(model, adjoint):
    assert_matches_riccati(solved(model, adjoint=adjoint, base="none"), solved(model, method="riccati"))


@pytest.mark.parametrize(
    "parameters",
    [
        {"unit": 1e6}, {"unit": 1e-7}, {"origin": 1e6, "g": 1}, {"sigma": 0, "spread": 0, "T": 2}, {"r": 1e-3},
        {"q": 0, "g": 100}, {"growth": 2, "T": 6},
        pytest.param({"T": 30, "rho": 0.3, "crowd": 1}, marks=slow),
        pytest.param({"q": 0, "crowd": 10, "T": 5}, marks=slow),
    ],
    ids=str,
)  # fmt: skip
@slow
def test_the_defaults_do_not_depend_on_scale(parameters):
    assert_matches_riccati(solved("scalar", parameters), solved("scalar", parameters, method="riccati"))


RANDOM = """\
horizon: 1
parameters: {p0: 0, p1: 0, p2: 0, p3: 0, p4: 0, p5: 0, p6: 0, p7: 0, p8: 0, p9: 0}
states:
  x: {drift: p0*x + p1*mean(x) + a + p2*mean(a)/2 + p3, noise: 0.3 + p4*x/3 + p5*a/3}
controls: {a: {}}
initial: {x: normal(1, 0.3)}
cost:
  running: (a + p6*x)^2 + (x + p7*mean(x))^2 + (p8*mean(a))^2 + x^2/4
  terminal: (x - p9)^2 + var(x)
"""


@settings(max_examples=8)
@given(st.lists(st.integers(-10, 10), min_size=10, max_size=10))
@slow
def test_random_linear_quadratic_models(tenths):
    parameters = {f"p{index}": value / 10 for index, value in enumerate(tenths)}
    assert_matches_riccati(solved_text(RANDOM, parameters), solved_text(RANDOM, parameters, method="riccati"))


@pytest.mark.parametrize(
    ("model", "adjoint"),
    [
        ("waves", "grid"),
        ("ring", "grid"),
        pytest.param("ring", "network", marks=slow),
        pytest.param("degenerate", "grid", marks=slow),
    ],
)
def test_cole_hopf_problems(model, adjoint):
    solution = solved(model, adjoint=adjoint)
    assert solution.value == pytest.approx(exact.waves(0, 0.3)[0], abs=1.5 * solution.value_error)
    assert (
        error_along_particles(solution, lambda t, z: exact.waves(t, z[:, :1] - z[:, 1:].sum(axis=1, keepdims=True))[1])
        < 0.02
    )


@pytest.mark.parametrize(
    ("model", "value", "control"),
    [
        ("mean-function", 1.5, lambda t, x: -1 + 0 * x),
        ("inverse-utility", np.exp(-2 * (0.02 + 0.06**2 / (4 * 0.25**2))), lambda t, x: 0.48 + 0 * x),
        pytest.param("consumption", 6 * np.log(6) - 0.04 * 17.5, lambda t, x: x * [2 / 3, 1 / (6 - t)], marks=slow),
    ],
)
def test_nonlinear_problems(model, value, control):
    solution = solved(model)
    assert solution.value == pytest.approx(value, rel=1e-3) and error_along_particles(solution, control) < 0.02


def test_a_cost_with_no_curvature_at_the_start():
    expected = [brentq(lambda a, x=x: a**3 + x + a, -3, 0) for x in (1, 1.5, 2)]
    assert solved("quartic").policy(0, [1, 1.5, 2])[:, 0] == pytest.approx(expected, rel=5e-3)


@slow
def test_a_bang_bang_control():
    solution = solved("bang-bang")
    assert solution.status == "converged" and solution.policy(0.4, [-0.5, -0.05, 0.05, 1])[:, 0].tolist() == [
        1,
        1,
        -1,
        -1,
    ]


STEERING = """\
horizon: 1
parameters: {r: 1}
states: {x: {drift: 3*a[0] + 4*a[1], noise: 0.2}}
controls: {a: {size: 2, %s}}
initial: {x: 0}
cost: {running: r*sum(a^2)/2, terminal: x}
"""


@pytest.mark.parametrize("options", [{"adjoint": "grid"}, {"adjoint": "network"}, {"method": "hjb"}], ids=str)
@pytest.mark.parametrize(
    ("kind", "r", "control", "value"),
    [
        ("l1: 3.5", 1, [0, -0.5], -0.125),
        ("l1: 1, bounds: [-2.5, 0]", 1, [-2, -2.5], -6.375),
        ("l2: 2.5", 1, [-1.5, -2], -3.125),
        ("ball: 1", 1, [-0.6, -0.8], -4.5),
        ("bounds: [-1, 2]", 0, [-1, -1], -7),
        ("simplex: true", 2, [0.75, 0.25], 3.875),
        ("entropy: 1", 0, [1 / (1 + np.exp(-1)), 1 / (1 + np.e)], -np.log(np.exp(-3) + np.exp(-4))),
    ],
)
def test_each_nonsmooth_cost_and_constraint(kind, r, control, value, options):
    solution = solved_text(STEERING % kind, {"r": r}, **options)
    assert solution.value == pytest.approx(value, rel=1e-4)
    assert solution.policy(0.0, [0.0])[0] == pytest.approx(control, rel=5e-3, abs=0)


def test_initial_laws_from_data():
    Path("rows.csv").write_text("Q;weight\n1;1\n2,5;3\n")
    solution = solved("liquidation", initial="rows.csv")
    moments = {"q0_min": 2.125 - 1.125, "q0_max": 2.125 + 1.125}  # a uniform law with the same mean and variance
    assert solution.reference == pytest.approx(solved("liquidation", moments, method="riccati").reference)
    assert solution.value == pytest.approx(solution.reference, abs=5e-4)


@slow
def test_accuracy_is_reached_and_reported():
    solution, riccati = solved("price-impact", accuracy=5e-4), solved("price-impact", method="riccati")
    assert solution.summary["settings"]["time_steps"] > solved("price-impact").summary["settings"]["time_steps"]
    assert solution.summary["control_error"] < 5e-4 and error_along_particles(solution, riccati.policy) < 1e-3


@slow
def test_accuracy_on_the_network():
    solution = solved("cs6d", base="none", accuracy=3e-3)
    assert solution.summary["control_error"] < 3e-3
    assert error_along_particles(solution, solved("cs6d", method="riccati").policy) < 3e-3


@slow
def test_a_flat_cost_does_not_pass_for_converged():
    """Close to the horizon at which this problem becomes unbounded, a small residual leaves a large error."""
    solution, riccati = (solved("price-impact", {"T": 1.5}, method=method) for method in ("fipde", "riccati"))
    assert error_along_particles(solution, riccati.policy) < min(0.02, 2 * solution.summary["control_error"])


@slow
def test_a_short_pulse_in_time_is_not_missed():
    solution = solved_text(
        MINIMAL.replace("k*a^2 + var(x)", "a^2 + where(abs(t - 0.303) < 0.005, 100, 0)*x^2"), {"sigma": 0}
    )
    gain = 1 / (1 + 0.692)
    gain = 10 * np.tanh(0.1 + np.arctanh(gain / 10))
    assert solution.reference == pytest.approx(0.29 / (1 / gain + 0.298), rel=1e-5)
    assert (
        solution.value == pytest.approx(solution.reference, abs=solution.value_error) and solution.value_error < 0.005
    )


@slow
def test_a_saddle_is_not_a_result():
    text = MINIMAL.replace("noise: sigma", "domain: [-2, 2]").replace("normal(0.5, 0.2)", "0")
    text = text.replace("terminal: x^2", "terminal: (x^2 - 1)^2")
    alone, default = solved_text(text, {"k": 0.5}, method="fipde"), solved_text(text, {"k": 0.5})
    assert alone.status == "not_converged" and alone.optimality_gap == pytest.approx(1 - 7 / 16, rel=0.01)
    assert default.status == "converged" and default.value == pytest.approx(7 / 16, rel=1e-3)


def test_a_box_that_is_too_small_is_widened_or_reported():
    text = MINIMAL.replace("noise: sigma", "noise: sigma, domain: [0.4, 0.6]")
    solution = solved_text(text)
    assert (
        solution.value == pytest.approx(solution.reference, rel=2e-3) and "changed to x in [-" in solution.warnings[0]
    )
    assert "domain needs x in [-" in solved_text(text, preset="paper").warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "options", "status", "words"),
    [
        ("terminal: x^2", "terminal: -2*x^2", {}, "diverged", "unbounded"),
        ("terminal: x^2", "terminal: -x^4", {}, "diverged", "unbounded"),
        ("k*a^2 + var(x)\n  terminal: x^2", "x", {}, "diverged", "unbounded"),
        ("noise: sigma", "noise: sqrt(x)", {}, "diverged", "noise of x is not finite at t = 0, x = -"),
        ("", "", {"step_size": 30}, "diverged", "--step-size"),
        ("", "", {"step_size": 30, "iterations": 1}, "diverged", "--step-size"),
        ("", "", {"step_size": 1e-9}, "not_converged", "--step-size"),
        ("", "", {"max_iterations": 2}, "not_converged", "--max-iterations"),
        pytest.param(
            "",
            "",
            {"method": "nnpg", "learning_rate": 1e3, "iterations": 2, "adam_steps": 5},
            "not_converged",
            "--learning-rate",
            marks=pytest.mark.slow,
        ),
        (
            "",
            "",
            {"trainer": "adam", "base": "none", "adam_steps": 1, "iterations": 1},
            "not_converged",
            "--adam-steps",
        ),
    ],
)
def test_failures_are_never_results(old, new, options, status, words):
    solution = solved_text(MINIMAL.replace(old, new), **options)
    assert solution.status == status and words in solution.warnings[0]
    assert (solution.value is None) == (status == "diverged")


def test_riccati_says_when_it_only_approximates():
    solution = solved("liquidation", {"k2": 1}, method="riccati")
    assert "approximation" in solution.warnings[0] and solution.reference is None and solution.value > 0.0787


@pytest.mark.parametrize(
    "options",
    [{"nodes": 201, "particles": 2**17, "time_steps": 8}, {"adjoint": "network", "time_steps": 8}],
    ids=["grid", "network"],
)
@slow
def test_the_numbers_depend_on_the_seed_and_not_on_the_threads(options):
    runs = [
        solved("cs2d", {"beta": 10}, iterations=2, threads=n, seed=seed, **options)
        for n, seed in ((1, 0), (3, 0), (3, 1))
    ]
    one, three, other = ((run.value, run.summary["policy_digest"]) for run in runs)
    assert one == three and one[0] != other[0]
