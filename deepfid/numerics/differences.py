"""Finite differences in batches, with every point inside the bounds.

A stencil is built from a point (N, p) and absolute steps (N, p). The caller evaluates its function at the
stencil's `points` (K, N, p), in whatever batches suit it, and hands back the values (K, N, ...). So one
evaluation can give the derivatives of several outputs:

    stencil = Forward(theta, step, bounds)
    jacobian = stencil.jacobian(function(stencil.points))  # (N, p, ...)
"""

import torch
from torch import Tensor

from deepfid.numerics.bounds import Bounds

LEAST_STEP = 1e-11  # relative to the point: a difference over this step still keeps five digits


class Forward:
    """One-sided differences. The 1 + p points are the point itself, and then a step along each axis."""

    def __init__(self, point: Tensor, step: Tensor, bounds: Bounds | None = None) -> None:
        step = step.maximum(LEAST_STEP * point.abs())
        if bounds is not None:
            lower, upper = bounds.lower.to(point), bounds.upper.to(point)
            step = step.minimum((upper - lower) / 4)
            step = step.where(point + step < upper, -step)
        self.step = (point + step) - point  # as it is after rounding
        self.points = torch.cat([point[None], each_moved(point, point + step)])

    def jacobian(self, values: Tensor) -> Tensor:
        return _per_step(values[1:] - values[:1], self.step)


class Central:
    """Central differences. The 2p points are a step up each axis, and then a step down each.

    A step goes at most halfway to a bound, so at a bound the difference is one-sided.
    """

    def __init__(self, point: Tensor, step: Tensor, bounds: Bounds | None = None) -> None:
        self.point, self.above, self.below = point, point + step, point - step
        if bounds is not None:
            self.above = self.above.minimum((point + bounds.upper.to(point)) / 2)
            self.below = self.below.maximum((point + bounds.lower.to(point)) / 2)

    @property
    def points(self) -> Tensor:
        return torch.cat([each_moved(self.point, self.above), each_moved(self.point, self.below)])

    def jacobian(self, values: Tensor) -> Tensor:
        above, below = values.chunk(2)
        return _per_step(above - below, self.above - self.below)


class Quadratic:
    """Second differences. The points are a centre, a step up and down each axis, and one corner a pair.

    The centre is the point itself, unless that is within two steps of a bound.
    """

    def __init__(self, point: Tensor, step: Tensor, bounds: Bounds | None = None) -> None:
        centre, size = point, point.shape[1]
        if bounds is not None:
            lower, upper = bounds.lower.to(point), bounds.upper.to(point)
            step = step.minimum((upper - lower) / 8)
            centre = point.clamp(lower + 2 * step, upper - 2 * step)
        self.step, self._offset = step.expand_as(point), point - centre
        self._pairs = torch.triu_indices(size, size, 1, device=point.device)
        axes = torch.eye(size, dtype=point.dtype, device=point.device)
        corners = axes[self._pairs].sum(0)
        self.points = centre + torch.cat([0 * axes[:1], axes, -axes, corners])[:, None] * step

    def expansion(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value (N,), gradient (N, p) and Hessian (N, p, p) at the point, from values (K, N)."""
        size, (first, second) = self.step.shape[1], self._pairs
        rises = (values[1:] - values[0]).T
        up, down, corner = rises.tensor_split([size, 2 * size], 1)
        mixed = corner - up[:, first] - up[:, second]
        hessian = torch.diag_embed(up + down)
        hessian[:, first, second] = hessian[:, second, first] = mixed
        gradient, hessian = (
            (up - down) / (2 * self.step),
            hessian / (self.step[:, None] * self.step[..., None]),
        )
        # The quadratic carries the value and the gradient from the centre back to the point.
        change = (hessian * self._offset[:, None]).sum(2)
        return values[0] + ((gradient + change / 2) * self._offset).sum(1), gradient + change, hessian


def each_moved(point: Tensor, target: Tensor, axes: Tensor | None = None) -> Tensor:
    """(k, N, p): the point (N, p) with each of k `axes` in turn at its `target`; by default all p."""
    every = torch.arange(point.shape[1], device=point.device)
    return target.where((every if axes is None else axes)[:, None, None] == every, point)


def _per_step(changes: Tensor, step: Tensor) -> Tensor:
    """(N, p, ...): changes (p, N, ...) over their steps (N, p)."""
    return changes.transpose(0, 1) / step.reshape(*step.shape, *[1] * (changes.ndim - 2))
