"""A model's derived equations, as text in the user's own names."""

from collections.abc import Iterator

import sympy
from sympy.printing.str import StrPrinter

from fipde_cli.model.compiler.derive import Derivation, Derived, derive, partials
from fipde_cli.model.compiler.symbolic import Expr, Moments, PairSums, primed
from fipde_cli.model.language.definition import Definition


class _Printer(StrPrinter):
    def __init__(self, names: dict[str, str]) -> None:
        super().__init__()
        self.names = names

    def _print_Symbol(self, e: Expr) -> str:
        return self.names[e.name[1:]] + "'" if e.name[0] == "o" else self.names.get(e.name, e.name)

    def _print_Power(self, e: Expr) -> str:
        return "**".join(self.parenthesize(argument, 70, strict=True) for argument in e.args[:2])

    _print_Lowered = _print_Power

    def _print_Magnitude(self, e: Expr) -> str:
        return f"abs({self._print(e.args[0])})"

    def _print_Where(self, e: Expr) -> str:
        return f"where({self._print(e.args[0])} > 0, {self.stringify(e.args[1:], ', ')})"

    def _print_Float(self, e: Expr) -> str:
        return f"{float(e):.12g}"

    def __call__(self, e: Expr) -> str:
        e = sympy.sympify(e)
        whole = {f: sympy.Integer(int(f)) for f in e.atoms(sympy.Float) if abs(f) < 1e6 and f == float(int(f))}
        return self.doprint(e.xreplace(whole)).replace("**", "^")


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
    slopes = [f"{show(sympy.Symbol(f'z{row}'))} = {show(e)}" for row, e in enumerate(d.z.values())]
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
        else:
            yield from _pair_terms(layer, multipliers, sensitivities, show)


def _pair_terms(layer: PairSums, multipliers: list[Expr], sensitivities: list[Expr], show: _Printer) -> Iterator[str]:
    def swapped(e: Expr) -> Expr:
        agents = {s: primed(s) for s in e.free_symbols if s.name[0] in "xapyzq"}
        return e.xreplace(agents | {s: sympy.Symbol(s.name[1:]) for s in e.free_symbols if s.name[0] == "o"})

    for charge, total in layer.symbols.items():
        yield f"{show(total)} = E[{show(layer.core * swapped(charge))}]"
    coupling = sympy.Add(*(slope * swapped(charge) for slope, charge in zip(sensitivities, layer.symbols)))
    terms = [
        *(slope * coupling for slope in partials(layer.core, layer.own)),
        *(swapped(slope * coupling) for slope in partials(layer.core, list(map(primed, layer.other)))),
        *(swapped(layer.core * slope) for slope in sensitivities),
    ]
    yield from (f"{show(multiplier)} = E[{show(term)}]" for multiplier, term in zip(multipliers, terms))
