"""The estimator's networks: an ensemble whose members read the same features, and whose outputs are averaged.

In each member a small network reads each observation, in a series with its neighbours and its time. The means
of its outputs go, with summary statistics of the whole data set, to a second network that gives the
`Solutions`. A user's summary network takes the place of all that the second network reads.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from deepfid.fae.estimator.estimates import outputs_for
from deepfid.fae.estimator.features import Features
from deepfid.fae.estimator.solutions import mixture_outputs
from deepfid.fae.networks.layers import Layer, hidden_layers
from deepfid.fae.networks.user import Interface, NetworkClass, UserNetwork

WINDOW = 3  # neighbours read together: enough for second-order dynamics, and for noise on first-order ones
EACH, WHOLE = (32, 32), (96, 96)  # the widths of the two networks; wider ones gained nothing on the examples
FEATURES = EACH[-1]  # of a user's summary network; more than the most parameters
NARROWING = 0.7  # of the log scale of split components, so that each keeps to its own side
READ_VALUES = 200_000  # observations read at once outside training


def user_summary(summary: NetworkClass, size: int, rng: np.random.Generator) -> UserNetwork:
    sizes = {"observations": size, "features": FEATURES}
    return UserNetwork(summary, Interface("network", sizes, {"x": size}, FEATURES), rng)


class Member(nn.Module):
    weights: Tensor

    def __init__(self, features: Features, outputs: int, summary: UserNetwork | None) -> None:
        super().__init__()
        self.summary, self.timed, width = summary, features.kind == "series", FEATURES
        if summary is None:
            statistics, channels = features.shape
            self.window = min(WINDOW, features.size) if self.timed else 1
            self.each = hidden_layers(channels * self.window + 1, EACH, "silu")
            self.register_buffer("weights", features.weights, persistent=False)
            width += statistics
        self.whole = hidden_layers(width, WHOLE, "silu")
        self.last = Layer(width + WHOLE[-1], outputs)

    def forward(self, whole: Tensor, each: Tensor) -> Tensor:
        if self.summary is None:
            features = torch.cat([self.weights * whole, self._pooled(each)], 1)
        else:
            features = self.summary(each)
        return self.last(torch.cat([features, self.whole(features)], 1))

    @torch.no_grad()
    def initialise(self, rng: np.random.Generator) -> None:
        """Uniform weights that keep a signal's size. The last layer is zero: the estimate is the region."""
        for layer in (layer for layer in self.modules() if isinstance(layer, Layer)):
            limit = math.sqrt(3 / layer.in_features) * (layer is not self.last)
            for values in (layer.weight, layer.bias):
                values.copy_(torch.from_numpy(rng.uniform(-limit, limit, values.shape)))

    def _pooled(self, each: Tensor) -> Tensor:
        if not each.shape[1]:
            return each.new_zeros(len(each), FEATURES)
        windows = each.unfold(1, self.window, 1).flatten(2)
        time = torch.linspace(-1, 1, windows.shape[1], dtype=each.dtype, device=each.device)
        time = time[:, None].expand(len(each), -1, 1) * self.timed
        return self.each(torch.cat([windows, time], 2)).mean(1)


class Network(nn.Module):
    """A member for each of `summaries`, which is a user's network or else None."""

    def __init__(
        self, features: Features, parameters: int, outputs: int, summaries: Sequence[UserNetwork | None]
    ) -> None:
        super().__init__()
        self.features, self.count, self.summaries = features, parameters, list(filter(None, summaries))
        self.members = nn.ModuleList(Member(features, outputs, summary) for summary in summaries)

    @classmethod
    def untrained(
        cls,
        features: Features,
        parameters: int,
        members: int,
        summary: NetworkClass | None,
        rng: np.random.Generator,
    ) -> "Network":
        summaries = [
            None if summary is None else user_summary(summary, features.size, rng) for _ in range(members)
        ]
        network = cls(features, parameters, mixture_outputs(parameters), summaries)
        for member in network.members:
            assert isinstance(member, Member)
            member.initialise(rng)
        return network

    @classmethod
    def restored(
        cls,
        record: Mapping[str, Any],
        weights: Mapping[str, Tensor],
        parameters: int,
        summary: NetworkClass | None,
    ) -> "Network":
        """The trained network, frozen, from its `record` and its `state_dict`."""
        summaries: list[UserNetwork | None] = []
        for number, stored in enumerate(record["members"]):
            prefix = f"members.{number}.summary."
            stored_weights = {
                key.removeprefix(prefix): weights[key] for key in weights if key.startswith(prefix)
            }
            summaries.append(
                None if stored is None else UserNetwork.restored(summary, stored, stored_weights)
            )
        outputs = len(weights["members.0.last.bias"])
        network = cls(Features(**record["features"]), parameters, outputs, summaries)
        try:
            network.load_state_dict(weights)
        except RuntimeError as error:
            raise ValueError("its weights are those of another network") from error
        return network.requires_grad_(False).eval()

    def record(self) -> dict[str, Any]:
        """The plain values that `restored` needs beside the weights."""
        members: Sequence[Any] = [user.record() for user in self.summaries] or [None] * len(self.members)
        features = {name: getattr(self.features, name) for name in ("kind", "size", "first_format")}
        return {"features": features, "members": members}

    @property
    def name(self) -> str:
        return self.summaries[0].name if self.summaries else self.features.kind

    @torch.no_grad()
    def split_components(self, offset: Tensor) -> None:
        """Move the mixture's components by `offset` (p,) in opposite directions, and make each narrow."""
        count = self.count
        for member in self.members:
            assert isinstance(member, Member)
            weights, biases = (
                part.split(outputs_for(count)) for part in (member.last.weight, member.last.bias)
            )
            for component, sign in ((1, 1), (2, -1)):
                biases[component][:count] += sign * offset
                biases[component][count : 2 * count] -= NARROWING
                # The skew, tails and correlation so far describe both solutions together.
                weights[component][2 * count :], biases[component][2 * count :] = 0, 0

    def in_parts(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """What members read of data (N, m), for as many rows at a time as can be read at once."""
        parts = x.split(max(READ_VALUES // x.shape[1], 1))
        if self.summaries:
            return [(self.features(part)[0], self.features.standardised(part)) for part in parts]
        return [self.features(part) for part in parts]

    @torch.no_grad()
    def read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's outputs (M, N, K) for data (N, m), and the summary statistics (N, F)."""
        parts = self.in_parts(x)
        outputs = torch.stack([torch.cat([member(*part) for part in parts]) for member in self.members])
        return outputs, torch.cat([whole for whole, _ in parts])
