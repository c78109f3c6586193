"""What a sampler returns for one data set."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError

# An interval's ends need a few draws beyond them.
FEWEST_DRAWS = 100


@dataclass
class Draws:
    """Equally weighted draws (N, p). With an `error` there are none, and the rest of the batch goes on."""

    values: np.ndarray
    diagnostics: dict[str, Any] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)
    error: DeepfidError | None = None
    distances: np.ndarray | None = None  # a sample of AFC's distances, kept or not

    @classmethod
    def failed(cls, parameters: int, error: DeepfidError) -> "Draws":
        return cls(np.empty((0, parameters)), error=error)
