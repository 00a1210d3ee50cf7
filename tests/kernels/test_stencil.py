import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fipde_cli.policies.box import Box
from fipde_cli.policies.lattice import Lattice
from fipde_cli.solvers.fipde.adjoint.grid.scheme import Scheme


def lattice(shape, width=2.0, periodic=False):
    ones = np.ones(len(shape))
    return Lattice(Box(0 * ones, width * ones, np.full(len(shape), periodic), ones, ones), shape)


@pytest.mark.parametrize("shape", [(40,), (13, 17), (6, 7, 8)])
def test_the_papers_step_matches_a_sparse_solve(shape):
    grid, random, dt = lattice(shape), np.random.default_rng(0), 0.05
    drift, variance = random.normal(size=(len(shape), grid.size)), random.random((len(shape), grid.size))
    u, edge = random.normal(size=(2, 2, grid.size))
    inside = np.pad(np.ones([n - 2 for n in shape]), 1).ravel()
    matrix = sparse.eye(grid.size)
    for b, v, h, stride in zip(drift, variance, grid.spacing, grid.strides):
        for sign in (1, -1):
            rate = sparse.diags(dt * inside * (v / (2 * h * h) + np.maximum(sign * b, 0) / h))
            matrix = matrix + rate @ (sparse.eye(grid.size) - sparse.eye(grid.size, k=sign * stride))
    expected = spsolve(matrix.tocsc(), np.where(inside, u, edge).T).T
    assert Scheme(grid, dt, paper=True).step(u, drift, variance, [], edge) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("rate", [-3.0, 2.0])
def test_a_linear_solution_is_exact_up_to_the_boundary(rate):
    grid, dt = lattice((201,)), 0.1
    x = grid.nodes - 1
    stepped = Scheme(grid, dt).step(3 * x + 1, rate * x, np.full_like(x, 0.3), [], x)
    assert stepped == pytest.approx(3 * x / (1 - rate * dt) + 1)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_step_with_degenerate_shared_noise_is_monotone(periodic):
    grid, random = lattice((31, 33), periodic=periodic), np.random.default_rng(1)
    bump = np.zeros((1, grid.size))
    bump[0, 15 * 33 + 16] = 1
    direction = np.outer([0.9, -0.25], np.ones(grid.size))
    drift = random.normal(size=(2, 1)) - (grid.nodes - 1) * 3 * (not periodic) + 0 * grid.nodes
    stepped = Scheme(grid, 0.02).step(bump, drift, np.zeros_like(drift), [direction], bump)
    assert stepped.min() > -1e-12 and 0 < stepped.max() < 1


def transported(nodes, steps, variance, direction):
    """The error after unit time of a plane wave on a torus."""
    grid, wave, velocity = lattice((nodes, nodes), 2 * np.pi, periodic=True), np.array([1, 2]), np.array([0.7, -0.4])
    u, ones = np.sin(wave @ grid.nodes)[None], np.ones(grid.size)
    scheme = Scheme(grid, 1 / steps)
    for _ in range(steps):
        u = scheme.step(u, np.outer(velocity, ones), np.outer(variance, ones), [np.outer(direction, ones)], u)
    decay = np.exp(-(wave**2 @ variance + (wave @ direction) ** 2) / 2)
    return np.abs(u - decay * np.sin(wave @ grid.nodes + wave @ velocity)).max()


@pytest.mark.parametrize(
    ("variance", "direction"), [([0.2, 0.1], [0, 0]), ([0.3, 0.3], [0.5, -0.4]), ([0, 0], [0.6, 0.2])]
)
def test_the_scheme_converges_at_first_order(variance, direction):
    errors = [transported(nodes + 1, nodes // 2, np.array(variance), np.array(direction)) for nodes in (64, 256)]
    assert 0.8 < np.log2(errors[0] / errors[1]) / 2 < 1.5


@pytest.mark.parametrize("periodic", [False, True])
def test_slopes_match_the_derivative(periodic):
    grid = lattice((61, 81, 71), 2 * np.pi, periodic)
    phase = np.array([1, -1, 1]) @ grid.nodes
    slopes = Scheme(grid, 1.0).slopes(np.sin(phase)[None], [(0, 0), (0, 1), (0, 2)])
    assert np.abs(slopes - np.outer([1, -1, 1], np.cos(phase))).max() < (2e-3 if periodic else 0.06)
