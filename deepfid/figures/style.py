"""The look that all figures share, and how they are saved.

Margins are fixed in inches. A layout engine would draw each figure twice, and drawing is most of
what a small report costs.
"""

import io
import math
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator, SymmetricalLogLocator

from deepfid.base.atomic import replacing
from deepfid.base.text import one_line

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
INK = "#22262B"
GREY = "#767C85"
PALE = "#DDE1E6"
CONFIDENCE, PREDICTION = "#7DB7DA", "#F8DFAE"
FONT_SIZE = 9  # points, as in a journal's captions
PANEL = (3.6, 2.7)  # inches: two fit across a page
LARGE_PANEL = (4.8, 3.3)  # for a figure of one panel with data in it
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.72, 0.16, 0.6, 0.26  # inches: room for ticks, labels and a title
_LEGEND_ROW = 0.2  # inches: one line of text and its spacing
# Two threads that each set and restore matplotlib's settings could leave the other's in place.
_SETTINGS = threading.RLock()
_LEGEND_HANDLE, _LEGEND_LETTER = 0.55, 0.065  # inches, estimated since measuring text needs a drawing
LOG_RATIO = 10  # values that span an order of magnitude are read better on a logarithmic axis
_LOG_SKEW = 8  # an interval's end over the median, past which a linear axis squeezes the bulk into a corner
_FAR_TAIL = 25  # the view leaves out this many times less than the interval does, so the curve's ends show
_CROWDED, _MOST_VECTOR_POINTS = 200, 1000  # points: more begin to hide each other, and to swell the file


class Canvas(Figure):
    """A figure that a notebook shows even though pyplot has never set up its display."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with _rendering():
            self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def line_style(index: int) -> dict:
    """Colour and dashes of the index-th series. Both change, so that a grey print can be read too."""
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": DASHES[index % len(DASHES)]}


def label(text: object, longest: int = 40) -> str:
    """A user's text as matplotlib must be given it: `$x$` is not mathematics, `_x` is not hidden."""
    line = one_line(text)
    if len(line) > longest:
        line = f"{line[: longest // 2]}…{line[-(longest // 2 - 1) :]}"
    return (" " if line.startswith("_") else "") + line.replace("$", r"\$")


def blank_figure(rows: int, columns: int, size: tuple[float, float]) -> Figure:
    """Room for a grid of panels that measure `size` inches each."""
    figure = Canvas(figsize=(size[0] * columns, size[1] * rows), facecolor="white")
    figure.set_layout_engine("none")
    return figure


def new_figure(
    panels: int = 1, columns: int | None = None, size: tuple[float, float] = PANEL
) -> tuple[Figure, list[Axes]]:
    """A figure and its styled axes, filled row by row. `size` is one panel's, in inches."""
    columns = min(columns or (2 if panels == 4 else 3 if panels <= 12 else 5), panels)
    rows = math.ceil(panels / columns)
    figure = blank_figure(rows, columns, size)
    return figure, [add_panel(figure, *divmod(index, columns), size) for index in range(panels)]


def add_panel(figure: Figure, row: int, column: int, size: tuple[float, float]) -> Axes:
    """Styled axes in one cell of a grid whose cells measure `size` inches."""
    width, height = figure.get_size_inches()
    left, bottom = column * size[0] + _LEFT, height - (row + 1) * size[1] + _BOTTOM
    inner = (size[0] - _LEFT - _RIGHT) / width, (size[1] - _BOTTOM - _TOP) / height
    axes = figure.add_axes((left / width, bottom / height, *inner))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=FONT_SIZE - 1, color=GREY, labelcolor=INK, length=3)
    axes.ticklabel_format(scilimits=(-3, 5))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
        axis.label.set(fontsize=FONT_SIZE, color=INK)
        axis.get_offset_text().set_fontsize(FONT_SIZE - 1)
    return axes


def add_title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=FONT_SIZE, color=INK, y=1)


def add_legend(figure: Figure, handles: Sequence[Artist], names: Sequence[object]) -> None:
    """Put one legend above all panels, in room added for it, where it can hide no data."""
    texts = [label(name) for name in names]
    width, height = figure.get_size_inches()
    entry = _LEGEND_HANDLE + _LEGEND_LETTER * max(map(len, texts))
    columns = max(1, min(len(texts), int(width / entry)))
    taller = height + _LEGEND_ROW * math.ceil(len(texts) / columns)
    for axes in figure.axes:
        box = axes.get_position()
        axes.set_position((box.x0, box.y0 * height / taller, box.width, box.height * height / taller))
    figure.set_size_inches(width, taller)
    figure.legend(handles, texts, loc="upper center", ncols=columns, frameon=False, fontsize=FONT_SIZE - 1)


def frame_draws(axis: Axis, samples: Sequence[np.ndarray], level: float = 0.9) -> None:
    """Set an axis to show the bulk of each sample and its interval at `level`, however heavy the tails.

    Positive draws that span orders of magnitude get a logarithmic axis. Otherwise the view ends at
    most one interval's length beyond the interval, and a heavy tail runs off the edge.
    """
    tail = min((1 - level) / 2, 0.05)
    shares = [tail / _FAR_TAIL, tail, 0.5, 1 - tail, 1 - tail / _FAR_TAIL]
    points = np.array([np.quantile(sample[np.isfinite(sample)], shares) for sample in samples])
    far_low, low, middle, high, far_high = points.T
    if far_low.min() > 0 and (high / middle).max() > _LOG_SKEW:
        ends = np.maximum(far_low, low / LOG_RATIO).min(), np.minimum(far_high, high * LOG_RATIO).max()
        use_logarithm(axis)
    else:
        ends = np.maximum(far_low, 2 * low - high).min(), np.minimum(far_high, 2 * high - low).max()
    if ends[0] < ends[1]:
        axis.axes.set(**{"xlim" if axis is axis.axes.xaxis else "ylim": ends})


def frame_data(axes: Axes, values: np.ndarray, spans: float = 1.0) -> None:
    """Keep the vertical view within so many spans of the values, however far a heavy-tailed band reaches."""
    low, high = np.nanmin(values), np.nanmax(values)
    least, most = low - spans * (high - low), high + spans * (high - low)
    bottom, top = axes.get_ylim()
    if low < high and (bottom < least or top > most):
        margin = (high - low) / 10
        bottom, top = axes.dataLim.intervaly
        axes.set_ylim(max(bottom - margin, least), min(top + margin, most))


def use_logarithm(axis: Axis) -> None:
    """Make an axis logarithmic, with plain numbers at its ticks."""
    axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
    axis.set_major_locator(LogLocator(numticks=6))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_locator(NullLocator())


def use_logarithm_with_zero(axes: Axes, least: float) -> None:
    """A logarithmic horizontal axis that also holds 0, about a decade below the `least` positive value."""
    decade = 10 ** round(math.log10(least))
    axes.set_xscale("symlog", linthresh=decade, linscale=1)
    ticks = SymmetricalLogLocator(base=10, linthresh=decade)
    ticks.set_params(numticks=7)
    axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.xaxis.set_minor_locator(NullLocator())


def draw_points(axes: Axes, across: np.ndarray, up: np.ndarray) -> None:
    """Every observation. Many become smaller and paler, and one image, so that the file stays small."""
    crowding = max(1.0, len(across) / _CROWDED)
    size, opacity = max(1.2, 4 / crowding**0.3), max(0.08, 0.9 / crowding**0.4)
    as_image = len(across) > _MOST_VECTOR_POINTS
    axes.plot(across, up, "o", color=INK, ms=size, mew=0, alpha=opacity, zorder=3, rasterized=as_image)


def save_figure(figure: Figure, stem: str | Path) -> list[Path]:
    """Write `stem.pdf` and `stem.png` atomically, and return their paths."""
    paths = [Path(f"{stem}.pdf"), Path(f"{stem}.png")]
    for path, metadata in zip(paths, ({"CreationDate": None}, {}), strict=True):
        with replacing(path) as temporary, _rendering():
            figure.savefig(temporary, format=path.suffix[1:], dpi=150, bbox_inches="tight", metadata=metadata)
    return paths


def to_svg(figure: Figure) -> bytes:
    """The figure as SVG whose text is text, the same bytes on every run."""
    buffer = io.BytesIO()
    with _rendering():
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


@contextmanager
def default_look() -> Iterator[None]:
    """Set aside the caller's matplotlib settings, such as a dark style or text set by LaTeX."""
    with _SETTINGS, matplotlib.rc_context():
        matplotlib.rcdefaults()
        yield


@contextmanager
def _rendering() -> Iterator[None]:
    # matplotlib takes these only through its global settings, so they are set for one call and restored.
    settings: dict = {
        "svg.fonttype": "none",
        "svg.hashsalt": "deepfid",
        "pdf.fonttype": 42,
        "savefig.bbox": None,
    }
    with _SETTINGS, matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield
