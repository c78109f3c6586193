"""Counts with the variance mean + dispersion * mean^2.

With size = 1 / dispersion and odds = mean * dispersion, P(X > x) is the CDF of Beta(x + 1, size) at the odds.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.families.counts import Count
from deepfid.families.derivatives import Derivatives
from deepfid.families.distributions.poisson import Poisson
from deepfid.families.family import ABOVE_ZERO, Family, least_positive
from deepfid.families.incomplete import beta_tail, log_beta_cdf
from deepfid.families.links import log_of_mean
from deepfid.families.special import log_rising_excess, rising_derivatives, special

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

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """Arranged so that nothing cancels as the dispersion vanishes."""
        size, excess = (-arguments[1]).exp(), (arguments[0] + arguments[1]).exp()
        return log_rising_excess(size, x) - (x + 1).lgamma() + x * arguments[0] - (x + size) * excess.log1p()

    def tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        odds, size = arguments[0] + arguments[1], (-arguments[1]).exp()
        if upper:
            return special("betainc", x + 1, size, odds.sigmoid())
        # The complement is several times slower, but keeps the digits of a vanishing dispersion.
        if odds.numel() and odds.nan_to_num().min() < _FEW_DIGITS:
            return special("betaincc", x + 1, size, odds.sigmoid())
        return special("betainc", size, x + 1, (-odds).sigmoid())

    def log_tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        odds, size = arguments[0] + arguments[1], (-arguments[1]).exp()
        return log_beta_cdf(x + 1, size, odds) if upper else log_beta_cdf(size, x + 1, -odds)

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        return _in_arguments(self._in_odds_and_size(x, *arguments))

    def cdf_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """The CDF falls with the log odds by (x + 1) P(X = x + 1), the density of that beta's log odds."""
        log_next, (in_odds, in_size), (_, curvature, _) = self._in_odds_and_size(x + 1, *arguments)
        tail = beta_tail(x + 1, (-arguments[1]).exp(), arguments[0] + arguments[1])
        # The tail's probability, in units of that fall, with the sign that it has in the CDF.
        share = tail.log_ratio.exp() * (2.0 * tail.upper - 1)
        tail_in_size, tail_curvature = in_size + tail.mean_b, curvature - tail.mean_b - tail.variance_b
        first = x.new_tensor(-1.0), share * tail_in_size
        second = in_odds, share * (tail_curvature - tail_in_size * tail_in_size), in_size
        return _in_arguments(Derivatives(log_next + x.log1p(), first, second))

    def _in_odds_and_size(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """Of the log density in the log odds and the log size. Nothing cancels as the size grows."""
        log_odds, size = arguments[0] + arguments[1], (-arguments[1]).exp()
        chance, rest, total = log_odds.sigmoid(), (-log_odds).sigmoid(), x + size
        (rising, rising_twice), log_zero = rising_derivatives(size, x), -size * log_odds.exp().log1p()
        in_size = rising + log_zero
        second = total * chance * rest, -rising_twice - log_zero, size * chance
        return Derivatives(self.log_density(x, *arguments), (x * rest - size * chance, in_size), second)

    def values_of_sum(self, *values: Tensor) -> list[Tensor]:
        mean, dispersion = values
        return [mean.sum(-1, keepdim=True), dispersion[..., :1] / mean.shape[-1]]

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        excess = ((shown - curve).square() - curve).sum().maximum(_LEAST_EXCESS * curve.sum())
        return least_positive((excess / curve.square().sum()).item())

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        mean = torch.full(x.shape, x.mean(), dtype=torch.float64)
        return x.mean(), self.parameter_start(mean, torch.tensor(x))


def _in_arguments(derivatives: Derivatives) -> Derivatives:
    """The log odds are the sum of the arguments, and the log size is minus the second."""
    log, (in_odds, in_size), (odds_twice, size_twice, mixed) = derivatives
    second = odds_twice, odds_twice - 2 * mixed + size_twice, odds_twice - mixed
    return Derivatives(log, (in_odds, in_odds - in_size), second)
