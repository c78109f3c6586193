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


def confidence_curves(
    samples: Mapping[str, pd.DataFrame], truth: Mapping[str, float] | None = None, level: float = 0.9
) -> Figure:
    """A panel per parameter and a curve per labelled table of draws. `truth` adds a vertical line."""
    names = list(dict.fromkeys(name for frame in samples.values() for name in frame.columns))
    figure, panels = style.new_figure(len(names))
    for axes, name in zip(panels, names, strict=True):
        series = {
            index: frame[name].dropna().to_numpy()
            for index, frame in enumerate(samples.values())
            if name in frame
        }
        _draw(axes, series, level)
        axes.set_xlabel(style.label(name))
        if truth and name in truth:
            _mark_truth(axes, truth[name])
    entries = {}
    if len(samples) > 1:
        entries = {Line2D([], [], **style.line_style(index)): name for index, name in enumerate(samples)}
    if truth:
        entries[Line2D([], [], color=style.INK, linewidth=1)] = "truth"
    if entries:
        style.add_legend(figure, list(entries), list(entries.values()))
    return figure


def _draw(axes: Axes, series: Mapping[int, np.ndarray], level: float) -> None:
    for index, values in series.items():
        axes.plot(*confidence_curve(values), linewidth=1.6, **style.line_style(index))
    axes.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":")
    ticks = [0, level] if abs(level - 0.5) < 0.1 else [0, 0.5, level]
    axes.set_yticks(ticks, [f"{100 * tick:g}%" for tick in ticks])
    axes.set(ylim=(0, 1.02), ylabel="confidence")
    style.frame_draws(axes.xaxis, list(series.values()), level)


def _mark_truth(axes: Axes, value: float) -> None:
    low, high = axes.get_xlim()
    axes.axvline(value, color=style.INK, linewidth=1)
    if not low < value < high:  # A miss is what the reader most needs to see.
        axes.autoscale(axis="x")
