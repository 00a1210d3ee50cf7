"""Figures of runs: convergence, controls and particles."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fipde_cli.arrays import Array
from fipde_cli.iteration.progress import Row
from fipde_cli.model.language.features import VIOLATION_TOLERANCE
from fipde_cli.model.language.series import Series
from fipde_cli.report import style
from fipde_cli.report.view import View, beyond, first_views
from fipde_cli.store.run import Run

_MOST_DATA = 6
_MOMENTS = 0, 0.5, 0.9  # of the horizon. At its very end a control may be singular.


def statistics(run: Run) -> Figure:
    """The first few states and controls."""
    columns, model = run.statistics, run.source.definition
    bounds = {state.name: own for state, own in zip(model.states, model.bounds.T) if np.isfinite(own).any()}
    states = _first_of_each([state.name for state in model.states if not (state.values and state.values.labels)])
    names = [*sorted(states, key=lambda name: name not in bounds)[:3], *_first_of_each(model.controls)[:2]]
    # With only a terminal cost, the total so far has nothing to show.
    plain = [name for name in columns if (name.endswith("_so_far") and columns[name][:-1].any()) or name == "remaining"]
    figure, (row,) = style.quick_panels(1, len(names) + len(plain), 2.9)
    for axes, name in zip(row, names):
        for low, high in (("q05", "q95"), ("q25", "q75")):
            band = columns[f"{name}_{low}"], columns[f"{name}_{high}"]
            axes.fill_between(columns["t"], *band, color=style.COLOURS[0], alpha=0.2, linewidth=0)
    for axes, name in zip(row, [*names, *plain]):
        times, values = columns["t"], columns[f"{name}_mean" if name in names else name].copy()
        if name.endswith("_so_far") and model.terminal.constant != 0 and len(times) > 2:
            # The last row has the terminal part, which is paid at once.
            total, values[-1] = values[-1], np.polyval(np.polyfit(times[-3:-1], values[-3:-1], 1), times[-1])
            axes.plot(times[[-1, -1]], [values[-1], total], ":o", markevery=[1], color=style.COLOURS[0])
        axes.plot(times, values, color=style.COLOURS[0])
        axes.set_ylim(style.not_flat(*axes.get_ylim()))
        axes.set(xlabel="t", ylabel=name if name in names else name.replace("_", " "))
        if name in bounds:
            _draw_bounds(axes, columns["t"], np.array([columns[f"{name}_{q}"] for q in ("q05", "q95")]), bounds[name])
    return figure


def _draw_bounds(axes: Any, times: Array, quantiles: Array, bounds: Array) -> None:
    """Draw each bound that is within sight, thick where the outer quantile is on it."""
    extent = np.nanmax(quantiles) - np.nanmin(quantiles)
    for level, path in zip(bounds, quantiles):
        if np.nanmin(np.abs(path - level)) <= extent:
            binding = np.where(np.abs(path - level) <= VIOLATION_TOLERANCE * extent, level, np.nan)
            axes.axhline(level, color=style.COLOURS[1], linewidth=0.8, linestyle=":")
            axes.plot(times, binding, color=style.COLOURS[1], linewidth=2.5)


def _first_of_each(names: Sequence[str]) -> list[str]:
    """The first component of each vector before the second of any."""
    return sorted(names, key=lambda name: int(name.partition("[")[2].rstrip("]") or 0))


def data(functions: Sequence[Series]) -> Figure:
    """Missing values leave gaps."""
    figure, grid = style.quick_panels(min(len(functions), _MOST_DATA), 1, 7.2)
    for axes, series in zip(grid[:, 0], functions):
        places, values = series.places, series.values.copy()
        values[list(series.missing)] = np.nan
        if series.steps:
            places, values = np.repeat(np.r_[places, series.end], 2)[1:-1], np.repeat(values, 2)
        axes.plot(places, values, color=style.COLOURS[0], linewidth=1)
        axes.set(xlabel="argument", ylabel=series.name)
    return figure


def convergence(
    histories: Mapping[str, Sequence[Row]],
    reference: float | None = None,
    refinements: Mapping[str, Sequence[int]] | None = None,
) -> Figure:
    """All are measured against one value: the `reference`, or else the least last cost. Rings mark refinements."""
    figure, ((costs, excess, residuals),) = style.quick_panels(1, 3)
    target = min(history[-1].value for history in histories.values()) if reference is None else reference
    for index, (label, history) in enumerate(histories.items()):
        iteration, value, residual, _, _ = np.array(history, float).T
        look, refined = style.series(index, markers=len(history) < 60), (refinements or {}).get(label, ())
        rings = np.isin(iteration, refined)
        for axes, sizes in ((costs, value), (excess, np.abs(value - target)), (residuals, residual)):
            shown = sizes if axes is costs else np.where(sizes > 0, sizes, np.nan)
            axes.plot(iteration, shown, label=label, **look)
            axes.plot(iteration[rings], shown[rings], "o", markersize=9, fillstyle="none", color=look["color"])
    distance = f"Distance from {target:.6g}"
    for axes, title in ((costs, "Simulated value"), (excess, distance), (residuals, "Residual")):
        axes.set(xlabel="iteration", ylabel=title)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if axes is not costs:
            axes.set_yscale("log")
            style.logarithmic(axes.yaxis)
    if len(histories) > 1:
        costs.legend()
    return figure


def control(run: Run) -> Figure:
    views = first_views(run)
    figure, grid = style.quick_panels(len(views), 2 if views[0].second is None else 3, 4.1, 1.2)
    for view, row in zip(views, grid):
        maps = [(view.over_time(run), None, view.held(view.main) or "over time")]
        if view.second is not None:
            maps.append((view.over_states(run), view.second, f"t = 0, {view.held(view.main, view.second)}"))
        colours = view.colours(*((values, across) for values, across, _ in maps))
        for axes, (values, across, title) in zip(row, maps):
            image = view.heat(axes, values, across, colours)
            axes.set_title(title.rstrip(", "))
        arrows = beyond([values for values, _, _ in maps], colours)
        figure.colorbar(image, ax=row[-2], pad=0.04, extend=arrows, label=view.label)
        for index, t in enumerate(np.array(_MOMENTS) * view.horizon):
            row[-1].plot(view.line(view.main), view.along(run, t), label=f"t = {t:.3g}", **style.series(index, False))
        row[-1].set(xlabel=view.names[view.main], ylabel=view.label, title=view.held(view.main))
        row[-1].set_ylim(style.not_flat(*row[-1].get_ylim()))
        row[-1].legend()
    return figure


def controls_side_by_side(runs: Mapping[str, Run], *views: View, over_states: bool = True) -> Figure:
    """The first run sets the colour scale, so that a wild rival cannot wash it out."""
    rows: list[tuple[View, Callable[[Run], Array], int | None, str]] = []
    for view in views:
        rows.append((view, view.over_time, None, view.held(view.main)))
        if view.second is not None and over_states:
            rows.append((view, view.over_states, view.second, "t = 0"))
    figure, grid = style.panels(len(rows), len(runs), sharey="row")
    for (view, sliced, across, title), row in zip(rows, grid):
        maps = [sliced(run) for run in runs.values()]
        colours = view.colours((maps[0], across))
        for axes, label, values in zip(row, runs, maps):
            image = view.heat(axes, values, across, colours)
            axes.set_title(f"{label}\n{title}".strip())
        figure.colorbar(image, ax=row, label=view.label, extend=beyond(maps, colours))
    return figure


def controls_overlaid(runs: Mapping[str, Run]) -> Figure:
    """Curves along one state, at the start and halfway, all in the slices of the first run. Each control has a row."""
    views = first_views(first := next(iter(runs.values())))
    moments = _MOMENTS[: 1 if first.stationary else 2]
    figure, grid = style.panels(len(views), len(moments), sharey="row")
    for view, row in zip(views, grid):
        x = view.line(view.main)
        for axes, share in zip(row, moments):
            for index, (label, run) in enumerate(runs.items()):
                known = ~run.control().outside(view.points({view.main: x})) | (run is first)
                curve = np.where(known if known.any() else True, view.along(run, share * run.span), np.nan)
                axes.plot(x, curve, label=label, **style.series(index, False))
            when = "" if first.stationary else f"t = {share * first.span:.3g}"
            axes.set(xlabel=view.names[view.main], title=", ".join(filter(None, [when, view.held(view.main)])))
        row[0].set(ylabel=view.label, ylim=style.not_flat(*row[0].get_ylim()))
    grid[0][0].legend()
    return figure


def particles(run: Run) -> Figure:
    """Paths of the state that the control depends on most, and clouds in it and another."""
    view, data = View(run), run.particles
    partner = _partner(view.names, view.main, view.second)
    figure, (row,) = style.quick_panels(1, 2 if partner is None else 4, 2.9, 0.3, sharey=True)
    for kind, label, colour in (("uncontrolled", "no control", 1), ("controlled", "controlled", 0)):
        if kind not in data:
            continue
        states, look = data[kind], {"color": style.COLOURS[colour], "alpha": 0.4 if colour else 0.7}
        paths, bold = states[:, view.main, :40].copy(), 3 if states.shape[2] == 1 else 1
        if view.box.periodic[view.main]:  # A path that wraps is broken there, not drawn across the panel.
            paths[1:][np.abs(np.diff(paths, axis=0)) > view.box.width[view.main] / 2] = np.nan
        # One line with breaks draws far faster than one for each path.
        times, broken = np.r_[data["times"], np.nan], np.pad(paths, ((0, 1), (0, 0)), constant_values=np.nan)
        row[0].plot(np.tile(times, paths.shape[1]), broken.T.ravel(), linewidth=0.6 * bold, **look)
        row[0].set_title(label, loc="left" if colour else "right", color=look["color"])  # These are the legend.
        if partner is None:
            last = states[-1, view.main]
            row[1].hist(last[np.isfinite(last)], 25, orientation="horizontal", histtype="stepfilled", **look)
            row[1].set(xlabel="particles", title=f"t = {data['times'][-1]:g}")
        for axes, j in zip(row[1:], (0, len(states) // 2, -1)) if partner is not None else ():
            axes.plot(states[j, partner], states[j, view.main], ".", markersize=2.5 * bold, **look)
            axes.set(xlabel=view.names[partner], title=f"t = {data['times'][j]:.3g}")
    for axes in row[2:]:
        axes.sharex(row[1])
    row[1].autoscale(axis="x")
    row[0].set(xlabel="t", ylabel=view.names[view.main])
    for level in view.bounds[:, view.main]:
        if view.low[view.main] <= level <= view.high[view.main]:
            row[0].axhline(level, color="black", linewidth=0.8, linestyle=":")
    return figure


def _partner(names: Sequence[str], main: int, second: int | None) -> int | None:
    """Another component of the same vector if there is one, as velocities are best seen against velocities."""
    vector = names[main].partition("[")[0] + "["
    return next((i for i, name in enumerate(names) if i != main and name.startswith(vector)), second)
