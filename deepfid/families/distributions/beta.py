"""Proportions strictly between 0 and 1, with the variance mean * (1 - mean) / (1 + precision).

The usual shapes are a = mean * precision and b = (1 - mean) * precision, and x = F^-1(Phi(z)) for normal z.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from deepfid.families.continuous import LEAST_SHARE
from deepfid.families.family import ABOVE_ZERO, Derivatives, Family
from deepfid.families.links import LOGIT, NEARLY_ONE, TINY, log_odds
from deepfid.families.special import far_beta_tail, log_gamma_excess, log_of_tail, normal_cdf, special
from deepfid.families.support import Support

_FEW_DIGITS = 1e-3  # below this, 1 - x has lost three of the digits of x
# For a start. Moments give 0 or less about a poor curve, and rounding error about a perfect one.
_LEAST_PRECISION, _MOST_PRECISION = 0.5, 1e8
_NORMAL_SHAPE = 1e9  # past this the log odds are normal to 1e-4 deviations, and SciPy's quantiles are slow


class Beta(Family):
    """The values are the mean and the precision, and the arguments their log odds and logarithm."""

    name, parameter, support = "beta", "precision", Support.PROPORTION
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

    def units(self, *arguments: Tensor) -> Sequence[Tensor | float]:
        location, log_precision = arguments
        return (1 + log_precision.exp() * location.sigmoid() * (-location).sigmoid()).rsqrt(), 1.0

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """Expanded about x = mean, so that nothing cancels at a high precision."""
        (location, log_precision), (a, b) = arguments, _shapes(*arguments)
        log_x, log_rest = x.log(), (-x).log1p()
        log_mean, log_mean_rest = logsigmoid(location), logsigmoid(-location)
        excess, excess_rest = log_x - log_mean, log_rest - log_mean_rest
        kernel = a * (excess - excess.expm1()) + b * (excess_rest - excess_rest.expm1()) - log_x - log_rest
        stirling = log_gamma_excess(log_precision.exp()) - log_gamma_excess(a) - log_gamma_excess(b)
        logs = kernel + (log_precision + log_mean + log_mean_rest) / 2 + stirling
        if _is_inside(x):
            return logs
        # The last value at each end stands for all beyond it, and has their mean density. So close to an end
        # the density is a power of the distance from it, with the exponent a - 1 or b - 1.
        logs = logs - a.log().where(x == TINY, 0.0) - b.log().where(x == NEARLY_ONE, 0.0)
        return logs.masked_fill((x <= 0) | (x >= 1), -math.inf)

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        x, (a, b) = x.clamp(0, 1), _shapes(*arguments)
        return log_of_tail(special("betainc", a, b, x), far_beta_tail, a, b, x.logit())

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        x, a, b = torch.broadcast_tensors(x.clamp(0, 1), *_shapes(*arguments))
        tail, near_zero = special("betainc", b, a, 1 - x), (x > 0) & (x < _FEW_DIGITS)
        if near_zero.any():  # The complement keeps the digits, but is several times slower.
            exact = special("betaincc", a[near_zero], b[near_zero], x[near_zero])
            tail = tail.masked_scatter(near_zero, exact)
        return log_of_tail(tail, far_beta_tail, b, a, -x.logit())

    def derivatives(self, data: Tensor, *arguments: Tensor) -> Derivatives | None:
        """By the chain rule through log a and log b."""
        if data.ndim == 3 or not _is_inside(data):
            return None
        mean, rest, precision = arguments[0].sigmoid(), (-arguments[0]).sigmoid(), arguments[1].exp()
        first_a, second_a = _in_log_shape(precision * mean, data.log())
        first_b, second_b = _in_log_shape(precision * rest, (-data).log1p())
        first_sum, second_sum = _in_log_shape(precision, 0.0)
        first = rest * first_a - mean * first_b, first_a + first_b - first_sum
        second = (
            mean * rest * (first_a + first_b) - rest * rest * second_a - mean * mean * second_b,
            second_sum - second_a - second_b,
            mean * second_b - rest * second_a,
        )
        return Derivatives(self.log_density(data, *arguments), first, second)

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


def _in_log_shape(shape: Tensor, log_x: Tensor | float) -> tuple[Tensor, Tensor]:
    """Two derivatives of shape * log_x - log Gamma(shape) in log(shape). Shifted by 1, they have no pole."""
    first = shape * (log_x - (shape + 1).digamma()) + 1
    return first, first - 1 - shape * shape * (shape + 1).polygamma(1)


def _shapes(location: Tensor, log_precision: Tensor) -> tuple[Tensor, Tensor]:
    precision = log_precision.exp()
    return precision * location.sigmoid(), precision * (-location).sigmoid()
