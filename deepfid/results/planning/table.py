"""What a plan gives: a row for each size, with the Monte Carlo errors."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from deepfid.base.digits import number
from deepfid.base.doubts import Doubt
from deepfid.report import tables
from deepfid.results.planning.search import Goal
from deepfid.results.studies.records import MEASURED, Records
from deepfid.results.studies.study import binomial_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHARES = ("above", "below", "calibrated")
_STATISTICS = ("power", "length", "coverage", "power_se", "length_se", "coverage_se", *_SHARES)


class StudyPlan(pd.DataFrame):
    """What `plan` returns: a DataFrame with a row for each size. Any part of it is a plain DataFrame.

    The columns are `replicates`, `rows`, `power`, the median `length`, `coverage`, their standard errors as
    `power_se` and so on, and `above`, `below` and `calibrated` as in a coverage study.

    Attributes:
        needed: the least number of replicates that reached the wanted power and length, or None.
        heading: what was simulated and tested, in words.
        warnings: the doubts of each size's study.

    Examples:
        >>> truth = {"mu": 1, "sigma": 1}
        >>> result = deepfid.plan("normal", 1, truth, quantity="mu", level=0.95, length=1.5, datasets=50)
        >>> 8 <= result.needed <= 10  # Student's interval needs 9.
        True
    """

    _metadata = ["needed", "heading", "warnings", "_quantity", "_level", "_goal"]  # noqa: RUF012
    needed: int | None
    heading: str
    warnings: list[Doubt]
    _quantity: str
    _level: float
    _goal: Goal

    def plot(self, *arguments: Any, **options: Any) -> "Figure":
        """Power, length and coverage against the size. With any argument, this is pandas' own `plot`."""
        from deepfid.figures.sweep import plan_plot

        if arguments or options:
            return pd.DataFrame(self).plot(*arguments, **options)
        lines = {"power": self._goal.power, "length": self._goal.length, "coverage": self._level}
        return plan_plot(self, self._quantity, lines, self.needed)

    def as_text(self, warnings: bool = True, *, repeat: bool = True) -> str:
        """The text that printing shows. For `repeat`, see `Fit.describe`."""
        return tables.as_text(self.heading, self._cells(), self.warnings if warnings else [], repeat, left=0)

    def _cells(self) -> tables.Cells:
        return tables.cells_of([_texts(row) for row in self.to_dict("records")])

    def __repr__(self) -> str:
        return self.as_text(repeat=False) if self._has_its_columns() else super().__repr__()

    def _repr_html_(self) -> str:
        if not self._has_its_columns():
            return super()._repr_html_()
        return tables.as_html(self.heading, self._cells(), self.warnings)

    def _has_its_columns(self) -> bool:
        """Once the user has changed them, as by adding a cost, pandas shows the table."""
        return list(self.columns) == ["replicates", "rows", *_STATISTICS]


def row_of(records: Records, level: float, alternative: str | None) -> dict[str, float]:
    """From the records of one quantity. `alternative` is None if there is no test."""
    power = math.nan if alternative is None else records.rejects(level, alternative).mean()
    coverage, (length, length_se) = records.covers(level).mean(), median_length(records, level)
    power_se, coverage_se = binomial_error(np.array([power, coverage]), len(records.draws))
    shares = [cases.mean() for cases in (*records.misses(level), records.calibrated)]
    values = power, length, coverage, power_se, length_se, coverage_se, *shares
    return dict(zip(_STATISTICS, values, strict=True))


def median_length(records: Records, level: float) -> tuple[float, float]:
    """With its standard error. An interval that could not be had counts as open.

    The bootstrap gives lengths only for the first data sets, which then stand for all that used it.
    """
    lengths, bootstrapped = records.lengths(level)[:, 0], records.bootstrapped[:, 0]
    measured = bootstrapped & (np.arange(len(lengths)) < MEASURED)
    weights = np.where(bootstrapped, measured * bootstrapped.sum() / max(measured.sum(), 1), 1.0)
    lengths = np.where(np.isnan(lengths), np.inf, lengths)[weights > 0]
    weights = weights[weights > 0] / weights.sum()
    order = lengths.argsort()
    # The share below the median has a standard error of half this, so these lie four of them apart.
    reach = min(math.sqrt(weights @ weights), 0.499)
    low, median, high = lengths[order][weights[order].cumsum().searchsorted([0.5 - reach, 0.5, 0.5 + reach])]
    return median, (high - low) / 4 if math.isfinite(median) else math.nan


def _texts(row: dict) -> dict[str, str]:
    texts = tables.labels_of(row, "replicates", "rows")
    if not math.isnan(row["power"]):
        texts["power"] = f"{row['power']:.3f} ({row['power_se']:.3f})"
    is_open, error = math.isinf(row["length"]), row["length_se"]
    texts["length"] = "open" if is_open else f"{number(row['length'], 10 * error)} ({number(error)})"
    texts["coverage"] = f"{row['coverage']:.3f} ({row['coverage_se']:.3f})"
    return texts | {name: f"{row[name]:.3f}" for name in _SHARES}
