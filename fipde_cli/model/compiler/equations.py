"""A model's derived equations in the user's own names, as text or as LaTeX."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter

from fipde_cli.model.compiler import terms
from fipde_cli.model.compiler.calculus import partials
from fipde_cli.model.compiler.derive import Derivation, Derived, derive
from fipde_cli.model.compiler.layers import Density, Layer, Moments, PairSums, primed
from fipde_cli.model.compiler.terms import Term, add, multiply
from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import walk
from fipde_cli.model.language.latex import operator
from fipde_cli.model.language.notation import Latex, Text

_MOST_WRITTEN = 2000  # distinct terms of a model. The equations of a larger one fill pages, and take SymPy seconds.

# SymPy only tidies sums and products for the eye. Functions stay opaque to it, so their arguments keep their form.
_ALGEBRA: dict[str, Callable[..., Any]] = {
    "add": sympy.Add,
    "multiply": sympy.Mul,
    "gate": sympy.Mul,
    "negative": lambda x: -x,
    "divide": lambda x, y: x / y,
    "square": lambda x: x**2,
    "power": lambda x, y: x**y,
    "lowered": lambda x, y, higher: x**y,
    "lookup": lambda table, x: sympy.Function(str(table))(x),
}


class _LatexPrinter(LatexPrinter):
    def _hprint_Function(self, name: str) -> str:
        """A data function has the user's own name, which SymPy would not escape."""
        return str(super()._hprint_Function(name)) if name.isascii() and name.isalpha() else operator(name)


class _Printer:
    """Each symbol's name is its own text in the notation. Means are written out, and pair sums are named."""

    def __init__(self, model: Definition, d: Derivation, part: Derived, notation: Text, first_pair: int) -> None:
        self.model, self.n = model, notation
        states = list(map(self.name, model.state_names))
        unknown = "V" if model.needs_cells else "u"
        self.adjoints = [self._partial(unknown, s) if model.needs_cells else self._below(unknown, s) for s in states]
        groups = {
            "x": states,
            "a": list(map(self.name, model.controls)),
            "k": list(map(self.name, model.parameters)),
            "y": self.adjoints,
            "z": [self._below("Z", f"{states[i]},{k + 1}") for i, k in d.z],
            "s": [self._partial(self.adjoints[i], states[j]) for i, j in d.slopes],
        }
        self.symbols = {
            f"{kind}{i}": sympy.Symbol(text) for kind, group in groups.items() for i, text in enumerate(group)
        }
        self.varying = {symbol for name, symbol in self.symbols.items() if name[0] != "k"}
        self.constants, self.others = set(self.symbols.values()) - self.varying, set[Any]()
        self.definitions: list[str] = []
        self.pairs = first_pair
        for layer in part.layers:
            self._name_symbols(layer)
        for layer, multipliers, slopes in reversed(list(zip(part.layers, part.multipliers, part.sensitivities))):
            self.symbols |= {m.name: value for m, value in zip(multipliers, self._multipliers(layer, slopes))}

    def name(self, name: str) -> str:
        main, _, place = name.partition("[")
        return self.n.index(self.n.name(main), place[:-1]) if place else self.n.name(main)

    def _below(self, main: str, below: str) -> str:
        return self.n.index(main, below) if isinstance(self.n, Latex) else f"{main}_{below}"

    def _partial(self, of: str, by: str) -> str:
        return rf"\partial_{{{by}}} {of}" if isinstance(self.n, Latex) else f"(d{of}/d{by})"

    def __call__(self, root: Term) -> str:
        return self.written(self.expression(root))

    def written(self, expression: Any) -> str:
        expression = self._ordered(sympy.sympify(expression))
        if isinstance(self.n, Latex):
            names = {symbol: symbol.name for symbol in expression.free_symbols}
            return str(
                _LatexPrinter({"order": "none", "symbol_names": names, "mul_symbol": r"\, "}).doprint(expression)
            )
        return str(sympy.sstr(expression, order="none", full_prec=False)).replace("**", "^")

    def _ordered(self, e: Any) -> Any:
        """A sum starts with its positive terms, and a product with its constants."""
        if not e.args:
            return e
        if e.is_Add:
            parts = sorted(e.as_ordered_terms(), key=lambda term: term.as_coeff_Mul()[0].is_negative)
        elif e.is_Mul:
            parts = sorted(e.args, key=lambda f: (not f.is_Number, not f.free_symbols <= self.constants, f.is_Add))
        else:
            parts = e.args
        return e.func(*map(self._ordered, parts), evaluate=False)

    def expression(self, root: Term) -> Any:
        shown: dict[Term, Any] = {}
        for term in terms.in_order([root]):
            arguments = [shown[argument] for argument in term.arguments]
            if term.operation == "where":
                test = self._atom(f"{self.written(arguments[0])} > 0", True)
                self.others |= {test} if term.arguments[0].has("o") else set()
                shown[term] = sympy.Function("where")(test, *arguments[1:])
            elif arguments:
                shown[term] = (_ALGEBRA.get(term.operation) or sympy.Function(term.operation))(*arguments)
            elif term.series or term.name:
                shown[term] = sympy.Symbol(term.series.name) if term.series else self._symbol(term.name)
            else:
                simple = abs(term.value) < 1e6 and (2 * term.value).is_integer()
                shown[term] = sympy.Rational(term.value) if simple else sympy.Float(term.value, 12)
        return shown[root]

    def _symbol(self, name: str) -> Any:
        if name[0] == "o":
            return self._of_the_other(self._symbol(name[1:]))
        return self.symbols.get(name, sympy.Symbol(name))

    def _of_the_other(self, expression: Any) -> Any:
        form = "{{{}}}'" if isinstance(self.n, Latex) else "{}'"
        changes = {s: self._atom(form.format(s.name), True) for s in expression.free_symbols & self.varying}
        self.others |= set(changes.values())
        return expression.xreplace(changes)

    def _atom(self, text: str, varies: bool) -> Any:
        self.varying |= {sympy.Symbol(text)} if varies else set()
        return sympy.Symbol(text)

    def _mean(self, expression: Any) -> Any:
        return self._atom(self.n.expected(self.written(expression)), False)

    def _linear_mean(self, expression: Any) -> Any:
        """Term by term, so that what cancels in the mean goes."""
        pairs = (
            term.as_independent(*self.varying, as_Add=False)
            for term in sympy.Add.make_args(sympy.expand_mul(expression))
        )
        return sympy.Add(*(shared * (self._mean(own) if own.free_symbols else own) for shared, own in pairs))

    def _over_others(self, term: Term) -> Any:
        inner = sympy.factor_terms(self.expression(term))
        own, theirs = inner.as_independent(*self.others, as_Add=False)
        return own * (
            self._atom(self.n.expected(self.written(theirs), other=True), True) if theirs.free_symbols else theirs
        )

    def _weighted_density(self, layer: Density, term: Term) -> Any:
        """The density of the layer's states, times the term's conditional mean given those states."""
        weight, states = self.expression(term), ", ".join(self.name(self.model.state_names[i]) for i in layer.states)
        if len(layer.states) < len(self.model.states) and weight.free_symbols & self.varying:
            weight = self._atom(self.n.expected(f"{self.written(weight)} | {states}"), True)
        return weight * self._atom(self.n.call("density", states), True)

    def _name_symbols(self, layer: Layer) -> None:
        for integrand, symbol in layer.symbols.items():
            if isinstance(layer, Moments):
                self.symbols[symbol.name] = self._mean(self.expression(integrand))
            elif isinstance(layer, Density):
                self.symbols[symbol.name] = self._weighted_density(layer, integrand)
            else:
                self.pairs += 1
                self.symbols[symbol.name] = self._atom(
                    self._below(r"\mathcal{P}" if isinstance(self.n, Latex) else "pair", str(self.pairs)), True
                )
                self.definitions.append(f"{self(symbol)} = {self.written(self._over_others(layer.core))}")

    def _multipliers(self, layer: Layer, slopes: list[Term]) -> Iterator[Any]:
        cares = 0 if self.model.game else 1  # whether an agent minds what it does to the others
        if isinstance(layer, Moments):
            yield from (cares * self._linear_mean(self.expression(slope)) for slope in slopes)
        elif isinstance(layer, Density):
            yield cares * self._weighted_density(layer, slopes[0])
        else:
            (weight,) = slopes
            yield from (self.expression(weight) * self._over_others(e) for e in partials(layer.core, layer.own))
            felt = [*partials(layer.core, list(map(primed, layer.other))), layer.core]
            yield from (cares * self._over_others(_swapped(multiply(weight, e))) for e in felt)


def _swapped(e: Term) -> Term:
    others = {name: name[1:] if name[0] == "o" else f"o{name}" for name in e.symbols if name[0] in "oxapyzq"}
    return terms.substitute(e, {name: terms.named(other) for name, other in others.items()})


def equations(model: Definition, notation: Text) -> Iterator[tuple[str, list[str]]]:
    """Titled groups of lines."""
    if model.maximised:
        words = "The equations below minimise a cost, which is minus the reward."
        yield "Signs", [notation.word(words).strip()]
    if model.extended:
        yield from _generator_equations(model, notation)
        return
    if (size := sum(1 for _ in walk(model.expressions))) > _MOST_WRITTEN:
        yield "Derived equations", [notation.word(f"They are left out, since the model has {size} terms.").strip()]
        return
    d, n = derive(model, whole_pairs=True), notation
    show = _Printer(model, d, d.running, n, 0)
    final = _Printer(model, d, d.terminal, n, show.pairs)
    clock = r"\partial_t" if isinstance(n, Latex) else "d/dt"
    yield "Sums over pairs (a prime marks the other agent)", show.definitions + final.definitions
    if model.needs_cells:
        own, last = (_agents_cost(part) for part in (d.running, d.terminal))
        rate = " + ".join([show(own), *_nonsmooth_costs(model, show)])
        lowest = (
            rf"\min_a \left[ L V + {rate} \right]"
            if isinstance(n, Latex)
            else f"min over the controls of [L V + {rate}]"
        )
        yield "One agent's value (L is the generator of the dynamics)", [f"-({clock}) V = {lowest}"]
        yield f"At the final time t = {model.horizon:g}", [f"V = {final(last)}"]
        yield (
            "The density (L* is the transpose of L)",
            [f"({clock}) {n.name('density')} = {'L^*' if isinstance(n, Latex) else 'L*'} {n.name('density')}"],
        )
        return
    yield "Hamiltonian", [f"H = {show(d.running.hamiltonian)}"]
    if costs := _nonsmooth_costs(model, show):
        yield "The control minimises H with its nonsmooth cost, by the proximal map", [" + ".join(["H", *costs])]
    slopes = [f"{show(terms.symbol('z', row))} = {show(e)}" for row, e in enumerate(d.z.values())]
    adjoint = [
        f"({clock} + L) {u} = {show.written(-show.expression(e))}" for u, e in zip(show.adjoints, d.running.gradient)
    ]
    yield "Adjoint equations (L is the generator of the dynamics)", adjoint + slopes
    yield (
        f"At the final time t = {model.horizon:g}",
        [f"{u} = {final(e)}" for u, e in zip(show.adjoints, d.terminal.gradient)],
    )
    gradient = zip(map(show.name, model.controls), d.running.gradient[len(model.states) :])
    yield (
        "Gradient of the smooth cost",
        [f"{n.fraction('dJ', f'd {a}' if isinstance(n, Latex) else f'd{a}')} = {show(e)}" for a, e in gradient],
    )


def _nonsmooth_costs(model: Definition, show: _Printer) -> list[str]:
    n, names, costs = show.n, list(map(show.name, model.controls)), []
    rate = model.nonsmooth.discount
    weight = n.row(n.call("exp", n.row(n.number(-rate), n.sign("*"), "t")), n.sign("*")) if rate else ""
    for penalty in model.nonsmooth.penalties:
        own = names[penalty.rows]
        forms = [(size, n.fenced(name, "||")) for size, name in zip(model.nonsmooth.l1[penalty.rows], own)]
        forms.append((penalty.l2, n.call("norm", ", ".join(own))))
        forms += [(penalty.entropy, n.row(name, n.sign("*"), n.call("log", name))) for name in own]
        costs += [n.row(weight, n.number(size), n.sign("*"), form) for size, form in forms if size]
    return costs


def _agents_cost(part: Derived) -> Term:
    """With what the planner charges for the effect on the others. In a pair sum, that is the term of its charge."""
    charged = zip(part.layers, part.multipliers, part.inputs)
    return add(
        part.cost, *(q[-1] if isinstance(layer, PairSums) else add(*map(multiply, q, e)) for layer, q, e in charged)
    )


def _generator_equations(model: Definition, n: Text) -> Iterator[tuple[str, list[str]]]:
    latex, endless = isinstance(n, Latex), model.horizon == math.inf
    clock, star, rho = (r"\partial_t", "L^*", r"\rho") if latex else ("(d/dt)", "L*", "rho")
    moving = not endless or (model.mean_field and not model.stationary)
    value = "V" if "V" not in (*model.state_names, *model.parameters) else r"\mathcal{V}" if latex else "Value"
    parts = [f"{rho} V"] * bool(model.nonsmooth.discount) + [f"- {clock} V"] * moving
    left = n.word("average cost").strip() if model.averaged else " ".join(parts) or "0"
    right = r"\min_a \left[ L V + f \right]" if latex else "min over the allowed controls of [L V + f]"
    lines = [f"{left} = {right if model.controls else 'L V + f'}"]
    if model.stop_cost:
        words = "where going on costs less than stopping, and elsewhere the value is the cost of stopping"
        lines.append(n.word(words).strip())
    lines[0] = re.sub(r"\bV\b", lambda _: value, lines[0])
    rate = ", rho the discount rate" if model.nonsmooth.discount else ""
    others = ", with what it costs the others" if model.mean_field and not model.game else ""
    yield f"One agent's value (L is the generator{rate}, and f the rate of all its costs{others})", lines
    density = n.name("density")
    yield (
        "The density (L* is the transpose of L)",
        [f"{'0' if model.stationary else f'{clock} {density}'} = {star} {density}"],
    )
