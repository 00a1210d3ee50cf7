"""The grammar of expressions. Text becomes a tree of tuples and is never evaluated as code."""

import functools
import re
import unicodedata
from collections.abc import Callable
from typing import Any

from fipde_cli.errors import InputError, quoted
from fipde_cli.model.reading.text import MINUS_SIGNS

MOST_CHARACTERS = 20_000
MOST_NESTING = 40

# ("number", value), ("name", text), ("call", name, *arguments), ("index", array, *places), ("sum", *terms),
# ("product", *factors), ("negate", e), ("invert", e), ("power", base, exponent), ("compare", sign, left, right),
# ("matrix product", left, right), ("slice", start, stop, step) with None for a part left out,
# ("and", *conditions), ("or", *conditions), ("not", condition), and ("given", condition) as a call's last argument
Tree = tuple[Any, ...]

_SIGNS = MINUS_SIGNS | str.maketrans(
    {"×": "*", "·": "*", "⋅": "*", "∙": "*", "∗": "*", "÷": "/", "⁄": "/", "∕": "/", "≤": "<=", "≥": ">=", "∞": "inf"}
)
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_FRACTION = re.compile("[¼-¾⅐-⅞]")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+(?:_[0-9]{3})*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|<=|>=|==|!=|\S))"
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_CONDITIONAL = ("mean", "var", "std", "density")


def is_name(text: str) -> bool:
    return re.fullmatch(r"[^\W\d]\w{0,63}", text) is not None


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Tree:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the expression is longer than the limit of {MOST_CHARACTERS} characters.")
    # Normalising alone would turn 10² into 102 and 1½ into 11/2.
    plain = _FRACTION.sub(r"(\g<0>)", _RAISED.sub(r"^(\g<0>)", text))
    parser = _Parser(unicodedata.normalize("NFKC", plain).translate(_SIGNS).strip())
    tree = parser.condition()
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(str(found.lastgroup), found.group().strip()) for found in _TOKEN.finditer(text)]
        self.tokens.append(("end", ""))
        self.position = self.depth = 0

    def take(self, *signs: str) -> str | None:
        token = self.tokens[self.position][1]
        if token not in signs:
            return None
        self.position += 1
        return token

    def expect(self, sign: str) -> None:
        if self.take(sign) is None:
            raise self.unexpected(f"A '{sign}' is missing." if sign else "")

    def unexpected(self, hint: str) -> InputError:
        kind, token = self.tokens[self.position]
        if token == "," and self.tokens[self.position + 1][0] == "number":
            hint = "Write decimals with a point (0.5, not 0,5), and no thousands separator."
        elif kind in ("name", "number") or token == "(":
            hint = "An operator is missing: write products with *, as in 2*x."
        elif token == "|":
            hint = "Write abs(x) for |x|, and `or` between conditions."
        elif token == "[":
            hint = "Give a vector or a matrix a name under `parameters` or `definitions`, and use that."
        elif token in ("'", "."):
            hint = "Write transpose(A) for a transpose."
        elif token == "&":
            hint = "Write `and` between conditions."
        elif token in "=!" and token:
            hint = "Conditions compare with <, <=, >, >=, == or !=."
        found = "end" if kind == "end" else quoted(token)
        return InputError(f"unexpected {found} in {quoted(self.text)}. {hint}".strip())

    def condition(self) -> Tree:
        return self.joined("or", lambda: self.joined("and", self.comparison))

    def joined(self, word: str, part: Callable[[], Tree]) -> Tree:
        parts = [part()]
        while self.take(word):
            parts.append(part())
        return (word, *parts) if parts[1:] else parts[0]

    def comparison(self) -> Tree:
        negated = False
        while self.at_negation():
            negated, self.position = not negated, self.position + 1
        left, links = self.sum(), []
        while sign := self.take(*_COMPARISONS):
            links.append(("compare", sign, left, left := self.sum()))
        tree = ("and", *links) if links[1:] else links[0] if links else left
        return ("not", tree) if negated else tree

    def at_negation(self) -> bool:
        """Before an operator, `not` is a name of the user's."""
        if self.tokens[self.position][1] != "not":
            return False
        kind, token = self.tokens[self.position + 1]
        return kind in ("name", "number") or token == "("

    def sum(self) -> Tree:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else ("negate", self.product()))
        return ("sum", *terms) if terms[1:] else terms[0]

    def product(self) -> Tree:
        factors = [self.signed()]
        while sign := self.take("*", "/", "@"):
            if sign == "@":
                factors = [("matrix product", ("product", *factors) if factors[1:] else factors[0], self.signed())]
            else:
                factors.append(self.signed() if sign == "*" else ("invert", self.signed()))
        return ("product", *factors) if factors[1:] else factors[0]

    def signed(self) -> Tree:
        self.depth += 1
        if self.depth > MOST_NESTING:
            raise InputError(f"the expression is nested deeper than the limit of {MOST_NESTING} levels.")
        tree: Tree
        if sign := self.take("+", "-"):
            tree = self.signed() if sign == "+" else ("negate", self.signed())
        else:
            tree = self.atom()
            while self.take("["):
                tree = ("index", tree, self.place(), *([self.place()] if self.take(",") else []))
                self.expect("]")
            if self.take("^", "**"):
                tree = ("power", tree, self.signed())
        self.depth -= 1
        return tree

    def place(self) -> Tree:
        parts: list[Tree | None] = []
        while len(parts) < 3 and (not parts or self.take(":")):
            omitted = self.tokens[self.position][1] in ((":", ",", "]") if parts else (":",))
            parts.append(None if omitted else self.sum())
        return parts[0] if len(parts) == 1 and parts[0] else ("slice", *parts, None)[:4]

    def atom(self) -> Tree:
        kind, token = self.tokens[self.position]
        if self.take("("):
            tree = self.condition()
            self.expect(")")
            return tree
        if kind not in ("number", "name"):
            raise self.unexpected("")
        self.position += 1
        if kind == "number":
            return ("number", float(token))
        if not self.take("("):
            return ("name", token)
        arguments = [self.condition()]
        while self.take(","):
            arguments.append(self.condition())
        if token in _CONDITIONAL and self.take("|"):
            arguments.append(("given", self.condition()))
        self.expect(")")
        return ("call", token, *arguments)
