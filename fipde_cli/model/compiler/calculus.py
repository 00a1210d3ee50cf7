"""Derivatives of terms, by the chain rule from the result back to the variables."""

import math
from collections.abc import Callable, Sequence

from fipde_cli.model.compiler.terms import (
    MINUS_ONE,
    ONE,
    TWO,
    ZERO,
    Term,
    add,
    apply,
    divide,
    gate,
    in_order,
    multiply,
    negative,
    number,
    subtract,
    table,
    where,
)


def partials(root: Term, variables: Sequence[Term]) -> list[Term]:
    """The derivative in each of these symbols, at about the cost of one evaluation for them all."""
    names = {variable.name for variable in variables}
    parts: dict[Term, list[Term]] = {root: [ONE]}
    # Under a choice or a function that levels off, a weight of 0 may meet a slope that is not finite. It then wins.
    guarded: set[Term] = set()
    for term in reversed(in_order([root], lambda term: not term.symbols.isdisjoint(names))):
        weight = add(*parts.get(term, ()))
        for index, argument in enumerate(term.arguments):
            if not argument.symbols.isdisjoint(names):
                parts.setdefault(argument, []).append(_passed(term, index, weight, term in guarded))
                if term in guarded or term.operation not in ("add", "negative", "multiply", "square"):
                    guarded.add(argument)
    return [add(*parts.get(variable, ())) for variable in variables]


def _passed(term: Term, index: int, weight: Term, guarded: bool) -> Term:
    """The part of a term's weight that goes on to one of its arguments."""
    if term.operation == "add":
        return weight
    if term.operation == "where":
        return where(term.arguments[0], weight if index == 1 else ZERO, weight if index == 2 else ZERO)
    if term.operation in ("min", "max"):
        first, second = term.arguments
        lead = subtract(first, second) if term.operation == "max" else subtract(second, first)
        return where(lead, ZERO, weight) if index else where(lead, weight, ZERO)
    return (gate if guarded else multiply)(weight, _SLOPES[term.operation](term, *term.arguments)[index])


def _of_power(power: Term, base: Term, exponent: Term, higher: Term = ZERO) -> tuple[Term, ...]:
    """`lowered` finds a power from the next higher one, which saves a logarithm and an exponential."""
    lower = number(exponent.value - 1) if exponent.operation == "number" else subtract(exponent, ONE)
    return multiply(exponent, apply("lowered", base, lower, power)), gate(power, apply("log", base)), ZERO


def _of_asin(x: Term) -> Term:
    return divide(ONE, apply("sqrt", subtract(ONE, apply("square", x))))


# For each operation, its slope in each argument, from the result `r` and the arguments.
_SLOPES: dict[str, Callable[..., tuple[Term, ...]]] = {
    "negative": lambda r, x: (MINUS_ONE,),
    "multiply": lambda r, x, y: (y, x),
    "gate": lambda r, x, y: (y, x),
    "divide": lambda r, x, y: (divide(ONE, y), negative(divide(r, y))),
    "square": lambda r, x: (multiply(TWO, x),),
    "abs": lambda r, x: (where(x, ONE, where(negative(x), MINUS_ONE, ZERO)),),
    "sqrt": lambda r, x: _of_power(r, x, number(0.5)),
    "power": _of_power,
    "lowered": _of_power,
    "exp": lambda r, x: (r,),
    "log": lambda r, x: (divide(ONE, x),),
    "sin": lambda r, x: (apply("cos", x),),
    "cos": lambda r, x: (negative(apply("sin", x)),),
    "tan": lambda r, x: (add(ONE, apply("square", r)),),
    "asin": lambda r, x: (_of_asin(x),),
    "acos": lambda r, x: (negative(_of_asin(x)),),
    "atan": lambda r, x: (divide(ONE, add(ONE, apply("square", x))),),
    "atan2": lambda r, y, x: tuple(divide(e, add(apply("square", x), apply("square", y))) for e in (x, negative(y))),
    "sinh": lambda r, x: (apply("cosh", x),),
    "cosh": lambda r, x: (apply("sinh", x),),
    "erf": lambda r, x: (multiply(number(2 / math.sqrt(math.pi)), apply("exp", negative(apply("square", x)))),),
    "sigmoid": lambda r, x: (multiply(r, apply("sigmoid", negative(x))),),
    "softplus": lambda r, x: (apply("sigmoid", x),),
    "floor": lambda r, x: (ZERO,),
    "lookup": lambda r, of, x: (ZERO, ZERO if of.series.steps else apply("lookup", table(of.series.derivative()), x)),
    "tanh": lambda r, x: (subtract(ONE, apply("square", r)),),
}
