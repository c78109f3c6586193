"""A fitted formula with its data: each group's curve, and its two bands.

Over a predictor the bands are ribbons. Over labels or fitted values they are bars.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from deepfid.base.digits import percent
from deepfid.families.censoring import shown_at
from deepfid.figures import style
from deepfid.figures.marks import draw_observations

# How far the view may reach past the points, in multiples of their range. Residuals have a smaller range.
_SPANS, _RESIDUAL_SPANS = 1.5, 2.5
_SMALL_PANEL = (1.5, 1.45)  # inches, for one group among many
_BAR_POINTS, _ALL_BARS_POINTS = 5, 250  # the width of a bar, and of all side by side
_LETTER_INCHES = 0.065  # the width of a letter in a tick label
_ACROSS_LETTERS = 55  # in all tick labels: more do not fit side by side
_MARKERS = "os^Dv<"
_POPULATION: dict = {"color": style.GREY, "linewidth": 1, "linestyle": "--"}
_POOLED: dict = {"marker": "s", "ls": "", "ms": 6, "mfc": "none", "mew": 1.2}


class Band(NamedTuple):
    """Intervals and medians at `places` on the horizontal axis: a ribbon if `joined`, and otherwise bars."""

    places: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    joined: bool = True


class Series(NamedTuple):
    """One group's rows: their horizontal positions, and the lower and upper `ends` (m, 2) of each value."""

    name: str
    across: np.ndarray
    ends: np.ndarray
    confidence: Band | None = None
    prediction: Band | None = None
    population: Band | None = None
    threads: Sequence[np.ndarray] = ()  # each (points, 2): the curves of many groups within this one
    pooled: np.ndarray | None = None  # (2, bins), for a binary response: each bin's position and proportion


class Scene(NamedTuple):
    """What `band_plot` draws. `ticks` label the positions 1, 2, ... With `apart`, each series has a panel."""

    across: str
    response: str
    series: Sequence[Series]
    apart: bool = False
    log_across: bool = False
    log_response: bool = False
    shares: bool = False  # whether the responses are proportions
    ticks: Sequence[str] = ()
    subject: str = "the curve"  # of the confidence band
    note: str = ""


def band_plot(scene: Scene, level: float, residuals: bool = False) -> Figure:
    """The data, the curves, and their confidence (blue) and prediction (sand) bands."""
    count = len(scene.series)
    if scene.apart:
        figure, panels = style.shared_panels(count, math.ceil(math.sqrt(1.5 * count)), _SMALL_PANEL)
    else:
        figure, panels = style.new_figure(size=style.LARGE_PANEL)
    entries: dict[str, Artist] = {}
    overlaid = count > len(panels)
    for index, series in enumerate(scene.series):
        axes = panels[index % len(panels)]
        entries |= _draw(axes, series, index if overlaid else None, percent(level), scene.subject)
        if scene.apart:
            style.add_title(axes, style.label(series.name, 22))
    _set_scales(panels, scene, _RESIDUAL_SPANS if residuals else _SPANS)
    response = ("residual of " if residuals else "") + style.label(scene.response, 30)
    style.name_axes(figure, style.label(scene.across), response)
    if scene.ticks:
        _label_ticks(figure, [style.label(tick, 16) for tick in scene.ticks])
    groups = {series.name for series in scene.series}
    names = sorted(entries, key=lambda name: name not in groups)  # The groups lead the legend.
    if names:
        style.add_legend(figure, [entries[name] for name in names], names)
    style.add_note(figure, scene.note)
    return figure


def _draw(axes: Axes, series: Series, index: int | None, level: str, subject: str) -> dict[str, Artist]:
    """Draw a series and return its legend entries. `index` numbers those in a panel; None if it is alone."""
    look, entries = style.line_style(index or 0), dict[str, Artist]()
    marker, ink = _MARKERS[index or 0], style.INK if index is None else look["color"]
    if series.prediction is not None:
        _draw_band(axes, series.prediction, color=style.PREDICTION)
    if series.threads:
        opacity = min(0.6, 3 / math.sqrt(len(series.threads)))
        shade = style.GREY if index is None else ink
        threads = LineCollection(series.threads, colors=shade, linewidths=0.5, alpha=opacity, zorder=1.5)
        axes.add_collection(threads)
    if (band := series.confidence) is not None:
        fill: dict = {"color": style.CONFIDENCE} if index is None else {"color": ink, "alpha": 0.22}
        _draw_band(axes, band, zorder=2, **fill)
        dash: dict = {"linestyle": "", "marker": "_", "ms": 2 * _bar_width(band), "mew": 1.3}
        median_look = look if band.joined else look | dash
        axes.plot(band.places, band.median, linewidth=1.3, zorder=2.5, **median_look)
        entries[f"{level} fiducial: {subject}"] = Patch(color=style.PALE if index else style.CONFIDENCE)
    if series.prediction is not None:
        entries[f"{level} prediction: a new value"] = Patch(color=style.PREDICTION)
    if series.threads:
        entries["a group"] = Line2D([], [], color=style.GREY, linewidth=0.6)
    if (band := series.population) is not None:
        steps = "default" if band.joined else "steps-mid"
        (entries["population"],) = axes.plot(band.places, band.median, drawstyle=steps, **_POPULATION)
    if series.pooled is not None:
        axes.plot(*series.pooled, zorder=4, color=style.PALETTE[1] if index is None else ink, **_POOLED)
        entries["share among nearby rows"] = Line2D(
            [], [], color=style.INK if index else style.PALETTE[1], **_POOLED
        )
    if index is not None:
        entries[series.name] = Line2D([], [], marker=marker, ms=4, **look)
    return entries | draw_observations(axes, series.across, series.ends, ink, marker)


def _draw_band(axes: Axes, band: Band, zorder: float = 1, **look: object) -> None:
    draw = axes.fill_between if band.joined else axes.vlines
    width = 0 if band.joined else _bar_width(band)
    draw(band.places, band.lower, band.upper, linewidth=width, zorder=zorder, **look)  # type: ignore[arg-type]


def _bar_width(band: Band) -> float:
    return max(0.5, min(_BAR_POINTS, _ALL_BARS_POINTS / len(band.places)))


def _set_scales(panels: Sequence[Axes], scene: Scene, spans: float) -> None:
    """Scales and limits, which all panels share."""
    axes, across = panels[0], np.concatenate([series.across for series in scene.series])
    if scene.log_across:
        style.use_logarithm_for(axes, across)
    values = np.concatenate([shown_at(series.ends) for series in scene.series])
    curves = [series.confidence.median for series in scene.series if series.confidence is not None]
    if scene.log_response:
        style.use_logarithm(axes.yaxis)
    if scene.shares and values.max() > 0.5:
        axes.set_ylim(-0.05, 1.05)
    else:
        style.frame_data(axes, np.concatenate([values, *curves]), spans)


def _label_ticks(figure: Figure, names: Sequence[str]) -> None:
    (axes,), longest = figure.axes, max(map(len, names))
    upright = (longest + 1) * len(names) > _ACROSS_LETTERS
    axes.set_xticks(np.arange(1, len(names) + 1), names, rotation=90 if upright else 0)
    axes.set_xlim(0.4, len(names) + 0.6)
    if upright:
        style.make_room(figure, below=_LETTER_INCHES * (longest - 1))
