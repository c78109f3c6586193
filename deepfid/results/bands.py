"""Pointwise bands about a fitted curve.

A confidence band holds the true curve at a point: quantiles, over the draws, of the curve there.
A prediction band holds a new observation: quantiles of the curve plus fresh noise. For a straight
line with normal noise both are exactly the classical t intervals.
"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.results.summary import quantiles, tails

# Values held at once, whatever the numbers of rows and draws.
_VALUES = 4_000_000
# Fresh noise makes a prediction band ragged, so few draws are each used several times.
_PREDICTIONS = 12_000


def band(
    values_at: Callable[[np.ndarray, pd.DataFrame], Tensor], theta: np.ndarray, points: pd.DataFrame, level: float
) -> pd.DataFrame:
    """Median and interval, at each row of `points`, of `values_at(theta, points)`: (draws, rows)."""
    low, high = tails(level)
    step = max(1, _VALUES // len(theta))
    parts = [np.empty((0, 3))]
    for first in range(0, len(points), step):
        values = values_at(theta, points.iloc[first : first + step]).numpy()
        parts.append(quantiles(values, [0.5, low, high]).T)
    return pd.DataFrame(np.concatenate(parts), points.index, ["median", "lower", "upper"])


def repeated(theta: np.ndarray, rows: int) -> np.ndarray:
    """The draws, repeated as often as a prediction band at this many rows needs and can afford."""
    wanted = min(_PREDICTIONS, _VALUES // max(rows, 1))
    return np.tile(theta, (math.ceil(max(wanted, 1) / len(theta)), 1))


def thinned(theta: np.ndarray, rows: int) -> np.ndarray:
    """Evenly spaced draws, few enough to evaluate at every row of a large table."""
    return theta[:: math.ceil(len(theta) / max(50, _VALUES // rows))]


def undefined(table: pd.DataFrame) -> list[Doubt]:
    """A band is NaN wherever the curve is undefined for any draw. Say so."""
    count = int(table.isna().any(axis=1).sum())
    message = f"At {count:,} of {len(table):,} points the curve is undefined for some draws, so the band is NaN."
    return [Doubt("not-finite", message, "Ask for points inside the formula's domain.")] if count else []
