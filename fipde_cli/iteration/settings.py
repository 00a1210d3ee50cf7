"""The numerical settings: one table that serves flags, model files, sweeps and the Python API."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.model.language.expand import Scope
from fipde_cli.model.reading.document import Entry

PROXIMAL_METHODS = ("fipde", "ipde")  # the paper's loop, with and without momentum
METHODS = ("auto", *PROXIMAL_METHODS, "hjb", "shooting", "collocation", "emreg", "nnpg", "riccati")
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
    """A setting that is None leaves the choice to the solver."""

    method: str = _option(
        "auto (the default), fipde, ipde, hjb, shooting, collocation, emreg, nnpg or riccati.",
        default="fipde",
        choices=METHODS,
    )
    adjoint: str | None = _option(
        "grid or network; by default the grid up to three states.", choices=("grid", "network")
    )
    base: str | None = _option("The first control, and the network's candidate: riccati, hjb, none or a run folder.")
    preset: str | None = _option("paper, for the paper's own settings, or a preset of the model.")
    iterations: int | None = _option("Run exactly this many iterations.", int)
    tolerance: float | None = _option("Go on until the residual in convergence.csv is below this.", float)
    max_iterations: int | None = _option(
        "Give up after this many iterations (300, or 1000 with --accuracy).", int, least=1
    )
    accuracy: float | None = _option("Refine until the control's estimated relative L2 error is below this.", float)
    step_size: float | None = _option("A fixed step; by default it follows the cost's curvature.", float)
    time_steps: int | None = _option("Time steps. hjb and shooting add shorter ones near the end.", int, least=1)
    particles: int | None = _option("Number of particles.", int, least=2, most=1e15)
    nodes: int | None = _option("Grid nodes, or cells, along each state.", int, least=5)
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

    @property
    def fixes_work(self) -> bool:
        """Whether the user fixed the iterations or a size, so that the solver may not refine as it sees fit."""
        sizes = (self.time_steps, self.nodes, self.particles, self.width)
        return self.iterations is not None or self.paper or (any(sizes) and not self.accuracy)

    @property
    def paper(self) -> bool:
        return self.scheme == "paper"

    @property
    def variant(self) -> str | None:
        """How the paper's loop solves its adjoint equation: grid, linear or adam."""
        if self.method not in PROXIMAL_METHODS:
            return None
        return self.trainer if self.adjoint == "network" and self.trainer else "grid"

    def recorded(self) -> dict[str, Any]:
        """Return the settings that determine the result. The preset has already been expanded into the rest."""
        settings = replace(self, method="auto", adjoint=None, trainer=None) if self.automatic else self
        return {name: value for name in OPTIONS if (value := getattr(settings, name)) is not None and name != "preset"}

    def with_defaults(self, **defaults: Any) -> "Settings":
        return replace(self, **{name: value for name, value in defaults.items() if getattr(self, name) is None})


OPTIONS: dict[str, Option] = {entry.name: entry.metadata["option"] for entry in fields(Settings) if entry.metadata}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check and return settings that were given as flags or keywords."""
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
    """Read a flag's whole number, from 1 to `most`."""
    option = Option("", int, least=1, most=most)
    return None if value is None else option.read(Entry(str(value), name, 0, ""), Scope())


def read_seconds(value: Any) -> float | None:
    return None if value is None else Option("", float).read(Entry(str(value), "--time-limit", 0, ""), Scope())


def read_threads(value: Any) -> int | None:
    return read_count(value, "--threads", 1024)


def settings_schema() -> dict[str, dict[str, Any]]:
    """Return the settings' part of the schema of model files. A number may be an expression, and so text."""
    kinds = {n: {"enum": list(o.choices)} if o.choices else {"type": ["number", "string"]} for n, o in OPTIONS.items()}
    return {
        key: {"description": OPTIONS[name].help, **kinds[name]} for name in OPTIONS for key in (name, flag(name)[2:])
    }
