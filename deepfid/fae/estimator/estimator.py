"""A trained estimator: the networks, and their outputs on unseen simulations, which calibrate it."""

import hashlib
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.devices import threads
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError
from deepfid.base.seeds import stream
from deepfid.base.store import write_store
from deepfid.fae.estimator.critical import CriticalValues, regress
from deepfid.fae.estimator.network import Network
from deepfid.fae.estimator.novelty import AT_ONCE, NoveltyTest
from deepfid.fae.estimator.region import WIDER, Region
from deepfid.fae.estimator.solutions import Solutions, averaged
from deepfid.fae.networks.saving import from_arrays, read_network, to_arrays
from deepfid.fae.networks.user import NetworkClass, NetworkClassError
from deepfid.models.model import Model
from deepfid.numerics.bounds import Bounds

KIND, FORMAT = "estimator", 2
MOST_KEPT = 4000  # simulations whose summary statistics are kept, to tell whether data are like them
# Discrete data give tied values of r. Each is jittered by this times its share of the simulations, which is
# about half the gap to the next r. Ties then count half, and the quantiles do not jump.
TIE_SPREAD, MOST_TIE_SPREAD, TIE_DIGITS = 4.0, 1.0, 4
MOST_DETAIL = 4.0  # a finer regression follows the noise of its simulations
EDGE = 0.002  # the share of the simulations beyond each end of a range: too few to calibrate with


class _StoredNetwork(NamedTuple):
    """Stands for a user's network in a fit that was loaded without its class, and can be saved again."""

    weights: dict[str, Tensor]
    stored: dict[str, Any]

    @property
    def members(self) -> list[dict[str, Any]]:
        return self.stored["members"]

    def read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        name = self.members[0]["name"]
        raise NetworkClassError(
            f"This needs the network {name}, and a saved fit holds its weights but no code.",
            f"Load the fit with deepfid.load(path, model, network={name}).",
        )

    def state_dict(self) -> dict[str, Tensor]:
        return self.weights

    def record(self) -> dict[str, Any]:
        return self.stored


class Estimator:
    """What `deepfid.learn` returns. Pass it as `estimator=` to fit further data with no more simulations.

    Attributes:
        record: plain values: `simulations` in all, those `reused` from the store, `rounds` and `network`.
        history: the loss of each epoch, on the training and validation sets.
        doubts: those of the training.

    Examples:
        >>> model = deepfid.Model(lambda rng, mu: rng.normal(mu, 1, 4), None, {"mu": 0.0})
        >>> estimator = deepfid.learn(model, deepfid.Learning(simulations=2000, epochs=3))
        >>> deepfid.Estimator.load(estimator.save("mu.safetensors")).record["network"]
        'set'
    """

    def __init__(
        self,
        network: Network | _StoredNetwork,
        region: Region,
        held_out: Mapping[str, Tensor],
        metadata: Mapping[str, Any],
    ) -> None:
        """`held_out` simulations have "free" parameters, "outputs" and summary statistics ("figures")."""
        self.network, self.region, self.metadata = network, region, dict(metadata)
        self.free, self.outputs, self.statistics = held_out["free"], held_out["outputs"], held_out["figures"]
        self.record: dict[str, Any] = metadata["record"]
        self.history: list[dict[str, float]] = metadata["history"]
        self.doubts = [Doubt.from_dict(entry) for entry in metadata["doubts"]]
        self.regressed: dict[str, tuple[CriticalValues, int]] = {}

    def __repr__(self) -> str:
        digest = hashlib.sha256(self.outputs.numpy().tobytes()).hexdigest()[:16]
        names = ", ".join(self.metadata["names"])
        return f"Estimator({names}; {self.record['simulations']:,} simulations; {digest})"

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """By parameter, the values between which the last round simulated enough to calibrate."""
        ends = np.quantile(self.region.bounds.from_free(self.free).numpy(), [EDGE, 1 - EDGE], axis=0)
        return {
            name: (low, high)
            for name, (low, high) in zip(self.metadata["names"], ends.T.tolist(), strict=True)
        }

    def check(self, model: Model) -> None:
        """Refuse any model but the one that was simulated."""
        if model.fingerprint() != self.metadata["fingerprint"]:
            raise InputError(
                f"The estimator was trained on {self.metadata['model']}, and {model.name} has other "
                "parameters, starts, bounds or outputs.",
                "Pass the model as it was, or train again.",
            )

    def estimate(self, model: Model, x: Tensor) -> tuple[Solutions, Tensor]:
        """The solutions for data (D, m), and how novel each is: above 1 is more so than any simulation."""
        with threads(1):
            outputs, statistics = self.network.read(model.summarise(x))
        outputs = averaged(outputs, self.region)
        centres = outputs[:, : self.free.shape[1]]
        return Solutions.of(outputs, self.region), self._novelty_test.novelty(centres, statistics)

    def nearby(self, solutions: Solutions) -> Tensor:
        """(D,): about how many held-out simulations lie within the uncertainty of every solution."""
        count, simulated = self.free.shape[1], self.free[None, :MOST_KEPT]
        threshold = count + 2 * (2 * count) ** 0.5  # about the 95% point of chi-square
        shares = []
        for part in map(solutions.only, torch.arange(len(solutions.share)).split(AT_ONCE)):
            whitened = torch.stack([part.first.whiten(simulated), part.second.whiten(simulated)])
            distances = whitened.square().sum(3)
            shares.append((distances < threshold).double().mean(2).amin(0))
        return len(self.free) * torch.cat(shares)

    def regress(self, key: str, roots: Tensor) -> tuple[CriticalValues, int]:
        """Regress one quantity's `roots` (N,). Returns, and caches, the fit and its effective sample size."""
        finite, rng = roots.isfinite(), stream(0, "critical")
        rounded = self.outputs.round(decimals=TIE_DIGITS)
        _, tie_group, counts = rounded.unique(dim=0, return_inverse=True, return_counts=True)
        fold_size = len(roots) / len(self.network.members)  # Only one member's outputs can tie.
        jitter = (TIE_SPREAD * (counts[tie_group] - 1) / fold_size).clamp(max=MOST_TIE_SPREAD)
        roots = roots + jitter * torch.from_numpy(rng.standard_normal(len(roots)))
        whitened = self.region.whiten(self.free[finite])
        with threads(1):
            fitted = regress(whitened, roots[finite], rng, self._detail)
        self.regressed[key] = fitted, fitted.effective_size(whitened)
        return self.regressed[key]

    def save(self, path: str | Path) -> Path:
        """Write one file, with no pickle in it."""
        write_store(path, KIND, FORMAT, *self.stored())
        return Path(path)

    @classmethod
    def load(cls, path: str | Path, network: NetworkClass | None = None) -> "Estimator":
        """Read what `save` wrote. This runs no code from the file, so pass your own `network` again."""
        return read_network(path, KIND, FORMAT, partial(cls.restored, summary=network))

    def stored(self, prefix: str = "") -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Arrays and JSON, for its own file or for a fit's."""
        region = self.region
        tensors = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        tensors |= {"lower": region.bounds.lower, "upper": region.bounds.upper}
        tensors |= {"centre": region.centre, "factor": region.factor}
        tensors |= {"free": self.free, "outputs": self.outputs, "figures": self.statistics[:MOST_KEPT]}
        for key, (fitted, _) in self.regressed.items():
            tensors |= {f"critical/{key}/{name}": value for name, value in fitted._asdict().items()}
        effective_sizes = {key: count for key, (_, count) in self.regressed.items()}
        metadata = self.metadata | {"network": self.network.record(), "worth": effective_sizes}
        return to_arrays(prefix, tensors), metadata

    @classmethod
    def restored(
        cls,
        arrays: Mapping[str, np.ndarray],
        metadata: Mapping[str, Any],
        prefix: str = "",
        summary: NetworkClass | None = None,
        in_fit: bool = False,
    ) -> "Estimator":
        """The inverse of `stored`. One that is `in_fit` may do without the class of a user's `summary`."""
        tensors, weights = from_arrays(prefix, arrays), from_arrays(f"{prefix}network/", arrays)
        if (record := metadata.get("network")) is None:  # Format 1 has one member.
            features = {"kind": metadata["record"]["network"], "size": metadata["size"], "first_format": True}
            record = {"features": features, "members": [None]}
            weights = {
                key if key.startswith("features.") else f"members.0.{key}": weights[key] for key in weights
            }
        lacks_class = in_fit and summary is None and any(record["members"])
        network: Network | _StoredNetwork = _StoredNetwork(weights, record)
        if not lacks_class:
            network = Network.restored(record, weights, len(metadata["names"]), summary)
        region = Region(Bounds(tensors["lower"], tensors["upper"]), tensors["centre"], tensors["factor"])
        estimator = cls(network, region, tensors, metadata)
        for key, effective_size in metadata["worth"].items():
            layers = from_arrays(f"{prefix}critical/{key}/", arrays)
            estimator.regressed[key] = CriticalValues(**layers), effective_size
        return estimator

    @cached_property
    def _detail(self) -> float:
        """How much wider the region is than one data set would need, as in a study of several truths."""
        errors = Solutions.of(self.outputs, self.region).first.scale[:, 0].median(0).values
        return float((self.region.spread / (WIDER * errors)).log().mean().exp().clamp(1, MOST_DETAIL))

    @cached_property
    def _novelty_test(self) -> NoveltyTest:
        statistics = self.statistics[:MOST_KEPT]
        return NoveltyTest(self.outputs[: len(statistics), : self.free.shape[1]], statistics)
