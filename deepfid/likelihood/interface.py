"""The interface that every likelihood offers. Each is derived from the model, so users never write one."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.differences import Central

HESSIAN_STEP = 1e-2  # in standard errors: long, as the score may itself come from differences


class Unsupported(Exception):
    """No likelihood can be derived from a model. Its text is a sentence that says why."""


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
    exact: bool  # false if it integrates latent noise by quadrature or by Laplace's approximation
    newton: bool  # it has no kinks, and its information is so near its curvature that climbs leave it as is
    has_tables: bool  # whether it serves several tables of one formula, each with its own design
    bounds: Bounds  # within which its maximum is sought

    @property
    def model(self) -> Model: ...

    def alone(self, data: Tensor) -> tuple[Self, Tensor]:
        """The likelihood of one data set's own table, and that data set (1, ...) as it takes it."""

    def simulate(self, theta: Tensor, count: int, rng: np.random.Generator, even: bool = False) -> Tensor:
        """(K, count, ...): data sets at each theta (K, p), from common noise. `even` stratifies it."""

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        """At theta (N, p). `standard_error` (N, p) is a rough standard error, which sizes any differences."""

    def hessian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """(N, p, p): the second derivatives of the log likelihood, which the information approximates."""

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

    batch: int

    def log_estimate(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """(N,): the log of an unbiased estimate of the likelihood."""


class Generated:
    """A base for likelihoods whose data sets are simulated by running the model, with any censoring."""

    coarsened, exact, newton, has_tables = False, True, False, False

    def __init__(self, model: Model) -> None:
        self.model = model
        self.bounds = model.refit_bounds if isinstance(model, FamilyModel) else model.space

    def alone(self, data: Tensor) -> tuple[Self, Tensor]:
        return self, data

    def simulate(self, theta: Tensor, count: int, rng: np.random.Generator, even: bool = False) -> Tensor:
        noise = self.model.noise
        z = noise.spread_evenly(rng, count) if even and self.coarsened else noise.sample(rng, count)
        return self.model.observe(z, theta[:, None], rng)

    def hessian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """By differences of the score. A likelihood whose structure is stated gives exact ones instead."""
        stencil = Central(theta, HESSIAN_STEP * standard_error, self.bounds)
        expand = self.expand  # type: ignore[attr-defined]
        hessian = stencil.jacobian(
            torch.stack([expand(data, at, standard_error).score for at in stencil.points])
        )
        return (hessian + hessian.mT) / 2
