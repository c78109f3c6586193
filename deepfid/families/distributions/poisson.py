"""Counts whose variance is their mean."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from deepfid.families.counts import Count
from deepfid.families.derivatives import Derivatives
from deepfid.families.family import ABOVE_ZERO
from deepfid.families.incomplete import log_gamma_tail
from deepfid.families.links import log_of_mean
from deepfid.families.special import log_gamma_excess, special


class Poisson(Count):
    name, words, parameter = "poisson", "Poisson, with the curve as its mean", None
    column_parameters, column_bounds = ("mean",), (ABOVE_ZERO,)
    overdispersion_remedy = "The counts are overdispersed, which negbin allows for."
    sums_unlike_rows = True

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return (log_of_mean(values[0]),)

    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        mean = arguments[0].exp()
        return mean, mean

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """Expanded about its maximum at mean = x, so that large counts keep their digits."""
        log_mean, count = arguments[0], x.clamp_min(1)
        excess = log_mean - count.log()
        peak = -0.5 * count.log() - log_gamma_excess(count)
        return (peak + count * (excess - excess.expm1())).where(x > 0, -log_mean.exp())

    def tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        return special("gammainc" if upper else "gammaincc", x + 1, arguments[0].exp())

    def log_tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        return log_gamma_tail(not upper, x + 1, arguments[0])

    def quantile_gradient(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        return ((x + arguments[0].exp()) / 2,)

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        mean, excess = arguments[0].exp(), arguments[0] - x.clamp_min(1).log()
        return Derivatives(x * (excess + 1) - mean, [x - mean], [mean])

    def cdf_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """The CDF falls with the log mean by mean * P(X = x)."""
        log_fall = self.log_density(x, *arguments) + arguments[0]
        return Derivatives(log_fall, [x.new_tensor(-1.0)], [x + 1 - arguments[0].exp()])

    def values_of_sum(self, *values: Tensor) -> list[Tensor]:
        return [values[0].sum(-1, keepdim=True)]

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return [x.mean()]
