"""How far draws can be trusted: R-hat = sqrt(pooled / within variance), ESS = C T / (1 + 2 sum rho_t),
the Pareto shape k of the largest weights, and the errors of interval ends.

The chain diagnostics follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and the tail fit Zhang
and Stephens (2009). ArviZ has them too, but takes longer to import than a fit takes to run.
"""

import math

import numpy as np
import torch

from deepfid.numerics.ranks import midranks

PRIOR_SHAPE, PRIOR_WEIGHT = 0.5, 10  # the weak prior on k from Pareto smoothed importance sampling
SHORTEST_TAIL = 5  # weights in the tail; fewer cannot estimate a shape
PARTS = 4  # for split R-hat: as many as two chains, each split in half
TIED_TAIL = 0.5  # tied weights within this factor of the largest are harmless


def rhat(chains: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat of (..., C, T) draws."""
    within, pooled = _variances(_normalised(chains))
    with np.errstate(all="ignore"):
        return np.sqrt(pooled / within)


def split_rhat(values: np.ndarray) -> float:
    """The largest split R-hat of (N, p) draws that are not from chains, cut into consecutive parts.

    It is not rank-normalised, since sorting would take longer than some of the samplers.
    """
    if (length := len(values) // PARTS) < 2:
        return math.nan
    parts = np.ascontiguousarray(values[: PARTS * length].T).reshape(-1, PARTS, length)
    with np.errstate(all="ignore"):
        within, pooled = _variances(parts)
        return float(np.fmax.reduce(np.sqrt(pooled / within), initial=math.nan))


def chain_ess(chains: np.ndarray) -> np.ndarray:
    """Bulk effective sample size of (..., C, T) draws."""
    scores = _normalised(chains)
    count, length = scores.shape[-2:]
    within, pooled = _variances(scores)
    spectrum = np.fft.rfft(scores - scores.mean(-1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[..., :length].mean(-2) / length
    with np.errstate(all="ignore"):
        correlation = 1 - (within[..., None] - covariance) / pooled[..., None]
    correlation[..., 0] = 1
    pairs = correlation[..., 0 : length - 1 : 2] + correlation[..., 1:length:2]
    autocorrelation_time = 2 * np.minimum.accumulate(pairs, -1).clip(0).sum(-1) - 1
    return count * length / np.maximum(autocorrelation_time, 1 / math.log10(count * length + 10))


def pareto_k(log_weights: np.ndarray) -> np.ndarray:
    """The generalized Pareto shape of the largest of (..., S) weights. Above 0.7 they are unreliable.

    It is infinite where too few weights count for a tail to be fitted, and 0 where the largest are equal.
    """
    total = log_weights.shape[-1]
    size = max(min(total // 5, int(3 * math.sqrt(total))), SHORTEST_TAIL)
    largest = np.sort(np.partition(log_weights, total - size - 1, -1)[..., -size - 1 :], -1)
    with np.errstate(all="ignore"):
        weights = np.exp(largest - largest[..., -1:])
        excess = weights[..., 1:] - weights[..., :1]
        points = 20 + int(math.sqrt(size))
        grid = (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * excess[..., size // 4, None])
        grid += 1 / excess[..., -1:]
        shapes = np.log1p(-grid[..., None] * excess[..., None, :]).mean(-1)
        profile = size * (np.log(-grid / shapes) - shapes - 1)
        posterior = np.exp(profile - profile.max(-1, keepdims=True))
        best = (grid * posterior).sum(-1) / posterior.sum(-1)
        shape = np.log1p(-best[..., None] * excess).mean(-1)
    k = (size * shape + PRIOR_WEIGHT * PRIOR_SHAPE) / (size + PRIOR_WEIGHT)
    threshold = weights[..., 0]  # relative to the largest weight; NaN if none is finite
    fitted = np.isfinite(k) & (threshold > 0)
    return np.where(fitted, k, np.where(threshold > TIED_TAIL, 0.0, np.inf))


def end_errors(values: np.ndarray, level: float, ess: float) -> np.ndarray:
    """(2, p): the Monte Carlo standard errors of both ends, from (N, p) draws of effective size `ess`."""
    ends = np.array([1 - level, 1 + level]) / 2
    error = np.sqrt(ends * (1 - ends) / max(ess, 1.0))
    above, below = np.minimum(ends + 2 * error, 1), np.maximum(ends - 2 * error, 0)
    ordered = np.sort(values, axis=0)
    high, low = (ordered[np.rint(share * (len(values) - 1)).astype(int)] for share in (above, below))
    return (high - low) * (error / (above - below))[:, None]


def _normalised(chains: np.ndarray) -> np.ndarray:
    """Each chain cut in two, with values replaced by the normal scores of their pooled ranks."""
    half = chains.shape[-1] // 2
    halves = torch.from_numpy(np.concatenate([chains[..., :half], chains[..., -half:]], -2))
    # Ties share a rank, or a chain that stands still would look as if it moved.
    ranks = midranks(halves.flatten(-2))
    return torch.special.ndtri(ranks / ranks.shape[-1]).reshape(halves.shape).numpy()


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The within-chain and pooled variances of (..., C, T) values."""
    length = scores.shape[-1]
    within = scores.var(-1, ddof=1).mean(-1)
    return within, within * (length - 1) / length + scores.mean(-1).var(-1, ddof=1)
