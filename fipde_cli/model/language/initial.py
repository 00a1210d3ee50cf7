"""The `initial` section of a model file."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.language.definition import Marginal, MixtureComponent, Rows, State
from fipde_cli.model.language.expand import FUNCTIONS, Scope, tree_of
from fipde_cli.model.language.given import ROWS_KEYS
from fipde_cli.model.language.jumps import Values
from fipde_cli.model.language.shaped import FORM, shaped_laws
from fipde_cli.model.reading.document import Entry
from fipde_cli.model.reading.layout import is_statistic, is_total
from fipde_cli.model.reading.table import Table

STATIONARY = "stationary"
_SHARES_SUM = 2e-3  # Thirds that are typed to three digits come this close to 1.
_FEWEST_ADDED = 3  # rows. Fewer add up to another by chance too often.
_LAWS = {"uniform": "uniform(lo, hi)", "normal": "normal(mean, sd)", "lognormal": "lognormal(mu, sd)", "shaped": FORM}


def parts(initial: Entry) -> list[Entry]:
    return initial.value if isinstance(initial.value, list) else [initial]


def file_entries(part: Entry) -> list[Entry]:
    entry = None if isinstance(part.value, str) else part.mapping().get("file")
    return [] if entry is None else parts(entry)


def is_stationary(initial: Entry, scope: Scope) -> bool:
    """Tell whether the section, or the law of any state in it, is the word `stationary`."""
    if isinstance(initial.value, str):
        if initial.value != STATIONARY:
            raise initial.error(f"expected a law for each state, or the word {STATIONARY}.")
        return True
    laws = (entry for part in parts(initial) for entry in part.mapping().values())
    return STATIONARY not in scope.meanings and any(entry.value == STATIONARY for entry in laws)


def read_initial(
    initial: Entry,
    scope: Scope,
    slots: dict[str, range],
    states: Sequence[State],
    rows_of: Callable[[Entry, Entry], Rows],
    guesses: dict[int, Marginal | Rows],
) -> tuple[MixtureComponent, ...]:
    """In a stationary start, the `guesses` stand for the laws that are not given."""
    found = []
    for part in parts(initial):
        entries = {} if isinstance(part.value, str) else part.mapping([*slots, "weight", "file", *ROWS_KEYS])
        weight = scope.number(entries["weight"]) if "weight" in entries else 1.0
        if weight < 0:
            raise entries["weight"].error("a weight cannot be negative.")
        if entries and "weight" not in entries and any("weight" in other.mapping() for other in parts(initial)):
            raise part.error("the key 'weight' is missing, and other parts of the mixture have one.")
        laws = dict(guesses)
        for name, entry in entries.items():
            if name in slots and not (guesses and entry.value == STATIONARY):
                laws.update(zip(slots[name], _laws(entry, scope, slots[name], states[slots[name][0]].values)))
        marginals = {index: law for index, law in laws.items() if isinstance(law, Marginal)}
        rows = (
            *(law for law in laws.values() if isinstance(law, Rows)),
            *(rows_of(part, entry) for entry in file_entries(part)),
        )
        covered = {*marginals, *(index for data in rows for index in data.states)}
        for index, state in enumerate(states):
            if index not in covered:
                hint = "Give a number, or a law such as normal(0, 1)."
                if guesses:
                    hint = f"It never jumps, so give its shares, and `{STATIONARY}` for each other state."
                raise part.error(f"the state '{state.name}' has no initial law. {hint}")
        for data in rows:
            _check_values(part, data, states)
        found.append((weight, marginals, rows))
    total = sum(weight for weight, _, _ in found)
    if not 0 < total < np.inf:
        raise initial.error("the mixture needs a part with a positive weight.")
    return tuple(MixtureComponent(weight / total, marginals, rows) for weight, marginals, rows in found if weight)


def _laws(entry: Entry, scope: Scope, slot: range, values: Values | None) -> list[Marginal] | list[Rows]:
    if values is None:
        return fit(entry, _marginals(entry, scope, slot), slot)
    if isinstance(entry.value, list):
        return [_shares(item, scope, i, values) for i, item in zip(slot, fit(entry, entry.value, slot))]
    return [_shares(entry, scope, i, values) for i in slot]


def _shares(entry: Entry, scope: Scope, state: int, values: Values) -> Rows:
    """Read the law of a discrete state: one value, or a share for each of several."""
    given = entry.value if isinstance(entry.value, dict) else {entry.text(): replace(entry, value="1")}
    places, shares = [], []
    for text, item in given.items():
        if values.labels and text not in values.labels:
            raise item.error(f"unknown label {quoted(text)}. {suggest(text, values.labels)}")
        places.append(scope.number(replace(item, value=text)))
        if places[-1] not in values.numbers:
            raise item.error(f"{text} is not one of this state's values.")
        shares.append(scope.number(item))
    if min(shares, default=0) < 0 or abs(sum(shares) - 1) > _SHARES_SUM:
        raise entry.error(f"the shares must be at least 0 and sum to 1, and these sum to {sum(shares):g}.")
    return Rows((state,), np.array([places]), np.array(shares))


def _check_values(entry: Entry, rows: Rows, states: Sequence[State]) -> None:
    for state, row in zip((states[i] for i in rows.states), rows.values):
        if state.values and (strange := np.setdiff1d(row, state.values.numbers)).size:
            raise entry.error(f"the file gives {state.name} the value {strange[0]:g}, which is not one of its values.")


def fit(entry: Entry, values: list[Any], slot: range) -> list[Any]:
    """One value for each component; a single value serves them all."""
    if len(values) not in (1, len(slot)):
        raise entry.error(f"mismatched sizes: this has {len(values)} components where {len(slot)} are needed.")
    return values * len(slot) if len(values) == 1 else values


def table_rows(table: Table, names: list[str], file: str) -> Rows:
    states = tuple(index for index, name in enumerate(names) if name in table.columns)
    if not states:
        raise InputError(f"{file} has no column named after a state ({', '.join(names[:12])}).")
    table = _without_totals(table, file)
    weights = table.columns.get("weight", np.ones(len(table.lines)))
    if weights.min() < 0:
        raise InputError(f"{file}, line {table.lines[weights.argmin()]}, column weight: a weight cannot be negative.")
    if not 0 < weights.sum() < np.inf:
        raise InputError(f"{file}: the weights must have a positive sum.")
    values = np.array([table.columns[names[index]] for index in states])
    # Sorted rows let stratified draws cover the data evenly, and make the order in the file irrelevant.
    order = np.lexsort((weights, *values[::-1]))
    spans = ", ".join(f"{name} from {c.min():g} to {c.max():g}" for name, c in list(table.columns.items())[:12])
    return Rows(states, values[:, order], weights[order], table.remarks, f"{file}: {len(order)} rows, with {spans}.")


def _without_totals(table: Table, file: str) -> Table:
    """A row that is labelled as a total is no agent. One that only adds up like a total may be, so it stays."""
    labels = [[cells[row].strip() for _, cells in table.others] for row in range(len(table.lines))]
    totals = np.array([any(map(is_total, row)) for row in labels])
    # Further statistics may follow a total at the end of the table.
    summary = np.logical_and.accumulate([any(map(is_statistic, row)) for row in reversed(labels)])[::-1]
    totals |= summary & (totals & summary).any()
    totals &= not totals.all()
    remarks = [
        f"{file}, line {line}: this row is a total or a mean, so it is left out."
        for line in np.array(table.lines)[totals][:5]
    ]
    columns = {name: values[~totals] for name, values in table.columns.items()}
    lines = np.array(table.lines)[~totals].tolist()
    values = np.array(list(columns.values()))
    for row in (0, -1) if len(lines) > _FEWEST_ADDED and not remarks else ():
        adds_up = np.isclose(2 * values[:, row], values.sum(axis=1), rtol=1e-3, atol=0)
        if adds_up.all() and (np.abs(values[:, row]) > np.abs(np.delete(values, row, axis=1)).max(axis=1)).any():
            remarks.append(
                f"{file}, line {lines[row]}: this row is the sum of the others. If it is a total, remove it."
            )
    return Table(columns, lines, [], remarks=(*table.remarks, *remarks))


def _marginals(entry: Entry, scope: Scope, slot: range) -> list[Marginal]:
    if isinstance(entry.value, list):
        return [marginal for item in entry.value for marginal in _marginals(item, scope, slot)]
    text, tree = entry.text(), tree_of(entry)
    if tree[0] != "call" or tree[1] in FUNCTIONS:
        return [Marginal("point", value) for value in scope.numbers(entry)]
    _, kind, *arguments = tree
    if kind not in _LAWS:
        raise entry.error(f"unknown law {quoted(kind)}. {suggest(kind, _LAWS)}")
    if kind == "shaped":
        return shaped_laws(entry, scope, arguments, slot)
    if len(arguments) != 2:
        raise entry.error(f"write {_LAWS[kind]}, with two arguments and decimal points.")
    first, second = (scope.number(entry, argument) for argument in arguments)
    if kind == "uniform" and first > second:
        raise entry.error(f"the range of {text} is reversed: {first:g} is above {second:g}.")
    if kind != "uniform" and second < 0:
        raise entry.error(f"the standard deviation of {text} is negative: {second:g}.")
    return [Marginal(kind, first, second)]
