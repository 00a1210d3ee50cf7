"""A model with discrete states as a family of diffusions, one for each combination of their values."""

import math
from dataclasses import replace

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.definition import Definition, Marginal, MixtureComponent
from fipde_cli.model.language.features import IN_RICCATI, Feature
from fipde_cli.model.language.graph import LAW_OPERATIONS, Node, number, substituted, walk

MOST_REGIMES = 256  # Each has a Riccati equation of its own.
WITH_REGIMES = IN_RICCATI | {Feature.INFINITE_HORIZON, Feature.DISCRETE_STATES, Feature.JUMPS}


def in_regime(model: Definition, point: Array) -> Definition:
    """Return the model of the continuous states, with the discrete ones as in this point, and with no discount.

    It starts at 0. An infinite horizon becomes 1, since nothing depends on the time.
    """
    known = fixing(model, point)

    def own(node: Node) -> Node:
        return substituted(node, known)

    states = tuple(model.states[i].mapped(own) for i in model.continuous)
    growth = math.exp(model.nonsmooth.discount * model.horizon) if model.horizon < math.inf else 1.0
    return replace(
        model,
        horizon=model.horizon if model.horizon < math.inf else 1.0,
        states=states,
        nonsmooth=replace(model.nonsmooth, discount=0.0),
        initial=(MixtureComponent(1.0, dict.fromkeys(range(len(states)), Marginal("point", 0.0)), ()),),
        running=own(model.current(model.running)),
        terminal=Node("mul", number(growth), own(model.terminal)),
        jumps=(),
        stationary=False,
        start=(),
    )


def fixing(model: Definition, point: Array) -> dict[str, Node]:
    """Return the substitution of this point's values for the discrete states, which also renumbers the others."""
    places = {old: new for new, old in enumerate(model.continuous)}
    return {
        Node("state", leaf=i).digest: Node("state", leaf=places[i]) if i in places else number(float(value))
        for i, value in enumerate(point)
    }


def not_linear_quadratic(model: Definition) -> str | None:
    """Name what keeps Riccati equations from solving a model with regimes or an infinite horizon, if anything does."""
    values = [state.values.numbers if state.values else (0.0,) for state in model.states]
    if math.prod(map(len, values)) > MOST_REGIMES:
        return f"more than {MOST_REGIMES} regimes"
    if model.mean_field and Feature.DISCRETE_STATES in model.features:
        return "a discrete state together with a mean field"
    for jump in model.jumps:
        read = {node.leaf for node in walk(jump.nodes) if node.operation == "state"}
        varying = any(node.uses & {"control", "time", "draw", *LAW_OPERATIONS} for node in jump.nodes)
        if varying or not (read | jump.targets.keys()).isdisjoint(model.continuous):
            return "a jump other than a switch of regime at a fixed rate"
    points = np.array(np.meshgrid(*values)).reshape(len(values), -1).T
    if not (
        model.continuous
        and model.features <= WITH_REGIMES
        and all(in_regime(model, p).linear_quadratic for p in points)
    ):
        return "an infinite horizon or a discrete state in a model that is not linear-quadratic"
    return None
