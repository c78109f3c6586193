"""The signed likelihood root, r = sign * sqrt(2 (l(mle) - l(constrained))), of observed and simulated data.

The constrained fit is the best one with a quantity psi held at a trial value. The sign is positive where the
likelihood rises with psi. With one peak that is the sign of (estimate - psi). For a ratio it also follows the
likelihood through infinity, which makes r exactly Fieller's pivot.

A simulated r takes two fits. The efficient score at the parameters that made the data is r to first order,
and takes none. So it picks out the data sets that may lie in a tail of r, and of the others only a share is
refitted. Each of those stands for the ones passed over, so a poor control costs precision but adds no bias.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.intervals.refitting import Refits
from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.maximum import GAIN, Constraint, Maximum, inverse_root, off_bounds, project
from deepfid.models.offload import offloaded

CLEAR_MULTIPLIER = 0.1  # in standard errors; a smaller Lagrange multiplier may be the optimiser's error
SAME_ROOT = 0.02  # r may differ by this much on two devices, whose refits may stop a step apart
LEAST_SPREAD = 1.25  # in its standard errors; at 0, a 5% tail of a small meta-analysis is up to 7%
MOST_LOSS = 0.5  # of log likelihood, by raising it: one standard error, as the likelihood measures it
RISES = (1.0, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.12, 0.06, 0.03, 0.0)  # shares of the way, tried in turn
BATCH = Budget(2_000_000, most=20_000)  # values that bound memory; more rows would hide no more overhead


class Simulated(NamedTuple):
    """Each field is (K, B)."""

    roots: Tensor  # NaN where a data set was not refitted, or it or its likelihood was not finite
    failed: Tensor  # a refit that was not finite, or ran out of steps and gave the best that it had
    weights: Tensor  # the data sets that each refit stands for; 0 where there was none
    controls: Tensor  # the efficient scores; NaN without a `Thinning`


class Thinning(NamedTuple):
    """Which data sets to refit, by the order of their controls. Each field is (K,)."""

    side: Tensor  # 1 if the tail that matters is that of high r, and -1 if of low
    tail: Tensor  # the share on that side which is refitted in full
    rate: Tensor  # the share of the rest

    def weights(self, controls: Tensor, rng: np.random.Generator) -> Tensor:
        """(K, B): a systematic sample, with the inverse of each data set's chance as its weight."""
        order, count = (self.side[:, None] * controls).argsort(dim=1, descending=True), controls.shape[1]
        chances = self.rate[:, None].where(torch.arange(count) >= count * self.tail[:, None], 1.0)
        passed = chances.cumsum(1) + torch.from_numpy(rng.uniform(size=(len(chances), 1)))
        chosen = passed.floor().diff(dim=1, prepend=passed.new_zeros(len(passed), 1)) > 0
        return torch.zeros_like(controls).scatter_(1, order, chosen / chances)


def signed_root(constraint: Constraint, constrained: Maximum, mle: Maximum) -> Tensor:
    """(N,); NaN where either fit is impossible."""
    estimate = constraint.function(mle.theta.expand_as(constrained.theta), constraint.which)
    multiplier_decides = constrained.converged & (constrained.multiplier.abs() > CLEAR_MULTIPLIER)
    sign = constrained.multiplier.where(multiplier_decides, estimate - constraint.value).sign()
    log_ratio = mle.log - constrained.log
    # Fits that end on one bound are the same fit, and must tie.
    size = (2 * log_ratio).sqrt().where(log_ratio > 4 * GAIN, 0.0)
    return (sign * size).where(log_ratio.isfinite(), torch.nan)


def with_visible_spreads(observed: Refits, theta: Tensor) -> Tensor:
    """Where to simulate: the held fits (K, p), with any spread that the data cannot tell from zero raised.

    r has its shortest tails where a spread between groups, or a dispersion, is zero. An estimate near zero is
    often too low, and the data sets that give one also give a large r. Simulating there misses too often.
    """
    model, constraint = observed.likelihood.model, observed.constraint
    assert constraint is not None
    may_vanish = torch.tensor([model.may_vanish(name, model.space.start) for name in model.names])
    is_held = torch.arange(theta.shape[1]) == constraint.which[:, None]
    least = (LEAST_SPREAD * observed.standard_error).minimum(observed.space.upper / 2)
    rise = (least - theta).clamp_min(0).where(may_vanish & ~is_held, 0.0)
    if not len(rows := rise.any(1).nonzero()[:, 0]):
        return theta
    # A standard error from heavy-tailed draws may reach far beyond the values that suit the data.
    trials = observed.only(rows.repeat_interleave(len(RISES)))
    points = theta[rows, None] + theta.new_tensor(RISES)[:, None] * rise[rows, None]
    points = trials.onto_constraint(points.flatten(0, 1), (trials.standard_error**-2).diag_embed())
    points = points.where(points.isfinite(), theta[rows].repeat_interleave(len(RISES), 0))
    logs = trials.log_likelihood(points).view(len(rows), -1)
    highest = (logs >= logs[:, -1:] - MOST_LOSS).int().argmax(1)
    raised = points.view(len(rows), len(RISES), -1)[torch.arange(len(rows)), highest]
    return theta.index_copy(0, rows, raised.where(logs[:, -1:].isfinite(), theta[rows]))


def simulate_roots(
    likelihood: Likelihood,
    constraint: Constraint,
    theta: Tensor,
    standard_error: Tensor,
    count: int,
    rng: np.random.Generator,
    shared: bool = True,
    progress: Callable[[int], object] = int,
    thinning: Thinning | None = None,
) -> Simulated:
    """r for `count` data sets simulated at each row of theta (K, p). `shared` gives all K the same noise."""
    model, trials = likelihood.model, len(theta)
    at_once = BATCH.items(model.noise.size + len(model.names) ** 2) // trials + 1
    start = off_bounds(likelihood.bounds, theta, standard_error)
    start = project(constraint, start, (standard_error**-2).diag_embed(), standard_error, likelihood.bounds)
    start = start.where(start.isfinite(), theta)
    # A stream of its own, so that the data sets do not depend on the thinning.
    batches, picking = [], rng if thinning is None else rng.spawn(1)[0]
    for numbers in torch.arange(count).split(at_once):
        sharing_noise = theta.split(trials if shared else 1)
        data = torch.cat([likelihood.simulate(truths, len(numbers), rng, shared) for truths in sharing_noise])
        trial = torch.arange(trials).repeat_interleave(len(numbers))
        refits = Refits(likelihood, data.flatten(0, 1), standard_error[trial], constraint.only(trial))
        roots = theta.new_full((trials, len(numbers)), torch.nan)
        failed, weights, controls = roots.isfinite(), torch.ones_like(roots), roots.clone()
        if thinning is not None:
            controls = _efficient_scores(refits, start, picking)
            weights = thinning.weights(controls, picking)
        if len(rows := weights.flatten().nonzero()[:, 0]):
            work = partial(_refit, refits.only(rows), start[trial[rows]], theta[trial[rows]])
            roots[weights > 0], failed[weights > 0] = offloaded(work, len(rows) * likelihood.cost, SAME_ROOT)
        batches.append(Simulated(roots, failed, weights, controls))
        progress(len(rows))
    return Simulated(*(torch.cat(field, 1) for field in zip(*batches, strict=True)))


def _efficient_scores(refits: Refits, start: Tensor, rng: np.random.Generator) -> Tensor:
    """(K, B), standardised, for B data sets at each start (K, p). A random one stands in where it fails."""
    assert refits.constraint is not None
    count = len(refits.data) // len(start)
    at_start = refits.likelihood.expand(refits.data, start.repeat_interleave(count, 0), refits.standard_error)
    scores, information = (part.unflatten(0, (-1, count)) for part in (at_start.score, at_start.information))
    standard_error = refits.standard_error[::count]
    root = inverse_root(information.where(information.isfinite(), torch.nan).nanmean(1), standard_error)
    normal = (
        root.mT @ refits.constraint.only(slice(None, None, count)).gradient(start, standard_error)[..., None]
    )
    controls = (scores @ root @ normal)[..., 0] / normal.norm(dim=1)
    usable = controls.isfinite() & at_start.log.view_as(controls).isfinite()
    return controls.where(usable, torch.from_numpy(rng.standard_normal(controls.shape)))


def _refit(refits: Refits, start: Tensor, truth: Tensor, part: slice) -> tuple[Tensor, Tensor]:
    """r of this part of the data sets, from a constrained fit and then a free one, and whether it failed."""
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
    return roots, ~(roots.isfinite() & constrained.finished & mle.finished)
