"""The signed likelihood root, r = sign * sqrt(2 (l(top) - l(held))), of observed and of simulated data.

`held` is the best fit with one quantity psi held at a trial value. The sign is positive where the likelihood
rises with psi. With one peak that is the sign of (estimate - psi). For a ratio it also follows the likelihood
through infinity, which makes r exactly Fieller's pivot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.calibration.quantities import Quantities
from deepfid.numerics.bounds import Bounds
from deepfid.solve.likelihood.interface import Likelihood
from deepfid.solve.likelihood.maximum import GAIN, Constraint, Maximum, maximise, off_bounds, project
from deepfid.solve.offload import offloaded

CLEAR_MULTIPLIER = 0.1  # in standard errors; a weaker one may be the optimiser's own error
SPREADING = 0.3  # far from the estimate, a standard error grows by about this share of the distance
NEAR_BOUND = 0.01  # relative
SAME_ROOT = 0.02  # on two devices, whose refits may stop a step apart
RUNAWAY = 30  # a parameter that has grown or shrunk by this factor may have no finite estimate
SAME_FIT = 0.01  # in log likelihood, on the two sides of infinity
WAY_BACK = 0.9  # in logarithms; all the way back may be among the curve's poles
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
    standard_error: Tensor  # (D, p): a rough standard error
    mle: Maximum

    @classmethod
    def of(cls, likelihood: Likelihood, quantities: Quantities, data: Tensor, draws: Tensor) -> "Observed":
        """The draws choose among several peaks, as they do for the fit."""
        space = likelihood.model.space
        if not space.contains(draws).all():  # Refits may be kept to less than the model's range.
            draws = off_bounds(space, draws, NEAR_BOUND * draws.abs())
        ordered = torch.from_numpy(np.sort(draws.numpy(), 1))
        low, middle, high = (ordered[:, int(share * draws.shape[1])] for share in (0.16, 0.5, 0.84))
        standard_error = ((high - low) / 2).maximum(
            torch.finfo(draws.dtype).eps * (middle.abs() + high.abs())
        )
        starts = torch.cat([middle[:, None], draws[:, :STARTS]], 1)
        rows = torch.arange(len(data)).repeat_interleave(starts.shape[1])
        logs = likelihood.expand(data[rows], starts.flatten(0, 1), standard_error[rows]).log.view(
            len(data), -1
        )
        mle = maximise(likelihood, data, starts[torch.arange(len(data)), logs.argmax(1)], standard_error)
        return cls(likelihood, quantities, data, draws, standard_error, mle)

    def only(self, rows: Tensor) -> "Observed":
        shared = self.likelihood, self.quantities
        return Observed(
            *shared, self.data[rows], self.draws[rows], self.standard_error[rows], self.mle.only(rows)
        )

    def standard_error_at(self, rows: Tensor, theta: Tensor) -> Tensor:
        return self.standard_error[rows] + SPREADING * (theta - self.mle.theta[rows]).abs()

    def held(self, rows: Tensor, constraint: Constraint, start: Tensor) -> Maximum:
        """The best fits to the data sets `rows`, from starts (N, p) at which `constraint` is met."""
        data, standard_error = self.data[rows], self.standard_error_at(rows, start)
        found = maximise(self.likelihood, data, start, standard_error, constraint)
        # A nuisance parameter that starts on its bound may belong off it.
        inside = off_bounds(self.space, found.theta, standard_error)
        again = (inside != found.theta).any(1).nonzero()[:, 0]
        if len(again):
            where = inside[again], found.information[again], standard_error[again], self.space
            found = _retried(
                self.likelihood,
                data,
                standard_error,
                constraint,
                found,
                again,
                project(constraint.only(again), *where),
            )
        return _from_mle(self.likelihood, data, standard_error, constraint, found, self.mle.only(rows))

    @property
    def space(self) -> Bounds:
        return self.likelihood.model.space


def signed_root(constraint: Constraint, held: Maximum, mle: Maximum) -> Tensor:
    """(N,); NaN where either fit is impossible."""
    fall = mle.log - held.log
    towards_mle = (
        constraint.function(mle.theta.expand_as(held.theta), constraint.which) - constraint.value
    ).sign()
    sign = held.multiplier.sign().where(
        held.converged & (held.multiplier.abs() > CLEAR_MULTIPLIER), towards_mle
    )
    # Fits that end on one bound are the same fit, and must tie.
    size = (2 * fall).sqrt().where(fall > 4 * GAIN, 0.0)
    return (sign * size).where(fall.isfinite(), torch.nan)


def beyond_infinity(theta: Tensor, start: Tensor) -> Tensor:
    """theta, with the sign changed of each parameter that has run off to infinity, or to zero, from `start`.

    Vm*x/(K + x) is one straight line whether Vm and K run off to plus or to minus infinity. So a likelihood
    that still rises there goes on rising from the other end, where no step can reach.
    """
    runaway = (theta / start).log().abs() > math.log(RUNAWAY)
    return theta.where(~runaway, -theta)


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
    model = likelihood.model
    rows = BATCH.items(model.noise.size + len(model.names) ** 2)
    start = off_bounds(likelihood.model.space, theta, standard_error)
    start = project(constraint, start, (standard_error**-2).diag_embed(), standard_error, model.space)
    start, parts = start.where(start.isfinite(), theta), []
    for numbers in torch.arange(count).split(rows // len(theta) + 1):
        sets = [
            likelihood.simulate(some, len(numbers), rng, shared)
            for some in theta.split(len(theta) if shared else 1)
        ]
        owners = torch.arange(len(theta)).repeat_interleave(len(numbers))
        data = torch.cat(sets).flatten(0, 1)
        refit = partial(
            _refit_part,
            likelihood,
            data,
            constraint.only(owners),
            start[owners],
            theta[owners],
            standard_error[owners],
        )
        found = offloaded(refit, len(data) * likelihood.cost, SAME_ROOT)
        parts.append([part.view(len(theta), -1) for part in found])
        progress(len(owners))
    return Simulated(*(torch.cat(part, 1) for part in zip(*parts, strict=True)))


def _refit_part(
    likelihood: Likelihood,
    data: Tensor,
    constraint: Constraint,
    start: Tensor,
    truth: Tensor,
    standard_error: Tensor,
    part: slice,
) -> Simulated:
    return _refit(
        likelihood, data[part], constraint.only(part), start[part], truth[part], standard_error[part]
    )


def _refit(
    likelihood: Likelihood,
    data: Tensor,
    constraint: Constraint,
    start: Tensor,
    truth: Tensor,
    standard_error: Tensor,
) -> Simulated:
    held = maximise(likelihood, data, start, standard_error, constraint)
    # Where the support depends on theta, the point that made the data is the one that is sure to fit them.
    lost = (~held.log.isfinite()).nonzero()[:, 0]
    # So it is where a start was moved off a bound, and got nowhere.
    if likelihood.cells and len(moved := (start != truth).any(1).nonzero()[:, 0]):
        higher = likelihood.expand(data[moved], truth[moved], standard_error[moved]).log > held.log[moved]
        lost = torch.cat([lost, moved[higher]]).unique()
    held = _retried(likelihood, data, standard_error, constraint, held, lost, truth[lost])
    held = _across_infinity(likelihood, data, standard_error, constraint, held, start)
    start = off_bounds(likelihood.model.space, held.theta, standard_error)
    mle = maximise(likelihood, data, start, standard_error, noise=held.noise)
    mle = _across_infinity(likelihood, data, standard_error, None, mle, start)
    lower = (mle.log < held.log - 4 * GAIN).nonzero()[:, 0]
    mle = _retried(likelihood, data, standard_error, None, mle, lower, held.theta[lower])
    held = _from_mle(likelihood, data, standard_error, constraint, held, mle)
    roots = signed_root(constraint, held, mle)
    return Simulated(roots, ~(roots.isfinite() & held.finished & mle.finished))


def _across_infinity(
    likelihood: Likelihood,
    data: Tensor,
    standard_error: Tensor,
    constraint: Constraint | None,
    fits: Maximum,
    start: Tensor,
) -> Maximum:
    """The search for starts finds the observed maximum on either side of infinity, so refits must too."""
    mirrored = beyond_infinity(fits.theta, start)
    runaway = mirrored != fits.theta
    crossed = runaway.any(1) & likelihood.model.space.contains(mirrored)
    if constraint is not None:
        crossed &= torch.isclose(constraint.function(mirrored, constraint.which), constraint.value)
    if not len(rows := crossed.nonzero()[:, 0]):
        return fits
    rows = rows[
        likelihood.expand(data[rows], mirrored[rows], standard_error[rows]).log > fits.log[rows] - SAME_FIT
    ]
    # So far out the likelihood is flat, so the new start lies most of the way back.
    theta = (mirrored * (start / fits.theta) ** WAY_BACK).where(runaway, fits.theta)
    if constraint is not None:
        theta[rows] = project(
            constraint.only(rows),
            theta[rows],
            fits.information[rows],
            standard_error[rows],
            likelihood.model.space,
        )
    return _retried(
        likelihood, data, standard_error + SPREADING * theta.abs(), constraint, fits, rows, theta[rows]
    )


def _from_mle(
    likelihood: Likelihood,
    data: Tensor,
    standard_error: Tensor,
    constraint: Constraint,
    held: Maximum,
    mle: Maximum,
) -> Maximum:
    """A derived quantity, such as a square, may take its value on several branches. Try the top's own."""
    if constraint.is_plain(standard_error.shape[1]):
        return held
    rows = (constraint.which >= standard_error.shape[1]).nonzero()[:, 0]
    start = project(
        constraint.only(rows),
        mle.theta[rows],
        mle.information[rows],
        standard_error[rows],
        likelihood.model.space,
    )
    rows, start = rows[start.isfinite().all(1)], start[start.isfinite().all(1)]
    if not len(rows):
        return held
    higher = (
        likelihood.expand(data[rows], start, standard_error[rows], mle.noise[rows]).log
        > held.log[rows] + GAIN
    )
    return _retried(likelihood, data, standard_error, constraint, held, rows[higher], start[higher])


def _retried(
    likelihood: Likelihood,
    data: Tensor,
    standard_error: Tensor,
    constraint: Constraint | None,
    found: Maximum,
    rows: Tensor,
    start: Tensor,
) -> Maximum:
    rows, start = rows[start.isfinite().all(1)], start[start.isfinite().all(1)]
    if not len(rows):
        return found
    return found.or_better(
        rows,
        maximise(likelihood, data[rows], start, standard_error[rows], constraint and constraint.only(rows)),
    )
