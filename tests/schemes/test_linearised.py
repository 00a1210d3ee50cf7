"""The linearised coupled equations, against differences of the true ones."""

import numpy as np
import pytest
from helpers import problem_of, relative

from fipde_cli.schemes.markov_chain.cells import Cells
from fipde_cli.schemes.markov_chain.domain import Domain
from fipde_cli.schemes.markov_chain.forward import MarkovChain
from fipde_cli.schemes.markov_chain.linearised import Linearisation
from fipde_cli.schemes.markov_chain.scheme import MarkovChainScheme

CROWD = """\
horizon: 1
states: {x: {drift: 2*a, noise: 0.3, walls: [0, 1]}}
controls: {a: {}}
initial: {x: "normal(0.45, 0.3)"}
cost: {running: 3*a^2 + density(x), terminal: density(x)/10}
"""


@pytest.fixture
def scheme():
    problem = problem_of(CROWD)
    chain = MarkovChain(problem, Cells(Domain(problem.model), np.linspace(0, 1, 33)[None]), np.linspace(0, 1, 33), 2)
    return MarkovChainScheme(chain, np.ones(1), 0)


def test_the_operator_is_symmetric_and_nonnegative(scheme):
    random = np.random.default_rng(0)
    controls, residual, p, q = random.standard_normal((4, 32, 1, 32))
    apply = Linearisation(scheme.chain, scheme.forward(controls), residual, np.ones(1))._scaled
    assert p.ravel() @ apply(q) == pytest.approx(q.ravel() @ apply(p), rel=1e-9) and p.ravel() @ apply(p) > 0


def test_it_predicts_how_the_improved_control_answers_a_change(scheme):
    rest, x, t = np.zeros((32, 1, 32)), scheme.chain.cells.x, scheme.chain.middles[:, None, None]
    change = 1e-3 * np.sin(2 * np.pi * x) * (1 + t)
    answer = scheme.improved(scheme.forward(-change)) - scheme.improved(scheme.forward(change))
    linearisation = Linearisation(scheme.chain, scheme.forward(rest), change, np.ones(1))
    roots = linearisation._roots
    assert relative(linearisation._scaled(roots * change), (roots * answer / 2).ravel()) < 0.1
