"""What equally weighted draws say about one quantity: intervals, confidence curves and p-values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError, suggest
from deepfid.base.limits import share

COLUMNS = ["method", "parameter", "level", "mean", "median", "lower", "upper"]
ALTERNATIVES = ("two-sided", "less", "greater")


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of an equal-tailed interval."""
    tail = (1 - share("level", level)) / 2
    return tail, 1 - tail


def quantiles(values: np.ndarray, probabilities: object) -> np.ndarray:
    """Quantiles along the first axis. Infinite draws keep their rank, where interpolation would give NaN."""
    method = "linear" if np.isfinite(values).all() else "nearest"
    return np.quantile(values, probabilities, axis=0, method=method)  # type: ignore[call-overload]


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
    probabilities = np.arange(1, 500) / 500
    return quantiles(values, probabilities), np.abs(2 * probabilities - 1)


@dataclass(frozen=True)
class PValue:
    """A p-value with its Monte Carlo error. `float(p)` gives the number.

    When no draw lies beyond the null value, `resolved` is false and `value` is an upper bound.
    """

    value: float
    error: float
    resolved: bool
    hypothesis: str

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        if self.resolved:
            return f"p = {self.value:.2g} +- {self.error:.1g} (Monte Carlo) for {self.hypothesis}"
        return f"p < {self.value:.2g} for {self.hypothesis}; more draws would resolve a smaller value"


def p_value(values: np.ndarray, name: str, null: float, alternative: str, effective: float) -> PValue:
    """The fiducial probability of the null side, doubled for a two-sided test.

    With no draw on that side, all that is known is that its probability is below 3 / effective
    (the one-sided 95% bound for no successes), and that bound is returned in place of zero.
    """
    if alternative not in ALTERNATIVES:
        raise InputError(f"The alternative {alternative!r} is not known.", suggest(alternative, ALTERNATIVES))
    if not isinstance(null, int | float | np.number) or not np.isfinite(null):
        raise InputError(f"The null value is {null!r}.", "Give a finite number.")
    below, above = float(np.mean(values <= null)), float(np.mean(values >= null))
    tail, sides, relation = {
        "two-sided": (min(below, above), 2, "="),
        "greater": (below, 1, "<="),
        "less": (above, 1, ">="),
    }[alternative]
    hypothesis = f"{name} {relation} {null:.15g}"
    if tail == 0:
        return PValue(min(1.0, sides * 3 / effective), float("nan"), False, hypothesis)
    return PValue(min(1.0, sides * tail), sides * (tail * (1 - tail) / effective) ** 0.5, True, hypothesis)
