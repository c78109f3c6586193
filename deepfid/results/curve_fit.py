"""Fit a formula to a table: `fit_curve("rate ~ Vm*conc/(K+conc)", frame, start={"Vm": 200, "K": 0.05})`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
import pandas as pd

from deepfid.base.doubts import announce
from deepfid.base.errors import InputError
from deepfid.base.seeds import stream
from deepfid.methods.settings import Options
from deepfid.models.columns import Columns, numeric_columns
from deepfid.models.curve import Curve
from deepfid.models.starts import Start
from deepfid.report.contents import FitRecord
from deepfid.results import bands
from deepfid.results.fit import Fit
from deepfid.results.groups import Groups, fit_groups
from deepfid.results.infer import check_options, infer_quietly
from deepfid.results.summary import check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWS = 20_000  # more would not move a band by a pixel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveFit(Fit):
    """A fit of a formula. Bands and residuals are on the scale of its left side, such as `log(y)`."""

    curve: Curve

    def confidence_band(self, at: Any = None, level: float = 0.9) -> pd.DataFrame:
        """Where the true curve lies, at each row of `at` (by default the data). It narrows with more data."""
        points = self._points(at, self.curve.predictors)
        return self._indexed(bands.band(self.curve.mean, self.theta, points, level), points, level)

    def prediction_band(self, at: Any = None, level: float = 0.9) -> pd.DataFrame:
        """Where one new observation would fall, at each row of `at`. It is always wider than the noise."""
        scale = [] if self.curve.scale_column is None else [self.curve.scale_column]
        points = self._points(at, [*self.curve.predictors, *scale])
        band = bands.prediction(self.curve, self.theta, points, level, stream(self.seed, "prediction"))
        return self._indexed(band, points, level)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """`observed`, `fitted` (the median of the curve over the draws) and their difference, by row."""
        frame = self.curve.frame
        theta = bands.thinned(self.theta, len(frame))
        fitted = bands.band(self.curve.mean, theta, frame, 0.5)["median"].to_numpy()
        columns = {"observed": self.observed, "fitted": fitted, "residual": self.observed - fitted}
        return pd.DataFrame(columns, frame.index)

    def plot(self, level: float = 0.9) -> "Figure":
        """The data, the fitted curve and both bands."""
        return self._plots(level, [False])[0]

    def plot_residuals(self, level: float = 0.9) -> "Figure":
        """The same with the fitted curve subtracted, which shows a pattern or a narrow band best."""
        return self._plots(level, [True])[0]

    def record(self, level: float) -> FitRecord:
        record = super().record(level)
        return replace(
            record,
            assumptions={"noise": self.curve.scatter.describe(), **record.assumptions},
            data_note="The confidence band holds the true curve, and the wider prediction band a new "
            "observation, each at one point at a time. The residuals should show no pattern.",
            data_figures=lambda: self._plots(level, [False, True]),
        )

    def _plots(self, level: float, subtract: list[bool]) -> list["Figure"]:
        from deepfid.figures.bands import FittedCurve, band_plots

        curve, step = self.curve, max(len(self.samples) // _MOST_DRAWS, 1)
        few = replace(self, samples=self.samples.iloc[::step])
        data = curve.frame, curve.predictors, curve.response, self.residuals
        drawn = FittedCurve(*data, few.confidence_band, few.prediction_band, curve.scale_column is not None)
        return band_plots(drawn, level, subtract)

    def _stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        (arrays, metadata), frame = super()._stored(), self.curve.frame
        # The table goes with the arrays, since a large one would not fit in the file's header.
        metadata["curve"] = {**self.curve.spec(), "columns": list(frame.columns)}
        arrays["table"] = frame.to_numpy()
        if frame.index.dtype.kind == "i":
            arrays["rows"], metadata["rows"] = frame.index.to_numpy(), frame.index.name
        return arrays, metadata

    @property
    def _compared(self) -> dict[str, float]:
        return self.least_squares if self.curve.scatter.kind == "normal" else {}

    def _points(self, at: Any, columns: list[str]) -> pd.DataFrame:
        if at is None:
            return self.curve.frame
        if not isinstance(at, Mapping | pd.DataFrame):
            if len(columns) != 1:
                raise InputError(
                    f"Plain values stand for one column, and this band needs {len(columns)}.",
                    f"Give a DataFrame or a dict with the columns {columns}."
                    if columns
                    else "Leave out `at`.",
                )
            at = {columns[0]: at}
        if isinstance(at, Mapping) and not any(np.ndim(values) for values in at.values()):
            at = {name: np.atleast_1d(value) for name, value in at.items()}
        return numeric_columns(at, columns)[0]

    def _indexed(self, table: pd.DataFrame, points: pd.DataFrame, level: float) -> pd.DataFrame:
        announce([*bands.undefined(table), *check_level(level, self.effective_draws)])
        keys = [points[name] for name in self.curve.predictors]
        return table.set_index(keys) if keys else table


class CurveOptions(Options, total=False):
    """The keywords of `fit_curve`: how the data scatter, then those of every sampler."""

    method: str
    noise: str
    scale: float | str | None
    df: float | None
    drop_invalid: bool


@overload
def fit_curve(
    formula: str,
    frame: Columns,
    start: Start,
    draws: int = ...,
    seed: int = ...,
    *,
    by: None = ...,
    **options: Unpack[CurveOptions],
) -> CurveFit: ...
@overload
def fit_curve(
    formula: str,
    frame: Columns,
    start: Start,
    draws: int = ...,
    seed: int = ...,
    *,
    by: str,
    **options: Unpack[CurveOptions],
) -> Groups: ...
def fit_curve(
    formula: str,
    frame: Columns,
    start: Start,
    draws: int = 4000,
    seed: int = 0,
    *,
    by: str | None = None,
    **options: Unpack[CurveOptions],
) -> CurveFit | Groups:
    """Fit `response ~ curve` to the columns of `frame`, or with `by` to each group of its rows.

    `start` gives each parameter a number, or a `Parameter` to bound or fix it. The options `noise`,
    `scale`, `df` and `drop_invalid` describe the data (see `Curve`); the others are `infer`'s.
    """
    check_options(options, [*CurveOptions.__annotations__, "by"])
    given: dict[str, Any] = dict(options)
    method = given.pop("method", "auto")
    described = {
        name: given.pop(name) for name in options if name in ("noise", "scale", "df", "drop_invalid")
    }

    def fit_rows(rows: Columns, seed: int) -> CurveFit:
        curve = Curve(formula, rows, start, **described)
        fit = infer_quietly(curve.model, curve.observed, method, draws, seed, **given)
        return CurveFit(**vars(fit), curve=curve).with_warnings(curve.doubts)

    result = fit_rows(frame, seed) if by is None else fit_groups(frame, by, fit_rows, seed)
    announce(result.warnings)
    return result
