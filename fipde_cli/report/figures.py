"""Figures of runs: convergence, controls and particles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fipde_cli.arrays import Array
from fipde_cli.iteration.progress import Row
from fipde_cli.model.language.features import VIOLATION_TOLERANCE
from fipde_cli.model.language.series import Series
from fipde_cli.report import style
from fipde_cli.store.run import Run

_PIXELS = 121
MOST_CONTROLS = 2
_MOST_DATA = 6
_STAIR = 14  # points of an edge, over which it is smoothed: a few cells of a control's grid


class View:
    """Which slices of a control to draw: the states that it depends on most, with the rest at the particles' mean."""

    def __init__(self, run: Run, control: int = 0) -> None:
        """The decision to stop counts as a control after the last."""
        model = run.source.definition
        self.names, self.control, self.label = run.summary["states"], control, (*model.controls, "stop")[control]
        self.horizon, self.box, self.bounds = run.span, run.control().box, model.bounds
        self.values = [state.values for state in model.states]
        self.low, self.high = self.box.low.copy(), self.box.high.copy()
        self.centre = np.array([self._allowed(i, self.box.centre[i : i + 1])[0] for i in range(len(self.names))])
        axes = model.continuous or [int(np.argmax([len(values.numbers) for values in self.values if values]))]
        lines = [self.points({i: self.line(i, 9)}) for i in axes]
        ranges = [sum(np.ptp(self.decision(run, t * self.horizon, x)) for t in (0, 0.5, 0.9)) for x in lines]
        self.main, *rest = (axes[i] for i in np.argsort(np.negative(ranges), kind="stable"))
        self.second = rest[0] if rest else None

    @property
    def free(self) -> tuple[int, int | None]:
        return self.main, self.second

    def decision(self, run: Run, t: float, x: Array) -> Array:
        t = min(t, 1e100)
        stops = self.control == len(run.summary["controls"])
        return 1.0 * run.control().stops(t, x) if stops else run.control()(t, x)[self.control]

    def _allowed(self, state: int, places: Array) -> Array:
        if (values := self.values[state]) is None:
            return places
        return np.array(values.numbers)[np.abs(np.subtract.outer(places, values.numbers)).argmin(axis=1)]

    def name_values(self, axis: Any, state: int) -> None:
        if (values := self.values[state]) and values.labels:
            axis.set_ticks(values.numbers, values.labels)

    def showing(
        self, name: str, low: float, high: float, beside: str | None = None, held_at: float | None = None
    ) -> "View":
        """These states over this range, instead of the automatic choice."""
        self.main = self.names.index(name)
        self.second = self.names.index(beside) if beside else None
        self.low[:], self.high[:] = low, high
        if held_at is not None:
            self.centre[:] = held_at
        return self

    def line(self, state: int, count: int = _PIXELS) -> Array:
        return self._allowed(state, np.linspace(self.low[state], self.high[state], count))

    def points(self, values: Mapping[int, Array]) -> Array:
        x = np.repeat(self.centre[:, None], next(iter(values.values())).size, axis=1)
        for state, row in values.items():
            x[state] = row.ravel()
        return x

    def held(self, *free: int | None) -> str:
        texts = [values.text(x) if values else f"{x:.3g}" for values, x in zip(self.values, self.centre)]
        fixed = [f"{name} = {texts[i]}" for i, name in enumerate(self.names) if i not in free]
        if len(fixed) < 3:
            return ", ".join(fixed)
        return f"the rest at {'their means' if np.array_equal(self.centre, self.box.centre) else f'{self.centre[0]:g}'}"

    def along(self, run: Run, t: float) -> Array:
        return self.decision(run, t, self.points({self.main: self.line(self.main)}))

    def over_time(self, run: Run) -> Array:
        return np.array([self.along(run, t) for t in np.linspace(0, self.horizon, _PIXELS)]).T

    def over_states(self, run: Run) -> Array:
        assert self.second is not None
        across, up = np.meshgrid(self.line(self.second), self.line(self.main))
        return self.decision(run, 0.0, self.points({self.second: across, self.main: up})).reshape(up.shape)

    def heat(self, axes: Any, values: Array, across: int | None, limit: float) -> Any:
        """`across` is a state, or None for time. A dashed line marks the edge of where the control is exactly 0."""
        span = (0, self.horizon) if across is None else (self.low[across], self.high[across])
        extent = (*span, self.low[self.main], self.high[self.main])
        colours = {"cmap": style.SIGNED, "vmin": -limit, "vmax": limit}
        image = axes.imshow(values, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **colours)
        if 0.02 < (values == 0).mean() < 1:
            places = np.linspace(span[0], span[1], values.shape[1]), self.line(self.main, len(values))
            for line in contour_generator(*places, 1.0 * (values == 0)).lines(0.5):
                axes.plot(*_smoothed(np.asarray(line)).T, color="black", linewidth=0.7, linestyle="--")
        axes.set(xlabel="t" if across is None else self.names[across], ylabel=self.names[self.main])
        self.name_values(axes.yaxis, self.main)
        return image


def _smoothed(line: Array) -> Array:
    """The edge of a set of pixels, without its stairs. Its ends stay where they are."""
    reach = min(_STAIR, len(line) // 4)
    closed, window = np.array_equal(line[0], line[-1]), np.hanning(2 * reach + 3)[1:-1]
    padded = (
        np.vstack([line[-1 - reach : -1], line, line[1 : reach + 1]])
        if closed
        else np.pad(line, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
    )
    return np.transpose([np.convolve(row, window / window.sum(), "valid") for row in padded.T])


def statistics(run: Run) -> Figure:
    """The first few states and controls."""
    columns, model = run.statistics, run.source.definition
    bounds = {state.name: own for state, own in zip(model.states, model.bounds.T) if np.isfinite(own).any()}
    states = _first_of_each([state.name for state in model.states if not (state.values and state.values.labels)])
    names = [*sorted(states, key=lambda name: name not in bounds)[:3], *_first_of_each(model.controls)[:2]]
    plain = [name for name in columns if name.endswith("_so_far") or name == "remaining"]
    figure, (row,) = style.quick_panels(1, len(names) + len(plain), 2.9)
    for axes, name in zip(row, names):
        for low, high in (("q05", "q95"), ("q25", "q75")):
            band = columns[f"{name}_{low}"], columns[f"{name}_{high}"]
            axes.fill_between(columns["t"], *band, color=style.COLOURS[0], alpha=0.2, linewidth=0)
    for axes, name in zip(row, [*names, *plain]):
        axes.plot(columns["t"], columns.get(f"{name}_mean", columns.get(name)), color=style.COLOURS[0])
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


def convergence(histories: Mapping[str, Sequence[Row]]) -> Figure:
    figure, ((costs, excess, residuals),) = style.quick_panels(1, 3)
    for index, (label, history) in enumerate(histories.items()):
        iteration, value, residual, _, _ = np.array(history, float).T
        look = style.series(index, markers=len(history) < 60)
        costs.plot(iteration, value, label=label, **look)
        above = np.abs(value - value[-1])
        excess.semilogy(iteration, np.where(above > 0, above, np.nan), **look)
        residuals.semilogy(iteration, np.where(residual > 0, residual, np.nan), **look)
    for axes, title in ((costs, "Simulated value"), (excess, "Distance from the last value"), (residuals, "Residual")):
        axes.set(xlabel="iteration", ylabel=title)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if axes is not costs:
            style.logarithmic(axes.yaxis)
    if len(histories) > 1:
        costs.legend()
    return figure


def control(run: Run) -> Figure:
    views = [View(run, index) for index in range(min(len(run.summary["controls"]), MOST_CONTROLS))]
    figure, grid = style.quick_panels(len(views), 2 if views[0].second is None else 3, 3.9, 1.0)
    for view, row in zip(views, grid):
        maps = [(view.over_time(run), None, view.held(view.main) or "over time")]
        if view.second is not None:
            maps.append((view.over_states(run), view.second, f"t = 0, {view.held(view.main, view.second)}"))
        limit = max(np.abs(values).max() for values, _, _ in maps) or 1.0
        for axes, (values, across, title) in zip(row, maps):
            image = view.heat(axes, values, across, limit)
            axes.set_title(title.rstrip(", "))
        figure.colorbar(image, ax=row[-2], pad=0.04).ax.set_title(view.label)
        for index, t in enumerate(np.array([0, 0.5, 1]) * view.horizon):
            row[-1].plot(view.line(view.main), view.along(run, t), label=f"t = {t:g}", **style.series(index, False))
        row[-1].set(xlabel=view.names[view.main], ylabel=view.label, title=view.held(view.main))
        row[-1].legend()
    return figure


def controls_side_by_side(runs: Mapping[str, Run], view: View, over_states: bool = True) -> Figure:
    """The first run sets the colour scale, so that a wild rival cannot wash it out."""
    rows = [(view.over_time, None, view.held(view.main))]
    if view.second is not None and over_states:
        rows.append((view.over_states, view.second, "t = 0"))
    figure, grid = style.panels(len(rows), len(runs), sharey=True)
    for (sliced, across, title), row in zip(rows, grid):
        maps = [sliced(run) for run in runs.values()]
        for axes, label, values in zip(row, runs, maps):
            image = view.heat(axes, values, across, np.abs(maps[0]).max() or 1.0)
            axes.set_title(f"{label}\n{title}".strip())
        figure.colorbar(image, ax=row, label=view.label)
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
