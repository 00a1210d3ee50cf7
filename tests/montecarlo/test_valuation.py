import numpy as np
from helpers import MINIMAL, problem_of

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
