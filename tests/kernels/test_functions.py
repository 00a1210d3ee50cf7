import numpy as np
import pytest
from scipy import integrate as scipy_integrate
from scipy import special
from scipy.interpolate import RegularGridInterpolator

from fipde_cli.arrays import NO_ROWS
from fipde_cli.kernels import activation, quantiles
from fipde_cli.model.compiler import terms
from fipde_cli.model.compiler.program import Places
from fipde_cli.montecarlo.valuation import student_quantile
from fipde_cli.policies.box import Box
from fipde_cli.policies.lattice import Lattice
from fipde_cli.solvers.riccati.ode import integrate

AWKWARD = [0.0, -0.0, 1.0, -1.0, -2.5, 1e-300, 1e300, np.inf, -np.inf, np.nan]


def computed(operation, *rows):
    program = Places({}, {}).program([terms.apply(operation, *(terms.symbol("x", i) for i in range(len(rows))))])
    out = np.empty((1, len(rows[0])))
    program.run(0, out.size, np.empty(0), np.array(rows), *[NO_ROWS] * 5, out)
    return out[0]


@pytest.mark.parametrize("name", ["exp", "log", "tanh", "sin", "cos", "sqrt", "abs"])
def test_elementary_functions_match_numpy(name):
    x = np.r_[np.random.default_rng(0).normal(size=600) * np.repeat([1e-3, 1, 100], 200), AWKWARD]
    np.testing.assert_allclose(computed(name, x), getattr(np, name)(x), rtol=1e-12)


def test_power_matches_numpy():
    x, y = np.array(np.meshgrid([0, 0.3, 1, 7.5, -2, np.inf, np.nan], [0, 1, 2, 3, -1, -2, 0.5, -1.7])).reshape(2, -1)
    np.testing.assert_allclose(computed("power", x, y), np.power(x, y), rtol=1e-12)


@pytest.mark.parametrize(("precision", "tolerance"), [(np.float32, 4e-7), (np.float64, 1e-13)])
def test_the_networks_tanh_matches_numpys(precision, tolerance):
    x = np.r_[np.linspace(0, 25, 100_001), np.geomspace(1e-30, 1e30, 999), np.inf, np.nan].astype(precision)
    x = np.array([x, -x])
    np.testing.assert_allclose(activation.tanh(x.copy()), np.tanh(x.astype(float)), rtol=tolerance)


def test_quantiles_match_scipy():
    levels = np.r_[np.linspace(0.001, 0.999, 999), 2.0**-33, 1 - 2.0**-33]
    assert quantiles.normal(levels) == pytest.approx(special.ndtri(levels), abs=1e-9)
    assert student_quantile(0.99, 9) == pytest.approx(special.stdtrit(9, 0.99), rel=3e-3)


def test_the_integrator_matches_scipy():
    def slope(t, y):
        return np.array([y[1], (1 - y[0] ** 2) * y[1] - y[0] + np.cos(t)])

    times = np.linspace(0, 8, 50)
    expected = scipy_integrate.solve_ivp(slope, (0, 8), [2, 0], "DOP853", times, rtol=1e-12, atol=1e-12).y.T
    path = integrate(slope, np.array([2.0, 0.0]), 8.0, 1.0, lambda y: False)
    assert np.array([path(t) for t in times]) == pytest.approx(expected, abs=2e-5)
    assert path(8.0) == pytest.approx(expected[-1], abs=1e-6) and len(path.times) < 300


@pytest.mark.parametrize("shape", [(9,), (5, 8), (4, 6, 5)])
def test_interpolation_matches_scipy_and_clamps(shape):
    random, ones = np.random.default_rng(0), np.ones(len(shape))
    grid = Lattice(Box(-ones, 2 * ones, ones < 0, ones, ones), shape)
    values, x = random.normal(size=(2, grid.size)), random.uniform(-2, 3, (len(shape), 700))
    axes = [np.linspace(-1, 2, n) for n in shape]
    expected = [RegularGridInterpolator(axes, row.reshape(shape))(np.clip(x, -1, 2).T) for row in values]
    assert grid.interpolate(values, x) == pytest.approx(np.array(expected))
    assert np.isfinite(grid.interpolate(values, np.full_like(x, np.nan))).all()
