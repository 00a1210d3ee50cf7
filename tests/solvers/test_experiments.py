"""The bundled experiments, with default settings, against answers from other methods."""

import exact
import numpy as np
import pytest
from helpers import error_along_particles, relative, solved

from fipde_cli.model.runtime.problem import Problem
from fipde_cli.montecarlo.valuation import value_control

TIMES = np.linspace(0, 1, 21)
INVENTORIES = np.column_stack([np.full(41, 2.0), np.linspace(0.5, 2.5, 41)])
SQUARE = np.array(np.meshgrid(*[np.linspace(1, 2, 21)] * 2)).reshape(2, -1).T
slow = pytest.mark.slow


def error_over(solution, control, states, times=TIMES):
    return relative([solution.policy(t, states) for t in times], [control(t, states) for t in times])


@pytest.mark.parametrize(
    ("model", "value", "states", "controls"),
    [
        ("liquidation", -0.44932, [[2, 1], [2, 2]], [-0.81786, -1.73153]),
        ("cs2d", 0.026298, [[1, 2.5]], [-2.32131]),
        ("cs6d", 0.096416, [[0, 0, 0, 1.5, 0.5, 0.5]], [-1.10452]),
        ("systemic-risk", 0.164187, [[1]], [-1.84402]),
        ("price-impact", 0.125026, [[0.5], [1.5]], [1.08619, 1.08619 - 1.30957]),
        ("mean-variance", -1.81082, [[1]], [0.98804]),
        ("tracking", 0.1275, [[0], [1]], [0.25, -0.75]),
    ],
)
def test_linear_quadratic_experiments(model, value, states, controls):
    riccati, solution = solved(model, method="riccati"), solved(model, base="none")
    assert riccati.reference == solution.reference == pytest.approx(value, abs=6e-6)
    assert riccati.policy(0, states)[:, 0] == pytest.approx(controls, abs=2e-5)
    assert (solution.status, solution.warnings) == ("converged", [])
    assert solution.value == pytest.approx(value, rel=1e-3 if model == "liquidation" else 3e-3)
    assert error_along_particles(solution, riccati.policy) < 0.01


@pytest.mark.parametrize("parameters", [{}, {"k1": 0.2, "lambda": 1, "gamma": 2}, {"sigma": 1.5, "q0_max": 3.5}])
def test_the_liquidation_control_is_right_away_from_the_particles(parameters):
    solution = solved("liquidation", parameters)
    assert solution.value == pytest.approx(solution.reference, abs=5e-4)
    assert error_over(solution, solved("liquidation", parameters, method="riccati").policy, INVENTORIES) < 0.005


@pytest.mark.parametrize(
    ("low", "high", "value"), [(1, 2, 0.07873), (0.5, 1.5, -0.51445), (1.5, 2.5, 1.22801), (0.5, 2.5, 0.31348)]
)
def test_liquidation_with_proportional_costs(low, high, value):
    solution = solved("liquidation", {"k2": 1, "q0_min": low, "q0_max": high})
    assert solution.value == pytest.approx(value, abs=5e-4) and solution.reference is None
    assert (solution.policy(0.95, INVENTORIES[:10]) == 0).all()
    if (low, high) == (1, 2):
        assert solution.policy(0, [[2, 1.25], [2, 1.5], [2, 1.75]])[:, 0] == pytest.approx(
            [-0.765, -0.999, -1.231], abs=2e-3
        )


@pytest.mark.parametrize("parameters", [{}, {"gamma1": 0.02, "K": 0.3}, {"sigma": 0.4, "gamma1": 1}])
def test_the_flock_on_a_line(parameters):
    solution = solved("cs2d", parameters)
    assert solution.value == pytest.approx(solution.reference, rel=5e-3)
    assert error_over(solution, solved("cs2d", parameters, method="riccati").policy, SQUARE, [0]) < 0.005


def test_a_linear_quadratic_network_run_knows_its_controls_error():
    solution = solved("cs6d", base="none")
    error = error_along_particles(solution, solved("cs6d", method="riccati").policy)
    assert 0.5 < solution.summary["control_error"] / error < 2


def test_the_secants_take_far_fewer_iterations_than_plain_steps_to_the_same_control():
    mixed, plain = (solved("price-impact", method=method) for method in ("fipde", "ipde"))
    assert mixed.summary["iterations"] < plain.summary["iterations"] / 2
    assert error_along_particles(mixed, plain.policy) < 0.005


@slow
def test_the_interacting_flock_by_grid_and_by_network():
    grid, network = (solved("cs2d", {"beta": 10}, adjoint=adjoint) for adjoint in ("grid", "network"))
    assert [grid.value, network.value] == pytest.approx([0.0334] * 2, abs=2e-4)
    assert grid.policy(0, [[1.2, 1.8], [1.8, 1.8]])[:, 0] == pytest.approx([-0.90, -0.74], abs=0.02)
    assert error_along_particles(network, grid.policy) < 0.02


@slow
def test_the_network_and_the_grid_agree_on_a_nonsmooth_cost():
    grid, network = (solved("liquidation", {"k2": 1}, adjoint=adjoint) for adjoint in ("grid", "network"))
    assert network.value == pytest.approx(grid.value, abs=1e-4)
    assert error_over(network, grid.policy, INVENTORIES) < 0.01


@pytest.mark.parametrize(
    ("gamma2", "value", "band"),
    [
        (0, 0.096416, [0, 0, 0]),
        pytest.param(0.1, 0.12951, [0.098, 0.083, 0.05], marks=slow),
        (0.3, 0.15855, [0.268, 0.228, 0.15]),
    ],
)
@pytest.mark.slow
def test_six_states_on_the_whole_box(gamma2, value, band):
    solution = solved("cs6d", {"gamma2": gamma2}, base=None if gamma2 else "none")
    assert solution.value == pytest.approx(value, rel=3e-3) and solution.summary["pde_residual"] < 0.05
    box = np.random.default_rng(0).uniform(-0.5, 1.5, (1000, 6))
    assert error_over(solution, exact.sparse_flock(gamma2), box) < 0.02
    line = np.full((1000, 6), 0.5)
    line[:, 3] = np.linspace(0, 1, 1000)
    assert [np.mean(solution.policy(t, line)[:, 0] == 0) / 2 for t in (0, 0.5, 1)] == pytest.approx(band, abs=0.005)


@slow
@pytest.mark.parametrize(("parameters", "value"), [({"beta": 1}, 0.1122), ({"d": 10, "gamma2": 0.1}, 0.12951 * 10 / 3)])
def test_larger_flocks(parameters, value):
    solution = solved("cs6d", parameters)
    assert solution.status == "converged" and solution.value == pytest.approx(value, rel=5e-3)


@slow
@pytest.mark.parametrize(("d", "value"), [(3, 0.78887), (10, 2.15702)])
def test_log_target(d, value):
    solution = solved("log-target", {"d": d})
    assert solution.value == pytest.approx(value, rel=5e-3)
    assert error_along_particles(solution, exact.log_target, count=40) < 0.02


@slow
@pytest.mark.parametrize(
    ("model", "parameters", "value"),
    [("cs6d", {}, 0.096416), ("cs2d", {"beta": 10}, 0.0334), ("mean-variance", {}, -1.81082)],
)
def test_the_policy_gradient_is_well_tuned(model, parameters, value):
    assert solved(model, parameters, method="nnpg").value == pytest.approx(value, rel=0.01)


@slow
def test_the_adam_trainer_solves_a_sparse_flock_with_exact_zeros():
    solution = solved("cs6d", {"gamma2": 0.1}, trainer="adam", iterations=5)
    assert solution.value == pytest.approx(0.12951, rel=5e-3) and not solution.policy(0.5, np.full(6, 0.5)).any()


@slow
def test_the_papers_network_settings_descend_without_its_boundary_penalty():
    solution = solved(
        "cs6d",
        preset="paper",
        iterations=2,
        boundary_weight=0,
        adam_steps=3000,
        refit_steps=1000,
        particles=2000,
        time_steps=20,
    )
    costs = [row.value for row in solution._run.history]
    assert solution.summary["settings"]["activation"] == "sigmoid" and costs[2] < costs[1] < 0.9 * costs[0]


@pytest.mark.parametrize(("model", "widest"), [("cs2d", 0.005), pytest.param("mean-variance", 0.005, marks=slow)])
def test_the_error_bar_covers_the_true_cost(model, widest):
    solution = solved(model)
    run, problem = solution._run, Problem(solution._run.source.definition)
    found = [value_control(problem, run.policy, run.summary["settings"]["time_steps"], seed) for seed in range(20)]
    assert sum(abs(v.value - solution.reference) <= v.error for v in found) >= 17
    assert max(v.error for v in found) < widest * abs(solution.reference)
