"""`optimality_gap` against the true gap, for controls that are optimal, stopped early, or spoilt on purpose."""

from dataclasses import replace

import pytest
from helpers import solved

from fipde_cli.iteration.outcome import Outcome
from fipde_cli.iteration.progress import Observer
from fipde_cli.iteration.settings import Settings
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.valuation import value_control
from fipde_cli.solving.certify import certify

slow = pytest.mark.slow
# Optima from closed forms, Riccati equations, direct shooting, or a convex programme.
PROBLEMS = {
    "liquidation": ({"k2": 1}, 0.07873),
    "cs2d": ({"beta": 10}, 0.03342),
    "tracking": ({}, 0.1275),
    "price-impact": ({}, 0.125026),
    "systemic-risk": ({}, 0.164187),
    "mean-variance": ({}, -1.81082),
    "mean-function": ({}, 1.5),
    "inverse-utility": ({}, 0.933513),
    "root-utility": ({}, -2),
    "saver": ({}, -24.256211),
    "merton": ({"T": 10}, -28.8191),
    "vaccination": ({}, 0.369676),
    "end-point": ({}, 0.888395),
    "fishery": ({}, -106.906),
    "double-well": ({"s": 0.3}, 0.16683),
    "logistic-step": ({}, 0.034957),
    "stirred-tank": ({}, 0.1331),
    "van-der-pol": ({}, 2.86735),
    "catalyst": ({}, -0.0480556),
    "zermelo": ({}, -1.147794),
    "ramsey": ({}, -26.93719),
    "square-root": ({}, 0.06185),
}
QUICK = ("liquidation", "tracking", "saver", "zermelo")


def assert_agrees(gap, value, error, optimum):
    """Within a factor of two, as far as the value is known, or both below 0.1%."""
    true, small = value - optimum, 1e-3 * abs(optimum)
    assert (true - error) / 2 <= gap <= 2 * (true + error) or max(gap, true - error) < small


@pytest.mark.parametrize("model", [name if name in QUICK else pytest.param(name, marks=slow) for name in PROBLEMS])
def test_optimal_and_spoilt_controls(model):
    parameters, optimum = PROBLEMS[model]
    solution = solved(model, parameters)
    assert_agrees(solution.optimality_gap, solution.value, solution.value_error, optimum)
    run, steps = solution._run, solution.summary["settings"]["time_steps"]
    problem, values = Problem(run.source.definition), run.policy.field.values
    for factor in (0.9, 0.6):
        run.policy.field.values = factor * values
        outcome = Outcome(replace(run.policy, trusted=None), used={"time_steps": steps})
        certify(problem, Settings(), outcome, Observer(), exact=False)  # by best responses, even where Riccati applies
        found = value_control(problem, run.policy, steps, 1).plus(problem.offset.total)
        assert_agrees(outcome.certificate.gap, found.value, found.error, optimum)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("liquidation", {"iterations": 1}),
        ("price-impact", {"iterations": 3}),
        ("tracking", {"method": "nnpg", "iterations": 1, "adam_steps": 5}),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("liquidation", {"method": "emreg"}),
                ("liquidation", {"method": "riccati"}),
                ("cs2d", {"iterations": 2}),
                ("vaccination", {"iterations": 2}),
                ("van-der-pol", {"iterations": 2}),
                ("stirred-tank", {"iterations": 3}),
                ("double-well", {"nodes": 15, "time_steps": 4}),
            ]
        ),
    ],
    ids=str,
)
def test_controls_that_were_stopped_early(model, options):
    parameters, optimum = PROBLEMS[model]
    solution = solved(model, parameters, **options)
    assert solution.value > optimum + 1e-3 * abs(optimum)
    assert_agrees(solution.optimality_gap, solution.value, solution.value_error, optimum)
