"""The two importance proposals of the exact method. Both give the whitened points of a `Target`.

`Straight` is a t mixture. `Curved` adds a second mixture in coordinates that follow the model's own
geometry, so that a thin bent ridge or a funnel looks like a ball: the map of randomize-then-optimize
(Bardsley, Solonen, Haario and Laine, 2014). That map can miss part of the space, so the two are combined by
multiple importance sampling, and what one cannot reach the other still covers.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from deepfid.methods.exact.mixture import Mixture
from deepfid.methods.exact.rto_map import Chart
from deepfid.methods.exact.target import Target
from deepfid.solve.linalg import log_or_nothing

CURVED_SHARE = 0.7
SCOUT_STEPS = 14
# A place is remote when the density there is this many times the proposal's.
REMOTE = 8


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
        return Batch(points, log_or_nothing(target.log_density(points) - self.mixture.log_prob(points)))

    def refit(self, batch: Batch, weights: Tensor) -> "Straight":
        return Straight(
            self.mixture.refit(batch.points, weights, 2 if self.mixture.shares.shape[1] == 2 else 4)
        )

    def only(self, rows: Tensor) -> "Straight":
        return Straight(self.mixture.only(rows))

    def put(self, rows: Tensor, other: "Straight") -> "Straight":
        return Straight(self.mixture.put(rows, other.mixture))

    def missed(self, target: Target, mean_weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """(D,): the share of the mass that lies where this proposal hardly ever goes.

        Its own weights cannot show that, however even they are. `count` scouts along the curved map can.
        """
        chart = Chart(target)
        scouts = Mixture.standard(*target.peak.centre.shape).scaled(
            1 + 1.5 / target.peak.centre.shape[1] ** 0.5
        )
        aims, size = scouts.sample(count, rng), len(target.model.names)
        # In the map's coordinates the density is about a Student t, with no mass to speak of beyond this.
        reach = size**0.5 + 3 + 40 / (target.model.size - size + 1)
        free = chart.backward(aims.where(aims.norm(dim=1, keepdim=True) < reach, math.nan), SCOUT_STEPS)
        points = target.whiten(free)
        log_density = target.log_density(points) - mean_weights.log()[:, None]
        remote = log_density - self.mixture.log_prob(points) > math.log(REMOTE)
        return (
            log_or_nothing(log_density - scouts.log_prob(aims) - chart.forward(free)[1]).exp() * remote
        ).mean(1)


@dataclass(frozen=True)
class Curved:
    straight: Mixture
    curved: Mixture

    def draw(self, target: Target, count: int, rng: np.random.Generator) -> Batch:
        chart, share = Chart(target), round(CURVED_SHARE * count) / count
        plain = self.straight.sample(count - round(share * count), rng)
        plain_free = target.free(plain)
        aims = torch.cat([chart.forward(plain_free)[0], self.curved.sample(round(share * count), rng)], 2)
        reached = chart.backward(aims)
        points = target.whiten(reached)
        # The map may send several points to one place. It proposes only the one that its solver returns.
        own = slice(plain.shape[2])
        returns = (points[..., own] - plain).abs().amax(1, keepdim=True) < 1e-2 * (
            1 + plain.abs().amax(1, keepdim=True)
        )
        aims[..., own] = aims[..., own].where(returns, math.nan)
        points[..., own], reached[:, own] = plain, plain_free
        log_curved = log_or_nothing(self.curved.log_prob(aims) + chart.forward(reached)[1] + math.log(share))
        log_proposal = log_curved.logaddexp(self.straight.log_prob(points) + math.log(1 - share))
        part = (log_curved - log_proposal).exp().nan_to_num(0)
        return Batch(points, log_or_nothing(target.log_density(points) - log_proposal), aims, part)

    def refit(self, batch: Batch, weights: Tensor) -> "Curved":
        assert batch.mapped is not None and batch.curved is not None
        straight = self.straight.refit(batch.points, _shares(weights * (1.02 - batch.curved)), 4)
        return Curved(straight, self.curved.refit(batch.mapped, _shares(weights * batch.curved), 4))

    def only(self, rows: Tensor) -> "Curved":
        return Curved(self.straight.only(rows), self.curved.only(rows))

    def put(self, rows: Tensor, other: "Curved") -> "Curved":
        return replace(
            self, straight=self.straight.put(rows, other.straight), curved=self.curved.put(rows, other.curved)
        )


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum(1, keepdim=True).clamp_min(1e-300)
