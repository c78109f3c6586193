"""Where a round simulates: a normal distribution in free coordinates, which are logs or logits where bounded.

It is no prior. It decides where the network is accurate and the calibration is known, and nothing else.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import InputError
from deepfid.fae.estimator.settings import Learning
from deepfid.fae.settings import Training
from deepfid.models.model import Model
from deepfid.numerics.bounds import Bounds

# The first spread: nearly uniform between two bounds, a factor of e beside one, twice the start with none.
LOGIT_SPREAD, LOG_SPREAD, PLAIN_SPREAD = 1.7, 1.0, 2.0
WIDER = 4.0  # the next spread over the estimates' uncertainty; the region then shrinks an estimate by a 17th
AMONG = 1.5  # times the spread among several data sets' estimates, so that the furthest is well inside
OFF_CENTRE = 1.2  # in spreads: an estimate this far out may be biased by the region's edge
GROWTH = 10.0  # the factor on an unbounded parameter's spread, while the data lie beyond the region
LOG_GROWTH, MOST_LOG_SPREAD = 1.5, 3.0  # the same on a log scale, where a wide range breaks simulators
SETTLED = 0.6  # the early rounds stop once every direction keeps this share of its width


@dataclass(frozen=True)
class Region:
    """The free coordinates of `bounds` are `centre + factor @ w`, for standard normal w."""

    bounds: Bounds
    centre: Tensor
    factor: Tensor

    @classmethod
    def first(cls, model: Model, learning: Learning) -> "Region":
        """Around the starts, and over the whole of any range that is given."""
        Training(ranges=learning.ranges).check_names(model.names)
        space = model.space
        lower, upper, start = space.lower.clone(), space.upper.clone(), space.start.clone()
        for name, (low, high) in (learning.ranges or {}).items():
            column = model.names.index(name)
            if low < lower[column] or high > upper[column]:
                raise InputError(
                    f"The range of {name}, ({low:g}, {high:g}), goes beyond its bounds.",
                    "Keep it within them.",
                )
            lower[column], upper[column], start[column] = low, high, (low + high) / 2
        bounds = Bounds(lower, upper)
        spread = torch.where(bounds.has_bound, LOG_SPREAD, PLAIN_SPREAD * space.typical)
        spread = spread.where(~(upper - lower).isfinite(), LOGIT_SPREAD)
        return cls(bounds, bounds.to_free(start), spread.diag())

    @property
    def spread(self) -> Tensor:
        return self.factor.norm(dim=1)

    def draw(self, rng: np.random.Generator, count: int) -> Tensor:
        """(count, p) in free coordinates."""
        return self.centre + torch.from_numpy(rng.standard_normal((count, len(self.centre)))) @ self.factor.T

    def whiten(self, free: Tensor) -> Tensor:
        return (free - self.centre) @ self.factor.inverse().T

    def holds(self, free: Tensor) -> Tensor:
        """(N,): whether each row of `free` lies among the central 99.9% or so of the region's draws."""
        count = len(self.centre)
        return self.whiten(free).square().sum(1) < count + 3 * (2 * count) ** 0.5 + 6  # chi-square's point

    def towards(self, centres: Tensor, covariance: Tensor, unlike: bool) -> tuple["Region", bool]:
        """The next round's region, and whether it is much like this one.

        `centres` (D, p) and `covariance` (p, p) are the estimates for the observed data. `unlike` says
        that the data resemble no simulation, so that they may lie beyond the region.
        """
        centre, spread = centres.mean(0), self.spread
        outside = ((centres - self.centre) / spread).abs().quantile(0.9, dim=0) > OFF_CENTRE
        if unlike and outside.any():
            on_log_scale = (LOG_GROWTH * spread).clamp(max=MOST_LOG_SPREAD)
            grown = torch.where(self.bounds.has_bound, on_log_scale, GROWTH * spread)
            return replace(self, centre=centre, factor=grown.where(outside, spread).diag()), False
        offsets = centres - centre
        wanted = WIDER**2 * covariance + AMONG**2 * offsets.T @ offsets / len(centres)
        # No direction may widen, or one that the data say little about would grow without end.
        inverse = self.factor.inverse()
        variances, axes = torch.linalg.eigh(inverse @ wanted @ inverse.T)
        root = self.factor @ axes * variances.clamp(1e-6, 1.0).sqrt()
        settled = bool(variances.min().sqrt() > SETTLED and self.whiten(centre).abs().max() < OFF_CENTRE)
        return replace(self, centre=centre, factor=torch.linalg.qr(root.T).R.T.contiguous()), settled
