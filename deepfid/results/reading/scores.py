"""How far one unknown's readings lie above the curve at a trial x, as a normal score.

At the true x and theta, z = Phi^-1(F(y)) is standard normal for each reading, and so is Z = sum(z) / sqrt(k)
for k of them. The score is Phi^-1 of the mean of Phi(Z) over the draws, so that it holds both the curve's
uncertainty and the readings' noise. For a line with normal noise, that mean is Fieller's t probability.

Counts are added up first, as their sum keeps their family. A count or a rounded value takes the middle of
its step in F. A limit counts only against those x that would give values beyond it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from deepfid.base.budget import Budget
from deepfid.base.errors import InputError
from deepfid.families.family import Family
from deepfid.families.special import normal_cdf
from deepfid.formula.curve import Curve
from deepfid.models.noise import Noise
from deepfid.results.reading.trials import ROUNDING, SearchRange
from deepfid.results.reading.unknowns import Unknown

FARTHEST = 37.0  # a score whose tail still has a floating-point value
FEW_DRAWS = 128  # tell which trial values are far from any end
STEP = 1e-3  # of the standards' range: shows which way the curve leaves them
VALUES = Budget(1_000_000)  # draws times readings times trial values at once


class Stretch(NamedTuple):
    """At some rising `x` (G,), the `factors` (G, 2) by which calibration moves the two critical scores."""

    x: np.ndarray
    factors: np.ndarray

    def undone(self, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The scores that may be held against the usual critical value."""
        below, above = (np.interp(x, self.x, side) for side in self.factors.T)
        return scores / np.where(scores < 0, below, above)


class Scores:
    """`theta` (N, p) and `u` are as `Curve.values` takes them."""

    def __init__(
        self,
        curve: Curve,
        theta: np.ndarray,
        u: Tensor | None,
        unknown: Unknown,
        search: SearchRange,
        stretch: Stretch | None = None,
    ) -> None:
        self.stretch = stretch
        self.curve, self.theta, self.u, self.unknown, self.search = curve, theta, u, unknown, search
        self.family, self.count = curve.noise_spec.family, len(unknown.rows)
        self.left_censored, self.right_censored = np.isinf(unknown.ends).any(0).tolist()
        self.ends = torch.from_numpy(np.where(np.isinf(unknown.ends), unknown.ends[:, ::-1], unknown.ends))
        if self.family.discrete:
            self._check_counts()
        # Each draw's curve at an edge of the standards, and a step outside it.
        self.leaving = {
            side: self._values(edge + side * STEP * search.span * np.arange(2), slice(None))[0][..., 0]
            for side, edge in search.edges.items()
        }

    def __call__(self, x: np.ndarray, few: bool = False) -> np.ndarray:
        """For trial values (G,). NaN where most draws have no curve, or one that the noise does not allow."""
        draws = slice(None, None, max(len(self.theta) // FEW_DRAWS, 1) if few else 1)
        step = VALUES.items(len(self.theta[draws]) * self.count)
        parts = [self._scores(x[first : first + step], draws) for first in range(0, len(x), step)]
        least, most = 0 if self.right_censored else -FARTHEST, 0 if self.left_censored else FARTHEST
        scores = torch.cat(parts).clamp(least, most).numpy()
        return scores if self.stretch is None else self.stretch.undone(x, scores)

    def central(self, x: np.ndarray) -> np.ndarray:
        """(G,): the curve of the first reading, for the draw that lies nearest to the medians."""
        theta, rows = self._middle, self.unknown.at(x).iloc[:: self.count]
        mean = self.curve.mean(theta, rows, None if self.u is None else self.u.median(0, keepdim=True).values)
        return mean[0].where(self.family.allows(mean[0]), math.nan).numpy()

    def on_curve(self, x: float) -> "Scores":
        """The same for readings that lie exactly on the curve at x."""
        values = self._values(np.array([x]), slice(None))
        simulated = self.family.generate(Noise(self.family.noise(self.count)).median, *values)
        ends = simulated[:, 0].nanmedian(0).values[:, None].repeat(1, 2).numpy()
        return Scores(
            self.curve, self.theta, self.u, self.unknown._replace(ends=ends), self.search, self.stretch
        )

    def agreement(self, x: float) -> float:
        """The p-value of the scatter among the replicates, against the noise at x."""
        if self.count < 2 or self.left_censored or self.right_censored:
            return 1.0
        z = normal_scores(self.family, self.ends, self.family.link(*self._values(np.array([x]), slice(None))))
        squares = (z - z.mean(2, keepdim=True)).square().sum(2)
        return float(torch.special.gammaincc(squares.new_tensor(self.count - 1) / 2, squares / 2).nanmean())

    @cached_property
    def _middle(self) -> np.ndarray:
        ranks = self.theta.argsort(0).argsort(0) / len(self.theta)
        return self.theta[[np.abs(ranks - 0.5).max(1).argmin()]]

    def _scores(self, x: np.ndarray, draws: slice) -> Tensor:
        values, ends = self._values(x, draws), self.ends
        means = values[0][..., 0]
        if self.family.discrete:
            values, ends = self.family.values_of_sum(*values), ends.sum(0, keepdim=True)
        joint = normal_scores(self.family, ends, self.family.link(*values)).sum(2) / math.sqrt(len(ends))
        for side, edge in self.search.edges.items():
            # A draw that has come back past its value at the edge is on another branch, as after a pole.
            start, outside = self.leaving[side][draws].split(1, 1)
            back = (means - start) * (outside - start).sign() < -ROUNDING * start.abs()
            joint = joint.masked_fill(back & torch.from_numpy(side * x > side * edge), math.nan)
        scores = _from_tails(normal_cdf(joint).nanmean(0), normal_cdf(-joint).nanmean(0))
        return scores.where(joint.isnan().double().mean(0) < 0.5, math.nan)

    def _check_counts(self) -> None:
        rows, noise_spec, data = self.unknown.rows, self.curve.noise_spec, self.curve.data
        if self.family.has_trials:
            anywhere = self.search.standards[:1]
            noise_spec.check_successes(rows, self.ends[:, 0], self._values(anywhere, slice(1))[1].flatten())
        numbers, labelled = self.curve.needs(noise=False)
        columns = dict.fromkeys([*numbers, *labelled, *data.roles.groups])
        conditions = rows[[name for name in columns if name in rows]]
        if not self.family.sums_unlike_rows and len(unlike := conditions.columns[conditions.nunique() > 1]):
            raise InputError(
                f"The counts of unknown {self.unknown.label} differ in {unlike[0]!r}, so they do not add up.",
                "Read them off as separate unknowns.",
            )

    def _values(self, x: np.ndarray, draws: slice) -> list[Tensor]:
        """Each (N, G, k)."""
        u = None if self.u is None else self.u[draws]
        values = self.curve.values(self.theta[draws], self.unknown.at(x), u, check=False)
        return [value.unflatten(1, (len(x), self.count)) for value in values]


def normal_scores(family: Family, ends: Tensor, arguments: tuple[Tensor, ...]) -> Tensor:
    """Phi^-1(F), in the middle of each step of F, for finite `ends` (k, 2)."""
    lower, upper = ends.T
    if not family.discrete and torch.equal(lower, upper):
        if family.has_normal_scores:
            return family.noise_of(lower, *arguments).clamp(-FARTHEST, FARTHEST)
        points = [lower]
    else:
        points = [family.before(lower), upper]
    below, above = (
        torch.stack([tail(point, *arguments).exp() for point in points]).mean(0)
        for tail in (family.log_cdf, family.log_sf)
    )
    return _from_tails(below, above).clamp(-FARTHEST, FARTHEST)


def _from_tails(below: Tensor, above: Tensor) -> Tensor:
    """The normal score, from the smaller of the two tails, which has not lost its digits."""
    return ndtri(below).where(below < above, -ndtri(above))
