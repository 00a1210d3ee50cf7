"""Expressions on arrays of agents, by NumPy alone. The last axis runs over one population, whose law is empirical."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.model.language.graph import Node

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: reduce(np.add, terms),
    "mul": lambda *factors: reduce(np.multiply, factors),
    "min": lambda *terms: reduce(np.minimum, terms),
    "max": lambda *terms: reduce(np.maximum, terms),
    "div": np.divide,
    "pow": lambda base, exponent: np.asarray(base) ** exponent,  # The operator knows the quick special cases.
    "where": lambda positive, then, otherwise: np.where(positive > 0, then, otherwise),
    "sigmoid": lambda x: (1 + np.tanh(x / 2)) / 2,
    "softplus": lambda x: np.logaddexp(x, 0),
    "erf": np.vectorize(math.erf, otypes=[float]),
}


class Populations:
    """States and controls are (component, population, agent), and `weights` are the agents' masses.

    A population whose masses sum to less than 1 has lost agents. Its means are over those who remain.
    """

    def __init__(
        self, t: float, x: Any, a: Any = (), weights: Array | None = None, numbers: Sequence[float] = ()
    ) -> None:
        """`numbers` are the values of the parameters and then of the prices."""
        self._leaves, self._t, self._numbers = {"state": x, "control": a}, t, numbers
        self._weights = weights
        self._known: dict[tuple[str, bool], Any] = {}

    def __call__(self, node: Node) -> Any:
        """Return the value, which broadcasts to (population, agent)."""
        with np.errstate(all="ignore"):
            return self._value(node, False)

    def _value(self, node: Node, paired: bool) -> Any:
        """Within a pair sum, a value has a further last axis for the other agent."""
        if node.constant is not None:
            return node.constant
        if paired and "other" not in node.uses:
            return np.expand_dims(self._value(node, False), -1)
        if (node.digest, paired) not in self._known:
            self._known[node.digest, paired] = self._computed(node, paired)
        return self._known[node.digest, paired]

    def _computed(self, node: Node, paired: bool) -> Any:
        match node.operation:
            case "state" | "control":
                return self._leaves[node.operation][node.leaf]
            case "time":
                return self._t
            case "price":
                return self._numbers[node.leaf]
            case "other":
                return np.expand_dims(np.atleast_2d(self._value(node.arguments[0], False)), -2)
            case "mean":
                return self._mean(self._value(node.arguments[0], False))
            case "var":
                values = self._value(node.arguments[0], False)
                return self._mean((values - self._mean(values)) ** 2)
            case "pairwise":
                assert self._weights is not None
                count = self._weights.shape[1]
                pairs = np.broadcast_to(self._value(node.arguments[0], True), (*self._weights.shape, count))
                return (pairs @ self._weights[:, :, None])[:, :, 0]
        arguments = [self._value(argument, paired) for argument in node.arguments]
        if node.operation == "data":
            return node.leaf.at(arguments[0])
        return (_FUNCTIONS.get(node.operation) or getattr(np, node.operation))(*arguments)

    def _mean(self, values: Any) -> Array:
        assert self._weights is not None
        total = self._weights.sum(axis=-1, keepdims=True)
        weighted = np.where(self._weights > 0, values * self._weights, 0.0)
        return np.asarray(weighted.sum(axis=-1, keepdims=True) / np.where(total > 0, total, 1.0))
