"""A one-to-one map under which particles near a curved manifold look standard normal:

    white = (u, L^-1 (v - polynomial(u)) / exp(s'u)),  where (u, v) are the rotated, standardised scores.

At a small threshold the accepted noise lies near the set on which the data are reproduced exactly. That set
curves and changes its thickness as the parameters vary, so no normal fit follows it. Here the p directions
that best predict the parameters are the tangent coordinates u. The normal coordinates v are measured from a
polynomial in u, in units of their local scale. The map is triangular, so its inverse and its Jacobian are
explicit.
"""

import torch
from torch import Tensor

# With more parameters than this, the polynomial leaves out their products.
FEW_PARAMETERS = 5


class Whitening:
    """Fitted to scores (N, n) and their parameters (N, p). Raises LinAlgError if they span too little."""

    def __init__(self, scores: Tensor, theta: Tensor) -> None:
        self.centre, self.count = scores.mean(0), min(theta.shape[1], scores.shape[1])
        root = _root(scores - self.centre)
        standard = (scores - self.centre) @ root.inverse().T
        rotation = torch.linalg.qr(standard.T @ standard_ranks(theta), mode="complete").Q
        self.into, self.out_of = root.inverse().T @ rotation, rotation.T @ root.T
        tangent, normal = (standard @ rotation).tensor_split([self.count], 1)
        self.trend = _regress(self._terms(tangent), normal)
        normal = normal - self._terms(tangent) @ self.trend
        root = _root(normal)
        self.decorrelate, self.correlate = root.inverse().T, root.T
        log_sizes = (normal @ self.decorrelate).square().mean(1, keepdim=True).log() / 2
        self.log_scale = _regress(tangent, log_sizes).nan_to_num(0)

    def whiten(self, scores: Tensor) -> Tensor:
        tangent, normal = ((scores - self.centre) @ self.into).tensor_split([self.count], 1)
        normal = (normal - self._terms(tangent) @ self.trend) @ self.decorrelate
        return torch.cat([tangent, normal / (tangent @ self.log_scale).exp()], 1)

    def restore(self, white: Tensor) -> Tensor:
        tangent, normal = white.tensor_split([self.count], 1)
        normal = (
            normal * (tangent @ self.log_scale).exp() @ self.correlate + self._terms(tangent) @ self.trend
        )
        return self.centre + torch.cat([tangent, normal], 1) @ self.out_of

    def log_density(self, white: Tensor) -> Tensor:
        """The log density of the scores, up to a constant, when `white` is standard normal."""
        log_scale = (white[:, : self.count] @ self.log_scale)[:, 0]
        return -0.5 * white.square().sum(1) - (white.shape[1] - self.count) * log_scale

    def _terms(self, tangent: Tensor) -> Tensor:
        squares = tangent**2
        if self.count <= FEW_PARAMETERS:
            first, second = torch.triu_indices(self.count, self.count)
            squares = tangent[:, first] * tangent[:, second]
        return torch.cat([torch.ones_like(tangent[:, :1]), tangent, squares, tangent**3], 1)


def standard_ranks(values: Tensor) -> Tensor:
    """The ranks within each column, with mean 0 and variance 1, which no heavy tail can upset."""
    ranks = values.argsort(dim=0, stable=True).argsort(0).double()
    return (ranks - ranks.mean(0)) / ranks.std(0)


def _root(centred: Tensor) -> Tensor:
    return torch.linalg.cholesky(centred.T @ centred / len(centred))


def _regress(terms: Tensor, targets: Tensor) -> Tensor:
    return torch.linalg.solve(terms.T @ terms, terms.T @ targets)
