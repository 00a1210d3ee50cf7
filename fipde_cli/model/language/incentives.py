"""Terms of a game's cost that no agent can change."""

from collections.abc import Iterator

from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import Node, is_own, walk


def incentive_warnings(model: Definition) -> list[str]:
    texts = []
    for name, cost in (("running", model.running), ("terminal", model.terminal)) if model.game else ():
        for term in (term for term in _terms(cost) if not is_own(term)):
            moments = [node for node in walk([term]) if node.operation in ("mean", "var")]
            if moments:
                kind, inner = moments[0].operation, _named(model, moments[0].arguments[0])
                meant = f"({inner} - mean({inner}))^2" if kind == "var" else f"{inner} in place of one mean({inner})"
                texts.append(
                    f"In a game, the term with {kind}({inner}) in the {name} cost is beyond any one agent's reach, so "
                    f"it gives no incentive. For the agent's own share, write {meant}."
                )
    return list(dict.fromkeys(texts))


def _terms(node: Node) -> Iterator[Node]:
    varying = [argument for argument in node.arguments if argument.uses & {"state", "control"}]
    if node.operation == "add" or (node.operation in ("mul", "div") and len(varying) == 1):
        for argument in varying:
            yield from _terms(argument)
    elif node.constant is None and node.degree:
        yield node


def _named(model: Definition, node: Node) -> str:
    names = {"state": model.state_names, "control": model.controls}.get(node.operation)
    return names[int(node.leaf)].partition("[")[0] if names else "..."
