from pathlib import Path

import numpy as np
import pytest
from helpers import MINIMAL, problem_of
from scipy.integrate import quad

import fipde_cli
from fipde_cli.iteration.settings import Settings
from fipde_cli.montecarlo import valuation
from fipde_cli.solvers.riccati.solver import exact_value, riccati_base


def test_batches_on_the_longest_step_leave_the_error_bar_true(monkeypatch):
    problem = problem_of(MINIMAL, sigma=1)
    policy, rough, counts = riccati_base(problem, Settings()).policy, valuation._Batches.rough, []
    monkeypatch.setattr(valuation._Batches, "rough", lambda self, some: counts.append(len(some)) or rough(self, some))
    found = [valuation.value_control(problem, policy, 64, seed, particles=256) for seed in range(20)]
    errors = np.array([(one.value - exact_value(problem)[0]) / one.error for one in found])
    assert len(counts) >= 20 and np.mean(np.abs(errors) < 1) >= 0.9 and np.std(errors) > 0.2


def test_an_oscillator_is_valued_as_accurately_as_anything_else():
    problem = problem_of(
        "horizon: 3\nstates: {x: {drift: v}, v: {drift: a - 100*x, noise: 1}}\ncontrols: {a: {}}\n"
        "initial: {x: 1, v: 0}\ncost: {running: 50*a^2 + v^2}"
    )
    found = valuation.value_control(problem, riccati_base(problem, Settings()).policy, 128, 0, particles=128)
    exact = exact_value(problem)[0]
    assert abs(found.value - exact) < 2e-3 * exact and found.error < 5e-3 * exact


@pytest.mark.slow
def test_a_particle_that_meets_itself_does_not_bias_the_value():
    """Two free agents differ by a normal law of variance 2 (1 + t). Meeting itself would add a sixth to the cost."""
    Path("model.yaml").write_text(
        "horizon: 1\nstates: {x: {size: 3, drift: a, noise: 1}}\ncontrols: {a: {size: 3}}\n"
        "initial: {x: 'normal(0, 1)'}\ncost: {running: 'sum(a^2) + pairwise(exp(-sum((x - other(x))^2) / 0.18))'}"
    )
    found = fipde_cli.evaluate(fipde_cli.load_model("model.yaml"), lambda t, x: 0 * x)
    exact = quad(lambda t: (0.09 / (0.09 + 2 * (1 + t))) ** 1.5, 0, 1)[0]
    assert abs(found.value - exact) < found.value_error < 0.05 * exact
