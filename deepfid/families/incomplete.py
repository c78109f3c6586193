"""The incomplete beta and gamma functions where SciPy's do not serve: in far tails, and for derivatives.

Their derivatives in a shape have no closed form, so they are taken under the integral. With log odds t, the
beta's density is x^a (1 - x)^b / B(a, b), and a tail's derivatives are the moments in it of log x and
log(1 - x). One Gauss rule gives these to about 1e-9, however large or small the shapes.
The gamma is the limit of b x as b grows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from deepfid.families.derivatives import Derivatives, argument_pairs, cdf_from_tail
from deepfid.families.special import log_complement, log_gamma_excess
from deepfid.numerics.quadrature import legendre_rule

_NODES = 20
_DROP = 30.0  # the fall in the log integrand at which Legendre's nodes end
_DEEPEST = 30.0  # they end here at the latest, where 1 - X is 1 and the integrand is an exponential
_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(2)  # exact for its moments beyond
_EVEN_NODES = 3.0  # in distances to the integrand's singularity: beyond this the nodes spread out
_GAMMA_LIMIT = 1e60  # a shape b at which the beta is the gamma to rounding, and whose powers do not overflow
_ROWS = 2048  # at once, whose nodes stay in the cache

Loadings = tuple[Tensor | float, Tensor | float]


class Tail(NamedTuple):
    """The tail beyond x that does not hold the distribution's centre.

    The moments are of A = a log(X / x) and B = b log((1 - X) / (1 - x)), given that X is in the tail.
    For the gamma, B = x - X.
    """

    upper: Tensor
    log_ratio: Tensor  # of its probability to the density of the log odds, or for the gamma of log x
    mean_a: Tensor
    mean_b: Tensor
    variance_a: Tensor
    variance_b: Tensor
    covariance: Tensor

    def cdf_derivatives(self, expected: Derivatives, loadings: Sequence[Loadings]) -> Derivatives:
        """From the log density at x, with the means of its derivatives over the tail (Louis's identity).

        Over the tail, the log density's derivative in each argument varies by its `loadings` times A and B.
        """
        second = []
        for curvature, (i, j) in zip(expected.second, argument_pairs(range(len(loadings))), strict=True):
            (left_a, left_b), (right_a, right_b) = loadings[i], loadings[j]
            with_a = left_a * self.variance_a + left_b * self.covariance
            with_b = left_a * self.covariance + left_b * self.variance_b
            second.append(curvature - with_a * right_a - with_b * right_b)
        return cdf_from_tail(Derivatives(expected.log + self.log_ratio, expected.first, second), self.upper)


def beta_tail(a: Tensor, b: Tensor, log_odds: Tensor) -> Tail:
    upper, *mirrored = _mirrored(*torch.broadcast_tensors(a, b, log_odds))
    batches = zip(*(part.flatten().split(_ROWS) for part in mirrored), strict=True)
    moments = torch.cat([_lower_tail_moments(*batch) for batch in batches], 1).view(6, *upper.shape)
    unmirrored = moments[[0, 2, 1, 4, 3, 5]]
    return Tail(upper, *unmirrored.where(upper, moments))


def gamma_tail(shape: Tensor, log_x: Tensor) -> Tail:
    """With scale 1."""
    return beta_tail(shape, shape.new_tensor(_GAMMA_LIMIT), log_x - math.log(_GAMMA_LIMIT))


def log_beta_cdf(a: Tensor, b: Tensor, log_odds: Tensor) -> Tensor:
    """At x = logistic(log_odds)."""
    tail = beta_tail(a, b, log_odds)
    log = tail.log_ratio + log_odds_density(a, b, logsigmoid(log_odds), logsigmoid(-log_odds))
    return log_complement(log).where(tail.upper, log)


def log_gamma_tail(upper: bool, shape: Tensor, log_x: Tensor) -> Tensor:
    """With scale 1."""
    b, log_odds = shape.new_tensor(_GAMMA_LIMIT), log_x - math.log(_GAMMA_LIMIT)
    return log_beta_cdf(b, shape, -log_odds) if upper else log_beta_cdf(shape, b, log_odds)


def log_odds_density(a: Tensor, b: Tensor, log_x: Tensor, log_rest: Tensor) -> Tensor:
    """log(x^a (1 - x)^b / B(a, b)), expanded about the mean so that nothing cancels at large shapes."""
    log_mean, log_mean_rest = -(b / a).log1p(), -(a / b).log1p()
    excess, excess_rest = log_x - log_mean, log_rest - log_mean_rest
    kernel = a * (excess - excess.expm1()) + b * (excess_rest - excess_rest.expm1())
    stirling = log_gamma_excess(a + b) - log_gamma_excess(a) - log_gamma_excess(b)
    return kernel + ((b.log() + log_mean) / 2 + stirling)


def _mirrored(a: Tensor, b: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Where x lies above the centre, and the shapes and log odds of 1 - x there."""
    upper = log_odds > ((a + 1) / (b + 1)).log()
    return upper, b.where(upper, a), a.where(upper, b), (-log_odds).where(upper, log_odds)


def _lower_tail_moments(a: Tensor, b: Tensor, log_odds: Tensor) -> Tensor:
    """(6, n): the fields of `Tail` after the first, by an integral over depth = log(x / X)."""
    odds = log_odds.exp()
    with torch.no_grad():
        depth, weights = _depths(a, b, odds)
    change_a, rise = -a * depth, (-odds * (-depth).expm1()).log1p()
    weights = weights * torch.addcmul(change_a, b - 1, rise).exp()
    change_b, mass = b * rise, weights.sum(0)
    weighted_a, weighted_b = weights * change_a, weights * change_b
    products = weighted_a, weighted_b, weighted_a * change_a, weighted_b * change_b, weighted_a * change_b
    mean_a, mean_b, square_a, square_b, crossed = (product.sum(0) / mass for product in products)
    spreads = square_a - mean_a * mean_a, square_b - mean_b * mean_b, crossed - mean_a * mean_b
    return torch.stack([mass.log() + odds.log1p(), mean_a, mean_b, *spreads])


def _depths(a: Tensor, b: Tensor, odds: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights (Q, n). The log integrand falls as a parabola at first, and in the end at rate a."""
    slope, curvature = a - (b - 1) * odds, ((b - 1) * odds * (1 + odds)).clamp_min(0)
    parabola = 2 * _DROP / (slope + (slope * slope + 2 * _DROP * curvature).sqrt())
    reach = (parabola + (1 - slope / a).clamp(0, 1) * _DROP / a).maximum(_DROP / a).clamp(max=_DEEPEST)
    # The depth is scale * expm1(s), with the nodes in s.
    scale = _EVEN_NODES * (1 / odds).log1p().clamp(max=1)
    end = (reach / scale).log1p()
    shares, weights = (a.new_tensor(part)[:, None] for part in legendre_rule(_NODES))
    depth = (shares * end).expm1_().mul_(scale)
    beyond = a.new_tensor(_LAGUERRE_NODES)[:, None]
    beyond_weights = a.new_tensor(_LAGUERRE_WEIGHTS)[:, None] * beyond.exp() / a
    weights = (depth + scale).mul_(weights).mul_(end)
    return torch.cat([depth, reach + beyond / a]), torch.cat([weights, beyond_weights])
