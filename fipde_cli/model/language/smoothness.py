"""Checks that the smooth part of a model is smooth enough for its gradient to be right."""

import math
import random
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

from fipde_cli.model.language.definition import Definition
from fipde_cli.model.language.graph import LAW_OPERATIONS, Node, evaluate, steps_in, walk

_FREE = ("time", "state", "control", "other", *LAW_OPERATIONS)
_CROSSINGS = 4  # of a threshold that are tried, since the branches may meet at one by chance
_BISECTIONS = 60  # enough to reach the rounding of a double
_GAP = 1e-7  # of the branches' size. A smaller difference between them is rounding.


def misplaced_norm(cost: Node) -> str | None:
    """What to tell a user whose smooth cost has a norm of a control, if it has one."""
    for parent in walk([Node("add", cost)]):
        if parent.operation == "pow" and (parent.arguments[1].constant or 0) > 1:
            continue  # |a|^p is differentiable for p > 1
        for node in parent.arguments:
            if "control" not in node.uses:
                continue
            if node.operation == "abs":
                return "abs of a control is not smooth. State w*abs(a) as `l1: w` on the control."
            if node.operation == "sqrt" and node.arguments[0].degree == 2 and _vanishes_when_idle(node):
                return "the norm of a control is not smooth. State it as `l2: w` on the control."
    return None


def discontinuity_warnings(model: Definition) -> Iterator[str]:
    """A jump has no derivative, so the adjoint cannot see it and the solver would ignore it without a sign."""
    fields = {
        "the running cost": [model.running],
        "the terminal cost": [model.terminal],
        "the dynamics": model.dynamics,
    }
    for name, roots in fields.items():
        choices = (node for node in walk(roots) if node.operation == "where" and node.arguments[0].degree)
        stairs = any((argument := steps_in(node)) and argument.degree for node in walk(roots))
        if stairs or any(map(_jumps, choices)):
            yield (
                f"A {'step' if stairs else 'where(...)'} in {name} jumps as a state or control crosses its threshold. "
                "Gradients cannot see a jump, so the control may be far from optimal. "
                "Use a smooth step such as (1 + tanh(x/width))/2."
            )


def _vanishes_when_idle(node: Node) -> bool:
    return evaluate(node, {leaf.digest: 0.0 for leaf in walk([node]) if leaf.operation == "control"}) == 0


@lru_cache(maxsize=2**16)  # A solve asks several times, and a large model has many choices.
def _jumps(choice: Node) -> bool:
    """Bisect between random points on the two sides of the threshold, and compare the branches there."""
    margin, then, otherwise = choice.arguments
    names = [node.digest for node in walk([choice]) if node.operation in _FREE]
    generator = random.Random(0)
    sides: dict[bool, list[dict[str, float]]] = {True: [], False: []}
    for attempt in range(400):
        scale = 10 ** (generator.uniform(-1, 1) * attempt / 50)
        point = {name: scale * generator.gauss(0, 1) for name in names}
        if not math.isnan(value := evaluate(margin, point)):
            sides[value > 0].append(point)
        if min(map(len, sides.values())) >= _CROSSINGS:
            break
    for above, below in islice(zip(sides[True], sides[False]), _CROSSINGS):
        values = [evaluate(branch, point) for point in (above, below) for branch in (then, otherwise)]
        scale = sum(abs(value) for value in values if not math.isnan(value))
        for _ in range(_BISECTIONS):
            middle = {name: (above[name] + below[name]) / 2 for name in names}
            above, below = (middle, below) if evaluate(margin, middle) > 0 else (above, middle)
        if abs(evaluate(then, above) - evaluate(otherwise, below)) > _GAP * scale:
            return True
    return False
