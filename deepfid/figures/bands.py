"""A fitted formula with its data: the curve and its two bands, and the residuals.

With one predictor the bands are ribbons over it. With several there is no one axis to draw them
over, so each row stands at its fitted value and its two intervals are bars.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from deepfid.base.digits import percent
from deepfid.figures import style
from deepfid.models.columns import UNITS

_GRID_POINTS = 80  # enough for a smooth ribbon; each costs the curve at every draw
_MOST_BARS = 150  # more would merge on a panel this wide
_DOSE_RANGE, _DOSE_SKEW = (
    30,
    5,
)  # the largest value over the least and the median; even steps have a skew of 2
_SPANS, _RESIDUAL_SPANS = 1.5, 2.5  # of the points, in view; bands reach further beyond residuals


class FittedCurve(NamedTuple):
    """Each band maps (points, level) to a table of median, lower and upper."""

    frame: pd.DataFrame
    predictors: list[str]
    response: str
    residuals: pd.DataFrame
    confidence_band: Callable[[pd.DataFrame, float], pd.DataFrame]
    prediction_band: Callable[[pd.DataFrame, float], pd.DataFrame]
    scale_by_row: bool


class _Band(NamedTuple):
    """Intervals at places on the horizontal axis, with the fitted curve there."""

    places: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fitted: np.ndarray
    joined: bool


class _Scene(NamedTuple):
    """The horizontal axis, each row's place on it, and the bands over it."""

    name: str
    across: np.ndarray
    logarithmic: bool
    confidence: _Band
    prediction: _Band


def band_plots(fit: FittedCurve, level: float, subtract: Sequence[bool]) -> list[Figure]:
    """The data, the curve, and its confidence (blue) and prediction (sand) bands; less the curve, or not."""
    scene = _scene(fit, level)
    return [_plot(fit, level, scene, each) for each in subtract]


def _plot(fit: FittedCurve, level: float, scene: _Scene, subtract: bool) -> Figure:
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    name, across, logarithmic, confidence, prediction = scene
    axes.set_xlabel(style.label(_with_unit(fit, name)))
    if logarithmic and across.min() == 0:
        style.use_logarithm_with_zero(axes, across[across > 0].min())
    elif logarithmic:
        style.use_logarithm(axes.xaxis)
    _draw(axes, prediction, subtract, style.PREDICTION)
    _draw(axes, confidence, subtract, style.CONFIDENCE)
    curve = np.zeros_like(confidence.fitted) if subtract else confidence.fitted
    axes.plot(confidence.places, curve, color=style.PALETTE[0], linewidth=1.3, zorder=2.5)
    shown = fit.residuals[["residual"] if subtract else ["observed", "fitted"]].to_numpy()
    style.draw_points(axes, across, shown[:, 0])
    style.frame_data(axes, shown, spans=_RESIDUAL_SPANS if subtract else _SPANS)
    axes.set_ylabel(("residual of " if subtract else "") + style.label(_with_unit(fit, fit.response), 30))
    style.add_legend(
        figure,
        [Patch(color=style.CONFIDENCE), Patch(color=style.PREDICTION)],
        [f"{percent(level)} confidence: the true curve", f"{percent(level)} prediction: a new observation"],
    )
    return figure


def _scene(fit: FittedCurve, level: float) -> _Scene:
    frame = fit.frame
    # A predictor that is the same in every row, such as one subject's dose, needs no axis.
    varying = [name for name in fit.predictors if frame[name].min() < frame[name].max()]
    if len(varying) == 1:
        name, across = varying[0], frame[varying[0]].to_numpy()
    elif varying:
        name, across = f"fitted {fit.response}", fit.residuals["fitted"].to_numpy()
    else:
        name, across = "row", np.arange(1.0, len(frame) + 1)
    rows = np.argsort(across)[np.unique(np.linspace(0, len(frame) - 1, _MOST_BARS).astype(int))]

    def bars(band: Callable[..., pd.DataFrame]) -> _Band:
        _, lower, upper = band(frame.iloc[rows], level).to_numpy().T
        return _Band(across[rows], lower, upper, fit.residuals["fitted"].to_numpy()[rows], joined=False)

    if len(varying) != 1:
        return _Scene(name, across, False, bars(fit.confidence_band), bars(fit.prediction_band))
    logarithmic, spaced = _spacing(across)
    # The data's own places are included, so that a narrow peak between two grid points is not missed.
    grid = np.union1d(spaced, across[rows])
    points = pd.DataFrame({**frame.iloc[0].to_dict(), name: grid})
    fitted, lower, upper = fit.confidence_band(points, level).to_numpy().T
    confidence = _Band(grid, lower, upper, fitted, joined=True)
    if fit.scale_by_row:  # The noise's scale is known only at the rows of the data.
        return _Scene(name, across, logarithmic, confidence, bars(fit.prediction_band))
    _, lower, upper = fit.prediction_band(points, level).to_numpy().T
    return _Scene(name, across, logarithmic, confidence, confidence._replace(lower=lower, upper=upper))


def _spacing(across: np.ndarray) -> tuple[bool, np.ndarray]:
    """Whether the values lie more evenly on a logarithmic axis, as doses do, and a grid for that axis."""
    low, high, positive = across.min(), across.max(), np.unique(across[across > 0])
    if (
        low < 0
        or len(positive) < 2
        or high < _DOSE_RANGE * positive[0]
        or high < _DOSE_SKEW * np.median(positive)
    ):
        return False, np.linspace(low, high, _GRID_POINTS)
    first = low or positive[0] / style.LOG_RATIO
    return True, np.geomspace(first, high, _GRID_POINTS)


def _with_unit(fit: FittedCurve, name: str) -> str:
    unit = fit.frame.attrs.get(UNITS, {}).get(name)
    return f"{name} ({unit})" if unit else name


def _draw(axes: Axes, band: _Band, subtract: bool, colour: str) -> None:
    lower, upper = (end - band.fitted if subtract else end for end in (band.lower, band.upper))
    if band.joined:
        axes.fill_between(band.places, lower, upper, color=colour, linewidth=0, zorder=1)
    else:
        axes.vlines(band.places, lower, upper, color=colour, linewidth=5, zorder=1)
