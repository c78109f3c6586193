"""A fitted distribution beside the data's own: as a survival curve, a CDF, or frequencies."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from deepfid.base.digits import percent
from deepfid.figures import style
from deepfid.figures.bands import Band
from deepfid.figures.empirical import empirical

_MOST_MARKS = 200  # at censoring limits: more would only thicken the line


class FittedSample(NamedTuple):
    """The `ends` (m, 2) of one group's values, and the fitted distribution function on a grid."""

    name: str
    ends: np.ndarray
    fitted: Band


class Cumulative(NamedTuple):
    """What `cumulative_plot` draws: the CDF, or the `survival` function. `band` is the legend's label."""

    response: str
    samples: Sequence[FittedSample]
    survival: bool
    logarithmic: bool
    band: str = "fiducial: the fit"
    note: str = ""


def cumulative_plot(scene: Cumulative, level: float) -> Figure:
    """Kaplan and Meier's or Turnbull's steps, with a mark at each limit, over the fitted curve."""
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    entries: dict[str, Artist] = {}
    several, places = len(scene.samples) > 1, scene.samples[0].fitted.places
    for index, sample in enumerate(scene.samples):
        colour = style.PALETTE[index]
        median, lower, upper = sample.fitted.median, sample.fitted.lower, sample.fitted.upper
        if scene.survival:
            median, lower, upper = 1 - median, 1 - lower, 1 - upper
        axes.fill_between(places, lower, upper, color=colour, alpha=0.15 if several else 0.3, linewidth=0)
        (line,) = axes.plot(places, median, linewidth=1.3, **style.line_style(index))
        _draw_steps(axes, sample.ends, places, scene.survival, colour if several else style.INK)
        if several:
            entries[sample.name] = line
    ends = np.concatenate([sample.ends for sample in scene.samples])
    if np.isfinite(scene.samples[0].fitted.median).any():
        entries[f"{percent(level)} {scene.band}"] = Patch(color=style.PALE if several else style.CONFIDENCE)
    entries[_steps_label(ends)] = Line2D([], [], color=style.INK, linewidth=1)
    for side, marker, word in ((1, ">", "above"), (0, "<", "below")):
        if np.isinf(ends[:, side]).any():
            entries[f"{word} a limit"] = Line2D([], [], color=style.INK, **_limit_look(marker))
    if scene.logarithmic:
        style.use_logarithm(axes.xaxis)
    axes.set(xlim=places[[0, -1]], ylim=(-0.03, 1.03), xlabel=style.label(scene.response))
    axes.set_ylabel("share surviving" if scene.survival else "share below")
    style.add_legend(figure, list(entries.values()), list(entries))
    style.add_note(figure, scene.note)
    return figure


def frequency_plot(response: str, observed: np.ndarray, predicted: Band, width: int, level: float) -> Figure:
    """The observed frequency of each bin of `width` counts, and its prediction for a new data set."""
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    places, median, lower, upper, _ = predicted
    bars = axes.bar(places, upper - lower, 0.8 * width, lower, color=style.PREDICTION)
    (line,) = axes.plot(places, median, color=style.PALETTE[0], linewidth=1.3)
    axes.use_sticky_edges = False
    style.draw_points(axes, places, observed)
    binned = f", in bins of {width:,}" if width > 1 else ""
    axes.set(xlabel=style.label(response), ylabel=f"frequency{binned}")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    style.add_legend(figure, [line, bars[0]], ["expected", f"{percent(level)} prediction: a new data set"])
    return figure


def probability_plot(response: str, observed: np.ndarray, places: np.ndarray, chances: np.ndarray) -> Figure:
    """For too few counts to show frequencies: a stack of dots over the probabilities of a new count."""
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    width = places[1] - places[0] if len(places) > 1 else 1
    bars = axes.bar(places, chances, 0.8 * width, color=style.PREDICTION)
    ordered = np.sort(observed)
    stack_places = np.arange(1, len(ordered) + 1) - np.searchsorted(ordered, ordered)
    (dots,) = axes.plot(ordered, stack_places * chances.max() / 20, "o", color=style.INK, ms=6)
    binned = f", in bins of {width:,.0f}" if width > 1 else ""
    axes.set(xlabel=style.label(response), ylabel=f"chance{binned}")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    style.add_legend(figure, [dots, bars[0]], ["observed", "prediction: a new count"])
    return figure


def _steps_label(ends: np.ndarray) -> str:
    censored = ends[ends[:, 0] < ends[:, 1]]
    if not len(censored):
        return "data"
    one_sided = np.isinf(censored).all(0).any()
    return "data: Kaplan-Meier" if one_sided else "data: Turnbull"


def _draw_steps(axes: Axes, ends: np.ndarray, places: np.ndarray, survival: bool, colour: str) -> None:
    values, below = empirical(ends)
    # Beyond the outermost limit the data say nothing, so the line stops there.
    known = np.isfinite(values)
    before, after = places[:1][known[:1]], places[-1:][known[-1:]]
    values = np.concatenate([before, values[known].clip(places[0]), after])
    shares = np.concatenate([np.zeros_like(before), below[known], np.ones_like(after)])
    shares = 1 - shares if survival else shares
    axes.plot(values, shares, color=colour, linewidth=1, zorder=3)
    for side, marker in ((1, ">"), (0, "<")):
        limits = np.unique(ends[np.isinf(ends[:, side]), 1 - side])
        if len(limits):
            limits = limits[:: math.ceil(len(limits) / _MOST_MARKS)]
            at_limits = np.interp(np.nextafter(limits, np.inf if side else -np.inf), values, shares)
            axes.plot(limits, at_limits, color=colour, zorder=3, **_limit_look(marker))


def _limit_look(marker: str) -> dict:
    return {"marker": marker, "ls": "", "ms": 4.5, "mfc": "white", "mew": 0.8}
