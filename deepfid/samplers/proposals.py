"""The two importance proposals of the exact method. Both work in coordinates whitened at the density's peak.

`Straight` is a t mixture. `Curved` adds a second mixture in coordinates that follow the model's own geometry, so
that a thin bent ridge or a funnel looks like a ball: the map of randomize-then-optimize (Bardsley, Solonen,
Haario and Laine, 2014). That map can miss part of the space, so the two are combined by multiple importance
sampling, and what one cannot reach the other still covers.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from deepfid.inverses.density import chunk_rows, divide
from deepfid.inverses.linalg import diagonal
from deepfid.inverses.noise_solver import solve_noise
from deepfid.inverses.peak import Peak, free_log_density, score_slopes
from deepfid.inverses.solver import least_squares
from deepfid.models.derivatives import linearize_both
from deepfid.models.model import Model
from deepfid.samplers.mixture import Mixture

CURVED_SHARE = 0.7
MAP_STEPS = 30
MAP_PRECISION = 1e-4


@dataclass(frozen=True)
class Target:
    """The fiducial densities of D data sets, as functions of whitened points (D, p, S)."""

    model: Model
    x: Tensor
    peak: Peak

    def only(self, rows: Tensor) -> "Target":
        return Target(self.model, self.x[rows], self.peak.only(rows))

    def free(self, points: Tensor) -> Tensor:
        return torch.baddbmm(self.peak.centre[:, None], points.mT, self.peak.root.mT)

    def theta(self, points: Tensor) -> Tensor:
        return self.model.space.from_free(self.free(points))

    def whiten(self, theta: Tensor) -> Tensor:
        shifts = self.model.space.to_free(theta) - self.peak.centre[:, None]
        return torch.linalg.solve_triangular(self.peak.root, shifts.mT, upper=True)

    def log_density(self, points: Tensor) -> Tensor:
        return free_log_density(self.model, self.x, self.free(points)) - self.peak.height[:, None]


class Batch(NamedTuple):
    points: Tensor  # (D, p, S)
    log_weights: Tensor  # (D, S)
    mapped: Tensor | None = None  # the points in curved coordinates; NaN where the map does not reach them
    curved: Tensor | None = None  # the curved mixture's part in the proposal's density

    def only(self, rows: Tensor) -> "Batch":
        return Batch(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]


class Proposal(Protocol):
    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Batch: ...
    def refit(self, batch: Batch, weights: Tensor) -> Self: ...
    def only(self, rows: Tensor) -> Self: ...
    def put(self, rows: Tensor, other: Self) -> Self: ...


@dataclass(frozen=True)
class Straight:
    mixture: Mixture

    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Batch:
        points = self.mixture.sample(count, rng)
        return Batch(points, _finite(target.log_density(points) - self.mixture.log_prob(points)))

    def refit(self, batch: Batch, weights: Tensor) -> "Straight":
        return Straight(self.mixture.refit(batch.points, weights, 2 if self.mixture.shares.shape[1] == 2 else 4))

    def only(self, rows: Tensor) -> "Straight":
        return Straight(self.mixture.only(rows))

    def put(self, rows: Tensor, other: "Straight") -> "Straight":
        return Straight(self.mixture.put(rows, other.mixture))


@dataclass(frozen=True)
class Curved:
    straight: Mixture
    curved: Mixture

    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Batch:
        chart, share = _Chart(target), round(CURVED_SHARE * count) / count
        plain = self.straight.sample(count - round(share * count), rng)
        plain_theta = target.theta(plain)
        aims = torch.cat([chart.forward(plain_theta)[0], self.curved.sample(round(share * count), rng)], 2)
        reached = chart.backward(aims)
        points = target.whiten(reached)
        # The map may send several points to one place. It proposes only the one that its solver returns.
        own = slice(plain.shape[2])
        returns = (points[..., own] - plain).abs().amax(1, keepdim=True) < 1e-2 * (1 + plain.abs().amax(1, keepdim=True))
        aims[..., own] = aims[..., own].where(returns, math.nan)
        points[..., own], reached[:, own] = plain, plain_theta
        log_curved = _finite(self.curved.log_prob(aims) + chart.forward(reached)[1] + math.log(share))
        log_proposal = log_curved.logaddexp(self.straight.log_prob(points) + math.log(1 - share))
        part = (log_curved - log_proposal).exp().nan_to_num(0)
        return Batch(points, _finite(target.log_density(points) - log_proposal), aims, part)

    def refit(self, batch: Batch, weights: Tensor) -> "Curved":
        assert batch.mapped is not None and batch.curved is not None
        straight = self.straight.refit(batch.points, _shares(weights * (1.02 - batch.curved)), 4)
        return Curved(straight, self.curved.refit(batch.mapped, _shares(weights * batch.curved), 4))

    def only(self, rows: Tensor) -> "Curved":
        return Curved(self.straight.only(rows), self.curved.only(rows))

    def put(self, rows: Tensor, other: "Curved") -> "Curved":
        return replace(self, straight=self.straight.put(rows, other.straight), curved=self.curved.put(rows, other.curved))


class _Chart:
    """theta -> the solved noise, projected on the p directions in which theta moves it at the peak."""

    def __init__(self, target: Target) -> None:
        self.target, self.model = target, target.model
        self.start = self.model.space.from_free(target.peak.centre)
        slopes, weights = score_slopes(self.model, target.x, self.start)
        self.axes = torch.linalg.qr(slopes.mT).Q.mT * weights[:, None]
        self.origin = solve_noise(self.model, target.x, self.start)

    def forward(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The places (D, p, S) of theta (D, S, p), and the log determinant of whitened point -> place."""
        found = []
        for owners, part in self._chunks(theta):
            place, slopes = self._place(owners, part)
            found.append(torch.cat([place, torch.linalg.slogdet(slopes.nan_to_num(0, 0, 0)).logabsdet[:, None]], 1))
        joined, space = torch.cat(found).unflatten(0, theta.shape[:2]), self.model.space
        whitening = diagonal(self.target.peak.root).log().sum(1, keepdim=True)
        return joined[..., :-1].mT, joined[..., -1] + space.log_jacobian(space.to_free(theta)) + whitening

    def backward(self, places: Tensor) -> Tensor:
        """theta (D, S, p) at these places, or NaN where the solver finds none from the peak."""
        solved = [self._solve(owners, aims) for owners, aims in self._chunks(places.mT)]
        return torch.cat(solved).unflatten(0, (len(places), -1))

    def _solve(self, owners: Tensor, aims: Tensor) -> Tensor:
        def residuals(theta: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            place, slopes = self._place(owners[rows], theta)
            return place - aims[rows], slopes

        enough = (MAP_PRECISION / 30) ** 2
        found = least_squares(residuals, self.start[owners], self.model.space, MAP_STEPS, tolerance=1e-4, enough=enough)
        return found.theta.where(found.cost[:, None] < MAP_PRECISION**2, math.nan)

    def _place(self, owners: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        z = solve_noise(self.model, self.target.x[owners], theta)
        _, slopes, spread = linearize_both(self.model, z, theta)
        moves = torch.cat([(z - self.origin[owners])[:, None], -divide(spread, slopes)], 1)
        projected = moves @ (self.axes[0].T if len(self.axes) == 1 else self.axes[owners].mT)
        return projected[:, 0], projected[:, 1:]

    def _chunks(self, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        owners, rows = torch.arange(len(values)).repeat_interleave(values.shape[1]), 2 * chunk_rows(self.model)
        return list(zip(owners.split(rows), values.flatten(0, 1).split(rows), strict=True))


def _finite(logs: Tensor) -> Tensor:
    return logs.nan_to_num(-math.inf, -math.inf, -math.inf)


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum(1, keepdim=True).clamp_min(1e-300)
