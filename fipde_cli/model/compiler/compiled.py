"""The programs of a model.

A pointwise program reads `c, x, a, w, y, z, s`. `c` holds t, dt, the parameters, moments and their multipliers;
`w` holds pair sums and their multipliers; `s` holds slopes of the adjoint.
"""

from dataclasses import dataclass
from functools import cached_property

from fipde_cli.model.compiler.agent import agent_program, chain_program
from fipde_cli.model.compiler.calculus import partials
from fipde_cli.model.compiler.derive import Derived, derive
from fipde_cli.model.compiler.layers import Density, Layer, Moments, PairSums, primed
from fipde_cli.model.compiler.pairs import PairProgram, pair_program
from fipde_cli.model.compiler.program import Places, Program
from fipde_cli.model.compiler.terms import ONE, STEP, TIME, ZERO, Term, add, multiply, number, symbol
from fipde_cli.model.language.definition import Definition

FIRST_PARAMETER = 2  # among a program's scalars, after the time and the step
_MOST_KEPT = 16  # compiled models, which bounds the memory of a long session


@dataclass(frozen=True)
class MomentPlan:
    first: int  # where its moments are in c, with their multipliers after them
    forward: Program
    backward: Program
    terms: tuple[list[Term], list[Term]]  # of those two, for a law whose points have weights


@dataclass(frozen=True)
class DensityPlan:
    first: int  # where it is in w, with its multiplier after it
    states: tuple[int, ...]
    covector: Program
    condition: Program | None


@dataclass(frozen=True)
class PairPlan:
    first: int  # where its sums are in w, with their multipliers after them
    layer: PairSums
    inputs: Program
    covector: Program
    values: PairProgram
    slopes: PairProgram  # the core, then its slope in each of the agent's own variables
    transposed: PairProgram  # the same with the two agents exchanged


Plan = MomentPlan | PairPlan | DensityPlan


class CompiledHamiltonian:
    def __init__(self, derived: Derived, parameters: int) -> None:
        self.derived = d = derived
        scalars, rows = [TIME, STEP, *(symbol("k", i) for i in range(parameters))], list[Term]()
        for layer, multipliers in zip(d.layers, d.multipliers):
            (scalars if isinstance(layer, Moments) else rows).extend([*layer.symbols.values(), *multipliers])
        self.places = Places(*({s.name: i for i, s in enumerate(group)} for group in (scalars, rows)))
        self.layers = list(map(self._plan, d.layers, d.inputs, d.sensitivities))
        self.cost, self.gradient = self.places.program(sums=[d.cost]), self.places.program(d.gradient)
        read = {name for sensitivities in d.sensitivities for term in sensitivities for name in term.symbols}
        self.reads = [[int(name[1:]) for name in read if name[0] == letter] for letter in "yz"]

    @cached_property
    def costs(self) -> Program:
        return self.places.program([self.derived.cost])

    def _plan(self, layer: Layer, inputs: list[Term], sensitivities: list[Term]) -> Plan:
        first, places = next(iter(layer.symbols.values())).name, self.places
        if isinstance(layer, Moments):
            forward, backward = places.program(sums=inputs), places.program(sums=sensitivities)
            return MomentPlan(places.scalars[first], forward, backward, (inputs, sensitivities))
        if isinstance(layer, Density):
            condition = None if inputs == [ONE] else places.program(inputs)
            return DensityPlan(places.rows[first], layer.states, places.program(sensitivities), condition)
        core, own, others, charges = layer.core, layer.own, list(map(primed, layer.other)), len(layer.symbols)
        return PairPlan(
            places.rows[first],
            layer,
            places.program(inputs),
            places.program(sensitivities),
            pair_program([core], own, others, charges, places.scalars),
            pair_program([core, *partials(core, own)], own, others, charges, places.scalars),
            pair_program([core, *partials(core, others)], others, own, charges, places.scalars),
        )


class Compiled:
    def __init__(self, model: Definition) -> None:
        self.derivation = d = derive(model)
        self.running, self.terminal = (CompiledHamiltonian(h, len(model.numbers)) for h in (d.running, d.terminal))

    @cached_property
    def advance(self) -> Program:
        """An Euler step, which takes the Brownian increments as y, and the sum of the running cost."""
        d = self.derivation
        moves = [[symbol("x", i), multiply(STEP, b)] for i, b in enumerate(d.drift)]
        for i, brownian, sigma in d.noise:
            moves[i].append(multiply(sigma, symbol("y", brownian)))
        return self.running.places.program([add(*parts) for parts in moves], [d.running.cost])

    @cached_property
    def stage(self) -> Program:
        """The drift, the running cost, and what the Brownian increments in y add to each state."""
        d, states = self.derivation, range(len(self.derivation.drift))
        noise = [add(*(multiply(sigma, symbol("y", k)) for j, k, sigma in d.noise if j == i)) for i in states]
        return self.running.places.program([*d.drift, d.running.cost, *noise])

    @cached_property
    def ending(self) -> Program:
        """The terminal cost and its gradient."""
        terminal = self.derivation.terminal
        return self.terminal.places.program([terminal.cost, *terminal.gradient[: len(self.derivation.drift)]])

    @cached_property
    def coefficients(self) -> Program:
        return self.running.places.program([*self.derivation.drift, *(sigma for _, _, sigma in self.derivation.noise)])

    @cached_property
    def motion(self) -> Program:
        """A row per state for the drift, for the variance of its own noise, and for each noise that states share."""
        d, states = self.derivation, range(len(self.derivation.drift))
        noises = [{i: e for i, j, e in d.noise if j == k} for k in sorted({k for _, k, _ in d.noise})]
        own = [add(*(multiply(noise[i], noise[i]) for noise in noises if noise.keys() == {i})) for i in states]
        shared = [noise.get(i, ZERO) for noise in noises if len(noise) > 1 for i in states]
        return self.running.places.program([*d.drift, *own, *shared])

    @cached_property
    def volatility(self) -> Program:
        return self.running.places.program(list(self.derivation.z.values()))

    @cached_property
    def curvature(self) -> Program:
        return self.running.places.program([*self.derivation.curvature, *self.derivation.reach])

    @cached_property
    def characteristics(self) -> Program:
        """One agent's drift, running cost, noise, and the derivative of each controlled noise along itself.

        The drift gives up half of that derivative, as in Stratonovich's form.
        """
        d, corrections = self.derivation, []
        drift, states = list(d.drift), [symbol("x", i) for i in range(len(d.drift))]
        for i, brownian, sigma in d.noise:
            slopes = partials(sigma if sigma.has("a") else ZERO, states)
            corrections.append(add(*(multiply(slopes[j], other) for j, k, other in d.noise if k == brownian)))
            drift[i] = add(drift[i], multiply(number(-0.5), corrections[-1]))
        rows = [sigma for _, _, sigma in d.noise] + (
            corrections if any(sigma.has("a") for _, _, sigma in d.noise) else []
        )
        return agent_program(d.running, self.running.places, drift, rows)

    @cached_property
    def chain_coefficients(self) -> Program:
        """One agent's drift, running cost, and the variance of each state."""
        return agent_program(self.derivation.running, self.running.places, self.derivation.drift, self._variances)

    @cached_property
    def chain_hamiltonian(self) -> Program:
        return chain_program(self.derivation.running, self.running.places, self.derivation.drift, self._variances)

    @cached_property
    def _variances(self) -> list[Term]:
        d = self.derivation
        return [add(*(multiply(e, e) for j, _, e in d.noise if j == i)) for i in range(len(d.drift))]

    @cached_property
    def terminal_cost(self) -> Program:
        """One agent's terminal cost."""
        return agent_program(self.derivation.terminal, self.terminal.places)


_kept: dict[str, Compiled] = {}


def compile_model(model: Definition) -> Compiled:
    """Parameter values are arguments of the programs, so models that differ only in them share one entry."""
    structure = [
        [len(model.numbers), len(model.controls), model.running.digest, model.terminal.digest, model.leaves],
        [list(state.noise) for state in model.states],
        [node.digest for node in model.dynamics],
    ]
    key = repr(structure)
    compiled = _kept.get(key) or Compiled(model)
    if len(_kept) >= _MOST_KEPT:
        _kept.clear()
    return _kept.setdefault(key, compiled)
