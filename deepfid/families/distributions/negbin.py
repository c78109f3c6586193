"""Counts with the variance mean + dispersion * mean^2."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.families.counts import Count
from deepfid.families.distributions.poisson import Poisson
from deepfid.families.family import ABOVE_ZERO, Family, least_positive
from deepfid.families.links import log_of_mean
from deepfid.families.special import far_beta_tail, log_gamma_excess, special

_LEAST_DISPERSION = 1e-12  # no table holds enough counts to tell a smaller one from Poisson's
_FEW_DIGITS = -14.0  # log odds below which their complement has lost six
_LEAST_EXCESS = 0.1  # of the Poisson variance: a dispersion cannot start on its bound


class NegativeBinomial(Count):
    name, parameter = "negbin", "dispersion"
    words = "negative binomial, with variance mean + dispersion*mean^2"
    column_parameters, column_bounds = ("mean", "dispersion"), (ABOVE_ZERO, ABOVE_ZERO)

    def without_spread(self) -> Family:
        return Poisson()

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return log_of_mean(values[0]), (values[1] + _LEAST_DISPERSION).log()

    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        mean = arguments[0].exp()
        return mean, mean + arguments[1].exp() * mean * mean

    def units(self, *arguments: Tensor) -> Sequence[Tensor | float]:
        return ((-arguments[0]).exp() + arguments[1].exp()).sqrt().clamp(max=1), 1.0

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """Arranged so that nothing cancels as the dispersion vanishes."""
        size, excess = (-arguments[1]).exp(), (arguments[0] + arguments[1]).exp()
        rising = (
            (x + size - 0.5) * (x / size).log1p() - x + log_gamma_excess(x + size) - log_gamma_excess(size)
        )
        return rising - (x + 1).lgamma() + x * arguments[0] - (x + size) * excess.log1p()

    def tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        odds, size = arguments[0] + arguments[1], (-arguments[1]).exp()
        if upper:
            return special("betainc", x + 1, size, odds.sigmoid())
        # The complement is several times slower, but keeps the digits of a vanishing dispersion.
        if odds.numel() and odds.nan_to_num().min() < _FEW_DIGITS:
            return special("betaincc", x + 1, size, odds.sigmoid())
        return special("betainc", size, x + 1, (-odds).sigmoid())

    def far_log_tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        odds, size = arguments[0] + arguments[1], (-arguments[1]).exp()
        return far_beta_tail(x + 1, size, odds) if upper else far_beta_tail(size, x + 1, -odds)

    def values_of_sum(self, *values: Tensor) -> list[Tensor]:
        mean, dispersion = values
        return [mean.sum(-1, keepdim=True), dispersion[..., :1] / mean.shape[-1]]

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        excess = ((shown - curve).square() - curve).sum().maximum(_LEAST_EXCESS * curve.sum())
        return least_positive((excess / curve.square().sum()).item())

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        mean = torch.full(x.shape, x.mean(), dtype=torch.float64)
        return x.mean(), self.parameter_start(mean, torch.tensor(x))
