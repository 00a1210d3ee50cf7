"""Every hand-written derivative against finite differences."""

import numpy as np
import pytest
from helpers import TANGLED, problem_of

from fipde_cli.montecarlo.sample import Stream, draw, generator
from fipde_cli.policies.box import Box
from fipde_cli.policies.features import Features
from fipde_cli.policies.inputs import Inputs, Motion
from fipde_cli.policies.perceptron import Perceptron
from fipde_cli.solvers.fipde.adjoint.network.galerkin import Pool
from fipde_cli.solvers.fipde.adjoint.network.optimiser import Adam
from fipde_cli.solvers.nnpg.training import PolicyGradient

BOX = Box(-np.ones(3), np.array([2.0, 3, 1]), np.array([False, True, False]), np.zeros(3), np.array([0.5, 1, 2]))
H = 1e-4


def along(function, x, direction):
    return (function(x + H * direction) - function(x - H * direction)) / (2 * H)


def generator_of(function, x, drift, directions):
    second = sum(function(x + H * d) + function(x - H * d) - 2 * function(x) for d in directions) / H**2
    return along(function, x, drift) + second / 2


def test_the_generator_and_slopes_of_the_features():
    random = np.random.default_rng(0)
    features = Features.hidden(BOX, 30, random)
    x, drift, shared, own = random.normal(size=(4, 3, 11))
    basis, weights = features.at(x), random.normal(size=(2, features.size))
    directions = [shared, *(own * axis[:, None] for axis in np.eye(3))]
    expected = generator_of(lambda x: features.at(x).values, x, drift, directions)
    assert basis.generator(Motion(drift, own**2, [shared])) == pytest.approx(expected, abs=1e-4)
    entries = [(0, 0), (1, 1), (0, 2)]
    slopes = [along(lambda x: features.apply(x, weights), x, np.eye(3)[:, [axis]])[i] for i, axis in entries]
    assert basis.slopes(weights, entries) == pytest.approx(np.array(slopes), abs=1e-5)
    assert features.apply(x, weights) == pytest.approx(weights @ basis.values)


@pytest.mark.parametrize("separate", [True, False])
@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
def test_the_perceptrons_streams_and_gradients(activation, separate):
    random, network = np.random.default_rng(0), Perceptron.of(3, 2, 4, 5, activation, separate)
    weights, streams = network.initial(random, 1.0), random.normal(size=(4, 7, 3))
    out, tape = network.forward(weights, streams)

    def value(x):
        return network.forward(weights, x[None])[0][0]

    assert out[1] == pytest.approx(generator_of(value, streams[0], streams[1], streams[2:]), abs=1e-5)
    assert out[3] == pytest.approx(along(value, streams[0], streams[3]), abs=1e-6)
    cotangent, moved, shifted = (
        random.normal(size=out.shape),
        random.normal(size=weights.shape),
        random.normal(size=streams.shape),
    )
    in_weights, in_inputs = network.backward(weights, tape, cotangent)
    expected = along(lambda w: np.vdot(network.forward(w, streams)[0], cotangent), weights, moved)
    assert in_weights @ moved == pytest.approx(expected, rel=1e-5)
    expected = along(lambda s: np.vdot(network.forward(weights, s)[0], cotangent), streams, shifted)
    assert np.vdot(in_inputs, shifted) == pytest.approx(expected, rel=1e-5)


def test_the_gradient_of_the_residual_loss():
    random, network = np.random.default_rng(0), Perceptron.of(3, 2, 3, 5, "sigmoid", True)
    streams, coupling, ends = (
        random.normal(size=(4, 9, 3)),
        random.normal(size=(9, 2, 4)),
        random.normal(size=(2, 9, 3)),
    )
    pool = Pool(streams, coupling, [(0, 1), (1, 0)], ends, *random.normal(size=(2, 9, 2)))
    weights, rows, moved = (
        network.initial(random, 1.0),
        random.integers(9, size=(3, 6)),
        random.normal(size=network.size),
    )
    expected = along(lambda w: pool.loss(network, w, rows, (5.0, 0.3))[0], weights, moved)
    assert pool.loss(network, weights, rows, (5.0, 0.3))[1] @ moved == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("control", ["{}", "{l1: 0.3, bounds: [-0.6, 0.5]}"])
def test_the_policy_gradient_is_that_of_the_simulated_cost(control):
    problem = problem_of(
        TANGLED.replace("a: {}", f"a: {control}").replace("  y:\n", "  y:\n    domain: [-9, 9]\n    periodic: true\n")
    )
    box = Box(np.full(2, -9.0), np.full(2, 9.0), np.array([False, True]), np.zeros(2), np.ones(2))
    random, network = np.random.default_rng(0), Perceptron.of(1 + len(Inputs(box).origin), 1, 3, 6, "tanh", False)
    rival = PolicyGradient(problem, box, network, np.array([1.5]), np.array([0.1]))
    sample, weights = draw(problem.model, 12, 5, generator(0, Stream.SOLVE)), network.initial(random, 1.0)
    moved = 0.01 * random.normal(size=network.size)
    expected = along(lambda w: rival.cost_and_gradient(w, sample, np.float64)[0], weights, moved)
    assert rival.cost_and_gradient(weights, sample, np.float64)[1] @ moved == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("schedule", ["cycle", "plateau", "steps"])
def test_adam_finds_a_minimum_whatever_the_units(schedule):
    found = Adam(0.05, 800, schedule).minimise(np.zeros(2), lambda w: (1e-14 * (w - 1) @ (w - 1), 2e-14 * (w - 1)))
    assert found == pytest.approx(np.ones(2), abs=1e-3)
