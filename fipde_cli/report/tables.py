"""Tables as text, LaTeX and HTML. Every cell is escaped."""

import csv
import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fipde_cli.errors import InputError
from fipde_cli.report.tabular import tabular

_ROUGH = ("order", "control_order", "deviation_gain")  # columns with three digits
_MEANINGS = {
    "model": "its name",
    "method": "what produced the control",
    "game": "each agent takes the others as given",
    "status": "converged means that the check found next to nothing to gain",
    "iterations": "steps of the method, or for hjb its grids",
    "value": "the control's mean {}, with its error from sampling and from the steps",
    "value_discrete": "the same on the solver's own steps, without extrapolation",
    "reference": "the exact value, from the Riccati equations",
    "optimality_gap": "how much better the best control may be",
    "optimality_check": "global: against every control on the region; local: against those nearby",
    "checked_by": "exact: a known solution; second method: another method; refinement: the method against itself",
    "violation": "the worst breach of a constraint in simulation, relative to the range of what it limits",
    "prices": "those that clear the markets in the stationary state",
    "multipliers": "of the conditions on the law at the horizon",
    "exit_share": "of the agents have left or stopped by the end",
    "exit_time": "the mean time to leave, of those who do",
    "starts": "the first controls that were tried",
    "parts": "independent parts, which were solved one at a time",
    "control_error": "the control's estimated relative L2 error",
    "pde_residual": "how much of the adjoint equation the network leaves unsolved",
    "seconds": "to solve, check and value",
}


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @classmethod
    def read(cls, path: Path, required: Sequence[str] = ()) -> "Table":
        """A table that fipde wrote; numbers become floats, and empty cells NaN. A rival's name may be a number."""
        try:
            with open(path, encoding="utf-8", newline="") as stream:
                header, *rows = csv.reader(stream)
            if not set(required) <= set(header) or any(len(row) != len(header) for row in rows):
                raise ValueError("its columns are not the ones that fipde wrote")
        except (OSError, ValueError, csv.Error) as error:
            raise InputError(f"{path} is missing or damaged: {error}.") from None
        return cls(
            header, [[cell if name == "method" else _typed(cell) for name, cell in zip(header, row)] for row in rows]
        )

    def column(self, name: str, first: int = 0) -> list[Any]:
        position = list(self.header).index(name, first)
        return [row[position] for row in self.rows]

    def records(self) -> list[dict[str, Any]]:
        return [{name: None if cell != cell else cell for name, cell in zip(self.header, row)} for row in self.rows]

    def texts(self) -> list[list[str]]:
        return [
            [
                show(cell, 2 if "error" in name or "gap" in name or name == "seconds" else 3 if name in _ROUGH else 6)
                for name, cell in zip(self.header, row)
            ]
            for row in self.rows
        ]

    def numeric(self) -> list[bool]:
        return [not any(isinstance(row[i], str) for row in self.rows) for i in range(len(self.header))]

    def latex(self) -> str:
        """A tabular for the booktabs package."""
        return tabular(list(self.header), self.texts(), self.numeric())

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            opening = [f'<{tag} class="number">' if numeric else f"<{tag}>" for numeric in self.numeric()]
            return (
                "<tr>" + "".join(f"{start}{html.escape(cell)}</{tag}>" for start, cell in zip(opening, cells)) + "</tr>"
            )

        return "\n".join(["<table>", line("th", self.header), *(line("td", row) for row in self.texts()), "</table>"])


def show(value: Any, digits: int = 6) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"
    return str(value)


def with_error(value: float | None, error: float | None) -> str:
    """The value to the two leading digits of its error."""
    if value is None or not error:
        return show(value)
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(digits, 12)}g} ± {error:.2g}"


def summary_table(summary: Mapping[str, Any]) -> Table:
    s = summary
    rows = {
        "model": s["model"],
        "method": s["method"],
        "game": "Nash equilibrium" if s.get("game") else None,
        "status": s["status"],
        "iterations": s["iterations"],
        "value": with_error(s["value"], s["value_error"]),
        "value_discrete": s["value_discrete"],
        "reference": s["reference"],
        "optimality_gap": show(s.get("optimality_gap"), 2),
        "optimality_check": s.get("optimality_check"),
        "checked_by": s.get("checked_by"),
        "violation": _percent(s.get("violation")),
        "prices": ", ".join(f"{name} = {show(price)}" for name, price in (s.get("prices") or {}).items()),
        "multipliers": ", ".join(f"{show(size, 4)} for {text}" for text, size in (s.get("multipliers") or {}).items()),
        "exit_share": None if s.get("exit_share") is None else f"{s['exit_share']:.1%}",
        "exit_time": show(s.get("exit_time"), 3),
        "parts": str(s["parts"]) if s.get("parts", 1) > 1 else None,
        "starts": s.get("starts") and ", ".join(f"{count} from {origin}" for origin, count in s["starts"].items()),
        "control_error": (error := _percent(s["control_error"])) and f"{error} where the agents are",
        "pde_residual": _percent(s["pde_residual"]),
        "seconds": show(s["seconds"].get("total"), 3),
    }
    return Table(("quantity", "result"), [(name, show(value)) for name, value in rows.items() if show(value)])


def sweep_table(table: Table, swept: int) -> Table:
    """Return a sweep's table for a reader: without its folders, and with each point's warnings only marked."""
    kept = [i for i, name in enumerate(table.header) if i < swept or name != "folder"]
    warned = len(table.header) - 1 if table.header[-1] == "warnings" else None
    rows = [
        [("yes" if isinstance(row[i], str) and row[i] else "") if i == warned else row[i] for i in kept]
        for row in table.rows
    ]
    return Table([table.header[i] for i in kept], rows)


def labelled(table: Table, where: str) -> Table:
    """Return the table with its control errors saying where they were measured."""
    return Table([f"{name} {where}" if name == "control_error" else name for name in table.header], table.rows)


def explained(summary: Mapping[str, Any]) -> Table:
    meanings = _MEANINGS | ({"optimality_gap": "what one agent gains by deviating"} if summary.get("game") else {})
    rows = [
        (name, result, meanings[name].format(summary.get("objective", "cost")))
        for name, result in summary_table(summary).rows
    ]
    return Table(("quantity", "result", "meaning"), rows)


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{round(100 * share, 4):.{3 if share > 0.995 else 2}g}%"


def _typed(cell: str) -> Any:
    try:
        return float(cell or "nan")
    except ValueError:
        return cell
