"""The commands for models and single runs."""

import sys
import textwrap
from typing import Annotated, Any

import typer

from fipde_cli.cli import output
from fipde_cli.cli.arguments import Chosen, Common, option
from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.files import json_text
from fipde_cli.iteration.settings import settings_schema
from fipde_cli.model.language.features import GRID_STATES
from fipde_cli.model.language.incentives import incentive_warnings
from fipde_cli.model.language.latex import display, escaped
from fipde_cli.model.language.notation import Latex, Text
from fipde_cli.model.language.smoothness import discontinuity_warnings
from fipde_cli.model.language.source import Source
from fipde_cli.model.language.statement import Statement
from fipde_cli.model.reading import catalog
from fipde_cli.model.reading.document import MOST_BYTES
from fipde_cli.model.reading.text import read_text
from fipde_cli.report.tables import Table, summary_table
from fipde_cli.solving.options import resolve
from fipde_cli.solving.status import FINISHED
from fipde_cli.store.jobs import make_job
from fipde_cli.store.layout import default_path
from fipde_cli.studies.single import run_in_folder

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A bundled experiment, or the path of a model file.")]
Formats = Annotated[list[str] | None, option("--format", "Write the figures as pdf or svg too.", "pdf|svg")]

FAILED = 3


def list_models() -> None:
    """List the bundled experiments."""
    models = {name: Source.open(name).definition for name in catalog.bundled()}
    rows = [(name, len(model.states), len(model.controls), model.description) for name, model in models.items()]
    output.print_table(Table(("name", "states", "controls", "description"), rows))


def show_model(
    chosen: Chosen,
    model: ModelName,
    source: Annotated[bool, option("--source", "Print the model file, to start your own from.")] = False,
    latex: Annotated[bool, option("--latex", "Print the equations as LaTeX, for amsmath and amssymb.")] = False,
) -> None:
    """Check a model, and print its parameters, the problem, and the equations derived from it."""
    if source:
        sys.stdout.write(read_text(catalog.locate(model), MOST_BYTES))
        return
    resolve(chosen.source, {})
    from fipde_cli.model.compiler.equations import equations

    definition, notation = chosen.source.definition, Latex() if latex else Text()
    groups = [("Problem", Statement(chosen.source, notation).lines()), *equations(definition, notation)]
    if latex:
        for title, lines in (group for group in groups if group[1]):
            print(f"% {title}" if title == "Problem" else rf"\noindent {escaped(title)}:", display(lines), sep="\n")
        return
    print(f"{definition.name}: {definition.description}".rstrip(": "))
    print("Linear-quadratic, so it has an exact solution.\n" if definition.linear_quadratic else "")
    rows: list[Any] = [(name, p.value, _limits(p.least, p.most), p.help) for name, p in definition.parameters.items()]
    rows += [(name, textwrap.shorten(str(values), 60), "", "") for name, values in definition.arrays.items()]
    if rows:
        output.print_table(Table(("parameter", "value", "range", "meaning"), rows))
    for title, lines in [("Files", chosen.source.accounts), *groups]:
        if lines:
            print(f"\n{title}", *lines, sep="\n  ")
    if len(definition.continuous) > GRID_STATES:
        output.warn(map(definition.worded, discontinuity_warnings(definition)))
    output.warn([*definition.remarks, *map(definition.worded, incentive_warnings(definition))])


def run(
    chosen: Chosen,
    common: Common,
    model: ModelName,
) -> None:
    """Solve a model, and write a run folder."""
    job, how = make_job(chosen.source, chosen.options), common.manner
    label = f"{job.settings.method}_game" if job.model.game else job.settings.method
    path = common.out or default_path(job, label, job.configuration)
    with output.listener(common.quiet) as listener:
        summary = run_in_folder(job, path, how, listener)
    # A stored run may have been made without the settings that this command leaves unread.
    output.warn(text for text in dict.fromkeys([*job.warnings, *summary["warnings"]]) if text != summary.get("failure"))
    if common.json:
        print(json_text(summary))
        if not common.quiet:
            output.tell(f"The run is in {path}")
    else:
        table = summary_table(summary)
        output.print_table(Table(table.header, [*table.rows, ("folder", str(path))]), header=False)
    if summary["status"] not in FINISHED:
        output.tell(f"error: {summary['status']}. {summary['failure']}")
        raise typer.Exit(FAILED)


def print_schema() -> None:
    """Print the JSON Schema of model files, by which editors complete and check them."""
    from fipde_cli.model.language.schema import schema

    print(json_text(schema(settings_schema())))


def read_formats(formats: list[str] | None) -> list[str]:
    extensions = [name.strip().lower() for text in formats or () for name in text.split(",")]
    for name in extensions:
        if name not in ("png", "pdf", "svg"):
            raise InputError(f"--format: {quoted(name)} is not a figure format. {suggest(name, ('png', 'pdf', 'svg'))}")
    return [name for name in extensions if name != "png"]


def _limits(least: float, most: float) -> str:
    return " and ".join(
        f"{sign} {limit:g}" for sign, limit in ((">=", least), ("<=", most)) if abs(limit) < float("inf")
    )
