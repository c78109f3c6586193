"""Data sets as a network reads them: figures of the whole, and a few values for each observation.

Every value comes twice, as `asinh` of its robust score and as its rank among all simulated values. The first
keeps distances, and the second tells 0 from 1 in counts that run to thousands.
"""

import numpy as np
import torch
from torch import Tensor, nn

from deepfid.fae.scaling import InputScale

KNOTS = 129  # of the rank scale
SHARES = (0, 0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98, 1)  # at which a data set's quantiles are read
LONGEST_SET = 64  # a longer set is read as the means of this many runs of its sorted values
STRETCHES = 16  # a series is also read as the means of this many stretches of time
LAGS = (1, 2, 3)  # of the autocorrelations
ORDER_SCORE = 5.0  # in standard errors: chance passes this once in a million tests
TINY = 1e-6  # of the values' spread; gives a constant data set a finite log spread


class Features(nn.Module):
    """Data (N, m) to `whole` (N, F) and `each` (N, length, channels). `fit` takes the units."""

    knots: Tensor
    scores: Tensor

    def __init__(self, kind: str, size: int) -> None:
        super().__init__()
        self.kind, self.size = kind, size
        self.values, self.columns = InputScale(1, robust=True), InputScale(size, robust=True)
        self.register_buffer("knots", torch.linspace(-1, 1, KNOTS, dtype=torch.float64))
        self.register_buffer("scores", self.knots.clone())
        whole, each = self._read(torch.zeros(1, size, dtype=torch.float64))
        self.whole = InputScale(whole.shape[1], robust=True)
        self.shape = whole.shape[1], each.shape[2]

    def fit(self, x: Tensor) -> None:
        self.values.fit(x.reshape(-1, 1))
        self.columns.fit(x)
        shares = (np.arange(KNOTS) + 0.5) / KNOTS
        knots = np.quantile(x.numpy(), shares, method="nearest")
        middle = (np.searchsorted(knots, knots, "left") + np.searchsorted(knots, knots, "right")) / 2 / KNOTS
        self.knots, self.scores = torch.from_numpy(knots), torch.special.ndtri(torch.from_numpy(middle))
        self.whole.fit(self._read(x)[0])

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        whole, each = self._read(x)
        return self.whole(whole), each

    def _read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.kind == "dense":
            return x, torch.zeros(len(x), 0, 1)
        ordered = torch.from_numpy(np.sort(x.numpy()))
        standard = ((x - self.values.centre) / self.values.spread).clamp(-1e100, 1e100)
        places = sorted({round(share * (self.size - 1)) for share in SHARES})
        spread = standard.std(1, correction=0, keepdim=True) + TINY
        whole = [standard.mean(1, keepdim=True), spread.log(), self._ranked(ordered[:, places])]
        whole += [self.values(ordered[:, [0, -1]])]
        if self.kind == "set":
            short = _means(ordered, LONGEST_SET)
            own = ((short - self.values.centre) / self.values.spread - whole[0]) / spread
            each = [self.values(short), self._ranked(short), own.nan_to_num().asinh()]
        else:
            ranked = self._ranked(x)
            whole += [_means(ranked, STRETCHES), *(_correlation(ranked, lag) for lag in LAGS)]
            each = [self.values(x), ranked, self.columns(x)]
        return torch.cat([part.double() for part in whole], 1), torch.stack(
            [part.float() for part in each], 2
        )

    def _ranked(self, x: Tensor) -> Tensor:
        return torch.from_numpy(np.interp(x.numpy(), self.knots.numpy(), self.scores.numpy()))


def has_order(x: Tensor, rng: np.random.Generator) -> bool:
    """Whether data sets (N, m) differ from the same ones shuffled. A missed order costs only length."""
    ranks = torch.searchsorted(x.sort().values, x.contiguous()).double()
    ranks = ranks - ranks.mean(1, keepdim=True)
    ranks = ranks / ranks.std(1, correction=0, keepdim=True).clamp(min=TINY)

    def signs(values: Tensor) -> Tensor:
        means = _means(values, LONGEST_SET)
        together = torch.cat([_correlation(part, lag) for part in (values, values.abs()) for lag in LAGS], 1)
        return torch.cat([means, means.square(), means * means[:, :1], together, together.square()], 1)

    change = signs(ranks) - signs(torch.from_numpy(rng.permuted(ranks.numpy(), axis=1)))
    return bool((change.mean(0).abs() > ORDER_SCORE * change.std(0) / len(x) ** 0.5 + TINY).any())


def _means(values: Tensor, most: int) -> Tensor:
    return values if values.shape[1] <= most else nn.functional.adaptive_avg_pool1d(values, most)


def _correlation(values: Tensor, lag: int) -> Tensor:
    values = values - values.mean(1, keepdim=True)
    return (values[:, lag:] * values[:, :-lag]).sum(1, keepdim=True) / (values.square().sum(1, True) + TINY)
