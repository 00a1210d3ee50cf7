"""The settings in a model file's `solver` and `presets` sections, and those of the paper."""

from typing import Any

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.iteration.settings import OPTIONS, flag
from fipde_cli.model.language.source import Source
from fipde_cli.model.reading.document import Entry

_PAPER = {"scheme": "paper", "step_size": 1 / 6, "iterations": 20, "time_steps": 50, "particles": 10_000}
_PAPER_NETWORK = {"depth": 2, "width": 20, "activation": "sigmoid", "schedule": "plateau"}
_PAPER_ADAM = {
    "trainer": "adam", "adam_steps": 9000, "refit_steps": 3000, "batch": 20, "learning_rate": 0.005,
    "terminal_weight": 5.0, "boundary_weight": 10.0, "weights_halve_after": 6,
}  # fmt: skip
_PAPER_NNPG = {"iterations": 100, "adam_steps": 500, "batch": 1000, "learning_rate": 0.0005}


def read_section(source: Source, entry: Entry | None, *extra: str) -> dict[str, Any]:
    """Return the settings in a section of the model file. Its keys may also include `extra`."""
    entries = entry.mapping([*OPTIONS, *extra, *(flag(name)[2:] for name in OPTIONS)]) if entry else {}
    named = {name.replace("-", "_"): item for name, item in entries.items() if name not in extra}
    return {name: OPTIONS[name].read(item, source.scope) for name, item in named.items()}


def read_preset(source: Source, name: str | None, method: str, adjoint: str) -> dict[str, Any]:
    """Return the settings that the named preset gives this method, or none if there is no name."""
    presets = source.sections["presets"].mapping() if "presets" in source.sections else {}
    if name is not None and name not in ("paper", *presets):
        raise InputError(f"There is no preset {quoted(name)}. {suggest(name, ['paper', *presets])}")
    values: dict[str, Any] = {}
    if name == "paper":
        network = _PAPER_NETWORK | (_PAPER_NNPG if method == "nnpg" else _PAPER_ADAM)
        values = _PAPER | (network if method == "nnpg" or adjoint == "network" else {"nodes": 51})
    for label, preset in presets.items():  # All are read, so that a mistake in any is found.
        for block in preset.value if isinstance(preset.value, list) else [preset]:
            found, keys = read_section(source, block, "when", "for"), block.mapping()
            applies = "when" not in keys or source.scope.holds(keys["when"])
            if "for" in keys:
                applies &= OPTIONS["method"].read(keys["for"], source.scope) == method
            elif method == "nnpg" and label == "paper":  # Its iterations are not the proximal loop's.
                found = {key: value for key, value in found.items() if key not in ("iterations", "base")}
            if label == name and applies:
                values |= found
    if method == "riccati":
        values.pop("base", None)
    if method in ("hjb", "shooting", "collocation") and name == "paper":
        raise InputError(f"The paper has no settings for the method {method}. Leave out --preset paper.")
    return values
