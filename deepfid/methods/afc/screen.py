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


def predict(coefficients: Tensor, z: Tensor) -> Tensor:
    """|A z + b| for noise z (N, n)."""
    return torch.addmm(coefficients[:, -1:], coefficients[:, :-1], z.T).square_().sum(0).sqrt_()


@dataclass(frozen=True)
class Screen:
    coefficients: Tensor  # [A b], rotated to have at most n + 1 rows
    eps: float
    error: float
    pilot: np.ndarray  # the predictions for the pilot's proposals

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
        return cls(coefficients, eps, error, predicted)._if_useful()

    @property
    def limit(self) -> float:
        return self.eps + MARGIN * self.error

    @property
    def passing(self) -> float:
        """The share of proposals that pass, going by the pilot."""
        return 1 / AUDIT + (1 - 1 / AUDIT) * float((self.pilot <= self.limit).mean())

    def passes(self, z: Tensor) -> Tensor:
        passed = predict(self.coefficients, z) <= self.limit
        passed[::AUDIT].fill_(True)
        return passed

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
