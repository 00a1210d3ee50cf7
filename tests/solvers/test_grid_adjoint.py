import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, TANGLED, error_along_particles, problem_of, solved

from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Stream, draw, generator
from fipde_cli.policies.box import Box
from fipde_cli.policies.lattice import GridField, Lattice
from fipde_cli.solvers.fipde.adjoint.grid.solver import GridSolver


def test_the_gradient_matches_a_finite_difference_of_the_cost():
    """The method's gradient is that of the control as a process, so the process is what is perturbed."""
    problem, steps = problem_of(TANGLED), 100
    grid = Lattice(
        Box(np.array([-2.5, -1.5]), np.array([3.0, 2.5]), np.zeros(2, bool), np.zeros(2), np.ones(2)), (61, 41)
    )
    solver, sample = GridSolver(problem, grid, steps), draw(problem.model, 4096, steps, generator(0, Stream.SOLVE))
    psi = np.array([[0.4 * np.sin(grid.nodes[0]) - t * grid.nodes[1]] for t in solver.times])
    path = simulate(problem, solver.policy(psi), sample)
    gradient = GridField(grid, solver.times, solver.sweep(psi, path)[0])
    moves = [1 + np.cos(2 * law.cloud.x[:1]) + law.cloud.x[1:] for law in path.laws]

    def cost(size):
        controls = (law.cloud.a + size * move for law, move in zip(path.laws, moves))
        return simulate(problem, lambda t, x: next(controls), sample).cost

    slopes = [np.mean(gradient(law.t, law.cloud.x) * move) for law, move in zip(path.laws[:-1], moves)]
    assert np.mean(slopes) * problem.horizon == pytest.approx((cost(0.01) - cost(-0.01)) / 0.02, rel=0.01)


@pytest.mark.parametrize(
    ("model", "parameters", "expected"),
    [
        ("liquidation", {}, {1: -0.1836, 3: -0.4198, 5: -0.4351, 20: -0.4354}),
        ("liquidation", {"k2": 1}, {1: 0.2007, 3: 0.0946, 5: 0.0884, 20: 0.0885}),
        ("cs2d", {}, {1: 0.0529, 3: 0.0402, 5: 0.0331, 15: 0.0273}),
        ("cs2d", {"beta": 10}, {1: 0.0867, 3: 0.0547, 5: 0.0413, 15: 0.0347}),
    ],
)
def test_the_papers_settings_give_the_baselines_iterates(model, parameters, expected):
    history = solved(model, parameters, preset="paper")._run.history
    assert len(history) == max(expected) + 1
    assert {m: history[m].value for m in expected} == pytest.approx(expected, abs=2.5e-4)


def test_the_baseline_agrees_at_another_parameter():
    printed = subprocess.run(
        [sys.executable, ROOT / "benchmarks/baseline.py", "liquidation", "0.4", "4"], capture_output=True
    )
    history = solved("liquidation", {"k2": 0.4}, preset="paper", iterations=4)._run.history
    assert [row.value for row in history[1:]] == pytest.approx(json.loads(printed.stdout)["costs"], abs=5e-5)


def test_momentum_is_ahead_at_the_papers_settings():
    fast, plain = (solved("cs2d", preset="paper", method=method)._run.history for method in ("fipde", "ipde"))
    assert all(f.value < p.value for f, p in zip(fast[3:], plain[3:]))


def test_the_extrapolated_control_converges_at_second_order():
    exact = solved("tracking", method="riccati").policy
    errors = [
        error_along_particles(solved("tracking", time_steps=n, tolerance=1e-7, particles=2**15), exact) for n in (8, 16)
    ]
    assert 3 < errors[0] / errors[1] < 5
