"""One data set's proposals with their importance weights, and whether those can be trusted."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

ENOUGH_ESS = 0.92  # as a share of the draws wanted; Monte Carlo errors are then only 4% larger
HEAVY_TAIL = 0.7  # the Pareto k past which importance sampling converges too slowly to be of use
STANDS_OUT = 12  # the largest weight over a typical one; below this, a high Pareto k may be chance
LARGEST_WEIGHT, MOST_COPIES = 0.002, 6  # one point's weight and copies: small beside a 2.5% tail


@dataclass(frozen=True)
class Weighted:
    theta: np.ndarray  # (S, p)
    log_weights: np.ndarray
    pareto_k: float

    @cached_property
    def weights(self) -> np.ndarray:
        return normalised(self.log_weights)

    @property
    def log_mass(self) -> float:
        """The estimated log normalising constant of the density."""
        best = int(self.log_weights.argmax())
        return float(self.log_weights[best]) - math.log(self.weights[best] * len(self.weights))

    def ess(self, count: int) -> float:
        """The effective size of a resample of `count` draws."""
        return resampled_ess(self.weights, count)

    @property
    def heavy_tailed(self) -> bool:
        """A high Pareto k matters only if the largest weights also stand out from the rest."""
        return self.pareto_k > HEAVY_TAIL and self.weights.max() > STANDS_OUT * np.square(self.weights).sum()

    def is_adequate(self, count: int) -> bool:
        """Whether it gives `count` draws, with no point repeated enough to move the end of an interval."""
        return (
            excess(self.weights, count) < 1
            and self.ess(count) >= ENOUGH_ESS * count
            and not self.heavy_tailed
        )

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Systematic resampling, which repeats a point only if its weight is more than one draw's."""
        edges = self.weights.cumsum()
        chosen = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1], side="right")
        return self.theta[rng.permutation(chosen)]


def excess(weights: np.ndarray, count: int) -> float:
    """The largest weight over the largest that is harmless."""
    return float(weights.max()) / max(LARGEST_WEIGHT, MOST_COPIES / count)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    largest = log_weights.max()
    if not np.isfinite(largest):
        return np.zeros_like(log_weights)
    weights = np.exp(log_weights - largest)
    return weights / weights.sum()


def resampled_ess(weights: np.ndarray, count: int) -> float:
    """Kish's effective size of the copies that systematic resampling is expected to make."""
    expected = weights * count
    whole = np.floor(expected)
    squares = float((whole**2 + (2 * whole + 1) * (expected - whole)).sum())
    return count**2 / squares if squares else 0.0
