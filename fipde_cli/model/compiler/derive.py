"""The Hamiltonian's derivatives in state, control and law.

With a multiplier for each layer of `symbolic`, they are all plain derivatives of one Lagrangian,
    L = H + sum(multiplier * integrand),    H = drift . y + noise : z + cost.
A moment's multiplier is the mean of dL/d(moment); a pair sum's multipliers are pair sums themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from fipde_cli.model.compiler.symbolic import Expr, Lifter, Moments, PairSums, symbol
from fipde_cli.model.language.definition import Definition


@dataclass(frozen=True)
class Derived:
    """A Hamiltonian with its layers. `inputs` are each layer's integrands, and `multipliers` pair up with them."""

    hamiltonian: Expr
    cost: Expr
    layers: list[Moments | PairSums]
    inputs: list[list[Expr]]
    multipliers: list[list[Expr]]
    sensitivities: list[list[Expr]]  # dL/d(symbol), for each layer's symbols
    gradient: list[Expr]  # in the states, then the controls


@dataclass(frozen=True)
class Derivation:
    running: Derived
    terminal: Derived
    drift: list[Expr]
    noise: list[tuple[int, int, Expr]]  # state, Brownian motion, coefficient
    # The entries of z that the gradient needs, as (state, Brownian motion), and their values in the slopes of u.
    z: dict[tuple[int, int], Expr]
    slopes: list[tuple[int, int]]  # s_e is the derivative of u[i] in state l
    # The curvature of the cost in each control: at one instant, and what a unit of time adds through the drift.
    curvature: list[Expr]
    reach: list[Expr]
    quadratic: list[bool]


def derive(model: Definition) -> Derivation:
    lifter = Lifter()
    states = [symbol("x", i) for i in range(len(model.states))]
    controls = [symbol("a", i) for i in range(len(model.controls))]
    drift = [lifter.translate(state.drift) for state in model.states]
    noise = [(i, k, lifter.translate(node)) for i, state in enumerate(model.states) for k, node in state.noise.items()]
    cost = lifter.translate(model.running)
    varying = [(i, k, e) for i, k, e in noise if any(s.name[0] in "xamp" for s in e.free_symbols)]
    hamiltonian = sympy.Add(
        cost,
        *(b * symbol("y", i) for i, b in enumerate(drift)),
        *(sigma * symbol("z", entry) for entry, (_, _, sigma) in enumerate(varying)),
    )
    running = _with_law(hamiltonian, cost, lifter, states + controls)
    final = Lifter()
    payoff = final.translate(model.terminal)

    slopes: dict[tuple[int, int], Expr] = {}

    def slope(i: int, along: int) -> Expr:
        return slopes.setdefault((i, along), symbol("s", len(slopes)))

    def quadratic_form(vector: dict[int, Expr]) -> Expr:
        entries = [(i, e) for i, e in vector.items() if e != 0]
        return sympy.Add(*(p * q * slope(i, j) for i, p in entries for j, q in entries))

    z = {(i, k): sympy.Add(*(slope(i, j) * e for j, c, e in noise if c == k)) for i, k, _ in varying}
    curvature, reach = [], []
    for a, gradient in zip(controls, running.gradient[len(states) :]):
        columns = {k for _, k, e in varying if a in e.free_symbols}
        through_noise = (quadratic_form({i: e.diff(a) for i, c, e in varying if c == k}) for k in sorted(columns))
        curvature.append(sympy.Add(*partials(gradient, [a]), *through_noise))
        reach.append(quadratic_form({i: b.diff(a) for i, b in enumerate(drift) if a in b.free_symbols}))
    quadratic = [e != 0 and a not in e.free_symbols for a, e in zip(controls, curvature)]
    terminal = _with_law(payoff, payoff, final, states)
    return Derivation(running, terminal, drift, noise, z, list(slopes), curvature, reach, quadratic)


def partials(expression: Expr, variables: Sequence[Expr]) -> list[Expr]:
    """Differentiates only the terms that hold each variable, which matters with hundreds of them."""
    terms = [(term, term.free_symbols) for term in sympy.Add.make_args(expression)]
    return [sympy.Add(*(term.diff(v) for term, symbols in terms if v in symbols)) for v in variables]


def _with_law(hamiltonian: Expr, cost: Expr, lifter: Lifter, variables: list[Expr]) -> Derived:
    layers, inputs, multipliers = lifter.layers, [], []
    count = 0
    for layer in layers:
        pair = isinstance(layer, PairSums)
        inputs.append([*layer.own, *layer.other, *layer.symbols] if isinstance(layer, PairSums) else [*layer.symbols])
        multipliers.append([symbol("q" if pair else "l", count + i) for i in range(len(inputs[-1]))])
        count += len(inputs[-1])
    lagrangian = sympy.Add(hamiltonian, *(q * e for qs, es in zip(multipliers, inputs) for q, e in zip(qs, es)))
    sensitivities = [partials(lagrangian, list(layer.symbols.values())) for layer in layers]
    return Derived(hamiltonian, cost, layers, inputs, multipliers, sensitivities, partials(lagrangian, variables))
