"""Early rejection: a lower bound on a proposal's distance that costs no simulation.

The residual r(z) = f(z, g(x, z)) - x is regressed on z over a data set's pilot proposals, r(z) ~ A z + b.
With `error` the most by which |A z + b| overstated the distance |r(z)| there, a proposal is inverted only if

    |A z + b| <= eps + MARGIN * error.

Those that pass still face Algorithm 1's own test, so the target is unchanged unless an acceptable proposal is
stopped. That is watched for in two ways. Accepted proposals should leave the outer part of the margin empty,
and a fixed share of all proposals passes whatever its prediction. One accepted proposal beyond
eps + TRUSTED * error refutes the screen: all that it let through is discarded, and it is widened.

A residual that is far from linear has a large error, and then nothing is screened.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepfid.methods.afc.inverse import Inverse

# Millions of proposals reach further than the pilot's did, so twice its worst error is still expected.
TRUSTED = 2.0
# The band from TRUSTED to here is as wide as that error, so accepted proposals cannot cross it unseen.
MARGIN = 3.0
# One proposal in this many passes regardless. Inverting those costs about half as much as drawing all.
AUDIT = 64
# The least error, as a share of eps, so that rounding cannot refute an exact fit.
LEAST_ERROR = 0.01
# A screen that passes more than this share saves too little to be worth having.
MOST_PASSING = 0.5
# Fewer pilot proposals than this, in all or for each coefficient, would understate the error.
FEWEST_PROPOSALS = 500
FEWEST_PER_COEFFICIENT = 20


@dataclass(frozen=True)
class Prediction:
    """|A z + b| for noise z (N, n). `coefficients` is [A b], rotated to have at most n + 1 rows."""

    coefficients: Tensor

    @classmethod
    def fit(cls, inverse: Inverse, row: int, z: Tensor, theta: Tensor) -> "Prediction | None":
        """None if the distance is not the length of a smooth residual, or the inverse is cheap already."""
        model = inverse.model
        applies = (
            model.distance is None and model.structure.gradients is not None and inverse.kind != "closed"
        )
        if not applies or len(z) < max(FEWEST_PROPOSALS, FEWEST_PER_COEFFICIENT * (z.shape[1] + 1)):
            return None
        residuals = model.summarise(inverse.simulate(z, theta)) - model.summarise(inverse.x[row : row + 1])
        terms = torch.cat([z, torch.ones_like(z[:, :1])], 1)
        fitted = torch.linalg.solve_ex(terms.T @ terms, terms.T @ residuals).result
        return cls(torch.linalg.qr(fitted.T, mode="r").R)

    def __call__(self, z: Tensor) -> Tensor:
        return torch.addmm(self.coefficients[:, -1:], self.coefficients[:, :-1], z.T).square_().sum(0).sqrt_()


@dataclass(frozen=True)
class Screen:
    predict: Prediction
    eps: float
    error: float
    pilot: np.ndarray  # the predictions for the pilot's proposals

    @classmethod
    def calibrate(
        cls, predict: Prediction, predicted: np.ndarray, distances: np.ndarray, eps: float
    ) -> "Screen | None":
        """None if it would stop too little, or a pilot proposal was invalid: those must all be counted."""
        if not (np.isfinite(predicted).all() and np.isfinite(distances).all() and math.isfinite(eps)):
            return None
        error = max(float((predicted - distances).max()), LEAST_ERROR * eps)
        return cls(predict, eps, error, predicted)._if_useful()

    @property
    def limit(self) -> float:
        return self.eps + MARGIN * self.error

    @property
    def passing(self) -> float:
        """The share of proposals that pass, going by the pilot."""
        return 1 / AUDIT + (1 - 1 / AUDIT) * float((self.pilot <= self.limit).mean())

    def passes(self, z: Tensor) -> Tensor:
        passed = self.predict(z) <= self.limit
        passed[::AUDIT].fill_(True)
        return passed

    def refuted_by(self, predicted: float) -> bool:
        """Whether an accepted proposal with this prediction shows that others may have been stopped."""
        return predicted > self.eps + TRUSTED * self.error

    def widened(self, predicted: float) -> "Screen | None":
        """With the error that this accepted proposal showed, which at least doubles it."""
        return replace(self, error=predicted - self.eps)._if_useful()

    def _if_useful(self) -> "Screen | None":
        return self if self.passing <= MOST_PASSING else None
