"""The fiducial density of a model with as many noise values as observations.

With A = df/dz and B = df/dtheta at the z that solves f(z, theta) = x, it is proportional to
rho(z) / |det A| * sqrt(det B'B) (Hannig, Iyer, Lai and Lee, 2016; the paper's Theorem 1).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.likelihood.probed.coupled import CoupledSolver
from deepfid.likelihood.probed.noise_solver import solve_each, solve_noise
from deepfid.models.derivatives import linearize, linearize_both, noise_derivative
from deepfid.models.model import Model
from deepfid.models.offload import roomy
from deepfid.numerics.linalg import log_or_nothing, log_volume, total

# Values in one Jacobian batch: small enough to stay in the cache, large enough to hide Python.
CHUNK = Budget(400_000)
NONLINEARITY = 1e-3  # a relative error in z below this, from assuming linearity, is not worth a root search
ULPS = 8  # rounding errors in x that are not taken for nonlinearity


class Terms(NamedTuple):
    """The factors of the density. Each field has a row for each theta."""

    z: Tensor
    jacobian: Tensor  # B = df/dtheta
    noise_derivative: Tensor  # A = df/dz, or its diagonal
    log_noise: Tensor  # log rho of each noise value
    log_stretch: Tensor  # log |det A|

    @property
    def log_likelihood(self) -> Tensor:
        return total(self.log_noise) - self.log_stretch

    @property
    def log_density(self) -> Tensor:
        return log_or_nothing(total(self.log_noise) + (log_volume(self.jacobian) - self.log_stretch))


def log_density(model: Model, observed: Tensor, theta: Tensor, differentiable: bool = False) -> Tensor:
    """The unnormalised log density (N,) at theta (N, p) for data (N, m); minus infinity where it is zero."""
    rows = chunk_rows(model)
    parts = zip(observed.split(rows), theta.split(rows), strict=True)
    logs = torch.cat([terms(model, *part, differentiable).log_density for part in parts])
    return logs.where(model.space.contains(theta), -math.inf) if model.space.bounded else logs


def chunk_rows(model: Model) -> int:
    width = len(model.names) + 1 + (0 if model.structure.diagonal else model.size)
    return roomy(CHUNK.items(model.size * width))


def terms(model: Model, x: Tensor, theta: Tensor, differentiable: bool = False) -> Terms:
    if not (model.structure.diagonal or differentiable):
        solver = CoupledSolver(model, theta)
        z, point, blocks, log_determinant = solver.solve(x, theta)
        dx_dz = blocks[:, 0].div_(solver.noise_derivative(point)[:, None])
        return Terms(z, linearize(model, z, theta)[1], dx_dz, model.noise.log_prob(z), log_determinant)
    with torch.no_grad():
        z = solve_noise(model, x, theta.detach())
    if differentiable:
        z = _differentiable_root(model, x, theta, z)
    simulated, dx_dtheta, dx_dz = linearize_both(model, z, theta, differentiable)
    if model.structure.affine and not differentiable:
        # The probe checked linearity near the start only, so check it here too.
        rounding = ULPS * model.simulator.rounding / model.noise.spread
        z_size = z.abs().add_(model.noise.spread)
        slack = (NONLINEARITY * dx_dz.abs()).addcmul_(x.abs(), rounding).mul_(z_size)
        nonlinear = ((simulated - x).abs_() > slack).any(1).nonzero()[:, 0]
        if len(nonlinear):
            z, dx_dtheta, dx_dz = z.clone(), dx_dtheta.clone(), dx_dz.clone()
            z[nonlinear] = solve_each(model, x[nonlinear], theta[nonlinear])
            _, dx_dtheta[nonlinear], dx_dz[nonlinear] = linearize_both(model, z[nonlinear], theta[nonlinear])
    log_stretch = total(dx_dz.abs().log()) if dx_dz.ndim == 2 else torch.linalg.slogdet(dx_dz).logabsdet
    return Terms(z, dx_dtheta, dx_dz, model.noise.log_prob(z), log_stretch)


def divide(dx_dz: Tensor, columns: Tensor) -> Tensor:
    """A^-1 times each of the columns (N, k, m)."""
    if dx_dz.ndim == 2:
        return columns / dx_dz[:, None]
    return torch.linalg.solve_ex(dx_dz, columns.mT).result.mT


def _differentiable_root(model: Model, x: Tensor, theta: Tensor, z: Tensor) -> Tensor:
    """z with its derivative in theta, which one Newton step from the solution supplies."""
    dx_dz = noise_derivative(model, z, theta.detach())[1]
    return z - divide(dx_dz, (model(z, theta) - x)[:, None])[:, 0]
