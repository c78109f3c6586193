"""The fiducial density of a regression, over only the parameters in which its curve is not linear.

Write the curve as offset(phi) + X(phi) b, with k terms and n rows. Theorem 1 gives the density
sigma^-(n+1) exp(-RSS / 2 sigma^2) vol[X, J, r], where J is the Jacobian in phi and r the residuals.
Given phi, all but that volume is a linear model: sigma^2 is RSS(phi) / chi-square(n - k), and b is normal
about its least-squares fit. Drawing those two leaves phi the weight RSS(phi)^-(n-k)/2 vol[Q, J, r], with Q an
orthonormal basis of X. That removes the ridges and the funnel that b and sigma would make.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import Random
from deepfid.likelihood.locating.peak import OFF_BOUND, VAGUE_BOUNDED, Peak
from deepfid.likelihood.stated.regression import Regression
from deepfid.methods.exact.importance.sampled import size_class
from deepfid.methods.exact.importance.target import mirror_signs, unmirrored
from deepfid.methods.exact.importance.weighted import Weighted
from deepfid.models.offload import roomy
from deepfid.numerics.linalg import (
    across,
    along,
    diagonal,
    dot,
    log_or_nothing,
    log_volume,
    orthonormal,
    solve_upper,
)

CHUNK = Budget(40_000)  # values in each of a formula's steps, so that all of them stay in the cache
# If the cosine between the linear terms and the peak's is below this, the proposal may be another labelling
# of the same curve. Such proposals are left out, provided that their weight is too small to move an end.
LEAST_COSINE, RELABELLED_SHARE = 0.3, 0.004


@dataclass(frozen=True)
class Projected:
    """`log_density_at` appends a value to theta: the cosine between the linear terms and the peak's."""

    regression: Regression
    indices: Tensor  # (D,): which of the regression's data sets these are
    peak: Peak
    noise: Tensor  # (D,): about the size of a residual
    basis: Tensor  # (D, k, m): Q at the peak
    mirrored: Tensor

    @classmethod
    def of(cls, regression: Regression, indices: Tensor, estimates: Tensor) -> "Projected":
        """Around least-squares points, as the projection orders them."""
        projection, space = regression.projection, regression.projection.searched_space
        searched, sizes = estimates[:, : len(projection.searched)], regression.stack.sizes[indices]
        residuals, jacobian = projection.projected(searched, indices)
        noise = (dot(residuals, residuals) / (sizes - regression.size)).sqrt()
        noise = torch.ones_like(noise) if regression.scale is None else noise
        jacobian = jacobian / noise[:, None, None]
        if space.bounded:  # A point on a bound is infinitely far from the mass, in free coordinates.
            room = (OFF_BOUND / jacobian.norm(dim=2)).minimum(OFF_BOUND * (space.upper - space.lower))
            searched = searched.clamp(space.lower + room, space.upper - room)
        centre = space.to_free(searched)
        vague = (VAGUE_BOUNDED * space.has_bound.double()).diag_embed().expand(len(indices), -1, -1)
        in_free = jacobian * space.log_derivatives(centre).exp()[..., None]
        _, upper = orthonormal(torch.cat([in_free, vague], 2))
        root = torch.linalg.solve_triangular(upper, torch.eye(centre.shape[1], dtype=upper.dtype), upper=True)
        peak = Peak(centre, root, torch.zeros_like(noise), estimates)
        basis = projection.regress(projection.at(searched, indices), bounded=False).basis
        mirrored = _mirror_signs(regression, indices, peak, noise)
        return cls(regression, indices, peak, noise, basis.expand(len(indices), -1, -1), mirrored)

    @property
    def observations(self) -> int:
        return size_class(self.basis.shape[2])

    @property
    def freedom(self) -> Tensor:
        return self.regression.stack.sizes[self.indices] - len(self.regression.inner)

    def only(self, rows: Tensor) -> "Projected":
        parts = {name: getattr(self, name)[rows] for name in ("indices", "noise", "basis", "mirrored")}
        return replace(self, peak=self.peak.only(rows), **parts)

    def free(self, points: Tensor) -> Tensor:
        return self.peak.centre[:, None] + points.mT @ self.peak.root.mT

    def whiten(self, free: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(
            self.peak.root, (free - self.peak.centre[:, None]).mT, upper=True
        )

    def log_stretch(self, free: Tensor) -> Tensor:
        return free.new_zeros(free.shape[:2])

    def linearizer(self) -> "ResidualLinearizer":
        return ResidualLinearizer(self)

    def usable(self, weighted: Weighted) -> Weighted | None:
        relabelled = ~(weighted.theta[:, -1] > LEAST_COSINE)
        if weighted.weights[relabelled].sum() > RELABELLED_SHARE:
            return None
        log_weights = np.where(relabelled, -math.inf, weighted.log_weights)
        return replace(weighted, theta=weighted.theta[:, :-1], log_weights=log_weights)

    def log_density_at(self, points: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        regression, space = self.regression, self.regression.projection.searched_space
        free, count = self.free(points), points.shape[2]
        datasets, terms, _ = self.basis.shape
        searched = space.from_free(free)
        half_freedom = (regression.stack.sizes[self.indices, None] - terms) / 2
        drawn = self._auxiliary_draws(half_freedom, count, rng)
        logs, cosines, solved, sigma = self._in_chunks(searched, drawn)
        parts = [searched, solved] if regression.scale is None else [searched, solved, sigma]
        theta = torch.cat(parts, 2)[..., regression.outer]
        logs = log_or_nothing(logs + space.log_jacobian(free))
        logs = logs.where(regression.model.space.contains(theta), -math.inf)
        with_cosines = torch.cat([theta, cosines.expand(datasets, count)[..., None]], 2)
        return unmirrored(logs, free, self.mirrored), with_cosines

    def _auxiliary_draws(self, half_freedom: Tensor, count: int, rng: Random) -> Tensor:
        """(D, S, k + 1): normal scores for b, and chi-square for sigma."""
        scores = rng.standard_normal((len(half_freedom), count, self.basis.shape[1]))
        shapes = np.broadcast_to(half_freedom.clamp_min(0.5).numpy(), (len(half_freedom), count))
        squares = 2 * rng.standard_gamma(shapes)
        return torch.from_numpy(np.concatenate([scores, squares[..., None]], 2))

    def _in_chunks(self, searched: Tensor, drawn: Tensor) -> list[Tensor]:
        """`_terms`, a chunk at a time. A linear curve's terms are computed once for all its draws."""
        (datasets, count, size), rows = searched.shape, self.basis.shape[2]
        draws = roomy(CHUNK.items(rows)) if size else count
        sets = max(roomy(CHUNK.values) // (rows * min(count, draws) if size else rows), 1)
        # Filled in place: small results kept between large batches would fragment the heap.
        results = [drawn.new_empty(datasets, count, *last) for last in ((), (), (drawn.shape[2] - 1,), (1,))]
        for first, start in product(range(0, datasets, sets), range(0, count, draws)):
            chunk = slice(first, first + sets), slice(start, start + draws)
            terms = self._terms(chunk[0], searched[chunk], drawn[chunk])
            for whole, values in zip(results, terms, strict=True):
                whole[chunk] = values
        return results

    def _terms(self, part: slice, searched: Tensor, drawn: Tensor) -> tuple[Tensor, ...]:
        """The log weights, the cosines, b and sigma."""
        regression, projection = self.regression, self.regression.projection
        indices = self.indices[part, None]
        point = projection.at(searched, indices)
        solved, residuals, basis, root = projection.regress(point, bounded=False)
        rss = dot(residuals, residuals)
        if regression.scale is None:
            logs, sigma = -rss / 2, torch.ones_like(drawn[..., -1:])
        else:
            logs = (basis.shape[-2] - regression.stack.sizes[indices]) / 2 * rss.log()
            sigma = (rss[..., None] / drawn[..., -1:]).sqrt()
        solved = solved + sigma * solve_upper(root, drawn[..., :-1])
        at_peak = self.basis[part, None]
        overlap = dot(basis, at_peak)[..., None] if basis.shape[-2] == 1 else basis @ at_peak.mT
        cosines = _determinant(overlap).expand(drawn.shape[:2])
        if not searched.shape[2]:  # The volume is then the same for every draw.
            return logs.expand_as(cosines), cosines, solved, sigma
        shape = *searched.shape[:2], residuals.shape[-1]
        columns = projection.searched_jacobian(point, solved, shape)
        if regression.scale is not None:
            columns = torch.cat([columns, residuals[..., None, :]], -2)
        if regression.spreads is not None:
            # Theorem 1 needs the Jacobian of the unweighted data.
            spreads = regression.spreads[indices, None]
            basis, root = orthonormal(basis * spreads)
            logs, columns = logs + diagonal(root).log().sum(-1), columns * spreads
        volume = log_volume(across(columns, basis).flatten(0, 1)).view(shape[:2])
        return logs + volume, cosines, solved, sigma


class ResidualLinearizer:
    """The randomize-then-optimize map of the residuals after the linear terms.

    Its Jacobian is approximate, so it is used only to look for missed mass.
    """

    def __init__(self, target: Projected) -> None:
        self.projection, self.indices = target.regression.projection, target.indices
        self.rows = CHUNK.items(target.basis.shape[2])
        searched = self.projection.searched_space.from_free(target.peak.centre)
        self.origin, jacobian = self.projection.projected(searched, self.indices)
        self.axes = orthonormal(jacobian)[0] / target.noise[:, None, None]

    def __call__(self, datasets: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        space = self.projection.searched_space
        residuals, jacobian = self.projection.projected(space.from_free(free), self.indices[datasets])
        axes, origin = (part[0] if len(part) == 1 else part[datasets] for part in (self.axes, self.origin))
        jacobian = jacobian @ axes.mT
        if space.bounded:
            jacobian = jacobian * space.log_derivatives(free).exp()[..., None]
        return along(axes, residuals - origin), jacobian


def _mirror_signs(regression: Regression, indices: Tensor, peak: Peak, noise: Tensor) -> Tensor:
    """Here the linear parameters may make up for a sign, as a logistic's plateaus do for that of its slope.

    The data get an irregular ripple, so that no symmetry of theirs passes for one of the curve.
    """
    projection, stack, noise = regression.projection, regression.stack, noise[:, None]
    space, precision = projection.searched_space, stack.precision[indices]
    ripple = noise * torch.arange(precision.shape[1], dtype=torch.float64).square().sin()
    response = stack.response[indices] + ripple / precision.where(precision > 0, 1.0)

    def log_likelihood(free: Tensor) -> Tensor:
        squares = projection.solve(space.from_free(free), indices[:, None], response[:, None])[1]
        return -squares / (2 * noise**2)

    return mirror_signs(space, log_likelihood, peak)


def _determinant(matrices: Tensor) -> Tensor:
    match matrices.shape[-1]:
        case 1:
            return matrices[..., 0, 0]
        case 2:
            return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return torch.linalg.det(matrices)
