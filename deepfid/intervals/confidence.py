"""A calibrated confidence curve, and what is read from it: sets and their errors at any level, p-values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from statistics import NormalDist
from typing import ClassVar

import numpy as np

from deepfid.base.quantiles import tails

NORMAL = NormalDist()
LEVEL_SCORE = 0.06  # a confidence this near one half may be one half: two Monte Carlo errors
CURVE_SCORE = 3.3  # the curve is drawn out to the 99.9% interval
RULE_OF_THREE = 3  # a tail that none of n draws reaches is taken to be under 3 / n
RESOLVED = 0.1  # simulations beyond an end; with fewer, they say nothing of where it lies


def resolved_score(simulations: int) -> float:
    """The furthest confidence, as a normal score, on which this many simulations have any bearing."""
    return -NORMAL.inv_cdf(RESOLVED / max(simulations, 1))


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The confidence at rising trial `values`, as normal `scores`. A value given twice marks a jump.

    Beyond the last value on each side, out to `limits`, the confidence stays as it is there.
    """

    values: np.ndarray
    scores: np.ndarray
    limits: tuple[float, float]
    estimate: float  # of maximum likelihood
    simulations: int  # at each trial value; 0 for r*
    refits: int
    failed: int
    may_vanish: bool = False  # the spread of latent noise, for which zero is an ordinary answer
    # Where the simulations of a learned estimator end, if that and not the data cuts the curve off.
    lower_edge: float = math.nan
    upper_edge: float = math.nan

    kind: ClassVar[str] = "calibrated"

    @property
    def method(self) -> str:
        """One of "r*", "bootstrap", and "learned" for a model with no likelihood."""
        return "bootstrap" if self.refits else "learned" if self.simulations else "r*"

    def pieces(self, level: float) -> list[tuple[float, float]]:
        """The confidence set: usually one interval, two for a ratio, and none if no value suits the data."""
        score = NORMAL.inv_cdf(tails(level)[1])
        pieces = self._within(score)
        # A curve that hovers at the level is not cut in two by the noise of the simulation.
        for low, high in self._within(score + 2 * self._score_error(level)):
            inside = [piece for piece in pieces if low <= piece[0] <= high]
            if len(inside) > 1:
                pieces = sorted(
                    [*(piece for piece in pieces if piece not in inside), (inside[0][0], inside[-1][1])]
                )
        return pieces

    def interval(self, level: float) -> tuple[float, float]:
        """The least interval that holds the set. For an empty set, the value that comes nearest."""
        return self._hull(NORMAL.inv_cdf(tails(level)[1]))

    @property
    def median(self) -> float:
        """The value that is as often above the truth as below it, or a limit if none is."""
        pieces = self._within(LEVEL_SCORE) or [self._hull(0.0)]
        low, high = min(pieces, key=lambda piece: max(piece[0] - self.estimate, self.estimate - piece[1]))
        reached = {low, high}.intersection(self.limits)
        if len(reached) == 2:
            return self.estimate
        return reached.pop() if reached else (low + high) / 2

    def errors(self, level: float) -> tuple[float, float]:
        """The Monte Carlo standard error of each end. Infinite where another seed might leave it open."""
        score, error = NORMAL.inv_cdf(tails(level)[1]), self._score_error(level)
        ends = zip(self._hull(score + error), self._hull(max(score - error, 0.0)), strict=True)
        low, high = (0.0 if wide == narrow else abs(wide - narrow) / 2 for wide, narrow in ends)
        return low, high

    @property
    def effective(self) -> float:
        """The number of draws that would resolve the tails as far as this curve does."""
        return self.simulations or RULE_OF_THREE / NORMAL.cdf(max(self.scores[0], -self.scores[-1]))

    def sides(self, value: float) -> tuple[float, float]:
        """The confidence that the quantity is at most `value`, and at least. Zero if it is not resolved."""
        below = self.confidence(value)
        if not self.simulations:
            return below * (value >= self.values[0]), (1 - below) * (value <= self.values[-1])
        return below * (below > 1 / self.simulations), (1 - below) * (1 - below > 1 / self.simulations)

    def one_sided(self, alternative: str) -> "Calibrated":
        """The curve to test against "greater" or "less": every solution on the null side must fail."""
        if self.method != "learned":
            return self
        if alternative == "greater":
            return replace(self, scores=np.maximum.accumulate(self.scores))
        return replace(self, scores=np.minimum.accumulate(self.scores[::-1])[::-1])

    def confidence(self, value: float) -> float:
        """The p-value of the hypothesis that the quantity is at most `value`."""
        return NORMAL.cdf(float(np.interp(value, self.values, self.scores)))

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Values, and the level of the interval that ends at each."""
        shown = np.flatnonzero(np.abs(self.scores) < max(CURVE_SCORE, np.abs(self.scores).min() + 1))
        values = self.values[max(shown[0] - 1, 0) : shown[-1] + 2]
        values = np.unique(np.append(values, np.clip(self.median, values[0], values[-1])))
        return values, np.array([abs(2 * self.confidence(value) - 1) for value in values])

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """The ends of the intervals, by the probability of missing on their side."""
        scores = [NORMAL.inv_cdf(min(max(share, 1e-9), 1 - 1e-9)) for share in probabilities]
        if (np.diff(self.scores) > 0).all():  # Each end is then where the curve meets its score.
            ends = np.interp(scores, self.scores, self.values, *self.limits)
            return np.where(np.equal(scores, 0), self.median, ends)
        return np.array([self._hull(abs(score))[score > 0] if score else self.median for score in scores])

    def describe(self) -> str:
        if not self.simulations:
            return "the modified likelihood root r*, which needs no refits to simulated data"
        if not self.refits:
            return (
                f"regressed on unseen simulations, which are worth {self.simulations:,} at each trial value"
            )
        failures = f"{self.failed:,} of {self.refits:,} refits failed"
        return f"{self.simulations:,} data sets at each trial value; {failures}"

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """All as arrays, since JSON has no infinity."""
        return {f"{prefix}/{name}": np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, prefix: str, arrays: Mapping[str, np.ndarray]) -> "Calibrated":
        values, scores, limits, *numbers = (arrays[f"{prefix}/{item.name}"] for item in fields(cls))
        return cls(values, scores, tuple(limits.tolist()), *(number.item() for number in numbers))

    def _score_error(self, level: float) -> float:
        if not self.simulations:
            return 0.0
        tail = tails(level)[0]
        return math.sqrt(tail * (1 - tail) / self.simulations) / NORMAL.pdf(NORMAL.inv_cdf(tail))

    def _hull(self, score: float) -> tuple[float, float]:
        if pieces := self._within(score):
            return pieces[0][0], pieces[-1][1]
        nearest = int(np.abs(self.scores).argmin())
        value = {0: self.limits[0], len(self.values) - 1: self.limits[1]}.get(nearest, self.values[nearest])
        return float(value), float(value)

    def _within(self, score: float) -> list[tuple[float, float]]:
        """The stretches on which the scores lie between -`score` and `score`."""
        values = np.concatenate([self.limits[:1], self.values, self.limits[1:]])
        scores = np.concatenate([self.scores[:1], self.scores, self.scores[-1:]])
        sides = (scores > score).astype(int) - (scores < -score)
        kept = np.flatnonzero((values[:-1] != values[1:]) & (sides[:-1] * sides[1:] != 1))
        if not len(kept):
            return []
        left, right, first, second = values[kept], values[kept + 1], scores[kept], scores[kept + 1]
        with np.errstate(all="ignore"):  # A step that lies within needs no crossing, and may have none.
            low, high = (
                np.where(
                    abs(at) <= score,
                    end,
                    left + (right - left) * (np.copysign(score, at) - first) / (second - first),
                )
                for end, at in ((left, first), (right, second))
            )
        gaps = np.flatnonzero(~(high[:-1] >= low[1:])).tolist()
        return list(
            zip(low[[0, *(gap + 1 for gap in gaps)]].tolist(), high[[*gaps, -1]].tolist(), strict=True)
        )
