"""The Hamiltonian's derivatives in state, control and law.

With a multiplier for each layer, they are all plain derivatives of one Lagrangian,
    L = H + sum(multiplier * integrand),    H = drift . y + noise : z + cost.
A moment's multiplier is the mean of dL/d(moment); a pair sum's multipliers are pair sums themselves.
"""

from dataclasses import dataclass

from fipde_cli.model.compiler.calculus import partials
from fipde_cli.model.compiler.layers import AGENT, Layer, Lifter, Moments, PairSums
from fipde_cli.model.compiler.terms import ZERO, Term, add, multiply, symbol
from fipde_cli.model.language.definition import Definition


@dataclass(frozen=True)
class Derived:
    """A Hamiltonian with its layers. `inputs` are each layer's integrands, and `multipliers` pair up with them."""

    hamiltonian: Term
    cost: Term
    layers: list[Layer]
    inputs: list[list[Term]]
    multipliers: list[list[Term]]
    sensitivities: list[list[Term]]  # dL/d(symbol), for each layer's symbols
    gradient: list[Term]  # in the states, then the controls


@dataclass(frozen=True)
class Derivation:
    running: Derived
    terminal: Derived
    drift: list[Term]
    noise: list[tuple[int, int, Term]]  # state, Brownian motion, coefficient
    # The entries of z that the gradient needs, as (state, Brownian motion), and their values in the slopes of u.
    z: dict[tuple[int, int], Term]
    slopes: list[tuple[int, int]]  # s_e is the derivative of u[i] in state l
    # The curvature of the cost in each control: at one instant, and what a unit of time adds through the drift.
    curvature: list[Term]
    reach: list[Term]
    quadratic: list[bool]

    @property
    def linear(self) -> list[bool]:
        """For each control, whether the Hamiltonian is linear in it."""
        return [curvature is ZERO for curvature in self.curvature]


def derive(model: Definition, whole_pairs: bool = False) -> Derivation:
    lifter = Lifter(model.leaves, whole_pairs)
    states = [symbol("x", i) for i in range(len(model.states))]
    controls = [symbol("a", i) for i in range(len(model.controls))]
    drift = [lifter.translate(state.drift) for state in model.states]
    noise = [(i, k, lifter.translate(node)) for i, state in enumerate(model.states) for k, node in state.noise.items()]
    cost = lifter.translate(model.running)
    varying = [(i, k, e) for i, k, e in noise if e.has(AGENT + "m")]
    hamiltonian = add(
        cost,
        *(multiply(b, symbol("y", i)) for i, b in enumerate(drift)),
        *(multiply(sigma, symbol("z", entry)) for entry, (_, _, sigma) in enumerate(varying)),
    )
    running = with_law(hamiltonian, cost, lifter, states + controls)
    final = Lifter(model.leaves, whole_pairs)
    terminal_cost = final.translate(model.terminal)

    slopes: dict[tuple[int, int], Term] = {}

    def slope(i: int, along: int) -> Term:
        return slopes.setdefault((i, along), symbol("s", len(slopes)))

    def quadratic_form(coefficients: dict[int, Term], a: Term) -> Term:
        """Of the adjoint's slopes, in the coefficients' derivatives."""
        changes = [(i, partials(e, [a])[0]) for i, e in coefficients.items() if a.name in e.symbols]
        entries = [(i, e) for i, e in changes if e is not ZERO]
        return add(*(multiply(p, q, slope(i, j)) for i, p in entries for j, q in entries))

    z = {(i, k): add(*(multiply(slope(i, j), e) for j, c, e in noise if c == k)) for i, k, _ in varying}
    curvature, reach = [], []
    for a, gradient in zip(controls, running.gradient[len(states) :]):
        columns = sorted({k for _, k, e in varying if a.name in e.symbols})
        through_noise = (quadratic_form({i: e for i, c, e in varying if c == k}, a) for k in columns)
        curvature.append(add(*partials(gradient, [a]), *through_noise))
        reach.append(quadratic_form(dict(enumerate(drift)), a))
    quadratic = [e is not ZERO and a.name not in e.symbols for a, e in zip(controls, curvature)]
    terminal = with_law(terminal_cost, terminal_cost, final, states)
    return Derivation(running, terminal, drift, noise, z, list(slopes), curvature, reach, quadratic)


def with_law(hamiltonian: Term, cost: Term, lifter: Lifter, variables: list[Term]) -> Derived:
    layers, inputs, multipliers = lifter.layers, [], []
    count = 0
    for layer in layers:
        local = not isinstance(layer, Moments)
        inputs.append([*layer.own, *layer.other, *layer.symbols] if isinstance(layer, PairSums) else [*layer.symbols])
        multipliers.append([symbol("q" if local else "l", count + i) for i in range(len(inputs[-1]))])
        count += len(inputs[-1])
    lagrangian = add(hamiltonian, *(multiply(q, e) for qs, es in zip(multipliers, inputs) for q, e in zip(qs, es)))
    sensitivities = [partials(lagrangian, list(layer.symbols.values())) for layer in layers]
    return Derived(hamiltonian, cost, layers, inputs, multipliers, sensitivities, partials(lagrangian, variables))
