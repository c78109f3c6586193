"""The network's output for a data set: an estimate, and the size, shape and correlation of its error.

The standardised estimate of coordinate u is `r = -sinh(tail * asinh((u - centre) / scale) - skew)`, which is
`(centre - u) / scale` for a normal error (Jones and Pewsey, 2009). Training makes the r jointly normal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.fae.estimator.region import Region

MOST_SKEW, MOST_LOG_TAIL = 1.0, 0.5  # enough for an exponential error, and for Student's t on three values
LOG_SCALES = 8.0  # the largest |log| of an error's scale over the region's, which keeps the loss finite


def outputs_for(parameters: int) -> int:
    return 3 * parameters + parameters * (parameters + 1) // 2


class Estimates(NamedTuple):
    """For N data sets, in free coordinates. Each is (N, 1, p), but the correlation's `factor` (N, p, p)."""

    centre: Tensor
    scale: Tensor
    skew: Tensor
    tail: Tensor
    factor: Tensor

    @classmethod
    def of(cls, outputs: Tensor, region: Region) -> "Estimates":
        """From the network's first outputs (N, K), which are relative to the region."""
        origin, axes = region.centre.to(outputs.device), region.factor.to(outputs.device)
        count = len(origin)
        widths = [count, count, count, count, outputs_for(count) - 4 * count]
        *marginal, below_diagonal = outputs[:, : sum(widths)].double().split(widths, 1)
        centre, log_scale, skew, tail = (part[:, None] for part in marginal)
        rows, columns = torch.tril_indices(count, count, -1, device=outputs.device)
        triangle = torch.eye(count, dtype=torch.float64, device=outputs.device).repeat(len(outputs), 1, 1)
        triangle[:, rows, columns] = below_diagonal
        log_scale = LOG_SCALES * (log_scale / LOG_SCALES).tanh()
        factor = axes @ (triangle * log_scale.exp().mT)
        scale = factor.norm(dim=2)[:, None]
        skew, tail = MOST_SKEW * skew.tanh(), (MOST_LOG_TAIL * tail.tanh()).exp()
        return cls(origin + centre @ axes.T, scale, skew, tail, factor / scale.mT)

    def only(self, rows: Tensor | slice) -> "Estimates":
        return Estimates(*(part[rows] for part in self))

    def where(self, kept: Tensor, other: "Estimates") -> "Estimates":
        """These estimates in the rows that are `kept` (N,), and the `other` ones elsewhere."""
        return Estimates(*(a.where(kept[:, None, None], b) for a, b in zip(self, other, strict=True)))

    def roots(self, free: Tensor) -> Tensor:
        """The standardised estimates (N, S, p) at `free` (N, S, p): positive below the estimate."""
        return -(self.tail * ((free - self.centre) / self.scale).asinh() - self.skew).sinh()

    def whiten(self, free: Tensor) -> Tensor:
        """The inverse of `at`."""
        return torch.linalg.solve_triangular(self.factor, -self.roots(free).mT, upper=False).mT

    def at(self, scores: Tensor) -> Tensor:
        """The points (N, S, p) that standard normal `scores` (N, S, p) stand for."""
        return self.centre + self.scale * (((scores @ self.factor.mT).asinh() + self.skew) / self.tail).sinh()

    def loss(self, free: Tensor) -> Tensor:
        """(N,): minus the log density of the true `free` (N, p), up to a constant."""
        free = free[:, None]
        standard = (free - self.centre) / self.scale
        cosh_ratio_squared = (1 + self.roots(free).square()) / (1 + standard.square())
        diagonal = self.factor.diagonal(0, 1, 2).abs()[:, None]
        jacobian = self.tail / self.scale * cosh_ratio_squared.sqrt() / diagonal
        return (self.whiten(free).square() / 2 - jacobian.log()).sum((1, 2))
