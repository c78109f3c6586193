"""One network for sets and series, and its training.

A small network reads each observation, in a series with its neighbours and its time. The means of its
outputs go, with summary statistics of the whole data set, to a second network that gives the `Estimates`.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from deepfid.base.errors import SamplingError
from deepfid.fae.encoders import Layer, hidden_layers
from deepfid.fae.estimator.descent import Descent
from deepfid.fae.estimator.estimates import Estimates, outputs_for
from deepfid.fae.estimator.features import Features
from deepfid.fae.estimator.region import Region

WINDOW = 3  # neighbours read together: enough for second-order dynamics, and for noise on first-order ones
EACH, WHOLE = (32, 32), (96, 96)  # the widths of the two networks; wider ones gained nothing on the examples
BATCH, FEWEST_BATCHES = 128, 24  # a small round takes smaller batches, so as to make enough steps
RATE, DECAY = 0.008, 0.1  # of AdamW; the decay keeps the error smooth in the parameters, for the calibration
CLIP = 2.0  # of the gradient's norm: one data set with a far too small error must not undo the rest
VALIDATION_SHARE, MOST_VALIDATION = 0.15, 600  # the size of the validation set: enough to see overfitting
SCALING_ROWS = 2000  # data sets from which features are scaled; they give each quartile to a few percent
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

    @torch.no_grad()
    def read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs (N, K) for data (N, m), and the summary statistics (N, F) of each data set."""
        parts = [self.features(part) for part in x.split(max(READ_VALUES // x.shape[1], 1))]
        return torch.cat([self(*part) for part in parts]), torch.cat([whole for whole, _ in parts])


def initialise(module: nn.Module, rng: np.random.Generator) -> None:
    """Uniform weights that keep a signal's size. The last layer is zero: the estimate is the region."""
    *hidden, last = (layer for layer in module.modules() if isinstance(layer, Layer))
    with torch.no_grad():
        for layer in [*hidden, last]:
            limit = math.sqrt(3 / layer.in_features) * (layer is not last)
            for values in (layer.weight, layer.bias):
                values.copy_(torch.from_numpy(rng.uniform(-limit, limit, values.shape)))


def train_network(
    kind: str,
    region: Region,
    free: Tensor,
    x: Tensor,
    epochs: int,
    rng: np.random.Generator,
    device: torch.device,
    monitor: Callable[[float, float], None],
) -> Network:
    """Learn `free` (N, p) from `x` (N, m). The first rows are the validation set, which picks the epoch."""
    validation_size = min(int(VALIDATION_SHARE * len(x)), MOST_VALIDATION)
    network = Network(kind, x.shape[1], free.shape[1])
    initialise(network, rng)
    network.features.fit(x[validation_size : validation_size + SCALING_ROWS])
    parts = [network.features(part) for part in x.split(max(READ_VALUES // x.shape[1], 1))]
    whole, each = (torch.cat(part).to(device) for part in zip(*parts, strict=True))
    free, region = free.to(device), Region(region.bounds, region.centre.to(device), region.factor.to(device))
    network.to(device)
    region_loss = float(region.factor.diagonal().abs().log().sum()) + free.shape[1] / 2

    def loss(rows: Tensor) -> Tensor:
        """In nats, relative to an estimate that ignores the data and gives the region."""
        return Estimates.of(network(whole[rows], each[rows]), region).loss(free[rows]).mean() - region_loss

    batches = max((len(x) - validation_size) // BATCH, FEWEST_BATCHES)
    best_loss, best_weights = math.inf, None
    descent = Descent(network.parameters(), epochs * batches, RATE, DECAY, CLIP)
    for _ in range(epochs):
        order = torch.from_numpy(validation_size + rng.permutation(len(x) - validation_size)).to(device)
        losses = []
        for rows in order.tensor_split(batches):
            with torch.enable_grad():
                descent.step(value := loss(rows))
            losses.append(value.detach())
        with torch.no_grad():
            validation_batches = torch.arange(validation_size, device=device).chunk(4)
            validation_loss = float(torch.stack([loss(rows) for rows in validation_batches]).mean())
        monitor(float(torch.stack(losses).mean()), validation_loss)
        if validation_loss < best_loss:
            best_loss = validation_loss
            best_weights = {name: value.cpu().clone() for name, value in network.state_dict().items()}
    if best_weights is None:
        raise SamplingError(
            "The estimator's loss was never finite.", "Bound the parameters to where the simulator is stable."
        )
    network.cpu().load_state_dict(best_weights)
    return network.requires_grad_(False)
