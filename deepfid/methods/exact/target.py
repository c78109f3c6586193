"""The fiducial densities r(theta) of D data sets (Theorem 1), in coordinates u where each is near N(0, I).

Points u (D, p, S) are whitened at the peak. Where a noise scale is unknown, the other parameters spread in
proportion to it, and the density is a funnel; the coordinates stretch with that scale to undo this.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from deepfid.base.seeds import Random
from deepfid.likelihood.locating.peak import Peak, free_log_density, width_at
from deepfid.methods.exact.rto_map import NoiseLinearizer
from deepfid.models.derivatives import linearize
from deepfid.models.model import Model
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.linalg import diagonal

FUNNEL_STEP = 0.1  # a difference step in a log scale; it can be long, as a log width is nearly linear in it
LARGEST_LOG_VARIANCE = 30.0  # the stretching stops here, short of overflow
OFF_PEAK = 0.3  # widths from the peak at which to test for symmetry, since the peak itself may be at zero
SAME_LOG_DENSITY = 1e-9  # a mirror image differs in log density by rounding alone

# The log density (D, S), for data (D, ...) at free coordinates (D, S, p).
Density = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Target:
    model: Model
    density: Density
    x: Tensor
    peak: Peak
    stretched: Tensor  # (D, p): 1 for the parameters that spread with the scales, else 0
    funnel: Tensor  # (D, p): how fast their log spread grows with each scale's free coordinate
    mirrored: Tensor  # (D, p): the peak's sign for parameters whose sign makes no difference, else 0

    @classmethod
    def of(cls, model: Model, x: Tensor, peak: Peak) -> "Target":
        jacobian = linearize(model, model.noise.median.expand_as(x), model.space.from_free(peak.centre))[1]
        scales = (jacobian == 0).all(2) & model.space.lower.isfinite()
        stretched, funnel = (~scales).double(), torch.zeros_like(peak.centre)
        for column in (scales.any(0) & ~scales.all()).nonzero()[:, 0].tolist():
            moved = peak.centre.clone()
            moved[:, column] += FUNNEL_STEP
            growth = (diagonal(width_at(model, x, moved)) / diagonal(peak.root)).log()
            funnel[:, column] = (growth * stretched).sum(1) / stretched.sum(1) / FUNNEL_STEP
        funnel = funnel.nan_to_num(0, 0, 0).clamp(0, 1) * scales
        density = partial(free_log_density, model)
        mirrored = mirror_signs(model.space, partial(density, x), peak)
        return cls(model, density, x, peak, stretched, funnel, mirrored)

    @classmethod
    def mixed(cls, model: Model, density: Density, x: Tensor, peak: Peak, growth: Tensor) -> "Target":
        """For any other density. `growth` (D, p, p) is the share of each variance that each scale moves."""
        mirrored = mirror_signs(model.space, partial(density, x), peak)
        return _Mixed(model, density, x, peak, growth[..., 0], growth, mirrored)

    @property
    def observations(self) -> int:
        return self.model.size

    @property
    def freedom(self) -> Tensor:
        return torch.full_like(self.peak.log_density, self.model.size - len(self.model.names))

    def only(self, rows: Tensor) -> "Target":
        shape = (self.stretched[rows], self.funnel[rows], self.mirrored[rows])
        return type(self)(self.model, self.density, self.x[rows], self.peak.only(rows), *shape)

    def free(self, points: Tensor) -> Tensor:
        """(D, S, p)"""
        return self.peak.centre[:, None] + self._stretch(points.mT @ self.peak.root.mT, 1)

    def whiten(self, free: Tensor) -> Tensor:
        shifts = self._stretch(free - self.peak.centre[:, None], -1)
        return torch.linalg.solve_triangular(self.peak.root, shifts.mT, upper=True)

    def log_stretch(self, free: Tensor) -> Tensor:
        """(D, S): the log determinant of the stretching."""
        growth = (free - self.peak.centre[:, None]) @ self.funnel[..., None]
        return growth[..., 0] * self.stretched.sum(1, keepdim=True)

    def linearizer(self) -> NoiseLinearizer:
        return NoiseLinearizer(self.model, self.x, self.peak)

    def log_density_at(self, points: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        free = self.free(points)
        log_density = self.density(self.x, free) + self.log_stretch(free)
        log_density = log_density - self.peak.log_density[:, None]
        return unmirrored(log_density, free, self.mirrored), self.model.space.from_free(free)

    def _stretch(self, shifts: Tensor, power: int) -> Tensor:
        if not self.funnel.any():
            return shifts
        return shifts * (1 + (shifts @ (power * self.funnel[..., None])).expm1() * self.stretched[:, None])


class _Mixed(Target):
    """Each parameter's variance is a sum of components, one for each scale, as for a mean over groups."""

    def log_stretch(self, free: Tensor) -> Tensor:
        return self._variances(free - self.peak.centre[:, None]).log().sum(2) / 2

    def _stretch(self, shifts: Tensor, power: int) -> Tensor:
        return shifts * self._variances(shifts) ** (power / 2)

    def _variances(self, shifts: Tensor) -> Tensor:
        return 1 + (2 * shifts).clamp(max=LARGEST_LOG_VARIANCE).expm1() @ self.funnel.mT


def mirror_signs(space: Bounds, density: Callable[[Tensor], Tensor], peak: Peak) -> Tensor:
    """(D, p): the peak's sign for each unbounded parameter in which the density is even, else 0.

    A scale with no bound has such a mirror image below zero, and the draws keep to the peak's side.
    """
    flips = 1 - 2 * torch.eye(peak.centre.shape[1], dtype=torch.float64)
    point = peak.centre + OFF_PEAK * peak.root.sum(2)
    logs = density(torch.cat([point[:, None], point[:, None] * flips], 1))
    symmetric = (logs[:, 1:] - logs[:, :1]).abs() < SAME_LOG_DENSITY
    return (symmetric & ~space.has_bound) * peak.centre.sign()


def unmirrored(log_density: Tensor, free: Tensor, signs: Tensor) -> Tensor:
    """The log density, with minus infinity on the mirrored side."""
    if not signs.any():
        return log_density
    return log_density.where((free * signs[:, None] >= 0).all(2), -torch.inf)
