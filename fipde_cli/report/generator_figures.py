"""Figures of models with a stationary state, discrete states, stopping, prices or constraints on the law."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fipde_cli.arrays import Array
from fipde_cli.policies.on_generator import GeneratorField
from fipde_cli.report import style
from fipde_cli.report.view import View, beyond, first_views
from fipde_cli.store.run import Run

_MOST_CURVES, _MOST_MAPS, _TIMES = 6, 3, 121
_TAIL = 2e-3  # of the mass, which is left out at each end of a stationary figure
_STOPS = "#bbbbbb"


def figures_of(run: Run) -> Iterator[tuple[str, Figure, str]]:
    """Yield those that apply, each with its name and caption."""
    model = run.source.definition
    if model.horizon == math.inf and "masses" in run.particles:
        law = "" if model.leaves else " The last panel is the stationary law, where a stem is a mass at a bound."
        yield "stationary", stationary(run), f"The stationary control, and the value at time 0.{law}"
    if model.stop_cost and not (run.stationary and len(model.continuous) == 1):
        yield "stopping", stopping(run), "Agents stop in the grey region."
    if model.controls and len(model.continuous) < len(model.states) and not run.stationary:
        yield "control", by_values(run), "The control, for each value of the discrete states."
    if not model.stationary and (groups := _paths(run)):
        yield "prices", over_time(run, groups), "Prices, multipliers of constraints on the law, and shares, over time."


def _combinations(view: View, most: int) -> list[tuple[str, dict[int, float]]]:
    """Return a few combinations of values of the discrete states that have no axis, each with its label."""
    listed = {i: values for i, values in enumerate(view.values) if values and i != view.main and i not in view.chosen}
    every = list(itertools.product(*(values.numbers for values in listed.values())))
    chosen = [every[n] for n in np.unique(np.linspace(0, len(every) - 1, most).round().astype(int))]
    return [
        (", ".join(f"{view.names[i]} = {listed[i].text(v)}" for i, v in zip(listed, row)), dict(zip(listed, row)))
        for row in chosen
    ]


def _at(view: View, values: dict[int, float]) -> View:
    view.centre[list(values)] = list(values.values())
    return view


def stationary(run: Run) -> Figure:
    model, field = run.source.definition, run.control().field
    assert isinstance(field, GeneratorField)
    grid, masses, views = field.best.grid, run.particles["masses"].astype(float), first_views(run)
    view, count = views[0], len(views) if model.controls else 0
    figure, (row,) = style.quick_panels(1, count + 2 - model.leaves, 3.5, 1.0)
    for i in model.continuous:
        view.low[i], view.high[i] = _range(run, i, grid.axes[i], grid.marginal(i, masses))
    values = run.summary_values(run.particles["values"].astype(float))
    value_label = "relative value" if model.averaged else "value"
    if view.second is not None:
        across, up = np.meshgrid(view.line(view.second), view.line(view.main))
        x = view.points({view.second: across, view.main: up})
        volumes = np.prod([grid.widths(i)[places] for i, places in enumerate(grid.places)], axis=0)
        maps = [(v.label, v.decision(run, math.inf, x)) for v in views[:count]]
        maps += [(value_label, grid.interpolate(values, x)), ("density", grid.interpolate(masses / volumes, x))]
        for axes, (title, picture) in zip(row, maps):
            image = axes.pcolormesh(across, up, picture.reshape(up.shape), cmap=style.MAGNITUDE, rasterized=True)
            axes.set(xlabel=view.names[view.second], title=", ".join(filter(None, [title, view.held(*view.free)])))
            figure.colorbar(image, ax=axes, pad=0.03)
        row[0].set_ylabel(view.names[view.main])
        return figure
    main, axis = view.main, grid.axes[view.main]
    shown = (axis >= view.low[main]) & (axis <= view.high[main])
    tops: list[float] = []
    atoms = [-side for i, side in grid.atoms(model.bounds, masses) if i == main]
    for index, (label, held) in enumerate(_combinations(view, _MOST_CURVES)):
        x, look = _at(view, held).points({main: axis}), style.series(index, bool(view.values[main]) and len(axis) < 40)
        for axes, own in zip(row, views[:count]):
            axes.plot(axis[shown], own.decision(run, math.inf, x)[shown], label=label, **look)
            axes.set_ylabel(own.label)
        row[count].plot(axis[shown], grid.interpolate(values, x)[shown], label=label, **look)
        if not model.leaves:
            weights = grid.interpolate(masses, x)
            density = weights / grid.widths(main)
            density[atoms] = np.nan
            row[-1].plot(axis[shown], density[shown], label=label, **look)
            # A density may be unbounded beside a mass, and would then flatten the rest.
            typical = np.exp(np.nansum(weights * np.log(density + 1e-300)) / (weights[density > 0].sum() or 1))
            tops.append(min(1.1 * np.nanmax(density), 4 * typical))
            for end in (end for end in atoms if weights[end] > _TAIL):
                _stem(row[-1], axis[end], weights[end], index)
        if model.stop_cost:
            stops = run.control().stops(math.inf, x)[shown]
            for axes in row:
                where = {"where": stops, "transform": axes.get_xaxis_transform()}
                axes.fill_between(axis[shown], 0, 1, color=_STOPS, alpha=0.5, linewidth=0, **where)
    row[count].set(ylabel=value_label, title="agents stop where it is grey" if model.stop_cost else "")
    if tops:
        row[-1].set(ylabel="probability" if view.values[main] else "density", ylim=(0, max(tops)))
    for axes in row:
        axes.set_xlabel(view.names[main])
        view.name_values(axes.xaxis, main)
    if label:
        row[0].legend()
    return figure


def _range(run: Run, state: int, axis: Array, masses: Array) -> Array:
    """Return a range that holds the stationary law and the start, or the early quartiles of agents who leave."""
    model, name, box = run.source.definition, run.summary["states"][state], run.control().box
    places = list(axis[np.searchsorted(np.cumsum(masses), [_TAIL, 1 - _TAIL])])
    places += [] if model.stationary else list(model.support[:, state])
    if model.leaves:
        early = max(len(run.statistics.get("t", ())) // 16, 1)
        places += [x for q in ("q25", "q75") for x in run.statistics.get(f"{name}_{q}", ())[: early + 1]]
    low, high = np.nanmin(places), np.nanmax(places)
    room = (high - low) * (1 if model.leaves else 1 / 8) or box.width[state] / 8
    return np.clip([low - room, high + room], box.low[state], box.high[state])


def _stem(axes: Any, place: float, mass: float, index: int) -> None:
    """A mass has no height on the scale of a density, so it is a stem with its share beside it."""
    height, look = 0.95 - 0.12 * index, {"color": style.series(index)["color"], "transform": axes.get_xaxis_transform()}
    axes.plot([place, place], [0, height], marker="o", markevery=[1], linewidth=2, **look)
    axes.text(place, height, f"  mass {mass:.1%}", va="center", **look)


def by_values(run: Run) -> Figure:
    """With a continuous state there is a map for each value. Without one, each value has a curve over time."""
    views = first_views(run)
    main_values = views[0].values[views[0].main]
    curves = main_values is not None and (bool(main_values.labels) or len(main_values.numbers) <= _MOST_CURVES)
    cases = _combinations(views[0], _MOST_MAPS)
    figure, grid = style.quick_panels(len(views), len(cases) + (not curves), 4.1, 1.2)
    times = np.linspace(0, run.span, _TIMES)
    for view, row in zip(views, grid):
        if curves and (values := view.values[view.main]):
            for axes, (title, held) in zip(row, cases):
                x = _at(view, held).points({view.main: np.array(values.numbers[:_MOST_CURVES])})
                for index, path in enumerate(np.transpose([view.decision(run, t, x) for t in times])):
                    label = f"{view.names[view.main]} = {values.text(values.numbers[index])}"
                    axes.plot(times, path, label=label, **style.series(index, False))
                axes.set(xlabel="t", ylabel=view.label, title=title)
            row[0].legend()
            continue
        maps = [_at(view, held).over_time(run) for _, held in cases]
        colours = view.colours(*((picture, None) for picture in maps))
        for index, (axes, picture, (title, _)) in enumerate(zip(row, maps, cases)):
            image = view.heat(axes, picture, None, colours)
            axes.set_title(title or "over time")
            row[-1].plot(view.line(view.main), picture[:, 0], label=title, **style.series(index, False))
        figure.colorbar(image, ax=row[-2], pad=0.04, extend=beyond(maps, colours), label=view.label)
        row[-1].set(xlabel=view.names[view.main], ylabel=view.label, title="t = 0")
        if title:
            row[-1].legend()
    return figure


def stopping(run: Run) -> Figure:
    view = View(run, len(run.summary["controls"]))
    cases = _combinations(view, _MOST_MAPS)
    figure, (row,) = style.quick_panels(1, len(cases), 3.9, 1.0)
    across = view.second if run.stationary else None
    span = (0, run.span) if across is None else (view.low[across], view.high[across])
    for axes, (_, held) in zip(row, cases):
        _at(view, held)
        picture = view.over_time(run) if across is None else view.over_states(run)
        extent, colours = (*span, view.low[view.main], view.high[view.main]), ListedColormap(["white", _STOPS])
        axes.imshow(picture, origin="lower", extent=extent, aspect="auto", cmap=colours, vmin=0, vmax=1)
        axes.set(xlabel="t" if across is None else view.names[across], ylabel=view.names[view.main])
        axes.set_title(view.held(view.main, across))
        view.name_values(axes.yaxis, view.main)
    row[0].legend([Patch(color=_STOPS), Patch(facecolor="white", edgecolor="black")], ["stop", "continue"])
    return figure


def _paths(run: Run) -> dict[str, dict[str, str]]:
    """Return the columns of each panel by its label, each column with the name of its curve."""
    groups = {price.name: {price.name: ""} for price in run.source.definition.prices if price.name in run.statistics}
    for name in run.statistics:
        if name.startswith("multiplier of "):
            groups[f"{name:.40}"] = {name: ""}
        elif name.startswith("share of "):
            state, _, value = name.partition(" = ")
            groups.setdefault(state, {})[name] = value
    return dict(list(groups.items())[:4])


def over_time(run: Run, groups: dict[str, dict[str, str]]) -> Figure:
    figure, (row,) = style.quick_panels(1, len(groups))
    times: Array = run.statistics["t"]
    for axes, (title, columns) in zip(row, groups.items()):
        for index, (name, label) in enumerate(columns.items()):
            axes.plot(times, run.statistics[name], label=label, **style.series(index, False))
        axes.set(xlabel="t", ylabel=title)
        if label:
            axes.legend()
    return figure
