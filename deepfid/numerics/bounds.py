"""A smooth one-to-one map between a box and the whole space: logit, log or identity for each coordinate."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


class Bounds:
    """The open box `lower < value < upper`; either side may be infinite."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper
        below, above = lower.isfinite(), upper.isfinite()
        self._two = (below & above).nonzero()[:, 0]
        self._one = (below ^ above).nonzero()[:, 0]
        self._edge = torch.where(below, lower, upper)[self._one]
        self._side = torch.where(below, 1.0, -1.0).double()[self._one]
        self.has_bound = below | above
        self.bounded = bool(self.has_bound.any())

    def contains(self, value: Tensor) -> Tensor:
        return ((value > self.lower.to(value)) & (value < self.upper.to(value))).all(-1)

    def to_free(self, value: Tensor) -> Tensor:
        free = value.clone()
        if len(self._one):
            side = self._side.to(value)
            free[..., self._one] = side * (side * (value[..., self._one] - self._edge.to(value))).log()
        if len(self._two):
            low, high, inner = *self._ends(value), value[..., self._two]
            free[..., self._two] = (inner - low).log() - (high - inner).log()
        return free

    def from_free(self, free: Tensor) -> Tensor:
        value = free.clone()
        if len(self._one):
            side = self._side.to(free)
            value[..., self._one] = self._edge.to(free) + side * (side * free[..., self._one]).exp()
        if len(self._two):
            low, high, inner = *self._ends(free), free[..., self._two]
            # Measured from the nearer end, so that a very distant other end costs no precision.
            value[..., self._two] = torch.where(
                inner < 0, low + (high - low) * inner.sigmoid(), high - (high - low) * (-inner).sigmoid()
            )
        return value

    def log_slopes(self, free: Tensor) -> Tensor:
        """log d value / d free, for each coordinate."""
        slopes = torch.zeros_like(free)
        if len(self._one):
            slopes[..., self._one] = self._side.to(free) * free[..., self._one]
        if len(self._two):
            low, high, inner = *self._ends(free), free[..., self._two]
            slopes[..., self._two] = (high - low).log() + logsigmoid(inner) + logsigmoid(-inner)
        return slopes

    def log_jacobian(self, free: Tensor) -> Tensor:
        return self.log_slopes(free).sum(-1)

    def _ends(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.lower[self._two].to(like), self.upper[self._two].to(like)
