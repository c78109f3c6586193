"""One estimate for a data set, or two where separate parameter values explain it.

A network gives a single estimate, and also a mixture of two (Bishop's mixture density network). Any skewed or
curved error is fitted better by two that overlap, so the mixture is used only where some parameter tells its
components clearly apart. Outputs are the single estimate's, each component's, and the second one's log odds.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from deepfid.fae.estimator.estimates import Estimates, outputs_for
from deepfid.fae.estimator.region import Region

APART = 2.5  # centres' distance over the sum of their scales; the two halves of a uniform error have 1.7
LEAST_SHARE = 0.02  # a lighter component is a tail of the other, or one that was never trained
DIRECTIONS, ITERATIONS = 32, 10  # random starts and steps of the search for a direction to split along


def mixture_outputs(parameters: int) -> int:
    return 3 * outputs_for(parameters) + 1


class Solutions(NamedTuple):
    """For N data sets. `share` (N,) is the weight of the second, which repeats the first where it is 0."""

    first: Estimates
    second: Estimates
    share: Tensor

    @classmethod
    def of(cls, outputs: Tensor, region: Region) -> "Solutions":
        """From a network's outputs (N, K). Those of the first format have no mixture."""
        width = outputs_for(len(region.centre))
        single = Estimates.of(outputs, region)
        if outputs.shape[1] == width:
            return cls(single, single, torch.zeros(len(outputs), dtype=torch.float64))
        _, one, other, log_odds = outputs.split(width, 1)
        first = Estimates.of(one.where(log_odds < 0, other), region)  # the heavier
        second = Estimates.of(other.where(log_odds < 0, one), region)
        share = (-log_odds[:, 0].double().abs()).sigmoid()
        distance = ((first.centre - second.centre).abs() / (first.scale + second.scale)).amax((1, 2))
        separate = (distance > APART) & (share > LEAST_SHARE)
        return cls(first.where(separate, single), second.where(separate, single), share * separate)

    def only(self, rows: Tensor | slice) -> "Solutions":
        return Solutions(self.first.only(rows), self.second.only(rows), self.share[rows])

    def nearest(self, free: Tensor) -> Estimates:
        """For each data set, the solution that its row of `free` (N, p) belongs to."""
        return self.second.where(self.second.loss(free) < self.first.loss(free), self.first)

    def at(self, scores: Tensor, rng: np.random.Generator) -> Tensor:
        """The points (N, S, p) that normal `scores` (N, S, p) stand for, in solutions drawn by share."""
        if not self.share.any():
            return self.first.at(scores)
        in_second = torch.from_numpy(rng.random(scores.shape[:2])) < self.share[:, None]
        return self.second.at(scores).where(in_second[..., None], self.first.at(scores))


def losses(outputs: Tensor, region: Region, free: Tensor) -> Tensor:
    """(N, 2): minus the log density of the true `free` (N, p), by the single estimate and by the mixture."""
    estimates = Estimates.of(outputs[:, :-1].reshape(3 * len(outputs), -1), region)
    single, one, other = estimates.loss(free.repeat_interleave(3, 0)).view(-1, 3).unbind(1)
    log_odds = outputs[:, -1].double()
    mixture = -torch.logaddexp(logsigmoid(-log_odds) - one, logsigmoid(log_odds) - other)
    return torch.stack([single, mixture], 1)


def splitting_offset(outputs: Tensor, region: Region, free: Tensor, rng: np.random.Generator) -> Tensor:
    """(p,), in the region's spreads: how far half of the errors lie to one side, where that is clearest.

    Components that are split in a random direction often never find the two solutions. So this seeks the
    direction in which the errors' mean size over their spread is largest: 0.8 if normal, 1 for two points.
    """
    scores = Estimates.of(outputs, region).whiten(free[:, None])[:, 0].nan_to_num().clamp(-3, 3)
    scores = torch.linalg.qr(scores - scores.mean(0)).Q
    sides = torch.from_numpy(rng.choice([-1.0, 1.0], (len(free), DIRECTIONS)))
    for _ in range(ITERATIONS):
        sides = (scores @ (scores.T @ sides)).sign()
    side = sides[:, (scores.T @ sides).norm(dim=0).argmax(), None]
    return (side * (region.whiten(free) - outputs[:, : free.shape[1]])).nanmean(0)


def averaged(outputs: Tensor, region: Region) -> Tensor:
    """(N, K): the mean outputs (M, N, K) of those networks that agree on each data set's solutions.

    The mean of one that found two solutions and one that did not is like neither, and was never calibrated.
    """
    if len(outputs) == 1:
        return outputs[0]
    found_two = (Solutions.of(outputs.flatten(0, 1), region).share > 0).view(len(outputs), -1, 1)
    agreeing = found_two == (2 * found_two.sum(0) >= len(outputs))
    # Each network numbers its components in its own order.
    single, one, other, log_odds = outputs.split(outputs_for(len(region.centre)), 2)
    offsets = (one - other)[..., : len(region.centre)]
    reference = offsets.take_along_dim(agreeing.int().argmax(0, keepdim=True), 0)
    in_order = (offsets * reference).sum(2, keepdim=True) >= 0
    ordered = outputs.where(in_order, torch.cat([single, other, one, -log_odds], 2))
    return ordered.where(agreeing, 0).sum(0) / agreeing.sum(0)
