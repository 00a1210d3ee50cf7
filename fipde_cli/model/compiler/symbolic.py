"""A model's graphs as SymPy expressions, with every dependence on the law lifted out into layers.

A moment is the mean of an expression over the population. A pair sum is the mean over the other agent of
core(own variables, other's variables) * charge(other's variables). Both become symbols, so that what is left
is a function of one agent. No symbol carries a user's name.
"""

from dataclasses import dataclass, field
from typing import Any

import sympy
from sympy.printing.precedence import PRECEDENCE

from fipde_cli.model.language.graph import Node

Expr = Any

_MOST_TERMS = 2000
TIME = sympy.Symbol("t")


class Power(sympy.Function):
    """base ** exponent. SymPy's own would give derivatives like x**p / x, which are NaN at 0."""

    precedence = PRECEDENCE["Pow"]

    def fdiff(self, argindex: int = 1) -> Expr:
        base, exponent = self.args
        return exponent * Lowered(base, exponent - 1, self) if argindex == 1 else self * sympy.log(base)


class Lowered(sympy.Function):
    """base ** exponent in a derivative, found from the next higher power to save a logarithm and an exponential."""

    precedence = PRECEDENCE["Pow"]

    def _eval_derivative(self, symbol: Expr) -> Expr:
        base, exponent, _ = self.args
        through_base = exponent * Lowered(base, exponent - 1, self) * base.diff(symbol)
        return through_base + self * sympy.log(base) * exponent.diff(symbol)


class Where(sympy.Function):
    """Where(margin, then, otherwise) is `then` where the margin is positive."""

    @classmethod
    def eval(cls, margin: Expr, then: Expr, otherwise: Expr) -> Expr:
        return then if then == otherwise else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        margin, then, otherwise = self.args
        return Where(margin, then.diff(symbol), otherwise.diff(symbol))


class Magnitude(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        return Where(self.args[0], 1, Where(-self.args[0], -1, 0))


@dataclass
class Moments:
    level: int
    symbols: dict[Expr, Expr] = field(default_factory=dict)  # integrand -> its mean


@dataclass
class PairSums:
    level: int
    core: Expr
    own: list[Expr]
    other: list[Expr]  # as plain symbols; in `core` they are primed
    symbols: dict[Expr, Expr] = field(default_factory=dict)  # charge -> its sum


def symbol(letter: str, index: float) -> Expr:
    return sympy.Symbol(f"{letter}{int(index)}")


def primed(variable: Expr) -> Expr:
    return sympy.Symbol(f"o{variable.name}")


def ordered(symbols: Any) -> list[Expr]:
    return sorted(symbols, key=lambda s: (len(s.name), s.name))


class Lifter:
    """Translates graphs, and collects the layers that they need."""

    def __init__(self) -> None:
        self._layers: dict[Any, Moments | PairSums] = {}
        self._levels: dict[Expr, int] = {}
        self._done: dict[str, Expr] = {}

    @property
    def layers(self) -> list[Moments | PairSums]:
        """Each depends only on those before it."""
        return sorted(self._layers.values(), key=lambda layer: layer.level)

    def translate(self, node: Node) -> Expr:
        if node.digest not in self._done:
            self._done[node.digest] = self._translate(node)
        return self._done[node.digest]

    def _translate(self, node: Node) -> Expr:
        if node.constant is not None and "parameter" not in node.uses:
            return sympy.Integer(int(node.constant)) if node.constant in (-1, 0, 1) else sympy.Float(node.constant, 17)
        if node.operation == "time":
            return TIME
        if not node.arguments:
            return symbol({"parameter": "k", "state": "x", "control": "a"}[node.operation], node.leaf)
        if node.operation == "pow" and node.arguments[1].operation == "number" and not node.arguments[1].constant:
            return sympy.Integer(1)
        first, *rest = arguments = [self.translate(argument) for argument in node.arguments]
        match node.operation:
            case "add":
                return sympy.Add(*arguments)
            case "mul":
                return sympy.Mul(*arguments)
            case "div":
                return first / rest[0] if rest[0] != 0 else sympy.nan
            case "pow":
                whole = rest[0].is_Number and abs(float(rest[0])) <= 16 and float(rest[0]).is_integer()
                return first ** int(rest[0]) if whole else Power(first, rest[0])
            case "sqrt":
                return Power(first, sympy.Float(0.5))
            case "abs":
                return Magnitude(first)
            case "where":
                return Where(*arguments)
            case "min" | "max":
                return _extreme(arguments, 1 if node.operation == "max" else -1)
            case "other":
                return first.xreplace({s: primed(s) for s in first.free_symbols if s.name[0] in "xap"})
            case "mean":
                return self._mean(first)
            case "var":
                return self._mean((first - self._mean(first)) ** 2)
            case "pairwise":
                return sympy.Add(*(own * self._pair(core, _unprimed(other)) for own, core, other in _separate(first)))
        return getattr(sympy, node.operation)(first)

    def _mean(self, integrand: Expr) -> Expr:
        if not _own(integrand):
            return integrand
        level = self._level(integrand)
        return self._register(self._layers.setdefault(level, Moments(level)), integrand, "m")

    def _pair(self, core: Expr, charge: Expr) -> Expr:
        if core == 1:
            return self._mean(charge)
        level = self._level(_unprimed(core), charge)
        own = ordered(s for s in core.free_symbols if s.name[0] in "xapm")
        other = [_unprimed(s) for s in ordered(core.free_symbols) if s.name[0] == "o"]
        return self._register(self._layers.setdefault((level, core), PairSums(level, core, own, other)), charge, "p")

    def _level(self, *expressions: Expr) -> int:
        return 1 + max((self._levels.get(s, 0) for e in expressions for s in e.free_symbols), default=0)

    def _register(self, layer: Moments | PairSums, expression: Expr, letter: str) -> Expr:
        if expression not in layer.symbols:
            layer.symbols[expression] = symbol(letter, len(self._levels))
            self._levels[layer.symbols[expression]] = layer.level
        return layer.symbols[expression]


def _extreme(values: list[Expr], sign: int) -> Expr:
    if len(values) == 1:
        return values[0]
    left, right = _extreme(values[: len(values) // 2], sign), _extreme(values[len(values) // 2 :], sign)
    return Where(sign * (left - right), left, right)


def _own(expression: Expr) -> bool:
    return any(s.name[0] in "xap" for s in expression.free_symbols)


def _other(expression: Expr) -> bool:
    return any(s.name[0] == "o" for s in expression.free_symbols)


def _unprimed(expression: Expr) -> Expr:
    return expression.xreplace({s: sympy.Symbol(s.name[1:]) for s in expression.free_symbols if s.name[0] == "o"})


def _separate(e: Expr) -> list[tuple[Expr, Expr, Expr]]:
    """Terms (own, core, other) whose products sum to `e`, with as little as possible left in the cores."""
    one = sympy.Integer(1)
    if not _other(e):
        return [(e, one, one)]
    if e.is_Mul:
        factors = e.args
    elif not _own(e):
        return [(one, one, e)]
    elif e.is_Add:
        return [term for part in e.args for term in _separate(part)]
    elif e.is_Pow and e.exp in (2, 3, 4):
        factors = (e.base,) * int(e.exp)
    elif e.func in (sympy.sin, sympy.cos) and not any(_own(a) and _other(a) for a in sympy.Add.make_args(e.args[0])):
        theirs = sympy.Add(*filter(_other, sympy.Add.make_args(e.args[0])))
        mine = e.args[0] - theirs
        turned = sympy.cos(mine) if e.func == sympy.sin else -sympy.sin(mine)
        return [(e.func(mine), one, sympy.cos(theirs)), (turned, one, sympy.sin(theirs))]
    else:
        return [(one, e, one)]
    terms = [(one, one, one)]
    for factor in factors:
        pieces = _separate(factor)
        if len(terms) * len(pieces) > _MOST_TERMS:
            return [(one, e, one)]
        terms = [(a * p, b * q, c * r) for a, b, c in terms for p, q, r in pieces]
    return terms
