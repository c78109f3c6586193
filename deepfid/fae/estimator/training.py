"""Train the members of a `Network` side by side, each on all simulations but those of its own fold."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import SamplingError
from deepfid.fae.estimator.network import Network
from deepfid.fae.estimator.region import Region
from deepfid.fae.estimator.solutions import losses, splitting_offset
from deepfid.fae.networks.adam import Adam, triangular
from deepfid.fae.networks.trainer import Monitor, Trainer

BATCH, FEWEST_BATCHES = 128, 24  # a small round takes smaller batches, so as to make enough steps
RATE, DECAY = 0.008, 0.05  # of AdamW; the decay keeps the error smooth in the parameters, for the calibration
BETA2 = 0.99  # a shorter memory of the gradients than usual, for a short run
CLIP = 2.0  # of a member's gradient: one data set with a far too small error must not undo the rest
MOST_VALIDATION = 600  # simulations in all: enough to see overfitting
MIXTURE_WEIGHT = 0.3  # in the loss; most data sets are served by the single estimate
# The mixture's components begin alike. They are split after this share of the epochs, going by so many rows.
SPLIT_AT, SPLIT_ROWS = 0.2, 1000


class _LogDensity:
    """The objective of a network that learns `free` (N, p) from `x` (N, m). A batch has a row a member."""

    def __init__(
        self,
        network: Network,
        region: Region,
        free: Tensor,
        x: Tensor,
        folds: Tensor,
        rng: np.random.Generator,
    ) -> None:
        self.network, self.free, self.rng = network, free, rng
        held_out = [folds.numpy() == number for number in range(len(network.members))]
        self.training_rows = _equally_many([~rows for rows in held_out], len(x))
        validation_rows = _equally_many(held_out, MOST_VALIDATION // len(held_out))
        self.validation_rows = torch.from_numpy(validation_rows).to(free.device)
        features = zip(*network.in_parts(x), strict=True)
        self.whole, self.each = (torch.cat(parts).to(free.device) for parts in features)
        self.region = Region(region.bounds, region.centre.to(free.device), region.factor.to(free.device))
        self.region_loss = float(region.factor.diagonal().abs().log().sum()) + free.shape[1] / 2

    def batches(self, epoch: int) -> Sequence[Tensor]:
        order = self.rng.permuted(self.training_rows, axis=1)
        count = max(order.shape[1] // BATCH, FEWEST_BATCHES)
        return torch.from_numpy(order).to(self.free.device).tensor_split(count, 1)

    def terms(self, batch: Tensor) -> Tensor:
        """In nats, relative to an estimate that ignores the data and gives the region."""
        members = zip(self.network.members, batch, strict=True)
        outputs = torch.cat([member(self.whole[rows], self.each[rows]) for member, rows in members])
        return losses(outputs, self.region, self.free[batch.flatten()]).mean(0) - self.region_loss

    def validate(self) -> Tensor:
        return torch.stack([self.terms(rows) for rows in self.validation_rows.chunk(4, 1)]).mean(0)

    def weights(self, terms: Sequence[float]) -> list[float]:
        return [1 - MIXTURE_WEIGHT, MIXTURE_WEIGHT]

    def named(self, terms: Sequence[float]) -> dict[str, float]:
        return {"estimate": terms[0]}


def _equally_many(masks: Sequence[np.ndarray], most: int) -> np.ndarray:
    count = min(most, *(mask.sum() for mask in masks))
    return np.stack([np.flatnonzero(mask)[:count] for mask in masks])


def train_network(
    network: Network,
    region: Region,
    free: Tensor,
    x: Tensor,
    folds: Tensor,
    epochs: int,
    rng: np.random.Generator,
    monitor: Monitor,
    progress: bool | None,
) -> None:
    """Train on the device that holds `free`. The data `x`, and the network afterwards, are on the CPU."""
    objective = _LogDensity(network, region, free, x, folds, rng)
    network.to(free.device)
    if network.summaries:
        network.summaries[0].check(objective.each[:BATCH])
    # The loss is the members' mean, so each has a share of the gradient.
    adam = Adam(network.parameters(), RATE, triangular, CLIP / math.sqrt(len(network.members)), DECAY, BETA2)
    trainer = Trainer(network, objective, adam, epochs, seed=int(rng.integers(2**63)))

    def after_epoch(row: dict[str, float]) -> None:
        if row["epoch"] == math.ceil(SPLIT_AT * epochs):
            outputs = network.members[0](objective.whole[:SPLIT_ROWS], objective.each[:SPLIT_ROWS])
            offset = splitting_offset(outputs.detach().cpu(), region, free[:SPLIT_ROWS].cpu(), rng)
            network.split_components(offset.float().to(free.device))
        monitor(row)

    trainer.run(after_epoch, progress)
    if not trainer.best_epoch:
        remedy = "Bound the parameters to where the simulator is stable"
        remedy += f", and check {network.name} for overflow." if network.summaries else "."
        raise SamplingError("The estimator's loss was never finite.", remedy)
    network.cpu()
