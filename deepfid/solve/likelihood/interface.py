"""What every kind of likelihood offers. Each is derived from the generating function, and none is written."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from deepfid.generator.model import Model

LEAST_STEP = 1e-11  # relative: a difference over it keeps five digits


class Expansion(NamedTuple):
    """The log likelihood near theta, as a quadratic. Each field has a row for each data set."""

    log: Tensor  # (N,); minus infinity where theta cannot give the data
    score: Tensor  # (N, p)
    information: Tensor  # (N, p, p), never negative in any direction
    noise: Tensor  # (N, ...): what was solved for, as a start for a nearby theta


class Likelihood(Protocol):
    """All that refitting and calibration need to know of a kind of data."""

    cost: float  # of one data set's expansion: about a microsecond of refitting for each unit
    cells: bool  # the data are counted, censored or rounded
    smooth: bool  # twice differentiable, so that its curvature means something

    @property
    def model(self) -> Model: ...

    def simulate(self, theta: Tensor, count: int, rng: np.random.Generator, even: bool = False) -> Tensor:
        """(K, count, ...): data sets at each of theta (K, p). They share their noise, `even` or at random."""

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        """At theta (N, p). `standard_error` (N, p) is a rough standard error, which sizes any differences."""

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """(N, p, m): how the data would move with theta, their noise held."""

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor | None:
        """(N,): the log of the fiducial density over the likelihood, or None if it has no closed form."""


class FiducialLikelihood(Likelihood, Protocol):
    """A likelihood that also gives the fiducial density, for data that do not fix the noise."""

    batch: int  # the data sets that `log_density` takes at once

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """(N,): the unnormalised log density, or the log of an unbiased estimate of it."""

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        """(N, m): each row's log likelihood, with any latent noise at zero."""

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """(N, m): the normal scores of noise that is drawn from all that would give the data."""


@runtime_checkable
class Estimable(Protocol):
    """A likelihood that integrates over latent noise, and can also do so by simulation."""

    exact: bool  # whether its expansions need no approximation
    batch: int

    def log_estimate(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """(N,): the log of an unbiased estimate of the likelihood."""


def is_approximate(likelihood: Likelihood) -> bool:
    """Whether it integrates latent noise by quadrature or by Laplace's approximation."""
    return not getattr(likelihood, "exact", True)


class Generated:
    """Data that are the model's own output, as it is recorded."""

    cells = False

    def __init__(self, model: Model) -> None:
        self.model = model

    def simulate(self, theta: Tensor, count: int, rng: np.random.Generator, even: bool = False) -> Tensor:
        noise = self.model.noise
        z = noise.spread_evenly(rng, count) if even and self.cells else noise.sample(rng, count)
        return self.model.observe(z, theta[:, None], rng)


def inward(model: Model, theta: Tensor, step: Tensor) -> Tensor:
    """Steps (N, p) for one-sided differences that stay inside the bounds, and that theta can hold exactly."""
    space = model.space
    step = step.maximum(LEAST_STEP * theta.abs()).minimum((space.upper - space.lower) / 4)
    return (theta + step.where(theta + step < space.upper, -step)) - theta
