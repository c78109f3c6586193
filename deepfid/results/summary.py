"""What equally weighted draws say about one quantity: intervals, confidence curves and p-values."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from deepfid.base.digits import percent
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, suggest
from deepfid.base.limits import share
from deepfid.generator.parameter import Parameter

COLUMNS = ["method", "parameter", "level", "mean", "median", "lower", "upper"]
ALTERNATIVES = ("two-sided", "less", "greater")
# With fewer effective draws beyond an end, the probability there is not known to within a half.
_FEWEST_BEYOND = 4


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of an equal-tailed interval."""
    tail = (1 - share("level", level)) / 2
    return tail, 1 - tail


def check_level(level: float, effective: float) -> list[Doubt]:
    """Doubt a level so high that its ends are little more than the smallest and the largest draw."""
    tail, _ = tails(level)
    if tail * effective >= _FEWEST_BEYOND:
        return []
    return [
        Doubt(
            "level-too-high",
            f"Fewer than {_FEWEST_BEYOND} effective draws lie beyond each end of a {percent(level)} "
            "interval, so it may be much too short.",
            f"Ask for {round(5 * _FEWEST_BEYOND / tail):,} draws, or for a lower level.",
        )
    ]


def quantiles(values: np.ndarray, probabilities: Sequence[float] | np.ndarray) -> np.ndarray:
    """`np.quantile` along the first axis, except that infinite draws keep their rank and do not give NaN."""
    # One sort along a contiguous axis is several times faster than np.quantile's partitions.
    ordered = np.array(values.T, order="C")
    ordered.sort()
    place = np.asarray(probabilities) * (len(values) - 1)
    below, above, nearest = (ordered[..., move(place).astype(int)] for move in (np.floor, np.ceil, np.round))
    with np.errstate(invalid="ignore", over="ignore"):
        between = below + (place % 1) * (above - below)
    result = np.where(np.isfinite(between), between, nearest)
    return np.where(np.isnan(ordered[..., -1:]), np.nan, result).T


def summarize(samples: pd.DataFrame, method: str, level: float) -> pd.DataFrame:
    """The rows of summary.csv: one per column of `samples`, over the draws at which it is defined."""
    low, high = tails(level)
    rows = []
    for name, column in samples.items():
        values = column.dropna().to_numpy()
        with np.errstate(invalid="ignore", over="ignore"):
            rows.append((method, name, float(level), values.mean(), *quantiles(values, [0.5, low, high])))
    return pd.DataFrame(rows, columns=COLUMNS)


def confidence_curve(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values t, and the level |2 F(t) - 1| of the equal-tailed interval that ends at each."""
    far = np.array([tail for tail in (1e-5, 5e-5, 1e-4, 2e-4, 5e-4, 1e-3) if tail * len(values) >= 1])
    probabilities = np.concatenate([far, np.arange(1, 500) / 500, 1 - far[::-1]])
    return quantiles(values, probabilities), np.abs(2 * probabilities - 1)


class PValue(float):
    """A p-value, which is a plain number that also knows its Monte Carlo `error`.

    When no draw lies beyond the null value, `resolved` is false and the number is an upper bound.
    """

    error: float
    hypothesis: str

    def __new__(cls, value: float, error: float = math.nan, hypothesis: str = "") -> "PValue":
        p = super().__new__(cls, min(value, 1.0))
        p.error, p.hypothesis = error, hypothesis
        return p

    @property
    def resolved(self) -> bool:
        return not math.isnan(self.error)

    def __repr__(self) -> str:
        if self.resolved:
            return f"p = {self:.2g} +- {self.error:.1g} (Monte Carlo) for {self.hypothesis}"
        return f"p < {self:.2g} for {self.hypothesis}; more draws would resolve a smaller value"


def check_null(name: str, null: float, parameter: Parameter | None) -> None:
    """Refuse a null value that no draw could pass, since any data would then seem to reject it."""
    if not isinstance(null, Real) or not math.isfinite(null):
        raise InputError(f"The null value is {null!r}.", "Give a finite number.")
    low, high = (-math.inf, math.inf) if parameter is None else parameter.interval
    if not low < null < high:
        raise InputError(
            f"{name} = {null:g} is not inside the bounds ({low:g}, {high:g}), so no data could support it.",
            "Test a value between the bounds, or fit again without the bound.",
        )


def p_value(values: np.ndarray, name: str, null: float, alternative: str, effective: float) -> PValue:
    """The fiducial probability of the null side, doubled for a two-sided test.

    With no draw on that side, all that is known is that its probability is below 3 / effective
    (the one-sided 95% bound for no successes), and that bound is returned in place of zero.
    """
    if alternative not in ALTERNATIVES:
        raise InputError(f"The alternative {alternative!r} is not known.", suggest(alternative, ALTERNATIVES))
    below, above = float(np.mean(values <= null)), float(np.mean(values >= null))
    tail, sides, relation = {
        "two-sided": (min(below, above), 2, "="),
        "greater": (below, 1, "<="),
        "less": (above, 1, ">="),
    }[alternative]
    hypothesis = f"{name} {relation} {null:.15g}"
    if tail == 0:
        return PValue(sides * 3 / effective, math.nan, hypothesis)
    return PValue(sides * tail, sides * math.sqrt(tail * (1 - tail) / effective), hypothesis)
