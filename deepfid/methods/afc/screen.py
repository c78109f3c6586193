"""Early rejection: a lower bound on a proposal's distance that costs no simulation.

The residual r(z) = f(z, g(x, z)) - x is regressed on z over a data set's pilot proposals, r(z) ~ A z + b.
With `error` the most by which |A z + b| overstated the distance |r(z)| there, a proposal is inverted only if

    |A z + b| <= eps + MARGIN * error.

Those that pass still face Algorithm 1's own test, so the target is unchanged unless an acceptable proposal is
stopped. That is watched for in two ways. Accepted proposals should leave the outer part of the margin empty,
and a fixed share of all proposals passes whatever its prediction. One accepted proposal beyond
eps + TRUSTED * error refutes the screen: all that it let through is discarded, and it is widened.

A residual that is far from linear has a large error, and then nothing is screened.

For data that fit badly, drawing the noise is then most of the work. But a proposal can pass only if the part
of A z + b along b is within the limit. For normal noise that is one normal score, which is drawn first.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepfid.fae.random_source import RandomSource
from deepfid.methods.afc.inverse import Inverse
from deepfid.models.noise import Noise

# Millions of proposals reach further than the pilot's did, so twice its worst error is still expected.
TRUSTED = 2.0
# The band from TRUSTED to here is as wide as that error, so accepted proposals cannot cross it unseen.
MARGIN = 3.0
# One proposal in this many passes regardless.
AUDIT = 64
# The least error, as a share of eps, so that rounding cannot refute an exact fit.
LEAST_ERROR = 0.01
# A screen that passes more than this share saves too little to be worth having.
MOST_PASSING = 0.5
# One score is drawn ahead of the rest if it lets no more than this share through.
MOST_CANDIDATES = 0.25
# Fewer pilot proposals than this, in all or for each coefficient, would understate the error.
FEWEST_PROPOSALS = 500
FEWEST_PER_COEFFICIENT = 20


def predict(coefficients: Tensor, z: Tensor) -> Tensor:
    """|A z + b| for noise z (N, n)."""
    return torch.addmm(coefficients[:, -1:], coefficients[:, :-1], z.T).square_().sum(0).sqrt_()


@dataclass(frozen=True)
class Screen:
    coefficients: Tensor  # [A b], rotated to have at most n + 1 rows
    eps: float
    error: float
    pilot: np.ndarray  # the predictions for the pilot's proposals
    noise: Noise | None = None  # given if one of its scores can be drawn ahead of the rest

    @classmethod
    def fit(
        cls, inverse: Inverse, row: int, z: Tensor, theta: Tensor, distances: np.ndarray, eps: float
    ) -> "Screen | None":
        """From pilot proposals for the data set `row`. None if a screen does not apply, or would not pay."""
        model = inverse.model
        smooth_residual = model.distance is None and model.structure.gradients is not None
        enough = len(z) >= max(FEWEST_PROPOSALS, FEWEST_PER_COEFFICIENT * (z.shape[1] + 1))
        if not (smooth_residual and enough and math.isfinite(eps)) or inverse.kind == "closed":
            return None
        residuals = model.summarise(inverse.simulate(z, theta)) - model.summarise(inverse.x[row : row + 1])
        terms = torch.cat([z, torch.ones_like(z[:, :1])], 1)
        fitted = torch.linalg.solve_ex(terms.T @ terms, terms.T @ residuals).result
        coefficients = torch.linalg.qr(fitted.T, mode="r").R
        predicted = predict(coefficients, z).cpu().numpy()
        if not (np.isfinite(predicted).all() and np.isfinite(distances).all()):
            return None  # Invalid proposals must all be counted, so none may be stopped.
        error = max(float((predicted - distances).max()), LEAST_ERROR * eps)
        # A GPU must know every shape in advance.
        by_score = model.noise.normal and not model.structure.exchangeable and z.device.type == "cpu"
        return cls(coefficients, eps, error, predicted, model.noise if by_score else None)._if_useful()

    @property
    def limit(self) -> float:
        return self.eps + MARGIN * self.error

    @property
    def passing(self) -> float:
        """The share of proposals that pass, going by the pilot."""
        return 1 / AUDIT + (1 - 1 / AUDIT) * float((self.pilot <= self.limit).mean())

    @cached_property
    def half_space(self) -> tuple[Tensor | None, float]:
        """A unit vector of normal scores, and the share of proposals that lie low enough along it to pass."""
        if self.noise is None:
            return None, 1.0
        matrix = self.coefficients[:, :-1]
        offset = self.coefficients[:, -1] + matrix @ self.noise.median
        gradient = (offset / offset.norm()) @ matrix * self.noise.spread
        share = float(torch.special.ndtr((self.limit - offset.norm()) / gradient.norm()))
        return (gradient / gradient.norm(), share) if share <= MOST_CANDIDATES else (None, 1.0)

    def draw(self, source: RandomSource, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Of `count` proposals, those that may pass: their noise, their indices, and whether each passes."""
        audited = torch.zeros(count, dtype=torch.bool, device=source.device)
        audited[::AUDIT].fill_(True)
        direction, share = self.half_space
        if direction is None:
            z, indices = source.noise(count), torch.arange(count, device=source.device)
        else:
            probabilities = source.uniform(count)
            indices = (audited | (probabilities <= share)).nonzero()[:, 0]
            along = torch.special.ndtri(probabilities[indices].clamp(min=1e-300))
            scores = torch.from_numpy(source.rng.standard_normal((len(indices), len(direction))))
            scores.addr_(along - scores @ direction, direction)
            z, audited = source.model.noise.from_normal(scores), audited[indices]
        return z, indices, audited | (predict(self.coefficients, z) <= self.limit)

    def largest(self, z: Tensor, accepted: Tensor) -> Tensor:
        """The largest prediction among the accepted proposals."""
        return predict(self.coefficients, z).where(accepted, 0).max()

    def refuted_by(self, predicted: float) -> bool:
        """Whether an accepted proposal with this prediction shows that others may have been stopped."""
        return predicted > self.eps + TRUSTED * self.error

    def widened(self, predicted: float) -> "Screen | None":
        """With the error that this accepted proposal showed, which at least doubles it."""
        return replace(self, error=predicted - self.eps)._if_useful()

    def _if_useful(self) -> "Screen | None":
        return self if self.passing <= MOST_PASSING else None
