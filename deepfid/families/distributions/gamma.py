"""x = mean / shape * G^-1(Phi(z)) for normal z, where G is the CDF of the gamma with scale 1."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deepfid.families.continuous import LARGEST_LOG, Positive, log_spread
from deepfid.families.derivatives import Derivatives
from deepfid.families.family import ABOVE_ZERO
from deepfid.families.incomplete import gamma_tail, log_gamma_tail
from deepfid.families.special import (
    gamma_excess_derivatives,
    log_gamma_excess,
    log_of_tail,
    normal_cdf,
    special,
)


class Gamma(Positive):
    """The values are the mean and the shape, and the arguments their logarithms."""

    name, words, parameter = "gamma", "gamma, with the curve as its mean", "shape"
    tail_cost = 6.0
    column_parameters, column_bounds = ("shape", "scale"), (ABOVE_ZERO, ABOVE_ZERO)

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        mean, shape = values
        z, shape = torch.broadcast_tensors(z, shape)
        unit, upper = torch.empty(z.shape, dtype=z.dtype), z > 0
        for rows, inverse in ((upper, "gammainccinv"), (~upper, "gammaincinv")):
            unit[rows] = special(inverse, shape[rows], normal_cdf(-z[rows].abs()))
        # The mean of a group that lies wholly beyond a limit may run off until it underflows or overflows.
        finite = mean.clamp(math.exp(-LARGEST_LOG), math.exp(LARGEST_LOG))
        return finite.where(mean >= 0, math.nan) * unit / shape

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return values[0].log(), values[1].log()

    def location_error(self, *arguments: Tensor) -> Tensor:
        return (-arguments[1] / 2).exp().clamp(max=1)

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
        return log_of_tail(tail, partial(log_gamma_tail, upper), shape, log_scaled)

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        log, first, second = _derivatives(x.log() - arguments[0], arguments[1])
        return Derivatives(log - x.log(), first, second)

    def cdf_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        excess, log_shape = x.log() - arguments[0], arguments[1]
        tail = gamma_tail(log_shape.exp(), excess + log_shape)
        expected = _derivatives(excess, log_shape, (tail.mean_a, tail.mean_b))
        return tail.cdf_derivatives(expected, [(0.0, -1.0), (1.0, 1.0)])

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        return log_spread(curve, shown) ** -2 + 0.5

    def column_values(self, *parameters: Tensor) -> Sequence[Tensor]:
        shape, scale = parameters
        return shape * scale, shape

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        shape = x.mean() ** 2 / x.var() if np.ptp(x) else 1.0
        return shape, x.mean() / shape


def _derivatives(
    excess: Tensor, log_shape: Tensor, means: tuple[Tensor, Tensor] | None = None
) -> Derivatives:
    """Of the density of log x, at excess = log(x / mean); or their means over a `Tail` with these `means`."""
    shape = log_shape.exp()
    in_mean, (excess_first, excess_second) = shape * excess.expm1(), gamma_excess_derivatives(shape)
    kernel = shape * excess - in_mean
    log = kernel + (log_shape / 2 - log_gamma_excess(shape))
    if means is not None:
        in_mean, kernel = in_mean - means[1], kernel + means[0] + means[1]
    second = in_mean + shape, excess_first + excess_second - kernel, -in_mean
    return Derivatives(log, (in_mean, kernel + (0.5 - excess_first)), second)
