"""A model's derived equations, as text in the user's own names."""

from collections.abc import Callable, Iterator
from typing import Any

import sympy

from fipde_cli.model.compiler import terms
from fipde_cli.model.compiler.calculus import partials
from fipde_cli.model.compiler.derive import Derivation, Derived, derive
from fipde_cli.model.compiler.layers import Moments, PairSums, primed
from fipde_cli.model.compiler.terms import Term, add, multiply
from fipde_cli.model.language.definition import Definition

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
    "where": lambda margin, x, y: sympy.Function("where")(sympy.Symbol(f"{margin} > 0"), x, y),
}


class _Printer:
    def __init__(self, names: dict[str, str]) -> None:
        self.names = names

    def __call__(self, root: Term) -> str:
        shown: dict[Term, Any] = {}
        for term in terms.in_order([root]):
            if term.arguments:
                form = _ALGEBRA.get(term.operation) or sympy.Function(term.operation)
                shown[term] = form(*(shown[argument] for argument in term.arguments))
            elif term.name:
                name = self.names[term.name[1:]] + "'" if term.name[0] == "o" else self.names.get(term.name, term.name)
                shown[term] = sympy.Symbol(name)
            else:
                whole = abs(term.value) < 1e6 and term.value.is_integer()
                shown[term] = sympy.Integer(term.value) if whole else sympy.Float(term.value, 12)
        return sympy.sstr(shown[root], full_prec=False).replace("**", "^")


def equations(model: Definition) -> Iterator[tuple[str, list[str]]]:
    """Titled groups of lines."""
    d, states = derive(model), model.state_names
    show = _printer(model, d, d.running)
    noise = {i: "".join(f" + ({show(e)}) dW{k + 1}" for j, k, e in d.noise if j == i) for i in range(len(states))}
    yield "Dynamics", [f"d{name} = ({show(b)}) dt{noise[i]}" for i, (name, b) in enumerate(zip(states, d.drift))]
    yield "Hamiltonian", [f"H = {show(d.running.hamiltonian)}"]
    yield (
        "Terms of the law (E averages over the population; a prime marks the other agent)",
        list(_law(d.running, show)),
    )
    slopes = [f"{show(terms.symbol('z', row))} = {show(e)}" for row, e in enumerate(d.z.values())]
    adjoint = [f"(d/dt + L) u_{name} = -({show(e)})" for name, e in zip(states, d.running.gradient)]
    yield "Adjoint equations (L is the generator of the dynamics)", adjoint + slopes
    final = _printer(model, d, d.terminal)
    conditions = [f"u_{name} = {final(e)}" for name, e in zip(states, d.terminal.gradient)]
    yield f"At the final time t = {model.horizon:g}", [*conditions, *_law(d.terminal, final)]
    gradient = d.running.gradient[len(states) :]
    yield "Gradient of the smooth cost", [f"dJ/d{name} = {show(e)}" for name, e in zip(model.controls, gradient)]


def _printer(model: Definition, d: Derivation, part: Derived) -> _Printer:
    states = model.state_names
    groups = {
        "x": states,
        "a": model.controls,
        "k": list(model.parameters),
        "y": [f"u_{name}" for name in states],
        "z": [f"Z_{states[i]}_W{k + 1}" for i, k in d.z],
        "s": [f"du_{states[i]}/d{states[j]}" for i, j in d.slopes],
    }
    names = {f"{letter}{index}": name for letter, group in groups.items() for index, name in enumerate(group)}
    # Braces cannot occur in a user's names, so these never clash with them.
    for layer, multipliers in zip(part.layers, part.multipliers):
        names |= {s.name: f"{s.name[0].upper()}{{{int(s.name[1:]) + 1}}}" for s in layer.symbols.values()}
        names |= {s.name: f"R{{{int(s.name[1:]) + 1}}}" for s in multipliers}
    return _Printer(names)


def _law(part: Derived, show: _Printer) -> Iterator[str]:
    for layer, multipliers, sensitivities in zip(part.layers, part.multipliers, part.sensitivities):
        if isinstance(layer, Moments):
            yield from (f"{show(mean)} = E[{show(e)}]" for e, mean in layer.symbols.items())
            yield from (f"{show(m)} = E[{show(e)}]" for m, e in zip(multipliers, sensitivities))
        elif isinstance(layer, PairSums):
            yield from _pair_terms(layer, multipliers, sensitivities, show)


def _pair_terms(layer: PairSums, multipliers: list[Term], sensitivities: list[Term], show: _Printer) -> Iterator[str]:
    def swapped(e: Term) -> Term:
        others = {name: name[1:] if name[0] == "o" else f"o{name}" for name in e.symbols if name[0] in "oxapyzq"}
        return terms.substitute(e, {name: terms.named(other) for name, other in others.items()})

    for charge, total in layer.symbols.items():
        yield f"{show(total)} = E[{show(multiply(layer.core, swapped(charge)))}]"
    coupling = add(*(multiply(slope, swapped(charge)) for slope, charge in zip(sensitivities, layer.symbols)))
    parts = [
        *(multiply(slope, coupling) for slope in partials(layer.core, layer.own)),
        *(swapped(multiply(slope, coupling)) for slope in partials(layer.core, list(map(primed, layer.other)))),
        *(swapped(multiply(layer.core, slope)) for slope in sensitivities),
    ]
    yield from (f"{show(multiplier)} = E[{show(term)}]" for multiplier, term in zip(multipliers, parts))
