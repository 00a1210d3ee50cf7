"""The numerical settings: one table that serves flags, model files, sweeps and the Python API."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.language.definition import GRID_STATES, Definition
from fipde_cli.model.language.expand import Scope
from fipde_cli.model.language.source import Source
from fipde_cli.model.reading.document import Entry

LOOPS, RIVALS = ("fipde", "ipde"), ("emreg", "nnpg", "riccati")
METHODS = ("auto", *LOOPS, "hjb", "shooting", *RIVALS)
NAMED_BASES = ("riccati", "hjb", "none")
DEFAULT_ACCURACY = 5e-3  # the relative error of the control that refinement aims for


@dataclass(frozen=True)
class Option:
    help: str
    kind: type
    choices: tuple[str, ...] = ()
    least: float = 0
    most: float = 1e9
    zero: bool = False  # whether a float may be 0
    network: bool = False

    def read(self, entry: Entry, scope: Scope) -> Any:
        text = entry.text()
        if self.kind is str:
            if self.choices and text not in self.choices:
                raise entry.error(f"{quoted(text)} is not a valid choice. {suggest(text, self.choices)}")
            return text
        # A long seed would lose digits as a float.
        value = int(text) if text.isascii() and text.isdigit() and len(text) < 30 else scope.number(entry)
        if self.kind is int and not (value == int(value) and self.least <= value <= self.most):
            raise entry.error(f"{text} is not allowed: it must be a whole number from {self.least} to {self.most:g}.")
        if self.kind is float and not (value > 0 or (self.zero and value == 0)):
            raise entry.error(f"{text} is out of range: it must be {'at least 0' if self.zero else 'positive'}.")
        return self.kind(value)


def _option(help: str, kind: type = str, default: Any = None, **limits: Any) -> Any:
    return field(default=default, metadata={"option": Option(help, kind, **limits)})


def _network(help: str, kind: type = str, **limits: Any) -> Any:
    return _option(help, kind, network=True, **limits)


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to the solver."""

    method: str = _option(
        "auto (the default), fipde, ipde, hjb, shooting, emreg, nnpg or riccati.", default="fipde", choices=METHODS
    )
    adjoint: str | None = _option(
        "grid or network; by default the grid up to three states.", choices=("grid", "network")
    )
    base: str | None = _option("The first control, and the network's candidate: riccati, hjb, none or a run folder.")
    preset: str | None = _option("paper, for the paper's own settings, or a preset of the model.")
    iterations: int | None = _option("Run exactly this many iterations.", int)
    tolerance: float | None = _option("Stop when the relative residual, or for hjb the gap, is below this.", float)
    max_iterations: int | None = _option(
        "Give up after this many iterations (300, or 1000 with --accuracy).", int, least=1
    )
    accuracy: float | None = _option("Refine until the control's estimated relative L2 error is below this.", float)
    step_size: float | None = _option("A fixed step; by default it follows the cost's curvature.", float)
    time_steps: int | None = _option("Time steps of the particles and the grid.", int, least=1)
    particles: int | None = _option("Number of particles.", int, least=2, most=1e15)
    nodes: int | None = _option("Grid nodes along each state.", int, least=5)
    seed: int = _option("Seed of all random numbers.", int, default=0, most=1e20)
    scheme: str | None = _option(
        "paper: upwind, terminal data on the boundary, no safeguards or refinement.", choices=("default", "paper")
    )
    trainer: str | None = _network("linear (least squares) or adam (the paper's way).", choices=("linear", "adam"))
    candidate: str | None = _network("none keeps only the first control of --base.", choices=("base", "none"))
    depth: int | None = _network("Layers of weights in a perceptron.", int, least=2, most=100)
    width: int | None = _network("Units in a hidden layer.", int, least=1, most=1e6)
    activation: str | None = _network("sigmoid or tanh.", choices=("sigmoid", "tanh"))
    adam_steps: int | None = _network("Adam steps in each iteration.", int, least=1)
    refit_steps: int | None = _network("Adam steps in each supervised refit of the control.", int, least=1)
    batch: int | None = _network("Points, or for nnpg paths, in each Adam step.", int, least=2)
    learning_rate: float | None = _network("Adam's first or largest rate.", float)
    schedule: str | None = _network("cycle, plateau or steps.", choices=("cycle", "plateau", "steps"))
    terminal_weight: float | None = _network("The loss's weight on the terminal condition.", float)
    boundary_weight: float | None = _network("The loss's weight on the boundary.", float, zero=True)
    weights_halve_after: int | None = _network("Halve those two weights after this many iterations.", int)
    automatic: bool = False  # whether `method` is only the first that is tried
    warnings: tuple[str, ...] = ()  # of what was given and will not be read
    on_cells: bool = False  # whether the model needs a grid of cells with masses

    @property
    def fixes_work(self) -> bool:
        sizes = (self.time_steps, self.nodes, self.particles, self.width)
        return self.iterations is not None or self.paper or (any(sizes) and not self.accuracy)

    @property
    def paper(self) -> bool:
        return self.scheme == "paper"

    @property
    def solver(self) -> str:
        """The method, or for the paper's loop its way with the adjoint: grid, linear or adam."""
        if self.method not in LOOPS:
            return "crowd" if self.on_cells else self.method
        return self.trainer if self.adjoint == "network" and self.trainer else "grid"

    def recorded(self) -> dict[str, Any]:
        """What determines the result. The preset has already been expanded into the rest."""
        settings = replace(self, method="auto", adjoint=None, trainer=None) if self.automatic else self
        return {name: value for name in OPTIONS if (value := getattr(settings, name)) is not None and name != "preset"}

    def for_part(self, model: Definition) -> "Settings":
        """The automatic choice anew, for a smaller model."""
        if len(model.states) > GRID_STATES:
            return self
        return replace(self, method="fipde" if model.mean_field else "hjb", adjoint="grid", trainer=None)

    def with_defaults(self, **defaults: Any) -> "Settings":
        return replace(self, **{name: value for name, value in defaults.items() if getattr(self, name) is None})


OPTIONS: dict[str, Option] = {entry.name: entry.metadata["option"] for entry in fields(Settings) if entry.metadata}

_PAPER = {"scheme": "paper", "step_size": 1 / 6, "iterations": 20, "time_steps": 50, "particles": 10_000}
_PAPER_NETWORK = {"depth": 2, "width": 20, "activation": "sigmoid", "schedule": "plateau"}
_PAPER_ADAM = {
    "trainer": "adam", "adam_steps": 9000, "refit_steps": 3000, "batch": 20, "learning_rate": 0.005,
    "terminal_weight": 5.0, "boundary_weight": 10.0, "weights_halve_after": 6,
}  # fmt: skip
_PAPER_NNPG = {"iterations": 100, "adam_steps": 500, "batch": 1000, "learning_rate": 0.0005}
_ADAM_ONLY = ("depth", "activation", "adam_steps", "refit_steps", "batch", "learning_rate", "schedule")
# Giving any of these asks for the paper's loop.
_FOR_THE_LOOP = {"adjoint", "base", "iterations", "tolerance", "max_iterations", "step_size", "scheme"} | {
    name for name, option in OPTIONS.items() if option.network
}


_SIZES = {"method", "preset", "seed", "time_steps"}
_ITERATING = _SIZES | {"particles", "iterations", "tolerance", "max_iterations", "accuracy"}
_LOOPING = _ITERATING | {"adjoint", "base", "step_size", "scheme"}
_TRAINING = {"depth", "width", "adam_steps", "batch", "learning_rate"}
# What each solver reads.
_READS = {
    "grid": _LOOPING | {"nodes"},
    "emreg": _LOOPING - {"adjoint"} | {"nodes"},
    "linear": _LOOPING | {"trainer", "candidate", "width"},
    "adam": set(OPTIONS) - {"nodes"},
    "hjb": _ITERATING | {"base", "nodes"},
    "crowd": _ITERATING - {"particles"} | {"base", "nodes"},
    "shooting": _ITERATING | _TRAINING,
    "nnpg": _SIZES | _TRAINING | {"particles", "iterations", "scheme", "activation", "schedule"},
    "riccati": _SIZES | {"particles"},
}


def _ignored(settings: Settings, given: Mapping[str, Any]) -> tuple[str, ...]:
    solver = {"grid": "the grid", "linear": "the linear trainer", "adam": "the network"}.get(settings.solver)
    names = (flag(name) for name in given if name not in _READS[settings.solver] and given[name] != "none")
    return tuple(f"{name} has no effect with {solver or f'the method {settings.method}'}." for name in names)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Settings given as flags or keywords, checked."""
    values = {}
    for name, value in options.items():
        if name not in OPTIONS:
            raise InputError(f"There is no setting {quoted(name)}. {suggest(name, OPTIONS)}")
        if value is not None:
            real = isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)
            values[name] = OPTIONS[name].read(
                Entry(repr(float(value)) if real else str(value), flag(name), 0, ""), Scope()
            )
    return values


def read_count(value: Any, name: str, most: int) -> int | None:
    """A flag's whole number, from 1 to `most`."""
    option = Option("", int, least=1, most=most)
    return None if value is None else option.read(Entry(str(value), name, 0, ""), Scope())


def read_threads(value: Any) -> int | None:
    return read_count(value, "--threads", 1024)


def resolve(source: Source, options: Mapping[str, Any]) -> Settings:
    """The model's `solver` section, overridden by the preset, overridden by `options`."""
    given, stated = read_options(options), _section(source, source.sections.get("solver"))
    if "iterations" in given and "accuracy" in given:
        raise InputError("--iterations fixes the work and --accuracy lets it grow. Give one of them.")
    if stated.get("base", "none") not in NAMED_BASES:
        stated["base"] = os.path.join(os.path.dirname(source.root.file), stated["base"])
    values = stated | given
    named = values.get("method", "auto")
    method = "fipde" if named == "auto" else named
    wants_network = len(source.definition.states) > GRID_STATES or bool(values.keys() & {"trainer", *_ADAM_ONLY})
    adjoint = values.get("adjoint", "network" if wants_network and method != "emreg" else "grid")
    values = stated | _preset(source, values.get("preset"), method, adjoint) | given
    if given.keys() & {"tolerance", "accuracy"} and "iterations" not in given:
        values.pop("iterations", None)
    if "iterations" in values:
        values.pop("accuracy", None)
    automatic = named == "auto" and not values.keys() & _FOR_THE_LOOP
    if automatic and len(source.definition.states) <= GRID_STATES and not source.definition.mean_field:
        method = "hjb"  # One agent's best response is the whole answer.
    if needs := source.definition.needs_cells:
        if named not in ("auto", "hjb") or values.keys() & {"adjoint", "scheme", "trainer"}:
            what = f"The method {named}" if named not in ("auto", "hjb") else "The paper's loop"
            raise InputError(f"{what} cannot take {needs}. Use --method hjb, which is the default for this model.")
        method = "hjb"
    values |= {"method": method, "automatic": automatic, "on_cells": bool(needs)}
    if method in LOOPS:
        values["adjoint"] = adjoint
        if adjoint == "network":
            values.setdefault("trainer", "adam" if values.keys() & _ADAM_ONLY else "linear")
    if values.get("base", "none") not in NAMED_BASES:
        values["base"] = os.path.abspath(values["base"])
    settings = _checked(Settings(**values), source)
    return replace(settings, warnings=_ignored(settings, stated | given))


def _checked(settings: Settings, source: Source) -> Settings:
    states, method = len(source.definition.states), settings.method
    if settings.base == "hjb" and states > GRID_STATES:
        raise InputError(f"--base hjb needs a grid, which holds up to {GRID_STATES} states; this model has {states}.")
    if (method in ("emreg", "hjb") or (settings.adjoint == "grid" and method in LOOPS)) and states > GRID_STATES:
        what, instead = (
            (f"The method {method}", "another method") if method not in LOOPS else ("--adjoint grid", "the network")
        )
        raise InputError(
            f"{what} needs a grid, which holds up to {GRID_STATES} states; this model has {states}. Use {instead}."
        )
    if settings.accuracy and (method in ("emreg", "nnpg") or settings.paper or settings.trainer == "adam"):
        raise InputError(
            "--accuracy works with fipde, ipde, hjb and shooting, and not with the paper's scheme or the adam trainer."
        )
    if settings.base not in (None, "none") and method in ("shooting", "nnpg", "riccati"):
        raise InputError(f"The method {method} cannot start from --base. Use fipde, ipde, hjb or emreg.")
    return settings


def _section(source: Source, entry: Entry | None, *extra: str) -> dict[str, Any]:
    entries = entry.mapping([*OPTIONS, *extra, *(flag(name)[2:] for name in OPTIONS)]) if entry else {}
    named = {name.replace("-", "_"): item for name, item in entries.items() if name not in extra}
    return {name: OPTIONS[name].read(item, source.scope) for name, item in named.items()}


def _preset(source: Source, name: str | None, method: str, adjoint: str) -> dict[str, Any]:
    presets = source.sections["presets"].mapping() if "presets" in source.sections else {}
    if name is not None and name not in ("paper", *presets):
        raise InputError(f"There is no preset {quoted(name)}. {suggest(name, ['paper', *presets])}")
    values: dict[str, Any] = {}
    if name == "paper":
        network = _PAPER_NETWORK | (_PAPER_NNPG if method == "nnpg" else _PAPER_ADAM)
        values = _PAPER | (network if method == "nnpg" or adjoint == "network" else {"nodes": 51})
    for label, preset in presets.items():  # All are read, so that a mistake in any is found.
        for block in preset.value if isinstance(preset.value, list) else [preset]:
            found, keys = _section(source, block, "when", "for"), block.mapping()
            applies = "when" not in keys or source.scope.holds(keys["when"])
            if "for" in keys:
                applies &= OPTIONS["method"].read(keys["for"], source.scope) == method
            elif method == "nnpg" and label == "paper":  # Its iterations are not the proximal loop's.
                found = {key: value for key, value in found.items() if key not in ("iterations", "base")}
            if label == name and applies:
                values |= found
    if method == "riccati":
        values.pop("base", None)
    if method in ("hjb", "shooting") and name == "paper":
        raise InputError(f"The paper has no settings for the method {method}. Leave out --preset paper.")
    return values


def settings_schema() -> dict[str, dict[str, Any]]:
    """For `language.schema`. A number may be an expression, and so text."""
    kinds = {n: {"enum": list(o.choices)} if o.choices else {"type": ["number", "string"]} for n, o in OPTIONS.items()}
    return {
        key: {"description": OPTIONS[name].help, **kinds[name]} for name in OPTIONS for key in (name, flag(name)[2:])
    }
