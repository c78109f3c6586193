"""A path of a hidden log scale, with an unbiased estimate of how far Laplace's approximation errs.

The error of one draw from Laplace's normal adds up along the series, so its weight degenerates. That normal
is a Markov chain, though. So a few particles follow it, each weighted by the true rows over their sites, and
are resampled every so often (Vihola, Helske and Franks, 2020). The variance then grows only as the length
of the series over the number of particles.
"""

import math

import numpy as np
import torch
from torch import Tensor

from deepfid.likelihood.hidden.recursion import System
from deepfid.likelihood.hidden.smoother import Sites, Smoothed
from deepfid.numerics.banded import solve_banded

STRETCH = 25  # rows between resamplings, over which the log weights vary by well under 1
LEAST_VARIANCE = 1e-9  # of a shock to a log scale; a row with none would have no precision


def filtered(
    squares: Tensor, smoothed: Smoothed, count: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """u (N, q), and the log of its weight over the sites' evidence and the density of its own rows.

    `squares` (N, m) is e^2 where the signal is zero. `count` is even: particles get opposite noise in pairs.
    """
    system, sites, mean = smoothed.system, smoothed.sites, smoothed.signal[0]
    variances = system.shocks.add_gram(torch.zeros_like(smoothed.signal[:1]))[0] + LEAST_VARIANCE
    precision = system.lags.inner_gram(1 / variances)
    precision[0] += 1 / sites.variances
    root = solve_banded(precision, mean[None])
    deviation, log = _paths(_weight_terms(squares, sites, mean), -root.below, root.pivots.rsqrt(), count, rng)
    signal = mean + deviation
    log = log - sites.logs(mean) + _log_likelihood(squares, mean) - _log_likelihood(squares, signal)
    return _noise_of(system, signal, variances, rng), log


def _log_likelihood(squares: Tensor, signal: Tensor) -> Tensor:
    """(N,): the log density of the rows given their signal, up to a constant."""
    return -(-2 * signal).exp_().mul_(squares / 2).add_(signal).sum(1)


def _weight_terms(squares: Tensor, sites: Sites, mean: Tensor) -> Tensor:
    """a, b, c (3, N, m): a move d from the mean adds a (exp(-2 d) - 1) + b d + c d^2 to a log weight."""
    weights = 1 / sites.variances
    exponential = (-2 * mean).exp_().mul_(squares / -2)
    return torch.stack([exponential, (mean - sites.values) * weights - 1, weights / 2])


def _paths(
    terms: Tensor, gains: Tensor, spreads: Tensor, count: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """One path (N, m) of d_t = sum_j gains_j d_(t+j) + spreads z, and the log of the mean weight."""
    order, datasets, size = gains.shape
    # Time runs down the first axis and the batch along the last, so that each step is one pass over memory.
    terms, gains, spreads = (part.mT.contiguous()[..., None, :] for part in (terms, gains, spreads))
    log, later = -terms[0].sum((0, 1)), spreads.new_zeros(order, count, datasets)
    stretches = []
    for end in range(size, 0, -STRETCH):
        rows = slice(max(end - STRETCH, 0), end)
        white = torch.from_numpy(rng.standard_normal((end - rows.start, count // 2, datasets)))
        white = white * spreads[rows]
        paths = torch.cat([torch.cat([white, -white], 1), later])
        steps, factors = paths.unbind(), [gain[rows].unbind() for gain in gains]
        for row in reversed(range(len(white))):
            for lag, factor in enumerate(factors, start=1):
                steps[row].addcmul_(factor[row], steps[row + lag])
        deviation, (exponential, linear, square) = paths[: len(white)], terms[:, rows]
        logs = (-2 * deviation).exp_().mul_(exponential)
        logs = logs.addcmul_(linear.addcmul(square, deviation), deviation).sum(0)
        logs = logs.nan_to_num_(-math.inf, -math.inf)
        log += logs.logsumexp(0) - math.log(count)
        parents = _resampled(logs, rng)
        later = paths[:order].gather(1, parents.expand(order, -1, -1))
        stretches.append((deviation, parents))
    # Follow one particle's ancestors through the stretches.
    chosen, parts = torch.zeros(1, datasets, dtype=torch.long), []
    for deviation, parents in reversed(stretches):
        chosen = parents.gather(0, chosen)
        parts.append(deviation.gather(1, chosen.expand(len(deviation), -1, -1))[:, 0])
    return torch.cat(parts).T, log


def _resampled(logs: Tensor, rng: np.random.Generator) -> Tensor:
    """(count, N): systematic resampling, turned by a random amount so that each place is a fair draw."""
    count, datasets = logs.shape
    places = (torch.from_numpy(rng.random((datasets, 1))) + torch.arange(count).double() / count) % 1
    edges = logs.T.softmax(1).nan_to_num_(1.0).cumsum(1)
    return torch.searchsorted(edges, places).clamp_max_(count - 1).T


def _noise_of(system: System, signal: Tensor, variances: Tensor, rng: np.random.Generator) -> Tensor:
    """u given its signal. Where several values enter one row, the signal fixes only their sum."""
    fresh = torch.from_numpy(rng.standard_normal(system.noise.shape))
    unexplained = system.lags.times(signal) - system.shocks.times(fresh)
    return fresh + system.shocks.transposed_times(unexplained / variances)
