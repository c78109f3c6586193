"""The fiducial density of a regression, over only the parameters in which its curve is not linear.

Write the curve as offset(phi) + X(phi) b, with k terms and n rows. Theorem 1 gives the density
sigma^-(n+1) exp(-RSS / 2 sigma^2) vol[X, J, r], where J holds the slopes in phi and r the residuals.
Given phi, all but that volume is a linear model: sigma^2 is RSS(phi) / chi-square(n - k), and b is normal
about its least-squares fit. Drawing those two leaves phi the weight RSS(phi)^-(n-k)/2 vol[Q, J, r], with Q an
orthonormal basis of X. The ridges and the funnel that b and sigma make are thus gone.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import Random
from deepfid.methods.exact.target import mirror_signs, unmirrored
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
from deepfid.solve.offload import roomy
from deepfid.solve.peak import OFF_BOUND, VAGUE_BOUNDED, Peak
from deepfid.solve.regression import Regression

CHUNK = Budget(40_000)  # values in each of a formula's steps, so that all of them stay in the cache


@dataclass(frozen=True)
class Projected:
    """`weigh` gives one value after the parameters: the cosine between the linear terms and the peak's."""

    regression: Regression
    owners: Tensor
    peak: Peak
    noise: Tensor  # (D,): about the size of a residual
    basis: Tensor  # (D, k, m): Q at the peak
    mirrored: Tensor

    @classmethod
    def of(cls, regression: Regression, owners: Tensor, estimates: Tensor) -> "Projected":
        """Around least-squares points, as the projection orders them."""
        projection, space = regression.projection, regression.projection.searched_space
        searched, sizes = estimates[:, : len(projection.searched)], regression.stack.sizes[owners]
        residuals, slopes = projection.projected(searched, owners)
        noise = (dot(residuals, residuals) / (sizes - regression.size)).sqrt()
        noise = torch.ones_like(noise) if regression.scale is None else noise
        slopes = slopes / noise[:, None, None]
        if space.bounded:  # A point on a bound is endlessly far from the mass, in free coordinates.
            room = (OFF_BOUND / slopes.norm(dim=2)).minimum(OFF_BOUND * (space.upper - space.lower))
            searched = searched.clamp(space.lower + room, space.upper - room)
        centre = space.to_free(searched)
        vague = (VAGUE_BOUNDED * space.has_bound.double()).diag_embed().expand(len(owners), -1, -1)
        upper = orthonormal(torch.cat([slopes * space.log_slopes(centre).exp()[..., None], vague], 2))[1]
        root = torch.linalg.solve_triangular(upper, torch.eye(centre.shape[1], dtype=upper.dtype), upper=True)
        peak = Peak(centre, root, torch.zeros_like(noise), estimates)

        def height(free: Tensor) -> Tensor:
            return -projection.solve(space.from_free(free), owners[:, None])[1] / (2 * noise[:, None] ** 2)

        basis = projection.regress(projection.at(searched, owners), bounded=False).basis
        return cls(
            regression,
            owners,
            peak,
            noise,
            basis.expand(len(owners), -1, -1),
            mirror_signs(space, height, peak),
        )

    @property
    def observations(self) -> int:
        return 2 ** self.basis.shape[2].bit_length() // 2  # The same for a data set in any batch.

    @property
    def freedom(self) -> Tensor:
        return self.regression.stack.sizes[self.owners] - len(self.regression.inner)

    def only(self, rows: Tensor) -> "Projected":
        own = {name: getattr(self, name)[rows] for name in ("owners", "noise", "basis", "mirrored")}
        return replace(self, peak=self.peak.only(rows), **own)

    def free(self, points: Tensor) -> Tensor:
        return self.peak.centre[:, None] + points.mT @ self.peak.root.mT

    def whiten(self, free: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(
            self.peak.root, (free - self.peak.centre[:, None]).mT, upper=True
        )

    def log_stretch(self, free: Tensor) -> Tensor:
        return free.new_zeros(free.shape[:2])

    def places(self) -> "ResidualPlaces":
        return ResidualPlaces(self)

    def weigh(self, points: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        regression, space = self.regression, self.regression.projection.searched_space
        free, (datasets, terms, _), count = self.free(points), self.basis.shape, points.shape[2]
        searched, halves = space.from_free(free), (regression.stack.sizes[self.owners, None] - terms) / 2
        logs, cosines, solved, errors = self._in_chunks(searched, self._drawn(halves, count, rng))
        theta = torch.cat([searched, solved, errors][: 2 + (regression.scale is not None)], 2)[
            ..., regression.outer
        ]
        logs = log_or_nothing(logs + space.log_jacobian(free)).where(
            regression.model.space.contains(theta), -math.inf
        )
        return unmirrored(logs, free, self.mirrored), torch.cat(
            [theta, cosines.expand(datasets, count)[..., None]], 2
        )

    def _drawn(self, halves: Tensor, count: int, rng: Random) -> Tensor:
        """(D, S, k + 1): normal scores for b, and chi-square for sigma."""
        scores = rng.standard_normal((len(halves), count, self.basis.shape[1]))
        squares = 2 * rng.standard_gamma(np.broadcast_to(halves.clamp_min(0.5).numpy(), (len(halves), count)))
        return torch.from_numpy(np.concatenate([scores, squares[..., None]], 2))

    def _in_chunks(self, searched: Tensor, drawn: Tensor) -> list[Tensor]:
        """A linear curve has the same terms for every draw, and works them out once."""
        (datasets, count, size), rows = searched.shape, self.basis.shape[2]
        draws = roomy(CHUNK.items(rows)) if size else count
        sets = max(roomy(CHUNK.values) // (rows * min(count, draws) if size else rows), 1)
        # Filled in place: small results kept between large batches would fragment the heap.
        found = [drawn.new_empty(datasets, count, *last) for last in ((), (), (drawn.shape[2] - 1,), (1,))]
        for first, start in product(range(0, datasets, sets), range(0, count, draws)):
            place = slice(first, first + sets), slice(start, start + draws)
            for whole, own in zip(found, self._terms(place[0], searched[place], drawn[place]), strict=True):
                whole[place] = own
        return found

    def _terms(self, part: slice, searched: Tensor, drawn: Tensor) -> tuple[Tensor, ...]:
        """The log weights, the cosines, b and sigma."""
        regression, projection, owners = self.regression, self.regression.projection, self.owners[part, None]
        point = projection.at(searched, owners)
        solved, residuals, basis, root = projection.regress(point, bounded=False)
        cost = dot(residuals, residuals)
        if regression.scale is None:
            logs, sigma = -cost / 2, torch.ones_like(drawn[..., -1:])
        else:
            logs = (basis.shape[-2] - regression.stack.sizes[owners]) / 2 * cost.log()
            sigma = (cost[..., None] / drawn[..., -1:]).sqrt()
        solved = solved + sigma * solve_upper(root, drawn[..., :-1])
        overlap = (
            basis @ self.basis[part, None].mT
            if basis.shape[-2] != 1
            else dot(basis, self.basis[part, None])[..., None]
        )
        cosines = _determinant(overlap).expand(drawn.shape[:2])
        if not searched.shape[2]:  # The volume is then the same for every draw.
            return logs.expand_as(cosines), cosines, solved, sigma
        shape = *searched.shape[:2], residuals.shape[-1]
        columns = projection.searched_slopes(point, solved, shape)
        if regression.scale is not None:
            columns = torch.cat([columns, residuals[..., None, :]], -2)
        if (
            regression.spreads is not None
        ):  # Theorem 1 takes the slopes of the data as they are, not weighted.
            spreads = regression.spreads[owners, None]
            basis, root = orthonormal(basis * spreads)
            logs, columns = logs + diagonal(root).log().sum(-1), columns * spreads
        volume = log_volume(across(columns, basis).flatten(0, 1)).view(shape[:2])
        return logs + volume, cosines, solved, sigma


class ResidualPlaces:
    """The map of randomize-then-optimize on what the linear terms leave. Its slopes serve scouts only."""

    def __init__(self, target: Projected) -> None:
        self.projection, self.owners = target.regression.projection, target.owners
        self.rows = CHUNK.items(target.basis.shape[2])
        searched = self.projection.searched_space.from_free(target.peak.centre)
        self.origin, slopes = self.projection.projected(searched, self.owners)
        self.axes = orthonormal(slopes)[0] / target.noise[:, None, None]

    def __call__(self, owners: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        space = self.projection.searched_space
        residuals, slopes = self.projection.projected(space.from_free(free), self.owners[owners])
        axes, origin = (own[0] if len(own) == 1 else own[owners] for own in (self.axes, self.origin))
        slopes = slopes @ axes.mT
        return along(axes, residuals - origin), slopes * space.log_slopes(free).exp()[
            ..., None
        ] if space.bounded else slopes


def _determinant(matrices: Tensor) -> Tensor:
    match matrices.shape[-1]:
        case 1:
            return matrices[..., 0, 0]
        case 2:
            return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return torch.linalg.det(matrices)
