"""The observations beside data simulated from the fit: a look at misfit that works for any simulator.

Exchangeable data are compared in sorted order, which makes this a quantile plot with a band.
"""

import numpy as np
from matplotlib.figure import Figure

from deepfid.base.digits import percent
from deepfid.base.quantiles import tails
from deepfid.families.censoring import shown_at
from deepfid.figures import style
from deepfid.figures.marks import draw_observations

_MOST_VECTOR_BARS = 500  # more are drawn as one image, so that the file stays small


def predictive_plot(
    name: str, across: np.ndarray, ends: np.ndarray, simulated: np.ndarray, level: float, response: str
) -> Figure:
    """Each observation's `ends` (m, 2), and the interval in which it would fall in a new data set."""
    finite = simulated[np.isfinite(simulated).all(axis=1)]
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    entries = draw_observations(axes, across, ends)
    if len(finite):
        lower, upper = np.quantile(finite, tails(level), axis=0)
        as_image = len(across) > _MOST_VECTOR_BARS
        bars = axes.vlines(
            across, lower, upper, color=style.PREDICTION, linewidth=5, zorder=1, rasterized=as_image
        )
        lost = len(simulated) - len(finite)
        note = f" ({lost} of {len(simulated)} not finite)" if lost else ": a new data set"
        entries = {f"{percent(level)} prediction{note}": bars, **entries}
    if entries:
        style.add_legend(figure, list(entries.values()), list(entries))
    style.frame_data(axes, shown_at(ends))
    axes.set(xlabel=name, ylabel=style.label(response))
    return figure
