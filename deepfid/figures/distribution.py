"""A fitted distribution beside the data's own: a survival curve, CDF, probability plot or frequencies."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from deepfid.base.digits import percent
from deepfid.base.errors import InputError
from deepfid.families.support import Support
from deepfid.figures import scales, style
from deepfid.figures.bands import Band
from deepfid.figures.empirical import empirical, plotting_positions

_GRID_POINTS = 120  # enough for a smooth curve
_MARGIN = 0.08  # of the data's range, shown beyond it
_MOST_MARKS = 200  # at censoring limits: more would only thicken the line
_LIMIT: dict = {"ls": "", "ms": 4.5, "mfc": "white", "mew": 0.8}
_CENSORED_SIDES = (1, ">", "above"), (0, "<", "below")  # the end that is infinite, its marker and its word
_PAPER_TICKS = np.array(
    [1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.05, 0.1, 0.2, 0.5, 0.8, 0.9, 0.95, 0.99, 0.999, 0.9999]
)
_TICK_GAP = 0.055  # of the axis: labels that are closer would touch
_PAPER_REACH = 100  # a line is followed to this factor beyond the data's times
_PAPER_MARGIN = 0.8  # in the logit of a share, shown beyond the data's

Quantiles = Callable[[np.ndarray], np.ndarray]  # from shares (k,) to draws (N, k) of the times that have them


class Grid(NamedTuple):
    """The values `x` at which a distribution is drawn, and whether as a survival function or a CDF."""

    x: np.ndarray
    logarithmic: bool
    survival: bool

    @classmethod
    def of(cls, ends: np.ndarray, support: Support) -> "Grid":
        positive, values = support is Support.POSITIVE, ends[np.isfinite(ends)]
        left_censored, right_censored = np.isinf(ends).any(0)
        survival = not left_censored and (positive or right_censored)
        if positive and values.max() > 0:
            least, most = values[values > 0].min(), values.max()
            skewed = most > scales.LOG_SKEW * np.median(values)
            if most > scales.LOG_RATIO * least and (left_censored or skewed):
                margin = (most / least) ** _MARGIN
                return cls(np.geomspace(least / margin, most * margin, _GRID_POINTS), True, survival)
        margin = _MARGIN * (np.ptp(values) or abs(values[0]) or 1)
        x = np.linspace(0 if positive else values.min() - margin, values.max() + margin, _GRID_POINTS)
        return cls(x.clip(*support.ends) if support is Support.PROPORTION else x, False, survival)

    def height(self, cdf: np.ndarray) -> np.ndarray:
        return 1 - cdf if self.survival else cdf


def cumulative_plot(
    response: str,
    groups: Mapping[str, tuple[np.ndarray, np.ndarray | None]],
    grid: Grid,
    level: float,
    note: str,
    band_name: str = "fiducial: the fit",
) -> Figure:
    """Kaplan and Meier's or Turnbull's steps, with a mark at each limit, over the fitted curve.

    Each group has the `ends` (m, 2) of its values, and any draws (N, grid) of its fitted CDF.
    """
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    legend, several = style.Legend(), len(groups) > 1
    for index, (name, (ends, cdf)) in enumerate(groups.items()):
        colour = style.PALETTE[index]
        if cdf is not None:
            band, opacity = Band.of(grid.x, grid.height(cdf), level), 0.15 if several else 0.3
            axes.fill_between(grid.x, band.lower, band.upper, color=colour, alpha=opacity, linewidth=0)
            (line,) = axes.plot(grid.x, band.median, linewidth=1.3, **style.line_style(index))
            if several:
                legend[name] = line
        _draw_steps(axes, ends, grid, colour if several else style.INK)
    if axes.collections:
        legend[f"{percent(level)} {band_name}"] = Patch(color=style.PALE if several else style.CONFIDENCE)
    all_ends = np.concatenate([ends for ends, _ in groups.values()])
    legend[_steps_label(all_ends)] = Line2D([], [], color=style.INK, linewidth=1)
    for side, marker, word in _CENSORED_SIDES:
        if np.isinf(all_ends[:, side]).any():
            legend[f"{word} a limit"] = Line2D([], [], color=style.INK, marker=marker, **_LIMIT)
    if grid.logarithmic:
        scales.use_logarithm(axes.xaxis)
    axes.set(xlim=grid.x[[0, -1]], ylim=(-0.03, 1.03), xlabel=style.label(response))
    axes.set_ylabel("share surviving" if grid.survival else "share below")
    style.add_legend(figure, legend)
    style.add_note(figure, note)
    return figure


def lifetime_plot(
    response: str, groups: Mapping[str, tuple[np.ndarray, Quantiles]], level: float, note: str
) -> Figure:
    """A probability plot: the share failed against log time, on a scale that makes the fit a straight line.

    Each group has the `ends` (m, 2) of its lifetimes, and its fitted quantiles. The scale is the logarithm of
    those quantiles, which for a Weibull or a lognormal fit is the usual paper of that distribution.
    """
    points = {name: plotting_positions(ends) for name, (ends, _) in groups.items()}
    shares = np.concatenate([shares for _, shares in points.values()])
    if not len(shares):
        raise InputError("The data have no failure to plot.", "Use plot_distribution().")
    logits = np.log(shares / (1 - shares))
    logits = np.linspace(logits.min() - _PAPER_MARGIN, max(logits.max(), 0) + _PAPER_MARGIN, _GRID_POINTS)
    grid = 1 / (1 + np.exp(-logits))
    draws = {name: quantiles(grid) for name, (_, quantiles) in groups.items()}
    heights = np.log(np.median(next(iter(draws.values())), 0))
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    legend, several, shown = style.Legend(), len(groups) > 1, []
    for index, (name, (times, failed)) in enumerate(points.items()):
        band, colour = Band.of(heights, draws[name], level), style.PALETTE[index]
        axes.fill_betweenx(
            heights, band.lower, band.upper, color=colour, alpha=0.15 if several else 0.3, lw=0
        )
        (legend[name or "the fit"],) = axes.plot(
            band.median, heights, linewidth=1.3, **style.line_style(index)
        )
        look = {"color": colour if several else style.INK, "mew": 0, **style.point_look(len(shares))}
        axes.plot(times, np.interp(failed, grid, heights), "o", **look)
        if len(times):
            shown += [*times, *band.median[[0, -1]].clip(times[0] / _PAPER_REACH, times[-1] * _PAPER_REACH)]
    legend[f"{percent(level)} fiducial: the fit"] = Patch(color=style.PALE if several else style.CONFIDENCE)
    all_ends = np.concatenate([ends for ends, _ in groups.values()])
    legend[_steps_label(all_ends)] = Line2D([], [], color=style.INK, marker="o", ms=4, mew=0, ls="")
    scales.use_logarithm(axes.xaxis)
    margin = (max(shown) / min(shown)) ** _MARGIN
    axes.set(xlim=(min(shown) / margin, max(shown) * margin), ylim=heights[[0, -1]])
    axes.set(xlabel=style.label(response), ylabel="share below (%)")
    _label_shares(axes, grid, heights)
    style.add_legend(figure, legend)
    style.add_note(figure, note)
    return figure


def _label_shares(axes: Axes, shares: np.ndarray, heights: np.ndarray) -> None:
    ticks: dict[float, str] = {}
    for share in _PAPER_TICKS[(shares[0] < _PAPER_TICKS) & (shares[-1] > _PAPER_TICKS)]:
        height = float(np.interp(share, shares, heights))
        if height - max(ticks, default=-math.inf) > _TICK_GAP * np.ptp(heights):
            ticks[height] = f"{100 * share:g}"
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.grid(color=style.PALE, linewidth=0.5)
    axes.set_axisbelow(True)


def frequency_plot(response: str, observed: np.ndarray, predicted: Band, width: int, level: float) -> Figure:
    """The observed frequency of each bin of `width` counts, and its prediction for a new data set."""
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    x, expected, lower, upper, _ = predicted
    bars = axes.bar(x, upper - lower, 0.8 * width, lower, color=style.PREDICTION)
    (line,) = axes.plot(x, expected, color=style.PALETTE[0], linewidth=1.3)
    axes.use_sticky_edges = False
    axes.plot(x, observed, "o", color=style.INK, mew=0, **style.point_look(len(x)))
    binned = f", in bins of {width:,}" if width > 1 else ""
    axes.set(xlabel=style.label(response), ylabel=f"frequency{binned}")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    style.add_legend(figure, {"expected": line, f"{percent(level)} prediction: a new data set": bars[0]})
    return figure


def probability_plot(
    response: str, observed: np.ndarray, x: np.ndarray, probabilities: np.ndarray, width: int
) -> Figure:
    """For too few counts to show frequencies: a stack of dots over the probabilities of a new count."""
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    bars = axes.bar(x, probabilities, 0.8 * width, color=style.PREDICTION)
    ordered = np.sort(observed)
    in_stack = np.arange(1, len(ordered) + 1) - np.searchsorted(ordered, ordered)
    (dots,) = axes.plot(ordered, in_stack * probabilities.max() / 20, "o", color=style.INK, ms=6)
    binned = f", in bins of {width:,}" if width > 1 else ""
    axes.set(xlabel=style.label(response), ylabel=f"chance{binned}")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    style.add_legend(figure, {"observed": dots, "prediction: a new count": bars[0]})
    return figure


def _steps_label(ends: np.ndarray) -> str:
    censored = ends[ends[:, 0] < ends[:, 1]]
    if not len(censored):
        return "data"
    one_sided = np.isinf(censored).all(0).any()
    return "data: Kaplan-Meier" if one_sided else "data: Turnbull"


def _draw_steps(axes: Axes, ends: np.ndarray, grid: Grid, colour: str) -> None:
    values, cdf = empirical(ends)
    # Beyond the outermost limit the data say nothing, so the line stops there.
    known = np.isfinite(values)
    before, after = grid.x[:1][known[:1]], grid.x[-1:][known[-1:]]
    values = np.concatenate([before, values[known].clip(grid.x[0]), after])
    heights = grid.height(np.concatenate([np.zeros_like(before), cdf[known], np.ones_like(after)]))
    axes.plot(values, heights, color=colour, linewidth=1, zorder=3)
    for side, marker, _ in _CENSORED_SIDES:
        limits = np.unique(ends[np.isinf(ends[:, side]), 1 - side])
        if len(limits):
            limits = limits[:: math.ceil(len(limits) / _MOST_MARKS)]
            at_limits = np.interp(np.nextafter(limits, np.inf if side else -np.inf), values, heights)
            axes.plot(limits, at_limits, color=colour, zorder=3, marker=marker, **_LIMIT)
