"""A model's graphs as terms, with every dependence on the law lifted out into layers.

A moment is the mean of a term over the population. A pair sum is the mean over the other agent of
core(own variables, other's variables) * charge(other's variables). Both become symbols, so that what is left
is a function of one agent.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.model.compiler import terms
from fipde_cli.model.compiler.terms import ONE, TIME, Term, add, apply, multiply, negative, subtract, symbol
from fipde_cli.model.language.graph import Node

AGENT = "xap"  # the kinds of symbol that differ between agents: states, controls, and pair sums or densities
_NOBODY = terms.number(1e-100)  # a mass whose square does not underflow
_LETTERS = {"parameter": "k", "price": "k", "state": "x", "control": "a", "draw": "z"}
_MOST_PRODUCTS = 2000
_HIGHEST_WHOLE_POWER = 16

Product = tuple[Term, Term, Term]  # own factor, core, other's factor


@dataclass
class Moments:
    level: int
    symbols: dict[Term, Term] = field(default_factory=dict)  # integrand -> its mean


@dataclass
class PairSums:
    level: int
    core: Term
    own: list[Term]
    other: list[Term]  # as plain symbols; in `core` they are primed
    symbols: dict[Term, Term] = field(default_factory=dict)  # charge -> its sum


@dataclass
class Density:
    """Its only integrand is what each agent adds where it stands: 1, or the condition of a conditional density."""

    level: int
    states: tuple[int, ...]
    symbols: dict[Term, Term] = field(default_factory=dict)


Layer = Moments | PairSums | Density


def primed(term: Term) -> Term:
    """The same term for the other agent."""
    return terms.substitute(term, {name: terms.named(f"o{name}") for name in term.symbols if name[0] in AGENT})


def unprimed(term: Term) -> Term:
    return terms.substitute(term, {name: terms.named(name[1:]) for name in term.symbols if name[0] == "o"})


class Lifter:
    """Translates graphs, and collects the layers that they need.

    If agents `leave`, the masses do not sum to 1. `whole_pairs` keeps each pairwise(...) as one sum, for the eye.
    """

    def __init__(self, leave: bool = False, whole_pairs: bool = False) -> None:
        self._leave, self._whole_pairs = leave, whole_pairs
        self._layers: dict[Any, Layer] = {}
        self._levels: dict[str, int] = {}
        self._done: dict[str, Term] = {}

    @property
    def layers(self) -> list[Layer]:
        """Each depends only on those before it."""
        return sorted(self._layers.values(), key=lambda layer: layer.level)

    def translate(self, node: Node) -> Term:
        if node.digest not in self._done:
            self._done[node.digest] = self._translate(node)
        return self._done[node.digest]

    def _translate(self, node: Node) -> Term:
        if node.constant is not None and "parameter" not in node.uses:
            return terms.number(node.constant)
        if node.operation == "time":
            return TIME
        if not node.arguments:
            return symbol(_LETTERS[node.operation], node.leaf)
        if node.operation == "pow":
            return self._power(node.arguments[0], self.translate(node.arguments[1]))
        first, *_ = arguments = [self.translate(argument) for argument in node.arguments]
        match node.operation:
            case "mul":
                return multiply(*arguments)
            case "div":
                return terms.divide(*arguments)
            case "min" | "max":
                return reduce(lambda left, right: apply(node.operation, left, right), arguments)
            case "other":
                return primed(first)
            case "mean":
                return self._mean(first)
            case "var":
                return self._mean(apply("square", subtract(first, self._mean(first))))
            case "density":
                counted, places = (arguments[-1], node.arguments[:-1]) if node.leaf else (ONE, node.arguments)
                states = tuple(int(state.leaf) for state in places)
                layer = self._layers.setdefault(("density", states, counted), Density(1, states))
                return self._register(layer, counted, "p")
            case "data":
                return apply("lookup", terms.table(node.leaf), first)
            case "pairwise":
                products = [(ONE, first, ONE)] if self._whole_pairs else self._separate(first)
                return add(*(multiply(own, self._pair(core, unprimed(other))) for own, core, other in products))
        return apply(node.operation, *arguments)

    def _power(self, base: Node, exponent: Term) -> Term:
        if exponent is terms.ZERO:  # The base is left out, with any layers that it would need.
            return ONE
        if exponent.operation == "number" and abs(exponent.value) <= _HIGHEST_WHOLE_POWER and not exponent.value % 1:
            return terms.whole_power(self.translate(base), int(exponent.value))
        return apply("power", self.translate(base), exponent)

    def _mean(self, integrand: Term) -> Term:
        if self._leave and integrand.has(AGENT):
            return terms.divide(self._total(integrand), apply("max", self._total(ONE), _NOBODY))
        return self._total(integrand) if integrand.has(AGENT) else integrand

    def _total(self, integrand: Term) -> Term:
        if not (integrand.has(AGENT) or self._leave):
            return integrand
        level = self._level(integrand)
        return self._register(self._layers.setdefault(level, Moments(level)), integrand, "m")

    def _pair(self, core: Term, charge: Term) -> Term:
        if core is ONE:
            return self._total(charge)
        if not self._whole_pairs and any(term.operation == "lookup" for term in terms.in_order([core])):
            raise InputError("Within pairwise(...), data may depend on either agent, but not on both at once.")
        level = self._level(unprimed(core), charge)
        own, other = terms.symbols_of(core, AGENT + "m"), list(map(unprimed, terms.symbols_of(core, "o")))
        return self._register(self._layers.setdefault((level, core), PairSums(level, core, own, other)), charge, "p")

    def _level(self, *parts: Term) -> int:
        return 1 + max((self._levels.get(name, 0) for part in parts for name in part.symbols), default=0)

    def _register(self, layer: Layer, term: Term, letter: str) -> Term:
        if term not in layer.symbols:
            layer.symbols[term] = symbol(letter, len(self._levels))
            self._levels[layer.symbols[term].name] = layer.level
        return layer.symbols[term]

    def _separate(self, term: Term) -> list[Product]:
        """Products that sum to `term`, with as little as possible left in the cores."""
        if not term.has("o"):
            return [(term, ONE, ONE)]
        if term.operation == "negative":
            return [(negative(own), core, other) for own, core, other in self._separate(term.arguments[0])]
        if (factors := _factors(term))[1:]:
            return self._multiplied_out(term, factors)
        if not term.has(AGENT):
            return [(ONE, ONE, term)]
        if term.operation == "add":
            return [product for part in term.arguments for product in self._separate(part)]
        if term.operation in ("sin", "cos") and (sides := _sides(term.arguments[0])):
            mine, theirs = sides
            turned = apply("cos", mine) if term.operation == "sin" else negative(apply("sin", mine))
            return [(apply(term.operation, mine), ONE, apply("cos", theirs)), (turned, ONE, apply("sin", theirs))]
        return [(ONE, term, ONE)]

    def _multiplied_out(self, term: Term, factors: list[Term]) -> list[Product]:
        sums = [_sides(factor) if factor.has("o") and factor.has(AGENT) else None for factor in factors]
        products = [(ONE, ONE, ONE)]
        for factor, sides in zip(factors, sums):
            if sides and sum(map(bool, sums)) > 1:
                # Multiplied out, (x - x')^2 would lose its digits far from the origin. So both count from the mean.
                centre = self._mean(unprimed(sides[1]))
                pieces = [(add(sides[0], centre), ONE, ONE), (ONE, ONE, subtract(sides[1], centre))]
            else:
                pieces = self._separate(factor)
            if len(products) * len(pieces) > _MOST_PRODUCTS:
                return [(ONE, term, ONE)]
            products = [(multiply(a, p), multiply(b, q), multiply(c, r)) for a, b, c in products for p, q, r in pieces]
        return products


def _factors(term: Term) -> list[Term]:
    """A product's factors. One that holds a single agent is kept whole."""
    if not term.has("o") or not term.has(AGENT + "ktm"):
        return [term]
    if term.operation == "divide" and term.arguments[0] is not ONE:
        return [*_factors(term.arguments[0]), terms.divide(ONE, term.arguments[1])]
    if term.operation == "square" and len(inner := _factors(term.arguments[0])) <= 2:
        return inner * 2
    return [f for part in term.arguments for f in _factors(part)] if term.operation == "multiply" else [term]


def _sides(term: Term) -> tuple[Term, Term] | None:
    """The term as one agent's part plus the other's, if it is such a sum."""
    if not term.has("o"):
        return term, terms.ZERO
    if not term.has(AGENT):
        return terms.ZERO, term
    if term.operation == "add":
        parts = [sides for part in term.arguments if (sides := _sides(part))]
        whole = len(parts) == len(term.arguments)
        return (add(*(mine for mine, _ in parts)), add(*(theirs for _, theirs in parts))) if whole else None
    varying = [part for part in term.arguments if part.has(AGENT + "o")]
    scaled = term.operation in ("negative", "multiply") or (term.operation == "divide" and term.arguments[0] in varying)
    if not scaled or varying[1:] or not (sides := _sides(varying[0])):
        return None
    mine, theirs = (apply(term.operation, *(s if p is varying[0] else p for p in term.arguments)) for s in sides)
    return mine, theirs
