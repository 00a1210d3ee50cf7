"""Cells that a curved obstacle cuts."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import problem_of
from scipy import integrate, special

from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import solve_forward
from fipde_cli.schemes.markov_chain.layout import Layout

DISC = """\
horizon: 0.5
states:
  x: {drift: a - y, noise: 1, walls: [-1.1, 1.1]}
  y: {drift: x, noise: 1, walls: [-1.1, 1.1]}
controls: {a: {}}
obstacle: x^2 + y^2 > 1
initial: {x: "uniform(0.2, 0.6)", y: "uniform(-0.2, 0.2)"}
cost: {running: a^2}
"""


def flow_of(text, level, cut_cells=True):
    problem = problem_of(text)
    layout = replace(Layout.even(problem, np.array([[-1.1] * 2, [1.1] * 2]), 16, 8), cut_cells=cut_cells, parts=4)
    chain = layout.chain(problem, Domain(problem.model), level)
    return chain.cells, solve_forward(chain, np.zeros((len(chain.middles), 1, chain.cells.size)))


def test_a_mode_of_a_turning_disc_is_far_more_accurate_than_on_a_staircase():
    """J1(k r) exp(i angle) is an eigenfunction of the generator with a reflecting rim, where J1'(k) = 0."""
    k = special.jnp_zeros(1, 1)[0]

    def mode(x, y):
        return special.j1(k * np.hypot(x, y)) * np.exp(1j * np.arctan2(y, x))

    start = integrate.dblquad(lambda y, x: mode(x, y).real, 0.2, 0.6, -0.2, 0.2)[0] / 0.16
    exact = start * np.exp(0.5 * (1j - k**2 / 2))

    def error(level, cut_cells):
        cells, flow = flow_of(DISC, level, cut_cells)
        assert flow.final.masses.weights.sum() == pytest.approx(1, abs=1e-12) and flow.masses.min() >= 0
        return abs(flow.final.masses.weights @ mode(*cells.x) / exact - 1)

    assert all(error(level, True) < error(level, False) / 3 for level in range(3)) and error(2, True) < 5e-3


def test_the_cells_hold_the_area_of_the_disc():
    cells = flow_of(DISC, 1)[0]
    assert cells.volumes[cells.interior].sum() == pytest.approx(np.pi, rel=5e-3)


def test_no_mass_passes_a_slanted_wall_that_is_thinner_than_a_cell():
    cells, flow = flow_of(DISC.replace("x^2 + y^2 > 1", "abs(x + 0.3*y + 0.2) < 0.02"), 0)
    assert flow.final.masses.weights[cells.x[0] + 0.3 * cells.x[1] < -0.2].sum() == 0
