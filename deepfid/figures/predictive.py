"""The observations beside data simulated from the fit: a look at misfit that works for any simulator.

Exchangeable data are compared in sorted order, which makes this a quantile plot with a band.
"""

import numpy as np
from matplotlib.figure import Figure

from deepfid.base.digits import percent
from deepfid.base.quantiles import tails
from deepfid.figures import style

_MOST_VECTOR_BARS = 500  # more are drawn as one image, so that the file stays small


def predictive_plot(
    name: str, across: np.ndarray, observed: np.ndarray, simulated: np.ndarray, level: float
) -> Figure:
    """Each observation, and the interval in which the same observation of a new data set would fall."""
    finite = simulated[np.isfinite(simulated).all(axis=1)]
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    if len(finite):
        lower, upper = np.quantile(finite, tails(level), axis=0)
        as_image = len(across) > _MOST_VECTOR_BARS
        bars = axes.vlines(across, lower, upper, color=style.PREDICTION, linewidth=5, rasterized=as_image)
        lost = len(simulated) - len(finite)
        note = f" ({lost} of {len(simulated)} not finite)" if lost else ": a new data set"
        style.add_legend(figure, [bars], [f"{percent(level)} prediction{note}"])
    style.draw_points(axes, across, observed)
    style.frame_data(axes, observed)
    axes.set(xlabel=name, ylabel="observed")
    return figure
