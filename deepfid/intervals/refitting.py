"""Maximum likelihood for a batch of data sets, with second starts where one climb is apt to stop short."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.maximum import GAIN, Constraint, Maximum, maximise, off_bounds, project
from deepfid.numerics.bounds import Bounds

SPREADING = 0.3  # far from the estimate, a standard error grows by about this share of the distance
RUNAWAY = 30  # a parameter that has grown or shrunk by this factor may have no finite estimate
SAME_FIT = 0.01  # log likelihoods this close, on the two sides of infinity, are those of one curve
WAY_BACK = 0.9  # from a runaway fit to its start, in logarithms; all the way may be among the curve's poles


@dataclass(frozen=True)
class Refits:
    """N data sets, each with rough standard errors (N, p) and perhaps a constraint on one quantity."""

    likelihood: Likelihood
    data: Tensor
    standard_error: Tensor
    constraint: Constraint | None = None

    @property
    def space(self) -> Bounds:
        return self.likelihood.bounds

    def only(self, rows: Tensor | slice) -> "Refits":
        constraint = self.constraint and self.constraint.only(rows)
        return Refits(self.likelihood, self.data[rows], self.standard_error[rows], constraint)

    def log_likelihood(self, theta: Tensor, noise: Tensor | None = None) -> Tensor:
        return self.likelihood.expand(self.data, theta, self.standard_error, noise).log

    def climb(self, start: Tensor, noise: Tensor | None = None) -> Maximum:
        """From starts (N, p) that meet the constraint."""
        return maximise(self.likelihood, self.data, start, self.standard_error, self.constraint, noise)

    def onto_constraint(self, theta: Tensor, information: Tensor) -> Tensor:
        """The nearest points that meet the constraint; NaN where none is found."""
        if self.constraint is None:
            return theta
        return project(self.constraint, theta, information, self.standard_error, self.space)

    def retry(self, fits: Maximum, rows: Tensor, start: Tensor) -> Maximum:
        """The fits, improved by a second climb for `rows`, each from its row of `start` if that is finite."""
        usable = start.isfinite().all(1)
        rows, start = rows[usable], start[usable]
        return fits.or_better(rows, self.only(rows).climb(start)) if len(rows) else fits

    def retry_off_bounds(self, fits: Maximum) -> Maximum:
        """A nuisance parameter that started on its bound may belong off it."""
        inside = off_bounds(self.space, fits.theta, self.standard_error)
        rows = (inside != fits.theta).any(1).nonzero()[:, 0]
        if not len(rows):
            return fits
        return self.retry(fits, rows, self.only(rows).onto_constraint(inside[rows], fits.information[rows]))

    def retry_from_truth(self, fits: Maximum, start: Tensor, truth: Tensor) -> Maximum:
        """Where the support depends on theta, only the point that made the data is sure to fit them."""
        rows = (~fits.log.isfinite()).nonzero()[:, 0]
        # With counts or limits, a start that was moved off a bound may also get nowhere.
        moved = (start != truth).any(1).nonzero()[:, 0]
        if self.likelihood.coarsened and len(moved):
            truth_is_better = self.only(moved).log_likelihood(truth[moved]) > fits.log[moved]
            rows = torch.cat([rows, moved[truth_is_better]]).unique()
        return self.retry(fits, rows, truth[rows])

    def retry_from_mle(self, fits: Maximum, mle: Maximum) -> Maximum:
        """A derived quantity, such as a square, may take its value on several branches. Try the MLE's."""
        parameters = self.standard_error.shape[1]
        if self.constraint is None or self.constraint.is_plain(parameters):
            return fits
        rows = (self.constraint.which >= parameters).nonzero()[:, 0]
        start = self.only(rows).onto_constraint(mle.theta[rows], mle.information[rows])
        reached = start.isfinite().all(1)
        rows, start = rows[reached], start[reached]
        if not len(rows):
            return fits
        better = self.only(rows).log_likelihood(start, mle.noise[rows]) > fits.log[rows] + GAIN
        return self.retry(fits, rows[better], start[better])

    def retry_across_infinity(self, fits: Maximum, start: Tensor) -> Maximum:
        """The search for starts finds the observed maximum on either side of infinity, so refits must too."""
        mirrored = beyond_infinity(fits.theta, start)
        runaway = mirrored != fits.theta
        allowed = runaway.any(1) & self.space.contains(mirrored)
        if (constraint := self.constraint) is not None:
            allowed &= torch.isclose(constraint.function(mirrored, constraint.which), constraint.value)
        if not len(rows := allowed.nonzero()[:, 0]):
            return fits
        rows = rows[self.only(rows).log_likelihood(mirrored[rows]) > fits.log[rows] - SAME_FIT]
        # So far out the likelihood is flat, so the new start lies most of the way back.
        theta = (mirrored * (start / fits.theta) ** WAY_BACK).where(runaway, fits.theta)
        theta[rows] = self.only(rows).onto_constraint(theta[rows], fits.information[rows])
        far_out = replace(self, standard_error=self.standard_error + SPREADING * theta.abs())
        return far_out.retry(fits, rows, theta[rows])


def beyond_infinity(theta: Tensor, start: Tensor) -> Tensor:
    """theta, with the sign changed of each parameter that has run off to infinity, or to zero, from `start`.

    Vm*x/(K + x) is one straight line whether Vm and K run off to plus or to minus infinity. So a likelihood
    that still rises there goes on rising from the other end, where no step can reach.
    """
    runaway = (theta / start).log().abs() > math.log(RUNAWAY)
    return theta.where(~runaway, -theta)
