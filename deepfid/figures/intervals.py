"""Many intervals side by side, where curves would be a tangle: a parameter's by group, or a vector's."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from deepfid.base.quantiles import quantiles, tails
from deepfid.figures import style

_OFF_EDGE = 100  # spans of the finite ends
_MOST_NAMED = 40
_ROW_INCHES = 0.17
_NAME_INCHES = 0.4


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
    lower, median, upper = shown.clip(finite.min() - reach, finite.max() + reach).T
    width, height = style.PANEL
    height = max(height, 0.9 + _ROW_INCHES * min(len(samples), _MOST_NAMED))
    figure, (axes,) = style.new_figure(size=(width, height))
    rows = np.arange(1, len(samples) + 1)
    named = len(samples) <= _MOST_NAMED
    axes.hlines(rows, lower, upper, color=style.PALETTE[0], linewidth=1.6 if named else 0.5)
    axes.plot(median, rows, "o", color=style.PALETTE[0], markersize=4 if named else 1)
    if named:
        axes.set_yticks(rows, [style.label(group, longest=14) for group in samples])
        box, room = axes.get_position(), _NAME_INCHES / width
        axes.set_position((box.x0 + room, box.y0, box.width - room, box.height))
    axes.set(xlabel=style.label(name), ylabel="" if named else counted, ylim=(len(rows) + 0.7, 0.3))
    beside = [row[np.isfinite(row)] for row in shown[(shown != drawn).any(1)] if np.isfinite(row).any()]
    style.frame_draws(axes.xaxis, [*samples.values(), *beside], level)
    return figure
