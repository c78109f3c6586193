"""Proportions strictly between 0 and 1, with the variance mean * (1 - mean) / (1 + precision).

The usual shapes are a = mean * precision and b = (1 - mean) * precision, and x = F^-1(Phi(z)) for normal z.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.families.continuous import LEAST_SHARE
from deepfid.families.derivatives import Derivatives
from deepfid.families.family import ABOVE_ZERO, Family
from deepfid.families.incomplete import beta_tail, log_beta_cdf, log_odds_density
from deepfid.families.links import LOGIT, NEARLY_ONE, TINY, log_odds
from deepfid.families.special import log_of_tail, normal_cdf, special
from deepfid.families.support import Support

_FEW_DIGITS = 1e-3  # below this, 1 - x has lost three of the digits of x
# For a start. Moments give 0 or less about a poor curve, and rounding error about a perfect one.
_LEAST_PRECISION, _MOST_PRECISION = 0.5, 1e8
_NORMAL_SHAPE = 1e9  # past this the log odds are normal to 1e-4 deviations, and SciPy's quantiles are slow


class Beta(Family):
    """The values are the mean and the precision, and the arguments their log odds and logarithm."""

    name, parameter, support = "beta", "precision", Support.PROPORTION
    tail_cost = 6.0
    words = "beta, with variance mean*(1 - mean)/(1 + precision)"
    curve_link, curve_words = LOGIT, "strictly between 0 and 1"
    column_parameters, column_bounds = ("mean", "precision"), ((0.0, 1.0), ABOVE_ZERO)

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        """A value that would round to 0 or 1 stops just short, where `log_density` takes it as censored."""
        z, a, b = torch.broadcast_tensors(z, *_shapes(*self.link(*values)))
        x = (a.log() - b.log() + z * (1 / a + 1 / b).sqrt()).sigmoid()
        skewed, upper = a.minimum(b) < _NORMAL_SHAPE, z > 0
        for rows, inverse in ((skewed & upper, "betainccinv"), (skewed & ~upper, "betaincinv")):
            x[rows] = special(inverse, a[rows], b[rows], normal_cdf(-z[rows].abs()))
        return x.clamp(TINY, NEARLY_ONE)

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return log_odds(values[0]), values[1].log()

    def location_error(self, *arguments: Tensor) -> Tensor:
        location, log_precision = arguments
        return (1 + log_precision.exp() * location.sigmoid() * (-location).sigmoid()).rsqrt()

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        (a, b), log_x, log_rest = _shapes(*arguments), x.log(), (-x).log1p()
        logs = log_odds_density(a, b, log_x, log_rest) - log_x - log_rest
        if _is_inside(x):
            return logs
        # The last value at each end stands for all beyond it, and has their mean density. So close to an end
        # the density is a power of the distance from it, with the exponent a - 1 or b - 1.
        logs = logs - a.log().where(x == TINY, 0.0) - b.log().where(x == NEARLY_ONE, 0.0)
        return logs.masked_fill((x <= 0) | (x >= 1), -math.inf)

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        x, (a, b) = x.clamp(0, 1), _shapes(*arguments)
        return log_of_tail(special("betainc", a, b, x), log_beta_cdf, a, b, x.logit())

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        x, a, b = torch.broadcast_tensors(x.clamp(0, 1), *_shapes(*arguments))
        tail, near_zero = special("betainc", b, a, 1 - x), (x > 0) & (x < _FEW_DIGITS)
        if near_zero.any():  # The complement keeps the digits, but is several times slower.
            exact = special("betaincc", a[near_zero], b[near_zero], x[near_zero])
            tail = tail.masked_scatter(near_zero, exact)
        return log_of_tail(tail, log_beta_cdf, b, a, -x.logit())

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        log_x, log_rest = x.log(), (-x).log1p()
        if _is_inside(x):
            return Derivatives(self.log_density(x, *arguments), *_in_arguments(log_x, log_rest, *arguments))
        return super().density_derivatives(x, *arguments)

    def cdf_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        (a, b), log_x, log_rest = _shapes(*arguments), x.log(), (-x).log1p()
        tail = beta_tail(a, b, log_x - log_rest)
        # The log density's derivatives are linear in log x and log(1 - x).
        means = _in_arguments(log_x + tail.mean_a / a, log_rest + tail.mean_b / b, *arguments)
        expected = Derivatives(log_odds_density(a, b, log_x, log_rest), *means)
        return tail.cdf_derivatives(expected, [(b / (a + b), -a / (a + b)), (1.0, 1.0)])

    def allows(self, curve: Tensor) -> Tensor:
        return (curve > 0) & (curve < 1)

    def stand_ins(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = self.column_stand_ins(shown, None)
        variances = inside * (1 - inside)
        variances = np.maximum(variances, np.quantile(variances, LEAST_SHARE))
        return inside, variances.min() / variances

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        if shown.min() == shown.max():  # as when all lie beyond one limit
            return 1.0
        ratio = (curve * (1 - curve)).mean() / (shown - curve).square().mean()
        return min(max(ratio.item() - 1, _LEAST_PRECISION), _MOST_PRECISION)

    def column_stand_ins(self, shown: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """A value that was rounded to an end moves halfway to the nearest other."""
        inside = shown[(shown > 0) & (shown < 1)]
        least, most = inside.min(initial=0.5) / 2, min((1 + inside.max(initial=0.5)) / 2, NEARLY_ONE)
        return shown.clip(least, most)

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        mean = torch.full(x.shape, x.mean(), dtype=torch.float64)
        return x.mean(), self.parameter_start(mean, torch.tensor(x))


def _is_inside(x: Tensor) -> bool:
    return bool(((x > TINY) & (x < NEARLY_ONE)).all())


def _in_arguments(
    log_x: Tensor, log_rest: Tensor, location: Tensor, log_precision: Tensor
) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    """The log density's `first` and `second` derivatives, by the chain rule through log a and log b."""
    mean, rest, precision = location.sigmoid(), (-location).sigmoid(), log_precision.exp()
    first_a, second_a = _in_log_shape(precision * mean, log_x)
    first_b, second_b = _in_log_shape(precision * rest, log_rest)
    first_sum, second_sum = _in_log_shape(precision, 0.0)
    first = rest * first_a - mean * first_b, first_a + first_b - first_sum
    second = (
        mean * rest * (first_a + first_b) - rest * rest * second_a - mean * mean * second_b,
        second_sum - second_a - second_b,
        mean * second_b - rest * second_a,
    )
    return first, second


def _in_log_shape(shape: Tensor, log_x: Tensor | float) -> tuple[Tensor, Tensor]:
    """Two derivatives of shape * log_x - log Gamma(shape) in log(shape). Shifted by 1, they have no pole."""
    first = shape * (log_x - (shape + 1).digamma()) + 1
    return first, first - 1 - shape * shape * (shape + 1).polygamma(1)


def _shapes(location: Tensor, log_precision: Tensor) -> tuple[Tensor, Tensor]:
    precision = log_precision.exp()
    return precision * location.sigmoid(), precision * (-location).sigmoid()
