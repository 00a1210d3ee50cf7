"""The parts of the generator scheme, against dense linear algebra and exact moments."""

import numpy as np
import pytest

from fipde_cli.schemes.generator import landings
from fipde_cli.schemes.generator.extrapolation import extrapolated
from fipde_cli.schemes.generator.linear import LinearSystem


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("reach", "iterative"), [(3, False), (200, False), (200, True)], ids=["band", "LU", "Krylov"])
def test_each_linear_solver_agrees_with_a_dense_one(reach, iterative, transposed):
    random, size = np.random.default_rng(0), 500
    targets = np.clip(np.arange(size) + random.integers(-reach, reach + 1, (4, size)), 0, size - 1)
    rates, right = random.random((4, size)), random.random(size)
    dense = np.diag(diagonal := rates.sum(axis=0) + 0.1)
    np.subtract.at(dense, (np.tile(np.arange(size), 4), targets.ravel()), rates.ravel())
    found = LinearSystem(targets, rates, diagonal, iterative).solve(right, transposed=transposed)
    assert found == pytest.approx(np.linalg.solve(dense.T if transposed else dense, right), rel=1e-6)


@pytest.mark.parametrize(
    ("law", "mean", "variance"), [("normal", 0, 1), ("uniform", 0.5, 1 / 12), ("exponential", 1, 1)]
)
def test_both_rules_for_a_random_size_keep_its_mean_and_variance(law, mean, variance):
    for points, weights in (landings._gaussian(law, 10), landings._bins(law, 12)[1:]):
        moments = weights.sum(), weights @ points, weights @ (points - mean) ** 2
        assert moments == pytest.approx((1, mean, variance), abs=1e-5)


@pytest.mark.parametrize("terms", [{1: 1.0}, {2: -3.0}, {1: 0.5, 2: 2.0}, {0.5: 1.0}, {1.5: 1.0}])
def test_the_error_of_the_extrapolation_covers_its_miss(terms):
    limit, error = extrapolated([7 + sum(c * h**p for p, c in terms.items()) for h in 0.1 / 2.0 ** np.arange(4)])
    assert abs(limit - 7) <= 1.001 * error + 1e-12 and error < 0.12
