"""A model together with its source, so that it can be varied and written out again."""

import math
import numbers
import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from fipde_cli.errors import InputError
from fipde_cli.files import csv_text
from fipde_cli.model.language.definition import Rows, State, labelled
from fipde_cli.model.language.expand import read_number
from fipde_cli.model.language.given import (
    MATRIX_KEYS,
    ROWS_KEYS,
    data_fields,
    is_array,
    located,
    parameter_fields,
    read_form,
)
from fipde_cli.model.language.initial import file_entries, parts, table_rows
from fipde_cli.model.language.reader import Reader
from fipde_cli.model.reading import catalog
from fipde_cli.model.reading.document import MOST_BYTES, Entry, entry_of, parse_document
from fipde_cli.model.reading.form import Form
from fipde_cli.model.reading.series import STORED_HEADER
from fipde_cli.model.reading.table import read_table
from fipde_cli.model.reading.text import read_text

_PROSE = ("name", "description", "help", "file", "column", "time", "sheet", "zone")


class Source:
    def __init__(self, root: Entry, overrides: Mapping[str, float], data: Mapping[tuple, Any]) -> None:
        self.root, self.overrides, self._data = root, dict(overrides), dict(data)
        self.accounts: list[str] = []  # what was read from each file
        reader = Reader(root, overrides, self._file)
        self.definition = reader.read(self._rows)
        self.scope, self.sections = reader.scope, reader.sections

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.root, self.overrides, self._data)

    @classmethod
    def open(cls, model: str | os.PathLike[str], parameters: Mapping[str, Any] | None = None) -> "Source":
        path = catalog.locate(model)
        return cls.of(parse_document(read_text(path, MOST_BYTES), str(path)), parameters or {})

    @classmethod
    def of(cls, root: Entry, parameters: Mapping[str, Any], before: "Source | None" = None) -> "Source":
        """A vector, a matrix or a data function's file that is given takes the place of the model's own."""
        given = {unicodedata.normalize("NFKC", name): value for name, value in parameters.items()}
        sections = root.mapping()
        entries = dict(sections["parameters"].mapping()) if "parameters" in sections else {}
        for name in [
            name for name in given if name in entries and is_array(parameter_fields(entries[name])["default"])
        ]:
            kept = {key: e for key, e in parameter_fields(entries[name]).items() if key not in ("default", "file")}
            entries[name] = replace(entries[name], value=kept | _array_field(name, given.pop(name)))
            root = replace(root, value=sections | {"parameters": replace(sections["parameters"], value=entries)})
        functions = dict(sections["data"].mapping()) if "data" in sections else {}
        for name in [name for name in given if name in functions]:
            if not isinstance(path := given.pop(name), str | os.PathLike):
                raise InputError(f"The data function '{name}' takes the path of a file.")
            file = Entry(os.path.abspath(path), f"data function {name}", 0, "")
            functions[name] = replace(functions[name], value=data_fields(functions[name]) | {"file": file})
            root = replace(root, value=root.mapping() | {"data": replace(sections["data"], value=functions)})
        return cls(root, (before.overrides if before else {}) | _numbers(given), before._data if before else {})

    @property
    def parameters(self) -> dict[str, float]:
        return {name: parameter.value for name, parameter in self.definition.parameters.items()}

    @property
    def all_parameters(self) -> dict[str, Any]:
        """With the vectors and matrices, as lists."""
        return self.parameters | self.definition.arrays

    def changed(self) -> dict[str, float]:
        """The parameters that were set to something other than the file's value."""
        try:
            defaults = Source(self.root, {}, self._data).parameters if self.overrides else {}
        except InputError:  # The file's own values need not make a valid model.
            defaults = {}
        return {name: value for name, value in self.overrides.items() if value != defaults.get(name)}

    def with_parameters(self, parameters: Mapping[str, Any]) -> "Source":
        return Source.of(self.root, parameters, self) if parameters else self

    def with_initial(self, path: str | os.PathLike[str] | None, rows: Rows | None = None) -> "Source":
        """The states that the file's columns name are drawn from its rows. Given `rows` stand for its content."""
        if path is None:
            return self
        added, data = Entry(str(Path(path).absolute()), "--initial", 0, ""), self._data
        if rows or self.definition.stationary:
            if rows:
                data = data | {self._key(added, _initial_rows, Form(), *_columns(self.definition.states)): rows}
            initial = replace(self.sections["initial"], value={"file": added})
            return Source(replace(self.root, value=self.sections | {"initial": initial}), self.overrides, data)
        mixture = [
            replace(part, value=part.mapping() | {"file": replace(added, value=[*file_entries(part), added])})
            for part in parts(self.sections["initial"])
        ]
        initial = replace(self.sections["initial"], value=mixture) if mixture[1:] else mixture[0]
        return Source(replace(self.root, value=self.sections | {"initial": initial}), self.overrides, self._data)

    def with_game(self, game: bool | None) -> "Source":
        """As a game, as the planner's problem, or with None as the file says."""
        if game is None or game == self.definition.game:
            return self
        sections = self.sections | {"game": Entry(str(game).lower(), "--game", 0, "")}
        return Source(replace(self.root, value=sections), self.overrides, self._data)

    def export(self, solver: Mapping[str, Any]) -> dict[str, str]:
        """The text of `model.yaml` and of its data files, with these parameters and with `solver` as the settings."""
        content = {"name": self.definition.name} | self.root.plain()
        for name, value in self.overrides.items():
            if isinstance(content["parameters"][name], dict):
                content["parameters"][name]["default"] = value
            else:
                content["parameters"][name] = value
        files: dict[str, str] = {}
        states = self.definition.states
        mixture = content["initial"] if isinstance(content["initial"], list) else [content["initial"]]
        for part, plain in zip(parts(self.sections["initial"]), mixture):
            stored = []
            for entry in file_entries(part):
                rows = self._rows(states, part, entry)
                own = [states[i] for i in rows.states]
                text = csv_text(
                    [*(state.name for state in own), "weight"], zip(*labelled(own, rows.values), rows.weights)
                )
                stored.append(files.setdefault(text, f"initial-{len(files) + 1}.csv"))
            if stored:
                plain["file"] = stored if stored[1:] else stored[0]
                for key in set(ROWS_KEYS) - set(self.sections["states"].mapping()):
                    plain.pop(key, None)
        self._export_tables(content, files)
        content.pop("solver", None)
        if "game" in content:
            content["game"] = self.definition.game
        document = yaml.safe_dump(
            _typed(content) | {"solver": dict(solver)}, sort_keys=False, allow_unicode=True, width=math.inf
        )
        return {"model.yaml": document} | {name: text for text, name in files.items()}

    def _export_tables(self, content: dict[str, Any], files: dict[str, str]) -> None:
        for name, values in self.definition.arrays.items():
            if isinstance(fields := content["parameters"][name], dict) and "file" in fields:
                first, *rest = np.atleast_2d(values).tolist()
                fields["file"] = files.setdefault(csv_text(first, rest), f"matrix-{len(files) + 1}.csv")
                for key in MATRIX_KEYS:
                    fields.pop(key, None)
        for name, series in self.scope.series.items():
            values = [None if row in series.missing else value for row, value in enumerate(series.values.tolist())]
            text = csv_text(STORED_HEADER, zip(series.places.tolist(), values))
            # The other keys stay, for a file that later takes this one's place.
            keys = content["data"][name] if isinstance(content["data"][name], dict) else {}
            file = files.setdefault(text, f"data-{len(files) + 1}.csv")
            content["data"][name] = keys | {"file": file, "steps": series.steps}

    def _rows(self, states: Sequence[State], part: Entry, entry: Entry) -> Rows:
        names = {state.name.partition("[")[0] for state in states}
        form = read_form({key: e for key, e in part.mapping().items() if key in ROWS_KEYS and key not in names})
        return self._file(entry, _initial_rows, form, *_columns(states))

    def _key(self, entry: Entry, read: Callable[..., Any], *details: Any) -> tuple[Any, ...]:
        return str(located(self.root, entry)), read.__name__, *details

    def _file(self, entry: Entry, read: Callable[..., Any], *details: Any) -> Any:
        path, key = located(self.root, entry), self._key(entry, read, *details)
        if key not in self._data:
            try:
                self._data[key] = read(path, *details)
            except InputError as error:
                raise entry.error(str(error)) from None
        if (account := self._data[key].account.replace(str(path), path.name, 1)) and account not in self.accounts:
            self.accounts.append(account)
        return self._data[key]


def _columns(states: Sequence[State]) -> list[tuple[str, tuple[str, ...]]]:
    return [(state.name, state.values.labels if state.values else ()) for state in states]


def _initial_rows(path: Path, form: Form, *columns: tuple[str, tuple[str, ...]]) -> Rows:
    names, labels = [name for name, _ in columns], {name: words for name, words in columns if words}
    return table_rows(read_table(path, [*names, "weight"], form, labels), names, str(path))


def _array_field(name: str, value: Any) -> dict[str, Entry]:
    """From an array, the path of a CSV file, or text such as 1,2 or [[1, 0], [0, 1]]."""
    place = f"parameter {name}"
    if isinstance(value, os.PathLike) or (
        isinstance(value, str) and (os.path.isfile(value) or re.search(r"\.[a-zA-Z]{2,}$", value))
    ):
        return {"file": Entry(os.path.abspath(value), place, 0, "file")}
    if isinstance(value, str):
        value = parse_document(value if value.lstrip().startswith("[") else f"[{value}]", place).plain()
    entry = entry_of(value, place)
    return {"default": entry if isinstance(entry.value, list) else replace(entry, value=[entry])}


def _numbers(parameters: Mapping[str, Any]) -> dict[str, float]:
    values = {}
    for name, value in parameters.items():
        text = repr(float(value)) if isinstance(value, numbers.Real) else str(value)
        values[unicodedata.normalize("NFKC", name)] = read_number(text, f"parameter {name}")
    return values


def _typed(content: Any) -> Any:
    """Numbers as numbers, so that the written file has no needless quotes and equal values look the same."""
    if isinstance(content, dict):
        return {
            key: value if key in _PROSE and isinstance(value, str) else _typed(value) for key, value in content.items()
        }
    if isinstance(content, list):
        return [_typed(value) for value in content]
    if isinstance(content, float):
        return int(content) if content.is_integer() and abs(content) < 1e15 else content
    if isinstance(content, str) and content.isascii() and content.lstrip("-").replace(".", "", 1).isdigit():
        return _typed(float(content)) if len(content) < 20 and content.count("-") < 2 else content
    return content
