"""Discrete states and jumps, as a model file states them.

A matrix of switching rates is only a short way to write jumps, so the solvers see jumps alone.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fipde_cli.errors import quoted, suggest
from fipde_cli.model.language.arrays import Matrix, described
from fipde_cli.model.language.expand import Scope, tree_of
from fipde_cli.model.language.graph import Node, negated, number
from fipde_cli.model.language.series import Series
from fipde_cli.model.language.syntax import Tree, is_name, parse
from fipde_cli.model.reading.document import Entry

MOST_COMBINATIONS = 100_000  # of the values of all discrete states
StandardLaw = Literal["normal", "uniform", "exponential"]
# Each draw is a formula of its arguments p and q, and of a variable that has a standard law.
_DRAWS: dict[str, tuple[StandardLaw, int, str]] = {
    "normal": ("normal", 2, "p + q*variable"),
    "uniform": ("uniform", 2, "p + (q - p)*variable"),
    "lognormal": ("normal", 2, "exp(p + q*variable)"),
    "exponential": ("exponential", 1, "p*variable"),
}
_ROUNDING = 1e-3  # of a row's sum. A generator's diagonal, typed to a few digits, matches its row this well.


@dataclass(frozen=True)
class Jump:
    """At this rate, each state in `targets` takes its new value, which may read one `draw` node."""

    rate: Node
    targets: dict[int, Node]
    cost: Node  # as of the time of the jump
    draw: StandardLaw | None = None
    place: str = ""  # in the model file, for messages

    @property
    def nodes(self) -> list[Node]:
        return [self.rate, *self.targets.values(), self.cost]


@dataclass(frozen=True)
class Values:
    """The values of a discrete state, in the order of the file. Labels stand for 0, 1, 2 and so on."""

    numbers: tuple[float, ...]
    labels: tuple[str, ...] = ()

    def text(self, value: float) -> str:
        return self.labels[round(value)] if self.labels else f"{value:g}"


def labels_in(fields: dict[str, Entry], known: set[str]) -> list[Entry]:
    """Return a discrete state's values if they are labels. Names that the model defines elsewhere are numbers."""
    items = fields["values"].value if "values" in fields else None
    if not isinstance(items, list):
        return []
    words = [item for item in items if isinstance(item.value, str) and is_name(item.value)]
    return items if len(words) == len(items) and not {item.value for item in words} <= known else []


def read_values(fields: dict[str, Entry], scope: Scope, labels: list[Entry]) -> Values:
    if "values" in fields and "integers" in fields:
        raise fields["integers"].error("a state has `values` or `integers`, not both.")
    if "integers" in fields:
        ends = scope.numbers(fields["integers"])
        if len(ends) != 2 or any(end % 1 for end in ends) or ends[0] > ends[1]:
            raise fields["integers"].error("expected [lo, hi]: two whole numbers, the smaller first.")
        if ends[1] - ends[0] >= MOST_COMBINATIONS:
            raise fields["integers"].error(f"these are more than the limit of {MOST_COMBINATIONS} values.")
        return Values(tuple(np.arange(ends[0], ends[1] + 1).tolist()))
    names = tuple(item.text() for item in labels)
    numbers = tuple(map(float, range(len(names)))) if names else tuple(scope.numbers(fields["values"]))
    if len(set(names or numbers)) < len(numbers):
        raise fields["values"].error("a value is listed twice.")
    return Values(numbers, names)


def switching_jumps(entry: Entry, scope: Scope, state: int, values: Values) -> list[Jump]:
    """Return a jump for each diagonal of the matrix of rates that is not zero, so a banded matrix needs few."""
    count, rows = len(values.numbers), _rate_rows(entry, scope, len(values.numbers))
    own, order, jumps = Node("state", leaf=state), np.argsort(values.numbers), []

    def by_value(entries: list[float]) -> Node:
        return Node("data", own, leaf=Series("rates", np.array(values.numbers)[order], np.array(entries)[order], True))

    for offset in range(1, count):
        diagonal = [row[(i + offset) % count] for i, row in enumerate(rows)]
        if any(node.constant != 0 for node in diagonal):
            varying = [
                Node("where", Node("abs", Node("add", own, number(-value))), number(0.0), node)
                for value, node in zip(values.numbers, diagonal)
                if node.constant is None
            ]
            rate = Node("add", by_value([node.constant or 0.0 for node in diagonal]), *varying)
            target = by_value(np.roll(values.numbers, -offset).tolist())
            jumps.append(Jump(rate, {state: target}, number(0.0), place=entry.field))
    return jumps


def _rate_rows(entry: Entry, scope: Scope, count: int) -> list[list[Node]]:
    for item in entry.value if isinstance(entry.value, list) else ():
        if len(scope.read(item)) != count:
            raise item.error(f"this row has {len(scope.read(item))} rates, and the state has {count} values.")
    matrix = scope.read(entry)
    if not isinstance(matrix, Matrix) or len(matrix.rows) != count or len(matrix) != count**2:
        raise entry.error(
            f"this is {described(matrix)}, where a row and a column for each of {count} values is needed."
        )
    for i, row in enumerate(matrix.rows):
        place = entry.value[i] if isinstance(entry.value, list) else entry
        others = [node.constant for j, node in enumerate(row) if j != i]
        if bad := [rate for rate in others if rate is not None and not 0 <= rate < math.inf]:
            raise place.error(f"a rate cannot be negative or infinite, and this row has {bad[0]:g}.")
        known, own = [rate for rate in others if rate is not None], row[i].constant
        if own and len(known) == len(others) and not math.isclose(-own, sum(known), rel_tol=_ROUNDING):
            raise place.error(
                f"the diagonal entry is {own:g}. These are rates and not probabilities, so write 0 there, or minus the "
                "sum of the row's other rates."
            )
    return matrix.rows


def read_jump(entry: Entry, scope: Scope, slots: dict[str, range], values: list[Values | None]) -> Jump:
    """A jump may have a cost or a reward, whichever the model itself has."""
    fields = entry.mapping(("rate", "to", "cost", "reward"), required=("rate", "to"))
    rate, targets, draws = _scalar(fields["rate"], scope), {}, list[StandardLaw]()
    if rate.constant is not None and not 0 <= rate.constant < math.inf:
        raise fields["rate"].error(f"a rate cannot be negative or infinite, and this is {rate.constant:g}.")
    for name, item in fields["to"].mapping().items():
        if name not in slots:
            raise item.error(f"there is no state {quoted(name)}. {suggest(name, slots)}")
        parts = item.value if isinstance(item.value, list) else [item]
        nodes = [node for part in parts for node in scope.read(part, _with_draw(part, scope, draws))]
        if len(nodes) not in (1, len(slots[name])):
            raise item.error(f"mismatched sizes: this has {len(nodes)} components where {len(slots[name])} are needed.")
        for index, node in zip(slots[name], nodes * len(slots[name])):
            _check_target(item, node, values[index])
            if node.digest != Node("state", leaf=index).digest:
                targets[index] = node
    if draws[1:]:
        raise fields["to"].error(f"a jump may hold one draw, and this has {len(draws)}.")
    amounts = [_scalar(fields["cost"], scope)] if "cost" in fields else []
    amounts += [negated(_scalar(fields["reward"], scope))] if "reward" in fields else []
    return Jump(rate, targets, Node("add", number(0.0), *amounts), draws[0] if draws else None, entry.field)


def _check_target(entry: Entry, node: Node, values: Values | None) -> None:
    if values and node.constant is not None and node.constant not in values.numbers:
        raise entry.error(f"{node.constant:g} is not one of this state's values.")
    if values and "draw" in node.uses and not node.uses & {"floor", "where"}:
        raise entry.error("a discrete state cannot take a continuous draw. Round it with floor(...).")


def _scalar(entry: Entry, scope: Scope) -> Node:
    first, *rest = scope.read(entry)
    if rest:
        raise entry.error(f"expected one number, not {1 + len(rest)}.")
    if "other" in first.uses:
        raise entry.error("other(...) has a meaning only inside pairwise(...).")
    return first


def _with_draw(entry: Entry, scope: Scope, draws: list[StandardLaw]) -> Tree:
    """Return the entry's tree with each draw as a formula of its standard variable, whose law is added to `draws`."""

    def replaced(tree: Tree, names: dict[str, Tree]) -> Tree:
        if tree[0] == "name" and tree[1] in names:
            return names[tree[1]]
        parts = tuple(replaced(part, names) if isinstance(part, tuple) else part for part in tree)
        if tree[0] != "call" or tree[1] not in _DRAWS or tree[1] in scope.series:
            return ("built in", *parts[1:]) if names and tree[0] == "call" else parts
        law, count, formula = _DRAWS[tree[1]]
        if len(parts) != 2 + count:
            raise entry.error(f"{tree[1]} takes {'one argument, its mean' if count == 1 else 'two arguments'}.")
        draws.append(law)
        return replaced(parse(formula), dict(zip("pq", parts[2:])) | {"variable": ("value", [Node("draw")])})

    return replaced(tree_of(entry), {})
