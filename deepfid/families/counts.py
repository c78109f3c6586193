"""What families of counts share. Each is x = F^-1(Phi(z)) for normal z, with the usual link."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.families.family import Family
from deepfid.families.links import LOG, TINY
from deepfid.families.special import log_of_tail, normal_cdf
from deepfid.families.support import Support

_TABLE_DEVIATIONS = 16  # above the mean: a table this long seldom misses a draw, even of geometric counts
_TABLE_PER_DRAW = 4  # a table is used up to this many entries a draw, which cost about one search
_FAR_SCORE = 6.0  # beyond which the CDF has too few digits left to tell the upper tail
_SEARCH_STEPS = 110  # doubling out to 2^53 and halving back; two or three are usual


class Count(Family):
    support, curve_link, tail_cost = Support.COUNT, LOG, 6.0

    @abstractmethod
    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""

    @abstractmethod
    def tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        """P(X > x) or P(X <= x), for finite x of at least 0."""

    @abstractmethod
    def log_tail(self, x: Tensor, upper: bool, *arguments: Tensor) -> Tensor:
        """The log of `tail`, which may be slow, but does not underflow and has automatic derivatives."""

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

    def allows(self, curve: Tensor) -> Tensor:
        return curve >= 0

    def stand_ins(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(shown, 0.5), 1 / (shown + 1)

    def column_stand_ins(self, shown: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        return shown + 0.5 / len(shown)

    def _search(self, z: Tensor, arguments: Sequence[Tensor], upper: bool) -> Tensor:
        """From the normal approximation, by comparing the upper tails or the lower."""
        z, *arguments = torch.broadcast_tensors(z, *arguments)
        target, arguments = normal_cdf(-z if upper else z).flatten(), [part.flatten() for part in arguments]
        mean, variance = self.moments(*arguments)
        trial = (mean + variance.sqrt() * z.flatten() - 0.5).round().clamp_min(0)
        low, high = torch.full_like(trial, -math.inf), torch.full_like(trial, math.inf)
        rows = trial.isfinite().nonzero()[:, 0]
        trial = trial[rows]
        for step in range(_SEARCH_STEPS):
            tail = self.tail(trial, upper, *(part[rows] for part in arguments))
            reached = tail <= target[rows] if upper else tail >= target[rows]
            below, above = low[rows].where(reached, trial), trial.where(reached, high[rows])
            low[rows], high[rows] = below, above
            active = ((above - below > 1) & (above > 0)).nonzero()[:, 0]
            if not len(active):
                break
            rows, below, above = rows[active], below[active], above[active]
            middle = ((below + above) / 2).floor()
            outward = (below + 2.0**step).where(below.isfinite(), above - 2.0**step)  # until it is bracketed
            trial = middle.where(middle.isfinite(), outward).clamp_min(0)
        return high.where(high.isfinite(), math.nan).view(z.shape)

    def _look_up(self, z: Tensor, arguments: Sequence[Tensor]) -> Tensor | None:
        """The same from a table of the CDF, which pays where many z (S, m) share arguments (K, 1, m)."""
        if z.ndim != 2 or arguments[0].ndim != 3 or arguments[0].shape[1] != 1:
            return None
        mean, variance = self.moments(*arguments)
        most = float((mean + _TABLE_DEVIATIONS * (variance.sqrt() + 1)).max())
        if not most < _TABLE_PER_DRAW * len(z):
            return None
        by_row = [part.expand(len(mean), 1, z.shape[1]).mT for part in arguments]
        table = self.log_density(torch.arange(most, dtype=z.dtype), *by_row).exp().nan_to_num(0, 0).cumsum(2)
        counts = torch.searchsorted(table, normal_cdf(z).T.expand(len(table), -1, -1).contiguous())
        return counts.mT.to(z.dtype) if counts.max() < table.shape[2] else None

    def _log_tail(self, x: Tensor, upper: bool, arguments: Sequence[Tensor]) -> Tensor:
        inner = x.nan_to_num(0, 0, 0).clamp_min(0)

        def log_tail(count: Tensor, *rest: Tensor) -> Tensor:
            return self.log_tail(count, upper, *rest)

        logs = log_of_tail(self.tail(inner, upper, *arguments), log_tail, inner, *arguments)
        empty, whole = (x == math.inf, x < 0) if upper else (x < 0, x == math.inf)
        return logs.masked_fill(empty, -math.inf).masked_fill(whole, 0.0)


def gradient_by_moments(family: Family, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
    """`quantile_gradient`, with x = mean + deviation * z. That is exact for Poisson and binomial counts."""
    with torch.enable_grad():
        copies = [part.detach().requires_grad_() for part in torch.broadcast_tensors(x, *arguments)[1:]]
        mean, variance = family.moments(*copies)
        moved = mean + (x - mean).detach() * variance.clamp_min(TINY).log() / 2
        return torch.autograd.grad(moved.sum(), copies)
