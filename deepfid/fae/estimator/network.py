"""One network for sets and series, and its training.

A small network reads each observation, in a series with its neighbours and its time. The means of its
outputs go, with summary statistics of the whole data set, to a second network that gives the `Estimates`.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from deepfid.base.errors import SamplingError
from deepfid.fae.estimator.estimates import Estimates, outputs_for
from deepfid.fae.estimator.features import Features
from deepfid.fae.estimator.region import Region
from deepfid.fae.networks.adam import Adam, triangular
from deepfid.fae.networks.layers import Layer, hidden_layers
from deepfid.fae.networks.scaling import SCALING_ROWS
from deepfid.fae.networks.trainer import Monitor, Trainer

WINDOW = 3  # neighbours read together: enough for second-order dynamics, and for noise on first-order ones
EACH, WHOLE = (32, 32), (96, 96)  # the widths of the two networks; wider ones gained nothing on the examples
BATCH, FEWEST_BATCHES = 128, 24  # a small round takes smaller batches, so as to make enough steps
RATE, DECAY = 0.008, 0.1  # of AdamW; the decay keeps the error smooth in the parameters, for the calibration
BETA2 = 0.99  # a shorter memory of the gradients than usual, for a short run
CLIP = 2.0  # of the gradient's norm: one data set with a far too small error must not undo the rest
VALIDATION_SHARE, MOST_VALIDATION = 0.15, 600  # the size of the validation set: enough to see overfitting
READ_VALUES = 200_000  # observations read at once outside training


class Network(nn.Module):
    def __init__(self, kind: str, size: int, parameters: int) -> None:
        super().__init__()
        self.features = Features(kind, size)
        whole, channels = self.features.shape
        self.window = min(WINDOW, size) if kind == "series" else 1
        self.each = hidden_layers(channels * self.window + 1, EACH, "silu")
        self.whole = hidden_layers(whole + EACH[-1], WHOLE, "silu")
        self.last = Layer(whole + EACH[-1] + WHOLE[-1], outputs_for(parameters))

    def forward(self, whole: Tensor, each: Tensor) -> Tensor:
        if each.shape[1]:
            windows = each.unfold(1, self.window, 1).flatten(2)
            time = torch.linspace(-1, 1, windows.shape[1], dtype=each.dtype, device=each.device)
            time = time[:, None].expand(len(each), -1, 1) * (self.features.kind == "series")
            pooled = self.each(torch.cat([windows, time], 2)).mean(1)
        else:
            pooled = whole.new_zeros(len(whole), EACH[-1])
        joined = torch.cat([whole, pooled], 1)
        return self.last(torch.cat([joined, self.whole(joined)], 1))

    def in_parts(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The features of data (N, m), for as many rows at a time as can be read at once."""
        return [self.features(part) for part in x.split(max(READ_VALUES // x.shape[1], 1))]

    @torch.no_grad()
    def read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs (N, K) for data (N, m), and the summary statistics (N, F) of each data set."""
        parts = self.in_parts(x)
        return torch.cat([self(*part) for part in parts]), torch.cat([whole for whole, _ in parts])


def initialise(module: nn.Module, rng: np.random.Generator) -> None:
    """Uniform weights that keep a signal's size. The last layer is zero: the estimate is the region."""
    *hidden, last = (layer for layer in module.modules() if isinstance(layer, Layer))
    with torch.no_grad():
        for layer in [*hidden, last]:
            limit = math.sqrt(3 / layer.in_features) * (layer is not last)
            for values in (layer.weight, layer.bias):
                values.copy_(torch.from_numpy(rng.uniform(-limit, limit, values.shape)))


class _LogDensity:
    """The objective of a network that learns `free` (N, p) from `x` (N, m). The first rows validate it."""

    def __init__(
        self, network: Network, region: Region, free: Tensor, x: Tensor, rng: np.random.Generator
    ) -> None:
        self.network, self.free, self.rng = network, free, rng
        self.validation_size = min(int(VALIDATION_SHARE * len(x)), MOST_VALIDATION)
        network.features.fit(x[self.validation_size :][:SCALING_ROWS])
        features = zip(*network.in_parts(x), strict=True)
        self.whole, self.each = (torch.cat(parts).to(free.device) for parts in features)
        self.region = Region(region.bounds, region.centre.to(free.device), region.factor.to(free.device))
        self.region_loss = float(region.factor.diagonal().abs().log().sum()) + free.shape[1] / 2

    def batches(self, epoch: int) -> Sequence[Tensor]:
        order = self.validation_size + self.rng.permutation(len(self.free) - self.validation_size)
        count = max(len(order) // BATCH, FEWEST_BATCHES)
        return torch.from_numpy(order).to(self.free.device).tensor_split(count)

    def terms(self, batch: Tensor) -> Tensor:
        """In nats, relative to an estimate that ignores the data and gives the region."""
        estimates = Estimates.of(self.network(self.whole[batch], self.each[batch]), self.region)
        return estimates.loss(self.free[batch]).mean()[None] - self.region_loss

    def validate(self) -> Tensor:
        batches = torch.arange(self.validation_size, device=self.free.device).chunk(4)
        return torch.stack([self.terms(rows) for rows in batches]).mean(0)

    def weights(self, terms: Sequence[float]) -> list[float]:
        return [1.0]

    def named(self, terms: Sequence[float]) -> dict[str, float]:
        return {"estimate": terms[0]}


def train_network(
    kind: str,
    region: Region,
    free: Tensor,
    x: Tensor,
    epochs: int,
    rng: np.random.Generator,
    monitor: Monitor,
    progress: bool | None,
) -> Network:
    """Train on the device that holds `free`. The data `x`, and the network that results, are on the CPU."""
    network = Network(kind, x.shape[1], free.shape[1])
    initialise(network, rng)
    objective = _LogDensity(network, region, free, x, rng)
    adam = Adam(network.to(free.device).parameters(), RATE, triangular, CLIP, DECAY, BETA2)
    trainer = Trainer(network, objective, adam, epochs)
    trainer.run(monitor, progress)
    if not trainer.best_epoch:
        raise SamplingError(
            "The estimator's loss was never finite.", "Bound the parameters to where the simulator is stable."
        )
    return network.cpu()
