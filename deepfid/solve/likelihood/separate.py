"""The likelihood rho(z) / |det A|, at the z that solves f(z, theta) = x, where A is diagonal.

It is the fiducial density without its last factor. With z' = -B / A and v = d/dtheta log |dz/dx|, its score
is the sum of z' dlog(rho)/dz + v over the observations.
The curvature is taken as the sum of w z' z' + v v, which is Gauss-Newton's for normal noise, where w = 1.
"""

from functools import partial

import torch
from torch import Tensor

from deepfid.generator.derivatives import at_each, linearize, linearize_both
from deepfid.generator.differentiate import gradient
from deepfid.generator.model import Model
from deepfid.numerics.linalg import log_or_nothing, log_volume, total
from deepfid.solve.density import chunk_rows
from deepfid.solve.likelihood.interface import Expansion, Generated
from deepfid.solve.noise_solver import solve_each

SECANT_STEPS = 12  # a root that takes more is left to the bracketing solver
LONGEST = 2.0  # of such a step, in the noise's spread, so that a steep curve does not overflow
SOLVED = 1e-7  # a step this short, in the same unit, leaves an error of about its power 1.6
# For d/dz of the slopes, which differences know less well.
NOISE_STEP = {"automatic": 1e-6, "stepwise": 3e-5, "finite": 1e-3}
CURVED_COST = 5  # solving for the noise takes about this many times the work of the rest


class SeparateNoise(Generated):
    """One noise value for each observation. `theta` (K, p) are typical points, at which lines are checked."""

    def __init__(self, model: Model, theta: Tensor) -> None:
        super().__init__(model)
        noise = model.noise
        self.affine = model.traits.affine and _is_affine(model, theta)
        self.middle_score = gradient(noise.log_prob, noise.median, None)[1]
        self.smooth = not noise.has_kink
        runs = 1 if model.traits.gradients == "automatic" else len(model.names)
        self.cost = float(model.size * (len(model.names) + 2) * runs * (1 if self.affine else CURVED_COST))

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        rows = chunk_rows(self.model) // 2 + 1
        hints = [None] * len(data.split(rows)) if noise is None else noise.split(rows)
        parts = [self._expand(*part) for part in zip(data.split(rows), theta.split(rows), hints, strict=True)]
        return parts[0] if len(parts) == 1 else Expansion(*map(torch.cat, zip(*parts, strict=True)))

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        z = self.expand(data, theta, standard_error).noise if self.affine else self._solve(data, theta, None)
        return linearize(self.model, z, theta)[1]

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return log_volume(self.data_jacobian(data, theta, standard_error))

    def _expand(self, x: Tensor, theta: Tensor, hint: Tensor | None) -> Expansion:
        noise = self.model.noise
        z, stretch, moves, swells = self._lines(x, theta) if self.affine else self._curves(x, theta, hint)
        log_noise, pull = gradient(noise.log_prob, z, None)
        # The score's secant from the median: 1 for normal noise, and reweighted least squares for the rest.
        away = z - noise.median
        if not self.smooth:  # A row at a kink would get so much weight that no step could move it off.
            away = away.abs().maximum(noise.spread)
        weights = ((self.middle_score - pull) / away).where(
            away.abs() > SOLVED * noise.spread, noise.spread**-2
        )
        weights = weights.abs() if noise.independent else noise.spread.expand_as(z) ** -2
        score = -total(torch.addcmul(swells, moves, pull[:, None]))
        information = torch.baddbmm(swells @ swells.mT, moves * weights[:, None], moves.mT)
        return Expansion(log_or_nothing(total(log_noise - stretch.abs().log())), score, information, z)

    def _lines(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """z, A, -z' and -v, for data that are straight lines in their noise."""
        low, high = self.model.noise.median, self.model.noise.upper_point
        ends = low.expand_as(x), high.expand_as(x)
        (base, slopes), (top, top_slopes) = at_each(self.model, partial(linearize, self.model), ends, theta)
        rise = top - base
        share, swells = (x - base) / rise, (top_slopes - slopes) / rise[:, None]
        moves = torch.addcmul(slopes / rise[:, None], swells, share[:, None]) * (high - low)
        return torch.addcmul(low, share, high - low), rise / (high - low), moves, swells

    def _curves(self, x: Tensor, theta: Tensor, hint: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The same for any monotone observations, from the slopes at z and just beside it."""
        model, z = self.model, self._solve(x, theta, hint)
        # Towards the median, so as to stay inside the noise's support.
        kind = "stepwise" if model.traits.stepwise else str(model.traits.gradients)
        step = (NOISE_STEP[kind] * model.noise.spread).copysign(model.noise.median - z)
        both = at_each(model, partial(linearize_both, model), [z, z + step], theta)
        (_, slopes, stretch), (_, near_slopes, near_stretch) = both
        moves = slopes / stretch[:, None]
        return z, stretch, moves, (near_slopes / near_stretch[:, None] - moves) / step[:, None]

    def _solve(self, x: Tensor, theta: Tensor, hint: Tensor | None) -> Tensor:
        """Secant steps from the hint, which are several times cheaper than steps inside a bracket."""
        model, spread = self.model, self.model.noise.spread
        if model.traits.stepwise:
            return solve_each(model, x, theta)
        if (known := model.noise_of(x, theta)) is not None:
            return known
        z = model.noise.median.expand_as(x) if hint is None else hint
        solved, rows = torch.full_like(x, torch.nan), torch.arange(len(x))
        last = z + NOISE_STEP["finite"] * spread
        last_miss = model.run(last, theta) - x
        for _ in range(SECANT_STEPS):
            miss, moved = model.run(z, theta[rows]) - x[rows], (last - z) / spread
            step = (miss * moved / (miss - last_miss)).where(moved.abs() > SOLVED, 0.0)
            last, last_miss, z = z, miss, torch.addcmul(z, step.clamp(-LONGEST, LONGEST), spread)
            size = step.abs().amax(1)
            solved[rows[size <= SOLVED]] = z[size <= SOLVED]
            going = (size > SOLVED).nonzero()[:, 0]
            if not len(going):
                break
            if len(going) < len(rows):
                rows, z, last, last_miss = rows[going], z[going], last[going], last_miss[going]
        lost = (~model.noise.support.contains(solved)).nonzero()[:, 0]
        return solved.index_copy(0, lost, solve_each(model, x[lost], theta[lost])) if len(lost) else solved


def _is_affine(model: Model, theta: Tensor) -> bool:
    """The probe saw straight lines near the start only; near the data they may bend."""
    z = torch.stack([model.noise.at_score(score) for score in (0.0, 1.0, -4.0, 4.0)])[:, None]
    x = model(z, theta)
    line = x[0] + (x[1] - x[0]) * (z[2:] - z[0]) / (z[1] - z[0])
    blur = 64 * model.simulator.rounding * x.abs().amax(0) * ((z[2:] - z[0]) / (z[1] - z[0])).abs()
    return not ((x[2:] - line).abs() > blur).any()
