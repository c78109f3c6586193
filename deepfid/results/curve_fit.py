"""Fit a formula to a table: `fit_curve("rate ~ Vm*conc/(K+conc)", frame, start={"Vm": 200, "K": 0.05})`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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
    """A fit of a formula. Bands and residuals are on the scale of its left side, such as `log(y)`.

    A band has the columns `median`, `lower` and `upper`, and holds at one point at a time. Its `at` is a
    table of the predictors or, if there is just one, its values.

    Examples:
        >>> rows = {"t": [0, 1, 2, 3], "y": [1.0, 3.1, 4.9, 7.0]}
        >>> fit = deepfid.fit_curve("y ~ a + b*t", rows, {"a": 1, "b": 1}, draws=1000, scale=0.12)
        >>> fit.confidence_band(at=[1.5]).round(1).to_dict("records")
        [{'median': 4.0, 'lower': 3.9, 'upper': 4.1}]
    """

    curve: Curve

    def confidence_band(self, at: Columns | ArrayLike | None = None, level: float = 0.9) -> pd.DataFrame:
        """Where the true curve lies, at each row of `at` (by default the data). It narrows with more data."""
        points = self._points(at, self.curve.predictors)
        return self._indexed(bands.band(self.curve.mean, self.theta, points, level), points, level)

    def prediction_band(self, at: Columns | ArrayLike | None = None, level: float = 0.9) -> pd.DataFrame:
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
        """`Fit.record`, with the noise among the assumptions and the bands among the figures."""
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
    """The keywords of `fit_curve`, beside those of `Options`.

    Attributes:
        method: as in `infer`.
        noise: "normal" (the default), "laplace", "student", or "proportional" to the curve.
        scale: the noise's known scale, or the name of a column of them; by default the parameter `sigma`.
        df: the degrees of freedom of "student" noise; 4 by default.
        drop_invalid: leave out rows with a bad value and warn, in place of refusing them.
    """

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
    """Fit `response = curve(predictors, theta) + scale * z` to the rows of a table.

    Args:
        formula: `response ~ curve`, in which each name is a column or a parameter.
        frame: a DataFrame, or a dict of columns.
        start: for each parameter a number, or a `Parameter` to bound or fix it.
        draws: about this many effective draws.
        seed: decides every random number.
        by: a column of labels. Each group of rows is then fitted alone, and the result is `Groups`.
        **options: see `CurveOptions`.

    Examples:
        >>> rows = {"t": [0, 1, 2, 3, 4, 5], "y": [5.02, 3.68, 2.76, 2.01, 1.52, 1.11]}
        >>> fit = deepfid.fit_curve("y ~ a*exp(-k*t)", rows, {"a": 4, "k": 0.5}, draws=1000)
        >>> fit.samples[["a", "k"]].median().round(1).to_dict()
        {'a': 5.0, 'k': 0.3}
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
