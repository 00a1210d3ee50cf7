"""The constant in a cost. It changes no control, so the solvers never see it, and no tolerance depends on it.

A cost c(x) is replaced by c(x) - k. The constant k is the sum of a lower bound of each of c's terms, by interval
arithmetic, where a term without one counts as 0. So x^2, 1 - cos(x) and a*x stay as they are, and adding a number to c
adds just that number to k.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from fipde_cli.model.language.graph import Node, number

Interval = tuple[float, float]

_ANYTHING, _NOT_NEGATIVE = (-math.inf, math.inf), (0.0, math.inf)
_RANGES: dict[str, Interval] = {
    **dict.fromkeys(("sin", "cos"), (-1.0, 1.0)),
    **dict.fromkeys(("var", "density"), _NOT_NEGATIVE),
    "cosh": (1.0, math.inf),
}
_RISING = ("exp", "log", "sqrt", "tanh", "atan", "erf", "sigmoid", "softplus")
_AVERAGES = ("mean", "pairwise", "other")


@dataclass(frozen=True)
class Offset:
    """The constants that were taken out of the running and the terminal cost, as costs at time 0."""

    horizon: float
    discount: float
    rate: float = 0.0
    final: float = 0.0

    def until(self, t: float) -> float:
        """Return the part that the running cost has added by time t."""
        return self.rate * (-math.expm1(-self.discount * t) / self.discount if self.discount else t)

    @property
    def total(self) -> float:
        return self.until(self.horizon) + self.final


class Split(NamedTuple):
    """A cost as `varying` + `constant`, where `floor` is the sum of the lower bounds of the varying terms."""

    varying: Node
    constant: float
    floor: float

    @classmethod
    def of(cls, cost: Node) -> "Split":
        varying, constant = _without_constant(cost)
        return cls(varying or number(0.0), constant, _floor(varying, 1.0, {}) if varying else 0.0)

    @property
    def k(self) -> float:
        return self.constant + self.floor

    def less(self, amount: float) -> Node:
        """Return the cost less this amount. For k itself, the result does not depend on the constant's rounding."""
        left = -self.floor if amount == self.k else self.constant - amount
        return Node("add", self.varying, number(left)) if left else self.varying


def has_lower_bound(cost: Node) -> bool:
    return math.isfinite(_interval(cost, {})[0])


def discount_factor(rate: float, time: Node) -> Node:
    return Node("exp", Node("mul", number(-rate), time))


def _linear_in(node: Node) -> tuple[int, float] | None:
    """If the node is a constant multiple or a mean of one argument, return that argument's place and the factor."""
    varying = [place for place, argument in enumerate(node.arguments) if argument.constant is None]
    factor = math.prod(argument.constant for argument in node.arguments if argument.constant is not None)
    if node.operation in ("mul", "mean") and len(varying) == 1:
        return varying[0], factor
    return (0, 1 / factor) if node.operation == "div" and varying == [0] and factor else None


def _without_constant(node: Node) -> tuple[Node | None, float]:
    """Return the node without its constant summands, or None if nothing else is left, and their sum."""
    if node.constant is not None:
        return (None, node.constant) if math.isfinite(node.constant) else (node, 0.0)
    if node.operation == "add":
        parts = [_without_constant(argument) for argument in node.arguments]
        kept = [part for part, _ in parts if part is not None]
        return kept[0] if len(kept) == 1 else Node("add", *kept), math.fsum(constant for _, constant in parts)
    if (linear := _linear_in(node)) is None or not math.isfinite(linear[1]):
        return node, 0.0
    place, factor = linear
    inner, constant = _without_constant(node.arguments[place])
    assert inner is not None
    return Node(node.operation, *node.arguments[:place], inner, *node.arguments[place + 1 :]), factor * constant


def _floor(node: Node, factor: float, known: dict[str, Interval]) -> float:
    """Return the sum of the finite lower bounds of the terms of factor * node."""
    if node.operation == "add":
        return math.fsum(_floor(argument, factor, known) for argument in node.arguments)
    if linear := _linear_in(node):
        return _floor(node.arguments[linear[0]], factor * linear[1], known)
    least = _product((factor, factor), _interval(node, known))[0]
    return least if math.isfinite(least) else 0.0


def _interval(node: Node, known: dict[str, Interval]) -> Interval:
    if node.digest not in known:
        found = _of_operation(node, [_interval(argument, known) for argument in node.arguments])
        known[node.digest] = found if found[0] <= found[1] else _ANYTHING
    return known[node.digest]


def _of_operation(node: Node, arguments: list[Interval]) -> Interval:
    operation, lows, highs = node.operation, [low for low, _ in arguments], [high for _, high in arguments]
    if node.constant is not None:
        return node.constant, node.constant
    if operation in _RANGES:
        return _RANGES[operation]
    if operation in _AVERAGES:
        return arguments[0]
    if operation in _RISING:
        low = max(lows[0], 0.0) if operation in ("log", "sqrt") else lows[0]
        return _at(operation, low, -math.inf), _at(operation, highs[0], math.inf)
    match operation:
        case "add":
            return sum(lows), sum(highs)
        case "mul":
            product = (1.0, 1.0)
            for argument in arguments:
                product = _product(product, argument)
            return product
        case "div" if lows[1] > 0 or highs[1] < 0:
            return _product(arguments[0], (1 / highs[1], 1 / lows[1]))
        case "abs":
            return _magnitudes(arguments[0])
        case "pow" if node.arguments[1].constant == 2:
            return _product(_magnitudes(arguments[0]), _magnitudes(arguments[0]))
        case "pow" if lows[0] >= 0 or (node.arguments[1].constant or 1) % 2 == 0:
            return _NOT_NEGATIVE
        case "div" if lows[0] >= 0 and lows[1] >= 0:
            return _NOT_NEGATIVE
        case "max" | "min":  # Their bounds are often mere guards, such as 1e-9 or 1e9, so only their signs count.
            choose = max if operation == "max" else min
            return 0.0 if choose(lows) >= 0 else -math.inf, 0.0 if choose(highs) <= 0 else math.inf
        case "where":
            return min(lows[1:]), max(highs[1:])
    return _ANYTHING


def _at(operation: str, x: float, otherwise: float) -> float:
    value = Node(operation, number(x)).constant
    return otherwise if value is None or math.isnan(value) else value


def _magnitudes(interval: Interval) -> Interval:
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)


def _product(first: Interval, second: Interval) -> Interval:
    corners = [p * q if p and q else 0.0 for p in first for q in second]
    return min(corners), max(corners)
