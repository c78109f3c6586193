"""A fitted formula with its data: the curve and its two bands, and the residuals.

With one predictor the bands are ribbons over it. With several there is no one axis to draw them
over, so each row stands at its fitted value and its two intervals are bars.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from deepfid.figures import style
from deepfid.results.curve_fit import CurveFit
from deepfid.results.digits import percent

_GRID_POINTS = 80
_MOST_BARS = 150


class _Band(NamedTuple):
    """Intervals at places on the horizontal axis, with the fitted curve there."""

    places: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fitted: np.ndarray
    joined: bool


def band_plot(fit: CurveFit, level: float = 0.9) -> Figure:
    """The data, the median curve, the confidence band (blue) and the prediction band (sand)."""
    return _plot(fit, level, subtract=False)


def residual_plot(fit: CurveFit, level: float = 0.9) -> Figure:
    """The same less the curve. A pattern here means that the curve or the noise is not as stated."""
    return _plot(fit, level, subtract=True)


def _plot(fit: CurveFit, level: float, subtract: bool) -> Figure:
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    across = _horizontal(axes, fit)
    confidence, prediction = _bands(fit, across, level, axes.get_xscale() == "log")
    _draw(axes, prediction, subtract, style.PREDICTION)
    _draw(axes, confidence, subtract, style.CONFIDENCE)
    curve = np.zeros_like(confidence.fitted) if subtract else confidence.fitted
    axes.plot(confidence.places, curve, color=style.PALETTE[0], linewidth=1.3, zorder=2.5)
    shown = fit.residuals[["residual"] if subtract else ["observed", "fitted"]].to_numpy()
    style.draw_points(axes, across, shown[:, 0])
    style.frame_data(axes, shown, spans=2.5 if subtract else 1)
    axes.set_ylabel(("residual of " if subtract else "") + style.label(fit.curve.response, 30))
    style.add_legend(
        figure,
        [Patch(color=style.CONFIDENCE), Patch(color=style.PREDICTION)],
        [f"{percent(level)} confidence: the true curve", f"{percent(level)} prediction: a new observation"],
    )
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


def _bands(fit: CurveFit, across: np.ndarray, level: float, logarithmic: bool) -> tuple[_Band, _Band]:
    """The confidence and the prediction band: over a grid if possible, or else at rows of the data."""
    order = np.argsort(across)
    rows = order[np.unique(np.linspace(0, len(order) - 1, _MOST_BARS).astype(int))]

    def at_rows(band: pd.DataFrame) -> _Band:
        fitted = fit.residuals["fitted"].to_numpy()[rows]
        return _Band(across[rows], band["lower"].to_numpy(), band["upper"].to_numpy(), fitted, joined=False)

    points = fit.curve.frame.iloc[rows]
    if len(fit.curve.predictors) != 1 or across.min() == across.max():
        return at_rows(fit.confidence_band(points, level)), at_rows(fit.prediction_band(points, level))
    # The data's own places are included, so that a narrow peak between two grid points is not missed.
    spaced = (np.geomspace if logarithmic else np.linspace)(across.min(), across.max(), _GRID_POINTS)
    grid = np.union1d(spaced, across[rows])
    fitted, lower, upper = fit.confidence_band(grid, level).to_numpy().T
    confidence = _Band(grid, lower, upper, fitted, joined=True)
    if fit.curve.scale_column is not None:  # The noise's scale is known only at the rows of the data.
        return confidence, at_rows(fit.prediction_band(points, level))
    _, lower, upper = fit.prediction_band(grid, level).to_numpy().T
    return confidence, _Band(grid, lower, upper, fitted, joined=True)


def _draw(axes: Axes, band: _Band, subtract: bool, colour: str) -> None:
    lower, upper = (end - band.fitted if subtract else end for end in (band.lower, band.upper))
    if band.joined:
        axes.fill_between(band.places, lower, upper, color=colour, linewidth=0, zorder=1)
    else:
        axes.vlines(band.places, lower, upper, color=colour, linewidth=5, zorder=1)
