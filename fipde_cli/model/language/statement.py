"""A problem as a book would state it, in the user's own formulas."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.model.language.initial import parts
from fipde_cli.model.language.notation import Text
from fipde_cli.model.language.source import Source
from fipde_cli.model.language.syntax import Tree, parse
from fipde_cli.model.reading.document import Entry

# How tightly each kind of tree holds together. One that is looser than its place needs goes in brackets.
_OR, _AND, _COMPARE, _SUM, _PRODUCT, _POWER, _ATOM = range(7)
_BINDING = {
    "or": _OR, "and": _AND, "not": _AND, "compare": _COMPARE, "sum": _SUM, "negate": _SUM, "product": _PRODUCT,
    "matrix product": _PRODUCT, "power": _POWER,
}  # fmt: skip
_LARGEST_SHOWN = 8  # rows or columns of a list


class Statement:
    def __init__(self, source: Source, notation: Text) -> None:
        self.source, self.sections, self.n = source, source.sections, notation
        self.flat = type(notation) is Text  # Fractions and exponents then need brackets.
        self._at_end = False  # whether a formula is read at the horizon

    def lines(self) -> list[str]:
        n, model = self.n, self.source.definition
        aim = "maximise" if model.maximised else "minimise"
        lines = [n.row(n.word(f"each agent: {aim}" if model.game else aim), n.expected(self._objective()))]
        lines += [
            line for name, entry in self.sections["states"].mapping().items() for line in self._state(name, entry)
        ]
        lines += [n.row(n.name(name), n.sign("="), self.entry(e)) for name, e in self._section("definitions").items()]
        lines += [*self._jumps(), *self._limits(), *self._conditions(), *self._starts()]
        regions = {
            "obstacle": n.word("reflected where"),
            "exit": n.row(n.name("tau"), n.word("is the first time that")),
        }
        for key, words in regions.items():
            for entry in self._listed(key):
                lines.append(n.row(words, self.entry(entry)))
        return [line.strip().replace(" ]", "]") for line in lines]

    def _section(self, name: str) -> dict[str, Entry]:
        return self.sections[name].mapping() if name in self.sections else {}

    def _objective(self) -> str:
        n, model = self.n, self.source.definition
        costs = {key: e for key, e in (self._section("cost") or self._section("reward")).items() if e.value is not None}
        terms = [self.entry(costs["running"], _SUM)] if "running" in costs else []
        for name, entry in self._section("controls").items():
            forms = {"l1": f"abs({name})", "l2": f"norm({name})", "entropy": f"sum({name}*log({name}))"}
            for key, weight in ((key, e) for key, e in entry.mapping().items() if key in forms):
                term = n.row(self.entry(weight, _PRODUCT), n.sign("*"), self.tree(parse(forms[key])))
                if terms or model.maximised:
                    terms.append(n.sign("-" if model.maximised else "+"))
                terms.append(term)
        horizon = self.entry(self.sections["horizon"], _PRODUCT)
        end = n.call("min", n.row(n.name("tau"), n.sign(","), horizon)) if model.leaves else horizon
        end = n.name("tau") if model.leaves and model.horizon == math.inf else end
        pieces = [n.integral(end, self._discounted(n.fenced(n.row(*terms)), n.name("t")))] if terms else []
        if model.averaged:
            pieces = [n.row(n.word("the long-run average of"), n.fenced(n.row(*terms or [n.number(0)])))]
        if any(jump.cost.constant != 0 for jump in model.jumps):
            pieces.append(n.word("the amounts at the jumps"))
        if "terminal" in costs:
            self._at_end = True
            amount, self._at_end = self._discounted(n.fenced(self.entry(costs["terminal"])), horizon), False
            pieces.append(n.row(amount, n.word("if still there")) if model.leaves else amount)
        for key, words in (("exit", "on leaving"), ("stop", "on choosing to stop")):
            if key in costs:
                pieces.append(n.row(self._discounted(n.fenced(self.entry(costs[key])), n.name("tau")), n.word(words)))
        return self._joined("+", pieces or [n.number(0)])

    def _discounted(self, amount: str, time: str) -> str:
        n = self.n
        if not self.source.definition.nonsmooth.discount:
            return amount
        times = n.sign("*" if self.flat else ".")  # The time may be a numeral, as the rate is.
        exponent = n.row(n.sign("neg"), self.entry(self.sections["discount"], _PRODUCT), times, time)
        return n.row(n.call("exp", exponent), n.sign("*"), amount)

    def _state(self, name: str, entry: Entry) -> Iterator[str]:
        n, fields = self.n, entry.mapping()

        def differential(of: str) -> str:
            return n.row(n.name("d"), n.name(of))

        if "values" in fields:
            yield n.row(n.name(name), n.word("takes the values"), self.entry(fields["values"]))
        if "integers" in fields:
            yield n.row(n.name(name), n.word("is an integer in"), self._range(fields["integers"]))
        if "rates" in fields:
            yield n.row(n.name(name), n.word("switches at the rates"), self.entry(fields["rates"]))
        if "values" in fields or "integers" in fields:
            return
        drift = self.entry(fields["drift"], _PRODUCT) if "drift" in fields else n.number(0)
        terms = [n.row(drift, n.sign(""), differential("t"))]
        noise = fields.get("noise")
        if noise is not None and noise.value not in (None, "0"):
            for label, size in (noise.value if isinstance(noise.value, dict) else {"matrix": noise}).items():
                terms.append(
                    n.row(
                        self.entry(size, _PRODUCT),
                        n.sign(""),
                        differential(f"W_{name}" if label == "matrix" else label),
                    )
                )
        yield n.row(differential(name), n.sign("="), self._joined("+", terms))
        if "bounds" in fields:
            yield n.row(n.name(name), n.word("must stay within"), self._range(fields["bounds"]))
        if "walls" in fields:
            yield n.row(n.name(name), n.word("is reflected within"), self._range(fields["walls"]))
        if "periodic" in fields and fields["periodic"].flag():
            yield n.row(n.name(name), n.word("is periodic on"), self._range(fields["domain"]))

    def _listed(self, name: str) -> list[Entry]:
        return parts(self.sections[name]) if name in self.sections and self.sections[name].value else []

    def _jumps(self) -> Iterator[str]:
        n = self.n
        for fields in (entry.mapping() for entry in self._listed("jumps")):
            moves = [
                n.row(n.name(name), n.word("becomes"), self.entry(e)) for name, e in fields["to"].mapping().items()
            ]
            amounts = [
                n.row(n.word(f"with the {key}"), self.entry(fields[key])) for key in ("cost", "reward") if key in fields
            ]
            yield n.row(
                n.word("at the rate"), self.entry(fields["rate"]), n.sign(","), self._joined(",", moves), *amounts
            )

    def _conditions(self) -> Iterator[str]:
        n = self.n
        for key, words in (("constraints", "at all times"), ("final", "at the horizon")):
            yield from (n.row(self.entry(entry), n.word(words)) for entry in self._listed(key))
        for name, entry in self._section("prices").items():
            clears = self.entry(entry.mapping()["clears"])
            yield n.row(n.name(name), n.word("is the price at which"), clears, n.sign("="), n.number(0))

    def _limits(self) -> Iterator[str]:
        n = self.n
        for (name, entry), penalty in zip(
            self._section("controls").items(), self.source.definition.nonsmooth.penalties
        ):
            fields = entry.mapping()
            if "bounds" in fields:
                yield n.row(n.name(name), n.sign("in"), self._range(fields["bounds"]))
            if "ball" in fields:
                yield n.row(n.call("norm", n.name(name)), n.sign("<="), self.entry(fields["ball"]))
            if penalty.simplex:
                yield n.row(n.name(name), n.word("lies on the simplex"))

    def _starts(self) -> Iterator[str]:
        n = self.n
        if isinstance(self.sections["initial"].value, str):
            yield n.word("the population starts in its stationary law")
            return
        for part in parts(self.sections["initial"]):
            fields = dict(part.mapping())
            weight, file = fields.pop("weight", None), fields.pop("file", None)
            fields = {name: e for name, e in fields.items() if name in self.sections["states"].mapping()}
            laws = [
                n.row(n.name(name), n.fenced(n.number(0)), n.sign("~" if "(" in str(e.plain()) else "="), self.entry(e))
                for name, e in fields.items()
            ]
            if file:
                laws.append(n.word("starts drawn from a file"))
            yield n.row(self._joined(",", laws), *([n.word("with weight"), self.entry(weight)] if weight else []))

    def _range(self, entry: Entry) -> str:
        items = parts(entry)
        if isinstance(items[0].value, list):
            return self._joined(",", list(map(self._range, items)))
        ends = [self.entry(item) for item in items]
        if items[0].value is None:
            ends[0] = self.n.row(self.n.sign("neg"), ends[0])
        return self.n.fenced(self._joined(",", ends), "[]")

    def _joined(self, sign: str, items: list[str]) -> str:
        return self.n.row(*[piece for item in items for piece in (self.n.sign(sign), item)][1:])

    def entry(self, entry: Entry, place: int = _OR) -> str:
        if isinstance(entry.value, dict):  # the shares of a discrete state's values
            shares = [self.n.row(self.n.word(f"{key} with the share"), self.entry(e)) for key, e in entry.value.items()]
            return self.n.fenced(self._joined(",", shares))
        if isinstance(entry.value, list):
            rows = [parts(row) for row in entry.value]
            if max(len(rows), *map(len, rows)) > _LARGEST_SHOWN:
                return self.n.word(f"(a list of {len(rows)})")
            return self.n.matrix([list(map(self.entry, row)) for row in rows])
        try:
            return self.tree(parse(str(entry.value or "inf").replace(".inf", "inf")), place)
        except InputError:
            return self.n.word(str(entry.value))

    def tree(self, tree: Tree, place: int = _OR) -> str:
        text = self._bare(*tree)
        return self.n.fenced(text) if _BINDING.get(tree[0], _ATOM) < place else text

    def _bare(self, kind: str, *rest: Any) -> str:
        n, tree = self.n, self.tree
        match kind:
            case "number":
                return n.number(rest[0])
            case "name":
                return n.number(math.inf) if rest[0] == "inf" else self._name(rest[0])
            case "negate":
                return n.row(n.sign("neg"), tree(rest[0], _PRODUCT))
            case "sum":
                signed = (
                    (n.sign("-"), tree(t[1], _PRODUCT)) if t[0] == "negate" else (n.sign("+"), tree(t, _SUM))
                    for t in rest[1:]
                )
                return n.row(tree(rest[0], _SUM), *(piece for pair in signed for piece in pair))
            case "product":
                return self._product(rest)
            case "matrix product":
                return n.row(tree(rest[0], _PRODUCT), n.sign("@"), tree(rest[1], _POWER))
            case "power":
                return n.power(tree(rest[0], _ATOM), tree(rest[1], _ATOM if self.flat else _OR))
            case "index":
                return n.index(tree(rest[0], _ATOM), self._joined(",", list(map(tree, rest[1:]))))
            case "slice":
                return self._joined(":", [tree(end) if end else n.row() for end in rest[: 3 if rest[2] else 2]])
            case "compare":
                return n.row(tree(rest[1], _SUM), n.sign(rest[0]), tree(rest[2], _SUM))
            case "call":
                return self._call(rest[0], rest[1:])
        if kind == "and" and all(p[0] == q[0] == "compare" and p[3] is q[2] for p, q in pairwise(rest)):
            return n.row(
                tree(rest[0][2], _SUM),
                *(piece for _, sign, _, right in rest for piece in (n.sign(sign), tree(right, _SUM))),
            )
        operands = [piece for part in rest for piece in (n.word(kind), tree(part, _COMPARE if kind == "not" else _AND))]
        return n.row(*(operands if kind == "not" else operands[1:]))

    def _name(self, name: str) -> str:
        """At the horizon, what varies has T below it, and the time is the horizon itself."""
        if not self._at_end:
            return self.n.name(name)
        if name == "t":
            self._at_end = False
            text, self._at_end = self.entry(self.sections["horizon"], _ATOM), True
            return text
        varies = name in self._section("states") or name in self._section("prices")
        if name in self._section("definitions"):
            varies = any(node.constant is None for node in self.source.scope.fresh().read(Entry(name, "", 0, "")))
        return self.n.below(self.n.name(name), "T") if varies else self.n.name(name)

    def _product(self, factors: tuple[Tree, ...]) -> str:
        n, first = self.n, factors[0]
        if first[0] == "negate":
            return n.row(n.sign("neg"), self._product((first[1], *factors[1:])))
        divided = factors[1][0] == "invert"
        text = self.tree(first, _OR if divided and not self.flat else _PRODUCT)
        for factor in factors[1:]:
            if factor[0] == "invert":
                text = n.fraction(text, self.tree(factor[1], _POWER if self.flat else _OR))
            else:
                numeral = not self.flat and (factor[1] if factor[0] == "power" else factor)[0] == "number"
                text = n.row(text, n.sign("." if numeral else "*"), self.tree(factor, _POWER))
        return text

    def _call(self, name: str, arguments: tuple[Tree, ...]) -> str:
        n, conditions = self.n, [self.tree(part[1]) for part in arguments if part[0] == "given"]
        listed = self._joined(",", [self.tree(part) for part in arguments if part[0] != "given"])
        inner = self._joined("|", [listed, *conditions]) if conditions else listed
        own = name in self.source.scope.series
        if name == "other" and not own:
            return n.row(self.tree(arguments[0], _ATOM), n.sign("'"))
        if name == "pairwise" and not own:
            return n.expected(inner, other=True)
        if name == "abs" and not own:
            return n.fenced(inner, "||")
        return n.expected(inner) if name == "mean" and not own else n.call(name, inner)
