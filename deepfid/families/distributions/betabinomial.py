"""Successes whose chance varies from row to row, as Beta(p / dispersion, (1 - p) / dispersion).

Two trials of one row then have the correlation dispersion / (1 + dispersion). The tails are sums.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.families.counts import Count, gradient_by_moments
from deepfid.families.derivatives import Derivatives
from deepfid.families.distributions.binomial import Binomial
from deepfid.families.family import ABOVE_ZERO, Family
from deepfid.families.links import LOGIT, log_odds
from deepfid.families.special import log_rising_excess, normal_cdf, rising_derivatives
from deepfid.families.support import Support

_BINOMIAL = Binomial()
_LEAST_DISPERSION = 1e-10  # no table holds enough trials to tell a smaller one from none
_FARTHEST = 100.0  # log odds; beyond these, the derivatives of a vanishing shape overflow
_START = 0.1
_SUMMED = 250_000  # probabilities at once, so that they stay in the cache


class BetaBinomial(Count):
    name, aliases, parameter = "betabinomial", ("beta-binomial",), "dispersion"
    words = "beta-binomial, with the curve as the mean chance of a 1"
    support, has_trials = Support.SUCCESSES, True
    density_cost, tail_cost = 8.0, 20.0
    curve_link, curve_words = LOGIT, Binomial.curve_words
    column_parameters, column_bounds = ("p", "dispersion"), ((0.0, 1.0), ABOVE_ZERO)
    most_trials = 10_000
    support_ends, allows, stand_ins = _BINOMIAL.support_ends, _BINOMIAL.allows, _BINOMIAL.stand_ins
    column_stand_ins = _BINOMIAL.column_stand_ins

    def without_spread(self) -> Family:
        return _BINOMIAL

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        chance, trials, dispersion = values
        return self.finite_location(log_odds(chance)), trials, (dispersion + _LEAST_DISPERSION).log()

    def finite_location(self, location: Tensor) -> Tensor:
        return location.clamp(-_FARTHEST, _FARTHEST)

    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = _BINOMIAL.moments(*arguments[:2])
        return mean, variance * (1 + (arguments[1] - 1) * arguments[2].sigmoid())

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """The binomial's, plus terms that vanish with the dispersion."""
        successes, failures, trials = (log_rising_excess(*pair) for pair in _rising(x, *arguments))
        log = _BINOMIAL.log_density(x, *arguments[:2]) + successes + failures - trials
        return log.masked_fill(x > arguments[1], -math.inf)

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """By the chain rule from the logs of the two shapes and of their sum."""
        (a1, a2), (b1, b2), (sum1, sum2) = (rising_derivatives(*pair) for pair in _rising(x, *arguments))
        p, q, zero = arguments[0].sigmoid(), (-arguments[0]).sigmoid(), x.new_zeros(())
        odds_twice = p * q * (a1 + b1) - q * q * a2 - p * p * b2
        second = odds_twice, zero, sum2 - a2 - b2, zero, q * a2 - p * b2, zero
        return Derivatives(self.log_density(x, *arguments), (q * a1 - p * b1, zero, sum1 - a1 - b1), second)

    def quantile_gradient(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        return gradient_by_moments(self, x, *arguments)

    def tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        return self.log_tail(x, upper, *(part.detach() for part in arguments)).exp()

    def log_tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        def summed(ends: Tensor, logs: Tensor) -> Tensor:
            is_above = torch.arange(logs.shape[1]) > ends
            return logs.masked_fill(is_above != upper, -math.inf).logsumexp(1) - logs.logsumexp(1)

        return _over_counts(summed, x, arguments)

    def _search(self, z: Tensor, arguments: Sequence[Tensor], upper: bool) -> Tensor:
        def counted(scores: Tensor, logs: Tensor) -> Tensor:
            chances = logs.softmax(1)
            if upper:
                short = chances.flip(1).cumsum(1)[:, :-1] > normal_cdf(-scores)
            else:
                short = chances.cumsum(1)[:, :-1] < normal_cdf(scores)
            return short.sum(1) + 0 * chances[:, 0]  # NaN for impossible arguments

        return _over_counts(counted, z, arguments).minimum(arguments[1])

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        return _START

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return x.mean(), _START


def _rising(x: Tensor, odds: Tensor, trials: Tensor, log_dispersion: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The base and the length of the three rising factorials in the density."""
    size = (-log_dispersion).exp()
    return [(size * odds.sigmoid(), x), (size * (-odds).sigmoid(), (trials - x).clamp_min(0)), (size, trials)]


def _over_counts(function: Callable[..., Tensor], points: Tensor, arguments: Sequence[Tensor]) -> Tensor:
    """`function(points, logs)`, with the log chance of every count, but for a constant, on the last axis."""
    columns = torch.broadcast_tensors(points, *arguments)
    counts = torch.arange(
        float(arguments[1].detach().max()) if arguments[1].numel() else 0, dtype=points.dtype
    )
    step, results = max(1, _SUMMED // (len(counts) + 1)), []
    for point, odds, trials, log_dispersion in zip(
        *(c.reshape(-1, 1).split(step) for c in columns), strict=True
    ):
        (a, _), (b, left), _ = _rising(counts, odds, trials, log_dispersion)
        inner = left.clamp_min(1)
        ratios = ((a + counts) * inner / ((counts + 1) * (b + (inner - 1)))).log()
        logs = ratios.masked_fill(left == 0, -math.inf).cumsum(1)
        results.append(function(point, torch.nn.functional.pad(logs, (1, 0))))
    return torch.cat(results).view(columns[0].shape)
