"""The compiler's expressions. Nothing here rearranges arithmetic, so a formula is computed as it was written.

Equal terms are one object, which shares common subexpressions for free. No symbol carries a user's name: it is a
letter for its kind and an index, such as x0 for the first state.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary


class Term:
    """An operation on other terms, or a leaf: a `number`, or a `symbol` by name."""

    __slots__ = ("__weakref__", "arguments", "name", "operation", "series", "symbols", "value")

    def __init__(self, operation: str, arguments: "tuple[Term, ...]", name: str, value: float) -> None:
        self.operation, self.arguments, self.name, self.value = operation, arguments, name, value
        self.series: Any = None  # of a `table`, which is the leaf that a `lookup` reads
        self.symbols: frozenset[str] = frozenset([name] if name else ()).union(*(a.symbols for a in arguments))

    def has(self, letters: str) -> bool:
        """Whether it holds a symbol of one of these kinds."""
        return any(name[0] in letters for name in self.symbols)


_made: "WeakValueDictionary[tuple[object, ...], Term]" = WeakValueDictionary()


def _term(operation: str, *arguments: Term, name: str = "", value: float = 0.0) -> Term:
    key = operation, name, repr(value), *map(id, arguments)
    return _made.get(key) or _made.setdefault(key, Term(operation, arguments, name, value))


def number(value: float) -> Term:
    return _term("number", value=float(value) + 0.0)


def table(series: Any) -> Term:
    term = _made.setdefault(("table", repr(series)), Term("table", (), "", 0.0))
    term.series = term.series or series
    return term


def named(name: str) -> Term:
    return _term("symbol", name=name)


def symbol(letter: str, index: float) -> Term:
    return named(f"{letter}{int(index)}")


ZERO, ONE, MINUS_ONE, TWO = map(number, (0, 1, -1, 2))
TIME, STEP = named("t"), named("dt")


def add(*terms: Term) -> Term:
    """From left to right."""
    kept = [term for term in terms if term is not ZERO]
    return _term("add", *kept) if kept[1:] else kept[0] if kept else ZERO


def negative(term: Term) -> Term:
    if term.operation == "number":
        return number(-term.value)
    return term.arguments[0] if term.operation == "negative" else _term("negative", term)


def subtract(first: Term, second: Term) -> Term:
    return add(first, negative(second))


def multiply(first: Term, *others: Term) -> Term:
    """From left to right."""
    for second in others:
        first = _product("multiply", first, second)
    return first


def gate(weight: Term, value: Term) -> Term:
    """weight * value, which is 0 wherever the weight is 0, even if the value is not finite there."""
    return _product("gate" if weight.symbols and value.symbols else "multiply", weight, value)


def _product(operation: str, first: Term, second: Term) -> Term:
    if ZERO in (first, second):
        return ZERO
    if first.operation == second.operation == "number":
        return number(first.value * second.value)
    for factor, other in ((first, second), (second, first)):
        if factor in (ONE, MINUS_ONE):
            return other if factor is ONE else negative(other)
    return _term(operation, first, second)


def divide(top: Term, bottom: Term) -> Term:
    return top if bottom is ONE or top is ZERO else _term("divide", top, bottom)


def where(margin: Term, then: Term, otherwise: Term) -> Term:
    """`then` where the margin is positive."""
    return then if then is otherwise else _term("where", margin, then, otherwise)


def whole_power(base: Term, exponent: int) -> Term:
    if exponent < 0:
        return divide(ONE, whole_power(base, -exponent))
    if exponent < 2:
        return base if exponent else ONE
    return multiply(_term("square", whole_power(base, exponent // 2)), base if exponent % 2 else ONE)


_BUILDERS: dict[str, Callable[..., Term]] = {
    builder.__name__: builder for builder in (add, negative, multiply, gate, divide, where)
}


def apply(operation: str, *arguments: Term) -> Term:
    return _BUILDERS[operation](*arguments) if operation in _BUILDERS else _term(operation, *arguments)


def in_order(roots: Iterable[Term], enter: Callable[[Term], bool] = lambda term: True) -> list[Term]:
    """Each distinct term that `enter` accepts, after its arguments."""
    order: list[Term] = []
    seen: set[Term] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        term, ready = stack.pop()
        if ready:
            order.append(term)
        elif term not in seen and enter(term):
            seen.add(term)
            stack += [(term, True), *((argument, False) for argument in reversed(term.arguments))]
    return order


def substitute(root: Term, values: Mapping[str, Term]) -> Term:
    changed: dict[Term, Term] = {}
    for term in in_order([root], lambda term: not term.symbols.isdisjoint(values)):
        arguments = (changed.get(argument, argument) for argument in term.arguments)
        changed[term] = values[term.name] if term.name else apply(term.operation, *arguments)
    return changed.get(root, root)


def symbols_of(term: Term, letters: str) -> list[Term]:
    """Its symbols of these kinds, in a fixed order."""
    return [named(name) for name in sorted(term.symbols, key=lambda name: (len(name), name)) if name[0] in letters]
