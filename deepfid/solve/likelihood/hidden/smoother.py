"""The hidden state given the data: its most likely path, and Laplace's normal about that.

Each row is replaced by a normal observation y_t of its signal, with variance D_t: the row itself if the
signal is its centre, and else the quadratic that Newton's method fits to its log density. Then

    r = Phi (y - s) + Theta u    has the banded covariance    M = Theta Theta' + Phi D Phi',

which stays regular as either noise vanishes. With M a = r, the best u is Theta' a and its signal y - D Phi'
a.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.numerics.banded import Solved, solve_banded
from deepfid.solve.likelihood.hidden.recursion import Line, Recursion

NEWTON_STEPS = 40  # about five are usual
LONGEST_SIGNAL, LONGEST_NOISE = 1.0, 3.0  # of a step in a log slope, and of a first step in u
NEARLY_SOLVED = 0.05  # at the end of the budget, this still gives the likelihood to a few percent
LEAST_WEIGHT = 1e-5  # of a row on its log slope; one that lies on its centre has none
LOG_MEAN, LOG_VARIANCE = -0.6352, math.pi**2 / 8  # of log |e| for normal e
LEAST_SHARE = 0.05  # of the mean |e|: a smaller residual starts as if it were this large


class Sites(NamedTuple):
    """Normal observations (N, m) of the signal, which is counted from that of the line."""

    values: Tensor
    variances: Tensor

    def logs(self, signal: Tensor) -> Tensor:
        return -0.5 * (
            ((self.values - signal).square_() / self.variances).sum(-1) + self.variances.log().sum(-1)
        )


class Smoothed(NamedTuple):
    line: Line
    sites: Sites
    solved: Solved
    evidence: Tensor  # (N,): the log likelihood of the sites
    noise: Tensor  # (K, N, q): the best u, and then any draws
    signal: Tensor  # (K, N, m): that of each, by the line

    @property
    def innovations(self) -> Tensor:
        """(N, m): what the rows before each site do not predict of it. The pivots are their variances."""
        return self.solved.pivots * self.solved.lower.transposed_times(self.solved.solution[0])


def smooth(line: Line, sites: Sites, tries: int = 0, rng: np.random.Generator | None = None) -> Smoothed:
    """Draws are the best u for data that fresh noise has perturbed (Durbin and Koopman, 2002)."""
    lags, shocks, values, fresh = line.lags, line.shocks, sites.values[None], line.noise[None][:0]
    start = line.noise[None]
    if rng is not None:
        own, fresh = (
            torch.from_numpy(rng.standard_normal((tries, *part.shape))) for part in (values[0], start[0])
        )
        values = torch.cat([values, own.mul_(sites.variances.sqrt()).add_(values)])
        start = torch.cat([start, start - fresh])
    width = max(len(lags.entries), len(shocks.entries))
    covariance = shocks.add_gram(lags.add_gram(values.new_zeros(width, *values.shape[1:]), sites.variances))
    right = lags.times(values).add_(shocks.times(start))
    solved = solve_banded(covariance, right)
    evidence = -0.5 * ((right[0] * solved.solution[0]).sum(1) + solved.pivots.log().sum(1))
    noise = shocks.transposed_times(solved.solution)
    noise[1:] += fresh
    signal = values.addcmul(sites.variances, lags.transposed_times(solved.solution), value=-1)
    return Smoothed(line, sites, solved, evidence, noise, signal)


def centre_sites(data: Tensor, line: Line) -> Sites:
    return Sites(data - line.centre, line.slope.square())


def scale_sites(squares: Tensor, signal: Tensor, weight: float | None = None) -> Sites:
    """Newton's, or with a `weight` Fisher's, for rows whose e^2 is `squares` where the signal is zero."""
    squares = (-2 * signal).exp_().mul_(squares)
    variances = (2 * squares).add_(LEAST_WEIGHT).reciprocal_() if weight is None else 0 * squares + 1 / weight
    return Sites(signal.addcmul(squares.sub_(1), variances), variances)


def squares_of(data: Tensor, line: Line) -> Tensor:
    return (data - line.centre).div_(line.slope).square_()


def row_logs(data: Tensor, centre: Tensor, slope: Tensor) -> Tensor:
    return ((data - centre) / slope).square_().mul_(-0.5).sub_(slope.abs().log_())


def scale_mode(
    data: Tensor, line: Line, solved: float, signal: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The most likely signal (N, m) of a log slope, and the length of the last step towards it."""
    squares = squares_of(data, line)
    if signal is None:  # The logs of the residuals are a line in the signal, with noise that is not normal.
        sizes = squares.sqrt()
        logs = sizes.maximum(LEAST_SHARE * sizes.mean(1, keepdim=True)).log_().sub_(LOG_MEAN)
        signal = smooth(line, Sites(logs, torch.full_like(logs, LOG_VARIANCE))).signal[0]
    signal, left, going = signal.clone(), torch.full_like(signal[:, 0], math.inf), torch.arange(len(data))
    for _ in range(NEWTON_STEPS):
        here = signal[going]
        move = smooth(line, scale_sites(squares, here)).signal[0].sub_(here)
        left[going] = move.abs().amax(1)
        signal[going] = move.clamp_(-LONGEST_SIGNAL, LONGEST_SIGNAL).add_(here)
        unsolved = (left[going] > solved).nonzero()[:, 0]
        if not len(unsolved):
            break
        if len(unsolved) < len(going):
            going, line, squares = going[unsolved], line.only(unsolved), squares[unsolved]
    return signal, left


def bent_mode(
    recursion: Recursion, data: Tensor, theta: Tensor, solved: float, start: Tensor | None = None
) -> tuple[Line, Tensor]:
    """The line at the most likely u of a state that bends, by Gauss-Newton, and the step that is left."""

    def look(rows: Tensor, u: Tensor | None) -> tuple[Line, Tensor, Tensor]:
        line = recursion.line(theta[rows], u)
        height = -(squares_of(data[rows], line).sum(1) + line.noise.square().sum(1)) / 2
        return line, height, smooth(line, centre_sites(data[rows], line)).noise[0] - line.noise

    going = torch.arange(len(data))
    line, height, move = look(going, None if start is None else start.clone())
    reach = torch.full_like(height, LONGEST_NOISE)
    for _ in range(NEWTON_STEPS):
        sizes = move[going].abs().amax(1)
        unsolved = sizes.minimum(reach[going]) > solved
        going, sizes = going[unsolved], sizes[unsolved]
        if not len(going):
            break
        length = sizes.minimum(reach[going])
        tried, reached, onward = look(going, line.noise[going] + move[going] * (length / sizes)[:, None])
        better = (reached >= height[going] - solved * length) & onward.sum(1).isfinite()
        reach[going] = torch.where(better, reach[going].maximum(2 * length), length / 3)
        line.put(going[better], tried.only(better))
        height[going[better]], move[going[better]] = reached[better], onward[better]
    return line, move.abs().amax(1)
