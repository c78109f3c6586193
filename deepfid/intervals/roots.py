"""The signed likelihood root, r = sign * sqrt(2 (l(mle) - l(constrained))), of observed and simulated data.

The constrained fit is the best one with a quantity psi held at a trial value. The sign is positive where the
likelihood rises with psi. With one peak that is the sign of (estimate - psi). For a ratio it also follows the
likelihood through infinity, which makes r exactly Fieller's pivot.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.intervals.quantities import Quantities
from deepfid.intervals.refitting import SPREADING, Refits
from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.maximum import GAIN, Constraint, Maximum, maximise, off_bounds, project
from deepfid.models.offload import offloaded
from deepfid.numerics.bounds import Bounds

CLEAR_MULTIPLIER = 0.1  # in standard errors; a smaller Lagrange multiplier may be the optimiser's error
NEAR_BOUND = 0.01  # draws outside the range of the refits are moved this share of their size inside it
SAME_ROOT = 0.02  # r may differ by this much on two devices, whose refits may stop a step apart
STARTS = 12  # draws that compete to start the fit to the observed data
BATCH = Budget(2_000_000, most=20_000)  # values that bound memory; more rows would hide no more overhead


class Simulated(NamedTuple):
    roots: Tensor  # (K, B); NaN where a data set or its likelihood was not finite
    failed: Tensor  # (K, B): that, or a refit that ran out of steps and gave the best that it had


@dataclass(frozen=True)
class Observed:
    """D data sets, each with its fiducial draws and its maximum of the likelihood."""

    likelihood: Likelihood
    quantities: Quantities
    data: Tensor
    draws: Tensor  # (D, S, p)
    standard_error: Tensor  # (D, p), roughly
    mle: Maximum

    @classmethod
    def of(cls, likelihood: Likelihood, quantities: Quantities, data: Tensor, draws: Tensor) -> "Observed":
        """The draws choose among several peaks, as they do for the fit."""
        space = likelihood.model.space
        if not space.contains(draws).all():  # Refits may be kept to less than the model's range.
            draws = off_bounds(space, draws, NEAR_BOUND * draws.abs())
        ordered = torch.from_numpy(np.sort(draws.numpy(), 1))
        low, median, high = (ordered[:, int(share * draws.shape[1])] for share in (0.16, 0.5, 0.84))
        rounding = torch.finfo(draws.dtype).eps * (median.abs() + high.abs())
        standard_error = ((high - low) / 2).maximum(rounding)
        candidates = torch.cat([median[:, None], draws[:, :STARTS]], 1)
        rows = torch.arange(len(data)).repeat_interleave(candidates.shape[1])
        logs = likelihood.expand(data[rows], candidates.flatten(0, 1), standard_error[rows]).log
        start = candidates[torch.arange(len(data)), logs.view(len(data), -1).argmax(1)]
        mle = maximise(likelihood, data, start, standard_error)
        return cls(likelihood, quantities, data, draws, standard_error, mle)

    @property
    def space(self) -> Bounds:
        return self.likelihood.model.space

    def only(self, rows: Tensor) -> "Observed":
        return replace(
            self,
            data=self.data[rows],
            draws=self.draws[rows],
            standard_error=self.standard_error[rows],
            mle=self.mle.only(rows),
        )

    def standard_error_at(self, rows: Tensor, theta: Tensor) -> Tensor:
        return self.standard_error[rows] + SPREADING * (theta - self.mle.theta[rows]).abs()

    def constrained(self, rows: Tensor, constraint: Constraint, start: Tensor) -> Maximum:
        """The best fits to the data sets `rows`, from starts (N, p) at which `constraint` is met."""
        refits = Refits(self.likelihood, self.data[rows], self.standard_error_at(rows, start), constraint)
        fits = refits.retry_off_bounds(refits.climb(start))
        return refits.retry_from_mle(fits, self.mle.only(rows))


def signed_root(constraint: Constraint, constrained: Maximum, mle: Maximum) -> Tensor:
    """(N,); NaN where either fit is impossible."""
    estimate = constraint.function(mle.theta.expand_as(constrained.theta), constraint.which)
    multiplier_decides = constrained.converged & (constrained.multiplier.abs() > CLEAR_MULTIPLIER)
    sign = constrained.multiplier.where(multiplier_decides, estimate - constraint.value).sign()
    log_ratio = mle.log - constrained.log
    # Fits that end on one bound are the same fit, and must tie.
    size = (2 * log_ratio).sqrt().where(log_ratio > 4 * GAIN, 0.0)
    return (sign * size).where(log_ratio.isfinite(), torch.nan)


def simulate_roots(
    likelihood: Likelihood,
    constraint: Constraint,
    theta: Tensor,
    standard_error: Tensor,
    count: int,
    rng: np.random.Generator,
    shared: bool = True,
    progress: Callable[[int], object] = int,
) -> Simulated:
    """r for `count` data sets simulated at each row of theta (K, p). `shared` gives all K the same noise."""
    model, trials = likelihood.model, len(theta)
    at_once = BATCH.items(model.noise.size + len(model.names) ** 2) // trials + 1
    start = off_bounds(model.space, theta, standard_error)
    start = project(constraint, start, (standard_error**-2).diag_embed(), standard_error, model.space)
    start = start.where(start.isfinite(), theta)
    roots, failed = [], []
    for numbers in torch.arange(count).split(at_once):
        sharing_noise = theta.split(trials if shared else 1)
        data = torch.cat([likelihood.simulate(truths, len(numbers), rng, shared) for truths in sharing_noise])
        trial = torch.arange(trials).repeat_interleave(len(numbers))
        refits = Refits(likelihood, data.flatten(0, 1), standard_error[trial], constraint.only(trial))
        work = partial(_refit, refits, start[trial], theta[trial])
        batch = Simulated(*offloaded(work, len(trial) * likelihood.cost, SAME_ROOT))
        roots.append(batch.roots.view(trials, -1))
        failed.append(batch.failed.view(trials, -1))
        progress(len(trial))
    return Simulated(torch.cat(roots, 1), torch.cat(failed, 1))


def _refit(refits: Refits, start: Tensor, truth: Tensor, part: slice) -> Simulated:
    """r of this part of the simulated data sets, from a constrained fit and then a free one."""
    refits, start, truth = refits.only(part), start[part], truth[part]
    assert refits.constraint is not None
    constrained = refits.retry_from_truth(refits.climb(start), start, truth)
    constrained = refits.retry_across_infinity(constrained, start)

    free = replace(refits, constraint=None)
    start = off_bounds(free.space, constrained.theta, free.standard_error)
    mle = free.retry_across_infinity(free.climb(start, constrained.noise), start)
    too_low = (mle.log < constrained.log - 4 * GAIN).nonzero()[:, 0]
    mle = free.retry(mle, too_low, constrained.theta[too_low])

    constrained = refits.retry_from_mle(constrained, mle)
    roots = signed_root(refits.constraint, constrained, mle)
    return Simulated(roots, ~(roots.isfinite() & constrained.finished & mle.finished))
