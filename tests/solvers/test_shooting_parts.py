"""Each part of shooting against something independent of it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TANGLED, problem_of

from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.montecarlo.sample import draw
from fipde_cli.solvers.shooting.check import local_check
from fipde_cli.solvers.shooting.initial_policy import first_policy
from fipde_cli.solvers.shooting.path_check import path_check
from fipde_cli.solvers.shooting.paths import Paths
from fipde_cli.solvers.shooting.scores import branches
from fipde_cli.solvers.shooting.smoothing import SmoothedNorms
from fipde_cli.solvers.shooting.soap import Optimiser
from fipde_cli.solvers.shooting.starts import optimal_paths
from fipde_cli.solvers.shooting.training import _gradient
from fipde_cli.solvers.shooting.wells import well_centres

TIMES = np.linspace(0, 1, 33)
PLAIN = """\
horizon: 1
parameters: {sigma: 0.5}
states: {x: {size: 4, drift: a, noise: sigma}}
controls: {a: {size: 4}}
initial: {x: "normal(1, 0.3)"}
cost: {running: sum(a^2)/2, terminal: sum(x^2)}
"""
SWING = """\
horizon: 1
states:
  h: {drift: w, domain: [-pi, pi], periodic: true}
  w: {drift: sin(h) + a, noise: 0.2}
  z: {drift: 8*z*(1 - z^2) + b, noise: 0.3}
controls: {a: {}, b: {}}
initial: {h: "normal(2, 0.5)", w: 1, z: "normal(0, 0.3)"}
cost: {running: a^2 + b^2 + cos(h), terminal: w^2 + z*w}
"""


FORK = PLAIN.replace("sum(x^2)", "-log(exp(-sum((x - 2)^2)) + exp(-sum(x^2)))")


def tracker(problem, times, starts=()):
    random = np.random.default_rng(0)
    return first_policy(problem, list(starts), draw(problem.model, 128, times, random), 1.0, [8, 8], random)[0]


@pytest.mark.parametrize("text", [TANGLED, SWING], ids=["mean field", "an angle and two clumps"])
def test_the_gradient_matches_finite_differences(text):
    problem, random = problem_of(text), np.random.default_rng(1)
    times = TIMES[::2] * problem.horizon
    policy, sample = tracker(problem, times), draw(problem.model, 64, times, random)
    policy = replace(policy, variate_coefficients=None)
    weights = [w + random.normal(0, 0.05, w.shape).astype(np.float32) for w in policy.field.weights]

    def paths(weights):
        return Paths(
            problem, replace(policy, field=policy.field.with_weights(weights)), sample.start, times, sample.increments
        )

    centre = paths(weights)
    for layer, gradient in enumerate(_gradient(centre)):
        direction = (2e-4 * gradient / np.linalg.norm(gradient)).astype(np.float32)
        up, down = (
            paths([w + sign * direction if i == layer else w for i, w in enumerate(weights)]).cost for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(np.vdot(gradient, direction) / 64, rel=0.02)
    assert policy.field.split.tolist() == ([2] if text is SWING else [])


def test_a_choice_between_paths_is_pulled_back_exactly():
    problem = problem_of(FORK, sigma=1)
    field, random = tracker(problem, TIMES, paths := regulated(problem)).field, np.random.default_rng(0)
    here, x, (cotangent, direction) = field.at(0.5), random.normal(1, 0.3, (4, 50)), random.normal(size=(2, 4, 50))
    tape = field.forward(here, x)[1]
    ahead, behind = (field.forward(here, x + sign * 1e-5 * direction)[0] for sign in (1, -1))
    assert len(paths) >= 2 and ((tape.choice.shares > 0.1) & (tape.choice.shares < 0.9)).any()
    pulled = (field.pull_back(here, x, tape, cotangent) * direction).sum(axis=0)
    assert pulled == pytest.approx((cotangent * (ahead - behind)).sum(axis=0) / 2e-5, abs=1e-5)


def test_scores_give_the_gradient_that_the_paths_give():
    problem, random = problem_of(PLAIN, sigma=0.5), np.random.default_rng(0)
    policy, sample = tracker(problem, TIMES[::2]), branches(problem, np.ones((4, 1)), 20_000, TIMES[::2], random)
    paths = Paths(problem, policy, sample.start, sample.times, sample.increments)
    # With no control, the slope of E sum(x^2) is 2 x.
    assert paths.backward(copies=20_000)[0].mean(axis=1) == pytest.approx([2] * 4, rel=0.1)
    scored, plain = _gradient(paths, 20_000)[-2], _gradient(paths)[-2]
    assert np.linalg.norm(scored - plain) < 0.1 * np.linalg.norm(plain)


def regulated(problem):
    sizes, start = np.ones(problem.controls), np.ones(problem.states)
    return optimal_paths(problem, TIMES, zero_control(problem), sizes, start, np.random.default_rng(0))[0]


def test_a_convex_problem_has_one_path_with_the_exact_cost_and_gains():
    (path,) = regulated(problem_of(PLAIN))
    assert path.cost == pytest.approx(4 / 3, rel=1e-4)
    assert path.expansion.gain[0] == pytest.approx(-2 / 3 * np.eye(4), abs=1e-3)


def test_a_narrow_well_far_from_every_path_is_found():
    problem = problem_of(PLAIN.replace("terminal: sum(x^2)", "terminal: -200*exp(-30*sum((x + 3)^2))"))
    assert well_centres(problem, np.ones(4))[0][0] == pytest.approx([-3] * 4)
    assert regulated(problem)[0].cost == pytest.approx(32 - 200, abs=0.05)


@pytest.mark.parametrize("sigma", [0, 0.5])
@pytest.mark.parametrize("shift", [0.05, 0.2])
def test_the_local_check_measures_a_known_error(sigma, shift):
    """A control that is off by a constant loses exactly half of its square."""
    problem = problem_of(PLAIN, sigma=sigma)
    policy = tracker(problem, TIMES, regulated(problem))
    field = policy.field.with_weights(policy.field.weights)
    field.reference = replace(field.reference, control=field.reference.control + shift)
    found = local_check(problem, replace(policy, field=field), TIMES, 512, np.random.default_rng(2))
    assert 0.6 < found.gap / (4 * shift**2 / 2) < 1.7
    assert 0.5 < found.control_error / (shift / 0.75) < 2


def test_rotating_makes_an_ill_conditioned_quadratic_easy():
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(12, 12)))[0] * np.geomspace(1, 1e-2, 12)
    target = random.normal(size=(3, 12))

    def left(rotate):
        optimiser = Optimiser([np.zeros((3, 12))], rotate)
        for step in range(300):
            x = mixing @ random.normal(size=(12, 64))
            optimiser.step([(optimiser.weights[0] - target) @ x @ x.T], 0.05 * (1 - step / 300))
        return np.linalg.norm(optimiser.weights[0] - target)

    assert left(True) < 0.2 * left(False)


SPARSE = PLAIN.replace("a: {size: 4}", "a: {size: 4, l1: [0.5, 1, 3, 0], bounds: [-0.6, 2]}")
GROUPED = PLAIN.replace("a: {size: 4}", "a: {size: 4, l2: 1}")


@pytest.mark.parametrize(
    ("text", "best", "gains"),
    [(SPARSE, [-1 / 2, -1 / 3, 0, -0.6], [-2 / 3, -2 / 3, 0, 0]), (GROUPED, [-1 / 2] * 4, None)],
    ids=["l1 and bounds", "l2"],
)
def test_ilqr_has_the_exact_zeros_and_gains_of_a_nonsmooth_cost(text, best, gains):
    """The best control is constant, and minimises a^2/2 + l(a) + (x + a)^2."""
    problem = problem_of(text)
    (path,), best = regulated(problem), np.array(best)
    exact = best @ best / 2 + problem.nonsmooth.costs(best[:, None], 0.0)[0] + np.square(1 + best).sum()
    assert path.cost == pytest.approx(exact, rel=1e-4) and path.a == pytest.approx(np.tile(best, (32, 1)), abs=0.01)
    assert ((path.a == 0) == (best == 0)).all()
    # Across the direction of a, the l2 norm adds the curvature 1 / |a| = 1.
    along = np.full((4, 4), 1 / 4)
    expected = np.diag(gains) if gains else -2 / 3 * along - 2 / 4 * (np.eye(4) - along)
    assert path.expansion.gain[0] == pytest.approx(expected, abs=0.01)


def test_smoothed_norms_match_their_finite_differences():
    nonsmooth = problem_of(PLAIN.replace("a: {size: 4}", "a: {size: 4, l1: [0.5, 1, 3, 0], l2: 2}")).nonsmooth
    norms, a = SmoothedNorms.of(nonsmooth, np.full(4, 0.3)), np.random.default_rng(0).normal(size=(1, 4))
    (gradient, hessian), shifts = norms.derivatives(a, 0.0), 1e-5 * np.eye(4)
    slopes = (norms.costs((a + shifts).T, 0.0) - norms.costs((a - shifts).T, 0.0)) / 2e-5
    changes = (norms.derivatives(a + shifts, 0.0)[0] - norms.derivatives(a - shifts, 0.0)[0])[:, :, 0] / 2e-5
    assert gradient[0, :, 0] == pytest.approx(slopes) and hessian[0] == pytest.approx(changes, abs=1e-7)


@pytest.mark.parametrize("shift", [0.05, 1.0])
def test_the_check_by_optimal_paths_measures_small_and_large_errors(shift):
    problem = problem_of(PLAIN.replace(", noise: sigma", ""))
    policy = tracker(problem, TIMES, regulated(problem))
    policy.field.reference = replace(policy.field.reference, control=policy.field.reference.control + shift)
    found = path_check(problem, policy, TIMES, 256, np.random.default_rng(2))
    assert found.gap == pytest.approx(4 * shift**2 / 2, rel=0.15)
