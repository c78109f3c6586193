"""Quantile residuals, which are standard normal under the model whatever its noise."""

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from deepfid.base.digits import percent
from deepfid.base.quantiles import tails
from deepfid.figures import scales, style

_LEAST_VIEW = 2.5  # the axis reaches at least this far from 0, so that small residuals look small
_CENSORED_COLOUR = style.PALETTE[3]


def quantile_residual_plot(
    scores: np.ndarray,
    censored: np.ndarray,
    level: float,
    along: tuple[str, np.ndarray, bool] | None = None,
) -> Figure:
    """A normal quantile plot of the residuals, after a plot against a predictor if `along` gives one.

    `along` is the predictor's name, its values, and whether its axis is logarithmic. The residual of a
    `censored` row is drawn at random under the model, so it has another colour.
    """
    figure, panels = style.new_figure(2) if along else style.new_figure(size=style.LARGE_PANEL)
    ranks = scores.argsort().argsort()
    probabilities = np.append((ranks + 0.5) / len(scores), tails(level))
    *normal, low, high = torch.special.ndtri(torch.from_numpy(probabilities)).tolist()
    panels[-1].axline((0, 0), slope=1, color=style.PALETTE[0], linewidth=1.3)
    legend: style.Legend = {"the model": Line2D([], [], color=style.PALETTE[0], linewidth=1.3)}
    views = [("normal quantile", np.array(normal), False)]
    if along is not None:
        views.insert(0, along)
        legend[f"should hold {percent(level)}"] = panels[0].axhspan(low, high, color=style.PREDICTION, lw=0)
        panels[0].axhline(0, color=style.PALETTE[0], linewidth=1.3)
    reach = 1.08 * max(_LEAST_VIEW, np.abs(scores[np.isfinite(scores)]).max(initial=0))
    for axes, (name, x, logarithmic) in zip(panels, views, strict=True):
        for rows, colour in ((censored, _CENSORED_COLOUR), (~censored, style.INK)):
            axes.plot(x[rows], scores[rows], "o", color=colour, mew=0, **style.point_look(len(scores)))
        if logarithmic:
            scales.use_logarithm(axes.xaxis, x)
        axes.set(xlabel=style.label(name), ylabel="quantile residual", ylim=(-reach, reach))
    if censored.any():
        legend["drawn beyond a limit"] = Line2D(
            [], [], color=_CENSORED_COLOUR, marker="o", ms=4, mew=0, ls=""
        )
    style.add_legend(figure, legend)
    return figure
