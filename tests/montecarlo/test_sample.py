from pathlib import Path

import numpy as np
import pytest
from helpers import MINIMAL, problem_of, source_of

from fipde_cli.montecarlo import sobol
from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Stream, draw, generator
from fipde_cli.solvers.riccati.quadratic import initial_moments

MIXTURE = """\
horizon: 2
states: {x: {drift: a, noise: 1}, y: {size: 2, drift: 0}}
controls: {a: {}}
initial:
  - {weight: 1, x: lognormal(0, 0.3), y: [1, uniform(0, 2)]}
  - {weight: 3, x: normal(-1, 0.5), file: rows.csv}
cost: {running: a^2}
"""


def test_sobol_points_are_stratified_in_one_and_two_dimensions():
    points = sobol.uniforms(np.random.default_rng(0), 20, 1024)
    assert (np.sort((points * 1024).astype(int)) == np.arange(1024)).all()
    assert (np.histogram2d(*points[:2], 32, [[0, 1]] * 2)[0] == 1).all()


def test_a_mixture_with_data_has_its_exact_moments():
    Path("rows.csv").write_text("y[0],y[1],weight\n0,1,1\n2,5,3\n7,7,0\n")
    model = source_of(MIXTURE).definition
    start = draw(model, 2**15 + 1, 2, generator(0, Stream.SOLVE)).start
    mean, covariance = initial_moments(model)
    assert mean == pytest.approx([0.25 * np.exp(0.045) - 0.75, 0.25 + 0.75 * 1.5, 0.25 + 0.75 * 4])
    assert start.mean(axis=1) == pytest.approx(mean, abs=2e-3) and start.max() < 7
    assert np.cov(start) == pytest.approx(covariance, abs=1e-2)


def test_increments_are_brownian():
    increments = draw(source_of(MINIMAL).definition, 40_000, 25, generator(0, Stream.SOLVE)).increments[:, 0]
    assert 25 * np.cov(increments) == pytest.approx(np.eye(25), abs=0.04)
    assert increments.sum(axis=0).var() == pytest.approx(1, abs=2e-3)


def test_the_euler_cost_converges_at_first_order():
    problem = problem_of(MINIMAL, sigma=0)
    exact = 0.33 * (1 - np.exp(-2)) / 2 + 0.29 * np.exp(-2)
    costs = [
        simulate(problem, lambda t, x: -x, draw(problem.model, 2**14, n, generator(0, Stream.SOLVE))).cost
        for n in (10, 20)
    ]
    assert (costs[0] - exact) / (costs[1] - exact) == pytest.approx(2, abs=0.1)
