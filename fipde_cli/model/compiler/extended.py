"""One agent's problem in a model with constraints, prices, jumps or stopping, as terms.

The agent takes some numbers as given: the prices, the multipliers mu of the constraints G(law) <= 0, the moments of the
law, and those moments' multipliers. The last are the derivatives in the moments of

    L = mu . G  in a game,    L = mu . G + f + b . DV + tr(Sigma D2V) / 2 + sum of rate (jump's cost + change of V)

for the planner. So rates and constraints get their mean-field terms just as drifts do. Costs are as of their own time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

from fipde_cli.model.compiler.agent import agent_terms
from fipde_cli.model.compiler.calculus import partials
from fipde_cli.model.compiler.compiled import CompiledHamiltonian
from fipde_cli.model.compiler.derive import with_law
from fipde_cli.model.compiler.layers import Lifter
from fipde_cli.model.compiler.program import Places
from fipde_cli.model.compiler.terms import ZERO, Term, add, multiply, number, symbol
from fipde_cli.model.language.constraints import Constraint
from fipde_cli.model.language.definition import Definition


@dataclass(frozen=True)
class Terms:
    """The terms before the horizon, or those at it. `groups` has lists of terms by name, as one agent sees them."""

    compiled: CompiledHamiltonian
    places: Places
    groups: dict[str, list[Term]]
    conditions: list[Term]  # what the prices clear, and then the constraints on the law
    own_constraints: list[Constraint]  # as in the group "excess"
    law_constraints: list[Constraint]


def noise_pairs(model: Definition) -> list[tuple[int, int]]:
    """Return the entries (i, j) of the noise's covariance that are not zero, with i <= j."""
    pairs = combinations_with_replacement(range(len(model.states)), 2)
    return [(i, j) for i, j in pairs if model.states[i].noise.keys() & model.states[j].noise.keys()]


def running_terms(model: Definition) -> Terms:
    """The rows of y are the factors of the drift, the covariance, the rates, and the rates times the jumps' costs."""
    lifter = Lifter(model.leaves)
    lift = lifter.translate
    noise = [{k: lift(node) for k, node in state.noise.items()} for state in model.states]
    groups = {
        "drift": [lift(state.drift) for state in model.states],
        "covariance": [
            add(*(multiply(term, noise[j][k]) for k, term in noise[i].items() if k in noise[j]))
            for i, j in noise_pairs(model)
        ],
        "rates": [lift(jump.rate) for jump in model.jumps],
        "cost_rates": [multiply(lift(jump.rate), lift(jump.cost)) for jump in model.jumps],
    }
    factors = [term for group in groups.values() for term in group]
    cost = lift(model.current(model.running))
    hamiltonian = add(cost, *(multiply(term, symbol("y", row)) for row, term in enumerate(factors)))
    groups |= {
        "noise": [term for terms in noise for term in terms.values()],
        "targets": [lift(node) for jump in model.jumps for node in jump.targets.values()],
        "stop": [lift(model.current(model.stop_cost))] if model.stop_cost else [],
    }
    return _terms(model, lifter, cost, hamiltonian, groups, [lift(price.clears) for price in model.prices], False)


def terminal_terms(model: Definition) -> Terms:
    lifter, rate = Lifter(model.leaves), model.nonsmooth.discount
    growth = math.exp(rate * model.horizon) if model.horizon < math.inf else 1.0
    cost = multiply(number(growth), lifter.translate(model.terminal))
    return _terms(model, lifter, cost, cost, {}, [], True)


def with_derivatives(functions: Sequence[Term], variables: Sequence[Term]) -> list[Term]:
    """Return each function, its gradient, and the lower triangle of its Hessian row by row."""
    rows = []
    for function in functions:
        gradient = partials(function, variables)
        rows += [function, *gradient]
        rows += [second for i, slope in enumerate(gradient) for second in partials(slope, variables[: i + 1])]
    return rows


def is_affine(function: Term, variables: Sequence[Term]) -> bool:
    names = {variable.name for variable in variables}
    return all(slope.symbols.isdisjoint(names) for slope in partials(function, variables))


def _terms(
    model: Definition,
    lifter: Lifter,
    cost: Term,
    hamiltonian: Term,
    groups: dict[str, list[Term]],
    clears: list[Term],
    final: bool,
) -> Terms:
    own, on_law = ([c for c in model.constraints if c.final == final and c.on_law == kind] for kind in (False, True))
    groups = groups | {"excess": [lifter.translate(c.excess) for c in own], "own_cost": [cost]}
    limits, numbers = [lifter.translate(c.excess) for c in on_law], len(model.numbers)
    charged = (multiply(symbol("k", numbers + index), limit) for index, limit in enumerate(limits))
    derived = with_law(add(ZERO if model.game else hamiltonian, *charged), cost, lifter, [])
    compiled = CompiledHamiltonian(derived, numbers + len(limits))
    places, rows = agent_terms(derived, compiled.places, [], [term for group in groups.values() for term in group])
    seen = iter(rows)
    groups = {name: [next(seen) for _ in group] for name, group in ({"cost": [cost]} | groups).items()}
    return Terms(compiled, places, groups, clears + limits, own, on_law)
