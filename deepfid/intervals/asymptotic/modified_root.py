"""The modified likelihood root r* = r + log(q / r) / r (Barndorff-Nielsen, 1986), at constrained fits.

To third order for continuous data, and to second for the rest, the confidence at a trial value is Phi(-r*).
q is the distance from the constrained fit to the maximum in the canonical parameter, in standard errors and
adjusted for the nuisance parameters. With Laplace's q in its place, the same form gives the fiducial tail.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.intervals.asymptotic import canonical
from deepfid.intervals.observed import Observed
from deepfid.intervals.roots import signed_root
from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.maximum import Constraint, Maximum, inverse_root
from deepfid.numerics.linalg import diagonal, dot

AT_BOUND = 0.02  # in standard errors: a fit this near a bound is held by it, and the expansion fails
STATIONARY = 0.03  # in standard errors: the most by which a fit may miss its maximum
FEW_PARAMETERS = 6  # up to here, differences of the score in one batch are quicker than the exact Hessian
CLIMB_EXPANSIONS = 6  # to reach a constrained fit
BATCH = Budget(2_000_000)  # values in the differences of one batch, to bound memory


class Roots(NamedTuple):
    """At N trial values. The modified ones are NaN where the expansion does not hold."""

    theta: Tensor  # (N, p): the constrained fits
    plain: Tensor  # r
    modified: Tensor  # r*
    fiducial: Tensor  # the same with Laplace's q; infinite where the fiducial density has no closed form
    derivative: Tensor  # of r in the trial value
    skewness: Tensor  # the part of r* - r that is not due to nuisance parameters (Pierce and Peters, 1992)


def expansions(likelihood: Likelihood) -> float:
    """About as many as r* costs at one trial value."""
    curvature = 2 * FEW_PARAMETERS if _takes_hessian(likelihood) else 2 * len(likelihood.model.names)
    return CLIMB_EXPANSIONS + curvature + canonical.expansions(likelihood)


class ModifiedRoot:
    """For the data sets of `observed`, whose maxima are examined once."""

    def __init__(self, observed: Observed) -> None:
        self.observed, self.canonical = observed, canonical.canonical_of(observed)
        self.at_mle = _Geometry(observed, self.canonical, torch.arange(len(observed.data)), observed.mle)

    def at(self, rows: Tensor, constraint: Constraint, starts: Tensor) -> Roots:
        """For the data sets `rows`, from starts (N, p) that meet the constraint."""
        size = starts.shape[1]
        step = BATCH.items(
            4 * (self.observed.likelihood.model.noise.size + size**2) * min(size, FEW_PARAMETERS)
        )
        parts = [
            self._at(rows[part], constraint.only(part), starts[part])
            for part in torch.arange(len(rows)).split(step)
        ]
        return Roots(*map(torch.cat, zip(*parts, strict=True)))

    def _at(self, rows: Tensor, constraint: Constraint, starts: Tensor) -> Roots:
        observed, at_mle = self.observed, self.at_mle
        # A fit on a bound or on another branch shows as irregular, and the bootstrap then takes over.
        fit = observed.constrained(rows, constraint, starts, retry=False)
        root = signed_root(constraint, fit, observed.mle.only(rows)).where(fit.finished, math.nan)
        here = _Geometry(observed, self.canonical, rows, fit)
        normal, length, curvature = here.along(constraint)
        outer = normal[:, None] * normal[:, :, None]
        across = torch.eye(normal.shape[1], dtype=normal.dtype) - outer
        # The information about all parameters at the maximum, over that about the nuisance ones here.
        log_information = (
            _log_det(at_mle.curvature)[rows] - _log_det(across @ curvature @ across + outer)
        ) / 2
        # The combination of phi that stands for the quantity here, and how far the maximum lies along it.
        combination = torch.linalg.solve_ex(here.phi_jacobian.mT, normal).result
        log_distance = dot(combination, at_mle.phi[rows] - here.phi).abs().log()
        gradient = (combination[:, None] @ at_mle.phi_jacobian[rows])[:, 0]
        variance = dot(gradient, torch.linalg.solve_ex(at_mle.curvature[rows], gradient).result)
        skewness = (log_distance - variance.log() / 2 - root.abs().log()) / root
        log_q = log_distance + here.log_volume - at_mle.log_volume[rows] + log_information
        score, regular = dot(normal, here.score), at_mle.inside[rows] & here.inside

        # The search's own test would refuse fits that an approximate likelihood leaves a little short.
        left_over = torch.maximum(
            dot(across, here.score[:, None]).norm(dim=1), at_mle.score[rows].norm(dim=1)
        )
        regular &= left_over < STATIONARY

        def modified(log_q: Tensor) -> Tensor:
            return (root + (log_q - root.abs().log()) / root).where(regular, math.nan)

        fiducial = torch.full_like(root, math.inf)
        if at_mle.log_jacobian is not None and here.log_jacobian is not None:
            fiducial = modified(
                score.abs().log() - log_information + at_mle.log_jacobian[rows] - here.log_jacobian
            )
        return Roots(fit.theta, root, modified(log_q), fiducial, -score / (length * root), skewness)


class _Geometry:
    """The likelihood around fits (N,) to the data sets `rows`, along axes of their own standard errors."""

    def __init__(self, observed: Observed, phi: canonical.Canonical, rows: Tensor, fit: Maximum) -> None:
        likelihood, data, space = observed.likelihood, observed.data[rows], observed.space
        self.theta = fit.theta
        self.standard_error = (
            diagonal(fit.information).rsqrt().minimum(observed.standard_error_at(rows, fit.theta))
        )
        self.axes = inverse_root(fit.information, self.standard_error).nan_to_num(0, 0, 0)
        self.score, self.curvature = self._score_and_curvature(likelihood, data, fit.noise)
        self.phi, jacobian = phi.at(rows, fit, self.standard_error)
        self.phi_jacobian = jacobian @ self.axes
        self.log_volume = torch.linalg.slogdet(self.phi_jacobian.nan_to_num(0, 0, 0)).logabsdet
        log_jacobian = (
            None if likelihood.coarsened else likelihood.log_jacobian(data, fit.theta, self.standard_error)
        )
        self.log_jacobian = None if log_jacobian is None else log_jacobian + diagonal(self.axes).log().sum(1)
        room = (fit.theta - space.lower).minimum(space.upper - fit.theta)
        self.inside = (room > AT_BOUND * self.standard_error).all(1)

    def along(self, constraint: Constraint) -> tuple[Tensor, Tensor, Tensor]:
        """The direction and length of the quantity's gradient, and the curvature within the constraint."""
        gradient = (constraint.gradient(self.theta, self.standard_error)[:, None] @ self.axes)[:, 0]
        length = gradient.norm(dim=1)
        normal = gradient / length[:, None]
        if constraint.is_plain(self.theta.shape[1]):
            return normal, length, self.curvature
        points, of_fit = self._around()
        gradients = constraint.only(of_fit).gradient(points, self.standard_error[of_fit])
        # The curvature of the constraint itself counts too, times the Lagrange multiplier.
        multiplier = dot(normal, self.score) / length
        return normal, length, self.curvature + multiplier[:, None, None] * self._differences(gradients)

    def _score_and_curvature(
        self, likelihood: Likelihood, data: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        if _takes_hessian(likelihood):
            where = data, self.theta, self.standard_error
            score = (likelihood.expand(*where).score[:, None] @ self.axes)[:, 0]
            return score, -self.axes.mT @ likelihood.hessian(*where) @ self.axes
        points, of_fit = self._around()
        scores = likelihood.expand(data[of_fit], points, self.standard_error[of_fit], noise[of_fit]).score
        return (scores.view(len(data), -1, scores.shape[1]) @ self.axes).mean(1), -self._differences(scores)

    def _around(self) -> tuple[Tensor, Tensor]:
        """A step ahead along each axis and then a step behind, as (N * 2p, p), and the fit of each point."""
        points = self.theta[:, None] + canonical.STEP * torch.cat([self.axes.mT, -self.axes.mT], 1)
        return points.flatten(0, 1), torch.arange(len(points)).repeat_interleave(points.shape[1])

    def _differences(self, gradients: Tensor) -> Tensor:
        """(N, p, p): second derivatives along the axes, from gradients at the points of `_around`."""
        ahead, behind = (gradients.view(len(self.theta), -1, gradients.shape[1]) @ self.axes).chunk(2, 1)
        return (ahead - behind) / (2 * canonical.STEP)


def _takes_hessian(likelihood: Likelihood) -> bool:
    return canonical.has_independent_rows(likelihood) and len(likelihood.model.names) > FEW_PARAMETERS


def _log_det(matrix: Tensor) -> Tensor:
    """NaN unless the matrix is positive definite, as the curvature at a peak is."""
    root, failed = torch.linalg.cholesky_ex((matrix + matrix.mT) / 2)
    return (2 * diagonal(root).log().sum(1)).where(failed == 0, math.nan)
