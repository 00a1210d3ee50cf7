"""The commands for studies: compare, robustness, anarchy, convergence and reproduce."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from fipde_cli.cli import output
from fipde_cli.cli.arguments import Chosen, Common, Force, Json, Quiet, Resume, Seconds, Threads, option
from fipde_cli.cli.runs import FAILED, Formats, ModelName, read_formats
from fipde_cli.errors import InputError, quoted
from fipde_cli.files import json_text
from fipde_cli.iteration.settings import read_count, read_options, read_seconds, read_threads
from fipde_cli.model.language.expand import read_number
from fipde_cli.report.tables import Table, labelled
from fipde_cli.studies.single import Manner
from fipde_cli.studies.study import Study
from fipde_cli.studies.values import read_grid

DEFAULT_MODEL = "liquidation"
Policies = Annotated[
    list[str] | None, option("--policy", "A rival that is a formula in time and state.", "NAME=FORMULA...")
]
_MOST_LEVELS = 12


def compare(
    chosen: Chosen,
    common: Common,
    model: ModelName = DEFAULT_MODEL,
    methods: Annotated[
        list[str] | None, option("--method", "Any of hjb, shooting, ipde, emreg, nnpg and riccati, or a RUN.", "M...")
    ] = None,
    policies: Policies = None,
) -> None:
    """Solve by FIPDE and by each named method, and value them and any rivals of your own on common noise."""
    if not methods and not policies:
        raise InputError(
            "Name a method to compare with: --method hjb, shooting, ipde, emreg, nnpg or riccati. A rival of your own "
            "is --method RUN or --policy NAME=FORMULA."
        )
    how = common.manner
    from fipde_cli.studies.compare import compare

    with output.listener(common.quiet) as listener:
        study = compare(chosen.source, chosen.options, methods or (), common.out, how, listener, _formulas(policies))
    _present(study, labelled(study.table, "over the box"), common.json)


def robustness(
    chosen: Chosen,
    common: Common,
    model: ModelName = DEFAULT_MODEL,
    q0_range: Annotated[
        tuple[str, str] | None,
        option("--q0-range", "Vary q0_min and q0_max on an 11 x 11 grid; alone, 0.5 2.5.", "[LO HI]"),
    ] = None,
    vary: Annotated[
        list[str] | None, option("--vary", "Vary a parameter over 0,0.5,1 or LO:HI:COUNT.", "NAME=VALUES")
    ] = None,
    methods: Annotated[
        list[str] | None, option("--method", "The methods or RUNs to test; by default fipde and emreg.", "M...")
    ] = None,
    policies: Policies = None,
) -> None:
    """Solve once, then measure what that control loses on perturbed models."""
    if not q0_range and not vary:
        raise InputError("Say what to perturb: --q0-range [LO HI], or --vary NAME=VALUES.")
    grid = read_grid(vary or (), "--vary", chosen.source.parameters, settings=False)
    how = common.manner
    from fipde_cli.studies.robustness import inventory_grid, robustness

    if q0_range:
        inventories = inventory_grid(chosen.source, *(read_number(text, "--q0-range") for text in q0_range))
        if inventories.keys() & grid.keys():
            raise InputError("--q0-range already varies q0_min and q0_max, so --vary cannot.")
        grid = inventories | grid
    with output.listener(common.quiet) as listener:
        study = robustness(
            chosen.source, chosen.options, methods or (), grid, common.out, how, listener, _formulas(policies)
        )
    _present(study, _gap_statistics(study.table), common.json)


def anarchy(chosen: Chosen, common: Common, model: ModelName) -> None:
    """Solve a model as a game and under a planner, and compare the two."""
    how = common.manner
    from fipde_cli.studies.anarchy import anarchy

    with output.listener(common.quiet) as listener:
        study = anarchy(chosen.source, chosen.options, common.out, how, listener)
    _present(study, study.table, common.json)


def convergence(
    chosen: Chosen,
    common: Common,
    model: ModelName,
    levels: Annotated[str | None, option("--levels", "How many sizes to solve on (4).", "N")] = None,
    refine: Annotated[
        list[str] | None, option("--refine", "What to double: nodes, time-steps, or by default both.", "SIZE...")
    ] = None,
) -> None:
    """Solve on sizes that double, and tabulate the errors and their observed orders."""
    count, how = read_count(levels, "--levels", _MOST_LEVELS) or 4, common.manner
    from fipde_cli.studies.convergence import SIZES, convergence

    sizes = [name.strip().replace("-", "_") for text in refine or () for name in text.split(",")]
    if unknown := [name for name in sizes if name not in SIZES]:
        raise InputError(f"--refine takes nodes and time-steps, not {quoted(unknown[0])}.")
    with output.listener(common.quiet) as listener:
        study = convergence(chosen.source, chosen.options, count, sizes, common.out, how, listener)
    _present(study, study.table, common.json)


def reproduce(
    items: Annotated[list[str] | None, typer.Argument(metavar="[ITEM]...", help="By default all; see --list.")] = None,
    only: Annotated[list[str] | None, option("--only", "The same as naming an ITEM.", "ITEM")] = None,
    list_items: Annotated[bool, option("--list", "List the items.")] = False,
    preset: Annotated[
        str | None, option("--preset", "paper, for the paper's settings throughout. It takes hours.", "NAME")
    ] = None,
    seed: Annotated[str | None, option("--seed", "Seed of all random numbers.", "N")] = None,
    out: Annotated[Path, option("--out", "The folder to write (results/paper).", "DIR")] = Path("results/paper"),
    formats: Formats = None,
    resume: Resume = False,
    force: Force = False,
    json: Json = False,
    quiet: Quiet = False,
    threads: Threads = None,
    time_limit: Seconds = None,
) -> None:
    """Regenerate every table and figure of the paper. Finished items are kept, so it resumes where it stopped."""
    options = read_options({"preset": preset, "seed": seed})
    how = Manner(force, resume, plots=False, threads=read_threads(threads), time_limit=read_seconds(time_limit))
    extensions = read_formats(formats)
    from fipde_cli.studies.paper import reproduce

    if list_items:
        output.print_table(reproduce.item_table())
        return
    with output.listener(quiet) as listener:
        table, left = reproduce.reproduce([*(items or ()), *(only or ())], options, out, extensions, how, listener)
    if json:
        print(json_text({"folder": str(out), "rows": table.records()}))
    else:
        output.print_table(table)
        print(f"Figures and tables: {out / 'report.html'}")
    if left:
        output.tell(f"error: The time limit came before {', '.join(left)}. Repeat the command to go on.")
        raise typer.Exit(FAILED)


def _formulas(texts: list[str] | None) -> list[tuple[str, str]]:
    pairs = [(name.strip(), formula) for name, _, formula in (text.partition("=") for text in texts or ())]
    for (name, formula), text in zip(pairs, texts or ()):
        if not (name and formula.strip()) or name[-1] in "<>!" or formula[0] == "=":
            raise InputError(f"--policy takes NAME=FORMULA, not {quoted(text)}.")
    return pairs


def _present(study: Study, shown: Table, json: bool) -> None:
    output.warn(study.record["warnings"])
    if json:
        print(json_text(study.record | {"folder": str(study.path), "rows": study.table.records()}))
    else:
        output.print_table(shown)
        print(study.record["note"], f"Folder: {study.path}", sep="\n")
    if study.record["failed"]:
        raise typer.Exit(FAILED)


def _gap_statistics(table: Table) -> Table:
    rows = []
    for method in dict.fromkeys(row[0] for row in table.rows):
        gaps = np.abs([row[-2:] for row in table.rows if row[0] == method])
        if len(gaps := gaps[np.isfinite(gaps).all(axis=1)]):
            rows.append((method, len(gaps), *np.median(gaps, axis=0).tolist(), float(gaps[:, 0].max())))
    return Table(("method", "models", "median gap", "median relative gap", "largest gap"), rows)
