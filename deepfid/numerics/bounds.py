"""A smooth one-to-one map between a box and the whole space: logit, log or identity for each coordinate."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


class Bounds:
    """The open box `lower < value < upper`; either side may be infinite."""

    # Of any further limits, which only the search for a maximum asks about: (N, W), above 0 where they hold.
    margins: Callable[[Tensor], Tensor] | None = None

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper
        below, above = lower.isfinite(), upper.isfinite()
        self._two_sided = (below & above).nonzero()[:, 0]
        self._one_sided = (below ^ above).nonzero()[:, 0]
        self._edge = torch.where(below, lower, upper)[self._one_sided]
        self._side = torch.where(below, 1.0, -1.0).double()[self._one_sided]
        self.has_bound = below | above
        self.bounded = bool(self.has_bound.any())

    def contains(self, value: Tensor) -> Tensor:
        return ((value > self.lower.to(value)) & (value < self.upper.to(value))).all(-1)

    def to_free(self, value: Tensor) -> Tensor:
        free = value.clone()
        if len(self._one_sided):
            side = self._side.to(value)
            free[..., self._one_sided] = (
                side * (side * (value[..., self._one_sided] - self._edge.to(value))).log()
            )
        if len(self._two_sided):
            low, high, inner = *self._ends(value), value[..., self._two_sided]
            free[..., self._two_sided] = (inner - low).log() - (high - inner).log()
        return free

    def from_free(self, free: Tensor) -> Tensor:
        value = free.clone()
        if len(self._one_sided):
            side = self._side.to(free)
            value[..., self._one_sided] = (
                self._edge.to(free) + side * (side * free[..., self._one_sided]).exp()
            )
        if len(self._two_sided):
            low, high, inner = *self._ends(free), free[..., self._two_sided]
            # Measured from the nearer end, so that a very distant other end costs no precision.
            value[..., self._two_sided] = torch.where(
                inner < 0, low + (high - low) * inner.sigmoid(), high - (high - low) * (-inner).sigmoid()
            )
        return value

    def log_derivatives(self, free: Tensor) -> Tensor:
        """log d value / d free, for each coordinate."""
        logs = torch.zeros_like(free)
        if len(self._one_sided):
            logs[..., self._one_sided] = self._side.to(free) * free[..., self._one_sided]
        if len(self._two_sided):
            low, high, inner = *self._ends(free), free[..., self._two_sided]
            logs[..., self._two_sided] = (high - low).log() + logsigmoid(inner) + logsigmoid(-inner)
        return logs

    def log_jacobian(self, free: Tensor) -> Tensor:
        return self.log_derivatives(free).sum(-1)

    def _ends(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.lower[self._two_sided].to(like), self.upper[self._two_sided].to(like)
