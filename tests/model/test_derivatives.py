"""The derived adjoints against the paper's own formulas, and against finite differences."""

import numpy as np
import pytest
from helpers import MINIMAL, TANGLED, problem_of

from fipde_cli.model.compiler import pairs
from fipde_cli.model.language.source import Source
from fipde_cli.model.runtime.pairsum import PairKernel, PairSummer
from fipde_cli.model.runtime.problem import Problem


def gradients(problem, x, a, y, at_x, at_a, at_y):
    law = problem.running.law(0.3, x, a)
    problem.running.set_multipliers(law, y)
    final = problem.terminal.law(1.0, x)
    problem.terminal.set_multipliers(final)
    return (
        problem.running.gradient(law, problem.running.points(law, at_x, at_a), at_y),
        problem.terminal.gradient(final, problem.terminal.points(final, at_x)),
    )


def clouds(states, controls):
    random = np.random.default_rng(0)
    return [random.normal(size=(rows, count)) for count in (50, 7) for rows in (states, controls, states)]


def test_liquidation_has_the_papers_adjoint():
    _, _, y, (s, q), (a,), (_, u_q) = arrays = clouds(2, 1)
    running, terminal = gradients(Problem(Source.open("liquidation").definition), *arrays)
    assert running == pytest.approx(np.array([a, 2 * q, u_q + s + 2 * a + 0.5 * y[0].mean()]))
    assert terminal == pytest.approx(np.array([-q, -s + 2 * 0.5 * q]))


@pytest.mark.parametrize(("model", "d", "beta"), [("cs2d", 1, 0), ("cs2d", 1, 10), ("cs6d", 3, 1)])
def test_cucker_smale_has_the_papers_adjoint(model, d, beta):
    z, _, y, at, a, u = arrays = clouds(2 * d, d)
    running, terminal = gradients(Problem(Source.open(model, {"beta": beta, "gamma1": 0.2}).definition), *arrays)
    gap, pull = at[:d, :, None] - z[:d, None], z[d:, None] - at[d:, :, None]
    weight = (1 + (gap**2).sum(axis=0)) ** -float(beta)
    slope = -2 * beta * gap * weight / (1 + (gap**2).sum(axis=0))
    difference = u[d:, :, None] - y[d:, None]
    centred = 2 * (at[d:] - z[d:].mean(axis=1, keepdims=True))
    f1 = (slope * (pull * difference).sum(axis=0)).mean(axis=2)
    f2 = u[:d] + centred - (weight * difference).mean(axis=2)
    assert running == pytest.approx(np.vstack([f1, f2, u[d:] + 0.4 * a]))
    assert terminal == pytest.approx(np.vstack([0 * centred, centred]))


def test_nested_terms_of_the_law_have_the_derivatives_of_their_particle_sums():
    problem, random, count = problem_of(TANGLED), np.random.default_rng(0), 6
    point, y = random.normal(size=(3, count)), random.normal(size=(2, count))
    z = random.normal(size=(len(problem.z_entries), count))

    def total(point):
        law = problem.running.law(0.3, point[:2], point[2:])
        drift, noise = problem.coefficients(law, law.cloud)
        varying = noise[[problem.noise_entries.index(entry) for entry in problem.z_entries]]
        final = problem.terminal.mean_cost(problem.terminal.law(0.5, point[:2]))
        return (drift * y).sum() + (varying * z).sum() + count * (problem.running.mean_cost(law) + final)

    steps = 1e-6 * np.eye(point.size).reshape(-1, *point.shape)
    expected = np.reshape([(total(point + step) - total(point - step)) / 2e-6 for step in steps], point.shape)
    law, final = problem.running.law(0.3, point[:2], point[2:]), problem.terminal.law(0.5, point[:2])
    problem.running.set_multipliers(law, y, z)
    problem.terminal.set_multipliers(final)
    for at in (law.cloud, problem.running.points(law, point[:2], point[2:])):
        found = problem.running.gradient(law, at, y, z)
        found[:2] += problem.terminal.gradient(final, final.cloud)
        assert found == pytest.approx(expected, abs=1e-6)


def test_expressions_have_their_usual_values_and_finite_slopes_at_kinks():
    cost = "-x^2 + 2^-k*abs(x)^k + sqrt(max(x, 0)) + min(x, 0.5, k) + where(x >= 1, x - 1, 0) + 1/2/4*x + pi"
    terminal = problem_of(MINIMAL.replace("terminal: x^2", f"terminal: {cost}"), k=1.5).terminal
    x = np.array([[-1.2, 0.0, 0.3, 2.0]])
    exact = -(x**2) + 2**-1.5 * abs(x) ** 1.5 + np.sqrt(x.clip(0)) + x.clip(None, 0.5) + (x - 1).clip(0) + x / 8 + np.pi
    law = terminal.law(1.0, x)
    assert terminal.mean_cost(law) == pytest.approx(exact.mean())
    assert terminal.gradient(law, law.cloud)[0, 1] == pytest.approx(1.125)


@pytest.mark.parametrize(("text", "count"), [(None, 4000), (TANGLED, 3000)], ids=["cs2d", "tangled"])
def test_fast_pair_sums_match_direct_ones(text, count, monkeypatch):
    problem = problem_of(text) if text else Problem(Source.open("cs2d", {"beta": 10}).definition)
    x, y, a, z = np.split(np.random.default_rng(0).normal(1, 0.4, (7, count)), [2, 4, 5])
    on_mesh, calls = PairKernel.on_mesh, []
    monkeypatch.setattr(PairKernel, "on_mesh", lambda *arguments: calls.append(1) or on_mesh(*arguments))

    def evaluate():
        law = problem.running.law(0.3, x, a)
        problem.running.set_multipliers(law, y, z)
        return np.vstack([problem.coefficients(law, law.cloud)[0], problem.running.gradient(law, law.cloud, y, z)])

    fast = evaluate()
    monkeypatch.setattr(PairSummer, "__call__", lambda self, kernel, *arguments: kernel.direct(*arguments))
    assert calls and fast == pytest.approx(evaluate(), abs=2e-4)


@pytest.mark.parametrize("kernel", ["x - other(x)", "y - other(x)", "x - other(y) + a"])
def test_sums_on_a_grid_are_those_at_its_nodes(kernel):
    problem = problem_of(
        "horizon: 1\nstates: {x: {drift: a}, y: {drift: x}}\ncontrols: {a: {}}\ninitial: {x: 0, y: 0}\n"
        f"cost: {{running: 'a^2 + y*pairwise(other(a) / (1 + ({kernel})^2))'}}"
    )
    random, shape = np.random.default_rng(0), (7, 5)
    law = problem.running.law(0.3, random.normal(size=(2, 3000)), random.normal(1, 1, (1, 3000)))
    nodes, (y, a) = np.indices(shape).reshape(2, -1) / 3 - 1, np.split(random.normal(size=(3, 35)), [2])
    problem.running.set_multipliers(law, law.cloud.x)
    on_grid, anywhere = (
        problem.running.gradient(law, problem.running.points(law, nodes, a, s), y) for s in (shape, ())
    )
    assert on_grid == pytest.approx(anywhere, abs=1e-3)


def test_a_kernel_of_two_coordinates_uses_a_mesh_and_a_rough_one_does_not():
    text = MINIMAL.replace("x: {drift: a,", "x: {size: 2, drift: pairwise(1/(k + sum((x - other(x))^2))),")
    text = text.replace("var(x)", "0").replace("terminal: x^2", "terminal: 0")
    x = np.random.default_rng(0).random((2, 3000))
    for k, tolerance in ((1, 2e-4), (1e-5, 1e-10)):
        problem = problem_of(text, k=k)
        law = problem.running.law(0.0, x, x[:1])
        exact = (1 / (k + np.square(x[:, :200, None] - x[:, None]).sum(axis=0))).mean(axis=1)
        error = np.abs(problem.coefficients(law, law.cloud)[0][0, :200] / exact - 1).max()
        assert error < tolerance and (k < 1 or error > 1e-10)


@pytest.mark.parametrize("k", [0, 1, -3, 13, 16, 0.5])
def test_a_pair_sum_takes_any_exponent(k):
    text = MINIMAL.replace("x: {drift: a,", "x: {drift: pairwise((1 + (x - other(x))^2)^k),")
    problem, x = problem_of(text, k=k), np.random.default_rng(0).random((1, 50))
    law = problem.running.law(0.0, x, x)
    assert problem.coefficients(law, law.cloud)[0][0] == pytest.approx(((1 + (x - x.T) ** 2) ** k).mean(axis=1), 1e-12)


def test_a_long_pair_kernel_is_not_compiled_and_sums_rightly(monkeypatch):
    monkeypatch.setattr(pairs, "_kernel", lambda source: pytest.fail("This would take many minutes to compile."))
    problem = Problem(Source.open("cs6d", {"beta": 1, "d": 40}).definition)
    states, y, direction = np.random.default_rng(0).random((3, 80, 90))

    def drift(points):
        law = problem.running.law(0.3, points, np.zeros((40, 90)))
        return law, problem.coefficients(law, law.cloud)[0]

    def hamiltonian(points):
        law, values = drift(points)
        return (values * y).sum(axis=0).mean() + problem.running.mean_cost(law)

    (law, values), (x, v) = drift(states), np.split(states, 2)
    weights = 1 / (1 + np.square(x[:, :, None] - x[:, None]).sum(axis=0))
    assert values[40:] == pytest.approx((weights * (v[:, None] - v[:, :, None])).mean(axis=2), abs=1e-12)
    problem.running.set_multipliers(law, y, y[:0])
    slope = (problem.running.gradient(law, law.cloud, y, y[:0])[:80] * direction).sum(axis=0).mean()
    difference = (hamiltonian(states + 1e-5 * direction) - hamiltonian(states - 1e-5 * direction)) / 2e-5
    assert slope == pytest.approx(difference, rel=1e-6)


def test_pair_sums_in_three_coordinates_take_linear_work_and_match_direct_ones(monkeypatch):
    problem, total, work = Problem(Source.open("cs6d", {"beta": 1}).definition), PairKernel._total, []
    monkeypatch.setattr(PairKernel, "_total", lambda *a: work.append(a[2].shape[1] * a[3].shape[1]) or total(*a))

    def evaluate(count, summer):
        x = np.random.default_rng(0).normal(0.5, 0.35, (6, count))
        work.clear()
        law = problem.running.law(0.3, x, np.zeros((3, count)), summer)
        problem.running.set_multipliers(law, x, x[:0])
        return np.vstack([problem.coefficients(law, law.cloud)[0], problem.running.gradient(law, law.cloud, x, x[:0])])

    exact = evaluate(4000, lambda kernel, *arguments: kernel.direct(*arguments))
    assert np.sqrt(np.mean((evaluate(4000, PairSummer()) - exact) ** 2)) < 2e-4
    evaluate(32000, PairSummer())
    assert sum(work) < 0.1 * 32000**2
