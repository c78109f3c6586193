"""What every kind of likelihood offers. Each is derived from the generating function, and none is written."""

from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from deepfid.generator.model import Model


class Expansion(NamedTuple):
    """The log likelihood near theta, as a quadratic. Each field has a row for each data set."""

    log: Tensor  # (N,); minus infinity where theta cannot give the data
    score: Tensor  # (N, p)
    information: Tensor  # (N, p, p), never negative in any direction
    noise: Tensor  # (N, ...): what was solved for, as a start for a nearby theta


class Likelihood(Protocol):
    """All that refitting and calibration need to know of a kind of data."""

    model: Model
    cost: float  # of one data set's expansion: about a microsecond of refitting for each unit
    smooth: bool  # twice differentiable, so that its curvature means something

    def simulate(self, theta: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """(K, count, ...): data sets at each of theta (K, p). All K share their noise."""

    def expand(self, data: Tensor, theta: Tensor, unit: Tensor, noise: Tensor | None = None) -> Expansion:
        """At theta (N, p). `unit` (N, p) is a rough standard error, which sizes any differences."""

    def data_slopes(self, data: Tensor, theta: Tensor, unit: Tensor) -> Tensor:
        """(N, p, m): how the data would move with theta, their noise held."""

    def log_jacobian(self, data: Tensor, theta: Tensor, unit: Tensor) -> Tensor | None:
        """(N,): the log of the fiducial density over the likelihood, or None if it has no closed form."""


class Generated:
    """Data that are the model's own output."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def simulate(self, theta: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        return self.model(self.model.noise.sample(rng, count), theta[:, None])
