"""From a model file's entries to a checked `Definition`."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.language.arrays import Vector, shape_of
from fipde_cli.model.language.consistency import check_consistency
from fipde_cli.model.language.constraints import read_constraints
from fipde_cli.model.language.definition import NO_WALLS, Definition, Marginal, Parameter, Price, Rows, State
from fipde_cli.model.language.expand import MOST_OPERATIONS
from fipde_cli.model.language.given import (
    Files,
    check_coverage,
    check_missing,
    is_array,
    parameter_fields,
    read_array,
    read_data,
)
from fipde_cli.model.language.graph import LAW_OPERATIONS, Node, negated, number
from fipde_cli.model.language.initial import fit, is_stationary, parts, read_initial
from fipde_cli.model.language.jumps import labels_in, read_jump
from fipde_cli.model.language.nonsmooth import Nonsmooth
from fipde_cli.model.language.offset import discount_factor
from fipde_cli.model.language.smoothness import misplaced_norm
from fipde_cli.model.language.syntax import is_name
from fipde_cli.model.language.variables import CONTROL_KEYS, DISCRETE_KEYS, STATE_KEYS, VariableReader
from fipde_cli.model.reading.document import Entry

MOST_COMPONENTS = 500
_MOST_DISCOUNT = 100  # rate times horizon. Beyond it the weights leave the range that the solvers can tell apart.

_REQUIRED = ("horizon", "states", "initial")
_SECTIONS = (
    "name", "description", "parameters", "data", "definitions", *_REQUIRED, "cost", "reward", "discount", "game",
    "controls", "obstacle", "exit", "constraints", "final", "prices", "jumps", "solver", "presets",
)  # fmt: skip


class Reader(VariableReader):
    def __init__(self, root: Entry, overrides: Mapping[str, float], files: Files) -> None:
        self.root, self.overrides, self.files = root, overrides, files
        super().__init__(root.mapping(_SECTIONS, required=_REQUIRED))
        self.arrays: dict[str, list[Any]] = {}

    def read(self, rows_of: Callable[[list[State], Entry, Entry], Rows]) -> Definition:
        for name, entry in self._section("definitions").items():
            self._declare(name, entry, partial(self.scope.read, entry))
        for name, entry in self._section("data").items():
            self._declare(name, entry, None)
            self.scope.series[name] = read_data(name, entry, self.files)
        parameters = self._parameters()
        self.scope.meanings["t"] = [Node("time")].copy
        states, state_names = self._variables("states", "state", (*STATE_KEYS, *DISCRETE_KEYS))
        controls, control_names = self._variables("controls", "control", CONTROL_KEYS)
        for index, (name, entry) in enumerate(self._section("prices").items(), len(parameters)):
            self._declare(name, entry, [Node("price", leaf=index)].copy)
        self._declare_labels()
        for name in self._section("definitions"):
            self.scope.read(self.declared[name], ("name", name))
        horizon = self._limit(self.sections["horizon"], 0.0)
        if horizon <= 0:
            raise self.sections["horizon"].error(f"the horizon must be positive, not {horizon:g}.")
        components = [part for name, slot in states.items() for part in self._state(name, slot, state_names)]
        costs = self._objective()
        rate = self.scope.number(self.sections["discount"]) if "discount" in self.sections else 0.0
        if not controls and "stop" not in costs:
            raise self.sections.get("controls", self.root).error(
                "a model needs at least one control."
                if "controls" in self.sections
                else "the key 'controls' is missing."
            )
        if horizon < math.inf and abs(rate) * horizon > _MOST_DISCOUNT:
            raise self.sections["discount"].error(
                f"over the horizon, this rate changes the weights by exp({abs(rate) * horizon:g})."
            )
        penalties = tuple(self._penalty(name, slot) for name, slot in controls.items())
        for key in ("constraints", "final"):
            self.constraints += read_constraints(self.sections.get(key), self.scope, key == "final")
        if "jumps" in self.sections and self.sections["jumps"].value is not None:
            values = [state.values for state in components]
            self.jumps += [read_jump(entry, self.scope, states, values) for entry in parts(self.sections["jumps"])]
        stationary = is_stationary(self.sections["initial"], self.scope)
        guesses = self._guesses(components) if stationary else {}
        terminal = self._cost(costs.get("terminal"))
        model = Definition(
            name=self._prose("name") or Path(self.root.file).stem,
            description=self._prose("description"),
            horizon=horizon,
            parameters=parameters,
            states=tuple(components),
            controls=tuple(control_names),
            brownians=len(self.brownians),
            nonsmooth=Nonsmooth(penalties, rate),
            initial=read_initial(
                self.sections["initial"], self.scope, states, components, partial(rows_of, components), guesses
            ),
            running=self._weighted(self._cost(costs.get("running")), rate, Node("time")),
            terminal=self._weighted(terminal, rate, number(horizon)) if horizon < math.inf else terminal,
            game=self._is_game(),
            obstacle=self._region("obstacle"),
            exit=self._region("exit"),
            exit_cost=self._exit_cost(costs.get("exit"), rate),
            maximised="reward" in self.sections,
            start=tuple(node for name, slot in controls.items() for node in self._start(name, slot)),
            arrays=self.arrays,
            constraints=tuple(self.constraints),
            stationary=stationary,
            prices=tuple(self._price(name, entry) for name, entry in self._section("prices").items()),
            stop_cost=self._weighted(self._cost(costs["stop"]), rate, Node("time")) if "stop" in costs else None,
            jumps=tuple(self.jumps),
        )
        if model.stop_cost and "control" in model.stop_cost.uses:
            raise costs["stop"].error("the amount on stopping cannot depend on a control.")
        check_consistency(model, self.sections)
        check_coverage(model, self._section("data"))
        check_missing(model, self._section("data"), self.scope.lookups)
        if "control" in model.terminal.uses:
            raise costs["terminal"].error("the terminal cost cannot depend on a control. Move that term to `running`.")
        if sum(node.size for node in model.dynamics) > MOST_OPERATIONS:
            raise self.sections["states"].error(f"the dynamics exceed the limit of {MOST_OPERATIONS} operations.")
        return model

    def _objective(self) -> dict[str, Entry]:
        if "cost" in self.sections and "reward" in self.sections:
            raise self.sections["reward"].error(
                "a model has a cost or a reward, not both. Subtract the one from the other."
            )
        if not (section := self.sections.get("cost") or self.sections.get("reward")):
            raise self.root.error("the key 'cost' is missing.")
        return section.mapping(("running", "terminal", "exit", "stop"))

    def _is_game(self) -> bool:
        stated, priced = self.sections.get("game"), bool(self._section("prices"))
        if priced and stated and not stated.flag():
            raise stated.error("agents take prices as given, so a model with `prices` is a game and has no planner.")
        return priced or bool(stated and stated.flag())

    def _price(self, name: str, entry: Entry) -> Price:
        fields = entry.mapping(("clears", "start"), required=("clears",))
        clears, *rest = self._coefficient(fields["clears"])
        if rest:
            raise fields["clears"].error(f"one price clears one market, and this has {1 + len(rest)} components.")
        return Price(name, clears, self.scope.number(fields["start"]) if "start" in fields else 0.0)

    def _declare_labels(self) -> None:
        known, places = {*self.declared, "pi"}, dict[str, int]()
        for name, entry in self._section("states").items():
            self.labels[name] = labels_in(entry.mapping(), known)
            for place, item in enumerate(self.labels[name]):
                if item.text() not in places:
                    self._declare(item.text(), item, [number(float(place))].copy)
                elif places[item.text()] != place:
                    raise item.error("this label is listed twice, or has another place in another state's values.")
                places[item.text()] = place

    def _guesses(self, states: list[State]) -> dict[int, Marginal | Rows]:
        """Return a first guess at the stationary law of each state. A type keeps the shares that it is given."""
        guesses: dict[int, Marginal | Rows] = {}
        for i, state in enumerate(states):
            if state.values is None:
                ranges = [state.domain or NO_WALLS, state.walls]
                for _, side, level in (c.limit for c in self.constraints if c.limit and c.limit[0] == i):
                    ranges.append((-math.inf, level) if side else (level, math.inf))
                low, high = max(low for low, _ in ranges), min(high for _, high in ranges)
                low = low if low > -math.inf else -1.0 if high > 0 else 2 * high - 1
                guesses[i] = Marginal("uniform", low, high if high < math.inf else max(low + max(abs(low), 1), 1.0))
            elif any(i in jump.targets for jump in self.jumps):
                guesses[i] = Rows((i,), np.array([state.values.numbers]), np.ones(len(state.values.numbers)))
        return guesses

    def _weighted(self, amount: Node, rate: float, time: Node) -> Node:
        """As a cost at time 0."""
        amount = negated(amount) if "reward" in self.sections else amount
        return Node("mul", discount_factor(rate, time), amount) if rate else amount

    def _start(self, name: str, slot: range) -> list[Node | None]:
        if (entry := self.declared[name].mapping().get("start")) is None:
            return [None] * len(slot)
        nodes = fit(entry, self._coefficient(entry), slot)
        if any(node.uses & {"control", *LAW_OPERATIONS} for node in nodes):
            raise entry.error("a first guess may depend on the time, the states and the parameters alone.")
        return nodes

    def _region(self, name: str) -> Node | None:
        if name not in self.sections or self.sections[name].value is None:
            return None
        node = self.scope.condition(self.sections[name])
        if node.uses & {"time", "control", "other", *LAW_OPERATIONS}:
            raise self.sections[name].error(f"the {name} may depend on the states and the parameters alone.")
        return node

    def _exit_cost(self, entry: Entry | None, rate: float) -> Node | None:
        if entry is not None and "exit" not in self.sections:
            raise entry.error("there is a cost of leaving, but no way out. Add `exit: CONDITION` to the model.")
        node = self._cost(entry)
        if entry is not None and node.uses & {"control", *LAW_OPERATIONS}:
            raise entry.error("the cost of leaving may depend on the time, the states and the parameters alone.")
        return self._weighted(node, rate, Node("time")) if "exit" in self.sections else None

    def _section(self, name: str) -> dict[str, Entry]:
        return self.sections[name].mapping() if name in self.sections else {}

    def _prose(self, name: str) -> str:
        return _one_line(self.sections.get(name))

    def _declare(self, name: str, entry: Entry, meaning: Callable[[], Vector] | None) -> None:
        if not is_name(name):
            raise entry.error(f"{quoted(name)} is not a valid name. Use letters, digits and _, starting with a letter.")
        if name in ("t", "pi"):
            raise entry.error(f"'{name}' is built in. Choose another name.")
        if name in self.declared:
            first = self.declared[name]
            raise entry.error(f"duplicate name '{name}': it is also {first.field}, on line {first.line}. Rename one.")
        self.declared[name] = entry
        if meaning:
            self.scope.meanings[name] = meaning

    def _parameters(self) -> dict[str, Parameter]:
        entries = self._section("parameters")
        for name in self.overrides.keys() - entries.keys():
            raise InputError(f"The model has no parameter {quoted(name)}. {suggest(name, entries)}")
        fields = {name: parameter_fields(entry) for name, entry in entries.items()}
        scalars = [name for name in entries if not is_array(fields[name]["default"])]

        def meaning(name: str) -> Vector:
            if name not in scalars:
                return read_array(fields[name], self.scope, self.files)
            value = self.overrides[name] if name in self.overrides else self.scope.number(fields[name]["default"])
            return [Node("parameter", leaf=scalars.index(name), constant=value)]

        for name, entry in entries.items():
            self._declare(name, entry, partial(meaning, name))
        parameters = {}
        for name, entry in entries.items():
            values = self.scope.numbers(entry := Entry(name, entry.file, entry.line, entry.field))
            least = self._limit(fields[name].get("min"), -math.inf)
            most = self._limit(fields[name].get("max"), math.inf)
            for value in (value for value in values if not least <= value <= most):
                limit = f"at least {least:g}" if value < least else f"at most {most:g}"
                message = f"{name} = {value:g} is out of range: it must be {limit}."
                raise InputError(message) if name in self.overrides else entry.error(message)
            if name in scalars:
                parameters[name] = Parameter(values[0], _one_line(fields[name].get("help")), least, most)
            else:
                self.arrays[name] = np.reshape(values, shape_of(self.scope.lookup(name))).tolist()
        return parameters

    def _variables(self, section: str, kind: str, keys: tuple[str, ...]) -> tuple[dict[str, range], list[str]]:
        slots: dict[str, range] = {}
        names: list[str] = []
        for name, entry in self._section(section).items():
            if kind == "state" and name in ("weight", "file"):
                raise entry.error(f"'{name}' has its own meaning in `initial`. Choose another name.")
            fields = entry.mapping(keys)
            size = self.scope.number(fields["size"]) if "size" in fields else 1
            if size != int(size) or not 1 <= size <= MOST_COMPONENTS - len(names):
                raise fields.get("size", entry).error(
                    f"a size is a whole number from 1, and the {section} have a limit of {MOST_COMPONENTS} "
                    f"components in all; this size is {size:g}."
                )
            slots[name] = range(len(names), len(names) + int(size))
            names += [f"{name}[{i}]" for i in range(int(size))] if "size" in fields else [name]
            self._declare(name, entry, [Node(kind, leaf=index) for index in slots[name]].copy)
        if not slots and kind == "state":
            raise self.sections[section].error(f"a model needs at least one {kind}.")
        return slots, names

    def _cost(self, entry: Entry | None) -> Node:
        if entry is None or entry.value is None:
            return number(0.0)
        nodes = self._coefficient(entry)
        if nodes[1:]:
            raise entry.error(
                f"mismatched sizes: a cost is one number, and this has {len(nodes)}. Wrap it in sum(...)."
            )
        if complaint := misplaced_norm(nodes[0]):
            raise entry.error(complaint)
        return nodes[0]


def _one_line(entry: Entry | None) -> str:
    """Prose without control characters, which would act on a terminal."""
    text = entry.text() if entry is not None and entry.value is not None else ""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
