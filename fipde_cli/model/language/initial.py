"""The `initial` section of a model file."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.language.definition import Marginal, MixtureComponent, Rows
from fipde_cli.model.language.expand import FUNCTIONS, Scope
from fipde_cli.model.language.syntax import parse
from fipde_cli.model.reading.document import Entry
from fipde_cli.model.reading.table import Table

_TOTAL = re.compile(
    r"((grand|sub|overall)[- ]?)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*|insgesamt"
    r"|average|mean|итого|合計|合计)"
    r"( ?\(?(all|of .*)\)?)?:?|.+ (sub)?total",
    re.IGNORECASE,
)
_FEWEST_ADDED = 3  # rows. Fewer add up to another by chance too often.
_LAWS = {"uniform": "uniform(lo, hi)", "normal": "normal(mean, sd)", "lognormal": "lognormal(mu, sd)"}


def parts(initial: Entry) -> list[Entry]:
    return initial.value if isinstance(initial.value, list) else [initial]


def file_entries(part: Entry) -> list[Entry]:
    entry = part.mapping().get("file")
    return [] if entry is None else parts(entry)


def read_initial(
    initial: Entry, scope: Scope, slots: dict[str, range], names: list[str], rows_of: Callable[[Entry], Rows]
) -> tuple[MixtureComponent, ...]:
    found = []
    for part in parts(initial):
        entries = part.mapping([*slots, "weight", "file"])
        weight = scope.number(entries["weight"]) if "weight" in entries else 1.0
        if weight < 0:
            raise entries["weight"].error("a weight cannot be negative.")
        if "weight" not in entries and any("weight" in other.mapping() for other in parts(initial)):
            raise part.error("the key 'weight' is missing, and other parts of the mixture have one.")
        marginals: dict[int, Marginal] = {}
        for state in slots.keys() & entries.keys():
            marginals.update(zip(slots[state], fit(entries[state], _marginals(entries[state], scope), slots[state])))
        rows = tuple(map(rows_of, file_entries(part)))
        covered = {*marginals, *(index for data in rows for index in data.states)}
        for index, name in enumerate(names):
            if index not in covered:
                raise part.error(
                    f"the state '{name}' has no initial law. Give a number, or a law such as normal(0, 1)."
                )
        found.append((weight, marginals, rows))
    total = sum(weight for weight, _, _ in found)
    if not 0 < total < np.inf:
        raise initial.error("the mixture needs a part with a positive weight.")
    return tuple(MixtureComponent(weight / total, marginals, rows) for weight, marginals, rows in found if weight)


def fit(entry: Entry, values: list[Any], slot: range) -> list[Any]:
    """One value for each component; a single value serves them all."""
    if len(values) not in (1, len(slot)):
        raise entry.error(f"mismatched sizes: this has {len(values)} components where {len(slot)} are needed.")
    return values * len(slot) if len(values) == 1 else values


def table_rows(table: Table, names: list[str], file: str) -> Rows:
    states = tuple(index for index, name in enumerate(names) if name in table.columns)
    if not states:
        raise InputError(f"{file} has no column named after a state ({', '.join(names[:12])}).")
    table, remarks = _without_totals(table, file)
    weights = table.columns.get("weight", np.ones(len(table.lines)))
    if weights.min() < 0:
        raise InputError(f"{file}, line {table.lines[weights.argmin()]}, column weight: a weight cannot be negative.")
    if not 0 < weights.sum() < np.inf:
        raise InputError(f"{file}: the weights must have a positive sum.")
    values = np.array([table.columns[names[index]] for index in states])
    # Sorted rows let stratified draws cover the data evenly, and make the order in the file irrelevant.
    order = np.lexsort((weights, *values[::-1]))
    return Rows(states, values[:, order], weights[order], remarks)


def _without_totals(table: Table, file: str) -> tuple[Table, tuple[str, ...]]:
    """A row that is labelled as a total is no agent. One that only adds up like a total may be, so it stays."""
    labels = [[cell.strip() for cell in row] for row in zip(*(cells for _, cells in table.others))] or [[]] * len(
        table.lines
    )
    totals = np.array([any(map(_TOTAL.fullmatch, row)) for row in labels])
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
    return Table(columns, lines, []), tuple(remarks)


def _marginals(entry: Entry, scope: Scope) -> list[Marginal]:
    if isinstance(entry.value, list):
        return [marginal for item in entry.value for marginal in _marginals(item, scope)]
    text = entry.text()
    try:
        tree = parse(text)
    except InputError as error:
        raise entry.error(str(error)) from None
    if tree[0] != "call" or tree[1] in FUNCTIONS:
        return [Marginal("point", value) for value in scope.numbers(entry)]
    _, kind, *arguments = tree
    if kind not in _LAWS:
        raise entry.error(f"unknown law {quoted(kind)}. {suggest(kind, _LAWS)}")
    if len(arguments) != 2:
        raise entry.error(f"write {_LAWS[kind]}, with two arguments and decimal points.")
    first, second = (scope.number(entry, argument) for argument in arguments)
    if kind == "uniform" and first > second:
        raise entry.error(f"the range of {text} is reversed: {first:g} is above {second:g}.")
    if kind != "uniform" and second < 0:
        raise entry.error(f"the standard deviation of {text} is negative: {second:g}.")
    return [Marginal(kind, first, second)]
