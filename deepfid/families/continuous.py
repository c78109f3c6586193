"""What continuous families share: x as a smooth function of standard noise, and the rules for starts."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from deepfid.families.derivatives import Derivatives
from deepfid.families.family import Family, residual_spread
from deepfid.families.links import LOG
from deepfid.families.special import log_difference, magnitude
from deepfid.families.standard import GUMBEL_DEVIATION, NORMAL, Standard
from deepfid.families.support import Support

LARGEST_LOG = 600.0  # a value stays above 0 and finite however wide its distribution
WIDEST_LOG_SPREAD = 20  # a spread of logarithms at which values still stay far from that
LEAST_SHARE = 0.1  # of the responses: the smallest weigh no more than the rest, or one near 0 would decide


class InNoise(NamedTuple):
    """A logarithm, as in `Derivatives`, with the first two derivatives in z."""

    log: Tensor
    first: Tensor
    second: Tensor


class Transformed(Family):
    """x is a smooth function of standard noise. The arguments are a location and a log scale."""

    differentiable = True

    def __init__(self, standard: Standard) -> None:
        self.standard, self.has_kink = standard, standard.has_kink
        self.has_normal_scores = standard is NORMAL

    def noise(self, size: int) -> Distribution:
        zero = torch.zeros(size, dtype=torch.float64)
        return self.standard.distribution(zero, zero + 1)

    @abstractmethod
    def chain_rule(self, x: Tensor, z: Tensor, in_noise: InNoise, *arguments: Tensor) -> Derivatives:
        """The derivatives in the arguments of a function of z, at fixed x."""

    def location_error(self, *arguments: Tensor) -> Tensor:
        return arguments[1].exp()

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        z = self.noise_of(x, *arguments)
        return self.standard.log_density(z) - self.log_stretch(x, z, *arguments)

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (self.standard.log_cdf if self.rising else self.standard.log_sf)(self.noise_of(x, *arguments))

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (self.standard.log_sf if self.rising else self.standard.log_cdf)(self.noise_of(x, *arguments))

    def log_between(self, lower: Tensor, upper: Tensor, *arguments: Tensor) -> Tensor:
        low, high = (
            self.noise_of(x, *arguments) for x in ((lower, upper) if self.rising else (upper, lower))
        )
        return log_difference(self.standard.log_cdf, self.standard.log_sf, low < 0, low, high)

    def cdf_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        z, sign = self.noise_of(x, *arguments), x.new_tensor(1.0 if self.rising else -1.0)
        in_noise = InNoise(self.standard.log_density(z), sign, sign * self.standard.derivatives(z)[0])
        return self.chain_rule(x, z, in_noise, *arguments)


class LocationScale(Transformed):
    """z is a function of x, less the location, over the scale; or minus that, if x falls with z."""

    def chain_rule(self, x: Tensor, z: Tensor, in_noise: InNoise, *arguments: Tensor) -> Derivatives:
        log, first, second = in_noise
        in_location, in_scale = (-arguments[1]).exp() * (-1 if self.rising else 1), -z
        crossed = torch.addcmul(first, z, second)
        curvatures = second * -(in_location * in_location), crossed * in_scale, crossed * in_location
        return Derivatives(log, (first * in_location, first * in_scale), curvatures)

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        z = self.noise_of(x, *arguments)
        in_noise = InNoise(self.standard.log_density(z) - arguments[1], *self.standard.derivatives(z))
        log, (location, scale), second = self.chain_rule(x, z, in_noise, *arguments)
        return Derivatives(log, (location, scale - 1), second)

    def censored_derivatives(self, lower: Tensor, upper: Tensor, *arguments: Tensor) -> Derivatives | None:
        """Values and one-sided limits each have one z, so they need not be sorted by kind."""
        above, below, exact = upper == math.inf, lower == -math.inf, lower == upper
        if not (above | below | exact).all():
            return None
        x, standard = upper.where(below, lower), self.standard
        z = self.noise_of(x, *arguments)
        density, (first, second) = standard.log_density(z), standard.derivatives(z)
        log, hazard = density - arguments[1], torch.zeros_like(z)
        tails = (standard.log_cdf, 1.0), (standard.log_sf, -1.0)
        for rows, (tail, sign) in zip((below, above) if self.rising else (above, below), tails, strict=True):
            if rows.any():
                log_tail = tail(z)
                log = log_tail.where(rows, log)
                hazard = (sign * (density - log_tail).exp()).where(rows, hazard)
        # A limit at the end of the support has an infinite z, and no derivatives.
        second = second.where(exact, hazard * (first - hazard)).nan_to_num(0)
        in_noise = InNoise(log, first.where(exact, hazard), second)
        log, (location, scale), curvatures = self.chain_rule(x, z.nan_to_num(0, 0, 0), in_noise, *arguments)
        return Derivatives(log, (location, scale - exact.to(z.dtype)), curvatures)


class Additive(LocationScale):
    """x = centre + scale * z"""

    is_additive = True

    def __init__(self, standard: Standard) -> None:
        super().__init__(standard)
        self.is_gaussian = standard is NORMAL

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        centre, scale = values
        return centre + scale * z

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return values[0], magnitude(values[1]).log()

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (x - arguments[0]) * (-arguments[1]).exp()

    def log_stretch(self, x: Tensor, z: Tensor, *arguments: Tensor) -> Tensor:
        return arguments[1]

    def quantile_gradient(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        return x.new_ones(()), x - arguments[0]


class Positive(Family):
    """Values above 0, with a log link and a spread in proportion to the curve."""

    support, curve_link, is_lifetime = Support.POSITIVE, LOG, True

    def allows(self, curve: Tensor) -> Tensor:
        return curve > 0

    def stand_ins(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.abs(shown)
        inside = np.maximum(shown, sizes[sizes > 0].min() / 2) if sizes.any() else shown
        return inside, relative_weights(shown, known)

    def column_stand_ins(self, shown: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return above_zero(shown)


class LogLocationScale(Positive, LocationScale):
    """log x has a location and a scale."""

    def log_stretch(self, x: Tensor, z: Tensor, *arguments: Tensor) -> Tensor:
        return x.log() + arguments[1]

    def quantile_gradient(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        return x, x * (x.log() - arguments[0])


def relative_weights(shown: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Weights for least squares, where each row's spread is its scale times the size of its response."""
    sizes = np.abs(shown)
    if sizes.any():
        scales = scales * np.maximum(sizes, np.quantile(sizes[sizes > 0], LEAST_SHARE))
    return (scales.min() / scales) ** 2


def above_zero(x: np.ndarray) -> np.ndarray:
    """With half the least positive value in place of each 0."""
    return np.where(x > 0, x, x[x > 0].min(initial=x.max() or 1.0) / 2)


def log_spread(curve: Tensor, shown: Tensor) -> float:
    """The spread of the residuals on the log scale."""
    return residual_spread(curve[shown > 0].log(), shown[shown > 0].log())


def gumbel_moments(x: np.ndarray) -> tuple[float, float]:
    """The location and the scale of the Gumbel distribution with the data's mean and variance."""
    sigma = (x.std() or 1.0) / GUMBEL_DEVIATION
    return x.mean() - np.euler_gamma * sigma, sigma
