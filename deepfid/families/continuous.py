"""Laws of continuous observations.

Additive    centre + scale * z
Lognormal   median * exp(sigma * z)                    z normal
Weibull     scale * exp(-z / shape)                    z Gumbel, since exp(-z) is exponential
Extreme     mu + sigma * (exp(xi * z) - 1) / xi        z Gumbel for maxima, exponential for exceedances
Gamma       mean / shape * G^-1(Phi(z); shape)         z normal
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from deepfid.families.family import FAR, Family, Slopes
from deepfid.families.special import far_gamma_tail, log_gamma_excess, log_of_tail, normal_cdf, special
from deepfid.families.standard import GUMBEL, NORMAL, Standard, log_complement

_LARGEST_LOG = 600.0  # a value stays above 0 and finite however wide its distribution
_WIDEST = 20  # a spread of logarithms at which values still stay far from that
_SERIES_BELOW = 0.01  # where the first term that the series leaves out is below rounding error


class Transformed(Family):
    """x is a smooth function of standard noise. The arguments are a location and a log scale."""

    differentiable, rising = True, True

    def __init__(self, standard: Standard) -> None:
        self.standard, self.has_kink = standard, standard.has_kink

    def noise(self, size: int) -> Distribution:
        zero = torch.zeros(size, dtype=torch.float64)
        return self.standard.distribution(zero, zero + 1)

    @abstractmethod
    def log_stretch(self, x: Tensor, z: Tensor, *arguments: Tensor) -> Tensor:
        """log |dx/dz|"""

    def units(self, *arguments: Tensor) -> Sequence[Tensor | float]:
        return arguments[1].exp(), 1.0, 1.0

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        z = self.noise_of(x, *arguments)
        return self.standard.log_density(z) - self.log_stretch(x, z, *arguments)

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (self.standard.log_cdf if self.rising else self.standard.log_sf)(self.noise_of(x, *arguments))

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (self.standard.log_sf if self.rising else self.standard.log_cdf)(self.noise_of(x, *arguments))


class LocationScale(Transformed):
    """z is a function of x, less the location, over the scale; or minus that, if x falls with z."""

    def slopes(self, data: Tensor, *arguments: Tensor) -> Slopes | None:
        """By the chain rule through z: for values with one-sided limits, or for ranges alone."""
        standard = self.standard
        if standard.slopes is None:
            return None
        lower, upper = (data, data) if data.ndim == 2 else data.unbind(2)
        above, below, exact = upper == math.inf, lower == -math.inf, lower == upper
        if not (above | below | exact).all():
            return None if exact.any() else self._range_slopes(lower, upper, *arguments)
        z = self.noise_of(lower.where(~below, upper), *arguments)
        density, (first, second) = standard.log_density(z), standard.slopes(z)
        log, ratio = density - arguments[1], torch.zeros_like(z)
        tails = (standard.log_cdf, 1.0), (standard.log_sf, -1.0)
        for rows, (tail, sign) in zip((below, above) if self.rising else (above, below), tails, strict=True):
            if rows.any():
                log = (own := tail(z)).where(rows, log)
                ratio = (density - own).exp_().mul_(sign).where(rows, ratio)
        first, second = first.where(exact, ratio), torch.where(exact, second, ratio * (first - ratio))
        rate = (-arguments[1]).exp() * (-1 if self.rising else 1)
        z = z.nan_to_num(0, 0, 0)
        crossed = torch.addcmul(first, z, second.nan_to_num_(0))
        found = first * rate, -(z * first).add_(exact)
        return Slopes(log, found, (second * -(rate * rate), crossed * -z, crossed * rate))

    def _range_slopes(self, lower: Tensor, upper: Tensor, *arguments: Tensor) -> Slopes:
        """Of log P, where P = F(high) - F(low) moves with each end by the density there."""
        standard, ends = self.standard, (lower, upper) if self.rising else (upper, lower)
        assert standard.slopes is not None
        z = torch.stack([self.noise_of(end, *arguments) for end in ends])
        # Each range is measured from the tail that it lies in, where the CDF keeps its digits.
        in_lower_tail = z[0] < 0
        log = torch.empty_like(z[0])
        for rows, tail, order in (
            (in_lower_tail, standard.log_cdf, (0, 1)),
            (~in_lower_tail, standard.log_sf, (1, 0)),
        ):
            smaller, larger = (tail(z[end][rows]) for end in order)
            log[rows] = larger + log_complement(smaller - larger)
        # The gradient of log P in each end. One at infinity has none.
        gradient = (standard.log_density(z) - log).exp_().nan_to_num_(0)
        gradient[0].neg_()
        z = z.nan_to_num(0, 0, 0)
        bend = (gradient * standard.slopes(z)[0]).nan_to_num_(0)
        shift, stretch, crossed = gradient.sum(0), (gradient * z).sum(0), torch.addcmul(gradient, bend, z)
        rate = (-arguments[1]).exp() * (-1 if self.rising else 1)
        curvatures = (
            (shift * shift - bend.sum(0)) * (rate * rate),
            stretch * stretch - (crossed * z).sum(0),
            (crossed.sum(0) - shift * stretch) * rate,
        )
        return Slopes(log, (shift * rate, -stretch), curvatures)


class Additive(LocationScale):
    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        centre, scale = values
        return centre + scale * z

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return values[0], values[1].abs().log()

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (x - arguments[0]) * (-arguments[1]).exp()

    def log_stretch(self, x: Tensor, z: Tensor, *arguments: Tensor) -> Tensor:
        return arguments[1]

    def moves(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        return x.new_ones(()), x - arguments[0]


class Lognormal(LocationScale):
    inverse_link = "exp"

    def __init__(self, standard: Standard = NORMAL) -> None:
        super().__init__(standard)

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        median, sigma = values
        return median * torch.exp((sigma * z).clamp(-_LARGEST_LOG, _LARGEST_LOG))

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return values[0].log(), values[1].log()

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (x.clamp_min(0).log() - arguments[0]) * (-arguments[1]).exp()

    def log_stretch(self, x: Tensor, z: Tensor, *arguments: Tensor) -> Tensor:
        return x.log() + arguments[1]

    def moves(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        return x, x * (x.log() - arguments[0])

    def usual_range(self, start: float) -> tuple[float, float]:
        return min(start, 1) / FAR, max(start, 1) * _WIDEST


class Weibull(Lognormal):
    rising = False

    def __init__(self) -> None:
        super().__init__(GUMBEL)

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        scale, shape = values
        return scale * torch.exp((-z / shape).clamp(-_LARGEST_LOG, _LARGEST_LOG))

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return values[0].log(), -values[1].log()

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (arguments[0] - x.clamp_min(0).log()) * (-arguments[1]).exp()

    def usual_range(self, start: float) -> tuple[float, float]:
        return min(start, 1) / _WIDEST, max(start, 1) * FAR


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
        bent = xi * excess
        z = bent.clamp_min(-1).log1p() / xi.where(xi != 0, 1.0)
        if not (xi == 0).any():
            return z
        # The series equals the limit at xi = 0, and has its first two derivatives.
        bent = bent.nan_to_num(0, 0, 0)
        return z.where(xi != 0, excess * (1 - bent / 2 + bent * bent / 3))

    def log_stretch(self, x: Tensor, z: Tensor, *arguments: Tensor) -> Tensor:
        return (arguments[1] + arguments[2] * z).masked_fill(z.isinf(), math.inf)


class Gamma(Family):
    """The values are the mean and the shape, and the arguments their logarithms."""

    inverse_link = "exp"

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        mean, shape = values
        z, shape = torch.broadcast_tensors(z, shape)
        unit, upper = torch.empty(z.shape, dtype=z.dtype), z > 0
        for rows, inverse in ((upper, "gammainccinv"), (~upper, "gammaincinv")):
            unit[rows] = special(inverse, shape[rows], normal_cdf(-z[rows].abs()))
        # The mean of a group that lies wholly beyond a limit may run off until it underflows or overflows.
        finite = mean.clamp(math.exp(-_LARGEST_LOG), math.exp(_LARGEST_LOG))
        return finite.where(mean >= 0, math.nan) * unit / shape

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return values[0].log(), values[1].log()

    def units(self, *arguments: Tensor) -> Sequence[Tensor | float]:
        return (-arguments[1] / 2).exp().clamp(max=1), 1.0

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        excess, shape = x.log() - arguments[0], arguments[1].exp()
        return shape * (excess - excess.expm1()) - x.log() + arguments[1] / 2 - log_gamma_excess(shape)

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self._log_tail(x, False, *arguments)

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self._log_tail(x, True, *arguments)

    def _log_tail(self, x: Tensor, upper: bool, log_mean: Tensor, log_shape: Tensor) -> Tensor:
        shape, log_scaled = log_shape.exp(), x.clamp_min(0).log() + (log_shape - log_mean)
        tail = special("gammaincc" if upper else "gammainc", shape, log_scaled.exp())
        return log_of_tail(tail, partial(far_gamma_tail, upper), shape, log_scaled)
