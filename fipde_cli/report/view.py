"""The slices of a control that figures draw."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from contourpy import contour_generator

from fipde_cli.arrays import Array
from fipde_cli.report import style
from fipde_cli.store.run import Run

_MOST_CONTROLS = 2
_PIXELS = 121
_STAIR = 14  # points of an edge, over which it is smoothed: a few cells of a control's grid
_ZERO = 1e-9  # of a control's largest value. Interpolation leaves less than this where the control is 0.
_LAST_INSTANT = 0.05  # of the horizon. A control may be singular there, so it does not set the colour scale.


class View:
    """Which slices of a control to draw: the states that it depends on most, with the rest at the particles' mean."""

    def __init__(self, run: Run, control: int = 0) -> None:
        """The decision to stop counts as a control after the last."""
        model = run.source.definition
        self.names, self.control, self.label = run.summary["states"], control, (*model.controls, "stop")[control]
        self.horizon, self.box, self.bounds = run.span, run.control().box, model.bounds
        self.values = [state.values for state in model.states]
        self.low, self.high = self.box.low.copy(), self.box.high.copy()
        means = [_rounded(x, width) for x, width in zip(self.box.centre, self.box.width)]
        self.centre = np.array([self._allowed(i, np.array([x]))[0] for i, x in enumerate(means)])
        self.chosen = {self.names.index(name): x for name, x in run.held.items()}
        self.centre[list(self.chosen)], self._usual = list(self.chosen.values()), True
        free = [i for i in range(len(self.names)) if i not in self.chosen]
        axes = [i for i in free if i in model.continuous]
        axes = axes or [max(free, key=lambda i: len(values.numbers) if (values := self.values[i]) else 0)]
        lines = [self.points({i: self.line(i, 9)}) for i in axes]
        ranges = [sum(np.ptp(self.decision(run, t * self.horizon, x)) for t in (0, 0.5, 0.9)) for x in lines]
        self.main, *rest = (axes[i] for i in np.argsort(np.negative(ranges), kind="stable"))
        self.second = rest[0] if rest else None

    @property
    def free(self) -> tuple[int, int | None]:
        return self.main, self.second

    def decision(self, run: Run, t: float, x: Array) -> Array:
        # A formula of the user's may be singular at the horizon itself.
        t = min(t, (1 - 1e-6) * self.horizon if run.control().field.kind == "given" else 1e100)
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
            self.centre[:], self._usual = held_at, False
        return self

    def line(self, state: int, count: int = _PIXELS) -> Array:
        return self._allowed(state, np.linspace(self.low[state], self.high[state], count))

    def points(self, values: Mapping[int, Array]) -> Array:
        x = np.repeat(self.centre[:, None], next(iter(values.values())).size, axis=1)
        for state, row in values.items():
            x[state] = row.ravel()
        return x

    def held(self, *free: int | None) -> str:
        texts = [values.text(x) if values else f"{x:g}" for values, x in zip(self.values, self.centre)]
        fixed = [f"{name} = {texts[i]}" for i, name in enumerate(self.names) if i not in free]
        if len(fixed) < 3:
            return ", ".join(fixed)
        chosen = [f"{self.names[i]} = {texts[i]}" for i in self.chosen]
        return ", ".join([*chosen, f"the rest at {'their means' if self._usual else f'{self.centre[0]:g}'}"])

    def along(self, run: Run, t: float) -> Array:
        return self.decision(run, t, self.points({self.main: self.line(self.main)}))

    def over_time(self, run: Run) -> Array:
        return np.array([self.along(run, t) for t in np.linspace(0, self.horizon, _PIXELS)]).T

    def over_states(self, run: Run) -> Array:
        assert self.second is not None
        across, up = np.meshgrid(self.line(self.second), self.line(self.main))
        return self.decision(run, 0.0, self.points({self.second: across, self.main: up})).reshape(up.shape)

    @staticmethod
    def colours(*maps: tuple[Array, int | None]) -> dict[str, Any]:
        """Return one scale for maps, each with what it has across."""
        early = math.ceil((1 - _LAST_INSTANT) * _PIXELS)
        return style.colour_scale(np.hstack([(m[:, :early] if across is None else m).ravel() for m, across in maps]))

    def heat(self, axes: Any, values: Array, across: int | None, colours: Mapping[str, Any]) -> Any:
        """`across` is a state, or None for time. A dashed line marks the edge of where the control is exactly 0."""
        span = (0, self.horizon) if across is None else (self.low[across], self.high[across])
        extent = (*span, self.low[self.main], self.high[self.main])
        image = axes.imshow(values, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **colours)
        if 0.02 < (zero := np.abs(values) <= _ZERO * np.abs(values).max()).mean() < 1:
            places = np.linspace(span[0], span[1], values.shape[1]), self.line(self.main, len(values))
            for line in contour_generator(*places, 1.0 * zero).lines(0.5):
                axes.plot(*_smoothed(np.asarray(line)).T, color="black", linewidth=0.7, linestyle="--")
        axes.set(xlabel="t" if across is None else self.names[across], ylabel=self.names[self.main])
        self.name_values(axes.yaxis, self.main)
        return image


def first_views(run: Run) -> list[View]:
    """Return a view of each of the first few controls, or of the decision to stop if there is no control."""
    return [View(run, index) for index in range(min(len(run.summary["controls"]), _MOST_CONTROLS) or 1)]


def beyond(maps: list[Array], colours: Mapping[str, Any]) -> str:
    """Return the ends at which a colour bar needs an arrow."""
    below = any((values < colours["vmin"]).any() for values in maps)
    above = any((values > colours["vmax"]).any() for values in maps)
    return "both" if below and above else "min" if below else "max" if above else "neither"


def _rounded(x: float, width: float) -> float:
    """Round to a hundredth or so of the range, so that a title shows the slice that is drawn."""
    return round(x, 1 - math.floor(math.log10(width))) + 0.0 if 0 < width < math.inf else x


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
