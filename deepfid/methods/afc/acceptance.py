"""Step 3 of Algorithm 1: keep theta if its distance is at most eps.

Accepted draws gather on the device, in an array of fixed size. Only a few counts come back while sampling.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.methods.afc.proposals import NoiseBatch
from deepfid.methods.afc.screen import Screen
from deepfid.methods.sampler import FEWEST_DRAWS
from deepfid.methods.settings import Settings

# A round is at most this many times all before it, since an early acceptance rate is rough.
GROWTH = 20
# A data set is given up if it would end with too few draws even with this many standard deviations more.
OPTIMISM = 3


class Counts(NamedTuple):
    proposals: int = 0
    inverted: int = 0  # all of them, unless there is a screen
    accepted: int = 0
    invalid: int = 0
    best: float = math.inf  # the least distance
    predicted: float = 0.0  # the screen's largest prediction for an accepted proposal


class Tally:
    """One data set's threshold and screen, its first `draws` accepted proposals, and its counts."""

    def __init__(
        self, draws: int, eps: float, screen: Screen | None, distances: np.ndarray, like: Tensor
    ) -> None:
        """`distances` are the pilot batch's, sorted. `like` (N, p) gives the device and p."""
        self.draws, self.eps, self.screen, self.distances = draws, eps, screen, distances
        # Theta and then the distance. The last row takes all that is rejected or is not needed.
        self.rows = like.new_empty(draws + 1, like.shape[1] + 1)
        self.invalid_example = like.new_zeros(1, like.shape[1])
        self.sums = like.new_zeros(4, dtype=torch.long)  # the first four of `Counts`
        self.best, self.predicted = like.new_full((), math.inf), like.new_zeros(())
        self.counts = self.pilot = Counts()  # as last read from the device, and as first read
        self.proposals = self.inverted = 0  # these include the work that was discarded with a refuted screen

    def add(self, batch: NoiseBatch, theta: Tensor, distance: Tensor) -> None:
        real = torch.ones_like(distance, dtype=torch.bool) if batch.real is None else batch.real
        finite = distance < math.inf
        near, invalid = real & finite & (distance <= self.eps), real & ~finite
        accepted_before = self.sums[2]
        indices = (near.cumsum(0) + (accepted_before - 1)).where(near, self.draws).clamp(max=self.draws)
        self.rows.index_copy_(0, indices, torch.cat([theta, distance[:, None]], 1))
        failed = invalid.sum()
        example = theta.index_select(0, distance.argmax(0, keepdim=True))
        self.invalid_example = example.where(failed > 0, self.invalid_example)
        drawn = torch.zeros_like(failed) + batch.drawn
        self.sums = self.sums + torch.stack([drawn, real.sum(), near.sum(), failed])
        self.best = self.best.minimum(distance.min())
        if batch.request.screen is not None:
            self.predicted = self.predicted.maximum(batch.request.screen.largest(batch.z, near))

    def update(self, counts: Counts) -> None:
        """Take in new counts. If they refute the screen, all that came after the pilot is discarded."""
        self.proposals += counts.proposals - self.counts.proposals
        self.inverted += counts.inverted - self.counts.inverted
        self.counts = counts
        if not self.pilot.proposals:
            self.pilot = counts
        if self.screen is not None and self.screen.refuted_by(counts.predicted):
            self.screen, self.counts = self.screen.widened(counts.predicted), self.pilot
            self.sums, self.predicted = self.sums.new_tensor(self.pilot[:4]), torch.zeros_like(self.predicted)

    @property
    def passing(self) -> float:
        """The share of proposals that reach the inverse."""
        if self.screen is None:
            return 1.0
        passed = self.screen.passing * self.pilot.proposals + self.counts.inverted - self.pilot.inverted
        return passed / self.counts.proposals

    def wanted(self, settings: Settings) -> int:
        """How many to propose next: none when done, out of budget, or sure to end with too few."""
        tried, accepted = self.counts.proposals, self.counts.accepted
        # A user's limit counts every proposal. The default limits work, so it counts those inverted.
        if settings.max_proposals:
            left = settings.budget - self.proposals
        else:
            left = int((settings.budget - self.inverted) / self.passing)
        most_accepted = (accepted + OPTIMISM + OPTIMISM * math.sqrt(accepted)) / tried * (tried + left)
        if accepted >= settings.draws or left <= 0 or most_accepted < min(settings.draws, FEWEST_DRAWS):
            return 0
        missing = settings.draws - accepted
        needed = (missing + math.sqrt(missing)) * tried / max(accepted, 1)
        return int(min(needed + 1, GROWTH * tried, left))


def read_counts(tallies: Sequence[Tally]) -> None:
    """Update every data set's counts, in one transfer from the device."""
    sums = torch.stack([tally.sums for tally in tallies])
    extremes = torch.stack([torch.stack([tally.best, tally.predicted]) for tally in tallies])
    rows = torch.cat([sums.to(extremes), extremes], 1).tolist()
    for tally, (proposals, inverted, accepted, invalid, best, predicted) in zip(tallies, rows, strict=True):
        tally.update(Counts(int(proposals), int(inverted), int(accepted), int(invalid), best, predicted))
