"""A model together with its source, so that it can be varied and written out again."""

import math
import numbers
import os
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from fipde_cli.errors import InputError
from fipde_cli.files import csv_text
from fipde_cli.model.language.definition import Rows
from fipde_cli.model.language.expand import read_number
from fipde_cli.model.language.initial import file_entries, parts, table_rows
from fipde_cli.model.language.reader import Reader
from fipde_cli.model.reading import catalog
from fipde_cli.model.reading.document import MOST_BYTES, Entry, parse_document
from fipde_cli.model.reading.table import read_table
from fipde_cli.model.reading.text import read_text


class Source:
    def __init__(self, root: Entry, overrides: Mapping[str, float], data: Mapping[tuple, Rows]) -> None:
        self.root, self.overrides, self._data = root, dict(overrides), dict(data)
        reader = Reader(root, overrides)
        self.definition = reader.read(self._rows)
        self.scope, self.sections = reader.scope, reader.sections

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.root, self.overrides, self._data)

    @classmethod
    def open(cls, model: str | os.PathLike[str], parameters: Mapping[str, Any] | None = None) -> "Source":
        path = catalog.locate(model)
        return cls(parse_document(read_text(path, MOST_BYTES), str(path)), _numbers(parameters or {}), {})

    @property
    def parameters(self) -> dict[str, float]:
        return {name: parameter.value for name, parameter in self.definition.parameters.items()}

    def changed(self) -> dict[str, float]:
        """The parameters that were set to something other than the file's value."""
        try:
            defaults = Source(self.root, {}, self._data).parameters if self.overrides else {}
        except InputError:  # The file's own values need not make a valid model.
            defaults = {}
        return {name: value for name, value in self.overrides.items() if value != defaults.get(name)}

    def with_parameters(self, parameters: Mapping[str, Any]) -> "Source":
        return Source(self.root, self.overrides | _numbers(parameters), self._data) if parameters else self

    def with_initial(self, path: str | os.PathLike[str] | None) -> "Source":
        """The states that the file's columns name are drawn from its rows."""
        if path is None:
            return self
        added = Entry(str(Path(path).absolute()), "--initial", 0, "")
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
        names = list(self.definition.state_names)
        mixture = content["initial"] if isinstance(content["initial"], list) else [content["initial"]]
        for part, plain in zip(parts(self.sections["initial"]), mixture):
            stored = []
            for entry in file_entries(part):
                rows = self._rows(names, entry)
                text = csv_text([*(names[i] for i in rows.states), "weight"], zip(*rows.values, rows.weights))
                stored.append(files.setdefault(text, f"initial-{len(files) + 1}.csv"))
            if stored:
                plain["file"] = stored if stored[1:] else stored[0]
        content.pop("solver", None)
        if "game" in content:
            content["game"] = self.definition.game
        document = yaml.safe_dump(
            _typed(content) | {"solver": dict(solver)}, sort_keys=False, allow_unicode=True, width=math.inf
        )
        return {"model.yaml": document} | {name: text for text, name in files.items()}

    def _rows(self, names: list[str], entry: Entry) -> Rows:
        path = Path(self.root.file).parent / entry.text()
        if not os.path.exists(path):
            path = Path(str(path).replace("\\", "/"))  # written on Windows
        key = (str(path), *names)
        if key not in self._data:
            try:
                self._data[key] = table_rows(read_table(path, [*names, "weight"]), names, str(path))
            except InputError as error:
                raise entry.error(str(error)) from None
        return self._data[key]


def _numbers(parameters: Mapping[str, Any]) -> dict[str, float]:
    values = {}
    for name, value in parameters.items():
        text = repr(float(value)) if isinstance(value, numbers.Real) else str(value)
        values[unicodedata.normalize("NFKC", name)] = read_number(text, f"parameter {name}")
    return values


def _typed(content: Any) -> Any:
    """Numbers as numbers, so that the written file has no needless quotes and equal values look the same."""
    if isinstance(content, dict):
        return {key: _typed(value) for key, value in content.items()}
    if isinstance(content, list):
        return [_typed(value) for value in content]
    if isinstance(content, float):
        return int(content) if content.is_integer() and abs(content) < 1e15 else content
    if isinstance(content, str) and content.isascii() and content.lstrip("-").replace(".", "", 1).isdigit():
        return _typed(float(content)) if len(content) < 20 and content.count("-") < 2 else content
    return content
