"""The look that all figures share: colours, panels, legends and notes.

Margins are fixed in inches. A layout engine would draw each figure twice, and drawing is most of
what a small report costs.
"""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from deepfid.base.text import one_line
from deepfid.figures.saving import Canvas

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
LETTER = 0.065  # inches in a legend or at a tick, estimated since measuring text needs a drawing
_LEGEND_HANDLE = 0.55  # inches
_MOST_TICK_LETTERS = 55  # in all tick labels: more do not fit side by side
_CROWDED, _MOST_VECTOR_POINTS = 200, 1000  # points: more begin to hide each other, and to swell the file

Legend = dict[str, Artist]


def line_style(index: int) -> dict:
    """Colour and dashes of the index-th series. Both change, so that a grey print can be read too."""
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": DASHES[index % len(DASHES)]}


def line_legend(names: Iterable[str]) -> Legend:
    """An entry for each series, in its `line_style`."""
    return {name: Line2D([], [], **line_style(index)) for index, name in enumerate(names)}


def label(text: object, longest: int = 40) -> str:
    """A user's text as matplotlib must be given it: `$x$` is not mathematics, `_x` is not hidden."""
    line = one_line(text)
    if len(line) > longest:
        line = f"{line[: longest // 2]}…{line[-(longest // 2 - 1) :]}"
    return (" " if line.startswith("_") else "") + line.replace("$", r"\$")


def new_figure(
    panels: int = 1, columns: int | None = None, size: tuple[float, float] = PANEL, shared: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure and its styled axes, filled row by row. `size` is one panel's, in inches.

    Panels that are `shared` have the same two axes, with numbers only at the grid's edges.
    """
    usual_columns = 2 if panels == 4 else 3 if panels <= 12 else 5
    columns = min(columns or usual_columns, panels)
    rows = math.ceil(panels / columns)
    # The room for numbers is inside each panel, or else once beside the whole grid.
    left, bottom = (0.0, 0.0) if shared else (_LEFT, _BOTTOM)
    width, height = columns * size[0] + (_LEFT - left), rows * size[1] + (_BOTTOM - bottom)
    inner = (size[0] - left - _RIGHT) / width, (size[1] - bottom - _TOP) / height
    figure = Canvas(figsize=(width, height), facecolor="white")
    figure.set_layout_engine("none")
    for index in range(panels):
        row, column = divmod(index, columns)
        corner = (_LEFT + column * size[0]) / width, (height - (row + 1) * size[1] + bottom) / height
        first = figure.axes[0] if shared and index else None
        axes = _styled(figure.add_axes((*corner, *inner), sharex=first, sharey=first))
        if shared:
            axes.tick_params(labelleft=column == 0, labelbottom=index + columns >= panels)
    if shared:
        figure.axes[0].locator_params(nbins=3, min_n_ticks=2)
    return figure, figure.axes


def name_axes(figure: Figure, x_label: str, y_label: str) -> None:
    """Label the one panel of a figure, or all its shared panels at once."""
    if len(figure.axes) == 1:
        figure.axes[0].set(xlabel=x_label, ylabel=y_label)
        return
    (width, height), look = figure.get_size_inches(), {"color": INK, "fontsize": FONT_SIZE + 1}
    figure.supxlabel(x_label, y=_LEGEND_ROW / 2 / height, **look)
    figure.supylabel(y_label, x=_LEGEND_ROW / 4 / width, **look)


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


def label_ticks(figure: Figure, names: Sequence[str]) -> None:
    """Name the positions 1, 2, ... of the one panel."""
    (axes,), longest = figure.axes, max(map(len, names))
    upright = (longest + 1) * len(names) > _MOST_TICK_LETTERS
    axes.set_xticks(range(1, len(names) + 1), names, rotation=90 if upright else 0)
    axes.set_xlim(0.4, len(names) + 0.6)
    if upright:
        make_room(figure, below=LETTER * (longest - 1))


def add_title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=FONT_SIZE, color=INK, y=1)


def add_legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """Put one legend above all panels, in room added for it, where it can hide no data."""
    if not entries:
        return
    handles, texts = list(entries.values()), [label(name) for name in entries]
    width = figure.get_figwidth()
    entry = _LEGEND_HANDLE + LETTER * max(map(len, texts))
    columns = max(1, min(len(texts), int(width / entry)))
    make_room(figure, above=_LEGEND_ROW * math.ceil(len(texts) / columns))
    figure.legend(handles, texts, loc="upper center", ncols=columns, frameon=False, fontsize=FONT_SIZE - 1)


def add_note(figure: Figure, text: str) -> None:
    """Put any text below all panels, in room added for it."""
    if lines := textwrap.wrap(text, int(figure.get_figwidth() / LETTER)):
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


def point_look(count: int) -> dict:
    """Many points become smaller and paler, and one image, so that the file stays small."""
    crowding = max(1.0, count / _CROWDED)
    size, opacity = max(1.2, 4 / crowding**0.3), max(0.08, 0.9 / crowding**0.4)
    return {"ms": size, "alpha": opacity, "zorder": 3, "rasterized": count > _MOST_VECTOR_POINTS}
