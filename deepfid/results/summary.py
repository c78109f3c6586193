"""What a fit says about one quantity, from its draws or its calibration: intervals and p-values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
import pandas as pd

from deepfid.base.digits import percent
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, suggest
from deepfid.base.limits import share
from deepfid.base.quantiles import confidence_curve, quantiles, tails
from deepfid.intervals.confidence import Calibrated
from deepfid.methods.diagnostics import end_errors
from deepfid.models.parameter import Parameter
from deepfid.report.tables import Row
from deepfid.results.open_ends import OpenEnds

ALTERNATIVES = ("two-sided", "less", "greater")
# With fewer effective draws beyond an end, the probability there is not known to within a half.
_FEWEST_BEYOND = 4


@dataclass(frozen=True)
class FiducialMarginal:
    """One quantity's draws that are not NaN, and their effective number, with `Calibrated`'s interface."""

    values: np.ndarray
    effective: float
    open_ends: OpenEnds = (None, None)

    kind: ClassVar[str] = "fiducial"

    def interval(self, level: float) -> tuple[float, float]:
        low, high = quantiles(self.values, tails(level)).tolist()
        least, most = self.open_ends
        return low if least is None else least, high if most is None else most

    def pieces(self, level: float) -> list[tuple[float, float]]:
        return [self.interval(level)]

    def errors(self, level: float) -> tuple[float, float]:
        with np.errstate(invalid="ignore"):  # An infinite end has no error to state.
            low, high = end_errors(self.values[:, None], share("level", level), self.effective)[:, 0]
        least, most = self.open_ends
        return low if least is None else 0.0, high if most is None else 0.0

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Values, and the level of the interval that ends at each. On an open side, all end at the bound."""
        values, levels = confidence_curve(self.values)
        median, (least, most) = levels.argmin(), self.open_ends
        if least is not None:
            values[:median] = least
        if most is not None:
            values[median + 1 :] = most
        return values, levels

    def sides(self, value: float) -> tuple[float, float]:
        below, above = float(np.mean(self.values <= value)), float(np.mean(self.values >= value))
        least, most = self.open_ends  # No value is ruled out on an open side.
        return below if least is None else max(below, 0.5), above if most is None else max(above, 0.5)


Marginal = FiducialMarginal | Calibrated


def summarize(
    samples: pd.DataFrame, marginals: Mapping[str, Marginal], method: str, level: float
) -> list[Row]:
    """The rows of summary.csv. The mean is always that of the draws at which a quantity is defined.

    `marginals` has the quantities whose intervals are not simply quantiles. The rest are taken all at once,
    since a fit for each of many groups comes through here.
    """
    columns, probabilities = np.ascontiguousarray(samples.to_numpy().T), (0.5, *tails(level))
    with np.errstate(invalid="ignore", over="ignore"):
        means = (columns.sum(1) / columns.shape[1]).tolist()
    all_quantiles = quantiles(columns.T, probabilities).T.tolist()
    rows: list[Row] = []
    for name, draws, mean, (median, lower, upper) in zip(samples, columns, means, all_quantiles, strict=True):
        if math.isnan(median):
            defined = draws[~np.isnan(draws)]
            with np.errstate(invalid="ignore", over="ignore"):
                mean = float(defined.mean())
                median, lower, upper = quantiles(defined, probabilities).tolist()
        if (marginal := marginals.get(name)) is not None:
            lower, upper = marginal.interval(level)
        if isinstance(marginal, Calibrated):
            median = marginal.median
        rows.append(
            (method, name, float(level), mean, median, lower, upper, (marginal or FiducialMarginal).kind)
        )
    return rows


def check_level(level: float, effective: float, learned: bool = False) -> list[Doubt]:
    """Doubt a level so high that its ends are little more than the smallest and the largest draw."""
    tail, _ = tails(level)
    if tail * effective >= _FEWEST_BEYOND:
        return []
    more = "more simulations" if learned else f"{round(5 * _FEWEST_BEYOND / tail):,} draws"
    return [
        Doubt(
            "level-too-high",
            f"Fewer than {_FEWEST_BEYOND} effective draws lie beyond each end of a {percent(level)} "
            "interval, so it may be much too short.",
            f"Ask for {more}, or for a lower level.",
        )
    ]


class PValue(float):
    """A p-value: the fiducial probability of the null side, doubled for a two-sided test. It is a float.

    Attributes:
        error: its Monte Carlo standard error.
        hypothesis: the null hypothesis, as text.

    Examples:
        >>> fit = deepfid.fit_family("normal", [9.8, 10.1, 10.0, 10.3, 9.8], draws=1000)
        >>> p = fit.p_value("mu", 10.5, alternative="less")
        >>> p.hypothesis, p < 0.05
        ('mu >= 10.5', True)
    """

    error: float
    hypothesis: str

    def __new__(cls, value: float, error: float = math.nan, hypothesis: str = "") -> "PValue":
        p = super().__new__(cls, min(value, 1.0))
        p.error, p.hypothesis = error, hypothesis
        return p

    @property
    def resolved(self) -> bool:
        """False when no draw lies beyond the null value. The number is then an upper bound."""
        return not math.isnan(self.error)

    def __repr__(self) -> str:
        if self.resolved:
            error = f" +- {self.error:.1g} (Monte Carlo)" if self.error else ""
            return f"p = {self:.2g}{error} for {self.hypothesis}"
        return f"p < {self:.2g} for {self.hypothesis}; more draws would resolve a smaller value"


def check_null(
    name: str, null: float, parameter: Parameter | None, marginal: Marginal, is_bounded: bool = True
) -> None:
    """Refuse a null value that no draw could pass, since any data would then seem to reject it."""
    if not isinstance(null, Real) or not math.isfinite(null):
        raise InputError(f"The null value is {null!r}.", "Give a finite number.")
    low, high = (-math.inf, math.inf) if parameter is None else parameter.interval
    if isinstance(marginal, Calibrated):  # A simulation can be run on the bound itself.
        low, high = marginal.limits
        inside = low <= null <= high
    else:
        inside = low < null < high
    if is_bounded and not inside:
        raise InputError(
            f"{name} = {null:g} is not inside the bounds ({low:g}, {high:g}), so no data could support it.",
            "Test a value between the bounds, or fit again without the bound.",
        )


def p_value(marginal: Marginal, name: str, null: float, alternative: str) -> PValue:
    """The confidence of the null side, doubled for a two-sided test.

    With no draw on that side, all that is known is that its probability is below 3 / effective
    (the one-sided 95% bound for no successes), and that bound is returned in place of zero.
    """
    if alternative not in ALTERNATIVES:
        raise InputError(f"The alternative {alternative!r} is not known.", suggest(alternative, ALTERNATIVES))
    if isinstance(marginal, Calibrated) and alternative != "two-sided":
        marginal = marginal.one_sided(alternative)
    (below, above), effective = marginal.sides(null), marginal.effective
    tail, sides, relation = {
        "two-sided": (min(below, above), 2, "="),
        "greater": (below, 1, "<="),
        "less": (above, 1, ">="),
    }[alternative]
    hypothesis = f"{name} {relation} {null:.15g}"
    if tail == 0:
        return PValue(sides * 3 / effective, math.nan, hypothesis)
    is_simulated = not isinstance(marginal, Calibrated) or marginal.simulations > 0
    return PValue(sides * tail, is_simulated * sides * math.sqrt(tail * (1 - tail) / effective), hypothesis)
