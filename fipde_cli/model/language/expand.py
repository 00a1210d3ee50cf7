"""From the syntax of an expression to one scalar graph per component."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.language.graph import Node, number
from fipde_cli.model.language.syntax import Tree, parse
from fipde_cli.model.reading.document import Entry

MOST_OPERATIONS = 200_000
MOST_LEVELS = 150

Vector = list[Node]

_UNARY = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "other", "mean", "var", "pairwise")
FUNCTIONS = (*_UNARY, "sum", "min", "max", "where", "density")
_MINUS_ONE, _ZERO, _ONE = number(-1.0), number(0.0), number(1.0)


class LocatedInputError(InputError):
    """An error that already names its place."""


class Scope:
    """The names that expressions may use. A name's meaning is worked out when it is first needed."""

    def __init__(self) -> None:
        self.meanings: dict[str, Callable[[], Vector]] = {}
        self._known: dict[str, Vector] = {}
        self._pending: list[str] = []
        self._operations = self._levels = 0

    def read(self, entry: Entry, tree: Tree | None = None) -> Vector:
        """The components of the expression in `entry`, or of `tree`, which is a part of it."""
        if isinstance(entry.value, list):
            if not entry.value:
                raise entry.error("the list is empty.")
            return [node for item in entry.value for node in self.read(item)]
        text = entry.text()
        try:
            return self._expand(tree or parse(text))
        except LocatedInputError:
            raise
        except InputError as error:
            raise LocatedInputError(str(entry.error(str(error)))) from None

    def numbers(self, entry: Entry, tree: Tree | None = None) -> list[float]:
        values = []
        for node in self.read(entry, tree):
            if node.constant is None:
                raise entry.error("this must be a number, or an expression of the parameters alone.")
            if not math.isfinite(node.constant):
                raise entry.error(f"{quoted(str(entry.plain()))} is not a finite number.")
            values.append(node.constant)
        return values

    def number(self, entry: Entry, tree: Tree | None = None) -> float:
        values = self.numbers(entry, tree)
        if len(values) != 1:
            raise entry.error(f"expected one number, not {len(values)}.")
        return values[0]

    def holds(self, entry: Entry) -> bool:
        """Whether a comparison of the parameters is true."""
        return bool(self.number(entry, ("call", "where", parse(entry.text()), ("number", 1.0), ("number", 0.0))))

    def condition(self, entry: Entry) -> Node:
        """1 where it holds and 0 elsewhere. A list holds where any of its items does."""
        if isinstance(entry.value, list) and entry.value:
            return Node("max", _ZERO, *map(self.condition, entry.value))
        first, *rest = self.read(entry)
        if not is_condition(first):
            raise entry.error("expected a condition, such as x >= 1 or 0.2 < x < 0.5.")
        if rest:
            raise entry.error(f"this is {1 + len(rest)} conditions, one for each component. Name one, as in x[0] >= 1.")
        return first

    def lookup(self, name: str) -> Vector:
        if name in self._known:
            return self._known[name]
        if name in self._pending:
            raise InputError(f"'{name}' is defined in terms of itself: {' -> '.join([*self._pending, name])}.")
        if name not in self.meanings:
            if name in ("pi", "π"):
                return [number(math.pi)]
            if name in FUNCTIONS:
                raise InputError(f"'{name}' is a function; write {name}(...).")
            if name.lower() in ("nan", "inf", "infinity"):
                raise InputError(f"'{name}' is not a finite number.")
            hint = suggest(name, self.meanings) if self.meanings else "A number is needed here."
            raise InputError(f"unknown name {quoted(name)}. {hint}")
        self._pending.append(name)
        self._known[name] = self.meanings[name]()
        self._pending.pop()
        return self._known[name]

    def _expand(self, tree: Tree) -> Vector:
        self._levels += 1
        if self._levels > MOST_LEVELS:
            raise InputError(f"the definitions are nested deeper than the limit of {MOST_LEVELS} levels.")
        vector = self._components(tree)
        self._levels -= 1
        return vector

    def _components(self, tree: Tree) -> Vector:
        kind, *parts = tree
        match kind:
            case "number":
                return [number(parts[0])]
            case "name":
                return self.lookup(parts[0])
            case "sum":
                return self._each("add", [self._expand(part) for part in parts])
            case "negate":
                return self._each("mul", [[_MINUS_ONE], self._expand(parts[0])])
            case "product":
                return self._product(parts)
            case "power":
                base, exponent = map(self._expand, parts)
                # A zero exponent removes its base from the model, so it is structure and not a value.
                return self._each("pow", [base, [number(0.0) if e.constant == 0 else e for e in exponent]])
            case "index":
                return [_component(*map(self._expand, parts))]
            case "call":
                return self._call(parts[0], parts[1:])
        return self._chosen(tree, [_ONE], [_ZERO])

    def _chosen(self, condition: Tree, then: Vector, otherwise: Vector) -> Vector:
        kind, *parts = condition
        match kind:
            case "not":
                return self._chosen(parts[0], otherwise, then)
            case "and":
                return reduce(lambda inner, part: self._chosen(part, inner, otherwise), parts[::-1], then)
            case "or":
                return reduce(lambda inner, part: self._chosen(part, then, inner), parts[::-1], otherwise)
            case "compare":
                sign, left, right = parts
                left, right = (right, left) if sign in ("<", ">=") else (left, right)
                margin = self._expand(("sum", left, ("negate", right)))
                return self._each("where", [margin, *((otherwise, then) if "=" in sign else (then, otherwise))])
        if not all(map(is_condition, named := self._expand(condition))):
            raise InputError("a condition is needed here, such as the comparison in where(x < y, a, b).")
        return self._each("where", [self._each("add", [named, [number(-0.5)]]), then, otherwise])

    def _product(self, parts: Sequence[Tree]) -> Vector:
        """From left to right, since gathering the divisors could overflow where the formula as written does not."""
        divides = [part[0] == "invert" for part in parts]
        vectors = [self._expand(part[1] if divisor else part) for part, divisor in zip(parts, divides)]
        written = vectors[:1]
        for vector, divisor in zip(vectors[1:], divides[1:]):
            written = [self._each("div", [self._each("mul", written), vector])] if divisor else [*written, vector]
        nodes = self._each("mul", written)
        if any(divides[:-1]):
            sides = ([v for v, divisor in zip(vectors, divides) if divisor == kind] for kind in (False, True))
            for node, twin in zip(nodes, self._each("div", [self._each("mul", side) for side in sides])):
                node.gathered = twin
        return nodes

    def _call(self, name: str, arguments: Sequence[Tree]) -> Vector:
        if name not in FUNCTIONS:
            hint = f"To multiply, write {name}*(...)." if name in self.meanings else suggest(name, FUNCTIONS)
            raise InputError(f"unknown function {quoted(name)}. {hint}")
        if name == "where":
            if len(arguments) != 3:
                raise InputError("where takes a comparison and two values, as in where(x < y, a, b).")
            return self._chosen(arguments[0], *map(self._expand, arguments[1:]))
        vectors = [self._expand(argument) for argument in arguments]
        if name == "density":
            return [_density([node for vector in vectors for node in vector])]
        if name in ("min", "max") and vectors[1:]:
            return self._each(name, vectors)
        if vectors[1:]:
            raise InputError(f"{name} takes one argument, not {len(vectors)}. Decimals are written with a point.")
        if name in ("sum", "min", "max"):
            if name != "sum" and len(vectors[0]) == 1:
                raise InputError(f"{name} takes two values, or one vector.")
            return self._each("add" if name == "sum" else name, [[node] for node in vectors[0]])
        if name in ("other", "mean", "var") and any("other" in node.uses for node in vectors[0]):
            raise InputError(f"other(...) cannot stand inside {name}(...); it belongs directly inside pairwise(...).")
        return self._each(name, vectors)

    def _each(self, operation: str, vectors: Sequence[Vector]) -> Vector:
        """The operation on each component, with scalars repeated."""
        if len(vectors) == 1 and operation not in _UNARY:
            return vectors[0]
        sizes = sorted({len(vector) for vector in vectors} - {1}) or [1]
        if sizes[1:]:
            raise InputError(f"mismatched sizes: vectors of size {sizes[0]} and {sizes[1]} cannot be combined.")
        self._operations += sizes[0] * len(vectors)
        result = [Node(operation, *(v[i % len(v)] for v in vectors)) for i in range(sizes[0])]
        if max(self._operations, sum(node.size for node in result)) > MOST_OPERATIONS:
            raise InputError(f"written out, the expressions have more than the limit of {MOST_OPERATIONS} operations.")
        return result


def read_number(text: str, what: str) -> float:
    """A number as a user may type it on a command line, such as 1e-3 or 1/6."""
    return Scope().number(Entry(text, what, 0, ""))


def is_condition(node: Node) -> bool:
    branches = (branch for branch in node.arguments[1:] if branch.digest not in (_ZERO.digest, _ONE.digest))
    return node.operation == "where" and all(map(is_condition, branches))


def _density(states: Vector) -> Node:
    if any(node.operation != "state" for node in states) or len({node.leaf for node in states}) < len(states):
        raise InputError("density takes states, each once, as in density(x) or density(x, v).")
    return Node("density", *sorted(states, key=lambda node: node.leaf))


def _component(vector: Vector, index: Vector) -> Node:
    position = index[0].constant
    if len(index) > 1 or position is None or position not in range(len(vector)):
        raise InputError(f"an index into a vector of size {len(vector)} is a whole number from 0 to {len(vector) - 1}.")
    return vector[int(position)]
