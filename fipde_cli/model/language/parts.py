"""The parts of a model that do not affect each other, each as a model of its own.

Their costs add up, and each part's best control reads its own states alone. That holds even where the parts share a
noise or start correlated.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from fipde_cli.model.language.definition import Definition, MixtureComponent
from fipde_cli.model.language.features import IN_PARTS
from fipde_cli.model.language.graph import Node, number, walk
from fipde_cli.model.language.nonsmooth import Penalty

_VARIABLES = frozenset({"state", "control"})

Variable = tuple[str, int]


@dataclass(frozen=True)
class Part:
    states: list[int]
    controls: list[int]
    model: Definition

    def likeness(self) -> str:
        """Equal for two parts that differ only in their names."""
        nameless = tuple(replace(state, name="") for state in self.model.states)
        return replace(self.model, states=nameless, controls=()).identity()


def independent_parts(model: Definition) -> list[Part]:
    """Return the parts, or none if the model does not split."""
    if not model.features <= IN_PARTS:
        return []
    running, terminal = _terms(model.running), _terms(model.terminal)
    if any(len(_read_by([term])) >= len(model.states) for term in (*running, *terminal)):
        return []
    ties = [_read_by([term]) for term in (*running, *terminal)]
    ties += [{("state", i)} | _read_by([s.drift, *s.noise.values()]) for i, s in enumerate(model.states)]
    ties += [{("control", j)} | _read_by([guess]) for j, guess in enumerate(model.start) if guess]
    for penalty in model.nonsmooth.penalties:
        own = [("control", j) for j in range(penalty.first, penalty.rows.stop)]
        ties += [{variable} for variable in own] if penalty.separable else [set(own)]
    groups = sorted(_joined(ties), key=lambda group: (len(group), min(group)))
    whole = [group for group in groups if {kind for kind, _ in group} == _VARIABLES]
    if len(whole) < 2:
        return []
    # States that nothing steers, and controls that steer nothing, are no problem by themselves.
    whole[0] = whole[0].union(*(group for group in groups if group not in whole))

    def cost(terms: list[Node], group: set[Variable]) -> Node:
        mine = (term for term in terms if (reads := _read_by([term])) & group or (not reads and group is whole[0]))
        return Node("add", number(0.0), *mine)

    return [_part(model, group, cost(running, group), cost(terminal, group)) for group in sorted(whole, key=min)]


def _terms(node: Node) -> list[Node]:
    """Summands, with constant factors multiplied out."""
    if node.operation == "add":
        return [term for argument in node.arguments for term in _terms(argument)]
    varying = [place for place, argument in enumerate(node.arguments) if argument.uses & _VARIABLES]
    if (node.operation == "mul" and len(varying) == 1) or (node.operation in ("div", "mean") and varying == [0]):
        before, (inner, *after) = node.arguments[: varying[0]], node.arguments[varying[0] :]
        return [Node(node.operation, *before, term, *after) for term in _terms(inner)]
    return [node]


def _read_by(nodes: Iterable[Node]) -> set[Variable]:
    return {(node.operation, node.leaf) for node in walk(nodes) if node.operation in _VARIABLES}


def _joined(ties: list[set[Variable]]) -> list[set[Variable]]:
    groups: list[set[Variable]] = []
    for tie in filter(None, ties):
        groups = [g for g in groups if g.isdisjoint(tie)] + [tie.union(*(g for g in groups if not g.isdisjoint(tie)))]
    return groups


def _part(model: Definition, group: set[Variable], running: Node, terminal: Node) -> Part:
    states, controls = (sorted(i for kind, i in group if kind == wanted) for wanted in ("state", "control"))
    brownians = sorted({brownian for i in states for brownian in model.states[i].noise})
    known = {
        Node(kind, leaf=old).digest: Node(kind, leaf=new)
        for kind, indices in (("state", states), ("control", controls))
        for new, old in enumerate(indices)
    }

    def own(node: Node) -> Node:
        if node.digest not in known and node.uses & _VARIABLES:
            known[node.digest] = Node(node.operation, *map(own, node.arguments), leaf=node.leaf)
        return known.get(node.digest, node)

    kept = [model.states[i] for i in states]
    changes = [{"drift": own(s.drift), "noise": {brownians.index(k): own(e) for k, e in s.noise.items()}} for s in kept]
    penalties = (_penalty(penalty, controls) for penalty in model.nonsmooth.penalties)
    part = replace(
        model,
        states=tuple(replace(state, **change) for state, change in zip(kept, changes)),  # type: ignore[arg-type]
        controls=tuple(model.controls[j] for j in controls),
        brownians=len(brownians),
        nonsmooth=replace(model.nonsmooth, penalties=tuple(filter(None, penalties))),
        initial=tuple(_marginal(component, states) for component in model.initial),
        running=own(running),
        terminal=own(terminal),
        start=tuple(guess and own(guess) for j, guess in enumerate(model.start) if j in controls),
    )
    return Part(states, controls, part)


def _penalty(penalty: Penalty, controls: list[int]) -> Penalty | None:
    rows = [j - penalty.first for j in controls if penalty.first <= j < penalty.rows.stop]
    if not rows:
        return None
    l1, lower, upper = (tuple(values[row] for row in rows) for values in (penalty.l1, penalty.lower, penalty.upper))
    return replace(penalty, first=controls.index(penalty.first + rows[0]), l1=l1, lower=lower, upper=upper)


def _marginal(component: MixtureComponent, states: list[int]) -> MixtureComponent:
    marginals = {states.index(i): law for i, law in component.marginals.items() if i in states}
    tables = []
    for rows in component.rows:
        if kept := [row for row, i in enumerate(rows.states) if i in states]:
            own = tuple(states.index(rows.states[row]) for row in kept)
            tables.append(replace(rows, states=own, values=rows.values[kept]))
    return MixtureComponent(component.weight, marginals, tuple(tables))
