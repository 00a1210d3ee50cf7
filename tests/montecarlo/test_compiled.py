"""The compiled Euler and Heun loops against the same steps in Python."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import problem_of

from fipde_cli.montecarlo.euler import simulate
from fipde_cli.montecarlo.sample import draw
from fipde_cli.policies.box import Box
from fipde_cli.policies.field import Policy
from fipde_cli.policies.stretched import StretchedField, nodes_of

MODELS = {
    "an angle and bounds": """\
horizon: 1
discount: 0.4
states: {x: {drift: v, domain: [0, 2], periodic: true}, v: {drift: a*(1 + t) - sin(x), noise: 0.5}}
controls: {a: {bounds: [-0.7, 0.4], l1: 0.3}}
initial: {x: "uniform(0, 2)", v: 1}
cost: {running: cos(pi*x) + a^2, terminal: v^2}
""",
    "a barrier, a ball and shared noise": """\
horizon: 1
states:
  x: {drift: "x*a[0]", noise: {W: "x*(1 + a[1])"}}
  v: {drift: 0.5 - v, noise: {W: -sqrt(v), B: sqrt(v)}}
controls: {a: {size: 2, ball: 0.8, l2: 0.2}}
initial: {x: 1, v: 0.3}
cost: {running: v*sum(a^2), terminal: -sqrt(x)}
""",
}


@pytest.mark.parametrize(("heun", "phase"), [(False, 0.0), (False, 0.5), (True, 0.0)])
@pytest.mark.parametrize("text", MODELS.values(), ids=MODELS)
def test_the_compiled_loop_gives_what_the_steps_in_python_give(text, heun, phase):
    problem, random, times = problem_of(text), np.random.default_rng(0), np.linspace(0, 1, 9) ** 0.7
    box = Box(np.zeros(2), np.full(2, 2.0), problem.model.periodic, np.ones(2), np.ones(2))
    axes = np.array([np.tile(2 * np.linspace(0, 1, 12) ** (1 + t), (2, 1)) for t in times])
    field = StretchedField(box, times, axes, random.normal(size=(9, problem.controls, 144)))
    values = np.array([np.square(nodes_of(rows)).sum(axis=0)[None] / 5 for rows in axes])
    policy = replace(Policy(field, problem.nonsmooth), cost_to_go=field.with_values(values))
    sample = draw(problem.model, 700, 300 if heun else 20, random)
    # Only the steps in Python can keep the laws.
    fast, direct = (
        simulate(problem, policy, sample, keep, phase, policy.value_function, heun) for keep in (False, True)
    )
    assert not fast.laws and fast.final.cloud.x == pytest.approx(direct.final.cloud.x, rel=1e-8, abs=1e-10)
    assert fast.cost != pytest.approx(simulate(problem, policy, sample, False, phase, None, heun).cost, rel=1e-6)
    for name in ("cost", "cost_size", "scatter"):
        assert getattr(fast, name) == pytest.approx(getattr(direct, name), rel=1e-9)
