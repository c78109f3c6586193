"""The inverse mass matrix of Hamiltonian Monte Carlo, learnt from draws and from the gradients at them.

For a normal target, the covariance S of the draws is the inverse of the covariance G of the gradients. The
matrix M with M G M = S, their geometric mean, is then exact as soon as the draws span the space, however
poorly they are spread. It is taken coordinate by coordinate first, then in full within the few directions
along which the rescaled draws or gradients still vary most, so its cost grows only linearly with the
dimension.
"""

from typing import NamedTuple

import torch
from torch import Tensor

RANK = 64  # directions learnt in full; each adds a product to every leapfrog step
RIDGE = 1e-4  # keeps the covariances invertible along directions that the draws did not explore
DRAWS_PER_DIRECTION = 4  # with fewer, the directions would be fitted to noise


class Metric(NamedTuple):
    """M = F F' with F = diag(scale) (I + basis diag(gain) basis'), one for each data set."""

    scale: Tensor  # (D, 1, d)
    basis: Tensor  # (D, d, r)
    gain: Tensor  # (D, 1, r)

    @classmethod
    def diagonal(cls, scale: Tensor) -> "Metric":
        return cls(scale, scale.mT[..., :0], scale[..., :0])

    def velocity(self, momentum: Tensor) -> Tensor:
        """F times a whitened momentum (D, C, d)."""
        return self.scale * self._stretch(momentum)

    def force(self, gradient: Tensor) -> Tensor:
        """F' times a gradient (D, C, d)."""
        return self._stretch(self.scale * gradient)

    def _stretch(self, vectors: Tensor) -> Tensor:
        return vectors + (vectors @ self.basis * self.gain) @ self.basis.mT


def learn_metric(positions: Tensor, gradients: Tensor, fallback: Tensor) -> Metric:
    """From (D, N, d) draws and gradients. A coordinate that did not move keeps its `fallback` scale."""
    positions, gradients = (values - values.mean(1, keepdim=True) for values in (positions, gradients))
    scale = (positions.std(1, keepdim=True) / gradients.std(1, keepdim=True)).sqrt()
    scale = scale.where(scale.isfinite() & (scale > 0), fallback)
    count = positions.shape[1]
    rescaled = (positions / scale, gradients * scale)
    draws, forces = (values.nan_to_num(0, 0, 0) / count**0.5 for values in rescaled)
    directions = torch.linalg.svd(torch.cat([draws, forces], dim=1), full_matrices=False).Vh
    basis = directions[:, : min(RANK, count // DRAWS_PER_DIRECTION)].mT
    ridge = RIDGE * torch.eye(basis.shape[-1], dtype=basis.dtype, device=basis.device)
    projected = (draws @ basis, forces @ basis)
    draw_covariance, force_covariance = (values.mT @ values + ridge for values in projected)
    root, inverse_root = _power(force_covariance, 0.5), _power(force_covariance, -0.5)
    geometric_mean = inverse_root @ _power(root @ draw_covariance @ root, 0.5) @ inverse_root
    values, vectors = torch.linalg.eigh(geometric_mean)
    return Metric(scale, basis @ vectors, values.clamp(min=RIDGE**2).sqrt()[:, None] - 1)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=RIDGE**2)[:, None] ** exponent @ vectors.mT
