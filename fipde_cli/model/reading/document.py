"""YAML as a tree of text that remembers its lines.

PyYAML only scans and parses here. Its constructors would read `no` as a boolean and `010` as 8, keep the
last of two equal keys, and expand aliases without bound.
"""

import numbers
import os
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import yaml

from fipde_cli.errors import SLIP, InputError, LocatedInputError, quoted, suggest

MOST_BYTES = 2**20
MOST_DEPTH = 20
MOST_ENTRIES = 20_000

_NULLS = {"", "~", "null", "Null", "NULL"}
_QUOTES = str.maketrans("\u201c\u201d\u201e\u2018\u2019", '"""\'\'')


@dataclass(frozen=True)
class Entry:
    value: "str | list[Entry] | dict[str, Entry] | None"
    file: str
    line: int
    field: str

    def error(self, message: str) -> InputError:
        place = [self.file, f"line {self.line}" if self.line else "", self.field]
        return LocatedInputError(f"{', '.join(filter(None, place))}: {message}")

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.error("a value is missing." if self.value is None else "expected a single value here.")
        return self.value

    def flag(self) -> bool:
        word = self.text().lower()
        if word not in ("true", "yes", "on", "false", "no", "off"):
            raise self.error(f"expected true or false, not {quoted(word)}.")
        return word in ("true", "yes", "on")

    def mapping(self, allowed: Collection[str] | None = None, required: Collection[str] = ()) -> "dict[str, Entry]":
        entries = {} if self.value is None else self.value
        if not isinstance(entries, dict):
            raise self.error("expected `key: value` lines here, with a space after each colon.")
        for key, entry in entries.items():
            if allowed is not None and key not in allowed:
                raise entry.error(f"unknown key {quoted(key)}. {suggest(key, allowed, SLIP)}")
        for key in required:
            if key not in entries:
                raise self.error(f"the key '{key}' is missing.")
        return entries

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: entry.plain() for key, entry in self.value.items()}
        if isinstance(self.value, list):
            return [entry.plain() for entry in self.value]
        return self.value


def entry_of(content: Any, file: str, field: str = "", depth: int = 0) -> Entry:
    """From Python's own values. Arrays count as nested lists."""
    here = Entry(None, file, 0, field)
    content = content.tolist() if hasattr(content, "tolist") else content
    if depth > MOST_DEPTH:
        raise here.error(f"the nesting is deeper than the limit of {MOST_DEPTH} levels.")
    if isinstance(content, Mapping):
        keys = {unicodedata.normalize("NFKC", str(key)): value for key, value in content.items()}
        return replace(
            here, value={k: entry_of(v, file, f"{field}.{k[:40]}".lstrip("."), depth + 1) for k, v in keys.items()}
        )
    if isinstance(content, list | tuple):
        return replace(here, value=[entry_of(item, file, f"{field}[{i}]", depth + 1) for i, item in enumerate(content)])
    if not isinstance(content, str | numbers.Real | os.PathLike | None):
        raise here.error(f"expected text, a number, a list or a dict, not {type(content).__name__}.")
    return here if content is None else replace(here, value=str(content))


def parse_document(text: str, file: str) -> Entry:
    try:
        return _Composer(_Loader(text), file).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 0
        began = f" ({error.context}, line {error.context_mark.line + 1})" if error.context_mark else ""
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        if "mapping values" in str(error.problem):
            hint = " Check the indentation, and put quotes around text that has a colon in it."
        raise Entry(None, file, line, "").error(f"not valid YAML: {error.problem}{began}.{hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise Entry(None, file, line, "").error("this line has a control character in it.") from None
    except (ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{file}: not valid YAML: {error}.") from None


class _Loader(yaml.BaseLoader):
    def scan_to_next_token(self) -> None:
        super().scan_to_next_token()
        # A tab that only separates, or ends a line, is harmless.
        while self.peek() == "\t" and (self.flow_level or not self._only_indentation_so_far()):
            self.forward()
            super().scan_to_next_token()

    def _only_indentation_so_far(self) -> bool:
        before = self.buffer[self.pointer - self.column : self.pointer]
        after = self.buffer[self.pointer : self.pointer + 200].lstrip(" \t")
        return not before.strip() and not after.startswith(("\n", "#", "\0"))

    def check_block_entry(self) -> bool:
        """Where no list can start, as in `drift: - x`, the dash is a minus."""
        return bool(super().check_block_entry() and self.allow_simple_key and not self.flow_level)

    def check_plain(self) -> bool:
        return bool(super().check_plain() or self.peek() == "-")

    def scan_plain(self) -> Any:
        """Keep `uniform(0, 1)` and `v[0]` whole inside braces, where YAML would cut them."""
        depth = length = 0
        while self.flow_level and (letter := self.peek(length)) not in "\0{}#":
            if not depth and letter in ",]:":
                break
            depth += 1 if letter in "([" else -1 if letter in ")]" else 0
            length += 1
        text = " ".join(self.prefix(length).split())
        if depth or not any(letter in text for letter in ",["):
            return super().scan_plain()
        start = self.get_mark()
        self.forward(length)
        return yaml.ScalarToken(text, True, start, self.get_mark())


class _Composer:
    def __init__(self, loader: Any, file: str) -> None:
        self.loader, self.file = loader, file
        self.anchors: dict[str, tuple[Entry, int, int]] = {}
        self.count = self.deepest = 0

    def document(self) -> Entry:
        self.loader.get_event()
        if self.loader.check_event(yaml.StreamEndEvent):
            raise InputError(f"{self.file} is empty. `fipde show liquidation --source` prints a model to start from.")
        self.loader.get_event()
        root = self.entry("", 0)
        self.loader.get_event()
        while not self.loader.check_event(yaml.StreamEndEvent):
            self.loader.get_event()
            if (extra := self.entry("", 0)).value is not None:
                raise extra.error("a model file holds one YAML document, and a second one starts here.")
            self.loader.get_event()
        return root

    def entry(self, field: str, depth: int) -> Entry:
        event = self.loader.get_event()
        here = Entry(None, self.file, event.start_mark.line + 1, field)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise here.error(f"the alias *{event.anchor} has no finished anchor before it.")
            entry, size, height = self.anchors[str(event.anchor)]
            self._spend(here, size, depth + height)
            return replace(entry, field=field)
        if event.tag not in (None, "!", *(f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float"))):
            raise here.error(f"YAML tags such as {quoted(event.tag)} are not allowed in a model file.")
        before, deepest, self.deepest = self.count, self.deepest, depth
        self._spend(here, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            entry = replace(here, value=_scalar(event))
        elif isinstance(event, yaml.SequenceStartEvent):
            items: list[Entry] = []
            while not self.loader.check_event(yaml.SequenceEndEvent):
                items.append(self.entry(f"{field}[{len(items)}]", depth + 1))
            self.loader.get_event()
            entry = replace(here, value=items)
        else:
            entry = replace(here, value=self._mapping(field, depth))
        if event.anchor:
            self.anchors[event.anchor] = entry, self.count - before, self.deepest - depth
        self.deepest = max(self.deepest, deepest)
        return entry

    def _mapping(self, field: str, depth: int) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        merged: dict[str, Entry] = {}
        while not self.loader.check_event(yaml.MappingEndEvent):
            label = self.entry(field, depth + 1)
            key = unicodedata.normalize("NFKC", label.text())
            entry = self.entry(f"{field}.{key[:40]}".lstrip("."), depth + 1)
            if not isinstance(entry.value, str):
                entry = replace(entry, line=label.line)
            if key == "<<":
                for source in entry.value if isinstance(entry.value, list) else [entry]:
                    merged = source.mapping() | merged
            elif key in entries:
                raise entry.error(f"duplicate key {quoted(key)}, first on line {entries[key].line}. Remove one.")
            elif key[:1].isdigit() and entry.value is None:
                raise label.error(f"a stray {quoted(key)}. Write decimals with a point: 0.5, not 0,5.")
            else:
                entries[key] = entry
        self.loader.get_event()
        return merged | entries

    def _spend(self, here: Entry, size: int, depth: int) -> None:
        self.count += size
        self.deepest = max(self.deepest, depth)
        if depth > MOST_DEPTH:
            raise here.error(f"the nesting is deeper than the limit of {MOST_DEPTH} levels.")
        if self.count > MOST_ENTRIES:
            raise here.error(f"the file has more than the limit of {MOST_ENTRIES} entries, aliases expanded.")


def _scalar(event: Any) -> str | None:
    text: str = event.value.encode("utf-8", "replace").decode()
    if event.style:
        return text
    straight = text.translate(_QUOTES)
    if len(text) > 1 and straight[0] == straight[-1] and straight[0] in "\"'":
        return text[1:-1]
    return None if text in _NULLS else text
