"""The likelihood rho(z) / |det A|, at the z that solves f(z, theta) = x, where A = df/dz is diagonal.

It is the fiducial density without its Jacobian factor. With B = df/dtheta, z' = -B / A and
v = d/dtheta log |dz/dx|, its score is the sum of z' dlog(rho)/dz + v over the observations. The information
is taken as the sum of w z' z' + v v, which is Gauss-Newton's for normal noise, where w = 1.
"""

from functools import partial

import torch
from torch import Tensor

from deepfid.likelihood.interface import Expansion, Generated
from deepfid.likelihood.probed.density import chunk_rows
from deepfid.likelihood.probed.noise_solver import solve_each, solve_noise
from deepfid.models.derivatives import at_each, linearize, linearize_both
from deepfid.models.differentiate import gradient
from deepfid.models.model import Model
from deepfid.models.probing.traces import is_linear
from deepfid.numerics.linalg import log_or_nothing, log_volume, total

AT_MEDIAN = 1e-7  # in noise spreads: so near the median, a secant from it shows only rounding
# Steps in z for the mixed derivative d2f/dz dtheta. They are longer where the gradients are less accurate.
NOISE_STEP = {"automatic": 1e-6, "stepwise": 3e-5, "finite": 1e-3}
CURVED_COST = 5  # solving for the noise takes about this many times the work of the rest


class SeparateNoise(Generated):
    """One noise value for each observation. Linearity in the noise is checked at `theta` (K, p)."""

    def __init__(self, model: Model, theta: Tensor) -> None:
        super().__init__(model)
        noise = model.noise
        self.affine = model.structure.affine and is_linear(model, theta)
        self.median_score = gradient(noise.log_prob, noise.median, None)[1]
        self.smooth = not noise.has_kink
        runs = 1 if model.structure.gradients == "automatic" else len(model.names)
        self.cost = float(model.size * (len(model.names) + 2) * runs * (1 if self.affine else CURVED_COST))

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        rows = chunk_rows(self.model) // 2 + 1
        warm_starts = [None] * len(data.split(rows)) if noise is None else noise.split(rows)
        parts = list(map(self._expand, data.split(rows), theta.split(rows), warm_starts))
        return parts[0] if len(parts) == 1 else Expansion.joined(parts)

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        z = (solve_noise if self.affine else solve_each)(self.model, data, theta)
        return linearize(self.model, z, theta)[1]

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return log_volume(self.data_jacobian(data, theta, standard_error))

    def _expand(self, x: Tensor, theta: Tensor, warm_start: Tensor | None) -> Expansion:
        noise = self.model.noise
        terms = self._affine_terms(x, theta) if self.affine else self._monotone_terms(x, theta, warm_start)
        z, dx_dz, minus_dz, minus_v = terms
        log_noise, noise_score = gradient(noise.log_prob, z, None)
        # The weight w is the secant of the noise's score from the median, as in reweighted least squares.
        # A row at a kink would get so much weight that no step could move it off.
        distance = (z - noise.median).abs().clamp_min((0 if self.smooth else 1) * noise.spread)
        by_secant = (distance > AT_MEDIAN * noise.spread) & noise.independent
        weights = ((self.median_score - noise_score).abs() / distance).where(by_secant, noise.spread**-2)
        score = -total(torch.addcmul(minus_v, minus_dz, noise_score[:, None]))
        information = torch.baddbmm(minus_v @ minus_v.mT, minus_dz * weights[:, None], minus_dz.mT)
        return Expansion(log_or_nothing(total(log_noise - dx_dz.abs().log())), score, information, z)

    def _affine_terms(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """z, A, -z' and -v, for data that are linear in their noise."""
        low, high = self.model.noise.median, self.model.noise.upper_point
        ends = low.expand_as(x), high.expand_as(x)
        both = at_each(self.model, partial(linearize, self.model), ends, theta)
        (base, jacobian), (raised, raised_jacobian) = both
        rise = raised - base
        share, minus_v = (x - base) / rise, (raised_jacobian - jacobian) / rise[:, None]
        minus_dz = torch.addcmul(jacobian / rise[:, None], minus_v, share[:, None]) * (high - low)
        return torch.addcmul(low, share, high - low), rise / (high - low), minus_dz, minus_v

    def _monotone_terms(
        self, x: Tensor, theta: Tensor, warm_start: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The same for any monotone observations, from the derivatives at z and just beside it."""
        model, z = self.model, solve_each(self.model, x, theta, warm_start)
        # Towards the median, so as to stay inside the noise's support.
        kind = "stepwise" if model.structure.stepwise else str(model.structure.gradients)
        step = (NOISE_STEP[kind] * model.noise.spread).copysign(model.noise.median - z)
        both = at_each(model, partial(linearize_both, model), [z, z + step], theta)
        (_, jacobian, dx_dz), (_, near_jacobian, near_dx_dz) = both
        minus_dz = jacobian / dx_dz[:, None]
        return z, dx_dz, minus_dz, (near_jacobian / near_dx_dz[:, None] - minus_dz) / step[:, None]
