"""A count that is 0 with the chance p, and otherwise follows another family (Lambert, 1992).

The argument is p itself and not its log odds, as the likelihood is then regular down to p = 0.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.families.counts import gradient_by_moments
from deepfid.families.derivatives import Derivatives
from deepfid.families.family import Family
from deepfid.families.links import NEARLY_ONE
from deepfid.families.special import normal_cdf
from deepfid.families.wrappers.wrapper import Wrapper, by_argument

_LEAST_CHANCE = 1e-100  # stands for 0, so that the square of its reciprocal is finite
_ZERO_WEIGHT = 0.05  # of a zero in the search for starts, as it may say nothing of the curve


class ExtraZeros(Wrapper):
    """`name` is that of p in the fit of one column."""

    def __init__(self, base: Family, name: str = "p0") -> None:
        super().__init__(base)
        self.curve_caveat = "without the extra zeros"
        self.density_cost = base.density_cost + 1.5
        self.column_parameters = (*base.column_parameters, name)
        self.column_bounds = (*base.column_bounds, (0.0, 1.0))

    def without_spread(self) -> Family | None:
        simpler = self.base.without_spread()
        return simpler and ExtraZeros(simpler, self.column_parameters[-1])

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        *others, chance = values
        inner = (chance + _LEAST_CHANCE).clamp(max=NEARLY_ONE)
        return *self.base.link(*others), inner.where((chance >= 0) & (chance <= 1), math.nan)

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        above = normal_cdf(-z) / (1 - self.link(*values)[-1].detach())
        counts = self.base.generate(-torch.special.ndtri(above.clamp(max=NEARLY_ONE)), *values[:-1])
        return (counts * (above < 1)).where(~above.isnan(), math.nan)

    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        (mean, variance), chance = self.base.moments(*arguments[:-1]), arguments[-1]
        return (1 - chance) * mean, (1 - chance) * (variance + chance * mean * mean)

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return _mixed(self.base.log_density(x, *arguments[:-1]), arguments[-1], x == 0)

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return _mixed(self.base.log_cdf(x, *arguments[:-1]), arguments[-1], x >= 0)

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (self.base.log_sf(x, *arguments[:-1]) + (-arguments[-1]).log1p()).masked_fill(x < 0, 0.0)

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """The base's score counts by `share`, the chance that the row is no extra zero."""
        *others, chance = arguments
        of_base = self.base.density_derivatives(x, *others)
        log = _mixed(of_base.log, chance, x == 0)
        over_zero = (-log).masked_fill(x > 0, -math.inf).exp()
        share, (first, second) = 1 - chance * over_zero, by_argument(of_base, len(arguments))
        in_chance, last = (over_zero - 1) / (1 - chance), len(others)

        def curvature(i: int, j: int) -> Tensor:
            if j < last:
                return share * (second[i, j] - (1 - share) * first[i] * first[j])
            return in_chance * in_chance if i == last else share * first[i] * over_zero / (1 - chance)

        scores = [*(share * part for part in first[:last]), in_chance]
        return Derivatives(log, scores, [curvature(*pair) for pair in second])

    def quantile_gradient(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        return gradient_by_moments(self, x, *arguments)

    def allows(self, curve: Tensor) -> Tensor:
        return self.base.allows(curve)

    def stand_ins(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        responses, weights = self.base.stand_ins(shown, known)
        return responses, weights * np.where(shown > 0, 1, _ZERO_WEIGHT)

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        return self.base.parameter_start(curve[shown > 0], shown[shown > 0])

    def column_stand_ins(self, shown: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """Zeros stay, and the other values are the base's."""
        return np.where(shown > 0, self.base.column_stand_ins(shown, trials), 0.0)

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return *self.base.column_start(x[x > 0] if x.any() else x + 0.5), zero_stand_ins(x).mean()


def zero_stand_ins(shown: np.ndarray) -> np.ndarray:
    """Chances to which a start for p is fitted: inside its range, and higher at the zeros."""
    return np.where(shown == 0, 0.7, 0.05)


def _mixed(of_base: Tensor, chance: Tensor, holds_zero: Tensor) -> Tensor:
    """The log chance of a set of counts, from that under the base."""
    log = of_base + (-chance).log1p()
    return torch.logaddexp(log, chance.log()).where(holds_zero, log)
