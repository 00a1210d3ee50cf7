"""One look for all figures: colour-blind safe, and with users' text never read as mathematics."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
DASHES = ("-", "--", "-.", ":")
SIGNED, MAGNITUDE = "RdBu_r", "cividis"
METHOD_NAMES = {
    "fipde": "FIPDE",
    "ipde": "IPDE",
    "emreg": "EMReg",
    "shooting": "Shooting",
    "collocation": "collocation",
    "nnpg": "NNPG",
    "riccati": "Riccati",
    "hjb": "best responses",
    "auto": "the default",
}

_LEFT, _RIGHT, _BELOW, _ABOVE, _BETWEEN = 0.85, 0.2, 0.55, 0.32, 0.85  # inches: the margins of `quick_panels`
_DPI = 130
_INTERVALS = 4
_NARROWEST_PANEL, _PANEL_SHAPE = 2.0, 0.8  # inches, and its height over its width, in a figure of a given width
_IN_PRINT: Any = {"font.size": 8, "axes.titlesize": 8, "savefig.dpi": 300}
_FLAT = 0.02  # A range is at least this share of its values' size, or it would magnify their last digits.
_ONE_SIGNED = 0.02  # Values of the other sign that are smaller than this share do not count.
_width: ContextVar[float | None] = ContextVar("width", default=None)
_SETTINGS: Any = {
    "axes.titley": 1.0,
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "legend.frameon": False,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "svg.hashsalt": "fipde",
}


class Shown(Figure):
    """A figure that a notebook displays, even if pyplot has never been imported there."""

    def _repr_png_(self) -> bytes:
        with styled():
            return render(self, "png")


@contextmanager
def styled(width: float | None = None) -> Iterator[None]:
    """With a `width` in inches, panels wrap into as many rows as they need, and the text suits print."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()  # A user's matplotlibrc is for their own figures, and can garble these.
        matplotlib.rcParams.update(_SETTINGS)
        warnings.simplefilter("ignore", UserWarning)  # missing glyphs, and limits of constant data
        matplotlib.rcParams.update(_IN_PRINT if width else {})
        token = _width.set(width)
        try:
            yield
        finally:
            _width.reset(token)


def panels(rows: int, columns: int, size: tuple[float, float] | None = None, **sharing: Any) -> tuple[Figure, Any]:
    if width := _width.get():
        return _wrapped(rows, columns, width, sharing)
    figure = Shown(figsize=size or (max(3.6 * columns, 5), 2.9 * rows + 0.2), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def _wrapped(rows: int, columns: int, width: float, sharing: dict[str, Any]) -> tuple[Figure, Any]:
    lines = math.ceil(columns / max(int(width / _NARROWEST_PANEL), 1))
    across = math.ceil(columns / lines)
    figure = Shown(figsize=(width, rows * lines * min(_PANEL_SHAPE * width / across, 2.3)), layout="constrained")
    grid = figure.subplots(rows * lines, across, squeeze=False, **sharing).reshape(rows, -1)
    for unused in grid[:, columns:].flat:
        unused.remove()
    return figure, grid[:, :columns]


def colour_scale(values: Any) -> dict[str, Any]:
    """Return the colours for these values: diverging about 0 if they have both signs, and else sequential."""
    finite = np.asarray(values)[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if (size := max(-low, high)) == 0 or min(-low, high) > _ONE_SIGNED * size:
        return {"cmap": SIGNED, "vmin": -size or -1.0, "vmax": size or 1.0}
    low, high = not_flat(low, high)
    return {"cmap": "Reds" if high > -low else "Blues_r", "vmin": low, "vmax": high}


def not_flat(low: float, high: float) -> tuple[float, float]:
    room = max(_FLAT * max(abs(low), abs(high)) - (high - low), 0) / 2
    return low - room, high + room


def quick_panels(rows: int, columns: int, width: float = 3.6, gap: float = 0.85, **sharing: Any) -> tuple[Figure, Any]:
    """With margins in inches that fit any short label. Measuring the labels would take longer than the drawing."""
    if _width.get():
        return panels(rows, columns, **sharing)
    size = max(width * columns, 5), 2.9 * rows + 0.2
    across, up = size[0] - _LEFT - _RIGHT - gap * (columns - 1), size[1] - _BELOW - _ABOVE - _BETWEEN * (rows - 1)
    margins = {
        "left": _LEFT / size[0],
        "right": 1 - _RIGHT / size[0],
        "bottom": _BELOW / size[1],
        "top": 1 - _ABOVE / size[1],
    }
    spaces = {"wspace": gap * columns / across, "hspace": _BETWEEN * rows / up}
    figure = Shown(figsize=size)
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | spaces, **sharing)
    for panel in axes.flat:  # Making the ticks is half of the drawing.
        panel.locator_params(nbins=_INTERVALS)
    return figure, axes


def series(index: int, markers: bool = True) -> dict[str, Any]:
    """Series differ in dash and marker as well as in colour."""
    marker = MARKERS[index % len(MARKERS)] if markers else None
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)], "marker": marker}


def logarithmic(axis: Any) -> None:
    """Label a logarithmic axis in plain text, since mathematical text is switched off."""
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda value, _: f"{value:.0e}".replace("e-0", "e-") if value < 0.01 else f"{value:g}")
    )
    low, high = sorted(axis.get_view_interval())
    axis.set_minor_locator(ticker.NullLocator())
    if high < 5 * low:
        axis.set_major_locator(ticker.MaxNLocator(_INTERVALS))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    elif high < 100 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))


def render(figure: Figure, extension: str) -> bytes:
    buffer, dpi = io.BytesIO(), _IN_PRINT["savefig.dpi"] if _width.get() else _DPI
    if extension == "png":  # Without transparency and the last tenth of compression, it takes a third of the time.
        figure.set_dpi(dpi)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        Image.frombuffer("RGBA", size, pixels).convert("RGB").save(buffer, "png", compress_level=3, dpi=(dpi, dpi))
        return buffer.getvalue()
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(extension)
    figure.savefig(buffer, format=extension, dpi=dpi, metadata=undated)
    return buffer.getvalue()
