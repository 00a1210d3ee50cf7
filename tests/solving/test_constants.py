"""A constant in the cost changes the value by that constant, and nothing else."""

import math

import numpy as np
import pytest
import yaml
from helpers import MINIMAL, ROOT, solved, source_of

from fipde_cli.model.language.offset import Split
from fipde_cli.model.reading.catalog import bundled
from fipde_cli.model.reading.document import parse_document


def as_dict(entry):
    if isinstance(entry.value, dict):
        return {key: as_dict(item) for key, item in entry.value.items()}
    return [as_dict(item) for item in entry.value] if isinstance(entry.value, list) else entry.value


def with_constant(name, constant):
    text = (ROOT / "experiments" / f"{name}.yaml").read_text()
    model = as_dict(parse_document(text, "model.yaml"))
    costs = model.get("cost") or model["reward"]
    for key in ["running"] if model["horizon"] == "inf" else ["terminal", *{"exit", "stop"} & {*model, *costs}]:
        costs[key] = f"{costs.get(key, 0)} + {constant}"
    return model


@pytest.mark.parametrize(
    ("cost", "k"),
    [
        ("x^2", 0), ("k*x", 0), ("1 - cos(x)", 0), ("-cos(x)", -1), ("3*(x^2 + 2)/4", 1.5),
        ("k*(x - 35)", 0), ("-(x - 5)", 5),
        ("-2*exp(-x^2) + x", -2), ("sqrt(4 + x^2)", 2), ("1 - 1/(1 + x^2)", 0), ("-1/max(x, 1e-9)", 0),
        ("-where(x > 1, 3, 0)", -3), ("x*(x + 1)", 0), ("7", 7), ("-pairwise(tanh(x - other(x))) + var(x)", -1),
    ],
)  # fmt: skip
def test_the_constant_of_a_cost(cost, k):
    plain, raised = (
        Split.of(source_of(MINIMAL.replace("terminal: x^2", f"terminal: {cost}{more}")).definition.terminal)
        for more in ("", " + 1e6")
    )
    assert plain.k == pytest.approx(k) and raised.k == pytest.approx(k + 1e6, abs=1e-6)
    assert plain.less(plain.k).digest == raised.less(raised.k).digest


# With a discount, an amount that is paid on stopping is no constant, since the agent chooses when to pay it.
@pytest.mark.parametrize("name", sorted(bundled().keys() - {"american-put"}))
def test_every_bundled_model_is_solved_as_the_same_problem(name):
    plain, raised = (source_of(yaml.dump(with_constant(name, c), sort_keys=False)).definition for c in (0, 1e6))
    weight = math.exp(-plain.nonsmooth.discount * plain.horizon)
    if plain.horizon == math.inf:
        weight = 1 / (plain.nonsmooth.discount or 1)
    assert raised.reported(0.0) - plain.reported(0.0) == pytest.approx(1e6 * weight, abs=1e-6)
    assert raised.centred.identity() == plain.centred.identity()


@pytest.mark.parametrize(("name", "options"), [("aversion", {"game": True}), ("tracking", {})])
def test_only_the_value_moves(name, options):
    plain, raised = (solved(with_constant(name, c), **options) for c in (0, 1e6))
    assert raised.value == pytest.approx(plain.value + 1e6, abs=1e-8)
    for key in ("status", "warnings", "policy_digest", "control_error", "optimality_gap", "value_error"):
        assert raised.summary[key] == plain.summary[key]


def test_every_reported_cost_has_its_discounted_constants():
    def model(running, terminal):
        reward = {"running": f"{running} - a^2 - x^2", "terminal": f"{terminal} - x^2"}
        dynamics = {"states": {"x": {"drift": "a", "noise": 0.2}}, "controls": {"a": {}}, "initial": {"x": 1}}
        return {"horizon": 2, "discount": 0.3, "reward": reward, **dynamics}

    def to_go(t):
        return 5 * (1 - math.exp(-0.3 * (2 - t))) / 0.3 + 7 * math.exp(-0.3 * (2 - t))

    plain, raised = solved(model(0, 0)), solved(model(5, 7))
    for key in ("value", "value_discrete", "reference"):
        assert raised.summary[key] - plain.summary[key] == pytest.approx(to_go(0))
    assert raised._run.history[-1].value - plain._run.history[-1].value == pytest.approx(to_go(0))
    assert raised.cost_to_go(0.5, [[0.6]]) - plain.cost_to_go(0.5, [[0.6]]) == pytest.approx(to_go(0.5))
    times, so_far = plain._run.statistics["t"], [s._run.statistics["reward_so_far"] for s in (plain, raised)]
    expected = np.r_[5 * (1 - np.exp(-0.3 * times[:-1])) / 0.3, to_go(0)]
    assert so_far[1] - so_far[0] == pytest.approx(expected, abs=1e-5)
    assert raised.observe("x + 3", [0])[0] == pytest.approx(4)
