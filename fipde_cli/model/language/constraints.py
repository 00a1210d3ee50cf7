"""Constraints, as expressions that must be at most zero, or equal to zero."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from fipde_cli.model.language.expand import Scope, is_condition, tree_of
from fipde_cli.model.language.graph import Node, evaluate, is_own, linear_root, negated, number
from fipde_cli.model.language.syntax import Tree
from fipde_cli.model.reading.document import Entry


@dataclass(frozen=True)
class Constraint:
    """It asks for left <= right, or with `equality` for left = right. `text` names it in messages."""

    text: str
    left: Node
    right: Node
    equality: bool = False
    final: bool = False  # whether it holds at the horizon alone

    @cached_property
    def excess(self) -> Node:
        return Node("add", self.left, negated(self.right))

    @cached_property
    def on_law(self) -> bool:
        """Whether it limits the population as a whole, and no single agent."""
        return not is_own(self.excess)

    @property
    def on_states(self) -> bool:
        """Whether it limits one agent's states at all times, so that the control acts on it only through the drift."""
        return not (self.on_law or self.final or "control" in self.excess.uses)

    @cached_property
    def limit(self) -> tuple[int, int, float] | None:
        """If it is a fixed bound on one state: that state, 0 for a lower bound or 1 for an upper, and the level."""
        if not self.on_states or self.equality or not (found := linear_root(self.excess)):
            return None
        state, level = found
        rises = evaluate(self.excess, {Node("state", leaf=state).digest: level + max(abs(level), 1)}) > 0
        return state, int(rises), level


def read_constraints(section: Entry | None, scope: Scope, final: bool) -> list[Constraint]:
    if section is None or section.value is None:
        return []
    found = []
    for entry in section.value if isinstance(section.value, list) else [section]:
        for left, right, equality in _comparisons(entry, tree_of(entry), scope):
            found.append(_checked(entry, Constraint(entry.text(), left, right, equality, final)))
    return found


def margins(condition: Node) -> list[Node]:
    """Return expressions that are all positive just where the condition holds."""
    test, then, otherwise = condition.arguments
    if otherwise.constant == 0:
        return [test, *(margins(then) if then.constant is None else [])]
    if then.constant == 0:
        return [negated(test), *(margins(otherwise) if otherwise.constant is None else [])]
    branches = []
    for side, branch in ((test, then), (negated(test), otherwise)):
        branches.append(Node("min", side, *margins(branch)) if branch.constant is None else side)
    return [Node("max", *branches)]


def _comparisons(entry: Entry, tree: Tree, scope: Scope) -> Iterator[tuple[Node, Node, bool]]:
    if tree[0] == "and":
        for part in tree[1:]:
            yield from _comparisons(entry, part, scope)
    elif tree[0] == "compare" and tree[1] != "!=":
        _, sign, left, right = tree
        count = len(scope.read(entry, ("sum", left, right)))
        lower, upper = (scope.read(entry, side) for side in ((right, left) if ">" in sign else (left, right)))
        yield from ((lower[i % len(lower)], upper[i % len(upper)], sign == "==") for i in range(count))
    else:
        for node in scope.read(entry, tree):
            if not is_condition(node):
                raise entry.error("expected a condition, such as x <= 1 or mean(x) == 0.")
            yield from ((number(0.0), margin, False) for margin in margins(node))


def _checked(entry: Entry, constraint: Constraint) -> Constraint:
    uses = constraint.excess.uses
    if not uses & {"state", "control"}:
        raise entry.error("this condition has no state or control in it, so no control can change it.")
    if "other" in uses:
        raise entry.error("other(...) has a meaning only inside pairwise(...).")
    if "density" in uses and not constraint.on_law:
        raise entry.error("a limit on the density at each place is not supported. Give the density a steep cost.")
    if constraint.final and "control" in uses:
        raise entry.error("a condition at the horizon cannot depend on a control.")
    return constraint
