"""The fiducial densities r(theta) of D data sets (Theorem 1), in coordinates u where each is near N(0, I).

Points u (D, p, S) are whitened at the peak. Where a noise scale is unknown, the other parameters spread in
proportion to it, and the density is a funnel; the coordinates stretch with that scale to undo this.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from deepfid.base.seeds import Random
from deepfid.likelihood.locating.peak import Peak
from deepfid.methods.batch import Batch
from deepfid.methods.exact.importance.sampled import Linearizer, size_class
from deepfid.methods.exact.importance.weighted import Weighted
from deepfid.models.model import Model
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.linalg import diagonal, total

MOST_GROWTH = 0.95  # the most of a variance that can go with latent scales; the rest stays as they vanish
FUNNEL_STEP = 0.1  # a difference step in a log scale; it can be long, as a log width is nearly linear in it
LARGEST_LOG_VARIANCE = 30.0  # the stretching stops here, short of overflow
OFF_PEAK = 0.3  # widths from the peak at which to test for symmetry, since the peak itself may be at zero
SAME_LOG_DENSITY = 1e-9  # a mirror image differs in log density by rounding alone

# The log density (D, S), for data (D, ...) at free coordinates (D, S, p).
Density = Callable[[Tensor, Tensor], Tensor]
RootAt = Callable[[Tensor], Tensor]  # a root (D, p, p) of the inverse information, at free coordinates (D, p)


@dataclass(frozen=True)
class Target:
    """Each parameter's variance is a sum of components, one for each scale, as for a mean over groups."""

    space: Bounds
    density: Density
    linearizer_of: Callable[[Tensor, Peak], Linearizer] | None  # only where the data fix the noise
    observations: int
    x: Tensor
    sizes: Tensor  # (D,): the numbers of observations
    growth: Tensor  # (D, p, p): the share of each parameter's variance that goes with each scale
    mirrored: Tensor  # (D, p): the peak's sign for parameters whose sign makes no difference, else 0
    peak: Peak

    @classmethod
    def of(
        cls,
        batch: Batch,
        density: Density,
        peak: Peak,
        growth: Tensor,
        linearizer_of: Callable[[Tensor, Peak], Linearizer] | None = None,
    ) -> "Target":
        space, sizes = batch.model.space, torch.tensor([model.size for model in batch.models])
        mirrored = mirror_signs(space, partial(density, batch.data), peak)
        if mirrored.any():
            mirrored = mirrored * _is_even(batch.model)
        return cls(
            space,
            density,
            linearizer_of,
            size_class(batch.model.size),
            batch.data,
            sizes,
            growth,
            mirrored,
            peak,
        )

    @property
    def freedom(self) -> Tensor:
        return self.sizes - self.peak.centre.shape[1]

    def only(self, rows: Tensor) -> Self:
        parts = {name: getattr(self, name)[rows] for name in ("x", "sizes", "growth", "mirrored")}
        return replace(self, peak=self.peak.only(rows), **parts)

    def free(self, points: Tensor) -> Tensor:
        """(D, S, p)"""
        return self.peak.centre[:, None] + self._stretch(points.mT @ self.peak.root.mT, 1)

    def whiten(self, free: Tensor) -> Tensor:
        shifts = self._stretch(free - self.peak.centre[:, None], -1)
        return torch.linalg.solve_triangular(self.peak.root, shifts.mT, upper=True)

    def log_stretch(self, free: Tensor) -> Tensor:
        """(D, S): the log determinant of the stretching."""
        if not self.growth.any():
            return free.new_zeros(free.shape[:2])
        return total(self._variances(free - self.peak.centre[:, None]).log()) / 2

    def linearizer(self) -> Linearizer:
        assert self.linearizer_of is not None
        return self.linearizer_of(self.x, self.peak)

    def usable(self, weighted: Weighted) -> Weighted:
        return weighted

    def log_density_at(self, points: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        free = self.free(points)
        log_density = self.density(self.x, free) + self.log_stretch(free)
        log_density = log_density - self.peak.log_density[:, None]
        return unmirrored(log_density, free, self.mirrored), self.space.from_free(free)

    def _stretch(self, shifts: Tensor, power: int) -> Tensor:
        return shifts * self._variances(shifts) ** (power / 2) if self.growth.any() else shifts

    def _variances(self, shifts: Tensor) -> Tensor:
        log_variances = (2 * shifts).clamp(-LARGEST_LOG_VARIANCE, LARGEST_LOG_VARIANCE)
        return 1 + log_variances.expm1() @ self.growth.mT


def common_growth(root_at: RootAt, peak: Peak, scales: Tensor) -> Tensor:
    """`Target.growth` with the `scales` (D, p) of the rows' own noise.

    All other parameters get one rate, since stretching them unequally would turn a thin ridge among them.
    """
    rates = _growth_rates(root_at, diagonal, peak, scales)
    common = (rates.sum(1, keepdim=True) / (~scales).sum(1)[:, None, None]).nan_to_num(0)
    return shares_within(common.clamp_min(0) * ~scales[..., None], 1.0)


def separate_growth(root_at: RootAt, peak: Peak, scales: Tensor) -> Tensor:
    """The same with scales of latent noise, on which each parameter depends in its own way."""
    rates = _growth_rates(root_at, partial(torch.norm, dim=2), peak, scales)
    return shares_within(rates.clamp_min(0), MOST_GROWTH)


def shares_within(growth: Tensor, most: float) -> Tensor:
    """Scaled down wherever the shares of one variance sum to more than `most`."""
    return growth / (growth.sum(-1, keepdim=True) / most).clamp_min(1)


def _growth_rates(root_at: RootAt, widths: Callable[[Tensor], Tensor], peak: Peak, scales: Tensor) -> Tensor:
    """(D, p, p): the derivative of each other parameter's log width in each scale's free coordinate."""
    rates = torch.zeros_like(peak.root)
    for column in (scales.any(0) & ~scales.all()).nonzero()[:, 0].tolist():
        moved = peak.centre + FUNNEL_STEP * (torch.arange(scales.shape[1]) == column)
        rates[..., column] = (widths(root_at(moved)) / widths(peak.root)).log() / FUNNEL_STEP
    return rates.nan_to_num(0, 0, 0) * ~scales[..., None] * scales[:, None]


def mirror_signs(space: Bounds, density: Callable[[Tensor], Tensor], peak: Peak) -> Tensor:
    """(D, p): the peak's sign for each unbounded parameter in which the density is even, else 0.

    A scale with no bound has such a mirror image below zero, and the draws keep to the peak's side.
    Symmetric data can mimic one, which the caller must rule out.
    """
    flips = 1 - 2 * torch.eye(peak.centre.shape[1], dtype=torch.float64)
    point = peak.centre + OFF_PEAK * peak.root.sum(2)
    logs = density(torch.cat([point[:, None], point[:, None] * flips], 1))
    symmetric = (logs[:, 1:] - logs[:, :1]).abs() < SAME_LOG_DENSITY
    return (symmetric & ~space.has_bound) * peak.centre.sign()


@torch.inference_mode(False)  # Else autograd could not use what the model keeps from this run.
def _is_even(model: Model) -> Tensor:
    """(p,): whether a sign leaves the median data as they are. Centred data can mimic that for a mean."""
    start = model.space.start
    far = (start.abs() + model.space.typical.clamp_min(1)).diag_embed()
    points = torch.cat([start.where(far == 0, far), start.where(far == 0, -far)])
    points = points.where(~model.space.has_bound, start)
    above, below = model.run(model.noise.median.expand(len(points), -1), points).chunk(2)
    return torch.isclose(above, below, rtol=SAME_LOG_DENSITY, atol=0, equal_nan=True).all(1)


def unmirrored(log_density: Tensor, free: Tensor, signs: Tensor) -> Tensor:
    """The log density, with minus infinity on the mirrored side."""
    if not signs.any():
        return log_density
    return log_density.where((free * signs[:, None] >= 0).all(2), -torch.inf)
