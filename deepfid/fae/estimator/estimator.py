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
from deepfid.base.errors import InputError
from deepfid.base.seeds import stream
from deepfid.base.store import write_store
from deepfid.fae.estimator.critical import Critical, regress
from deepfid.fae.estimator.estimates import Estimates
from deepfid.fae.estimator.network import Network
from deepfid.fae.estimator.novelty import AT_ONCE, NoveltyTest
from deepfid.fae.estimator.region import Region
from deepfid.fae.networks.saving import from_arrays, read_network, to_arrays
from deepfid.models.model import Model
from deepfid.numerics.bounds import Bounds

KIND, FORMAT = "estimator", 1
MOST_KEPT = 4000  # simulations whose summary statistics are kept, to tell whether data are like them
# Discrete data give tied values of r. Each is jittered by this times its share of the simulations, which is
# about half the gap to the next r. Ties then count half, and the quantiles do not jump.
TIE_SPREAD, MOST_TIE_SPREAD, TIE_DIGITS = 4.0, 1.0, 4
EDGE = 0.002  # the share of the simulations beyond each end of a range: too few to calibrate with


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
        self, network: Network, region: Region, held: Mapping[str, Tensor], facts: Mapping[str, Any]
    ) -> None:
        """`held` has the "free" parameters, "outputs" and statistics ("figures") of held-out simulations."""
        self.network, self.region, self.facts = network, region, dict(facts)
        self.free, self.outputs, self.statistics = held["free"], held["outputs"], held["figures"][:MOST_KEPT]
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
            outputs, statistics = self.network.read(model.summarise(x))
        centres = outputs[:, : self.free.shape[1]]
        return Estimates.of(outputs, self.region), self._novelty_test.novelty(centres, statistics)

    def nearby(self, estimates: Estimates) -> Tensor:
        """(D,): about how many held-out simulations lie within the uncertainty of each estimate."""
        count, simulated = self.free.shape[1], self.free[None, :MOST_KEPT]
        threshold = count + 2 * (2 * count) ** 0.5  # about the 95% point of chi-square
        parts = [estimates.only(rows) for rows in torch.arange(len(estimates.centre)).split(AT_ONCE)]
        distances = (part.whiten(simulated).square().sum(2) for part in parts)
        inside = torch.cat([(squared < threshold).double().mean(1) for squared in distances])
        return len(self.free) * inside

    def regress(self, key: str, roots: Tensor) -> tuple[Critical, int]:
        """Regress one quantity's `roots` (N,). Returns, and caches, the fit and its effective sample size."""
        finite, rng = roots.isfinite(), stream(0, "critical")
        rounded = self.outputs.round(decimals=TIE_DIGITS)
        _, tie_group, counts = rounded.unique(dim=0, return_inverse=True, return_counts=True)
        jitter = (TIE_SPREAD * (counts[tie_group] - 1) / len(roots)).clamp(max=MOST_TIE_SPREAD)
        roots = roots + jitter * torch.from_numpy(rng.standard_normal(len(roots)))
        whitened = self.region.whiten(self.free[finite])
        with threads(1):
            fitted = regress(whitened, roots[finite], rng)
        self.regressed[key] = fitted, fitted.effective_size(whitened)
        return self.regressed[key]

    def save(self, path: str | Path) -> Path:
        """Write one file, with no pickle in it."""
        write_store(path, KIND, FORMAT, *self.stored())
        return Path(path)

    @classmethod
    def load(cls, path: str | Path) -> "Estimator":
        """Read what `save` wrote. This runs no code from the file."""
        return read_network(path, KIND, FORMAT, cls.restored)

    def stored(self, prefix: str = "") -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Arrays and JSON, for its own file or for a fit's."""
        region = self.region
        tensors = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        tensors |= {"lower": region.bounds.lower, "upper": region.bounds.upper}
        tensors |= {"centre": region.centre, "factor": region.factor}
        tensors |= {"free": self.free, "outputs": self.outputs, "figures": self.statistics}
        for key, (fitted, _) in self.regressed.items():
            tensors |= {f"critical/{key}/{name}": value for name, value in fitted._asdict().items()}
        effective_sizes = {key: count for key, (_, count) in self.regressed.items()}
        facts = self.facts | {"size": self.network.features.size, "worth": effective_sizes}
        return to_arrays(prefix, tensors), facts

    @classmethod
    def restored(
        cls, arrays: Mapping[str, np.ndarray], facts: Mapping[str, Any], prefix: str = ""
    ) -> "Estimator":
        """The inverse of `stored`."""
        tensors = from_arrays(prefix, arrays)
        network = Network(facts["record"]["network"], facts["size"], len(facts["names"]))
        try:
            network.requires_grad_(False).eval().load_state_dict(from_arrays(f"{prefix}network/", arrays))
        except RuntimeError as error:
            raise ValueError("its weights are those of another network") from error
        region = Region(Bounds(tensors["lower"], tensors["upper"]), tensors["centre"], tensors["factor"])
        estimator = cls(network, region, tensors, facts)
        for key, count in facts["worth"].items():
            estimator.regressed[key] = Critical(**from_arrays(f"{prefix}critical/{key}/", arrays)), count
        return estimator

    @cached_property
    def _novelty_test(self) -> NoveltyTest:
        return NoveltyTest(self.outputs[: len(self.statistics), : self.free.shape[1]], self.statistics)
