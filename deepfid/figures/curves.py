"""Confidence curves: every equal-tailed interval of a parameter in one picture.

The curve is |2 F(t) - 1|, with F the fiducial distribution function. It touches zero at the median,
and a horizontal line at any level cuts it at the ends of that level's interval.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from deepfid.base.quantiles import confidence_curve
from deepfid.figures import style
from deepfid.figures.indexed_names import names_to_show

_PALE = 0.3  # the opacity of a fiducial curve whose interval is not the one reported
_ARROW_BEYOND = 0.05  # of the view: a curve must run this far past the edge to get an arrowhead
_WIDEST = 2  # how many times its own width the view may grow on each side


def confidence_curves(
    samples: Mapping[str, pd.DataFrame],
    truth: Mapping[str, float] | None = None,
    level: float = 0.9,
    calibrated: Mapping[str, Mapping[str, pd.DataFrame]] | None = None,
) -> Figure:
    """A panel per parameter and a curve per labelled table of draws. `truth` adds a vertical line.

    `calibrated` holds curves by label and name, as value and level. The draws' curve is then pale.
    Of very many parameters only some are drawn, and the figure says so.
    """
    curves = [(calibrated or {}).get(label, {}) for label in samples]
    every = dict.fromkeys(name for frame in samples.values() for name in frame.columns)
    names = names_to_show(every)
    figure, panels = style.new_figure(len(names))
    if len(names) < len(every):
        note = f"{len(names)} of {len(every):,} quantities"
        figure.text(0.995, 0.003, note, ha="right", va="bottom", color=style.INK)
    for axes, name in zip(panels, names, strict=True):
        series = {
            index: frame[name].dropna().to_numpy()
            for index, frame in enumerate(samples.values())
            if name in frame
        }
        its_curves = {index: by_name[name] for index, by_name in enumerate(curves) if name in by_name}
        _draw(axes, series, its_curves, level)
        axes.set_xlabel(style.label(name))
        if truth and name in truth:
            _mark_truth(axes, truth[name])
    entries = {}
    if len(samples) > 1:
        entries = {Line2D([], [], **style.line_style(index)): name for index, name in enumerate(samples)}
    if any(name in by_name for by_name in curves for name in names):
        colour = style.INK if len(samples) > 1 else style.PALETTE[0]
        entries[Line2D([], [], color=colour, linewidth=1.6)] = "calibrated"
        uncalibrated = "draws" if "learned" in samples else "fiducial"
        entries[Line2D([], [], color=colour, linewidth=1.6, alpha=_PALE)] = uncalibrated
    if truth:
        entries[Line2D([], [], color=style.INK, linewidth=1)] = "truth"
    if entries:
        style.add_legend(figure, list(entries), list(entries.values()))
    return figure


def _draw(
    axes: Axes, series: Mapping[int, np.ndarray], calibrated: Mapping[int, pd.DataFrame], level: float
) -> None:
    for index, values in series.items():
        look = {"linewidth": 1.6, **style.line_style(index)}
        axes.plot(*confidence_curve(values), alpha=_PALE if index in calibrated else 1, **look)
        if index in calibrated:
            axes.plot(calibrated[index]["value"], calibrated[index]["level"], **look)
    axes.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":")
    ticks = [0, level] if abs(level - 0.5) < 0.1 else [0, 0.5, level]
    axes.set_yticks(ticks, [f"{100 * tick:g}%" for tick in ticks])
    axes.set(ylim=(0, 1.02), ylabel="confidence")
    style.frame_draws(axes.xaxis, list(series.values()), level)
    # The calibrated interval comes into view too, unless it is open or very long.
    low, high = axes.get_xlim()
    least = low / _WIDEST if axes.get_xscale() == "log" else low - _WIDEST * (high - low)
    most = high + _WIDEST * (high - low)
    for curve in calibrated.values():
        shown_level = max((1 + level) / 2, curve["level"].min() + 1e-9)  # At least the tip is shown.
        inside = curve["value"][(curve["level"] < shown_level) & curve["value"].between(least, most)]
        if len(inside):
            low, high = min(low, inside.min()), max(high, inside.max())
    axes.set_xlim(low, high)
    for index, curve in calibrated.items():
        _mark_open(axes, curve, level, style.line_style(index)["color"])


def _mark_open(axes: Axes, curve: pd.DataFrame, level: float, colour: str) -> None:
    """An arrowhead where the interval runs on beyond the view."""
    scale = axes.xaxis.get_transform()
    view = scale.transform(np.array(axes.get_xlim()))
    reach = scale.transform(np.array(curve["value"].iloc[[0, -1]]))
    beyond = (reach - view) * (-1, 1) > _ARROW_BEYOND * np.ptp(view)
    for edge, further, marker in zip(axes.get_xlim(), beyond, "<>", strict=True):
        edge_level = np.interp(edge, curve["value"], curve["level"])
        if further and edge_level < level:
            axes.plot(edge, edge_level, marker, color=colour, ms=7, clip_on=False, zorder=3)


def _mark_truth(axes: Axes, value: float) -> None:
    low, high = axes.get_xlim()
    axes.axvline(value, color=style.INK, linewidth=1)
    if not low < value < high:  # A miss is what the reader most needs to see.
        axes.autoscale(axis="x")
