"""From the syntax of an expression to one scalar graph per component."""

import difflib
import math
import re
from collections.abc import Callable, Sequence
from functools import reduce

from fipde_cli.errors import SLIP, InputError, LocatedInputError, quoted, suggest
from fipde_cli.model.language.arrays import Matrix, Vector, common_shape, factors, inner, part_of, shape_of, shaped
from fipde_cli.model.language.graph import ELEMENTARY, LAW_OPERATIONS, Node, number
from fipde_cli.model.language.series import Series
from fipde_cli.model.language.syntax import Tree, parse
from fipde_cli.model.reading.document import Entry

MOST_OPERATIONS = 200_000
MOST_LEVELS = 150
_NOBODY = 1e-100  # a share of the population whose square does not underflow

_UNARY = (*ELEMENTARY, "other", "mean", "var", "pairwise")
_OVER_A_VECTOR = {"sum": "add", "prod": "mul", "min": "min", "max": "max"}
# Functions that are defined by others, with their arguments' names.
_DERIVED = {
    "ln": ("x", "log(x)"),
    "log10": ("x", "log(x)/log(10)"),
    "sign": ("x", "where(x > 0, 1, where(x < 0, -1, 0))"),
    "mod": ("x m", "x - m*floor(x/m)"),
    "clip": ("x lo hi", "min(max(x, lo), hi)"),
    "norm": ("x", "sqrt(sum(x^2))"),
    "dot": ("x y", "x @ y"),
    "std": ("x", "sqrt(var(x))"),
}
FUNCTIONS = (*_UNARY, *_OVER_A_VECTOR, *_DERIVED, "atan2", "where", "density", "transpose")
# A function that is only spelt alike, as tanh is to tan, is another function. So only these are offered.
_OTHER_NAMES = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "sgn": "sign", "fabs": "abs",
    "maximum": "max", "minimum": "min", "expit": "sigmoid", "logistic": "sigmoid", "variance": "var", "sd": "std",
    "stdev": "std", "avg": "mean", "average": "mean", "e": "mean", "clamp": "clip", "if": "where", "product": "prod",
}  # fmt: skip
_MINUS_ONE, _ZERO, _ONE = number(-1.0), number(0.0), number(1.0)


class Scope:
    """The names that expressions may use. A name's meaning is worked out when it is first needed."""

    def __init__(self) -> None:
        self.meanings: dict[str, Callable[[], Vector]] = {}
        self.series: dict[str, Series] = {}
        self.lookups: list[Node] = []  # every use of a series
        self._known: dict[str, Vector] = {}
        self._pending: list[str] = []
        self._operations = self._levels = 0

    def read(self, entry: Entry, tree: Tree | None = None) -> Vector:
        """The components of the expression in `entry`, or of `tree`, which is a part of it."""
        if isinstance(entry.value, list):
            if not entry.value:
                raise entry.error("the list is empty.")
            rows = [self.read(item) for item in entry.value]
            table = all(isinstance(item.value, list) for item in entry.value) and len(set(map(len, rows))) == 1
            return Matrix(rows) if table else [node for row in rows for node in row]
        text = entry.text()
        try:
            return self._expand(tree or parse(text))
        except LocatedInputError:
            raise
        except InputError as error:
            raise entry.error(str(error)) from None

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

    def fresh(self) -> "Scope":
        """The same names, for expressions that are no part of the model and so do not count towards its limits."""
        scope = Scope()
        scope.meanings, scope.series, scope._known = self.meanings, self.series, dict(self._known)
        return scope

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
            if name in FUNCTIONS or name in self.series:
                raise InputError(f"'{name}' is a function; write {name}(...).")
            if name.lower() in ("nan", "inf", "infinity"):
                raise InputError(f"'{name}' is not a finite number.")
            hint = suggest(name, self.meanings, SLIP) if self.meanings else "A number is needed here."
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
                return self._each(
                    "pow", [base, shaped([_ZERO if e.constant == 0 else e for e in exponent], shape_of(exponent))]
                )
            case "index":
                return part_of(self._expand(parts[0]), [self._place(part) for part in parts[1:]])
            case "matrix product":
                return self._matrix_product(*map(self._expand, parts))
            case "value":
                return parts[0]
            case "call" | "built in":
                return self._call(parts[0], parts[1:], kind == "built in")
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
                if sign in ("==", "!="):
                    apart = self._each("abs", [self._expand(("sum", left, ("negate", right)))])
                    return self._each("where", [apart, *((otherwise, then) if sign == "==" else (then, otherwise))])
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

    def _call(self, name: str, arguments: Sequence[Tree], built_in: bool = False) -> Vector:
        if name in self.series and not built_in:
            _count(name, arguments, 1)
            found = self._each("data", [self._expand(arguments[0])], self.series[name])
            self.lookups += found
            return found
        if name not in FUNCTIONS:
            raise InputError(f"unknown function {quoted(name)}. {self._function_for(name)}")
        if name == "where":
            if len(arguments) != 3:
                raise InputError("where takes a comparison and two values, as in where(x < y, a, b).")
            return self._chosen(arguments[0], *map(self._expand, arguments[1:]))
        if arguments[-1][0] == "given":
            return self._conditional(name, arguments[:-1], arguments[-1][1])
        vectors = [self._expand(argument) for argument in arguments]
        if name in _DERIVED:
            names, formula = _DERIVED[name]
            _count(name, vectors, len(names.split()))
            return self._expand(_filled(parse(formula), dict(zip(names.split(), vectors))))
        if name == "density":
            return [_density([node for vector in vectors for node in vector])]
        if name in ("min", "max") and vectors[1:]:
            return self._each(name, vectors)
        _count(name, vectors, 2 if name == "atan2" else 1)
        if name == "transpose":
            return vectors[0].transposed() if isinstance(vectors[0], Matrix) else vectors[0]
        if name in _OVER_A_VECTOR:
            if name in ("min", "max") and len(vectors[0]) == 1:
                raise InputError(f"{name} takes two values, or one vector.")
            return self._each(_OVER_A_VECTOR[name], [[node] for node in vectors[0]])
        if name in ("other", "mean", "var") and any("other" in node.uses for node in vectors[0]):
            raise InputError(f"other(...) cannot stand inside {name}(...); it belongs directly inside pairwise(...).")
        return self._each(name, vectors)

    def _conditional(self, name: str, arguments: Sequence[Tree], condition: Tree) -> Vector:
        """A statistic of those agents for whom the condition holds. It is 0 while there are none."""
        vectors, holds = [self._expand(argument) for argument in arguments], self._chosen(condition, [_ONE], [_ZERO])
        share = self._each("max", [self._each("mean", [holds]), [number(_NOBODY)]])
        if name == "density":
            if holds[1:] or holds[0].uses & {"control", *LAW_OPERATIONS}:
                raise InputError("a density may be conditional on one condition of the states.")
            states = _density([node for vector in vectors for node in vector]).arguments
            return self._each("div", [[Node("density", *states, holds[0], leaf=1)], share])
        _count(name, vectors, 1)

        def mean(vector: Vector) -> Vector:
            return self._each("div", [self._call("mean", [("value", self._chosen(condition, vector, [_ZERO]))]), share])

        if name == "mean":
            return mean(vectors[0])
        deviations = self._each("add", [vectors[0], self._each("mul", [[_MINUS_ONE], mean(vectors[0])])])
        variance = mean(self._each("pow", [deviations, [number(2.0)]]))
        return variance if name == "var" else self._each("sqrt", [variance])

    def _function_for(self, name: str) -> str:
        if name in self.meanings:
            return f"To multiply, write {name}*(...)."
        word = name.lower()
        slips = [f for f in FUNCTIONS if sorted(f) == sorted(word) or re.sub(r"(.)\1", r"\1", word) == f]
        meant = [
            *filter(None, [_OTHER_NAMES.get(word)]),
            *slips,
            *difflib.get_close_matches(name, self.series, 1, SLIP),
        ]
        return f"Did you mean '{meant[0]}'?" if meant else f"The functions are {', '.join([*self.series, *FUNCTIONS])}."

    def _matrix_product(self, left: Vector, right: Vector) -> Vector:
        rows, columns = factors(left, right)
        self._spend(len(rows) * len(columns) * len(rows[0]), [])
        entries = [[inner(row, column) for column in columns] for row in rows]
        both = isinstance(left, Matrix) and isinstance(right, Matrix)
        return Matrix(entries) if both else [node for row in entries for node in row]

    def _place(self, tree: Tree) -> int | slice:
        if tree[0] == "slice":
            return slice(*(part and self._place(part) for part in tree[1:]))
        first, *rest = self._expand(tree)
        if rest or first.constant is None or not float(first.constant).is_integer():
            raise InputError("an index is a whole number from 0, which may depend on the parameters alone.")
        return int(first.constant)

    def _each(self, operation: str, vectors: Sequence[Vector], leaf: Series | int = 0) -> Vector:
        """The operation on each component, with scalars repeated."""
        if len(vectors) == 1 and operation not in (*_UNARY, "data"):
            return vectors[0]
        shape = common_shape(vectors)
        result = [Node(operation, *(v[i % len(v)] for v in vectors), leaf=leaf) for i in range(math.prod(shape))]
        self._spend(len(result) * len(vectors), result)
        return shaped(result, shape)

    def _spend(self, operations: int, result: Vector) -> None:
        self._operations += operations
        if max(self._operations, sum(node.size for node in result)) > MOST_OPERATIONS:
            raise InputError(f"written out, the expressions have more than the limit of {MOST_OPERATIONS} operations.")


def _count(name: str, arguments: Sequence[object], wanted: int) -> None:
    if len(arguments) != wanted:
        words = ("one argument", "two arguments", "three arguments")[wanted - 1]
        raise InputError(f"{name} takes {words}, not {len(arguments)}. Decimals are written with a point.")


def _filled(tree: Tree, values: dict[str, Vector]) -> Tree:
    """A formula of the language's own, which no name of the user's can change."""
    if tree[0] == "name":
        return "value", values[tree[1]]
    parts = (_filled(part, values) if isinstance(part, tuple) else part for part in tree[1:])
    return "built in" if tree[0] == "call" else tree[0], *parts


def tree_of(entry: Entry) -> Tree:
    """Parse the entry, so that a mistake in it names its line."""
    text = entry.text()
    try:
        return parse(text)
    except InputError as error:
        raise entry.error(str(error)) from None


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
