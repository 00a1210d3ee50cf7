"""The entry point: builds the commands, runs one, and turns errors into messages and exit statuses."""

import atexit
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from fipde_cli import interrupts
from fipde_cli.cli import arguments, output, runs, stored, studies, sweeps
from fipde_cli.errors import InputError, NumericalError
from fipde_cli.iteration.settings import OPTIONS
from fipde_cli.kernels import heap
from fipde_cli.model.language.source import Source
from fipde_cli.store.layout import read_summary
from fipde_cli.version import __version__

_ALL_BUT_METHOD = [name for name in OPTIONS if name != "method"]
# Each command, with the settings that it takes as flags; None if it reads no model.
_COMMANDS: dict[str, tuple[Callable[..., None], Collection[str] | None]] = {
    "list": (runs.list_models, None),
    "show": (runs.show_model, ()),
    "schema": (runs.print_schema, None),
    "run": (runs.run, OPTIONS),
    "compare": (studies.compare, _ALL_BUT_METHOD),
    "robustness": (studies.robustness, _ALL_BUT_METHOD),
    "anarchy": (studies.anarchy, OPTIONS),
    "convergence": (studies.convergence, OPTIONS),
    "evaluate": (stored.evaluate, ("seed", "time_steps")),
    "control": (stored.control, None),
    "simulate": (stored.simulate, None),
    "export": (stored.export, None),
    "report": (stored.report, None),
    "sweep": (sweeps.sweep, OPTIONS),
    "work": (sweeps.work, None),
    "collect": (sweeps.collect, None),
    "reproduce": (studies.reproduce, None),
}


def main() -> None:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # On import it complains of a read-only home.
    warnings.showwarning = lambda message, *place, **more: output.warn([str(message)])
    os.environ.pop("MPLBACKEND", None)  # Figures are only saved, and Matplotlib refuses a backend that is absent.
    for name in ("stdin", "stdout", "stderr"):
        if getattr(sys, name) is None:  # It was closed, and the next file to be opened would take its place.
            setattr(sys, name, open(os.devnull, "r+"))  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    heap.take_over()
    status = execute(sys.argv[1:])
    # A profiler or a coverage tool writes its results as this exit passes through it.
    atexit.register(_leave, status)
    sys.exit(status)


def _leave(status: int) -> None:
    """Taking Numba and LLVM apart would add a tenth to a small run, so only the other exit handlers are run."""
    atexit.unregister(_leave)
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    if status == 128 + signal.SIGINT:  # A shell stops its loop only for a command that died by the signal.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    os._exit(status)


def execute(words: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    command, *rest = words or ["--help"]
    try:
        try:
            rest = arguments.spelled_out(command, rest)
            _application(command, rest)([command, *rest], prog_name="fipde")
        except SystemExit as ending:
            sys.stdout.flush()
            interrupts.check()
            return int(ending.code or 0)
    except InputError as error:
        return _failed(str(error), 2)
    except NumericalError as error:
        return _failed(f"{error}.", runs.FAILED)
    except interrupts.Interrupted as stop:
        advice = " Repeat the command with --resume to go on." if stop.saved else ""
        advice = " Repeating the command does only what is missing." if command == "sweep" else advice
        return _failed(f"{stop}.{advice}", 128 + stop.number)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        return _failed(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}", 1)
    except MemoryError:
        return _failed("Out of memory. Lower --particles, --nodes or --time-steps.", 1)
    return 0


def _without_types(parameters: list[Any]) -> list[Any]:
    """A switch takes no value, though some versions of Typer print `<bool>` after it."""
    for parameter in (parameter for parameter in parameters if getattr(parameter, "is_flag", False)):
        parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


def _application(command: str, words: list[str]) -> typer.Typer:
    app = typer.Typer(cls=_Group, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="rich")
    app.callback()(_root)
    for name, (function, settings) in _COMMANDS.items():
        if command in _COMMANDS and name != command:
            continue
        if settings is not None:
            function = arguments.with_model_flags(
                function, _model(name, words) if name == command else None, settings, words
            )
        app.command(name, cls=_Command)(function)
    return app


def _model(command: str, words: list[str]) -> Source | None:
    named = arguments.positional(words)
    if command == "evaluate" and named:
        read_summary(Path(named))
        return Source.open(Path(named) / "model.yaml")
    named = named or (studies.DEFAULT_MODEL if command in ("compare", "robustness") else None)
    if named is None and "--help" not in words:
        raise InputError(
            f"`fipde {command}` needs {'a run folder' if command == 'evaluate' else 'a MODEL; see `fipde list`'}."
        )
    return Source.open(named) if named else None


def _version(asked: bool) -> None:
    if asked:
        print(f"fipde {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Mean-field control by the fast iterative PDE-based method. Start with: fipde run liquidation --k2 1"""


def _failed(message: str, status: int) -> int:
    output.tell(f"error: {message}")
    return status
