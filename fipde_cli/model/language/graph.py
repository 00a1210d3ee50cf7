"""Scalar expressions as a graph, and what can be read off them directly."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fipde_cli.errors import InputError

MOST_DEPTH = 100
_GENERIC = 0.7  # a value that is seldom a root or a pole of a formula

LAW_OPERATIONS = ("mean", "var", "pairwise", "density", "price")
_FROM_MATH = ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf", "floor")
ELEMENTARY = (*_FROM_MATH, "abs", "sigmoid", "softplus")
_ARITHMETIC: dict[str, Callable[..., float]] = {
    "add": lambda *terms: sum(terms),
    "mul": lambda *factors: math.prod(factors),
    "div": lambda top, bottom: top / bottom,
    "pow": math.pow,
    "where": lambda positive, then, otherwise: then if positive > 0 else otherwise,
    "abs": abs,
    "min": min,
    "max": max,
    "sigmoid": lambda x: math.exp(min(x, 0)) / (1 + math.exp(-abs(x))),
    "softplus": lambda x: max(x, 0) + math.log1p(math.exp(-abs(x))),
    **{name: getattr(math, name) for name in (*_FROM_MATH, "atan2")},
}


class Node:
    """An operation on other nodes, or a leaf: a `number`, `time`, or a `parameter`, `state` or `control` by index.

    A `price` is a leaf whose index follows those of the parameters, and a `draw` is a jump's standard random variable.
    The `leaf` of a `data` node is its table. A `density` whose `leaf` is 1 counts only where its last argument holds.

    `constant` is its value at the model's parameters if it depends on nothing else, and NaN where that is
    undefined. `degree` bounds its degree as a polynomial in states, controls and their means.
    """

    __slots__ = ("arguments", "constant", "degree", "depth", "digest", "gathered", "leaf", "operation", "size", "uses")

    def __init__(self, operation: str, *arguments: "Node", leaf: Any = 0, constant: float | None = None) -> None:
        self.operation, self.arguments, self.leaf = operation, arguments, leaf
        self.size: int = 1 + sum(argument.size for argument in arguments)
        self.depth: int = 1 + max((argument.depth for argument in arguments), default=0)
        if self.depth > MOST_DEPTH:
            raise InputError(f"with its definitions written out, this is nested deeper than the limit of {MOST_DEPTH}.")
        uses: frozenset[str] = frozenset({operation}).union(*(argument.uses for argument in arguments))
        self.uses: frozenset[str] = uses - {"other"} if operation == "pairwise" else uses
        self.digest: str = _digest(self, [argument.digest for argument in arguments])
        self.gathered: Node | None = None  # a product with all its divisors at the end, if it was written otherwise
        self.constant: float | None = constant
        if arguments and all(argument.constant is not None for argument in arguments):
            self.constant = _apply(self, [argument.constant for argument in arguments])
        self.degree: float = _degree(self)


def number(value: float) -> Node:
    return Node("number", leaf=value, constant=value)


def negated(node: Node) -> Node:
    return Node("mul", number(-1.0), node)


def under_dirac_law(node: Node, known: dict[str, Node]) -> Node:
    """The expression in a population of one, whose density counts as 1."""
    if node.uses.isdisjoint(("other", *LAW_OPERATIONS)):
        return node
    if node.digest not in known:
        arguments = [under_dirac_law(argument, known) for argument in node.arguments]
        if node.operation in ("mean", "pairwise", "other"):
            known[node.digest] = arguments[0]
        elif node.operation in ("var", "density"):
            known[node.digest] = number(0.0 if node.operation == "var" else 1.0)
        else:
            known[node.digest] = Node(node.operation, *arguments, leaf=node.leaf)
    return known[node.digest]


def stored_digest(node: Node, known: dict[str, str]) -> str:
    """The digest by which stored runs and sweeps know an expression. The order of divisors is no part of it."""
    node = node.gathered or node
    if node.digest not in known:
        known[node.digest] = _digest(node, [stored_digest(argument, known) for argument in node.arguments])
    return known[node.digest]


def _digest(node: Node, arguments: list[str]) -> str:
    content = f"{node.operation} {node.leaf!r} " + " ".join(arguments)
    return hashlib.blake2b(content.encode(), digest_size=16).hexdigest()


def walk(roots: Iterable[Node]) -> Iterator[Node]:
    """Each distinct node once."""
    seen: set[str] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node.digest not in seen:
            seen.add(node.digest)
            yield node
            stack.extend(node.arguments)


def evaluate(node: Node, variables: Mapping[str, float]) -> float:
    """The value where every node whose digest is in `variables` is given; NaN where it is undefined.

    Any other variable takes a generic value. So a function of the time may also hold a price, a draw, or 0*x.
    """
    return _evaluate(node, dict(variables))


def _evaluate(node: Node, known: dict[str, float]) -> float:
    if node.constant is None and node.digest not in known:
        values = [_evaluate(argument, known) for argument in node.arguments]
        known[node.digest] = _apply(node, values) if values else _GENERIC
    return known[node.digest] if node.constant is None else node.constant


def linear_root(node: Node) -> tuple[int, float] | None:
    """Return the state and the root, if the node is a linear function of one state alone."""
    if node.degree != 1 or node.size > 20 or node.uses & {"time", "control", "other", "draw", *LAW_OPERATIONS}:
        return None
    state, *others = (leaf for leaf in walk([node]) if leaf.operation == "state")
    if others:
        return None
    at_zero, at_one = (evaluate(node, {state.digest: x}) for x in (0.0, 1.0))
    root = at_zero / (at_zero - at_one) if at_zero != at_one else math.nan
    return (int(state.leaf), float(f"{root:.13g}") + 0.0) if math.isfinite(root) else None


def is_own(node: Node, known: dict[str, bool] | None = None) -> bool:
    """Tell whether it changes with the agent's own state or control."""
    known = {} if known is None else known
    if node.operation in ("mean", "var", "other"):
        return False
    if node.digest not in known:
        known[node.digest] = node.operation in ("state", "control") or any(is_own(a, known) for a in node.arguments)
    return known[node.digest]


def substituted(node: Node, known: dict[str, Node]) -> Node:
    """Return the expression with each node whose digest is in `known` replaced. Results are added to `known`."""
    if node.digest not in known:
        arguments = [substituted(argument, known) for argument in node.arguments]
        same = all(new is old for new, old in zip(arguments, node.arguments))
        known[node.digest] = node if same else Node(node.operation, *arguments, leaf=node.leaf)
    return known[node.digest]


def steps_in(node: Node) -> Node | None:
    """If the node is a staircase, what it is a staircase of."""
    return node.arguments[0] if node.operation == "floor" or (node.operation == "data" and node.leaf.steps) else None


def _apply(node: Node, values: Sequence[Any]) -> float:
    if (operation := node.operation) == "data":
        return math.nan if math.isnan(values[0]) else node.leaf(values[0])
    if operation not in _ARITHMETIC:
        return 0.0 if operation == "var" else values[0]
    if operation != "where" and any(map(math.isnan, values)):
        return math.nan
    try:
        return float(_ARITHMETIC[operation](*values))
    except (ArithmeticError, ValueError):
        return math.nan


def _degree(node: Node) -> float:
    degrees = [argument.degree for argument in node.arguments]
    match node.operation:
        case "state" | "control" | "price" | "draw":
            return 1
        case _ if not any(degrees):
            return 0
        case "add" | "mean" | "pairwise" | "other":
            return max(degrees)
        case "var":
            return 2 * degrees[0]
        case "mul":
            return 0 if any(argument.constant == 0 for argument in node.arguments) else sum(degrees)
        case "div" if node.arguments[0].constant == 0:
            return 0
        case "div" if not degrees[1]:
            return degrees[0]
        case "pow" if (exponent := node.arguments[1].constant) in (0, 1, 2):
            return degrees[0] * exponent if exponent else 0
        case "where" if not degrees[0]:
            return max(degrees)
    return math.inf
