"""A fit with its data: each group's curve, and its confidence and prediction bands.

Over a predictor the bands are ribbons. Over labels, ranks or fitted values they are bars.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path

from deepfid.base.digits import percent
from deepfid.base.quantiles import quantiles, tails
from deepfid.families.censoring import shown_at
from deepfid.figures import scales, style

# How far the view may reach past the points, in multiples of their range. Residuals have a smaller range.
_SPANS, _RESIDUAL_SPANS = 1.5, 2.5
_OPEN_REACH = 1e3  # times the range of a band's finite values
_FACET = (1.5, 1.45)  # inches, for one group among many
_BAR_POINTS, _ALL_BARS_POINTS = 5, 250  # the width of a bar, and of all side by side
_MOST_VECTOR_BARS = 500  # more are drawn as one image, so that the file stays small
_MARKERS = "os^Dv<"
_POPULATION: dict = {"color": style.GREY, "linewidth": 1, "linestyle": "--"}
_BINNED: dict = {"marker": "s", "ls": "", "ms": 6, "mfc": "none", "mew": 1.2}
# An arrow's tail is at the origin, so that it starts at the limit. The stroke there marks the limit itself.
_ARROW = np.array([(-0.2, 0), (0.2, 0), (0, 0), (0, 1), (-0.22, 0.65), (0, 1), (0.22, 0.65)])
_STROKES = [Path.MOVETO, Path.LINETO] * 2 + [Path.MOVETO, Path.LINETO, Path.LINETO]
_ARROW_POINTS = 5.5  # times the size of a dot


class Band(NamedTuple):
    """Medians and intervals at `x`, drawn as a ribbon or as `bars`."""

    x: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    bars: bool = False

    @classmethod
    def of(cls, x: np.ndarray, draws: np.ndarray, level: float, bars: bool = False) -> "Band":
        """From `draws` (N, len(x))."""
        median, lower, upper = quantiles(draws, [0.5, *tails(level)])
        return cls(x, median, lower, upper, bars)

    def minus(self, other: "Band") -> "Band":
        """This band about the other's median."""
        centre = np.interp(self.x, other.x, other.median)
        return Band(self.x, self.median - centre, self.lower - centre, self.upper - centre, self.bars)


@dataclass
class Series:
    """One group's rows: their positions `x`, and the lower and upper `ends` (m, 2) of each response."""

    name: str
    x: np.ndarray
    ends: np.ndarray
    confidence: Band | None = None
    prediction: Band | None = None
    population: Band | None = None
    group_curves: Sequence[np.ndarray] = ()  # each (points, 2): those of many groups within this one
    binned: np.ndarray | None = None  # (2, bins), for a binary response: each bin's position and proportion


@dataclass
class Scene:
    """What `band_plot` draws."""

    x_label: str
    series: Sequence[Series]
    response: str = ""
    faceted: bool = False  # whether each series has a panel
    log_x: bool = False
    log_y: bool = False
    proportions: bool = False  # whether the responses lie between 0 and 1
    ticks: Sequence[str] = ()  # the labels of the positions 1, 2, ...
    estimated: str = "the curve"  # what the confidence band is for
    kind: str = "fiducial"  # of that band
    marked: Iterable[float] = ()  # values of the predictor, such as a condition of use
    predicted: str = "a new value"
    note: str = ""


def band_plot(scene: Scene, level: float, residuals: bool = False) -> Figure:
    """The data, the curves, and their confidence (blue) and prediction (sand) bands."""
    count = len(scene.series)
    if scene.faceted:
        figure, panels = style.new_figure(count, math.ceil(math.sqrt(1.5 * count)), _FACET, shared=True)
    else:
        figure, panels = style.new_figure(size=style.LARGE_PANEL)
    legend, overlaid = style.Legend(), count > len(panels)
    for index, series in enumerate(scene.series):
        axes = panels[index % len(panels)]
        legend |= _draw(axes, series, index if overlaid else None, percent(level), scene)
        for x in scene.marked:
            axes.axvline(x, color=style.GREY, linewidth=0.8, linestyle=":")
        if scene.faceted:
            style.add_title(axes, style.label(series.name, 22))
    _set_scales(panels[0], scene, _RESIDUAL_SPANS if residuals else _SPANS)
    response = ("residual of " if residuals else "") + style.label(scene.response, 30)
    style.name_axes(figure, style.label(scene.x_label), response)
    if scene.ticks:
        style.label_ticks(figure, [style.label(tick, 16) for tick in scene.ticks])
    groups = {series.name: legend[series.name] for series in scene.series if overlaid}
    style.add_legend(figure, groups | legend)  # The groups lead.
    style.add_note(figure, scene.note)
    return figure


def _draw(axes: Axes, series: Series, index: int | None, level: str, scene: Scene) -> style.Legend:
    """Draw a series and return its legend entries. `index` numbers those in a panel; None if it is alone."""
    look, marker, alone = style.line_style(index or 0), _MARKERS[index or 0], index is None
    colour, legend = style.INK if alone else look["color"], style.Legend()
    if series.prediction is not None:
        # Bars about marked medians are kept apart. Alone, they may merge into a band.
        width = _BAR_POINTS if series.confidence is None else _bar_width(series.prediction)
        _draw_band(axes, series.prediction, width, color=style.PREDICTION, zorder=1)
    if curves := series.group_curves:
        opacity, shade = min(0.6, 3 / math.sqrt(len(curves))), style.GREY if alone else colour
        axes.add_collection(LineCollection(curves, colors=shade, linewidths=0.5, alpha=opacity, zorder=1.5))
    if (band := series.confidence) is not None:
        width = _bar_width(band)
        fill = {"color": style.CONFIDENCE} if alone else {"color": colour, "alpha": 0.22}
        _draw_band(axes, band, width, zorder=2, **fill)
        dash: dict = {"linestyle": "", "marker": "_", "ms": 2 * width, "mew": 1.3} if band.bars else {}
        axes.plot(band.x, band.median, linewidth=1.3, zorder=2.5, **look | dash)
        shade = style.CONFIDENCE if alone else style.PALE
        legend[f"{level} {scene.kind}: {scene.estimated}"] = Patch(color=shade)
    if series.prediction is not None:
        legend[f"{level} prediction: {scene.predicted}"] = Patch(color=style.PREDICTION)
    if curves:
        legend["a group"] = Line2D([], [], color=style.GREY, linewidth=0.6)
    if (band := series.population) is not None:
        steps = "steps-mid" if band.bars else "default"
        (legend["population"],) = axes.plot(band.x, band.median, drawstyle=steps, **_POPULATION)
    if series.binned is not None:
        axes.plot(*series.binned, zorder=4, color=style.PALETTE[1] if alone else colour, **_BINNED)
        shade = style.PALETTE[1] if alone else style.INK
        legend["share among nearby rows"] = Line2D([], [], color=shade, **_BINNED)
    if not alone:
        legend[series.name] = Line2D([], [], marker=marker, ms=4, **look)
    return legend | _draw_observations(axes, series.x, series.ends, colour, marker)


def _draw_observations(axes: Axes, x: np.ndarray, ends: np.ndarray, colour: str, marker: str) -> style.Legend:
    """A dot for a value, an arrow from a limit, a bar for a range. The last two get legend entries."""
    (lower, upper), look, legend = ends.T, style.point_look(len(x)), style.Legend()
    dot_size = look.pop("ms")
    for side, sign, rows, limit in (
        ("above", 1, np.isinf(upper), lower),
        ("below", -1, np.isinf(lower), upper),
    ):
        if rows.any():
            arrow: dict = {"marker": Path(_ARROW * (1, sign), _STROKES), "mfc": "none", "mew": 0.8, "ls": ""}
            axes.plot(x[rows], limit[rows], color=colour, ms=_ARROW_POINTS * dot_size, **arrow, **look)
            axes.margins(y=0.1)
            legend[f"{side} a limit"] = Line2D([], [], color=style.INK, ms=14, **arrow)
    exact = lower == upper
    if (ranged := ~exact & np.isfinite(ends).all(1)).any():
        axes.vlines(x[ranged], lower[ranged], upper[ranged], color=colour, linewidth=dot_size / 3, **look)
        legend["in a range"] = Line2D([], [], color=style.INK, marker="|", ms=9, mew=1.3, ls="")
    axes.plot(x[exact], lower[exact], marker, color=colour, mew=0, ms=dot_size, **look)
    return legend


def _draw_band(axes: Axes, band: Band, bar_width: float, **look: Any) -> None:
    if np.isinf([band.lower, band.upper]).any():  # An open end runs out of the view.
        finite = np.ma.masked_invalid([band.lower, band.median, band.upper])
        reach = _OPEN_REACH * finite.ptp()
        band = band._replace(
            lower=band.lower.clip(finite.min() - reach), upper=band.upper.clip(None, finite.max() + reach)
        )
    if band.bars:
        as_image = len(band.x) > _MOST_VECTOR_BARS
        axes.vlines(band.x, band.lower, band.upper, linewidth=bar_width, rasterized=as_image, **look)
    else:
        axes.fill_between(band.x, band.lower, band.upper, linewidth=0, **look)


def _bar_width(band: Band) -> float:
    return max(0.5, min(_BAR_POINTS, _ALL_BARS_POINTS / len(band.x)))


def _set_scales(axes: Axes, scene: Scene, spans: float) -> None:
    """Scales and limits, which all panels share."""
    if scene.log_x:
        scales.use_logarithm(axes.xaxis, np.concatenate([series.x for series in scene.series]))
    if scene.log_y:
        scales.use_logarithm(axes.yaxis)
    values = np.concatenate([shown_at(series.ends) for series in scene.series])
    curves = [series.confidence.median for series in scene.series if series.confidence is not None]
    if scene.proportions and values.max() > 0.5:
        axes.set_ylim(-0.05, 1.05)
    else:
        scales.frame_data(axes, np.concatenate([values, *curves]), spans)
