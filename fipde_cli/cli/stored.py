"""The commands that use a stored run."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from fipde_cli.cli import output
from fipde_cli.cli.arguments import Chosen, Json, NoPlots, Quiet, Threads, option
from fipde_cli.cli.runs import Formats, read_formats
from fipde_cli.errors import InputError, quoted
from fipde_cli.files import csv_text, json_text
from fipde_cli.iteration.settings import read_count, read_options, read_threads
from fipde_cli.model.language.expand import read_number
from fipde_cli.model.reading.form import Form
from fipde_cli.report.tables import Table, show, with_error
from fipde_cli.studies.single import Manner
from fipde_cli.studies.values import read_values, split_assignment

RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]

_MOST_PATHS = 100_000
_WIDTHS = (2, 40)  # inches: the least that holds a panel with its labels, and a poster


def evaluate(
    chosen: Chosen,
    folder: RunPath,
    agents: Annotated[
        list[str] | None, option("--agents", "Also the mean cost among so many agents, with a figure.", "N...")
    ] = None,
    out: Annotated[Path | None, option("--out", "The folder for the table of --agents.", "DIR")] = None,
    force: Annotated[bool, option("--force", "Replace another study in that folder.")] = False,
    no_plots: NoPlots = False,
    json: Json = False,
    quiet: Quiet = False,
    threads: Threads = None,
) -> None:
    """The cost of a stored control and its distribution, under changed parameters or another initial law if given."""
    from fipde_cli.montecarlo.finite_population import MOST_AGENTS, refuse_unless_finite
    from fipde_cli.store.run import Run
    from fipde_cli.studies import stored
    from fipde_cli.studies.agents import agents_study

    counts = [read_count(f"{n:.12g}", "--agents", MOST_AGENTS) or 1 for n in read_values(agents or (), "--agents")]
    if counts:
        refuse_unless_finite(chosen.source.definition, max(counts))
    elif out:
        raise InputError("--out needs --agents, since without it `evaluate` writes nothing.")
    run, manner = Run.read(folder), Manner(force, plots=not no_plots, threads=read_threads(threads))
    found = stored.evaluate(run, chosen.source, chosen.options, manner.threads)
    if counts:
        settings = run.summary["settings"] | read_options(chosen.options)
        with output.listener(quiet) as listener:
            more = agents_study(run, chosen.source, settings, counts, found, out, manner, listener)
        found |= more | {"warnings": found["warnings"] + more["warnings"]}
    output.warn(found["warnings"])
    if json:
        print(json_text(found))
        return
    rows: list[Any] = [("value", with_error(found["value"], found["value_error"]))]
    rows += [
        (name, show(found[name]))
        for name in ("value_discrete", "reference", "optimality_gap", "violation", "exit_share", "exit_time")
        if found[name] is not None
    ]
    rows += [(f"{name} of one agent's total", show(size, 4)) for name, size in (found["distribution"] or {}).items()]
    output.print_table(Table(("quantity", "result"), rows), header=False)
    if counts:
        print()
        output.print_table(Table(list(found["agents"][0]), [list(row.values()) for row in found["agents"]]))
        print(found["note"], f"Folder: {found['folder']}", sep="\n")


def control(
    folder: RunPath,
    at: Annotated[Path, option("--at", "A CSV file or a workbook, with columns for t and the states.", "POINTS.csv")],
    encoding: Annotated[str | None, option("--encoding", "The file's encoding, such as cp1251.", "NAME")] = None,
    decimal: Annotated[str | None, option("--decimal", "The file's decimal mark.", ",|.")] = None,
    sheet: Annotated[str | None, option("--sheet", "The sheet of a workbook.", "NAME")] = None,
    quiet: Quiet = False,
) -> None:
    """Print the rows of a CSV file with the stored control added."""
    from fipde_cli.store.run import Run
    from fipde_cli.studies import stored

    if decimal not in (None, ",", "."):
        raise InputError(f"--decimal takes a comma or a point, not {quoted(str(decimal))}.")
    try:
        table, warnings = stored.control_at(Run.read(folder), at, Form(decimal=decimal, sheet=sheet, encoding=encoding))
    except InputError as error:  # The keys of a model file are flags here.
        raise InputError(re.sub(r"`(decimal|sheet):", r"`--\1", str(error))) from None
    output.warn(warnings)
    sys.stdout.write(csv_text(table.header, table.rows))


def simulate(
    folder: RunPath,
    paths: Annotated[str | None, option("--paths", "How many paths to print (100).", "N")] = None,
    times: Annotated[
        list[str] | None, option("--times", "Only at these times: 0,0.5,1 or LO:HI:COUNT.", "VALUES")
    ] = None,
    cost: Annotated[bool, option("--cost", "Add what each path has cost so far.")] = False,
    observe: Annotated[
        list[str] | None, option("--observe", "Print the population mean of each over time instead.", "EXPRESSION...")
    ] = None,
    seed: Annotated[str | None, option("--seed", "Seed of the random numbers.", "N")] = None,
    quiet: Quiet = False,
    threads: Threads = None,
) -> None:
    """Print paths under a stored control as CSV, or the population mean of expressions over time."""
    count, number = read_count(paths, "--paths", _MOST_PATHS) or 100, read_options({"seed": seed}).get("seed", 0)
    at = np.array(read_values(times, "--times")) if times else None
    from fipde_cli.store.run import Run
    from fipde_cli.studies import stored

    if observe:
        table, warnings = stored.observed(Run.read(folder), observe, number, read_threads(threads), at)
    else:
        table, warnings = stored.simulated(Run.read(folder), count, number, read_threads(threads), at, cost)
    for name, given in (("--paths", paths), ("--cost", cost)):
        if observe and given:
            warnings.append(f"{name} has no effect with --observe, which takes the mean of many paths.")
    output.warn(warnings)
    sys.stdout.write(csv_text(table.header, table.rows))


def export(
    folder: RunPath,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A name that ends in .csv, .npz, .mat or .nc.")],
    nodes: Annotated[
        str | None, option("--nodes", "Nodes along each state; by default as many as needed.", "N")
    ] = None,
    time_steps: Annotated[str | None, option("--time-steps", "Time steps; by default as many as needed.", "N")] = None,
    force: Annotated[bool, option("--force", "Replace the file if it exists.")] = False,
    json: Json = False,
    quiet: Quiet = False,
    threads: Threads = None,
) -> None:
    """Write the control on a regular grid that is fine enough for linear interpolation."""
    sizes = read_options({"nodes": nodes, "time_steps": time_steps})
    from fipde_cli.store.run import Run
    from fipde_cli.studies import stored

    found = stored.exported(Run.read(folder), file, sizes, force, read_threads(threads))
    output.warn(found["warnings"])
    if json:
        print(json_text(found))
        return
    grid = " x ".join(f"{size} in {name}" for name, size in found["axes"].items())
    loss = "" if found["loss"] is None else f", and changes the value by {abs(found['loss']):.3%}"
    print(f"{file}: {grid}. Linear interpolation is off the control by {found['control_error']:.2%}{loss}.")


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a study.")],
    formats: Formats = None,
    at: Annotated[
        list[str] | None, option("--at", "Draw the slice at which this state has this value.", "STATE=VALUE...")
    ] = None,
    width: Annotated[str | None, option("--width", "The figures' width, such as a journal's column.", "INCHES")] = None,
    quiet: Quiet = False,
) -> None:
    """Redraw the figures, the LaTeX tables and report.html from stored data."""
    extensions, inches = read_formats(formats), None if width is None else read_number(width, "--width")
    if inches is not None and not _WIDTHS[0] <= inches <= _WIDTHS[1]:
        raise InputError(f"--width is in inches, from {_WIDTHS[0]} to {_WIDTHS[1]}, and {inches:g} is not.")
    held = dict(split_assignment(text, "--at") for text in at or ())
    from fipde_cli.report.reports import redraw

    redraw(folder, extensions, held, inches)
    print(folder / "report.html")
