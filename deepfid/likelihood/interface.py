"""The interface that every likelihood offers. Each is derived from the model, so users never write one."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from deepfid.models.model import Model

LEAST_STEP = 1e-11  # relative to theta: a difference over this step still keeps five digits


class Expansion(NamedTuple):
    """The log likelihood near theta, as a quadratic. Each field has a row for each data set."""

    log: Tensor  # (N,); minus infinity where theta cannot give the data
    score: Tensor  # (N, p)
    information: Tensor  # (N, p, p), positive semidefinite
    noise: Tensor  # (N, ...): the noise that was solved for, as a warm start for a nearby theta

    @classmethod
    def joined(cls, batches: Iterable["Expansion"]) -> "Expansion":
        return cls(*(torch.cat(field) for field in zip(*batches, strict=True)))


class Likelihood(Protocol):
    """All that refitting and calibration need to know of a kind of data."""

    cost: float  # of one data set's expansion: about a microsecond of refitting for each unit
    coarsened: bool  # the data are counted, censored or rounded
    smooth: bool  # twice differentiable, so that its curvature means something

    @property
    def model(self) -> Model: ...

    def simulate(self, theta: Tensor, count: int, rng: np.random.Generator, even: bool = False) -> Tensor:
        """(K, count, ...): data sets at each theta (K, p), from common noise. `even` stratifies it."""

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        """At theta (N, p). `standard_error` (N, p) is a rough standard error, which sizes any differences."""

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """(N, p, m): the derivatives of the data in theta, with their noise held fixed."""

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor | None:
        """(N,): log(fiducial density / likelihood), or None if that has no closed form."""


class FiducialLikelihood(Likelihood, Protocol):
    """A likelihood that also gives the fiducial density, for data that do not fix the noise."""

    batch: int  # the data sets that `log_density` takes at once

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """(N,): the unnormalised log density, or the log of an unbiased estimate of it."""

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        """(N, m): each row's log likelihood, with any latent noise at zero."""

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """(N, m): the normal scores of one draw of the noise, given theta and the data."""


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
    """A base for likelihoods whose data sets are simulated by running the model, with any censoring."""

    coarsened = False

    def __init__(self, model: Model) -> None:
        self.model = model

    def simulate(self, theta: Tensor, count: int, rng: np.random.Generator, even: bool = False) -> Tensor:
        noise = self.model.noise
        z = noise.spread_evenly(rng, count) if even and self.coarsened else noise.sample(rng, count)
        return self.model.observe(z, theta[:, None], rng)


def inward(model: Model, theta: Tensor, step: Tensor) -> Tensor:
    """Steps (N, p) for one-sided differences: inside the bounds, and exact when added to theta."""
    space = model.space
    step = step.maximum(LEAST_STEP * theta.abs()).minimum((space.upper - space.lower) / 4)
    return (theta + step.where(theta + step < space.upper, -step)) - theta
