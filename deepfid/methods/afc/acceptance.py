"""Step 3 of Algorithm 1: keep theta if its distance is at most eps.

Accepted draws gather on the device, in an array of fixed size. Only a few counts come back while sampling.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.methods.afc.proposals import NoiseBatch


class Counts(NamedTuple):
    proposals: int = 0
    inverted: int = 0  # all of them, unless there is a screen
    accepted: int = 0
    invalid: int = 0
    best: float = math.inf  # the least distance
    predicted: float = 0.0  # the screen's largest prediction for an accepted proposal


class Accepted:
    """The first `draws` accepted proposals of one data set, with theta and then the distance in each row."""

    def __init__(self, draws: int, parameters: int, eps: float, like: Tensor) -> None:
        self.draws, self.eps = draws, eps
        # The last row takes all that is rejected or is not needed.
        self.rows = like.new_empty(draws + 1, parameters + 1)
        self.invalid_example = like.new_zeros(1, parameters)
        self.sums = like.new_zeros(4, dtype=torch.long)  # the first four of `Counts`
        self.best, self.predicted = like.new_full((), math.inf), like.new_zeros(())

    def add(self, batch: NoiseBatch, theta: Tensor, distance: Tensor) -> None:
        real = torch.ones_like(distance, dtype=torch.bool) if batch.real is None else batch.real
        finite = distance < math.inf
        near, invalid = real & finite & (distance <= self.eps), real & ~finite
        indices = (near.cumsum(0) + (self.sums[2] - 1)).where(near, self.draws).clamp(max=self.draws)
        self.rows.index_copy_(0, indices, torch.cat([theta, distance[:, None]], 1))
        failed = invalid.sum()
        example = theta.index_select(0, distance.argmax(0, keepdim=True))
        self.invalid_example = example.where(failed > 0, self.invalid_example)
        drawn = torch.zeros_like(failed) + batch.drawn
        self.sums = self.sums + torch.stack([drawn, real.sum(), near.sum(), failed])
        self.best = self.best.minimum(distance.min())
        if batch.request.screen is not None:
            self.predicted = self.predicted.maximum(
                batch.request.screen.predict(batch.z).where(near, 0).max()
            )

    def roll_back(self, counts: Counts) -> None:
        """Forget all that was added since these counts were read."""
        self.sums = self.sums.new_tensor(counts[:4])
        self.predicted = torch.zeros_like(self.predicted)


def read_counts(datasets: Sequence[Accepted]) -> list[Counts]:
    """Every data set's counts, in one transfer from the device."""
    sums = torch.stack([one.sums for one in datasets])
    extremes = torch.stack([torch.stack([one.best, one.predicted]) for one in datasets])
    rows = torch.cat([sums.to(extremes), extremes], 1).tolist()
    return [Counts(int(a), int(b), int(c), int(d), best, predicted) for a, b, c, d, best, predicted in rows]


def read_draws(datasets: Sequence[Accepted], counts: Sequence[Counts]) -> tuple[list[Tensor], Tensor]:
    """Each data set's accepted rows, and a theta at which its simulator failed, if it did. On the CPU."""
    kept = [one.rows[: min(count.accepted, one.draws)] for one, count in zip(datasets, counts, strict=True)]
    examples = torch.cat([one.invalid_example for one in datasets])
    return list(torch.cat(kept).cpu().split([len(rows) for rows in kept])), examples.cpu()
