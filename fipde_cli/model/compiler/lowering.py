"""Functions that the kernels lack, in terms of those that they have. Derivatives are taken before this."""

from collections.abc import Callable, Sequence

from fipde_cli.model.compiler.terms import (
    ONE,
    TWO,
    ZERO,
    Term,
    add,
    apply,
    divide,
    in_order,
    multiply,
    negative,
    subtract,
)


def _cosh(x: Term) -> Term:
    return divide(add(apply("exp", x), apply("exp", negative(x))), TWO)


def _cosine_for(sine: Term) -> Term:
    return apply("sqrt", multiply(subtract(ONE, sine), add(ONE, sine)))


_FORMS: dict[str, Callable[..., Term]] = {
    "tan": lambda x: divide(apply("sin", x), apply("cos", x)),
    "asin": lambda x: apply("atan2", x, _cosine_for(x)),
    "acos": lambda x: apply("atan2", _cosine_for(x), x),
    "atan": lambda x: apply("atan2", x, ONE),
    "cosh": _cosh,
    "sinh": lambda x: multiply(apply("tanh", x), _cosh(x)),  # which keeps its digits near 0
    "sigmoid": lambda x: divide(ONE, add(ONE, apply("exp", negative(x)))),
    "softplus": lambda x: add(apply("max", x, ZERO), apply("log1p", apply("exp", negative(apply("abs", x))))),
}


def lowered(roots: Sequence[Term]) -> list[Term]:
    changed: dict[Term, Term] = {}
    for term in in_order(roots):
        if term.operation in _FORMS or any(argument in changed for argument in term.arguments):
            arguments = [changed.get(argument, argument) for argument in term.arguments]
            form = _FORMS.get(term.operation)
            changed[term] = form(*arguments) if form else apply(term.operation, *arguments)
    return [changed.get(root, root) for root in roots]
