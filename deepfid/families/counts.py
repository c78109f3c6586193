"""Laws of counts. Each is x = F^-1(Phi(z)) for normal z, and its first argument is the usual link.

Poisson            mean                  variance = mean
Binomial           probability, trials
NegativeBinomial   mean, dispersion      variance = mean + dispersion * mean^2
"""

import math
from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from deepfid.families.family import FAR_LOCATION, Family, Slopes
from deepfid.families.special import (
    far_beta_tail,
    far_gamma_tail,
    log_gamma_excess,
    log_of_tail,
    normal_cdf,
    special,
)

_TINY = 1e-304  # stands for a mean of zero, as at dose 0, so that its logarithm and slopes are finite
_NEARLY_ONE = 1 - 2.0**-53
_LEAST_DISPERSION = 1e-12  # no table holds enough counts to tell a smaller one from Poisson's
_TABLE_DEVIATIONS = 16  # a table this long seldom misses a draw, even of geometric counts
_TABLE_PER_DRAW = 4  # entries, which cost about as much as one search
_FEW_DIGITS = -14.0  # log odds below which their complement has lost six
_FAR_SCORE = 6.0  # beyond which the CDF has too few digits left to tell the upper tail
_SEARCH_STEPS = 110  # doubling out to 2^53 and halving back; two or three are usual


class Count(Family):
    discrete, inverse_link = True, "exp"

    @abstractmethod
    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""

    @abstractmethod
    def tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        """P(X > x) or P(X <= x), for finite x of at least 0."""

    @abstractmethod
    def far_log_tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        """The log of `tail`, where that is too small for floating point."""

    def units(self, *arguments: Tensor) -> Sequence[Tensor | float]:
        return (1 + self.moments(*arguments)[1]).rsqrt(), 1.0

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self._log_tail(x, False, arguments)

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self._log_tail(x, True, arguments)

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        """The least count whose CDF reaches Phi(z)."""
        z, arguments = z.detach(), [part.detach() for part in self.link(*values)]
        counts = self._look_up(z, arguments)
        counts = self._search(z, arguments, upper=False) if counts is None else counts
        if (z > _FAR_SCORE).any():
            z, *arguments = torch.broadcast_tensors(z, *arguments)
            far = z > _FAR_SCORE
            counts[far] = self._search(z[far], [part[far] for part in arguments], upper=True)
        return counts

    def _search(self, z: Tensor, arguments: Sequence[Tensor], upper: bool) -> Tensor:
        """From the normal approximation, by comparing the upper tails or the lower."""
        z, *arguments = torch.broadcast_tensors(z, *arguments)
        aim, arguments = normal_cdf(-z if upper else z).flatten(), [part.flatten() for part in arguments]
        mean, variance = self.moments(*arguments)
        trial = (mean + variance.sqrt() * z.flatten() - 0.5).round().clamp_min(0)
        low, high = torch.full_like(trial, -math.inf), torch.full_like(trial, math.inf)
        rows = trial.isfinite().nonzero()[:, 0]
        trial = trial[rows]
        for step in range(_SEARCH_STEPS):
            tail = self.tail(trial, upper, *(part[rows] for part in arguments))
            reached = tail <= aim[rows] if upper else tail >= aim[rows]
            below, above = low[rows].where(reached, trial), trial.where(reached, high[rows])
            low[rows], high[rows] = below, above
            going = ((above - below > 1) & (above > 0)).nonzero()[:, 0]
            if not len(going):
                break
            rows, below, above = rows[going], below[going], above[going]
            middle = ((below + above) / 2).floor()
            trial = middle.where(
                middle.isfinite(), (below + 2.0**step).where(below.isfinite(), above - 2.0**step)
            )
            trial = trial.clamp_min(0)
        return high.where(high.isfinite(), math.nan).view(z.shape)

    def _look_up(self, z: Tensor, arguments: Sequence[Tensor]) -> Tensor | None:
        """The same from a table of the CDF, which pays where many z (S, m) share arguments (K, 1, m)."""
        if z.ndim != 2 or arguments[0].ndim != 3 or arguments[0].shape[1] != 1:
            return None
        mean, variance = self.moments(*arguments)
        most = float((mean + _TABLE_DEVIATIONS * (variance.sqrt() + 1)).max())
        if not most < _TABLE_PER_DRAW * len(z):
            return None
        own = [part.expand(len(mean), 1, z.shape[1]).mT for part in arguments]
        table = self.log_density(torch.arange(most, dtype=z.dtype), *own).exp().nan_to_num(0, 0).cumsum(2)
        found = torch.searchsorted(table, normal_cdf(z).T.expand(len(table), -1, -1).contiguous())
        return found.mT.to(z.dtype) if found.max() < table.shape[2] else None

    def _log_tail(self, x: Tensor, upper: bool, arguments: Sequence[Tensor]) -> Tensor:
        inner = x.nan_to_num(0, 0, 0).clamp_min(0)

        def far_log(count: Tensor, *far_arguments: Tensor) -> Tensor:
            return self.far_log_tail(count, upper, *far_arguments)

        logs = log_of_tail(self.tail(inner, upper, *arguments), far_log, inner, *arguments)
        empty, whole = (x == math.inf, x < 0) if upper else (x < 0, x == math.inf)
        return logs.masked_fill(empty, -math.inf).masked_fill(whole, 0.0)


class Poisson(Count):
    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return (_log_mean(values[0]),)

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

    def slopes(self, data: Tensor, *arguments: Tensor) -> Slopes | None:
        if data.ndim == 3:
            return None
        mean, excess = arguments[0].exp(), arguments[0] - data.clamp_min(1).log()
        return Slopes(data * (excess + 1) - mean, [data - mean], [mean])


class Binomial(Count):
    inverse_link = "logistic"

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        chance, trials = values
        inner = chance.clamp(_TINY, _NEARLY_ONE)
        return (inner / (1 - inner)).log().where((chance >= 0) & (chance <= 1), math.nan), trials

    def finite_location(self, location: Tensor) -> Tensor:
        """Any finite log odds will do, and a probit's or a log-log's soon pass 700."""
        return location.nan_to_num(math.nan, FAR_LOCATION, -FAR_LOCATION)

    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        mean = arguments[1] * arguments[0].sigmoid()
        return mean, mean * (-arguments[0]).sigmoid()

    def units(self, *arguments: Tensor) -> Sequence[Tensor | float]:
        return (1 + arguments[1] / 4).rsqrt(), 1.0

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        chance, trials = values
        if not (trials == 1).all():
            return super().generate(z, *values)
        return (normal_cdf(-z) < chance).to(z.dtype).where((chance >= 0) & (chance <= 1), math.nan)

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        odds, trials = arguments
        if (trials == 1).all():
            return logsigmoid(odds * (2 * x - 1)).masked_fill_(x > 1, -math.inf)
        ways = (trials + 1).lgamma() - (x + 1).lgamma() - (trials - x + 1).lgamma()
        return ways + x * logsigmoid(odds) + (trials - x) * logsigmoid(-odds)

    def tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        odds, rest = arguments[0], arguments[1] - x
        shapes = x + 1, rest.clamp_min(1)
        found = (
            special("betainc", *shapes, odds.sigmoid())
            if upper
            else special("betainc", *shapes[::-1], (-odds).sigmoid())
        )
        return found.masked_fill(rest <= 0, float(not upper))

    def far_log_tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        odds, rest = arguments[0], arguments[1] - x
        logs = far_beta_tail(x + 1, rest, odds) if upper else far_beta_tail(rest, x + 1, -odds)
        return logs.masked_fill(rest <= 0, -math.inf)

    def moves(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        odds, trials = arguments
        return ((x * (-odds).sigmoid() + (trials - x) * odds.sigmoid()) / 2,)

    def slopes(self, data: Tensor, *arguments: Tensor) -> Slopes | None:
        if data.ndim == 3:
            return None
        trials, chance, rest = arguments[1], arguments[0].sigmoid(), (-arguments[0]).sigmoid()
        # The larger chance is at least a half, and the log odds give the other's logarithm from it.
        below = arguments[0].clamp_max(0)
        log = trials * chance.maximum(rest).log() + data * below + (trials - data) * (below - arguments[0])
        return Slopes(log, [data * rest - (trials - data) * chance], [trials * chance * rest])


class NegativeBinomial(Count):
    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return _log_mean(values[0]), (values[1] + _LEAST_DISPERSION).log()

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


def _log_mean(mean: Tensor) -> Tensor:
    return mean.clamp_min(_TINY).log().where(mean >= 0, math.nan)


def _log_poisson(x: Tensor, log_mean: Tensor) -> Tensor:
    """About its top at mean = x, so that large counts keep their digits."""
    count = x.clamp_min(1)
    excess = log_mean - count.log()
    top = -0.5 * count.log() - log_gamma_excess(count)
    return (top + count * (excess - excess.expm1())).where(x > 0, -log_mean.exp())
