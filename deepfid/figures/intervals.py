"""Many intervals side by side, where curves would be a tangle: a parameter's by group, effects or means."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from deepfid.base.digits import percent
from deepfid.base.quantiles import quantiles, tails
from deepfid.figures import scales, style

_OFF_EDGE = 100  # times the range of the finite ends: an infinite end is drawn this far out of view
_MOST_NAMED = 40  # lines that have their names on the axis
_ROW_INCHES = 0.17  # the height of a line with its name
_NAME_INCHES = 0.4  # further room for the names, left of the axis
_MOST_RANKED = 200  # lines that a panel keeps apart
_MARGIN, _DODGE = 0.08, 0.09  # of the means' range, and of the room for one label between two series
_RARE = 20  # up to this many groups with warnings are all drawn, since evenly spaced ranks would miss them


def interval_plot(
    name: str,
    samples: Mapping[str, np.ndarray],
    level: float = 0.9,
    ends: np.ndarray | None = None,
    counted: str = "group number",
) -> Figure:
    """A line per group from the lower to the upper end, with a dot at the median.

    `ends` (groups, 3) are the lower end, median and upper end as reported; by default those of the draws.
    `counted` labels the axis when the lines are too many to name.
    """
    low, high = tails(level)
    drawn = np.array([quantiles(values, [low, 0.5, high]) for values in samples.values()])
    shown = drawn if ends is None else ends
    finite = np.append(drawn[np.isfinite(drawn)], shown[np.isfinite(shown)])
    # An open interval runs off the edge.
    reach = _OFF_EDGE * np.ptp(finite)
    figure, (axes,) = style.new_figure(size=_size(len(samples)))
    _draw(axes, list(samples), shown.clip(finite.min() - reach, finite.max() + reach), counted)
    axes.set_xlabel(style.label(name))
    # The view holds the draws, and any reported intervals that differ from theirs.
    differing = shown[(shown != drawn).any(1)]
    reported = [row[np.isfinite(row)] for row in differing if np.isfinite(row).any()]
    scales.frame_draws(axes.xaxis, [*samples.values(), *reported], level)
    return figure


def rank_plot(name: str, ends: np.ndarray, doubted: np.ndarray, level: float) -> Figure:
    """The intervals of any number of groups, in the order of their medians. `ends` is as in `interval_plot`.

    Of very many, those at evenly spaced ranks are drawn, with the first and the last.
    """
    order = np.argsort(ends[:, 1], kind="stable")
    ends, doubted = ends[order], doubted[order]
    even = np.linspace(0, len(ends) - 1, min(len(ends), _MOST_RANKED)).round().astype(int)
    ranks = np.union1d(even, np.flatnonzero(doubted)) if doubted.sum() <= _RARE else even
    figure, (axes,) = style.new_figure()
    if np.isfinite(ends).any():
        scales.frame_draws(axes.yaxis, [side for side in ends.T if np.isfinite(side).any()], level)
    # Cut at the edge of the view, where an open or very long interval ends.
    view_low, view_high = axes.get_ylim()
    lower, median, upper = ends[ranks].clip(view_low, view_high).T
    looks = {
        "no warning": (style.CONFIDENCE, ~doubted[ranks]),
        "with a warning": (style.PALETTE[1], doubted[ranks]),
    }
    legend = style.Legend()
    for words, (colour, chosen) in looks.items():
        if chosen.any():
            axes.vlines(ranks[chosen] + 1, lower[chosen], upper[chosen], color=colour, linewidth=0.7)
            legend[words] = Line2D([], [], color=colour)
    axes.plot(ranks + 1, median, color=style.INK, linewidth=1)
    axes.set(
        xlabel="groups, in the order of their medians", ylabel=style.label(name), ylim=(view_low, view_high)
    )
    axes.xaxis.set_major_formatter("{x:,.0f}")
    style.add_legend(figure, legend)
    return figure


def forest_plot(effects: pd.DataFrame, level: float) -> Figure:
    """A panel for each `parameter` and `by`. The groups of a column are in the order of its first effect."""
    parts = [rows for _, rows in effects.groupby(["by", "parameter"], sort=False)]
    figure, panels = style.new_figure(len(parts), size=_size(max(map(len, parts))))
    orders: dict[str, np.ndarray] = {}
    for axes, rows in zip(panels, parts, strict=True):
        by, parameter = rows["by"].iloc[0], rows["parameter"].iloc[0]
        order = orders.setdefault(by, rows["median"].to_numpy().argsort(kind="stable"))
        ordered = rows.iloc[order]
        axes.axvline(0, color=style.GREY, linewidth=0.8, linestyle="--")
        _draw(axes, list(ordered["group"]), ordered[["lower", "median", "upper"]].to_numpy(), "rank")
        axes.set_xlabel(f"added to {style.label(parameter, 16)}, by {style.label(by, 20)}")
    line = Line2D([], [], color=style.PALETTE[0], marker="o", ms=4)
    style.add_legend(figure, {f"median and {percent(level)} fiducial interval": line})
    return figure


def _size(rows: int) -> tuple[float, float]:
    """A panel's width and height, in inches. Lines that are too many to name need less room."""
    width, height = style.PANEL
    return width, max(height, 0.9 + _ROW_INCHES * (rows if rows <= _MOST_NAMED else _MOST_NAMED / 2))


def _draw(axes: Axes, names: Sequence[str], ends: np.ndarray, counted: str) -> None:
    (lower, median, upper), rows = ends.T, np.arange(1, len(names) + 1)
    named = len(names) <= _MOST_NAMED
    colour, width = (style.PALETTE[0], 1.6) if named else (style.CONFIDENCE, 0.6)
    axes.hlines(rows, lower, upper, color=colour, linewidth=width)
    axes.plot(median, rows, "o", color=style.PALETTE[0], markersize=4 if named else 1)
    if named:
        axes.set_yticks(rows, [style.label(name, longest=14) for name in names])
        box, room = axes.get_position(), _NAME_INCHES / axes.figure.bbox.width * axes.figure.dpi
        axes.set_position((box.x0 + room, box.y0, box.width - room, box.height))
    axes.set(ylabel="" if named else counted, ylim=(len(rows) + 0.7, 0.3))


def means_plot(means: pd.DataFrame, factor: str, response: str, level: float, note: str) -> Figure:
    """An interval at each `tick`. Several `series` are joined by lines, which makes an interaction plot.

    An inestimable mean leaves a gap, and an open interval runs off the edge.
    """
    ticks, series = list(means["tick"].unique()), list(means["series"].unique())
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    ends = means[["lower", "median", "upper"]].to_numpy(dtype=float)
    finite = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    margin = _MARGIN * (np.ptp(finite) or 1.0)
    view, legend = (finite.min() - margin, finite.max() + margin), style.Legend()
    for index, name in enumerate(series):
        look, rows = style.line_style(index), (means["series"] == name).to_numpy()
        shift = _DODGE * (index - (len(series) - 1) / 2)
        x, (lower, median, upper) = np.arange(1, len(ticks) + 1) + shift, ends[rows].clip(*view).T
        axes.vlines(x, lower, upper, color=look["color"], linewidth=1.6)
        look |= {"marker": "o", "ms": 5, "linewidth": 1.0} | ({} if len(series) > 1 else {"linestyle": ""})
        (legend[name],) = axes.plot(x, median, **look)
    axes.set(xlabel=style.label(factor), ylabel=style.label(response, 30), ylim=view)
    style.label_ticks(figure, [style.label(tick, 16) for tick in ticks])
    style.add_legend(figure, legend if len(series) > 1 else {})
    kinds = " or ".join(means["interval"][means["lower"].notna()].unique())
    gaps = " A gap is inestimable." if means["lower"].isna().any() else ""
    style.add_note(figure, f"{style.label(note, 200)}, with {percent(level)} {kinds} intervals.{gaps}")
    return figure
