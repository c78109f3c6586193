"""The hidden state given the data: its most likely path, and Laplace's normal about that.

Each row is replaced by a site: a normal observation y_t of its signal, with variance D_t. That is the row
itself if the signal is its centre, and else the quadratic that Newton's method fits to its log density. Then

    r = Phi (y - s) + Theta u    has the banded covariance    M = Theta Theta' + Phi D Phi',

which stays regular as either noise vanishes. With M a = r, the most likely u is Theta' a, and its
signal is y - D Phi' a.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.likelihood.hidden.recursion import Recursion, System
from deepfid.numerics.banded import Solved, solve_banded

NEWTON_STEPS = 40  # about five are usual
LONGEST_SIGNAL, LONGEST_NOISE = 1.0, 3.0  # the longest step in a log scale, and first step in u
NEARLY_SOLVED = 0.05  # at the end of the budget, this still gives the likelihood to a few percent
LEAST_WEIGHT = 1e-5  # the least precision of a site for a log scale; a row with no residual would have 0
LOG_MEAN, LOG_VARIANCE = -0.6352, math.pi**2 / 8  # of log |e| for normal e
LEAST_SHARE = 0.05  # of the mean |e|: a smaller residual starts as if it were this large


class Sites(NamedTuple):
    """Normal pseudo-observations (N, m) of the signal, which is measured from its linearization's."""

    values: Tensor
    variances: Tensor

    def logs(self, signal: Tensor) -> Tensor:
        squares = ((self.values - signal).square_() / self.variances).sum(-1)
        return -0.5 * (squares + self.variances.log().sum(-1))


class Smoothed(NamedTuple):
    system: System
    sites: Sites
    solved: Solved
    evidence: Tensor  # (N,): the log likelihood of the sites
    noise: Tensor  # (K, N, q): the most likely u, and then any draws
    signal: Tensor  # (K, N, m): the signal of each u, by the linearization

    @property
    def innovations(self) -> Tensor:
        """(N, m): the one-step prediction errors of the sites."""
        return self.variances * self.solved.lower.transposed_times(self.solved.solution[0])

    @property
    def variances(self) -> Tensor:
        """(N, m): those of the innovations."""
        return self.solved.pivots


def smooth(system: System, sites: Sites, tries: int = 0, rng: np.random.Generator | None = None) -> Smoothed:
    """The most likely u, and `tries` draws by the simulation smoother of Durbin and Koopman (2002)."""
    lags, shocks = system.lags, system.shocks
    values, start = sites.values[None], system.noise[None]
    fresh = start[:0]
    if rng is not None:
        site_noise = torch.from_numpy(rng.standard_normal((tries, *sites.values.shape)))
        fresh = torch.from_numpy(rng.standard_normal((tries, *system.noise.shape)))
        values = torch.cat([values, site_noise.mul_(sites.variances.sqrt()).add_(values)])
        start = torch.cat([start, start - fresh])
    width = max(len(lags.entries), len(shocks.entries))
    covariance = shocks.add_gram(lags.add_gram(values.new_zeros(width, *values.shape[1:]), sites.variances))
    right = lags.times(values).add_(shocks.times(start))
    solved = solve_banded(covariance, right)
    evidence = -0.5 * ((right[0] * solved.solution[0]).sum(1) + solved.pivots.log().sum(1))
    noise = shocks.transposed_times(solved.solution)
    noise[1:] += fresh
    signal = values.addcmul(sites.variances, lags.transposed_times(solved.solution), value=-1)
    return Smoothed(system, sites, solved, evidence, noise, signal)


def centre_sites(data: Tensor, system: System) -> Sites:
    return Sites(data - system.centre, system.scale.square())


def scale_sites(squares: Tensor, signal: Tensor, weight: float | None = None) -> Sites:
    """Sites for a log scale, by Newton's method or, given a `weight`, by Fisher scoring.

    `squares` is each row's e^2 where the signal is zero.
    """
    squares = (-2 * signal).exp_().mul_(squares)
    variances = (2 * squares).add_(LEAST_WEIGHT).reciprocal_() if weight is None else 0 * squares + 1 / weight
    return Sites(signal.addcmul(squares.sub_(1), variances), variances)


def squares_of(data: Tensor, system: System) -> Tensor:
    return (data - system.centre).div_(system.scale).square_()


def row_logs(data: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    return ((data - centre) / scale).square_().mul_(-0.5).sub_(scale.abs().log_())


def scale_mode(
    data: Tensor, system: System, tolerance: float, signal: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The most likely signal (N, m) where it is a log scale, and the length of the last step towards it."""
    squares = squares_of(data, system)
    if signal is None:  # The logs of the residuals are the signal plus noise that is not normal.
        sizes = squares.sqrt()
        logs = sizes.maximum(LEAST_SHARE * sizes.mean(1, keepdim=True)).log_().sub_(LOG_MEAN)
        signal = smooth(system, Sites(logs, torch.full_like(logs, LOG_VARIANCE))).signal[0]
    signal, active = signal.clone(), torch.arange(len(data))
    last_step = torch.full_like(signal[:, 0], math.inf)
    for _ in range(NEWTON_STEPS):
        here = signal[active]
        move = smooth(system, scale_sites(squares, here)).signal[0].sub_(here)
        last_step[active] = move.abs().amax(1)
        signal[active] = move.clamp_(-LONGEST_SIGNAL, LONGEST_SIGNAL).add_(here)
        unsolved = (last_step[active] > tolerance).nonzero()[:, 0]
        if not len(unsolved):
            break
        if len(unsolved) < len(active):
            active, system, squares = active[unsolved], system.only(unsolved), squares[unsolved]
    return signal, last_step


def centre_mode(
    recursion: Recursion, data: Tensor, theta: Tensor, tolerance: float, start: Tensor | None = None
) -> tuple[System, Tensor]:
    """The linearization of the rows' centres at the most likely u, by Gauss-Newton, and the step left."""
    if recursion.linear:  # One linearization then holds for every u.
        return recursion.linearize(theta), 0 * theta[:, 0]

    def evaluate(rows: Tensor, u: Tensor | None) -> tuple[System, Tensor, Tensor]:
        system = recursion.linearize(theta[rows], u)
        log_joint = -(squares_of(data[rows], system).sum(1) + system.noise.square().sum(1)) / 2
        return system, log_joint, smooth(system, centre_sites(data[rows], system)).noise[0] - system.noise

    active = torch.arange(len(data))
    system, log_joint, move = evaluate(active, None if start is None else start.clone())
    radius = torch.full_like(log_joint, LONGEST_NOISE)
    for _ in range(NEWTON_STEPS):
        sizes = move[active].abs().amax(1)
        unsolved = sizes.minimum(radius[active]) > tolerance
        active, sizes = active[unsolved], sizes[unsolved]
        if not len(active):
            break
        length = sizes.minimum(radius[active])
        trial_u = system.noise[active] + move[active] * (length / sizes)[:, None]
        trial_system, trial_log, trial_move = evaluate(active, trial_u)
        better = (trial_log >= log_joint[active] - tolerance * length) & trial_move.sum(1).isfinite()
        radius[active] = torch.where(better, radius[active].maximum(2 * length), length / 3)
        system.put(active[better], trial_system.only(better))
        log_joint[active[better]], move[active[better]] = trial_log[better], trial_move[better]
    return system, move.abs().amax(1)
