"""The laws to which a joint statistic is referred. Each statistic is a size, on the scale of a normal score.

The largest of several t statistics is R max_j |a_j'u|, for unit vectors a_j in k dimensions, a uniform
direction u, and an independent R^2 / k that follows the F law. So its tail is a mean of F tails over u.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
import torch

from deepfid.intervals.bootstrap import TIE

DIRECTIONS = 2**14  # quasi-random; they give Tukey's critical values to about four digits
BINS = 256  # of the largest projection, within each of which the F tail is all but linear
FAR_TAIL = 1e-5  # few directions reach further, so Bonferroni's bound is used there
RANK = 1e-10  # a smaller eigenvalue of a correlation matrix is rounding error
FEWEST_BEYOND = 10  # simulations, for their share to be taken as the tail
HALVINGS, LARGEST = 45, 1e6  # in the search for a critical value


class Law(ABC):
    @abstractmethod
    def tail(self, statistic: float) -> float:
        """The chance of a larger statistic."""

    def critical(self, level: float) -> float:
        """The statistic whose tail is 1 - level."""
        low, high = 0.0, math.asinh(LARGEST)
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.tail(math.sinh(middle)) > 1 - level else (low, middle)
        return math.sinh(high)


class Length(Law):
    """The length of a standard normal vector, over an estimate of its scale with `error_df` of freedom."""

    def __init__(self, dimensions: int, error_df: float = math.inf) -> None:
        self.dimensions, self.error_df = dimensions, error_df

    def tail(self, statistic: float) -> float:
        return float(self.tails(np.asarray(statistic)))

    def tails(self, lengths: np.ndarray) -> np.ndarray:
        from scipy.special import chdtrc, fdtrc

        if math.isinf(self.error_df):
            return chdtrc(self.dimensions, lengths**2)
        return fdtrc(self.dimensions, self.error_df, lengths**2 / self.dimensions)


class LargestT(Law):
    """The largest in size of t statistics with this `covariance`: Tukey's and Dunnett's laws among them."""

    def __init__(self, covariance: np.ndarray, error_df: float = math.inf) -> None:
        deviations = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
        vectors = axes[:, variances > RANK] * np.sqrt(variances[variances > RANK])
        largest = np.abs(vectors @ _directions(vectors.shape[1])).max(0)
        bins = (largest * BINS).astype(int)
        counts = np.bincount(bins)
        self.projections = np.bincount(bins, largest)[counts > 0] / counts[counts > 0]
        self.weights, self.count = counts[counts > 0] / len(largest), len(vectors)
        self.radius, self.single = Length(vectors.shape[1], error_df), Length(1, error_df)

    def tail(self, statistic: float) -> float:
        single = self.single.tail(statistic)
        mean = float(self.weights @ self.radius.tails(statistic / self.projections))
        return min(max(mean, single, FAR_TAIL), self.count * single, 1.0)


class Simulated(Law):
    """The share of `statistics` beyond, with ties counting half. The observed one is one more of its kind.

    Where few lie beyond, the large-sample `reference` takes over, stretched to meet the simulations.
    """

    def __init__(self, statistics: np.ndarray, reference: Law) -> None:
        self.statistics, self.reference = np.sort(statistics[~np.isnan(statistics)]), reference
        self.last_resolved = float(self.statistics[-FEWEST_BEYOND])
        self.least_share = self._share(self.last_resolved)
        self.stretch = max(self.last_resolved / reference.critical(1 - self.least_share), 1.0)

    def tail(self, statistic: float) -> float:
        if statistic <= self.last_resolved + TIE:
            return self._share(statistic)
        return min(self.reference.tail(statistic / self.stretch), self.least_share)

    def error(self, p: float) -> float:
        """The Monte Carlo standard error of a tail. One that is extrapolated is good only to its order."""
        return min(math.sqrt(p * (1 - p) / len(self.statistics)), p)

    def _share(self, statistic: float) -> float:
        beyond = len(self.statistics) - np.searchsorted(self.statistics, statistic + np.array([-TIE, TIE]))
        return float((beyond.mean() + 0.5) / (len(self.statistics) + 1))


class Heaviest(Law):
    """Whichever of the laws has the largest tail."""

    def __init__(self, *laws: Law) -> None:
        self.laws = laws

    def tail(self, statistic: float) -> float:
        return max(law.tail(statistic) for law in self.laws)


@lru_cache(maxsize=4)
def _directions(dimensions: int) -> np.ndarray:
    """(dimensions, DIRECTIONS): the same unit vectors every time."""
    engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0)
    normal = torch.special.ndtri(engine.draw(DIRECTIONS, dtype=torch.float64) + 2.0**-32)
    return (normal / normal.norm(dim=1, keepdim=True)).T.numpy()
