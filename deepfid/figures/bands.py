"""A fitted formula with its data: the curve and its two bands, and the residuals.

With one predictor the bands are ribbons over it. With several there is no one axis to draw them
over, so each row stands at its fitted value and its two intervals are bars.
"""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deepfid.figures import style
from deepfid.results.curve_fit import CurveFit
from deepfid.results.digits import percent

_GRID_POINTS = 100
_MOST_BARS = 150


def band_plot(fit: CurveFit, level: float = 0.9) -> Figure:
    """The data, the median curve, the confidence band (blue) and the prediction band (sand)."""
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    across = _horizontal(axes, fit)
    draw = _ribbons if len(fit.curve.predictors) == 1 else _bars
    handles = draw(axes, fit, across, level)
    names = [f"{percent(level)} confidence: the true curve", f"{percent(level)} prediction: a new observation"]
    style.draw_points(axes, across, fit.observed)
    style.frame_data(axes, fit.residuals[["observed", "fitted"]].to_numpy())
    axes.set_ylabel(style.label(fit.curve.response))
    style.add_legend(figure, handles, names)
    return figure


def residual_plot(fit: CurveFit) -> Figure:
    """Observed minus fitted. A pattern here means that the curve or the noise is not as stated."""
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    axes.axhline(0, color=style.PALETTE[0], linewidth=1)
    style.draw_points(axes, _horizontal(axes, fit), fit.residuals["residual"].to_numpy())
    axes.set_ylabel(f"residual of {style.label(fit.curve.response, 30)}")
    return figure


def _horizontal(axes: Axes, fit: CurveFit) -> np.ndarray:
    """Label the horizontal axis, and return each row's place on it."""
    if not fit.curve.predictors:
        axes.set_xlabel("row")
        return np.arange(1.0, len(fit.observed) + 1)
    if len(fit.curve.predictors) > 1:
        axes.set_xlabel(f"fitted {style.label(fit.curve.response)}")
        return fit.residuals["fitted"].to_numpy()
    (name,) = fit.curve.predictors
    values = fit.curve.frame[name].to_numpy()
    axes.set_xlabel(style.label(name))
    if values.min() > 0 and values.max() > 10 * np.median(values):
        style.use_logarithm(axes.xaxis)
    return values


def _ribbons(axes: Axes, fit: CurveFit, across: np.ndarray, level: float) -> list[Artist]:
    spacing = np.geomspace if axes.get_xscale() == "log" else np.linspace
    # The data's own places are included, so that a narrow peak between two grid points is not missed.
    places = np.unique(across)
    grid = np.union1d(spacing(places[0], places[-1], _GRID_POINTS), places[:: -(-len(places) // _GRID_POINTS)])
    confidence = fit.confidence_band(grid, level)
    if fit.curve.scale_column is None:
        prediction = fit.prediction_band(grid, level)
        outer = axes.fill_between(grid, prediction["lower"], prediction["upper"], color=style.PREDICTION, linewidth=0)
    else:  # The noise's scale is known only at the rows of the data.
        rows = _some_rows(across)
        outer = _bar(axes, across[rows], fit.prediction_band(fit.curve.frame.iloc[rows], level), style.PREDICTION)
    inner = axes.fill_between(grid, confidence["lower"], confidence["upper"], color=style.CONFIDENCE, linewidth=0, zorder=2)
    axes.plot(grid, confidence["median"], color=style.PALETTE[0], linewidth=1.4, zorder=4)
    return [inner, outer]


def _bars(axes: Axes, fit: CurveFit, across: np.ndarray, level: float) -> list[Artist]:
    rows = _some_rows(across)
    points = fit.curve.frame.iloc[rows]
    outer = _bar(axes, across[rows], fit.prediction_band(points, level), style.PREDICTION)
    inner = _bar(axes, across[rows], fit.confidence_band(points, level), style.CONFIDENCE)
    axes.plot(across[rows], fit.residuals["fitted"].iloc[rows], color=style.PALETTE[0], linewidth=1, zorder=4)
    return [inner, outer]


def _bar(axes: Axes, across: np.ndarray, band: pd.DataFrame, colour: str) -> Artist:
    return axes.vlines(across, band["lower"], band["upper"], color=colour, linewidth=5, zorder=1)


def _some_rows(across: np.ndarray) -> np.ndarray:
    """Rows in order along the axis, and no more than can be told apart."""
    order = np.argsort(across)
    return order[np.unique(np.linspace(0, len(order) - 1, _MOST_BARS).astype(int))]
