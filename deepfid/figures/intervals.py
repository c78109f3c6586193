"""One parameter's interval in each of many groups, where overlaid curves would be a tangle."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from deepfid.base.quantiles import quantiles, tails
from deepfid.figures import style

_MOST_NAMED = 40
_ROW_INCHES = 0.17
_NAME_INCHES = 0.4


def interval_plot(name: str, samples: Mapping[str, np.ndarray], level: float = 0.9) -> Figure:
    """A line per group from the lower to the upper end, with a dot at the median."""
    low, high = tails(level)
    lower, median, upper = np.array([quantiles(values, [low, 0.5, high]) for values in samples.values()]).T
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
    axes.set(xlabel=style.label(name), ylabel="" if named else "group number", ylim=(len(rows) + 0.7, 0.3))
    style.frame_draws(axes.xaxis, list(samples.values()), level)
    return figure
