"""Each part of shooting against something independent of it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TANGLED, problem_of
from scipy.integrate import solve_ivp
from scipy.special import softmax

from fipde_cli.iteration.progress import Observer
from fipde_cli.montecarlo.euler import zero_control
from fipde_cli.montecarlo.sample import draw
from fipde_cli.policies.box import Box
from fipde_cli.policies.in_time import between
from fipde_cli.policies.tracker import Reference, TrackerField
from fipde_cli.solvers.shooting.affine import law_stiffness
from fipde_cli.solvers.shooting.branching import risk_matters
from fipde_cli.solvers.shooting.check import local_check
from fipde_cli.solvers.shooting.initial_policy import first_policy, has_outgrown, linearised
from fipde_cli.solvers.shooting.path_check import path_check
from fipde_cli.solvers.shooting.paths import Paths, controlled_noise
from fipde_cli.solvers.shooting.population import fitted_to_population
from fipde_cli.solvers.shooting.rollout import adjoint_of, cost_of, gradient_of
from fipde_cli.solvers.shooting.scores import branches
from fipde_cli.solvers.shooting.setup import Setup
from fipde_cli.solvers.shooting.smoothing import SmoothedNorms
from fipde_cli.solvers.shooting.soap import Optimiser
from fipde_cli.solvers.shooting.starts import optimal_paths
from fipde_cli.solvers.shooting.training import TrainingStage, train
from fipde_cli.solvers.shooting.wells import well_centres
from fipde_cli.solving.certify import checking_task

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

    (centre := paths(weights)).backward()
    for layer, gradient in enumerate(centre.weight_gradient()):
        direction = (2e-4 * gradient / np.linalg.norm(gradient)).astype(np.float32)
        up, down = (
            paths([w + sign * direction if i == layer else w for i, w in enumerate(weights)]).cost for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(np.vdot(gradient, direction) / 64, rel=0.02)
    assert policy.field.split.tolist() == ([2] if text is SWING else [])


def reference_at(field, t):
    return Reference(*(between(field.times, rows, t) for rows in field.reference.arrays().values()))


def test_a_path_is_kept_for_starts_that_are_a_whole_turn_from_it():
    box = Box(np.array([-np.pi]), np.array([np.pi]), np.array([True]), np.zeros(1), np.ones(1))
    paths, to_go = np.array([3.1, 0.0]).reshape(1, 2, 1, 1), np.tile(np.diag([10.0, 0.0]), (1, 2, 1, 1))
    reference = Reference(paths, 0 * paths, 0 * paths, to_go, *np.ones((4, 1, 1, 1)))
    assert reference.taken_from(np.array([[-3.1, -3.0]]), box).path.ravel().tolist() == [3.1]


def direct_shares(here, away):
    lifted = np.concatenate([away, np.ones((len(away), 1, away.shape[2]))], axis=1)
    return softmax(-np.einsum("pik,pij,pjk->pk", lifted, here.to_go, lifted), axis=0)


def direct_feedback(field, t, x):
    """The tracker's formula in NumPy and double precision."""
    here, turning = reference_at(field, t), field.box.periodic
    rates, offset, away = 2 * np.pi / field.box.width[turning, None], x - here.centre, x - here.path
    angles = rates * offset[turning]
    offset[turning], away[:, turning] = np.sin(angles) / rates, np.angle(np.exp(1j * rates * away[:, turning])) / rates
    scaled = np.clip(offset / here.spread, -6, 6)
    waves = [wave(np.pi * scaled[state]) for state in field.split for wave in (np.sin, np.cos)]
    inputs, ones = np.vstack([scaled, np.cos(angles), *waves]), np.ones(x.shape[1])
    units = np.vstack([inputs, np.square(scaled).mean(axis=0) - 1, here.clock * ones, ones])
    for layer in field.weights[:-2]:
        units = np.vstack([np.tanh(layer @ units), ones])
    plain, gates = np.split(field.weights[-2] @ units, 2)
    shares = direct_shares(here, away)[:, None] if len(away) > 1 else 1
    tracking = (shares * (here.control + here.gain @ away)).sum(axis=0)
    return tracking + here.size * (plain + (1 + gates) * (field.weights[-1] @ inputs))


def perturbed(policy, random):
    weights = [w + random.normal(0, 0.05, w.shape).astype(np.float32) for w in policy.field.weights]
    return replace(policy, field=policy.field.with_weights(weights))


@pytest.mark.parametrize("hidden", [[], [5], [16, 33, 8]])
@pytest.mark.parametrize("text", [SWING, FORK], ids=["an angle and two clumps", "several paths"])
def test_the_compiled_feedback_is_its_formula(text, hidden):
    problem, random = problem_of(text), np.random.default_rng(0)
    sample = draw(problem.model, 128, TIMES, random)
    policy = first_policy(problem, regulated(problem) if text is FORK else [], sample, 1.0, hidden, random)[0]
    field, x = perturbed(policy, random).field, random.normal(1, 2, (problem.states, 77))
    assert field(0.41, x) == pytest.approx(direct_feedback(field, 0.41, x), rel=1e-4, abs=1e-4)


ROLLOUTS = {
    "an angle and two clumps": (SWING, 0),
    "several paths, with scores": (FORK.replace("noise: sigma", "noise: sigma*(1 + t)"), 8),
    "norms and a discount": (PLAIN.replace("{a: {size: 4}}", "{a: {size: 4, l2: 0.5, ball: 1.5}}\ndiscount: 0.3"), 2),
    "bounds and a switch": (
        PLAIN.replace("{a: {size: 4}}", "{a: {size: 4, l1: 0.3, bounds: [-1, 2]}}").replace(
            "a^2)/2", "a^2)*(1 + (t > 0.5))"
        ),
        0,
    ),
    "controlled noise and a barrier": (
        PLAIN.replace("drift: a, noise: sigma", "drift: x*a, noise: x*(1 + a/4)").replace(
            "normal(1, 0.3)", "uniform(1, 2)"
        ),
        0,
    ),
}


@pytest.mark.parametrize(("text", "copies"), ROLLOUTS.values(), ids=ROLLOUTS)
def test_the_compiled_time_loop_gives_what_the_steps_in_python_give(text, copies):
    problem, random = problem_of(text), np.random.default_rng(0)
    policy = perturbed(tracker(problem, TIMES, regulated(problem) if copies else ()), random)
    sample = branches(problem, draw(problem.model, 10, 1, random).start, 8, TIMES[::2], random)
    if copies == 2:
        sample = branches(problem, sample.start[:, :37], 2, TIMES[::2], random)
    paths = Paths(problem, policy, sample.start, sample.times, sample.increments)
    y, z = paths.backward(copies)
    found, plain = adjoint_of(problem, policy, sample, copies), cost_of(problem, policy, sample)
    assert [*found[:2], *plain[:2]] == pytest.approx([paths.cost, paths.size] * 2, rel=1e-6)
    wanted = paths.weight_gradient(held=bool(controlled_noise(problem)))
    for ours, theirs in zip([found.y, found.z, *gradient_of(problem, policy, sample, copies)], [y, z, *wanted]):
        assert np.linalg.norm(ours - theirs) <= 1e-4 * np.linalg.norm(theirs)


def test_a_choice_between_paths_is_pulled_back_exactly():
    problem = problem_of(FORK, sigma=1)
    field, random = tracker(problem, TIMES, paths := regulated(problem)).field, np.random.default_rng(0)
    x, (cotangent, direction) = random.normal(1, 0.3, (4, 50)), random.normal(size=(2, 4, 50))
    ahead, behind = (field(0.5, x + sign * 1e-5 * direction) for sign in (1, -1))
    shares = direct_shares(reference_at(field, 0.5), x - reference_at(field, 0.5).path)
    assert len(paths) >= 2 and ((shares > 0.1) & (shares < 0.9)).any()
    pulled = (field.pull_back(0.5, x, cotangent) * direction).sum(axis=0)
    assert pulled == pytest.approx((cotangent * (ahead - behind)).sum(axis=0) / 2e-5, abs=1e-5)


def test_scores_give_the_gradient_that_the_paths_give():
    problem, random = problem_of(PLAIN, sigma=0.5), np.random.default_rng(0)
    policy, sample = tracker(problem, TIMES[::2]), branches(problem, np.ones((4, 1)), 20_000, TIMES[::2], random)
    paths = Paths(problem, policy, sample.start, sample.times, sample.increments)
    # With no control, the slope of E sum(x^2) is 2 x.
    assert paths.backward(copies=20_000)[0].mean(axis=1) == pytest.approx([2] * 4, rel=0.1)
    scored = paths.weight_gradient()[-2]
    paths.backward()
    plain = paths.weight_gradient()[-2]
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


def constant(problem, control):
    """Return a tracker that holds these controls, until its network is trained."""
    random, held = np.random.default_rng(0), np.array(control, float)[:, None]
    sample = draw(problem.model, 128, TIMES, random)
    return first_policy(problem, [], sample, 0.1, [8, 8], random, lambda t, x: held)[0]


def with_adjoint(problem, policy, particles=256):
    sample = draw(problem.model, particles, TIMES * problem.horizon, np.random.default_rng(1))
    paths = Paths(problem, policy, sample.start, sample.times, sample.increments)
    paths.backward()
    return paths, sample


def test_a_single_agent_within_the_frozen_law_has_the_adjoint_of_the_population():
    problem = problem_of(TANGLED)
    paths, sample = with_adjoint(problem, policy := tracker(problem, TIMES * problem.horizon), 64)
    later = paths.stages[20]
    x, noise = later.law.cloud.x[:, :5].copy(), sample.increments[10:, :, :5].copy()
    alone = Paths(problem, policy, x, sample.times[10:], noise, within=paths)
    assert alone.backward()[0] == pytest.approx(later.adjoint[:, :5], abs=2e-3)


STIFF_MEAN = PLAIN.replace("terminal: sum(x^2)", "terminal: 100*sum(mean(x)^2)")


@pytest.mark.parametrize("shift", [0, 0.01, 0.05])
def test_the_local_check_counts_the_curvature_in_the_law(shift):
    """A shift of the best control loses (1/2 + 100) times its square. The Frank-Wolfe gap is 201 times that."""
    problem = problem_of(STIFF_MEAN)
    policy = constant(problem, [shift - 200 / 201] * 4)
    found = local_check(problem, policy, TIMES, 256, np.random.default_rng(2))
    assert found.gap == pytest.approx(4 * 100.5 * shift**2, rel=0.1, abs=2e-3)
    if shift:  # At the optimum the slope is only noise, in any direction.
        assert law_stiffness(*with_adjoint(problem, policy)) == pytest.approx(200, rel=0.05)


def test_a_first_control_is_refitted_to_a_cost_of_the_spread():
    """Without noise each agent keeps one speed. Moving a mean or a deviation by d then costs d^2 / 2."""
    text = STIFF_MEAN.replace(", noise: sigma", "").replace("mean(x)^2", "mean(x)^2 + (std(x) - 1)^2")
    setup = Setup(checking_task("shooting", problem_of(text), 0, Observer()))
    first = setup.candidates()[0]
    assert first[0].cost > 100 and not setup.agents_choose
    assert fitted_to_population(setup, first)[0].cost == pytest.approx(4 * (1 + 0.7**2) * 100 / 201, rel=0.01)


def test_agents_may_part_ways_at_an_obstacle_of_their_own_but_not_at_one_of_the_mean():
    def choose(where):
        text = STIFF_MEAN.replace("sum(a^2)/2", f"sum(a^2)/2 + exp(-sum(({where} - 0.5)^2))")
        return Setup(checking_task("shooting", problem_of(text), 0, Observer())).agents_choose

    assert choose("x") and not choose("mean(x)")


MERTON = """\
horizon: 1
states:
  w: {drift: w*(0.3*p + 0.3*q), noise: {A: 0.5*w*(p + 0.9*q), B: 0.2*w*q}}
controls: {p: {}, q: {}}
initial: {w: "lognormal(0, 0.5)"}
cost: {terminal: 1/w^2}
"""
RETURNS, VOLATILITY = np.array([0.3, 0.3]), np.array([[0.5, 0.45], [0, 0.2]])
BEST_SHARES = np.linalg.solve(3 * VOLATILITY.T @ VOLATILITY, RETURNS)


def merton_cost(shares):
    return np.exp(0.5 - 2 * RETURNS @ shares + 3 * np.square(VOLATILITY @ shares).sum())


@pytest.mark.parametrize("bounds", ["", "bounds: [-2, 2]"], ids=["free", "bounded"])
@pytest.mark.parametrize("shift", [(0, 0), (0.1, 0), (0.3, -0.3)], ids=["none", "one asset", "a hedged pair"])
def test_the_local_check_measures_a_known_error_where_controls_scale_the_noise(shift, bounds):
    """The curvature varies with wealth a hundredfold, and its diagonal would show a tenth of a hedged pair's loss."""
    problem = problem_of(MERTON.replace("{}", f"{{{bounds}}}"))
    found = local_check(problem, constant(problem, BEST_SHARES + shift), TIMES, 256, np.random.default_rng(2))
    assert found.gap == pytest.approx(merton_cost(BEST_SHARES + shift) - merton_cost(BEST_SHARES), rel=0.25, abs=3e-4)


@pytest.mark.parametrize(("noise", "matters"), [("sigma", False), ("0.1*a", False), ("a", True)])
def test_risk_matters_where_it_is_much_of_the_curvature(noise, matters):
    """Beside the running cost's curvature of 1, a noise s a adds 2 s^2."""
    problem = problem_of(PLAIN.replace("noise: sigma", f"noise: {noise}"))
    assert risk_matters(with_adjoint(problem, constant(problem, [-0.5] * 4))[0]) == matters


def test_training_does_not_exploit_the_last_half_step_which_has_no_noise():
    problem = problem_of(MERTON)
    stage = TrainingStage(150, 512, 0.01, TIMES[::4])
    trained = train(problem, constant(problem, BEST_SHARES), stage, np.random.default_rng(0))
    for t in (0, 1):
        risk = VOLATILITY @ trained(t, np.ones((1, 1)))[:, 0]
        assert risk == pytest.approx(VOLATILITY @ BEST_SHARES, abs=0.04)


def test_the_first_feedback_counts_the_risk_of_its_controls():
    """With the noise a dW and V = P x^2, the best control is -2 P x / (1 + 2 P)."""
    (path,) = regulated(problem_of(PLAIN.replace("noise: sigma", "noise: a")))
    p = solve_ivp(lambda _, p: -2 * p**2 / (1 + 2 * p), [0, 1], [1.0], rtol=1e-8).y[0, -1]
    gain = -2 * p / (1 + 2 * p)
    assert path.expansion.gain[0] == pytest.approx(gain * np.eye(4), abs=0.01)
    assert path.a[0] == pytest.approx([gain] * 4, abs=0.01)


def test_a_network_that_its_particles_have_outgrown_becomes_a_linear_feedback():
    problem = problem_of(PLAIN)
    policy, far = constant(problem, [0] * 4), np.full((4, 1), 1e3)
    assert not has_outgrown(with_adjoint(problem, policy)[0])
    policy = replace(policy, field=policy.field.with_weights([*policy.field.weights[:-1], 3 * np.eye(4)]))
    paths, here = with_adjoint(problem, policy)[0], reference_at(policy.field, 0.125)
    fitted = linearised(paths, [8, 8], np.random.default_rng(0))[0]
    assert has_outgrown(paths) and not has_outgrown(with_adjoint(problem, fitted)[0])
    assert fitted(0.125, far) == pytest.approx(3 * here.size * (far - here.centre) / here.spread, rel=0.02)


def test_a_stored_network_that_does_not_fit_its_reference_is_refused():
    field = tracker(problem_of(SWING), TIMES).field
    arrays = field.to_arrays()
    assert TrackerField.from_arrays(field.box, arrays).to_arrays().keys() == arrays.keys()
    for name in ("layer1", "gain", "spread"):
        with pytest.raises(ValueError, match="does not match"):
            TrackerField.from_arrays(field.box, arrays | {name: arrays[name][..., :-1]})
