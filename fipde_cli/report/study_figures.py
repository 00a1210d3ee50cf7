"""Figures of tables: robustness gaps, sweeps, observed orders and finite populations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from fipde_cli.arrays import Array
from fipde_cli.report import style
from fipde_cli.report.tables import Table, show
from fipde_cli.solving.status import FINISHED

_MOST_SERIES = 7


class Gaps:
    """A robustness table by method: the varied parameters' values, and the absolute and relative gaps."""

    def __init__(self, table: Table) -> None:
        self.names = list(table.header[1:-4])
        self.methods = list(dict.fromkeys(row[0] for row in table.rows))
        by_method = [[row[1:] for row in table.rows if row[0] == method] for method in self.methods]
        numbers = np.array(by_method, float)
        self.values = numbers[0, :, : len(self.names)].T
        self.absolute, self.relative = np.abs(numbers[:, :, -2]), np.abs(numbers[:, :, -1])
        self.labels = [style.METHOD_NAMES.get(method, show(method)) for method in self.methods]


def absolute_gaps(gaps: Gaps) -> Figure:
    """A heat map over the first two parameters, of the worst case over any others; for one parameter, lines."""
    if len(gaps.names) == 1:
        figure, ((axes,),) = style.panels(1, 1)
        order = np.argsort(gaps.values[0])
        for index, (label, gap) in enumerate(zip(gaps.labels, gaps.absolute)):
            axes.plot(gaps.values[0, order], gap[order], label=label, **style.series(index))
        axes.set(xlabel=gaps.names[0], ylabel="absolute gap")
        axes.legend()
        return figure
    figure, (row,) = style.panels(1, len(gaps.methods), sharey=True)
    (across, column), (up, line) = (np.unique(values, return_inverse=True) for values in gaps.values[:2])
    top = float(np.max(gaps.absolute, where=np.isfinite(gaps.absolute), initial=1e-12))
    scale = LogNorm(top * 1e-5, top, clip=True)
    for axes, label, gap in zip(row, gaps.labels, gaps.absolute):
        worst = np.full((len(up), len(across)), np.nan)
        np.fmax.at(worst, (line, column), np.maximum(gap, top * 1e-5))
        mesh = axes.pcolormesh(across, up, worst, norm=scale, cmap=style.MAGNITUDE, shading="nearest")
        axes.set(xlabel=gaps.names[0], ylabel=gaps.names[1], title=f"{label}: at most {np.fmax.reduce(gap):.2g}")
    style.logarithmic(figure.colorbar(mesh, ax=row, label="absolute gap").ax.yaxis)
    return figure


def relative_gaps(gaps: Gaps) -> Figure:
    """Box plots for each value of the first parameter. The lower and upper halves of the second get a row each."""
    groups: list[tuple[str, Array]] = [("", np.ones(gaps.values.shape[1], bool))]
    if len(gaps.names) > 1 and len(levels := np.unique(gaps.values[1])) > 3:
        middle = levels[len(levels) // 2]
        groups = [(f", {gaps.names[1]} ≥ {middle:g}", gaps.values[1] >= middle)]
        groups.append((f", {gaps.names[1]} ≤ {middle:g}", gaps.values[1] <= middle))
    single = len(gaps.names) == 1
    keys = np.zeros_like(gaps.values[0]) if single else gaps.values[0]
    figure, grid = style.panels(len(groups), len(gaps.methods), sharey=True)
    for (note, chosen), row in zip(groups, grid):
        for index, (axes, label, gap) in enumerate(zip(row, gaps.labels, gaps.relative)):
            levels, usable = np.unique(keys), chosen & np.isfinite(gap)
            boxes = [100 * np.maximum(gap[usable & (keys == level)], 1e-8) for level in levels]
            outliers = {"marker": "+", "markersize": 4}
            axes.boxplot(
                boxes, medianprops={"color": style.series(index)["color"], "linewidth": 2}, flierprops=outliers
            )
            every = 1 + len(levels) // 7
            axes.set_xticks(
                np.arange(len(levels))[::every] + 1, ["all" if single else f"{v:.3g}" for v in levels[::every]]
            )
            axes.set(xlabel=gaps.names[0], yscale="log", title=label + note)
        row[0].set_ylabel("relative gap (%)")
        style.logarithmic(row[0].yaxis)
    return figure


def sweep(table: Table, names: Sequence[str]) -> Figure:
    """The value against the name with the most values, with a line for each combination of the others."""
    figure, ((axes,),) = style.panels(1, 1, (6.5, 3.8))
    main = max(range(len(names)), key=lambda i: (names[i] != "seed", len({row[i] for row in table.rows})))
    status, value, error = (table.column(name, len(names)) for name in ("status", "value", "value_error"))
    lines: dict[str, list[Any]] = {}
    for row, state, *result in zip(table.rows, status, value, error):
        label = ", ".join(f"{name} = {show(row[i])}" for i, name in enumerate(names) if i != main)
        lines.setdefault(label, []).append((row[main], *(result if state in FINISHED else (np.nan, np.nan))))
    warned = table.column("warnings", len(names)) if "warnings" in table.header[len(names) :] else []
    doubtful = [(row[main], y) for row, y, text in zip(table.rows, value, warned) if isinstance(text, str)]
    for index, (label, points) in enumerate(lines.items()):
        look = style.series(index) if len(lines) <= _MOST_SERIES else style.series(0) | {"alpha": 0.4}
        x, y, bars = zip(*(points if isinstance(points[0][0], str) else sorted(points)))
        axes.errorbar(x, y, bars, label=label, capsize=2, **look)
    if doubtful:
        axes.plot(*zip(*doubtful), "o", markersize=10, fillstyle="none", color="black", label="has a warning")
    axes.set(xlabel=names[main], ylabel="value, with its 95% interval")
    if len(lines) <= _MOST_SERIES and (doubtful or len(lines) > 1):
        axes.legend()
    return figure


def orders(table: Table, size: str) -> Figure:
    """The errors against the refined size, each with its last observed order."""
    figure, ((axes,),) = style.panels(1, 1, (5, 3.6))
    sizes = np.array(table.column(size))
    for index, (name, label) in enumerate((("error", "value"), ("control_error", "control"))):
        errors, order = np.array(table.column(name)), table.column(name.replace("error", "order"))[-1]
        if (errors > 0).any():
            label += f", order {order:.2f}" if np.isfinite(order) else ""
            axes.loglog(sizes, np.where(errors > 0, errors, np.nan), label=label, **style.series(index))
    axes.set(xlabel=size.replace("_", " "), ylabel="error")
    _counted(axes, sizes)
    style.logarithmic(axes.yaxis)
    axes.legend()
    return figure


def agents(table: Table, limit: float, error: float) -> Figure:
    counts = np.array(table.column("n"))
    gains = np.array(table.column("deviation_gain") if "deviation_gain" in table.header else [])
    figure, (row,) = style.panels(1, 2 if (gains > 0).any() else 1)
    row[0].errorbar(
        counts, table.column("value"), table.column("value_error"), capsize=2, label="N agents", **style.series(0)
    )
    row[0].axhspan(limit - error, limit + error, color=style.COLOURS[1], alpha=0.2, linewidth=0)
    row[0].axhline(limit, label="the mean-field limit", **style.series(1, False))
    row[0].set_ylabel("value, with its 95% interval")
    row[0].legend()
    for axes in row[1:]:
        axes.semilogy(counts, np.where(gains > 0, gains, np.nan), **style.series(0))
        axes.set_ylabel("what one gains by deviating")
        style.logarithmic(axes.yaxis)
    for axes in row:
        axes.set_xlabel("N")
        _counted(axes, counts)
    return figure


def _counted(axes: Any, counts: Array) -> None:
    """Make the horizontal axis logarithmic, with its ticks at the counts themselves."""
    axes.set_xscale("log")
    shown = counts[:: 1 + len(counts) // 9]
    axes.set_xticks(shown, [f"{count:g}" for count in shown])
    axes.set_xticks([], minor=True)
