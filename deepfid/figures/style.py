"""The look that all figures share, and how they are saved.

Margins are fixed in inches. A layout engine would draw each figure twice, and drawing is most of
what a small report costs.
"""

import io
import math
import textwrap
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
# The tail outside the view is this many times smaller than that outside the interval, so a curve's ends show.
_FAR_TAIL = 25
_FEWEST_TICKS = 3  # from two, a reader cannot tell that an axis is logarithmic
_CROWDED, _MOST_VECTOR_POINTS = 200, 1000  # points: more begin to hide each other, and to swell the file


class Canvas(Figure):
    """A figure that a notebook shows even though pyplot has never set up its display."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with _rendering():
            self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


class _LogTicks(LogLocator):
    """Powers of ten, and over a short range some multiples of those."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        for subs in ((1.0,), (1.0, 3.0), (1.0, 2.0, 5.0)):
            ticks = np.array(LogLocator(subs=subs, numticks=6).tick_values(vmin, vmax))
            if ((vmin <= ticks) & (ticks <= vmax)).sum() >= _FEWEST_TICKS:
                break
        return list(ticks)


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
    columns = min(columns or _usual_columns(panels), panels)
    rows = math.ceil(panels / columns)
    figure = blank_figure(rows, columns, size)
    return figure, [add_panel(figure, *divmod(index, columns), size) for index in range(panels)]


def _usual_columns(panels: int) -> int:
    if panels == 4:
        return 2
    return 3 if panels <= 12 else 5


def shared_panels(panels: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Small panels with the same two axes, which have their numbers only at the grid's edges."""
    rows = math.ceil(panels / columns)
    width, height = columns * size[0] + _LEFT, rows * size[1] + _BOTTOM
    figure, grid = blank_figure(1, 1, (width, height)), list[Axes]()
    for index in range(panels):
        row, column = divmod(index, columns)
        corner = (_LEFT + column * size[0]) / width, 1 - (row + 1) * size[1] / height
        box = (*corner, (size[0] - _RIGHT) / width, (size[1] - _TOP) / height)
        first = grid[0] if grid else None
        grid.append(_styled(figure.add_axes(box, sharex=first, sharey=first)))
        grid[-1].tick_params(labelleft=column == 0, labelbottom=index + columns >= panels)
    grid[0].locator_params(nbins=3, min_n_ticks=2)
    return figure, grid


def name_axes(figure: Figure, across: str, up: str) -> None:
    """Label the one panel of a figure, or all of `shared_panels` at once."""
    if len(figure.axes) == 1:
        figure.axes[0].set(xlabel=across, ylabel=up)
        return
    (width, height), look = figure.get_size_inches(), {"color": INK, "fontsize": FONT_SIZE + 1}
    figure.supxlabel(across, y=_LEGEND_ROW / 2 / height, **look)
    figure.supylabel(up, x=_LEGEND_ROW / 4 / width, **look)


def add_panel(figure: Figure, row: int, column: int, size: tuple[float, float]) -> Axes:
    """Styled axes in one cell of a grid whose cells measure `size` inches."""
    width, height = figure.get_size_inches()
    left, bottom = column * size[0] + _LEFT, height - (row + 1) * size[1] + _BOTTOM
    inner = (size[0] - _LEFT - _RIGHT) / width, (size[1] - _BOTTOM - _TOP) / height
    return _styled(figure.add_axes((left / width, bottom / height, *inner)))


def _styled(axes: Axes) -> Axes:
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
    width = figure.get_figwidth()
    entry = _LEGEND_HANDLE + _LEGEND_LETTER * max(map(len, texts))
    columns = max(1, min(len(texts), int(width / entry)))
    make_room(figure, above=_LEGEND_ROW * math.ceil(len(texts) / columns))
    figure.legend(handles, texts, loc="upper center", ncols=columns, frameon=False, fontsize=FONT_SIZE - 1)


def add_note(figure: Figure, text: str) -> None:
    """Put any text below all panels, in room added for it."""
    if lines := textwrap.wrap(text, int(figure.get_figwidth() / _LEGEND_LETTER)):
        make_room(figure, below=_LEGEND_ROW * len(lines))
        figure.text(0.99, 0.01, "\n".join(lines), ha="right", va="bottom", color=INK, size=FONT_SIZE - 1)


def make_room(figure: Figure, above: float = 0.0, below: float = 0.0) -> None:
    """Add so many inches, and keep the size of every panel."""
    width, height = figure.get_size_inches()
    taller = height + above + below
    for axes in figure.axes:
        box = axes.get_position()
        axes.set_position(
            (box.x0, (box.y0 * height + below) / taller, box.width, box.height * height / taller)
        )
    for text in figure.texts:
        text.set_y((text.get_position()[1] * height + below) / taller)
    figure.set_size_inches(width, taller)


def frame_draws(axis: Axis, samples: Sequence[np.ndarray], level: float = 0.9) -> None:
    """Set an axis to show the bulk of each sample and its interval at `level`, however heavy the tails.

    Positive draws that span orders of magnitude get a logarithmic axis. Otherwise the view ends at
    most one interval's length beyond the interval, and a heavy tail runs off the edge.
    """
    tail = min((1 - level) / 2, 0.05)
    probabilities = [tail / _FAR_TAIL, tail, 0.5, 1 - tail, 1 - tail / _FAR_TAIL]
    points = np.array([np.quantile(sample[np.isfinite(sample)], probabilities) for sample in samples])
    far_low, low, median, high, far_high = points.T
    if far_low.min() > 0 and (high / median).max() > _LOG_SKEW:
        ends = np.maximum(far_low, low / LOG_RATIO).min(), np.minimum(far_high, high * LOG_RATIO).max()
        use_logarithm(axis)
    else:
        ends = np.maximum(far_low, 2 * low - high).min(), np.minimum(far_high, 2 * high - low).max()
    if ends[0] < ends[1]:
        axis.axes.set(**{"xlim" if axis is axis.axes.xaxis else "ylim": ends})


def frame_data(axes: Axes, values: np.ndarray, spans: float = 1.0) -> None:
    """Keep the vertical view within `spans` times the values' range of them, however far a band reaches."""
    scale = axes.yaxis.get_transform()
    scaled = scale.transform(values[values > 0] if axes.get_yscale() == "log" else values)
    finite = scaled[np.isfinite(scaled)]
    low, high = finite.min(), finite.max()
    least, most = low - spans * (high - low), high + spans * (high - low)
    view_low, view_high = scale.transform(np.array(axes.get_ylim()))
    if low < high and (view_low < least or view_high > most):
        margin, panels = (high - low) / 10, axes.get_shared_y_axes().get_siblings(axes)
        ends = scale.transform(np.ravel([panel.dataLim.intervaly for panel in panels]))
        view = max(ends.min() - margin, least), min(ends.max() + margin, most)
        axes.set_ylim(*scale.inverted().transform(np.array(view)))


def use_logarithm(axis: Axis) -> None:
    """Make an axis logarithmic, with plain numbers at its ticks."""
    axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
    axis.set_major_locator(_LogTicks())
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_locator(NullLocator())


def use_logarithm_for(axes: Axes, values: np.ndarray) -> None:
    """A logarithmic horizontal axis. Any 0 among the values stands about a decade below the others."""
    if values.min() > 0:
        use_logarithm(axes.xaxis)
        return
    decade = 10 ** round(math.log10(values[values > 0].min()))
    axes.set_xscale("symlog", linthresh=decade, linscale=1)
    ticks = SymmetricalLogLocator(base=10, linthresh=decade)
    ticks.set_params(numticks=7)
    axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.xaxis.set_minor_locator(NullLocator())


def point_look(count: int) -> dict:
    """Many points become smaller and paler, and one image, so that the file stays small."""
    crowding = max(1.0, count / _CROWDED)
    size, opacity = max(1.2, 4 / crowding**0.3), max(0.08, 0.9 / crowding**0.4)
    return {"ms": size, "alpha": opacity, "zorder": 3, "rasterized": count > _MOST_VECTOR_POINTS}


def draw_points(axes: Axes, across: np.ndarray, up: np.ndarray) -> None:
    axes.plot(across, up, "o", color=INK, mew=0, **point_look(len(across)))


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
