"""A trained estimator: the network, and the simulations that it never saw, which calibrate it."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base.devices import threads
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, StorageError
from deepfid.base.seeds import stream
from deepfid.base.store import read_store, write_store
from deepfid.fae.estimator.critical import Critical, regress
from deepfid.fae.estimator.estimates import Estimates
from deepfid.fae.estimator.network import Network
from deepfid.fae.estimator.novelty import AT_ONCE, Known
from deepfid.fae.estimator.region import Region
from deepfid.generator.model import Model
from deepfid.numerics.bounds import Bounds

KIND, FORMAT = "estimator", 1
KNOWN = 4000  # simulations whose figures are kept, to tell whether data are like them
# Discrete data repeat. Their r is scattered by this times their share of the simulations, which is about half
# the gap to the next r. Ties then count half, and the quantiles do not jump.
TIE_SPREAD, MOST_TIE_SPREAD, TIE_DIGITS = 4.0, 1.0, 4
EDGE = 0.002  # of the simulations lie beyond each edge: too few to calibrate with


class Estimator:
    """What `deepfid.learn` returns. Pass it as `estimator=` to fit further data with no more simulations.

    Attributes:
        record: plain figures: `simulations` in all, those `reused` from the store, `rounds` and `network`.
        history: the loss of each epoch, on the training simulations and on others.
        doubts: those of the training.

    Examples:
        >>> model = deepfid.Model(lambda rng, mu: rng.normal(mu, 1, 4), None, {"mu": 0.0})
        >>> estimator = deepfid.learn(model, deepfid.Learning(simulations=2000, epochs=3))
        >>> deepfid.Estimator.load(estimator.save("mu.safetensors")).record["network"]
        'set'
    """

    def __init__(
        self, network: Network, region: Region, held: Mapping[str, Tensor], facts: Mapping[str, Any]
    ) -> None:
        """`held` has the `free` parameters, the `outputs` and the `figures` of unseen simulations."""
        self.network, self.region, self.facts = network, region, dict(facts)
        self.free, self.outputs, self.figures = held["free"], held["outputs"], held["figures"][:KNOWN]
        self.record: dict[str, Any] = facts["record"]
        self.history: list[dict[str, float]] = facts["history"]
        self.doubts = [Doubt.from_dict(entry) for entry in facts["doubts"]]
        self.regressed: dict[str, tuple[Critical, int]] = {}

    def __repr__(self) -> str:
        digest = hashlib.sha256(self.outputs.numpy().tobytes()).hexdigest()[:16]
        names = ", ".join(self.facts["names"])
        return f"Estimator({names}; {self.record['simulations']:,} simulations; {digest})"

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """By parameter, the values between which the last round simulated enough to calibrate."""
        ends = np.quantile(self.region.bounds.from_free(self.free).numpy(), [EDGE, 1 - EDGE], axis=0)
        return {
            name: (low, high) for name, (low, high) in zip(self.facts["names"], ends.T.tolist(), strict=True)
        }

    def check(self, model: Model) -> None:
        """Refuse any model but the one that was simulated."""
        if model.fingerprint() != self.facts["fingerprint"]:
            raise InputError(
                f"The estimator was trained on {self.facts['model']}, and {model.name} has other parameters, "
                "starts, bounds or outputs.",
                "Pass the model as it was, or train again.",
            )

    def estimate(self, model: Model, x: Tensor) -> tuple[Estimates, Tensor]:
        """The estimates for data (D, m), and how novel each is: above 1 is more so than any simulation."""
        with threads(1):
            outputs, figures = self.network.read(model.summarise(x))
        return Estimates.of(outputs, self.region), self._known.novelty(
            outputs[:, : self.free.shape[1]], figures
        )

    def nearby(self, estimates: Estimates) -> Tensor:
        """(D,): about how many unseen simulations lie within the uncertainty of each estimate."""
        count, some = self.free.shape[1], self.free[None, :KNOWN]
        reach = count + 2 * (2 * count) ** 0.5  # about the 95% point of chi-square
        parts = [estimates.only(rows) for rows in torch.arange(len(estimates.centre)).split(AT_ONCE)]
        inside = torch.cat([(part.whiten(some).square().sum(2) < reach).double().mean(1) for part in parts])
        return len(self.free) * inside

    def regress(self, key: str, roots: Tensor) -> tuple[Critical, int]:
        """The regression of one quantity's `roots` (N,), and the simulations that it is worth. It is kept."""
        known, rng = roots.isfinite(), stream(0, "critical")
        _, kind, counts = self.outputs.round(decimals=TIE_DIGITS).unique(
            dim=0, return_inverse=True, return_counts=True
        )
        spread = (TIE_SPREAD * (counts[kind] - 1) / len(roots)).clamp(max=MOST_TIE_SPREAD)
        roots = roots + spread * torch.from_numpy(rng.standard_normal(len(roots)))
        places = self.region.whiten(self.free[known])
        with threads(1):
            fitted = regress(places, roots[known], rng)
        self.regressed[key] = fitted, fitted.worth(places)
        return self.regressed[key]

    def save(self, path: str | Path) -> Path:
        """Write one file, with no pickle in it."""
        write_store(path, KIND, FORMAT, *self.stored())
        return Path(path)

    @classmethod
    def load(cls, path: str | Path) -> "Estimator":
        """Read what `save` wrote. This runs no code from the file."""
        stored = read_store(path, KIND, FORMAT)
        try:
            return cls.restored(stored.arrays, stored.metadata)
        except (KeyError, TypeError, ValueError) as error:
            raise StorageError(
                f"{path} does not hold a whole estimator ({error!r}).", "Train again."
            ) from error

    def stored(self, prefix: str = "") -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Arrays and JSON, for its own file or for a fit's."""
        region = self.region
        tensors = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        tensors |= {"lower": region.bounds.lower, "upper": region.bounds.upper}
        tensors |= {"centre": region.centre, "factor": region.factor}
        tensors |= {"free": self.free, "outputs": self.outputs, "figures": self.figures}
        for key, (fitted, _) in self.regressed.items():
            tensors |= {f"critical/{key}/{name}": value for name, value in fitted._asdict().items()}
        worth = {key: count for key, (_, count) in self.regressed.items()}
        arrays = {prefix + name: value.numpy() for name, value in tensors.items()}
        return arrays, self.facts | {"size": self.network.features.size, "worth": worth}

    @classmethod
    def restored(
        cls, arrays: Mapping[str, np.ndarray], facts: Mapping[str, Any], prefix: str = ""
    ) -> "Estimator":
        """The inverse of `stored`."""

        def under(folder: str) -> dict[str, Tensor]:
            names = [name for name in arrays if name.startswith(prefix + folder)]
            return {name.removeprefix(prefix + folder): torch.tensor(arrays[name]) for name in names}

        own, network = under(""), Network(facts["record"]["network"], facts["size"], len(facts["names"]))
        try:
            network.requires_grad_(False).load_state_dict(under("network/"))
        except RuntimeError as error:
            raise ValueError("its weights are those of another network") from error
        region = Region(Bounds(own["lower"], own["upper"]), own["centre"], own["factor"])
        found = cls(network, region, own, facts)
        for key, count in facts["worth"].items():
            found.regressed[key] = Critical(**under(f"critical/{key}/")), count
        return found

    @cached_property
    def _known(self) -> Known:
        return Known(self.outputs[: len(self.figures), : self.free.shape[1]], self.figures)
