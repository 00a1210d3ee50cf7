"""The flags that depend on the model, and the spellings that Typer does not know.

Typer builds a command from a function's signature, so the model is read first and the signature made to fit.
"""

import inspect
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.iteration.settings import OPTIONS, flag, read_seconds, read_threads
from fipde_cli.model.language.expand import read_number
from fipde_cli.model.language.source import Source
from fipde_cli.store.jobs import starting_from
from fipde_cli.studies.single import Manner
from fipde_cli.studies.values import split_assignment

PAPER_Q0_RANGE = ("0.5", "2.5")
# A model that has a parameter of one of these names keeps the flag that it had in release 1.1.
_NEWER = ("--time-limit", "--policy", "--agents", "--levels", "--refine")
_NEWER_ON_EVALUATE = ("--out", "--force", "--no-plots")
_SWITCHES = (
    "--resume",
    "--force",
    "--json",
    "--no-plots",
    "--quiet",
    "--help",
    "--source",
    "--latex",
    "--slurm",
    "--wait",
    "--dry-run",
)


def option(name: str, help: str, metavar: str | None = None, panel: str | None = None, *aliases: str) -> Any:
    return typer.Option(name, *aliases, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


Out = Annotated[Path | None, option("--out", "The folder to write; by default one under results/.", "DIR")]
Resume = Annotated[bool, option("--resume", "Continue an unfinished run from its checkpoint.")]
Force = Annotated[bool, option("--force", "Replace a finished run, once the new one is complete.")]
Json = Annotated[bool, option("--json", "Print only the result, as one JSON object.")]
NoPlots = Annotated[bool, option("--no-plots", "Leave out the figures and report.html.")]
Quiet = Annotated[bool, option("--quiet", "Show no progress.")]
Threads = Annotated[str | None, option("--threads", "Threads to use; by default all allowed cores.", "N")]
Seconds = Annotated[
    str | None, option("--time-limit", "Stop about then, with the best control so far. Repeat to go on.", "SECONDS")
]
_Set = Annotated[list[str] | None, option("--set", "Set a parameter, whatever its name.", "NAME=VALUE")]
_Game = Annotated[bool, option("--game", "Find the Nash equilibrium, where each agent takes the law as given.")]
_Planner = Annotated[bool, option("--planner", "Find the planner's optimum, even if the model says `game: true`.")]
_Initial = Annotated[
    Path | None, option("--initial", "Draw the states that its columns name from its rows.", "FILE.csv")
]


@dataclass(frozen=True)
class Chosen:
    """The model with its parameters set, and the settings that were given."""

    source: Source
    options: dict[str, Any]


@dataclass(frozen=True)
class Common:
    """The flags of every command that solves and writes a folder. A command takes them as its parameter `common`."""

    out: Out = None
    resume: Resume = False
    force: Force = False
    json: Json = False
    no_plots: NoPlots = False
    quiet: Quiet = False
    threads: Threads = None
    time_limit: Seconds = None

    @property
    def manner(self) -> Manner:
        return Manner(
            self.force, self.resume, not self.no_plots, read_threads(self.threads), read_seconds(self.time_limit)
        )


def spelled_out(command: str, arguments: Sequence[str]) -> list[str]:
    """Flags with dashes, `--grid a=1 b=2` and `--method a b` as repeated flags, and `--q0-range` with values."""
    words: list[str] = []
    rest = list(arguments)
    while rest:
        word = rest.pop(0)
        name, equals, value = word.partition("=")
        if name.startswith("--") and words[-1:] != ["--sbatch"]:
            name = unicodedata.normalize("NFKC", name).replace("_", "-")
            word = name + equals + value
        belongs = _LISTS.get((command, name))
        if name == "--observe":  # Any word may be an expression, except the RUN if that is still to come.
            belongs = (lambda text: not _is_run(text)) if positional(words) is None else (lambda text: True)
        if belongs and (equals or rest):
            texts = [value if equals else rest.pop(0)]
            while rest and not rest[0].startswith("--") and belongs(rest[0]):
                texts.append(rest.pop(0))
            words += [f"{name}={text}" for text in texts]
            continue
        if name not in ("--q0-range", "--grid", "--vary", "--set", "--method") or (
            name == "--method" and command in ("run", "anarchy", "convergence")
        ):
            words.append(word)
            continue
        if equals:
            rest.insert(0, value)
        if name == "--q0-range":
            given = [rest.pop(0) for _ in range(2) if rest and _is_number(rest[0])]
            if len(given) == 1:
                raise InputError("--q0-range takes both LO and HI, or neither.")
            words += [name, *(given or PAPER_Q0_RANGE)]
        elif rest:
            several = name == "--method" and command in ("compare", "robustness")
            values = [rest.pop(0)]
            while (
                rest and not rest[0].startswith("-") and (_is_method(rest[0]) if several else _is_assignment(rest[0]))
            ):
                values.append(rest.pop(0))
            words += [
                part
                for text in values
                for item in (text.split(",") if several and not _is_run(text) else [text])
                for part in (name, item)
            ]
        else:
            words.append(name)
    return words


def positional(arguments: Sequence[str]) -> str | None:
    """The first word that is neither a flag nor a flag's value."""
    skip = 0
    for word, following in zip(arguments, [*arguments[1:], ""]):
        if skip:
            skip -= 1
        elif word in ("--game", "--planner"):  # With a number after it, it is a parameter's flag.
            skip = _is_number(following)
        elif not word.startswith("-"):
            return word
        elif "=" not in word and word not in (*_SWITCHES, "--"):
            skip = 2 if word == "--q0-range" else 1
    return None


def with_model_flags(
    function: Callable[..., None], source: Source | None, settings: Collection[str], arguments: Sequence[str]
) -> Callable[..., None]:
    """`function(chosen, ...)` as a command that has a flag for each parameter and for each of `settings`."""
    declared = inspect.signature(function).parameters
    common = dict(inspect.signature(Common).parameters) if "common" in declared else {}
    own = [parameter for name, parameter in {**declared, **common}.items() if name not in ("chosen", "common")]
    users = set(map(flag, [*source.all_parameters, *source.scope.series])) if source else set()
    own = [_renamed_on_clash(parameter, users, bool(common)) for parameter in own]
    extra: dict[str, Any] = {"assignments": _Set, "initial": _Initial}
    for name in settings:
        about = OPTIONS[name]
        metavar = {int: "N", float: "X", str: "NAME"}[about.kind]
        extra[f"setting_{name}"] = Annotated[
            str | None, option(flag(name), about.help, metavar, "Networks" if about.network else "Solver")
        ]
    taken = {"--help", *(name for hint in [*extra.values(), *(p.annotation for p in own)] for name in _flags(hint))}
    helps = (
        {name: f"{p.help} (default {p.value:g})" for name, p in source.definition.parameters.items()} if source else {}
    )
    helps |= dict.fromkeys(source.definition.arrays if source else (), "A CSV file, or numbers such as 1,2.")
    helps |= dict.fromkeys(source.scope.series if source else (), "Another file for this data function.")
    parameters = list(helps.items())
    for index, (name, text) in enumerate(parameters):
        if flag(name) not in taken and not name.startswith("_"):
            extra[f"parameter_{index}"] = Annotated[
                str | None, option(flag(name), _unmarked(text.strip()), "X", "Model parameters")
            ]
            taken.add(flag(name))
    for name, hint in (("game", _Game), ("planner", _Planner)):
        if flag(name) not in taken:  # A parameter of that name keeps its flag.
            extra[name] = hint
            taken.add(flag(name))
    if source:
        _refuse_unknown(arguments, taken)

    def command(**given: Any) -> None:
        assert source is not None  # Typer has already refused a missing MODEL.
        values = {name: given.pop(f"parameter_{index}", None) for index, (name, _) in enumerate(parameters)}
        values = {name: value for name, value in values.items() if value is not None}
        for text in given.pop("assignments") or ():
            name, value = split_assignment(text, "--set")
            if values.setdefault(name, value) != value:
                raise InputError(f"The parameter '{name}' is given two values, {values[name]} and {value}.")
        options = {name: value for name in settings if (value := given.pop(f"setting_{name}")) is not None}
        if common:
            given["common"] = Common(**{name: given.pop(name) for name in common})
        game, planner = given.pop("game", None), given.pop("planner", None)
        if game and planner:
            raise InputError("--game and --planner ask for different problems. Give one, or run `fipde anarchy`.")
        chosen = starting_from(source.with_parameters(values), given.pop("initial"))
        function(Chosen(chosen.with_game(True if game else False if planner else None), options), **given)

    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if name in ("game", "planner") else None,
            annotation=hint,
        )
        for name, hint in extra.items()
    ]
    # The model's own flags come first in the help.
    added.sort(key=lambda parameter: not parameter.name.startswith("parameter_"))
    command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    command.__doc__ = function.__doc__
    return command


def _renamed_on_clash(parameter: inspect.Parameter, users: Collection[str], solves: bool) -> inspect.Parameter:
    """Return the flag as `--with-NAME`, if it is newer than release 1.1 and the model has a parameter of its name."""
    name = next(iter(_flags(parameter.annotation)), "")
    if name not in users or name not in (*_NEWER, *(() if solves else _NEWER_ON_EVALUATE)):
        return parameter
    kind, info = get_args(parameter.annotation)
    return parameter.replace(annotation=Annotated[kind, option(f"--with-{name[2:]}", info.help, info.metavar)])


def _flags(hint: Any) -> list[str]:
    info = hint.__metadata__[0]
    return [info.default, *info.param_decls] if isinstance(info.default, str) else []


def _refuse_unknown(arguments: Sequence[str], known: Collection[str]) -> None:
    for before, word in zip(["", *arguments], arguments):
        name = word.partition("=")[0]
        if name.startswith("--") and name not in (*known, "--") and before != "--sbatch":
            raise InputError(f"There is no option {quoted(name)}. {suggest(name, sorted(known))}")


def _unmarked(text: str) -> str:
    """Typer renders help as Rich markup, with emoji codes."""
    if "[" not in text and ":" not in text:
        return text
    from rich.markup import escape

    return escape(text).replace(":", ":[not bold][/]")


def _is_number(word: str) -> bool:
    try:
        read_number(word, "")
    except InputError:
        return word.lower().lstrip("+-") in ("nan", "inf")
    return not word.startswith("--")


def _is_method(word: str) -> bool:
    """After --method, a word that is neither a bundled model nor a file is a run, or a method, perhaps misspelt."""
    from fipde_cli.model.reading.catalog import bundled

    return _is_run(word) or (word.replace(",", "").isalpha() and word not in bundled() and not Path(word).is_file())


def _is_run(word: str) -> bool:
    return os.path.exists(os.path.join(word, "summary.json"))  # Path.exists raises for a word too long to be a name.


def _is_assignment(word: str) -> bool:
    return "=" in word and "/" not in word.partition("=")[0] and not word.endswith((".yaml", ".yml"))


def _is_values(word: str) -> bool:
    return all(map(_is_number, re.split("[,:]", word))) and not _is_run(word)


# The flags that take several words, each with the test of whether a further word is one of its own.
_LISTS: dict[tuple[str, str], Callable[[str], bool]] = {
    ("compare", "--policy"): _is_assignment,
    ("robustness", "--policy"): _is_assignment,
    ("report", "--at"): lambda word: "=" in word and not os.path.isdir(word),
    ("convergence", "--refine"): lambda word: word.replace("_", "-") in ("nodes", "time-steps", "particles"),
    ("evaluate", "--agents"): _is_values,
    ("evaluate", "--with-agents"): _is_values,
    ("simulate", "--times"): _is_values,
}
