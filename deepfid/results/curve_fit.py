"""Fit a formula to a table: `fit_curve("rate ~ Vm*conc/(K+conc)", frame)`."""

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
from deepfid.base.text import one_line
from deepfid.checks.missing_codes import missing_codes, naming_codes
from deepfid.checks.other_solution import unvisited
from deepfid.methods.settings import Options
from deepfid.models.columns import Columns, numeric_columns
from deepfid.models.curve import Curve
from deepfid.models.curve_noise import Scatter
from deepfid.models.formula.conditions import frame_where
from deepfid.models.starts import Ranges, Start, Stated
from deepfid.report.contents import FitRecord
from deepfid.results import bands
from deepfid.results.curve_start import started_curve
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

    @classmethod
    def of(cls, fit: Fit, curve: Curve) -> "CurveFit":
        """The fit of `curve.model`, with the doubts that arose in setting the curve up."""
        warned = any(doubt.code == "other-solution" for doubt in fit.warnings)
        rivals = [] if warned else unvisited(curve.rivals, fit.samples)
        return cls(**vars(fit), curve=curve).with_warnings([*curve.doubts, *rivals])

    @property
    def notes(self) -> list[str]:
        """What was assumed on the way: which names are parameters, or that a start was set aside."""
        return list(self.curve.notes)

    def describe(self, level: float = 0.9, warnings: bool = True) -> str:
        """The text that printing a fit shows, at any level. The notes come and go with the warnings."""
        notes = [one_line(f"Note: {note}") for note in self.notes if warnings]
        return "\n".join([super().describe(level, warnings), *notes])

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
        noise = self.curve.scatter.describe(self.curve.scale_name)
        notes = {"notes": " ".join(self.notes)} if self.notes else {}
        return replace(
            record,
            assumptions={"noise": noise, **record.assumptions, **notes},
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
        bounds: (lower, upper) by name, with None for an open end. These need no start.
        where: a condition that chooses the rows, such as `dose > 0 & state == "treated"`.
    """

    method: str
    noise: str
    scale: float | str | None
    df: float | None
    drop_invalid: bool
    bounds: Ranges
    where: str


@overload
def fit_curve(
    formula: str,
    frame: Columns,
    start: Start | None = ...,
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
    start: Start | None = ...,
    draws: int = ...,
    seed: int = ...,
    *,
    by: str,
    **options: Unpack[CurveOptions],
) -> Groups: ...
def fit_curve(
    formula: str,
    frame: Columns,
    start: Start | None = None,
    draws: int = 4000,
    seed: int = 0,
    *,
    by: str | None = None,
    **options: Unpack[CurveOptions],
) -> CurveFit | Groups:
    """Fit `response = curve(predictors, theta) + scale * z` to the rows of a table.

    Args:
        formula: `response ~ curve`, in which each name that is not a column is a parameter.
        frame: a DataFrame, or a dict of columns.
        start: for any parameter a number, or a `Parameter` to bound or fix it. A search finds the others.
            Starts choose among solutions, unless they lead to none or to a far worse one.
        draws: about this many effective draws.
        seed: decides every random number.
        by: a column of labels. Each group of rows is then fitted alone, and the result is `Groups`.
        **options: see `CurveOptions`.

    Examples:
        >>> rows = {"t": [0, 1, 2, 3, 4, 5], "y": [5.02, 3.68, 2.76, 2.01, 1.52, 1.11]}
        >>> fit = deepfid.fit_curve("y ~ a*exp(-k*t)", rows, draws=1000)
        >>> fit.samples[["a", "k"]].median().round(1).to_dict()
        {'a': 5.0, 'k': 0.3}
        >>> late = deepfid.fit_curve("y ~ exponential_decay(t)", rows, bounds={"k": (0, 2)}, where="t > 0")
        >>> late.notes[0]
        '5 of 6 rows meet the condition t > 0.'
    """
    check_options(options, [*CurveOptions.__annotations__, "by"])
    given: dict[str, Any] = dict(options)
    method = given.pop("method", "auto")
    stated, drop_invalid = Stated.of(start, given.pop("bounds", None)), given.pop("drop_invalid", False)
    scatter = Scatter(given.pop("noise", "normal"), given.pop("scale", None), given.pop("df", None))
    frame, notes = frame_where(frame, given.pop("where", None))

    def fit_rows(rows: Columns, seed: int) -> CurveFit:
        curve = started_curve(formula, rows, stated, scatter, drop_invalid)
        curve.notes[:0] = notes
        with naming_codes(codes := missing_codes(curve.frame)):
            fit = infer_quietly(curve.model, curve.observed, method, draws, seed, **given)
        return CurveFit.of(fit, curve).with_warnings(codes)

    result = fit_rows(frame, seed) if by is None else fit_groups(frame, by, fit_rows, seed)
    announce(result.warnings)
    return result
