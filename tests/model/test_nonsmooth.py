import numpy as np
import pytest
from helpers import MINIMAL, source_of

KINDS = [
    "l1: 0.7", "l1: [0.1, 0, 2]", "l2: 0.8", "bounds: [-0.5, 1]", "bounds: [0.2, inf], l1: 0.4", "ball: 0.9",
    "l1: 0.3, l2: 0.2, ball: 1", "simplex: true", "entropy: 0.5", "simplex: true, entropy: 1e-4",
]  # fmt: skip


def nonsmooth(kind):
    return source_of(MINIMAL.replace("a: {}", f"a: {{}}\n  b: {{size: 3, {kind}}}")).definition.nonsmooth


@pytest.mark.parametrize("kind", KINDS)
def test_each_proximal_map_minimises_its_objective(kind):
    cost, random, tau = nonsmooth(kind), np.random.default_rng(0), 0.8

    def objective(a, point):
        return np.square(a - point).sum() / 2 + tau * cost.mean_cost(a, 0.0)

    for point in random.normal(size=(12, 4, 1)) * 1.5:
        best = cost.prox(point.copy(), tau)
        assert cost.prox(best.copy(), 0.0) == pytest.approx(best)
        for scale in np.repeat([1e-4, 1e-2, 1], 15):
            rival = cost.prox(best + scale * random.normal(size=(4, 1)), 0.0)
            assert objective(best, point) <= objective(rival, point) + 1e-12


def test_costs_and_constraints_have_their_stated_meaning():
    a = np.array([[9.0], [0.6], [0.0], [-0.8]])
    assert nonsmooth("l1: 2").mean_cost(a, 0.0) == pytest.approx(2.8)
    assert nonsmooth("l2: 2").mean_cost(a, 0.0) == pytest.approx(2.0)
    assert nonsmooth("entropy: 2").mean_cost(np.array([[9.0], [0.5], [0.5], [0]]), 0.0) == pytest.approx(-2 * np.log(2))
    assert nonsmooth("ball: 0.5").prox(a.copy(), 0.0).ravel() == pytest.approx([9, 0.3, 0, -0.4])
    assert nonsmooth("simplex: true").prox(a.copy(), 0.0).ravel() == pytest.approx([9, 0.8, 0.2, 0])
