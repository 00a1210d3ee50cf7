"""The chain on cells, against what any such scheme must do."""

import numpy as np
import pytest
from helpers import problem_of
from hypothesis import given, settings
from hypothesis import strategies as st

from fipde_cli import InputError
from fipde_cli.kernels import chain_step, threads
from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import solve_forward
from fipde_cli.schemes.markov_chain.initial_law import cut_warnings
from fipde_cli.schemes.markov_chain.layout import Layout
from fipde_cli.schemes.markov_chain.valuation import richardson_correction

YARD = """\
horizon: 1
parameters: {sigma: 0.3}
states:
  x: {drift: a[0], noise: sigma, walls: [0, 1]}
  y: {drift: a[1], noise: sigma, periodic: true, domain: [0, 1]}
controls: {a: {size: 2}}
obstacle: (x - 0.5)^2 + (y - 0.5)^2 < 0.04
exit: x >= 1 and 0.3 < y < 0.45
initial: {x: "uniform(0, 0.25)", y: "normal(0.9, 0.1)"}
cost: {running: sum(a^2) + density(y), terminal: x, exit: 1 + y}
"""


def chain_of(text, level=0, **parameters):
    problem = problem_of(text, **parameters)
    sides = np.array([[0.0], [1.0]]).repeat(problem.states, axis=1)
    return Layout.even(problem, sides, 16, 8).chain(problem, Domain(problem.model), level)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.02, 0.5]), st.sampled_from([0.1, 3, 300]))
def test_mass_is_conserved_to_rounding_and_stays_positive(seed, sigma, speed):
    chain = chain_of(YARD, sigma=sigma)
    found = solve_forward(chain, speed * np.random.default_rng(seed).standard_normal((8, 2, chain.cells.size)))
    assert found.final.masses.weights.sum() + found.left.sum() == pytest.approx(1, abs=1e-13)
    assert found.masses.min() >= 0 and not found.masses[:, ~chain.cells.interior].any()


def test_the_step_of_the_masses_is_the_transpose_of_that_of_the_values():
    chain, random = chain_of(YARD), np.random.default_rng(1)
    size, exit_costs = chain.cells.size, chain.cells.exit_costs(0.0)
    rows = np.vstack([random.uniform(-1, 1, (3, size)), random.uniform(0.3, 1, (2, size))])
    masses, values = random.random((2, size))
    moved, before = masses.copy(), values.copy()
    means, _, paid = chain.step(0, exit_costs, rows, moved)
    chain.step(0, exit_costs, rows, before, np.zeros((8, size)))
    assert masses @ before == pytest.approx(
        moved @ values + paid + means.sum(axis=0) @ rows[2] * chain.times[1], rel=1e-12
    )


@pytest.mark.parametrize("sigma", [0.0, 0.2])
def test_the_masses_are_second_order_with_and_without_noise(sigma):
    text = f"""\
horizon: 1
states: {{x: {{drift: 0.7 + a, noise: {sigma}, periodic: true, domain: [0, 1]}}}}
controls: {{a: {{}}}}
initial: {{x: "normal(0.5, 0.12)"}}
cost: {{running: 0*density(x), terminal: cos(2*pi*x)}}
"""
    exact = np.cos(2 * np.pi * 1.2) * np.exp(-2 * np.pi**2 * (0.12**2 + sigma**2))
    chains = (chain_of(text, level) for level in (1, 3))
    coarse, fine = (
        abs(solve_forward(chain, np.zeros((len(chain.middles), 1, chain.cells.size))).cost - exact) for chain in chains
    )
    assert fine < coarse / 10 and fine < 1e-3


def test_the_edges_of_the_cells_lie_on_straight_boundaries():
    edges = chain_of(YARD).cells.edges[1]
    assert np.abs(edges[:, None] - [0.3, 0.45]).min(axis=0).max() < 1e-9


def test_a_start_is_cut_to_the_allowed_region():
    text = YARD.replace("uniform(0, 0.25)", "uniform(-0.25, 0.25)")
    assert "50.0% of the initial law" in cut_warnings(Domain(problem_of(text).model))[0]
    assert chain_of(text).start[0].sum() == pytest.approx(1) and not cut_warnings(Domain(problem_of(YARD).model))
    with pytest.raises(InputError, match="wholly outside the allowed region: it is beyond the walls"):
        cut_warnings(Domain(problem_of(YARD.replace("uniform(0, 0.25)", "2")).model))


@pytest.mark.parametrize("order", [1, 1.5, 2])
def test_extrapolation_finds_the_order(order):
    values = [3 + 0.5 ** (order * level) for level in range(3)]
    correction, error = richardson_correction(values)
    assert values[-1] + correction == pytest.approx(3) and error == pytest.approx(values[-1] - 3)


CUBE = """\
horizon: 1
states:
  x: {size: 2, drift: "a[:2]", noise: 0.3, walls: [0, 1]}
  y: {drift: "a[2]", periodic: true, domain: [0, 1]}
controls: {a: {size: 3}}
exit: x[0] >= 1
initial: {x: "uniform(0, 0.5)", y: "uniform(0, 0.5)"}
cost: {running: sum(a^2) + density(y), exit: 1 + y}
"""


@pytest.mark.parametrize(("text", "n"), [(YARD, 203), (CUBE, 37)], ids=["two states", "three states"])
def test_a_step_gives_the_same_bits_on_any_number_of_threads(text, n):
    problem, random = problem_of(text), np.random.default_rng(2)
    states, size = problem.states, n**problem.states
    chain = Layout.even(problem, np.array([[0.0], [1.0]]).repeat(states, axis=1), n, 8).chain(
        problem, Domain(problem.model), 0
    )
    rows = np.vstack([random.uniform(-9, 9, (states + 1, size)), random.uniform(0, 0.1, (states, size))])
    start, exit_costs = random.random(size), chain.cells.exit_costs(0.0)

    def stepped(count, *slopes):
        assert chain_step.workspace(states, n, chain.parts, count)[0] == count
        with threads.using(count):
            means, *exits = chain.step(0, exit_costs, rows, v := start.copy(), *slopes)
        return np.r_[v, means.ravel(), exits]

    for slopes in ((), (random.random((4 * states, size)),)):
        alone = stepped(1, *slopes)
        assert np.isfinite(alone).all() and all(np.array_equal(alone, stepped(count, *slopes)) for count in (2, 3))
