"""One look for all figures: colour-blind safe, and with users' text never read as mathematics."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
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

_LEFT, _RIGHT, _BELOW, _ABOVE, _BETWEEN = 0.85, 0.2, 0.55, 0.32, 0.85
_DPI = 130
_INTERVALS = 4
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


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()  # A user's matplotlibrc is for their own figures, and can garble these.
        matplotlib.rcParams.update(_SETTINGS)
        warnings.simplefilter("ignore", UserWarning)  # missing glyphs, and limits of constant data
        yield


def panels(rows: int, columns: int, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(3.6 * columns, 5), 2.9 * rows + 0.2), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def quick_panels(rows: int, columns: int, width: float = 3.6, gap: float = 0.85, **sharing: Any) -> tuple[Figure, Any]:
    """With margins in inches that fit any short label. Measuring the labels would take longer than the drawing."""
    size = max(width * columns, 5), 2.9 * rows + 0.2
    across, up = size[0] - _LEFT - _RIGHT - gap * (columns - 1), size[1] - _BELOW - _ABOVE - _BETWEEN * (rows - 1)
    margins = {
        "left": _LEFT / size[0],
        "right": 1 - _RIGHT / size[0],
        "bottom": _BELOW / size[1],
        "top": 1 - _ABOVE / size[1],
    }
    spaces = {"wspace": gap * columns / across, "hspace": _BETWEEN * rows / up}
    figure = Figure(figsize=size)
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
    if high < 10 * low:
        axis.set_minor_formatter(ticker.StrMethodFormatter("{x:.2g}"))
    else:
        axis.set_minor_locator(ticker.NullLocator())


def render(figure: Figure, extension: str) -> bytes:
    buffer = io.BytesIO()
    if extension == "png":  # Without transparency and the last tenth of compression, it takes a third of the time.
        figure.set_dpi(_DPI)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        Image.frombuffer("RGBA", size, pixels).convert("RGB").save(buffer, "png", compress_level=3, dpi=(_DPI, _DPI))
        return buffer.getvalue()
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(extension)
    figure.savefig(buffer, format=extension, dpi=_DPI, metadata=undated)
    return buffer.getvalue()
