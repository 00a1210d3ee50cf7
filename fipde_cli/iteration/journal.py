"""The last state of each attempt at a job, which is all that a checkpoint holds.

A state is a dataclass of numbers, texts, arrays, policies and further dataclasses. It is stored as a JSON description
beside plain arrays, so that a solver needs no code of its own for checkpoints, and no field can be forgotten.
"""

import copy
import importlib
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from fipde_cli.iteration.progress import Row, Snapshot

_DESCRIPTION, _ITERATION = "description", "iteration"


class Journal:
    """Entries by name. `within` gives a view whose names have a prefix, for an attempt or for a part of a model."""

    def __init__(self, snapshot: Snapshot | None = None) -> None:
        self._prefix = ""
        self._entries: dict[str, Any] = _decode(json.loads(str(snapshot[_DESCRIPTION])), snapshot) if snapshot else {}

    def within(self, name: str) -> "Journal":
        view = copy.copy(self)
        view._prefix = f"{self._prefix}{name}/"
        return view

    def get(self, name: str) -> Any:
        return self._entries.get(self._prefix + name)

    def put(self, name: str, value: Any) -> None:
        self._entries[self._prefix + name] = value

    def snapshot(self, iteration: int) -> Snapshot:
        """Return every entry as plain arrays. The iteration is only for telling the user where a run resumes."""
        arrays: Snapshot = {}
        description = json.dumps(_encode(self._entries, arrays))
        return arrays | {_DESCRIPTION: np.array(description), _ITERATION: np.array(iteration)}


def iteration_of(snapshot: Snapshot) -> int:
    return int(snapshot[_ITERATION])


def _encode(value: Any, arrays: Snapshot) -> Any:
    """Return a description of the value for JSON, and add its arrays to `arrays`."""
    from fipde_cli.policies import archive  # This imports Numba, which a command with bad input never needs.

    if isinstance(value, np.ndarray | np.generic):
        name = next((name for name, known in arrays.items() if known is value), str(len(arrays)))
        arrays[name] = np.asarray(value)
        return ["array" if isinstance(value, np.ndarray) else "scalar", name]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, archive.Policy):
        return ["policy", _encode(archive.pack_policy(value), arrays)]
    if hasattr(value, "kind") and hasattr(value, "to_arrays"):
        return ["field", _encode(archive.pack_field(value), arrays)]
    if is_dataclass(value):
        members = {entry.name: getattr(value, entry.name) for entry in fields(value)}
        return ["dataclass", [type(value).__module__, type(value).__name__, _encode(members, arrays)]]
    if isinstance(value, dict):
        return ["dict", {key: _encode(item, arrays) for key, item in value.items()}]
    if isinstance(value, list | tuple):
        return [type(value).__name__, [_encode(item, arrays) for item in value]]
    raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")


def _decode(description: Any, arrays: Snapshot) -> Any:
    from fipde_cli.policies import archive

    match description:
        case ["array", name]:
            return arrays[name]
        case ["scalar", name]:
            return arrays[name][()]
        case ["policy", packed]:
            return archive.unpack_policy(_decode(packed, arrays))
        case ["field", packed]:
            return archive.unpack_field(_decode(packed, arrays))
        case ["dataclass", [module, name, members]]:
            return _own_dataclass(module, name)(**_decode(members, arrays))
        case ["dict", items]:
            return {key: _decode(item, arrays) for key, item in items.items()}
        case ["list", items]:
            return [_decode(item, arrays) for item in items]
        case ["tuple", items]:
            return tuple(_decode(item, arrays) for item in items)
        case ["Row", items]:
            return Row(*(_decode(item, arrays) for item in items))
    return description


def _own_dataclass(module: str, name: str) -> Any:
    """A checkpoint is a file that anyone may have written, so it can name only the records that solvers keep."""
    allowed = ("solvers", "schemes", "iteration", "montecarlo", "policies")
    if module.startswith(tuple(f"fipde_cli.{package}." for package in allowed)):
        kind = getattr(importlib.import_module(module), name)
        if is_dataclass(kind) and kind.__module__ == module:
            return kind
    raise ValueError(f"{module}.{name} is not a solver's record")
