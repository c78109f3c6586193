"""The methods of a fit that give bands and limits."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from deepfid.base.budget import Budget
from deepfid.base.digits import percent
from deepfid.base.doubts import Doubt, announce
from deepfid.base.errors import InputError, naming_memory, suggest
from deepfid.base.limits import share, whole_number
from deepfid.base.seeds import stream
from deepfid.formula.column_model import ColumnModel
from deepfid.formula.curve import CurveModel
from deepfid.frames.columns import Columns
from deepfid.models.family_model import FamilyModel
from deepfid.results.factors.analysis import Analysis
from deepfid.results.limits.confidence import Ends
from deepfid.results.limits.failures import Failures
from deepfid.results.limits.limits import Limits
from deepfid.results.limits.points import Group, Points
from deepfid.results.limits.predictive import Replicas, Sample
from deepfid.results.plots.shown import Shown
from deepfid.results.summary import check_level

Side = Literal["both", "lower", "upper"]
SIDES = {"both": (-1, 1), "lower": (-1,), "upper": (1,)}
MOST_FUTURE = 10**6
_MOST_DRAWS = 20_000  # more would not move the ends of an effect
_EFFECT_DRAWS = Budget(4_000_000, least=500)  # values of u that are kept; each draw costs a few passes
_ENDS = ["median", "lower", "upper"]


class Band(pd.DataFrame):
    """Three columns of numbers, so that a function such as `exp` applies to it whole.

    The kind of interval heads them in print, and `band["interval"]` gives it as in any other table.
    """

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key == "interval" and key not in self.columns:
            return pd.Series(self.columns.name, self.index, name=key)
        return super().__getitem__(key)


class Limited(Shown):
    """The part of `Fit` that gives bands and limits, for a formula or a family.

    `at` is a table of the predictors or, if there is just one, its values. By default it is the data, and for
    a family it is left out. Limits are on the scale of the formula's left side, and successes are shares of
    the trials. Each table says whether its `interval` is "fiducial" or "calibrated".

    With random effects, `group` is "known" for those that `at` names, "new" for one not yet seen, or
    "population" for effects of zero. By default it is "known" if `at` names groups, and otherwise
    "population" for the curve and "new" for observations.
    """

    @property
    @abstractmethod
    def _analysis(self) -> Analysis: ...

    @naming_memory()
    def confidence_band(
        self,
        at: Columns | ArrayLike | None = None,
        level: float = 0.9,
        group: Group | None = None,
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Where the true curve lies: at each row of `at` or, if `simultaneous`, at all of them together.

        Examples:
            >>> rows = {"t": [0, 1, 2, 3], "y": [1.0, 3.1, 4.9, 7.0]}
            >>> fit = deepfid.fit_curve("y ~ a + b*t", rows, draws=1000, scale=0.12)
            >>> fit.confidence_band([0, 1.5, 3], simultaneous=True)["upper"].round(1).tolist()
            [1.2, 4.1, 7.2]
        """
        points = self._points(at, False, group, "population")
        ends = self._limits.confidence(points, share("level", level), bool(simultaneous))
        table = self._table(points.index, points.within_range, ends, level, "the curve")
        return table if simultaneous else self._as_band(table)

    @naming_memory()
    def prediction_band(
        self,
        at: Columns | ArrayLike | None = None,
        level: float = 0.9,
        group: Group | None = None,
        *,
        future: int = 1,
        side: Side = "both",
    ) -> pd.DataFrame:
        """Limits that hold all of the next `future` observations, at each row of `at`.

        `side` may be "lower" or "upper", and the other end is then that of all possible values.

        Examples:
            >>> fit = deepfid.fit_family("normal", [9.8, 10.1, 10.0, 10.3, 9.8], draws=500)
            >>> fit.prediction_band(level=0.95, future=4, side="upper")["upper"].round(1).tolist()
            [10.8]
        """
        points, sides = self._points(at, True, group, "new"), _sides(side)
        future = whole_number("future", future, 1, MOST_FUTURE)
        ends = self._limits.prediction(points, share("level", level), future, len(sides) == 2)
        table = self._table(points.index, points.within_range, ends, level, "a new value", sides)
        table = _with_grades(table, points.family.grades)
        return self._as_band(table) if future == 1 and len(sides) == 2 else table

    @naming_memory()
    def tolerance_band(
        self,
        at: Columns | ArrayLike | None = None,
        content: float = 0.95,
        level: float = 0.95,
        side: Side = "both",
        group: Group | None = None,
    ) -> pd.DataFrame:
        """Limits that hold at least the share `content` of all observations, with the confidence `level`.

        With random effects they hold that share over all groups, unless a given `at` names groups.

        Returns:
            `lower`, `upper` and `interval`, at each row of `at`. `side` is as for a prediction.

        Examples:
            >>> fit = deepfid.fit_family("normal", [9.8, 10.1, 10.0, 10.3, 9.8], draws=500)
            >>> fit.tolerance_band(content=0.9, level=0.95).round(1).to_dict("records")
            [{'lower': 9.1, 'upper': 10.9, 'interval': 'fiducial'}]
        """
        if at is None and group is None and self._family_model.latent_size:
            group = "new"
        points, sides = self._points(at, True, group, "new"), _sides(side)
        ends = self._limits.tolerance(points, share("content", content), share("level", level), sides)
        table = self._table(points.index, points.within_range, ends, level, "the tolerance limit", sides)
        return _with_grades(table, points.family.grades).drop(columns="median")

    @naming_memory()
    def failures_by(
        self, horizon: float | Sequence[float], level: float = 0.9, side: Side = "both"
    ) -> pd.DataFrame:
        """How many of the units that are still running will fail by the age `horizon`, or by each of several.

        Returns:
            `running`, which counts those that are younger, `median`, `lower`, `upper` and `interval`.

        Examples:
            >>> hours, failed = [3, 5, 8, 9, 9, 9], [1, 1, 1, 0, 0, 0]
            >>> fit = deepfid.fit_family("exponential", hours, event=failed, draws=500, calibrate=False)
            >>> fit.failures_by(12)[["running", "lower", "upper"]].to_numpy().tolist()
            [[3.0, 0.0, 2.0]]
        """
        failures, sides = Failures(self._family_model, self._analysis.data[0], horizon), _sides(side)
        ends = self._limits.failures(failures, share("level", level), len(sides) == 2)
        index = pd.Index(failures.horizons, name="horizon")
        table = self._table(
            index, lambda x: x.clip(0, failures.running[:, None]), ends, level, "the number", sides
        )
        table.insert(0, "running", failures.running)
        return table

    def _announced(self, answer: tuple[pd.DataFrame, Sequence[Doubt]]) -> pd.DataFrame:
        table, doubts = answer
        announce(doubts)
        table.attrs["warnings"] = [doubt.to_dict() for doubt in dict.fromkeys(doubts)]
        return table

    @property
    def _family_model(self) -> FamilyModel:
        if not isinstance(self.model, FamilyModel):
            remedy = "For a simulator, derive the quantity that you need, such as a quantile."
            raise InputError("Bands and limits need the fit of a formula or a family.", remedy)
        return self.model

    def _points(self, at: Any, noise: bool, group: Group | None, usual: Group) -> Points:
        model = self._family_model
        if at is not None or group is not None:
            raise InputError("A family has no predictors and no groups.", "Leave them out, and write level=.")
        assert isinstance(model, ColumnModel)
        if model.family.grades and not noise:
            raise InputError("The grades of one column have no curve.", "Derive a share from their cuts.")
        if noise and len(set(model.trials or ())) > 1:
            remedy = "Fit a formula such as y ~ p with a column of trials, and give that column in `at`."
            raise InputError("The trials differ, so those of a new observation are not known.", remedy)
        return Points(model.without_entry(), pd.DataFrame(index=[0]), noise)

    @cached_property
    def _limits(self) -> Limits:
        analysis, model = self._analysis, self._family_model
        assert analysis.likelihood is not None
        sample = partial(Sample, analysis.likelihood, analysis.data[0], rng=stream(self.seed, "effects"))
        few = analysis.theta[: min(_EFFECT_DRAWS.items(model.latent_size or 1), _MOST_DRAWS)]
        is_doubted = bool(self.calibrated) or any(doubt.code == "uncalibrated" for doubt in self.warnings)
        return Limits(analysis, sample(analysis.theta), sample(few), Replicas(analysis, is_doubted))

    def _table(
        self,
        index: pd.Index,
        within_range: Callable[[np.ndarray], np.ndarray],
        ends: Ends,
        level: float,
        subject: str,
        sides: tuple[int, ...] = (-1, 1),
    ) -> pd.DataFrame:
        """An end that was not asked for is that of all possible values."""
        is_asked, is_undefined = np.isin([-1, 1], sides), np.isnan(ends.table).any(1)
        values = within_range(np.where([True, *is_asked], ends.table, [0, -math.inf, math.inf]))
        table = pd.DataFrame(values, index, _ENDS).mask(is_undefined[:, None].repeat(3, 1))
        is_open = np.full((len(index), 2), is_asked & ends.is_open)
        doubts = [*_undefined(is_undefined), *_unbounded(is_open, subject, level), *ends.doubts]
        doubts += [] if ends.is_exact else check_level(level, self.effective_draws)
        return self._announced((table.assign(interval=ends.kind), doubts))

    def _as_band(self, table: pd.DataFrame) -> pd.DataFrame:
        if not isinstance(self.model, CurveModel):
            return table
        band = Band(table[_ENDS].rename_axis(columns=table["interval"].iloc[0]))
        band.attrs = table.attrs
        return band


def _sides(side: str) -> tuple[int, ...]:
    if not isinstance(side, str) or side not in SIDES:
        raise InputError(f"There is no side {side!r}.", suggest(str(side), SIDES))
    return SIDES[side]


def _with_grades(table: pd.DataFrame, grades: Sequence[str]) -> pd.DataFrame:
    """With their labels in place of their numbers, if the observations are grades."""
    for end in _ENDS if grades else ():
        table[end] = pd.Categorical.from_codes(table[end].fillna(-1).astype(int), grades, ordered=True)
    return table


def _undefined(is_undefined: np.ndarray) -> list[Doubt]:
    message = (
        f"At {is_undefined.sum():,} of {len(is_undefined):,} points the curve is inestimable, as in an empty "
        "cell, or undefined for some draws, so the band is NaN."
    )
    return [Doubt("not-finite", message, "Ask for points inside the formula's domain.")] * bool(
        is_undefined.any()
    )


def _unbounded(is_open: np.ndarray, subject: str, level: float) -> list[Doubt]:
    if not is_open.any():
        return []
    sides = " or ".join(
        side for side, some in zip(("below", "above"), is_open.any(0).ravel(), strict=True) if some
    )
    where = f" at {is_open.any(1).sum():,} of {len(is_open):,} points" * (len(is_open) > 1)
    message = (
        f"At {percent(level)}, the data do not limit {subject} from {sides}{where}, so that end is left open."
    )
    return [
        Doubt(
            "unbounded", message, "Quote only an end that the data set. It takes more data to place the rest."
        )
    ]
