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
    """Rows of the drift, the cost and the noise. It reads the rows of `Hamiltonian.surroundings`."""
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
    return Places(places.scalars, rows).program([terms.substitute(e, continued) for e in (*drift, add(*cost), *noise)])
