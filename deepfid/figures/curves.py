"""Confidence curves: every equal-tailed interval of a parameter in one picture.

The curve is |2 F(t) - 1|, with F the fiducial distribution function. It touches zero at the median,
and a horizontal line at any level cuts it at the ends of that level's interval.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from deepfid.base.quantiles import confidence_curve
from deepfid.figures import scales, style
from deepfid.figures.indexed_names import names_to_show

_PALE = 0.3  # the opacity of a fiducial curve whose interval is not the one reported
_ARROW_BEYOND = 0.05  # of the view: a curve must run this far past the edge to get an arrowhead
_WIDEST = 2  # how many times its own width the view may grow on each side
_REPORTED = {"calibrated": "calibrated", "fiducial": "left open"}  # the legend's words, by kind of interval


def confidence_curves(
    samples: Mapping[str, pd.DataFrame],
    truth: Mapping[str, float] | None = None,
    level: float = 0.9,
    reported: Mapping[str, Mapping[str, pd.DataFrame]] | None = None,
) -> Figure:
    """A panel per parameter and a curve per labelled table of draws. `truth` adds a vertical line.

    Where the intervals are not the draws' quantiles, `reported` holds their curve by label and name, as
    `value`, `level` and the kind of `interval`. The draws' curve is then pale.
    Of very many parameters only some are drawn, and the figure says so.
    """
    every = dict.fromkeys(name for frame in samples.values() for name in frame.columns)
    names = names_to_show(every)
    figure, panels = style.new_figure(len(names))
    if len(names) < len(every):
        note = f"{len(names)} of {len(every):,} quantities"
        figure.text(0.995, 0.003, note, ha="right", va="bottom", color=style.INK)
    kinds = set[str]()
    for axes, name in zip(panels, names, strict=True):
        draws, curves = {}, {}
        for index, (label, frame) in enumerate(samples.items()):
            if name in frame:
                draws[index] = frame[name].dropna().to_numpy()
            if reported and name in reported.get(label, {}):
                curves[index] = reported[label][name]
                kinds.update(curves[index]["interval"])
        _draw(axes, draws, curves, level)
        axes.set_xlabel(style.label(name))
        if truth and name in truth:
            _mark_truth(axes, truth[name])
    legend = style.line_legend(samples) if len(samples) > 1 else {}
    if kinds:
        colour = style.INK if len(samples) > 1 else style.PALETTE[0]
        bold = " or ".join(words for kind, words in _REPORTED.items() if kind in kinds)
        pale = "draws" if "learned" in samples or "fiducial" in kinds else "fiducial"
        legend[bold] = Line2D([], [], color=colour, linewidth=1.6)
        legend[pale] = Line2D([], [], color=colour, linewidth=1.6, alpha=_PALE)
    if truth:
        legend["truth"] = Line2D([], [], color=style.INK, linewidth=1)
    style.add_legend(figure, legend)
    return figure


def _draw(
    axes: Axes, draws: Mapping[int, np.ndarray], curves: Mapping[int, pd.DataFrame], level: float
) -> None:
    """One quantity's draws and reported curves, each by the number of its fit."""
    looks = {index: {"linewidth": 1.6, **style.line_style(index)} for index in draws}
    for index, values in draws.items():
        axes.plot(*confidence_curve(values), alpha=_PALE if index in curves else 1, **looks[index])
    scales.frame_draws(axes.xaxis, list(draws.values()), level)
    _widen_view(axes, curves.values(), level)
    for index, curve in curves.items():
        _draw_reported(axes, curve, level, looks[index])
    axes.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":")
    ticks = [0, level] if abs(level - 0.5) < 0.1 else [0, 0.5, level]
    axes.set_yticks(ticks, [f"{100 * tick:g}%" for tick in ticks])
    axes.set(ylim=(0, 1.02), ylabel="confidence")


def _widen_view(axes: Axes, curves: Iterable[pd.DataFrame], level: float) -> None:
    """Bring the reported intervals into view too, unless they are open or very long."""
    low, high = axes.get_xlim()
    least = low / _WIDEST if axes.get_xscale() == "log" else low - _WIDEST * (high - low)
    most = high + _WIDEST * (high - low)
    for curve in curves:
        shown_level = max((1 + level) / 2, curve["level"].min() + 1e-9)  # At least the tip is shown.
        inside = curve["value"][(curve["level"] < shown_level) & curve["value"].between(least, most)]
        if len(inside):
            low, high = min(low, inside.min()), max(high, inside.max())
    axes.set_xlim(low, high)


def _draw_reported(axes: Axes, curve: pd.DataFrame, level: float, look: dict) -> None:
    """The curve, with an arrowhead where its interval runs on beyond the view."""
    scale = axes.xaxis.get_transform()
    view = scale.transform(np.array(axes.get_xlim()))
    outward = np.ptp(view) * np.array([-1, 1])
    # A line to an end that the scale cannot place would not be drawn, so it goes to a point out of view.
    values, out_of_view = curve["value"].to_numpy(), scale.inverted().transform(view + outward)
    unplaced = np.isinf(values) | ((values <= 0) & (axes.get_xscale() == "log"))
    values = np.where(unplaced, values.clip(*out_of_view), values)
    axes.plot(values, curve["level"], **look)
    overshoot = (scale.transform(values[[0, -1]]) - view) / outward
    for edge, beyond, marker in zip(axes.get_xlim(), overshoot > _ARROW_BEYOND, "<>", strict=True):
        edge_level = np.interp(edge, values, curve["level"])
        if beyond and edge_level < level:
            axes.plot(edge, edge_level, marker, color=look["color"], ms=7, clip_on=False, zorder=3)


def _mark_truth(axes: Axes, value: float) -> None:
    low, high = axes.get_xlim()
    axes.axvline(value, color=style.INK, linewidth=1)
    if not low < value < high:  # A miss is what the reader most needs to see.
        axes.autoscale(axis="x")
