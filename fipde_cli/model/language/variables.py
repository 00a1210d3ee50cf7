"""The entries of the states and the controls in a model file."""

import math
from dataclasses import replace
from typing import Any

from fipde_cli.model.language.arrays import Matrix, Vector, described, shape_of
from fipde_cli.model.language.constraints import Constraint
from fipde_cli.model.language.definition import NO_WALLS, State
from fipde_cli.model.language.expand import Scope
from fipde_cli.model.language.graph import Node, number
from fipde_cli.model.language.initial import fit
from fipde_cli.model.language.jumps import Jump, read_values, switching_jumps
from fipde_cli.model.language.nonsmooth import Penalty
from fipde_cli.model.reading.document import Entry
from fipde_cli.model.reading.text import MINUS_SIGNS

STATE_KEYS = ("drift", "noise", "size", "domain", "periodic", "walls", "bounds")
DISCRETE_KEYS = ("values", "integers", "rates", "size")
CONTROL_KEYS = ("size", "l1", "l2", "bounds", "ball", "simplex", "entropy", "start")
_INFINITE = ("inf", ".inf", "infinity", "∞")


class VariableReader:
    """Reading a variable may also give constraints and jumps, which are gathered here."""

    def __init__(self, sections: dict[str, Entry]) -> None:
        self.sections = sections
        self.scope = Scope()
        self.declared: dict[str, Entry] = {}
        self.brownians: dict[object, int] = {}
        self.constraints: list[Constraint] = []
        self.jumps: list[Jump] = []
        self.labels: dict[str, list[Entry]] = {}  # of each discrete state that has them

    def _coefficient(self, entry: Entry, matrix: bool = False) -> Vector:
        nodes = self.scope.read(entry)
        if isinstance(nodes, Matrix) and not (matrix or isinstance(entry.value, list) or 1 in shape_of(nodes)):
            hint = " For correlated noise, write `noise: {matrix: S}`." if ".noise" in entry.field else ""
            raise entry.error(
                f"mismatched shapes: this is {described(nodes)}, where a number or a vector is needed.{hint}"
            )
        if any("other" in node.uses for node in nodes):
            raise entry.error("other(...) has a meaning only inside pairwise(...).")
        return nodes

    def _state(self, name: str, slot: range, names: list[str]) -> list[State]:
        fields = self.declared[name].mapping()
        if fields.keys() & {"values", "integers"}:
            return self._discrete_state(name, slot, names)
        self.declared[name].mapping(STATE_KEYS, required=() if "jumps" in self.sections else ("drift",))
        drifts = [number(0.0)] * len(slot)
        if "drift" in fields:
            drifts = fit(fields["drift"], self._coefficient(fields["drift"]), slot)
        if "bounds" in fields:
            self._constrain(fields["bounds"], "state", slot, name)
        noises: list[dict[int, Node]] = [{} for _ in slot]
        noise = fields.get("noise")
        if noise is not None and noise.value is not None:
            named = noise.value if isinstance(noise.value, dict) else {"": noise}
            for label, column in (item for pair in named.items() for item in self._noise_columns(name, *pair, slot)):
                for index, terms, node in zip(slot, noises, column):
                    if (node.operation, node.constant) != ("number", 0):
                        terms[self.brownians.setdefault(label or index, len(self.brownians))] = node
        domains: list[tuple[float, float] | None] = [None] * len(slot)
        if "domain" in fields:
            domains = self._intervals(fields["domain"], slot)
            if not all(domain and 0 < domain[1] - domain[0] < math.inf for domain in domains):
                raise fields["domain"].error("a domain must be finite, and wider than a point.")
        periodic = "periodic" in fields and fields["periodic"].flag()
        if periodic and "domain" not in fields:
            raise fields["periodic"].error("a periodic state needs a domain, such as `domain: [0, 2*pi]`.")
        walls = self._intervals(fields["walls"], slot) if "walls" in fields else [NO_WALLS] * len(slot)
        if "walls" in fields and (periodic or any(low == high for low, high in walls)):
            raise fields["walls"].error("a periodic state has no walls." if periodic else "the walls leave no room.")
        if "bounds" in fields and periodic:
            raise fields["bounds"].error("a periodic state has no bounds.")
        domains = [sides if math.isfinite(sides[1] - sides[0]) else domain for sides, domain in zip(walls, domains)]
        return [
            State(names[i], b, sigma, domain, periodic, sides)
            for i, b, sigma, domain, sides in zip(slot, drifts, noises, domains, walls)
        ]

    def _discrete_state(self, name: str, slot: range, names: list[str]) -> list[State]:
        fields = self.declared[name].mapping()
        for key in fields.keys() - set(DISCRETE_KEYS):
            raise fields[key].error(f"a discrete state has no `{key}`. It moves by `rates` or by `jumps`.")
        values = read_values(fields, self.scope, self.labels[name])
        for index in slot if "rates" in fields else ():
            self.jumps += switching_jumps(fields["rates"], self.scope, index, values)
        return [State(names[i], number(0.0), {}, None, False, values=values) for i in slot]

    def _constrain(self, entry: Entry, kind: str, slot: range, name: str) -> list[tuple[float, float]]:
        """Add the bounds of a state, or those of a control that vary, as constraints. Return the remaining bounds."""
        items = entry.value if isinstance(entry.value, list) else []
        if items and all(isinstance(item.value, list) for item in items):
            each = zip(fit(entry, items, slot), slot)
            return [self._constrain(item, kind, range(i, i + 1), f"{name}[{i - slot[0]}]")[0] for item, i in each]
        if len(items) != 2:
            raise entry.error("expected [lo, hi]: two numbers, with decimal points.")
        fixed = list(items)
        for side, item in enumerate(items):
            if item.value is None or _is_infinite(item):
                continue
            ends = fit(item, self._coefficient(item), slot)
            if any(end.constant is None for end in ends) or len({end.constant for end in ends}) > 1:
                fixed[side] = replace(item, value=None)
            elif kind == "control":
                continue
            for index, end in zip(slot, ends):
                sides, text = (end, Node(kind, leaf=index)), f"{name} {'<=' if side else '>='} {item.value}"
                self.constraints.append(Constraint(text, sides[side], sides[1 - side]))
        return self._intervals(replace(entry, value=fixed), slot)

    def _noise_columns(self, state: str, label: str, entry: Entry, slot: range) -> list[tuple[object, Vector]]:
        """The Brownian motion of each, where "" gives each component its own. A matrix has one for each column."""
        value = self._coefficient(entry, matrix=label == "matrix")
        if label == "matrix" and (isinstance(value, Matrix) or len(slot) == 1 < len(value)):
            matrix = value if isinstance(value, Matrix) else Matrix([value])
            if len(matrix.rows) != len(slot):
                raise entry.error(
                    f"mismatched shapes: this is {described(matrix)}, and the state has size {len(slot)}."
                )
            return [((state, j), column) for j, column in enumerate(matrix.transposed().rows)]
        return [(label, fit(entry, value, slot))]

    def _intervals(self, entry: Entry, slot: range) -> list[Any]:
        items = entry.value if isinstance(entry.value, list) else []
        if items and all(isinstance(item.value, list) for item in items):
            return fit(entry, [self._intervals(item, range(1))[0] for item in items], slot)
        if len(items) != 2:
            raise entry.error("expected [lo, hi]: two numbers, with decimal points.")
        low, high = self._limit(items[0], -math.inf), self._limit(items[1], math.inf)
        if not low <= high or low == math.inf or high == -math.inf:
            raise entry.error(f"the range [{low:g}, {high:g}] is reversed or empty.")
        return [(low, high)] * len(slot)

    def _limit(self, entry: Entry | None, absent: float) -> float:
        if entry is None or entry.value is None:
            return absent
        if _is_infinite(entry):
            return -math.inf if entry.text().translate(MINUS_SIGNS).startswith("-") else math.inf
        return self.scope.number(entry)

    def _penalty(self, name: str, slot: range) -> Penalty:
        entry = self.declared[name]
        fields = entry.mapping()
        sizes: dict[str, list[float]] = {
            key: self.scope.numbers(fields[key]) for key in ("l1", "l2", "ball", "entropy") if key in fields
        }
        for key, values in sizes.items():
            if min(values) < 0:
                raise fields[key].error(f"{key} cannot be negative, and it is {min(values):g}.")
            if key != "l1" and values[1:]:
                raise fields[key].error(f"expected one number, not {len(values)}.")
        simplex = fields["simplex"].flag() if "simplex" in fields else "entropy" in fields
        if "entropy" in fields and not simplex:
            raise fields["entropy"].error("entropy is a cost on the simplex, so `simplex` cannot be false.")
        if simplex and len(slot) < 2:
            raise entry.error("a control on the simplex needs a size of at least 2.")
        for key in ("l1", "l2", "ball", "bounds"):
            if key in fields and (simplex or ("bounds" in fields and key in ("l2", "ball"))):
                raise fields[key].error(
                    f"{key} cannot be combined with {'simplex' if simplex else 'bounds'}. A control may have l1 with "
                    "bounds, any of l1, l2 and ball, or simplex with entropy."
                )
        free = [(-math.inf, math.inf)] * len(slot)
        lower, upper = zip(*(self._constrain(fields["bounds"], "control", slot, name) if "bounds" in fields else free))
        l1 = tuple(fit(fields.get("l1", entry), sizes.pop("l1", [0.0]), slot))
        return Penalty(slot.start, l1, lower, upper, simplex=simplex, **{key: v[0] for key, v in sizes.items()})


def _is_infinite(entry: Entry) -> bool:
    return entry.text().translate(MINUS_SIGNS).lower().lstrip("+-") in _INFINITE
