"""x = mu + sigma * (exp(xi * z) - 1) / xi, where z is Gumbel for maxima and exponential for excesses."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.families.continuous import InNoise, Transformed, above_zero, gumbel_moments
from deepfid.families.derivatives import Derivatives, argument_pairs
from deepfid.families.family import ABOVE_ZERO, UNBOUNDED
from deepfid.families.standard import EXPONENTIAL, GUMBEL
from deepfid.families.support import Support

_SERIES_BELOW = 0.01  # where the first term that the series leaves out is below rounding error
_SERIES_TERMS = 7
_SUPPORT_MARGIN = 2  # on the least scale that holds the data, so that none starts at the support's edge


class Extreme(Transformed):
    """xi > 0 is a heavy upper tail."""

    has_edge = True

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        mu, sigma, xi = values
        # expm1(u) / u is 0 / 0 at xi = 0, and its derivatives cancel near there; the series does neither.
        u = xi * z
        near = u.abs() < _SERIES_BELOW
        far = torch.where(near, 1.0, u)
        series = 1 + u / 2 * (1 + u / 3 * (1 + u / 4 * (1 + u / 5 * (1 + u / 6 * (1 + u / 7)))))
        return mu + sigma * z * torch.where(near, series, far.expm1() / far)

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return values[0], values[1].log(), values[2]

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """Infinite beyond the end of the support."""
        excess, xi = (x - arguments[0]) * (-arguments[1]).exp(), arguments[2]
        product = xi * excess
        z = product.clamp_min(-1).log1p() / xi.where(xi != 0, 1.0)
        if not (xi == 0).any():
            return z
        # The series equals the limit at xi = 0, and has its first two derivatives.
        product = product.nan_to_num(0, 0, 0)
        return z.where(xi != 0, excess * (1 - product / 2 + product * product / 3))

    def log_stretch(self, x: Tensor, z: Tensor, *arguments: Tensor) -> Tensor:
        return (arguments[1] + arguments[2] * z).masked_fill(z.isinf(), math.inf)

    def chain_rule(self, x: Tensor, z: Tensor, in_noise: InNoise, *arguments: Tensor) -> Derivatives:
        return _composed(in_noise, _noise_derivatives(x, z, *arguments))

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        z, xi = self.noise_of(x, *arguments), arguments[2]
        noise, (first, second) = _noise_derivatives(x, z, *arguments), self.standard.derivatives(z)
        log = self.standard.log_density(z) - self.log_stretch(x, z, *arguments)
        _, gradient, curvatures = _composed(InNoise(log, first - xi, second), noise)
        # The stretch, log sigma + xi * z, also depends on those two at fixed z.
        added: Sequence[Tensor | int] = 0, 0, 2 * noise.first[2], 0, noise.first[0], noise.first[1]
        curvatures = [part + more for part, more in zip(curvatures, added, strict=True)]
        return Derivatives(log, (gradient[0], gradient[1] - 1, gradient[2] - z), curvatures)

    def least_starts(self, x: np.ndarray, starts: Mapping[str, float]) -> dict[str, float]:
        """The support is xi * (mu - x) < sigma."""
        return {"sigma": float(_SUPPORT_MARGIN * (starts["xi"] * (starts.get("mu", 0.0) - x)).max())}

    def regular_ranges(self, rows: int, free: Sequence[str]) -> dict[str, tuple[float, float]]:
        """The likelihood is infinite with the support's end on the largest value, once xi < -1.

        With a free location, so it is with that end on the least value, once xi > n - 1.
        """
        return {"xi": (-1.0, (rows - 1) / 2 if "mu" in free else math.inf)}


def _noise_derivatives(x: Tensor, z: Tensor, mu: Tensor, log_sigma: Tensor, xi: Tensor) -> Derivatives:
    """Of z = excess * g(u), where g(u) = log(1 + u) / u and u = xi * excess."""
    precision = (-log_sigma).exp()
    excess = (x - mu) * precision
    u = xi * excess
    inverse = 1 / (1 + u)
    # Near u = 0 the closed form of g'' cancels, and its series does not.
    series = torch.zeros_like(u)
    for power in range(_SERIES_TERMS, 0, -1):
        series = power * (power + 1) / (power + 2) - u * series
    closed = (2 * (u.log1p() / u - inverse) / u - inverse * inverse) / u
    g_second = series.where(u.abs() < _SERIES_BELOW, closed)
    minus_g_first = (inverse * inverse + u * g_second) / 2
    in_mu, in_scale, square = -precision * inverse, -excess * inverse, excess * excess
    diagonal = xi * in_mu * in_mu, in_scale * inverse, -square * excess * g_second
    mixed = in_mu * inverse, -in_mu * in_scale, -in_scale * in_scale
    return Derivatives(z, (in_mu, in_scale, -square * minus_g_first), diagonal + mixed)


def _composed(outer: InNoise, noise: Derivatives) -> Derivatives:
    pairs = zip(noise.second, argument_pairs(range(3)), strict=True)
    second = [outer.first * part - outer.second * noise.first[i] * noise.first[j] for part, (i, j) in pairs]
    return Derivatives(outer.log, [outer.first * part for part in noise.first], second)


class GeneralizedExtreme(Extreme):
    name = "gev"
    column_parameters, column_bounds = ("mu", "sigma", "xi"), (UNBOUNDED, ABOVE_ZERO, UNBOUNDED)

    def __init__(self) -> None:
        super().__init__(GUMBEL)

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        """At xi = 0 the support has no end, so it holds any data."""
        return *gumbel_moments(x), 0.0


class GeneralizedPareto(Extreme):
    """Of excesses, so mu is 0."""

    name, aliases, support = "gpd", ("genpareto", "generalized_pareto"), Support.POSITIVE
    column_parameters, column_bounds = ("sigma", "xi"), (ABOVE_ZERO, UNBOUNDED)

    def __init__(self) -> None:
        super().__init__(EXPONENTIAL)

    def column_values(self, *parameters: Tensor) -> Sequence[Tensor]:
        sigma, xi = parameters
        return sigma.new_zeros(1), sigma, xi

    def column_stand_ins(self, shown: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return above_zero(shown)

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return x.mean(), 0.0
