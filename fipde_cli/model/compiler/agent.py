"""The problem of one agent within a given law, as programs.

Beside its own cost the agent pays for what it does to the others: each moment's multiplier times its share of that
moment, and likewise for pair sums. Pair sums are given at a point, and continued to first order around it.
"""

from collections.abc import Sequence

from fipde_cli.model.compiler import terms
from fipde_cli.model.compiler.derive import Derived
from fipde_cli.model.compiler.layers import PairSums
from fipde_cli.model.compiler.program import Places, Program
from fipde_cli.model.compiler.terms import Term, add, multiply, subtract


def agent_program(derived: Derived, places: Places, drift: Sequence[Term] = (), noise: Sequence[Term] = ()) -> Program:
    """Rows of the drift, the cost and the noise. It reads the rows of `Hamiltonian.mean_field_terms`."""
    places, rows = agent_terms(derived, places, drift, noise)
    return places.program(rows)


def chain_program(derived: Derived, places: Places, drift: Sequence[Term], variances: Sequence[Term]) -> Program:
    """Return the Hamiltonian of the chain on cells. It reads the mean-field terms, the rows of
    `kernels.markov_chain.slopes`, and then each axis's least speed.

    One more scalar is the highest rate of jumps that a controlled noise is credited with. Beyond it, the drift along
    that axis is scaled down with the variance, since their ratio decides where the jumps lead.
    """
    places, own = agent_terms(derived, places, drift, variances)
    states, parts = len(drift), [own[len(drift)]]
    added = {f"r{row}": row for row in range(len(places.rows), len(places.rows) + 5 * states)}
    given = list(map(terms.named, added))
    for axis, (b, variance) in enumerate(zip(own, own[states + 1 :])):
        slope, second_difference, rough, inverse_width = given[4 * axis : 4 * axis + 4]
        least = given[4 * states + axis]
        spread = multiply(variance, inverse_width)
        excess = terms.apply("max", subtract(terms.apply("max", terms.apply("abs", b), least), spread), terms.ZERO)
        moves = [multiply(b, slope), multiply(spread, second_difference), multiply(excess, rough)]
        if variance.has("a"):
            most = terms.divide(terms.named("fastest"), inverse_width)
            moves = [multiply(add(*moves), terms.divide(most, terms.apply("max", spread, most)))]
        parts += moves
    return Places({**places.scalars, "fastest": len(places.scalars)}, {**places.rows, **added}).program([add(*parts)])


def agent_terms(
    derived: Derived, places: Places, drift: Sequence[Term], noise: Sequence[Term]
) -> tuple[Places, list[Term]]:
    rows, continued, cost = dict(places.rows), dict[str, Term](), [derived.cost]

    def next_row() -> Term:
        rows[name := f"r{len(rows)}"] = len(rows)
        return terms.named(name)

    for layer, inputs, multipliers in zip(derived.layers, derived.inputs, derived.multipliers):
        if not isinstance(layer, PairSums):
            cost += map(multiply, multipliers, inputs)
            continue
        own, variables = len(layer.own), len(layer.own) + len(layer.other)
        shifts = [subtract(variable, next_row()) for variable in inputs[:variables]]
        slopes = [[next_row() for _ in layer.symbols] for _ in layer.own]
        for j, total in enumerate(layer.symbols.values()):
            line = add(total, *(multiply(slope[j], shift) for slope, shift in zip(slopes, shifts)))
            continued[total.name] = terms.substitute(line, continued)
        cost += map(multiply, multipliers[own:], [*shifts[own:], *inputs[variables:]])
    return Places(places.scalars, rows), [terms.substitute(e, continued) for e in (*drift, add(*cost), *noise)]
