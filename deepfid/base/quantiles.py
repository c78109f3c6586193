"""Quantiles of equally weighted draws."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deepfid.base.limits import share


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of an equal-tailed interval."""
    tail = (1 - share("level", level)) / 2
    return tail, 1 - tail


def quantiles(values: np.ndarray, probabilities: Sequence[float] | np.ndarray) -> np.ndarray:
    """`np.quantile` along the first axis, except that infinite draws keep their rank and do not give NaN."""
    # One sort along a contiguous axis is several times faster than np.quantile's partitions.
    ordered = np.array(values.T, order="C")
    ordered.sort()
    position = np.asarray(probabilities) * (len(values) - 1)
    below, above = (ordered.take(move(position).astype(int), -1) for move in (np.floor, np.ceil))
    with np.errstate(invalid="ignore", over="ignore"):
        between = below + (position % 1) * (above - below)
        if math.isfinite(between.sum() + ordered[..., -1].sum()):  # as nearly always, and at half the cost
            return between.T
    result = np.where(np.isfinite(between), between, ordered.take(position.round().astype(int), -1))
    return np.where(np.isnan(ordered[..., -1:]), np.nan, result).T


def confidence_curve(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values t, and the level |2 F(t) - 1| of the equal-tailed interval that ends at each."""
    far = np.array([tail for tail in (1e-5, 5e-5, 1e-4, 2e-4, 5e-4, 1e-3) if tail * len(values) >= 1])
    probabilities = np.concatenate([far, np.arange(1, 500) / 500, 1 - far[::-1]])
    return quantiles(values, probabilities), np.abs(2 * probabilities - 1)


def largest_gap(first: ArrayLike, second: ArrayLike) -> float:
    """The Kolmogorov-Smirnov distance: the most by which two samples' distribution functions differ."""
    samples = [np.sort(np.asarray(values)) for values in (first, second)]
    below = [np.searchsorted(sample, np.concatenate(samples), "right") / len(sample) for sample in samples]
    return float(np.abs(below[0] - below[1]).max())
