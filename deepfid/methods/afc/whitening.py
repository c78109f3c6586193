"""A one-to-one map under which particles that lie in a thin, curved sheet look standard normal.

At a small threshold the accepted noise hugs the set on which the data are reproduced exactly. That set bends
and changes its thickness as the parameters vary, so no normal fit follows it. Here the p directions that best
predict the parameters run *along* the sheet, and the rest are measured *across* it: from a polynomial in the
first, and in units of the local thickness. The map is triangular, so its inverse and its Jacobian are
explicit.
"""

import torch
from torch import Tensor

# With more parameters than this, the polynomial leaves out their products.
FEW_PARAMETERS = 5


class Sheet:
    """Fitted to scores (N, n) and their parameters (N, p). Raises LinAlgError if they span too little."""

    def __init__(self, scores: Tensor, theta: Tensor) -> None:
        self.centre, self.count = scores.mean(0), min(theta.shape[1], scores.shape[1])
        root = _root(scores - self.centre)
        white = (scores - self.centre) @ root.inverse().T
        turn = torch.linalg.qr(white.T @ standard_ranks(theta), mode="complete").Q
        self.into, self.out_of = root.inverse().T @ turn, turn.T @ root.T
        along, across = (white @ turn).tensor_split([self.count], 1)
        self.bend = _regress(self._terms(along), across)
        across = across - self._terms(along) @ self.bend
        root = _root(across)
        self.thin, self.thicken = root.inverse().T, root.T
        self.swell = _regress(
            along, (across @ self.thin).square().mean(1, keepdim=True).log() / 2
        ).nan_to_num(0)

    def flatten(self, scores: Tensor) -> Tensor:
        along, across = ((scores - self.centre) @ self.into).tensor_split([self.count], 1)
        across = (across - self._terms(along) @ self.bend) @ self.thin
        return torch.cat([along, across / (along @ self.swell).exp()], 1)

    def restore(self, flat: Tensor) -> Tensor:
        along, across = flat.tensor_split([self.count], 1)
        across = across * (along @ self.swell).exp() @ self.thicken + self._terms(along) @ self.bend
        return self.centre + torch.cat([along, across], 1) @ self.out_of

    def log_density(self, flat: Tensor) -> Tensor:
        """Up to a constant, that of the scores when `flat` is standard normal."""
        thickness = (flat[:, : self.count] @ self.swell)[:, 0]
        return -0.5 * flat.square().sum(1) - (flat.shape[1] - self.count) * thickness

    def _terms(self, along: Tensor) -> Tensor:
        squares = along**2
        if self.count <= FEW_PARAMETERS:
            first, second = torch.triu_indices(self.count, self.count)
            squares = along[:, first] * along[:, second]
        return torch.cat([torch.ones_like(along[:, :1]), along, squares, along**3], 1)


def standard_ranks(values: Tensor) -> Tensor:
    """The ranks within each column, with mean 0 and variance 1, which no heavy tail can upset."""
    ranks = values.argsort(dim=0, stable=True).argsort(0).double()
    return (ranks - ranks.mean(0)) / ranks.std(0)


def _root(centred: Tensor) -> Tensor:
    return torch.linalg.cholesky(centred.T @ centred / len(centred))


def _regress(terms: Tensor, targets: Tensor) -> Tensor:
    return torch.linalg.solve(terms.T @ terms, terms.T @ targets)
