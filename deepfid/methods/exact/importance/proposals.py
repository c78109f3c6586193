"""The exact method's two proposals for the whitened points of a target: q, and (1 - s) q + s q_curved.

`Straight` is a t mixture. `Curved` adds a second mixture in coordinates that follow the model's own
geometry, so that a thin curved ridge or a funnel becomes spherical: the map of randomize-then-optimize
(Bardsley, Solonen, Haario and Laine, 2014). That map can miss part of the space, so the two are combined by
multiple importance sampling, and what one cannot reach the other still covers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from deepfid.base.seeds import Random
from deepfid.methods.exact.importance.mixture import Mixture
from deepfid.methods.exact.importance.rto_map import RTOMap
from deepfid.methods.exact.importance.sampled import Sampled
from deepfid.models.offload import offloaded
from deepfid.numerics.linalg import log_or_nothing

CURVED_SHARE = 0.7  # of the proposals: most, since the straight mixture alone has already failed
SCOUT_STEPS = 14  # of Newton's method; fewer than for a draw, as scouts need only find some of the mass
EM_STEPS, SINGLE_EM_STEPS = 4, 2  # few, as the next round has better points; one t has no shares to fit
SCOUT_WIDENING = 1.5  # over sqrt(p): scouts go about this much further out than a typical draw
# Scouts stop this far past sqrt(p), where the mapped density, about a Student t, has almost no mass.
REACH, REACH_PER_FREEDOM = 3, 40
ROUND_TRIP_ERROR = 1e-2  # relative; far more than the solver's error, so a larger gap means another root
STRAIGHT_PART = 1.02  # just above 1, so that every point has some weight in the straight mixture's fit
SAME_DENSITY = 1e-3  # the tolerance between two devices' log densities; finite differences magnify rounding


class WeightedPoints(NamedTuple):
    points: Tensor  # (D, p, S)
    log_weights: Tensor  # (D, S)
    theta: Tensor  # (D, S, ...): the parameters that they stand for
    mapped: Tensor | None = None  # the points in curved coordinates; NaN where the map does not reach them
    curved: Tensor | None = None  # the curved mixture's share of the proposal's density


class Proposal(Protocol):
    def draw(self, target: Sampled, count: int, rng: Random) -> WeightedPoints: ...
    def refit(self, batch: WeightedPoints, weights: Tensor) -> Self: ...
    def only(self, rows: Tensor) -> Self: ...
    def put(self, rows: Tensor, other: Self) -> Self: ...


@dataclass(frozen=True)
class Straight:
    mixture: Mixture

    def draw(self, target: Sampled, count: int, rng: Random) -> WeightedPoints:
        points = self.mixture.sample(count, rng)
        log_density, theta = _log_density(target, points, rng)
        return WeightedPoints(points, log_or_nothing(log_density - self.mixture.log_prob(points)), theta)

    def refit(self, batch: WeightedPoints, weights: Tensor) -> "Straight":
        steps = SINGLE_EM_STEPS if self.mixture.shares.shape[1] == 2 else EM_STEPS
        return Straight(self.mixture.refit(batch.points, weights, steps))

    def only(self, rows: Tensor) -> "Straight":
        return Straight(self.mixture.only(rows))

    def put(self, rows: Tensor, other: "Straight") -> "Straight":
        return Straight(self.mixture.put(rows, other.mixture))

    def missed_mass(
        self, target: Sampled, log_masses: Tensor, count: int, rng: Random, remoteness: float
    ) -> Tensor:
        """(D,): the share of the mass where the density is `remoteness` times this proposal's, or more.

        The weights cannot show regions that are hardly ever visited. So `count` trial points, the scouts,
        are proposed through the curved map.
        """
        rto, (datasets, size) = RTOMap(target), target.peak.centre.shape
        scouts = Mixture.standard(datasets, size).scaled(1 + SCOUT_WIDENING / size**0.5)
        images = scouts.sample(count, rng)
        reach = size**0.5 + REACH + REACH_PER_FREEDOM / (target.freedom[:, None, None] + 1)
        free = rto.backward(images.where(images.norm(dim=1, keepdim=True) < reach, math.nan), SCOUT_STEPS)
        points = target.whiten(free)
        log_density = _log_density(target, points, rng)[0] - log_masses[:, None]
        remote = log_density - self.mixture.log_prob(points) > math.log(remoteness)
        log_weights = log_or_nothing(log_density - scouts.log_prob(images) - rto.forward(free)[1])
        return (log_weights.exp() * remote).mean(1)


@dataclass(frozen=True)
class Curved:
    straight: Mixture
    curved: Mixture

    def draw(self, target: Sampled, count: int, rng: Random) -> WeightedPoints:
        rto, share = RTOMap(target), round(CURVED_SHARE * count) / count
        plain = self.straight.sample(count - round(share * count), rng)
        plain_free = target.free(plain)
        images = torch.cat([rto.forward(plain_free)[0], self.curved.sample(round(share * count), rng)], 2)
        reached = rto.backward(images)
        points = target.whiten(reached)
        # Several points may have one image. The curved mixture proposes only the one that the solver returns.
        first = slice(plain.shape[2])
        gap = (points[..., first] - plain).abs().amax(1, keepdim=True)
        returns = gap < ROUND_TRIP_ERROR * (1 + plain.abs().amax(1, keepdim=True))
        images[..., first] = images[..., first].where(returns, math.nan)
        points[..., first], reached[:, first] = plain, plain_free
        log_curved = log_or_nothing(self.curved.log_prob(images) + rto.forward(reached)[1] + math.log(share))
        log_proposal = log_curved.logaddexp(self.straight.log_prob(points) + math.log(1 - share))
        responsibility = (log_curved - log_proposal).exp().nan_to_num(0)
        log_density, theta = _log_density(target, points, rng)
        log_weights = log_or_nothing(log_density - log_proposal)
        return WeightedPoints(points, log_weights, theta, images, responsibility)

    def refit(self, batch: WeightedPoints, weights: Tensor) -> "Curved":
        assert batch.mapped is not None and batch.curved is not None
        straight = _normalised(weights * (STRAIGHT_PART - batch.curved))
        curved = _normalised(weights * batch.curved)
        refitted = self.straight.refit(batch.points, straight, EM_STEPS)
        return Curved(refitted, self.curved.refit(batch.mapped, curved, EM_STEPS))

    def only(self, rows: Tensor) -> "Curved":
        return Curved(self.straight.only(rows), self.curved.only(rows))

    def put(self, rows: Tensor, other: "Curved") -> "Curved":
        return Curved(self.straight.put(rows, other.straight), self.curved.put(rows, other.curved))


def _log_density(target: Sampled, points: Tensor, rng: Random) -> Sequence[Tensor]:
    values = points.shape[0] * points.shape[2] * target.observations
    return offloaded(lambda part: target.log_density_at(points[..., part], rng), values, SAME_DENSITY, rng)


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.sum(1, keepdim=True).clamp_min(1e-300)
