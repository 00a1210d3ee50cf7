"""The parts of the best response, each against something exact."""

import numpy as np
import pytest
from helpers import error_along_particles, problem_of, solved
from scipy.interpolate import CubicSpline

from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import Stream, draw, generator
from fipde_cli.policies.stretched import interpolate, nodes_of
from fipde_cli.schemes.semi_lagrangian.step import ValueFunction

RANDOM = np.random.default_rng(0)


def stretched(states, nodes):
    return np.array([np.sinh(np.linspace(-2, 1.5 + axis / 4, nodes)) for axis in range(states)])


@pytest.mark.parametrize("states", [1, 2, 3])
def test_interpolation_is_exact_for_polynomials_of_its_degree(states):
    axes, x, matrix = stretched(states, 9), RANDOM.uniform(-3.6, 2.1, (states, 500)), RANDOM.normal(size=(states,) * 2)
    nodes, periods = nodes_of(axes), np.zeros(states)

    def quadratic(x):
        return (x * (matrix @ matrix.T @ x)).sum(axis=0) + x[0]

    assert ValueFunction(axes, periods, quadratic(nodes))(x) == pytest.approx(quadratic(x))
    assert interpolate(axes, periods, matrix @ nodes, x) == pytest.approx(matrix @ x)


@pytest.mark.parametrize("points", [1, 70, 600, 9000])
def test_each_point_finds_its_cell_however_few_the_points(points):
    random = np.random.default_rng(points)
    axes, values, x = stretched(1, 1000), random.normal(size=(1, 1000)), random.uniform(-4, 2.5, (1, points))
    assert interpolate(axes, np.zeros(1), values, x)[0] == pytest.approx(np.interp(x[0], axes[0], values[0]))


@pytest.mark.parametrize("periodic", [False, True])
def test_interpolation_converges_at_third_order_or_better(periodic):
    x, errors = RANDOM.uniform(-1, 1, (2, 2000)) * (9 if periodic else 1), []
    for count in (41, 81):
        axes = np.tile(np.linspace(-np.pi, np.pi, count), (2, 1)) if periodic else stretched(2, count)
        values = np.exp(np.sin(nodes_of(axes)).sum(axis=0))
        errors.append(
            np.abs(
                ValueFunction(axes, np.full(2, 2 * np.pi * periodic), values)(x) - np.exp(np.sin(x).sum(axis=0))
            ).mean()
        )
    assert errors[0] / errors[1] > 8


@pytest.mark.parametrize("shape", [np.abs, np.sign])
def test_no_kink_or_jump_makes_a_false_hollow(shape):
    axes, x = stretched(1, 12), np.linspace(-6, 4, 2001)[None]
    for centre in np.linspace(-3, 2, 40):
        values = ValueFunction(axes, np.zeros(1), 1e5 * shape(axes[0] - centre))(x)
        assert values.min() >= 1e5 * shape(x - centre).min() - 1e-6


@pytest.mark.parametrize("shape", [lambda s: s**4, lambda s: np.maximum(s, 0) ** 2])
def test_a_flat_valley_or_a_wall_is_far_less_hollow_than_under_a_spline(shape):
    """Four values that lie on a parabola cannot be told from one, so some hollow must remain."""
    axes, x = stretched(1, 12), np.linspace(-3.6, 2.1, 2001)
    samples = [shape(axes[0] - centre) for centre in np.linspace(-3, 2, 40)]
    ours = np.mean([min(ValueFunction(axes, np.zeros(1), values)(x[None]).min(), 0) for values in samples])
    assert ours > np.mean([min(CubicSpline(axes[0], values)(x).min(), 0) for values in samples]) / 5


@pytest.mark.slow
def test_the_control_converges_at_second_order_in_time():
    exact = solved("scalar", {"g": 2}, method="riccati").policy
    errors = [error_along_particles(solved("scalar", {"g": 2}, time_steps=n), exact) for n in (16, 32)]
    assert 3 < errors[0] / errors[1] < 5.5


@pytest.mark.parametrize(
    "model",
    [
        "law-noise",
        "pair-costs",
        "tracking",
        *(
            pytest.param(m, marks=pytest.mark.slow)
            for m in ("correlated", "liquidation", "mean-variance", "price-impact")
        ),
    ],
)
@pytest.mark.slow
def test_best_responses_solve_mean_field_problems(model):
    solution, riccati = (solved(model, method=method) for method in ("hjb", "riccati"))
    assert solution.status == "converged" and error_along_particles(solution, riccati.policy) < 0.01


@pytest.mark.slow
def test_best_responses_agree_with_the_loop_on_pair_sums():
    solution = solved("cs2d", {"beta": 10}, method="hjb")
    assert solution.value == pytest.approx(0.0334, abs=2e-4)
    assert solution.policy(0, [[1.2, 1.8], [1.8, 1.8]])[:, 0] == pytest.approx([-0.90, -0.725], abs=0.02)


LEVELS = "horizon: 1\nstates:\n  x: {%s}\ncontrols: {a: {bounds: [0, 5]}}\ninitial: {x: 0.5}\ncost: {running: %s}"


@pytest.mark.parametrize(
    ("state", "cost", "walls"),
    [
        ("drift: a*x, noise: x", "a", [0, np.inf]),
        ("drift: (a - 2)*x*(1 - x/3), noise: sqrt(x*(3 - x))", "a", [0, 3]),
        ("drift: -a", "a/x", [0, np.inf]),
        ("drift: -a, noise: 1", "log(2 - x)", [-np.inf, 2]),
        ("drift: -a, noise: 1", "sin(x)/x", [-np.inf, np.inf]),
        ("drift: x - a", "x^2", [-np.inf, np.inf]),
    ],
)
def test_barriers_are_found_where_they_are_and_nowhere_else(state, cost, walls):
    assert problem_of(LEVELS % (state, cost)).barriers.walls()[:, 0].tolist() == walls


def test_a_long_euler_step_keeps_a_state_positive_and_its_mean_right():
    problem = problem_of(LEVELS % ("drift: 0*a, noise: 3*sqrt(x)", "a"))
    path = simulate(problem, lambda t, x: 0 * x, draw(problem.model, 2**15, 4, generator(0, Stream.SOLVE)))
    assert path.final.cloud.x.min() > 0 and path.final.cloud.x.mean() == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize("count", [3, 5000], ids=["bisection", "table"])
@pytest.mark.parametrize("grading", [1, 4, 25])
def test_a_point_finds_its_cell_however_the_nodes_are_graded(grading, count):
    random, nodes = np.random.default_rng(grading), np.sinh(grading * np.linspace(-0.3, 1, 200))
    values, inside = random.normal(size=(1, 200)), np.interp(random.uniform(0, 199, count), np.arange(200), nodes)
    for x in (inside, random.choice([*nodes, -np.inf, np.inf, 2 * nodes[-1]], count)):
        found = interpolate(nodes[None], np.zeros(1), values, x[None])[0]
        assert found == pytest.approx(np.interp(x, nodes, values[0]), abs=1e-12)


@pytest.mark.slow
def test_a_feedback_that_is_thousands_of_times_faster_than_the_horizon():
    """Below 0 K the dynamics explode, and the grid reaches there. The optimum is by implicit finite differences."""
    solution = solved("filament", method="hjb", nodes=240, time_steps=6360)
    assert solution.status == "converged" and abs(solution.value - 71.041) < solution.value_error < 0.3
