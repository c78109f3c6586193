"""One network for sets and series, and its training.

A small network reads each observation, in a series with its neighbours and its time. The means of what it
finds go, with the figures of the whole data set, to a second network that gives the `Estimates`.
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
CHECKED, MOST_CHECKED = 0.15, 600  # a share and a count of the simulations: enough to see overfitting
UNITS_FROM = 2000  # data sets; these place each feature's quartiles to a few percent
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
        found = torch.cat([whole, pooled], 1)
        return self.last(torch.cat([found, self.whole(found)], 1))

    @torch.no_grad()
    def read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs (N, K) for data (N, m), and the figures (N, F) of each whole data set."""
        parts = [self.features(part) for part in x.split(max(READ_VALUES // x.shape[1], 1))]
        return torch.cat([self(*part) for part in parts]), torch.cat([whole for whole, _ in parts])


def initialise(module: nn.Module, rng: np.random.Generator) -> None:
    """Uniform weights that keep a signal's size. The last layer starts at zero, which is no knowledge."""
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
    """Learn `free` (N, p) from `x` (N, m). The first rows only choose the epoch that is kept."""
    checks = min(int(CHECKED * len(x)), MOST_CHECKED)
    network = Network(kind, x.shape[1], free.shape[1])
    initialise(network, rng)
    network.features.fit(x[checks : checks + UNITS_FROM])
    parts = [network.features(part) for part in x.split(max(READ_VALUES // x.shape[1], 1))]
    whole, each = (torch.cat(part).to(device) for part in zip(*parts, strict=True))
    free, region = free.to(device), Region(region.bounds, region.centre.to(device), region.factor.to(device))
    network.to(device)
    width = float(region.factor.diagonal().abs().log().sum()) + free.shape[1] / 2

    def loss(rows: Tensor) -> Tensor:
        """In nats, against knowing only the region."""
        return Estimates.of(network(whole[rows], each[rows]), region).loss(free[rows]).mean() - width

    batches, best, kept = max((len(x) - checks) // BATCH, FEWEST_BATCHES), math.inf, None
    descent = Descent(network.parameters(), epochs * batches, RATE, DECAY, CLIP)
    for _ in range(epochs):
        order, losses = torch.from_numpy(checks + rng.permutation(len(x) - checks)).to(device), []
        for rows in order.tensor_split(batches):
            with torch.enable_grad():
                descent.step(value := loss(rows))
            losses.append(value.detach())
        with torch.no_grad():
            checked = float(
                torch.stack([loss(rows) for rows in torch.arange(checks, device=device).chunk(4)]).mean()
            )
        monitor(float(torch.stack(losses).mean()), checked)
        if checked < best:
            best, kept = checked, {name: value.cpu().clone() for name, value in network.state_dict().items()}
    if kept is None:
        raise SamplingError(
            "The estimator's loss was never finite.", "Bound the parameters to where the simulator is stable."
        )
    network.cpu().load_state_dict(kept)
    return network.requires_grad_(False)
