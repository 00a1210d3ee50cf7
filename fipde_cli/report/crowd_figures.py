"""Figures of a crowd: its density with the walls, obstacles and exits, its control as arrows, and an animation."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure
from PIL import Image

from fipde_cli.arrays import Array, packed
from fipde_cli.model.runtime.problem import Problem
from fipde_cli.report import style
from fipde_cli.report.view import View
from fipde_cli.store.run import Run

_DENSE, _SOLID, _DOOR = "Blues", "#555555", style.COLOURS[2]
_MOMENTS = 0, 0.15, 0.4, 0.7, 1  # of the horizon
_ARROWS = 13
_POINT_LIKE = 10  # A first density that is so many times higher than the later ones stands for a point, and is cut off.
_FRAME_MILLISECONDS = 130


class Scene:
    """A stored crowd in its first two states. A third is summed over."""

    def __init__(self, run: Run) -> None:
        data, self.run, self.names = run.particles, run, run.summary["states"]
        self.times, self.edges, self.doors = data["times"], data["edges"][:2], data["doors"][:2]
        self.density, self.solid = data["density"], data["solid"]
        if len(self.names) > 2:
            self.density, self.solid = self.density @ np.diff(data["edges"][2]), np.asarray(self.solid.all(axis=2))
        self.centres = (self.edges[:, 1:] + self.edges[:, :-1]) / 2
        self.walls = [state.walls for state in run.source.definition.states]
        # A start at one point would wash out all later times.
        self.top = float(self.density[len(self.times) // 8 :].max()) or 1.0
        first = float(self.density[0].max())
        self.highest = max(first, self.top) if first < _POINT_LIKE * self.top else 1.5 * self.top
        self.beyond = "max" if first > self.top else "neither"
        self.norm = PowerNorm(0.5, 0, self.top)

    def frame_at(self, share: float) -> int:
        return int(np.abs(self.times - share * self.times[-1]).argmin())

    def line(self, axes: Any, frame: int, **look: Any) -> Any:
        axes.set(xlabel=self.names[0], ylabel="density", ylim=(0, 1.05 * self.highest))
        return axes.plot(self.centres[0], self.density[frame], **look)[0]

    def ground(self, axes: Any, mark: Any, span: Any) -> None:
        """In one state. `mark` draws a line across the axes, and `span` a band."""
        for wall in filter(np.isfinite, self.walls[0]):
            mark(wall, color="black", linewidth=2)
        for first, last in np.flatnonzero(np.diff(np.r_[0, self.solid, 0])).reshape(-1, 2):
            span(self.edges[0, first], self.edges[0, last], color=_SOLID)
        for door in self.doors[0]:
            mark(door, color=_DOOR, linewidth=4)

    def map(self, axes: Any, frame: int) -> list[Any]:
        """The density first, then what lies over it."""
        mesh = axes.pcolormesh(*self.edges, self.density[frame].T, cmap=_DENSE, norm=self.norm, rasterized=True)
        solid = np.where(self.solid, 1.0, np.nan).T
        over = [axes.pcolormesh(*self.edges, solid, cmap=ListedColormap([_SOLID]), rasterized=True)]
        for mark, walls in zip((axes.axvline, axes.axhline), self.walls):
            over += [mark(wall, color="black", linewidth=2, clip_on=False) for wall in filter(np.isfinite, walls)]
        over += axes.plot(*self.doors, "s", color=_DOOR, markersize=4, clip_on=False, zorder=5)
        axes.set(xlabel=self.names[0], xlim=self.edges[0, [0, -1]], ylim=self.edges[1, [0, -1]])
        axes.set_box_aspect(float(np.clip(np.ptp(self.edges[1]) / np.ptp(self.edges[0]), 0.5, 1.3)))
        return [mesh, *over]

    def arrows(self, times: Array) -> tuple[Array, Array]:
        """Points, and at each time the part of the drift there that the control makes."""
        policy, problem = self.run.control(), Problem(self.run.source.definition)
        lines = [np.linspace(row[0], row[-1], 2 * _ARROWS + 1)[1::2] for row in self.edges]
        flat = np.reshape(np.meshgrid(*lines), (2, -1))
        flat = flat[:, ~self.solid[tuple(np.searchsorted(row, x) - 1 for row, x in zip(self.edges, flat))]]
        x = packed(np.vstack([flat, np.repeat(policy.box.centre[2:, None], flat.shape[1], axis=1)]))

        def drift(t: float, control: Array) -> Array:
            law = problem.running.law(t, x, control)
            return problem.coefficients(law, law.cloud)[0][:2]

        controls = [policy(t, x) for t in times]
        return flat, np.array([drift(t, a) - drift(t, 0 * a) for t, a in zip(times, controls)])


def crowd(scene: Scene) -> Figure:
    return _on_a_line(scene) if len(scene.names) == 1 else _in_a_plane(scene)


def _on_a_line(scene: Scene) -> Figure:
    figure, ((whole, slices),) = style.panels(1, 2, (9, 3.1))
    mesh = whole.pcolormesh(
        scene.times, scene.centres[0], scene.density.T, cmap=_DENSE, norm=scene.norm, shading="gouraud"
    )
    whole.set(xlabel="t", ylabel=scene.names[0], ylim=scene.edges[0, [0, -1]])
    figure.colorbar(mesh, ax=whole, extend=scene.beyond).ax.set_title("density", y=1.05)
    for index, frame in enumerate(map(scene.frame_at, (0, 0.25, 0.5, 1))):
        scene.line(slices, frame, label=f"t = {scene.times[frame]:.2g}", **style.series(index, False))
    scene.ground(whole, whole.axhline, whole.axhspan)
    scene.ground(slices, slices.axvline, slices.axvspan)
    slices.legend()
    return figure


def _in_a_plane(scene: Scene) -> Figure:
    frames = list(map(scene.frame_at, _MOMENTS))
    figure, (row,) = style.panels(1, len(frames), (13, 2.9), sharey=True)
    points, pushes = scene.arrows(scene.times[frames])
    pushes = np.nan_to_num(pushes / np.ptp(scene.edges, axis=1)[:, None])
    lengths = np.hypot(pushes[:, 0], pushes[:, 1])
    longest = float(np.quantile(lengths, 0.9)) or 1.0
    for axes, frame, push, length in zip(row, frames, pushes, lengths):
        mesh = scene.map(axes, frame)[0]
        arrow = push / np.maximum(length, longest) * np.ptp(scene.edges, axis=1)[:, None] / _ARROWS
        axes.quiver(
            *points, *arrow, angles="xy", scale_units="xy", scale=1.1, pivot="mid", color=style.COLOURS[1], width=0.007
        )
        axes.set_title(f"t = {scene.times[frame]:.2g}")
    row[0].set_ylabel(scene.names[1])
    figure.colorbar(mesh, ax=row, label="density", shrink=0.8, extend=scene.beyond)
    return figure


def animation(scene: Scene) -> bytes:
    """A GIF. Only what moves is drawn again for each frame."""
    figure, ((axes,),) = style.panels(1, 1)
    figure.set_size_inches(4.8, 4.2 if len(scene.names) > 1 else 3)
    if len(scene.names) == 1:
        scene.ground(axes, axes.axvline, axes.axvspan)
        moving = [scene.line(axes, 0, color=style.COLOURS[0])]
    else:
        moving = scene.map(axes, 0)
        axes.set_ylabel(scene.names[1])
    title, canvas = axes.set_title("t"), FigureCanvasAgg(figure)
    for artist in (*moving, title):
        artist.set_animated(True)
    canvas.draw()
    still, frames = canvas.copy_from_bbox(figure.bbox), []
    for t, density in zip(scene.times, scene.density):
        canvas.restore_region(still)
        (moving[0].set_ydata if density.ndim == 1 else moving[0].set_array)(density.T)
        title.set_text(f"t = {t:.2f}" if 0.1 < scene.times[-1] < 100 else f"t = {t:.3g}")
        for artist in (*moving, title):
            axes.draw_artist(artist)
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]).quantize(64, Image.Quantize.FASTOCTREE))
    buffer = io.BytesIO()
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0)
    return buffer.getvalue()


def laws_side_by_side(runs: Mapping[str, Run], view: View) -> Figure:
    """The law of the state that the control depends on most, or for a single path that path."""
    bands = {label: _band(run, view.main) for label, run in runs.items()}
    spread = any((high > low).any() for low, _, high in bands.values())
    figure, (row,) = style.panels(1, 3 if spread else 1)
    for index, (label, run) in enumerate(runs.items()):
        look, times, (low, middle, high) = style.series(index, False), run.particles["times"], bands[label]
        row[0].plot(times, middle, label=label, **look)
        row[0].fill_between(times, low, high, color=look["color"], alpha=0.15, linewidth=0)
        for axes, share in zip(row[1:], (0.5, 1)):
            frame = int(np.abs(times - share * times[-1]).argmin())
            axes.stairs(
                *_marginal(run, view.main, frame), color=look["color"], linestyle=look["linestyle"], linewidth=1.5
            )
            axes.set(xlabel=view.names[view.main], ylabel="density", title=f"t = {share * times[-1]:g}")
    row[0].set(xlabel="t", ylabel=view.names[view.main], title="Median, and the middle 80%" if spread else "")
    row[0].legend()
    return figure


def _band(run: Run, state: int) -> Array:
    levels = 0.1, 0.5, 0.9
    if "density" not in run.particles:
        return np.quantile(run.particles["controlled"][:, state], levels, axis=1)
    marginals = (_marginal(run, state, frame) for frame in range(len(run.particles["times"])))
    sums = ((np.r_[0, np.cumsum(density * np.diff(edges))], edges) for density, edges in marginals)
    return np.transpose([np.interp(np.multiply(levels, below[-1]), below, edges) for below, edges in sums])


def _marginal(run: Run, state: int, frame: int) -> tuple[Array, Array]:
    data = run.particles
    if "density" not in data:
        return np.histogram(data["controlled"][frame, state], 20, density=True)
    density = data["density"][frame]
    for axis in sorted(set(range(density.ndim)) - {state}, reverse=True):
        density = np.tensordot(density, np.diff(data["edges"][axis]), (axis, 0))
    return density, data["edges"][state]
