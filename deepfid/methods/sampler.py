"""What every sampler takes and returns. It gets a batch of data sets, for a fit as for a study."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError
from deepfid.likelihood.maximum import Maximum
from deepfid.methods.diagnostics import split_rhat
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

FEWEST_DRAWS = 100  # an interval's ends need a few draws beyond them
INVALID_SHARE = 0.01  # a smaller share of failed proposals cannot move an interval's end by much


@dataclass
class Draws:
    """Equally weighted draws (N, p). With an `error` there are none, and the rest of the batch goes on."""

    values: np.ndarray
    diagnostics: dict[str, Any] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)
    error: DeepfidError | None = None
    distances: np.ndarray | None = None  # a sample of AFC's distances, kept or not
    provisional: bool = False  # whether a more general kernel should try, if the route has one
    quick: bool = False  # whether they are cheap to draw again, which those of chains and rejection are not
    exact: bool = False  # whether the parameters' intervals are those of Student's t and chi-square
    mle: Maximum | None = None  # of the likelihood, if the draws were made from that

    @classmethod
    def failed(cls, parameters: int, error: DeepfidError) -> "Draws":
        return cls(np.empty((0, parameters)), error=error, provisional=True)

    @classmethod
    def declined(cls, parameters: int) -> "Draws":
        """From a kernel that is never the last of its route."""
        return cls(np.empty((0, parameters)), provisional=True)

    @property
    def effective(self) -> float:
        """The number of independent draws that these are worth."""
        return min(float(self.diagnostics.get("ess") or len(self.values)), len(self.values))


class Sampler(Protocol):
    def __call__(
        self, model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator, /
    ) -> list[Draws]:
        """An outcome for each row of `observed` (D, m). All randomness comes from `rng`."""


def without_chains(sampler: str, values: np.ndarray) -> dict[str, Any]:
    """The two diagnostics that every fit has, for a sampler that runs no chains."""
    return {"sampler": sampler, "rhat": split_rhat(values)}


def invalid_doubts(model: Model, invalid: int, tried: int, example: np.ndarray | None) -> list[Doubt]:
    if example is None or invalid <= INVALID_SHARE * tried:
        return []
    message = (
        f"{invalid:,} of {tried:,} proposals were invalid and left out: the simulator {model.name} gave "
        f"NaN or infinity, for example at {model.space.describe(example)}."
    )
    return [Doubt("invalid-proposals", message, "If such values are impossible, state that as a bound.")]
