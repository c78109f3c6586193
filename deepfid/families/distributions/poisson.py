"""Counts whose variance is their mean."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from deepfid.families.counts import Count
from deepfid.families.family import ABOVE_ZERO, Derivatives
from deepfid.families.links import log_of_mean
from deepfid.families.special import far_gamma_tail, log_gamma_excess, special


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
        return _log_poisson(x, arguments[0])

    def tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        return special("gammainc" if upper else "gammaincc", x + 1, arguments[0].exp())

    def far_log_tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        return far_gamma_tail(not upper, x + 1, arguments[0])

    def moves(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        return ((x + arguments[0].exp()) / 2,)

    def derivatives(self, data: Tensor, *arguments: Tensor) -> Derivatives | None:
        if data.ndim == 3:
            return None
        mean, excess = arguments[0].exp(), arguments[0] - data.clamp_min(1).log()
        return Derivatives(data * (excess + 1) - mean, [data - mean], [mean])

    def values_of_sum(self, *values: Tensor) -> list[Tensor]:
        return [values[0].sum(-1, keepdim=True)]

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return [x.mean()]


def _log_poisson(x: Tensor, log_mean: Tensor) -> Tensor:
    """Expanded about its maximum at mean = x, so that large counts keep their digits."""
    count = x.clamp_min(1)
    excess = log_mean - count.log()
    peak = -0.5 * count.log() - log_gamma_excess(count)
    return (peak + count * (excess - excess.expm1())).where(x > 0, -log_mean.exp())
