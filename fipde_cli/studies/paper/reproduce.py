"""The paper's items in order, and the one table that sets its figures beside ours."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from fipde_cli.errors import InputError, quoted, suggest
from fipde_cli.files import write_csv, write_json
from fipde_cli.interrupts import OutOfTime
from fipde_cli.report import style
from fipde_cli.report.page import Page
from fipde_cli.report.tables import Table
from fipde_cli.studies.paper import flocking, liquidation, networks
from fipde_cli.studies.paper.bench import Bench, Finding
from fipde_cli.studies.single import Listener, Manner

ITEMS: dict[str, tuple[Callable[[Bench], Iterator[Finding]], str]] = {
    "liquidation-controls": (liquidation.controls, "Liquidation: the exact, FIPDE and EMReg controls (section 5.1)"),
    "robustness": (liquidation.robustness, "Liquidation: gaps on perturbed models (section 5.1)"),
    "nonsmooth": (liquidation.nonsmooth, "Liquidation with k2 = 1: control and gaps (section 5.1)"),
    "liquidation-convergence": (liquidation.convergence, "Liquidation: convergence and timings (appendix)"),
    "cs2d": (flocking.plane, "Two states, beta = 0: FIPDE against IPDE, and the control (section 5.2.1)"),
    "cs2d-beta10": (
        flocking.plane_interacting,
        "Two states, beta = 10: FIPDE, IPDE and NNPG (section 5.2.1, appendix)",
    ),
    "architectures": (networks.architectures, "Six states: the table of network architectures (section 5.2.2)"),
    "cs6d": (flocking.space, "Six states: the exact, FIPDE and NNPG controls (section 5.2.2, appendix)"),
    "residual": (
        networks.residual_approximation,
        "Six states: residual approximation or Direct Method (section 5.2.2)",
    ),
    "cs6d-sparse": (flocking.sparse, "Six states: sparse controls (section 5.2.2)"),
    "cs6d-beta1": (flocking.space_interacting, "Six states, beta = 1: consensus (section 5.2.2)"),
}


def item_table() -> Table:
    return Table(("item", "content"), [(name, title) for name, (_, title) in ITEMS.items()])


def reproduce(
    names: Sequence[str],
    options: Mapping[str, Any],
    out: Path,
    formats: Sequence[str],
    manner: Manner,
    listener: Listener,
) -> tuple[Table, list[str]]:
    """Return the table of the named items, and those that the time limit left undone.

    The folder's own table and page cover every item that it has.
    """
    for name in names:
        if name not in ITEMS:
            raise InputError(f"There is no item {quoted(name)}. {suggest(name, ITEMS)}")
    if options.get("preset", "paper") != "paper":
        raise InputError(f"The only preset here is 'paper', not {quoted(options['preset'])}.")
    bench = Bench(Page(out, "", formats), options, manner, listener)
    left = list(names or ITEMS)
    with suppress(OutOfTime):
        while left:
            measure, title = ITEMS[name := left[0]]
            listener.note(f"== {title}")
            bench.page = Page(out, title, formats)
            with style.styled():
                rows = [[name, *finding] for finding in measure(bench)]
            write_json(bench.runs / f"{name}.json", {"rows": rows, "sections": bench.page.sections})
            del left[0]
    done = {
        name: json.loads(file.read_text("utf-8")) for name in ITEMS if (file := bench.runs / f"{name}.json").exists()
    }
    table = Table(("item", *Finding._fields), [row for item in done.values() for row in item["rows"]])
    write_csv(out / "table.csv", table.header, table.rows)
    page = Page(out, "FIPDE: the paper, reproduced")
    page.text("Costs are in continuous time unless they are called Euler costs. The paper's costs are Euler sums.")
    page.table(table, latex="table")
    for name, item in done.items():
        page.heading(ITEMS[name][1])
        page.sections += item["sections"]
    page.write()
    return Table(table.header, [row for row in table.rows if row[0] in (names or ITEMS)]), left
