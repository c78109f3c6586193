"""A trained fiducial autoencoder: the encoder `g(x, z)`, whose decoder is the model itself.

A file holds tensors and plain metadata, never the model. `FAE.load(path).bind(model)` joins the two
again, and refuses a model that the encoder was not trained for.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError
from deepfid.base.seeds import stream
from deepfid.base.store import write_store
from deepfid.fae.compatibility import TrainingDomain, judge_trial
from deepfid.fae.encoders import BuiltInEncoder, Encoder, UserEncoder
from deepfid.fae.inputs import read
from deepfid.fae.networks.saving import from_arrays, read_network, to_arrays
from deepfid.fae.networks.user import NetworkClass, UserNetwork, name_of
from deepfid.fae.settings import Training
from deepfid.fae.simulations import Boxes, Simulations, simulate
from deepfid.models.model import Model
from deepfid.numerics.bounds import Bounds

KIND = "encoder"
VERSION = 2
# The most activations of one layer in one forward pass; on a CPU, this many stay in the cache.
PASS_VALUES = {"cpu": 2**19, "cuda": 2**25}
# Enough to measure a median error on a new member of a family to about 5%.
TRIAL_SIMULATIONS = 500


@dataclass(frozen=True, eq=False, repr=False)
class FAE:
    """A trained fiducial autoencoder: an encoder with `g(f(z, theta), z) ~ theta`, whose decoder is f.

    `fae(x, z)` estimates the parameters (N, p) that turn the noise z (N, n) into the data x (N, m).

    Attributes:
        error: the median distance between simulated data and their reconstruction.
        miss: each parameter's median error on the validation data; for a family, its worst member's.
        history: a row of loss terms for each epoch.
        focused_on: a digest of each data set of the second round, if there was one.
        unfocused: the encoder from before that round. A file does not keep it.

    Examples:
        >>> import torch
        >>> from deepfid.models.builtin import nonlinear
        >>> brief = deepfid.Training(ranges={"mu": (1, 4)}, simulations=500, epochs=2)
        >>> deepfid.train(nonlinear(), brief).save("encoder.safetensors")
        >>> fae = deepfid.FAE.load("encoder.safetensors").bind(nonlinear())
        >>> fae(torch.ones(8, 3).double(), torch.zeros(8, 3).double()).shape
        torch.Size([8, 1])
    """

    encoder: Encoder
    training: Training
    scope: TrainingDomain
    region: Boxes
    error: float
    miss: list[float]
    history: list[dict[str, float]]
    doubts: list[Doubt]
    model: Model | None = None
    focused_on: Sequence[str] = ()
    unfocused: "FAE | None" = None

    def __repr__(self) -> str:
        network = self.training.encoder
        name = network if isinstance(network, str) else name_of(network)
        return f"FAE({name}, ranges={self.ranges}, error={self.error:.3g})"

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Where the training parameters lay. The encoder is less accurate outside, but not confined."""
        return self.region.ranges(self.scope.names)

    @property
    def device(self) -> torch.device:
        """Where the weights are."""
        return self.encoder.outputs.centre.device

    def __call__(self, x: Tensor, z: Tensor) -> Tensor:
        if self.model is None:
            raise InputError("This encoder has no model yet.", "Call bind(model) and use what it returns.")
        kind, is_dense = self.training.layout, self.training.encoder == "dense"
        width = max(self.training.widths) * (1 if is_dense else self.model.size)
        rows = max(1, PASS_VALUES.get(self.device.type, PASS_VALUES["cpu"]) // width)
        with torch.no_grad():
            passes = zip(x.split(rows), z.split(rows), strict=True)
            estimates = [self.encoder(read(self.model, kind, *part).to(self.device)) for part in passes]
        return torch.cat(estimates).to(x.device)

    def assess(self, simulations: Simulations) -> tuple[float, Tensor]:
        """The median reconstruction distance, and each parameter's median absolute error."""
        model = simulations.model
        estimate = replace(self, model=model)(simulations.x, simulations.z)
        with torch.no_grad():
            distances = model.gap(model(simulations.z, estimate), simulations.x)
        return float(distances.nanmedian()), (estimate - simulations.theta).abs().median(dim=0).values

    def bind(self, model: Model) -> "FAE":
        """The same weights for `model`, if it is the model, or within the family, they were trained on."""
        if model is self.model:
            return self
        is_new = self.scope.admit(model)
        if len(self.scope.fingerprints) == 1:
            return replace(self, model=model)
        trial, _ = simulate(model, self.region, TRIAL_SIMULATIONS, stream(0, "encoder", "trial"))
        error, miss = self.assess(trial)
        if is_new:
            judge_trial(model, self.miss, miss.tolist(), trial.theta)
        return replace(self, model=model, error=error)

    def to(self, device: torch.device | str) -> "FAE":
        """A copy whose weights are on `device`."""
        return replace(self, encoder=copy.deepcopy(self.encoder).to(device))

    def save(self, path: str | Path) -> None:
        """Write one file, with no code in it, for `FAE.load`."""
        arrays = to_arrays("encoder/", self.encoder.state_dict())
        arrays |= to_arrays("region/", {"low": self.region.low, "high": self.region.high})
        metadata = {
            "columns": self.encoder.columns,
            "training": self.training.record(),
            "scope": asdict(self.scope),
            "error": self.error,
            "miss": self.miss,
            "history": self.history,
            "doubts": [doubt.to_dict() for doubt in self.doubts],
            "focused_on": self.focused_on,
            "network": self.encoder.network.record() if isinstance(self.encoder, UserEncoder) else None,
        }
        write_store(path, KIND, VERSION, arrays, metadata)

    @classmethod
    def load(cls, path: str | Path, encoder: NetworkClass | None = None) -> "FAE":
        """Read a saved encoder onto the CPU, wherever it was trained. For your own, give its class."""
        return read_network(path, KIND, VERSION, partial(cls._restore, encoder))

    @classmethod
    def _restore(
        cls, given: NetworkClass | None, arrays: Mapping[str, np.ndarray], metadata: Mapping
    ) -> "FAE":
        # Format 1 had no second round. A user's loss is code, which inference does not need.
        settings = {"focus": False} | metadata["training"] | {"loss": None}
        scope = TrainingDomain(**metadata["scope"])
        weights = from_arrays("encoder/", arrays)
        bounds = Bounds(weights["outputs.lower"], weights["outputs.upper"])
        encoder: Encoder
        if record := metadata.get("network"):
            network = UserNetwork.restored(given, record, from_arrays("encoder/network.", arrays))
            training = Training(**settings | {"encoder": network.network_class})
            encoder = UserEncoder(network, bounds, training)
        else:
            training = Training(**settings)
            encoder = BuiltInEncoder(metadata["columns"], scope.names, bounds, training)
        encoder.load_state_dict(weights)
        return cls(
            encoder.requires_grad_(False).eval(),
            training,
            scope,
            Boxes(**from_arrays("region/", arrays)),
            float(metadata["error"]),
            metadata["miss"],
            metadata["history"],
            [Doubt.from_dict(entry) for entry in metadata["doubts"]],
            focused_on=metadata.get("focused_on", ()),
        )
