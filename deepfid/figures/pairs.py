"""Draws of two parameters against each other: where ridges, curvature and separate solutions show."""

from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepfid.base.errors import InputError
from deepfid.figures import scales, style

MOST_PARAMETERS = 6  # 15 panels, as many as can be read on a page
_MOST_POINTS = 3000  # more only darken the cloud
_CELL = (2.6, 2.3)  # inches: smaller than a panel, so that a triangle of them fits


def related_pairs(samples: pd.DataFrame) -> list[tuple[str, str]]:
    """Every pair of columns, from the strongest rank correlation to the weakest."""
    ranks = _thinned(samples).rank()
    standard = ((ranks - ranks.mean()) / ranks.std()).fillna(0).to_numpy()
    first, second = np.triu_indices(samples.shape[1], 1)
    order = np.argsort(-np.abs(standard.T @ standard)[first, second], kind="stable")
    names = samples.columns.to_numpy()
    return list(zip(names[first[order]], names[second[order]], strict=True))


def pair_plot(samples: pd.DataFrame, caution: str = "") -> Figure:
    """A triangle of scatter plots. Of many parameters, the most strongly related are shown."""
    if samples.shape[1] < 2:
        raise InputError("A plot of pairs needs two quantities, and there is one.", "Use plot_curves().")
    ranked = list(dict.fromkeys(name for pair in related_pairs(samples) for name in pair))
    names = [name for name in samples.columns if name in ranked[:MOST_PARAMETERS]]
    side = len(names) - 1
    figure, grid = style.new_figure(side * side, side, style.PANEL if side == 1 else _CELL)
    for row, column in combinations(range(side), 2):  # above the diagonal
        grid[row * side + column].remove()
    points, colour = _thinned(samples), style.PALETTE[0]
    for (column, x), (row, y) in combinations(enumerate(names), 2):
        axes = grid[(row - 1) * side + column]
        axes.plot(points[x], points[y], ".", ms=3, mew=0, alpha=0.35, c=colour, rasterized=True)
        axes.set(xlabel=style.label(x), ylabel=style.label(y))
        if side > 1:  # A small cell has room for fewer numbers.
            axes.locator_params("x", nbins=3, min_n_ticks=2)
        scales.frame_draws(axes.xaxis, [samples[x].to_numpy()])
        scales.frame_draws(axes.yaxis, [samples[y].to_numpy()])
    if len(names) < samples.shape[1]:
        note = f"The {len(names)} most strongly related of {samples.shape[1]} parameters"
        figure.text(0.97, 0.97, note, ha="right", va="top", color=style.INK)
    style.add_note(figure, caution)
    return figure


def _thinned(samples: pd.DataFrame) -> pd.DataFrame:
    return samples.iloc[:: int(np.ceil(len(samples) / _MOST_POINTS))]
