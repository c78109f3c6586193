"""The training data: x = f(z, theta), for fresh noise z and theta uniform on a region.

The region is a union of boxes, one around each data set's pilot estimate, so simulations are spent
where the encoder will be asked. A range that the user gives replaces that side of every box.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.devices import CPU
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, ModelError
from deepfid.base.seeds import stream
from deepfid.fae.random_source import RandomSource
from deepfid.fae.settings import Training
from deepfid.likelihood.locating.pilot import pilot
from deepfid.models.model import Model

# A box extends this many of the pilot fit's spreads to each side of its estimate.
REACH = 5.0
# A few data sets in a study have outlying estimates, so this share of the boxes is clipped at each end.
OUTLYING_SHARE = 0.02
# The boxes of this many data sets cover a study's, and more would only slow the pilot.
PILOT_DATASETS = 256
# Trains the default encoder in seconds, to where refinement needs a step or two.
USUAL_SIMULATIONS = 20_000
# The limit is 320 MB of data and noise. The default is a quarter of that, so that epochs stay short.
MOST_VALUES = 40_000_000
USUAL_VALUES = MOST_VALUES // 4
# Values in one call of the simulator, whose temporaries may be many times its output.
BATCH_VALUES = 1_000_000
# Fewer cannot be split into training and validation rows with a spread each.
FEWEST_VALID = 10


@dataclass(frozen=True)
class Boxes:
    """Boxes with corners `low` and `high`, (boxes, p) each."""

    low: Tensor
    high: Tensor

    def ranges(self, names: Sequence[str]) -> dict[str, tuple[float, float]]:
        ends = zip(self.low.amin(dim=0).tolist(), self.high.amax(dim=0).tolist(), strict=True)
        return dict(zip(names, ends, strict=True))

    def sample(self, source: RandomSource, count: int) -> Tensor:
        boxes = source.indices(len(self.low), count)
        low, high = self.low.to(source.device)[boxes], self.high.to(source.device)[boxes]
        return torch.lerp(low, high, source.uniform(*low.shape))


def data_sets(model: Model, observed: ArrayLike | Tensor) -> Tensor:
    """A user's data, (m,) or (D, m), checked and stacked as (D, m)."""
    rows = observed if np.ndim(observed) == 2 else [observed]
    return torch.stack([model.check_data(row) for row in rows])  # type: ignore[union-attr]


def needs_pilot(model: Model, training: Training) -> bool:
    return any(name not in (training.ranges or {}) for name in model.names)


def find_region(model: Model, training: Training, observed: Tensor | None) -> Boxes:
    """The given ranges, completed by a pilot fit to `observed` (D, m), inside the parameters' bounds."""
    space = model.space
    if not needs_pilot(model, training):
        low, high = space.lower[None].clone(), space.upper[None].clone()
    elif observed is None:
        raise InputError(
            "The encoder has no training range.",
            f"Give data for a pilot fit, or a range for each of {', '.join(model.names)}.",
        )
    else:
        low, high = _pilot_boxes(model, observed, training.seed)
    for name, ends in (training.ranges or {}).items():
        column = model.names.index(name)
        low[:, column], high[:, column] = ends
    low, high = low.maximum(space.lower), high.minimum(space.upper)
    for name, empty in zip(model.names, (low >= high).all(dim=0), strict=True):
        if empty:
            raise InputError(
                f"The training range of {name} holds no value within the parameter's bounds.",
                "Give a range that overlaps them.",
            )
    return Boxes(low, high)


def _pilot_boxes(model: Model, observed: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    stride = math.ceil(len(observed) / PILOT_DATASETS)
    observed = observed[::stride].cpu()
    fitted = pilot(model, observed, stream(seed, "encoder", "pilot"))
    low, high = fitted.theta - REACH * fitted.spread, fitted.theta + REACH * fitted.spread
    usable = (low.isfinite() & high.isfinite() & (low < high)).all(dim=-1)
    if not usable.any():
        raise ModelError(
            f"A pilot fit of the simulator {model.name} gave no training range.",
            "Give a start nearer the answer, or give the training ranges.",
        )
    low, high = low[usable], high[usable]
    least = low.quantile(OUTLYING_SHARE, dim=0, interpolation="nearest")
    most = high.quantile(1 - OUTLYING_SHARE, dim=0, interpolation="nearest")
    return low.clamp(least, most), high.clamp(least, most)


@dataclass(frozen=True)
class Simulations:
    """Rows with `x = model(z, theta)`, arranged as a sampler arranges its proposals."""

    model: Model
    x: Tensor
    z: Tensor
    theta: Tensor

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | Tensor) -> "Simulations":
        return Simulations(self.model, self.x[rows], self.z[rows], self.theta[rows])

    def to(self, device: torch.device) -> "Simulations":
        return Simulations(self.model, self.x.to(device), self.z.to(device), self.theta.to(device))

    def split(self, validation: float) -> tuple["Simulations", "Simulations"]:
        """Training and validation rows, at least one of each."""
        held_out = min(max(round(validation * len(self)), 1), len(self) - 1)
        return self[held_out:], self[:held_out]


def simulations_each(models: Sequence[Model], training: Training) -> int:
    """How many times each model is simulated, within the limit on memory."""
    values = sum(model.size + model.noise.size for model in models)
    if training.simulations is None:
        count = min(USUAL_SIMULATIONS // len(models), USUAL_VALUES // values)
    else:
        count = training.simulations // len(models)
    count = max(count, 2 * FEWEST_VALID)
    if count * values > MOST_VALUES:
        raise InputError(
            f"The training data would hold {count * values:,} values; the limit is {MOST_VALUES:,}.",
            "Ask for fewer simulations, or use the solver in place of an encoder.",
        )
    return count


def simulate(
    model: Model, region: Boxes, count: int, rng: np.random.Generator, device: torch.device = CPU
) -> tuple[Simulations, list[Doubt]]:
    """`count` simulations made on `device`, less the invalid ones, which the doubt counts."""
    source = RandomSource(model, rng, device)
    theta, z = region.sample(source, count), source.noise(count)
    rows = max(1, BATCH_VALUES // model.size)
    with torch.no_grad():
        x = torch.cat([model(*batch) for batch in zip(z.split(rows), theta.split(rows), strict=True)])
    valid = x.isfinite().all(dim=-1)
    if valid.all():
        return Simulations(model, model.arrange(x), z, theta), []
    message = (
        f"The simulator {model.name} returned NaN or infinity in {int((~valid).sum()):,} of {count:,} "
        f"training simulations, for example at {model.space.describe(theta[~valid][0])}."
    )
    remedy = "Give the parameters bounds that exclude such values, or narrow the training range."
    if valid.sum() < FEWEST_VALID:
        raise ModelError(message, remedy)
    kept = Simulations(model, model.arrange(x[valid]), z[valid], theta[valid])
    return kept, [Doubt("invalid-simulations", message, remedy)]
