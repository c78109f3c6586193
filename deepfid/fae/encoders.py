"""The networks that approximate the inverse `theta = g(x, z)` of the paper's equation (2) (Section 3.1).

- `dense` reads all data and noise values at once, so it serves one design.
- `average`, the authors' encoder, estimates theta from each `(x_i, z_i, design_i)` and averages.
- `set` averages features instead of estimates, and a second network reads them with the sample size.
  It ignores the order of the observations and takes any number of them.
- A user's own class takes the place of these, between the same scaling of inputs and outputs.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from deepfid.base.errors import InputError
from deepfid.base.seeds import stream
from deepfid.fae.networks.layers import Layer, hidden_layers
from deepfid.fae.networks.scaling import InputScale, OutputScale
from deepfid.fae.networks.user import Interface, UserNetwork
from deepfid.fae.settings import Training
from deepfid.models.model import Model
from deepfid.numerics.bounds import Bounds

MOST_WEIGHTS = 20_000_000  # with their gradients and Adam's two moments, 320 MB
CHECKED_ROWS = 101  # on which a user's network is tried; unlike the usual widths, so that a mix-up shows


class Heads(nn.Module):
    """From shared features to one output for each parameter, through layers of its own if it has any."""

    def __init__(self, inputs: int, names: Sequence[str], training: Training) -> None:
        super().__init__()
        if training.heads:
            shapes = [(list(training.heads.get(name, ())), 1) for name in names]
        else:
            shapes = [([], len(names))]
        self.heads = nn.ModuleList(
            hidden_layers(inputs, widths, training.activation).append(Layer([inputs, *widths][-1], outputs))
            for widths, outputs in shapes
        )

    def forward(self, features: Tensor) -> Tensor:
        return torch.cat([head(features) for head in self.heads], dim=-1)


class Encoder(nn.Module):
    """Parameters (N, p), within their bounds, from inputs as `inputs.read` lays them out.

    A subclass is the network itself, `standardised`, which sees and returns values of order one.
    """

    def __init__(self, columns: int, bounds: Bounds, training: Training) -> None:
        super().__init__()
        self.columns, self.kind = columns, training.layout
        self.inputs = InputScale(columns, training.scaled)
        self.outputs = OutputScale(bounds.lower, bounds.upper)

    def standardised(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, inputs: Tensor) -> Tensor:
        theta = self.outputs(self.standardised(self.inputs(inputs)))
        # Each observation's estimate is bounded first, so that one impossible pair cannot drag the mean.
        return theta.mean(dim=-2) if self.kind == "average" else theta


class BuiltInEncoder(Encoder):
    def __init__(self, columns: int, names: Sequence[str], bounds: Bounds, training: Training) -> None:
        super().__init__(columns, bounds, training)
        _check_size(columns, training)
        widths = training.widths
        self.trunk = hidden_layers(columns, widths, training.activation)
        if self.kind == "set":
            self.reader = hidden_layers(widths[-1] + 1, widths, training.activation)
        self.heads = Heads(widths[-1], names, training)

    def initialise(self, rng: np.random.Generator) -> None:
        """Glorot's uniform weights and zero biases."""
        with torch.no_grad():
            for layer in self.modules():
                if isinstance(layer, Layer):
                    limit = math.sqrt(6 / (layer.in_features + layer.out_features))
                    layer.weight.copy_(torch.from_numpy(rng.uniform(-limit, limit, layer.weight.shape)))
                    layer.bias.zero_()

    def standardised(self, inputs: Tensor) -> Tensor:
        features = self.trunk(inputs)
        if self.kind == "set":
            pooled = features.mean(dim=-2)
            size = torch.full_like(pooled[..., :1], inputs.shape[-2] ** -0.5)
            features = self.reader(torch.cat([pooled, size], dim=-1))
        return self.heads(features)


class UserEncoder(Encoder):
    def __init__(self, network: UserNetwork, bounds: Bounds, training: Training) -> None:
        super().__init__(sum(network.interface.inputs.values()), bounds, training)
        self.network = network

    def standardised(self, inputs: Tensor) -> Tensor:
        return self.network(*self._apart(inputs))

    def check(self, inputs: Tensor) -> None:
        """Refuse a network that cannot learn from these rows."""
        self.network.check(*self._apart(self.inputs(inputs)))

    def _apart(self, inputs: Tensor) -> list[Tensor]:
        """x and z, as copies: a user's network may reshape them with `view`, or change them in place."""
        parts = inputs.split(list(self.network.interface.inputs.values()), dim=-1)
        return [part.clone(memory_format=torch.contiguous_format) for part in parts]


def new_encoder(model: Model, training: Training, inputs: Tensor, theta: Tensor) -> Encoder:
    """An untrained encoder, scaled to these `inputs` (rows, columns) and parameters."""
    rng, columns = stream(training.seed, "encoder", "weights"), inputs.shape[1]
    encoder: BuiltInEncoder | UserEncoder
    if isinstance(training.encoder, str):
        encoder = BuiltInEncoder(columns, model.names, model.space, training)
        encoder.initialise(rng)
    else:
        noise, parameters = model.noise.size, len(model.names)
        sizes = {"observations": columns - noise, "noise": noise, "parameters": parameters}
        interface = Interface("encoder", sizes, {"x": columns - noise, "z": noise}, parameters)
        encoder = UserEncoder(UserNetwork(training.encoder, interface, rng), model.space, training)
    encoder.inputs.fit(inputs)
    encoder.outputs.fit(theta)
    if isinstance(encoder, UserEncoder):
        encoder.check(inputs[:CHECKED_ROWS])
    return encoder


def _check_size(columns: int, training: Training) -> None:
    stacks = [[columns, *training.widths]]
    stacks += [[training.widths[-1], *widths] for widths in (training.heads or {}).values()]
    weights = sum(a * b for stack in stacks for a, b in pairwise(stack))
    if weights > MOST_WEIGHTS:
        raise InputError(
            f"The encoder would have {weights:,} weights; the limit is {MOST_WEIGHTS:,}.",
            "Use narrower layers, or the set encoder for a large data set.",
        )
