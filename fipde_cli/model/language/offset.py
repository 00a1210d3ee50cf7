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
_MINUS = number(-1.0)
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
        if self.horizon == math.inf and not self.discount:  # The cost is an average per unit of time.
            return self.rate
        return self.until(self.horizon) + self.final


class Split(NamedTuple):
    """A cost as `varying` + `constant`, where `floor` is the sum of the lower bounds of the varying terms."""

    varying: Node
    constant: float
    floor: float

    @classmethod
    def of(cls, cost: Node) -> "Split":
        terms, known = _summands(cost), dict[str, Interval]()
        constants = [term.constant for term in terms if term.constant is not None and math.isfinite(term.constant)]
        varying = [term for term in terms if term.constant is None or not math.isfinite(term.constant)]
        floors = [_interval(term, known)[0] for term in varying]
        rest = Node("add", *varying) if len(varying) > 1 else varying[0] if varying else number(0.0)
        return cls(rest, math.fsum(constants), math.fsum(filter(math.isfinite, floors)))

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


def _summands(node: Node, sign: int = 1) -> list[Node]:
    """Return the terms of a sum, with any minus sign before a bracket multiplied out."""
    if node.constant is None and node.operation == "add":
        return [term for argument in node.arguments for term in _summands(argument, sign)]
    if node.constant is None and node.operation == "mul" and [a.digest for a in node.arguments[:-1]] == [_MINUS.digest]:
        return _summands(node.arguments[-1], -sign)
    return [node if sign > 0 else Node("mul", _MINUS, node)]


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
