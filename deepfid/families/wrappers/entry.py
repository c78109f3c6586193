"""A lifetime given that it outlasted its entry: P(X > x) = S(x) / S(entry). This is left truncation."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.special import log_ndtr

from deepfid.families.derivatives import Derivatives, argument_pairs, cdf_from_tail
from deepfid.families.family import Family
from deepfid.families.special import log_complement
from deepfid.families.wrappers.wrapper import Wrapper

_WIDEST = 15.0  # the log of a shape; further out, the derivatives of a ratio of tails have lost their digits


class LateEntry(Wrapper):
    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self.density_cost = base.density_cost + 1.5 * base.tail_cost

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        location, spread = self.base.link(*values[:-1])
        return location, spread.where(spread.abs() < _WIDEST, math.nan), values[-1]

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        log_survival = self._log_entered(*self.link(*values)) + log_ndtr(-z)
        return self.base.outlasted(log_survival, *values[:-1]).maximum(values[-1])

    def location_error(self, *arguments: Tensor) -> Tensor:
        return self.base.location_error(*arguments[:-1])

    def usual_range(self, start: float) -> tuple[float, float]:
        return self.base.usual_range(start)

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self.base.log_density(x, *arguments[:-1]) - self._log_entered(*arguments)

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return log_complement(self.log_sf(x, *arguments))

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (self.base.log_sf(x, *arguments[:-1]) - self._log_entered(*arguments)).clamp(max=0)

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        return self._given_entry(self.base.density_derivatives(x, *arguments[:-1]), arguments)

    def cdf_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        survival = self._of_survival(x.maximum(arguments[-1]), arguments[:-1])
        return cdf_from_tail(self._given_entry(survival, arguments), torch.tensor(True))

    def censored_derivatives(self, lower: Tensor, upper: Tensor, *arguments: Tensor) -> Derivatives | None:
        if (lower < arguments[-1]).any():
            return None
        of_base = self.base.censored_derivatives(lower, upper, *arguments[:-1])
        return of_base and self._given_entry(of_base, arguments)

    def _log_entered(self, *arguments: Tensor) -> Tensor:
        *others, entry = arguments
        return self.base.log_sf(_above_zero(entry), *others).where(entry > 0, 0.0)

    def _given_entry(self, derivatives: Derivatives, arguments: Sequence[Tensor]) -> Derivatives:
        log, first, second = self._of_survival(arguments[-1], arguments[:-1])
        return Derivatives(
            derivatives.log - log,
            list(map(torch.sub, derivatives.first, first)),
            list(map(torch.sub, derivatives.second, second)),
        )

    def _of_survival(self, x: Tensor, arguments: Sequence[Tensor]) -> Derivatives:
        """Of log S(x)."""
        inner = _above_zero(x)
        log, cdf = self.base.log_sf(inner, *arguments), self.base.cdf_derivatives(inner, *arguments)
        share = (cdf.log - log).masked_fill(x <= 0, -math.inf).exp()
        first, pairs = [-share * part for part in cdf.first], argument_pairs(range(len(cdf.first)))
        second = [first[i] * first[j] - share * part for part, (i, j) in zip(cdf.second, pairs, strict=True)]
        return Derivatives(log.where(x > 0, 0.0), first, second)


def _above_zero(x: Tensor) -> Tensor:
    """With another row's value in place of 0, whose derivatives would be NaN even where they are masked."""
    return x.where(x > 0, x.detach().nan_to_num(0, 0).max().clamp_min(1e-300) if x.numel() else 1.0)
