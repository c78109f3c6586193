"""Data sets as a network reads them: summary statistics of the whole, and features of each observation.

Every value comes twice, as `asinh` of its robust score and as its rank among all simulated values. The first
keeps distances, and the second tells 0 from 1 in counts that run to thousands.
"""

import numpy as np
import torch
from torch import Tensor, nn

from deepfid.fae.networks.scaling import InputScale

KNOTS = 129  # quantiles of the simulated values, between which a value's rank is interpolated
LEVELS = (0, 0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98, 1)  # the levels of a data set's quantiles
LONGEST_SET = 64  # a longer set is read as the means of this many runs of its sorted values
STRETCHES = 16  # a series is also read as the means of this many stretches of time
# Stretches enter a network at this weight. In a stationary series they are noise, which it would memorise.
STRETCH_WEIGHT = 0.15
RANGE_LEVELS = (0, 0.05, 0.25)  # a series is also read as the log ranges between these and their mirrors
RANGE_FLOOR = 0.01  # a share of its spread; gives tied values a finite log range
LAGS = (1, 2, 3)  # of the autocorrelations
ORDER_SCORE = 5.0  # in standard errors: chance passes this once in a million tests
TINY = 1e-6  # a share of the values' spread; gives a constant data set a finite log spread


class Features(nn.Module):
    """Data (N, m) to `whole` (N, F) and `each` (N, length, channels). `fit` learns the scaling."""

    knots: Tensor
    scores: Tensor

    def __init__(self, kind: str, size: int, first_format: bool = False) -> None:
        """The `first_format` of a stored estimator has no ranges, and weighs all statistics alike."""
        super().__init__()
        self.kind, self.size, self.first_format = kind, size, first_format
        self.values, self.columns = InputScale(1, robust=True), InputScale(size, robust=True)
        self.register_buffer("knots", torch.linspace(-1, 1, KNOTS, dtype=torch.float64))
        self.register_buffer("scores", self.knots.clone())
        whole, each = self._read(torch.zeros(1, size, dtype=torch.float64))
        self.whole = InputScale(whole.shape[1], robust=True)
        self.shape = whole.shape[1], each.shape[2]

    @property
    def weights(self) -> Tensor:
        """(F,): by which a network multiplies the summary statistics."""
        weights = torch.ones(self.shape[0], dtype=torch.float32)
        if self.kind == "series" and not self.first_format:
            weights[-len(LAGS) - min(STRETCHES, self.size) : -len(LAGS)] = STRETCH_WEIGHT
        return weights

    def fit(self, x: Tensor) -> None:
        self.values.fit(x.reshape(-1, 1))
        self.columns.fit(x)
        shares = (np.arange(KNOTS) + 0.5) / KNOTS
        knots = np.quantile(x.numpy(), shares, method="nearest")
        first, last = np.searchsorted(knots, knots, "left"), np.searchsorted(knots, knots, "right")
        mid_ranks = (first + last) / 2 / KNOTS
        self.knots, self.scores = torch.from_numpy(knots), torch.special.ndtri(torch.from_numpy(mid_ranks))
        self.whole.fit(self._read(x)[0])

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        whole, each = self._read(x)
        return self.whole(whole), each

    def standardised(self, x: Tensor) -> Tensor:
        """(N, m), for a user's network. A set has one scale, so that its values stay exchangeable."""
        return self.values(x) if self.kind == "set" else self.columns(x)

    def _read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.kind == "dense":
            return x, torch.zeros(len(x), 0, 1)
        ordered = torch.from_numpy(np.sort(x.numpy()))
        standard = ((x - self.values.centre) / self.values.spread).clamp(-1e100, 1e100)
        positions = sorted({round(level * (self.size - 1)) for level in LEVELS})
        spread = standard.std(1, correction=0, keepdim=True) + TINY
        mean = standard.mean(1, keepdim=True)
        whole = [mean, spread.log(), self._ranked(ordered[:, positions])]
        whole += [self.values(ordered[:, [0, -1]])]
        if self.kind == "set":
            short = _means(ordered, LONGEST_SET)
            within_set = ((short - self.values.centre) / self.values.spread - mean) / spread
            each = [self.values(short), self._ranked(short), within_set.nan_to_num().asinh()]
        else:
            if not self.first_format:  # A set's network sees these in `within_set`.
                lower = [round(level * (self.size - 1)) for level in RANGE_LEVELS]
                ranges = ordered[:, [-1 - place for place in lower]] - ordered[:, lower]
                whole += [(ranges / self.values.spread + RANGE_FLOOR * spread).log()]
            ranked = self._ranked(x)
            whole += [_means(ranked, STRETCHES), *(_correlation(ranked, lag) for lag in LAGS)]
            each = [self.values(x), ranked, self.columns(x)]
        statistics = torch.cat([part.double() for part in whole], 1)
        return statistics, torch.stack([part.float() for part in each], 2)

    def _ranked(self, x: Tensor) -> Tensor:
        return torch.from_numpy(np.interp(x.numpy(), self.knots.numpy(), self.scores.numpy()))


def has_order(x: Tensor, rng: np.random.Generator) -> bool:
    """Whether data sets (N, m) differ from the same ones shuffled. Missing that only lengthens intervals."""
    ranks = torch.searchsorted(x.sort().values, x.contiguous()).double()
    ranks = ranks - ranks.mean(1, keepdim=True)
    ranks = ranks / ranks.std(1, correction=0, keepdim=True).clamp(min=TINY)

    def statistics(values: Tensor) -> Tensor:
        means = _means(values, LONGEST_SET)
        lagged = torch.cat([_correlation(part, lag) for part in (values, values.abs()) for lag in LAGS], 1)
        return torch.cat([means, means.square(), means * means[:, :1], lagged, lagged.square()], 1)

    change = statistics(ranks) - statistics(torch.from_numpy(rng.permuted(ranks.numpy(), axis=1)))
    return bool((change.mean(0).abs() > ORDER_SCORE * change.std(0) / len(x) ** 0.5 + TINY).any())


def _means(values: Tensor, most: int) -> Tensor:
    return values if values.shape[1] <= most else nn.functional.adaptive_avg_pool1d(values, most)


def _correlation(values: Tensor, lag: int) -> Tensor:
    values = values - values.mean(1, keepdim=True)
    return (values[:, lag:] * values[:, :-lag]).sum(1, keepdim=True) / (values.square().sum(1, True) + TINY)
