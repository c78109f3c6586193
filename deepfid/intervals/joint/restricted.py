"""A likelihood under q restrictions g(theta) = 0, as a likelihood of the other p - q parameters.

The restrictions are solved for q dependent parameters, by Newton's method unless they are linear. The score
and the information follow by the chain rule, so the usual search finds the restricted maximum.
"""

from typing import Any

import torch
from torch import Tensor

from deepfid.intervals.joint.functions import Affine, VectorFunction
from deepfid.intervals.quantities import DIFFERENCE
from deepfid.intervals.refitting import Refits
from deepfid.likelihood.interface import Expansion, Likelihood
from deepfid.likelihood.maximum import Maximum, off_bounds
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.differences import Central

NEWTON_STEPS = 30
SOLVED = 1e-7  # in standard errors: the last step of a dependent parameter
INSIDE = 1e-6  # in standard errors: a restriction to a bound is tried this far inside it
BOUNDED = 1e-3  # the weight of a bounded parameter, which is made dependent only if no other can be


def jacobian_of(function: VectorFunction, theta: Tensor, standard_error: Tensor) -> Tensor:
    """(N, q, p), at theta (N, p)."""
    if isinstance(function, Affine):
        return function.matrix.expand(len(theta), -1, -1)
    stencil = Central(theta, DIFFERENCE * standard_error.maximum(DIFFERENCE * theta.abs()))
    return stencil.jacobian(function(stencil.points.flatten(0, 1)).unflatten(0, (-1, len(theta)))).mT


class Restricted:
    """`centre` (p,) is a typical theta, and `scale` (p,) its rough standard errors.

    With no `function` nothing is restricted. `climb` takes and gives whole vectors theta.
    """

    def __init__(
        self, whole: Likelihood, function: VectorFunction | None, centre: Tensor, scale: Tensor
    ) -> None:
        self.whole, self.function, self.centre, self.scale = whole, function, centre, scale
        space, self.dependent = whole.bounds, list[int]()
        if function is not None:
            is_bounded = space.lower.isfinite() | space.upper.isfinite()
            weights = scale * torch.where(is_bounded, BOUNDED, 1.0)
            self.dependent = _pivots(jacobian_of(function, centre[None], scale)[0] * weights)
        self.free = [column for column in range(len(centre)) if column not in self.dependent]
        self.bounds = Bounds(space.lower[self.free], space.upper[self.free])
        self.newton = whole.newton and (function is None or isinstance(function, Affine))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def expand(
        self, data: Tensor, free: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        theta, errors = self.completed(free), self.scale.repeat(len(free), 1)
        errors[:, self.free] = standard_error
        solved = theta.isfinite().all(1)
        theta = theta.where(solved[:, None], self.centre)
        at = self.whole.expand(data, theta, errors, noise)
        tangents = self._tangents(theta)
        score, information = (at.score[:, None] @ tangents)[:, 0], tangents.mT @ at.information @ tangents
        return Expansion(at.log.where(solved, -torch.inf), score, information, at.noise)

    def completed(self, free: Tensor) -> Tensor:
        """theta (N, p). NaN where the restrictions have no solution within the bounds."""
        theta = self.centre.repeat(len(free), 1)
        theta[:, self.free] = free
        if self.function is None:
            return theta
        scale, space = self.scale[self.dependent], self.whole.bounds
        lower = space.lower[self.dependent] + INSIDE * scale
        upper = space.upper[self.dependent] - INSIDE * scale
        for _ in range(NEWTON_STEPS):
            jacobian = jacobian_of(self.function, theta, self.scale)[:, :, self.dependent]
            here = theta[:, self.dependent]
            step = torch.linalg.solve_ex(jacobian, -self.function(theta)).result
            theta[:, self.dependent] = (here + step).clamp(lower, upper)
            tolerance = SOLVED * scale.maximum(SOLVED * here.abs())
            if not ((theta[:, self.dependent] - here).abs() > tolerance).any():
                break
        return theta.where((step.abs() <= tolerance + 2 * INSIDE * scale).all(1, keepdim=True), torch.nan)

    def climb(
        self, data: Tensor, start: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Maximum:
        """From starts (N, p), first moved off any bound, and failing that as they are."""
        if self.function is not None and not self.free:
            theta, false = self.completed(start[:, :0]), torch.zeros(len(data), dtype=torch.bool)
            at = self.expand(data, start[:, :0], standard_error[:, :0], noise)
            return Maximum(theta, at.log, at.information, at.noise, 0 * at.log, ~false, ~false)
        likelihood: Any = self.whole if self.function is None else self
        refits, given = Refits(likelihood, data, standard_error[:, self.free]), start[:, self.free]
        moved = off_bounds(self.bounds, given, refits.standard_error)
        fits = refits.retry_from_truth(refits.climb(moved, noise), moved, given)
        return fits._replace(theta=self.completed(fits.theta))

    def _tangents(self, theta: Tensor) -> Tensor:
        """(N, p, p - q), or one for all: the derivatives of theta in the free parameters."""
        assert self.function is not None
        jacobian = jacobian_of(
            self.function, theta[:1] if isinstance(self.function, Affine) else theta, self.scale
        )
        tangents = torch.eye(theta.shape[1], dtype=theta.dtype)[:, self.free].repeat(len(jacobian), 1, 1)
        solved = torch.linalg.solve_ex(jacobian[:, :, self.dependent], jacobian[:, :, self.free]).result
        tangents[:, self.dependent] = -solved
        return tangents


def _pivots(matrix: Tensor) -> list[int]:
    """As many columns as there are rows, chosen by Gram-Schmidt with pivoting."""
    rest, chosen = matrix / matrix.norm(dim=1, keepdim=True), list[int]()
    for _ in matrix:
        chosen.append(int(rest.norm(dim=0).argmax()))
        axis = rest[:, chosen[-1]] / rest[:, chosen[-1]].norm()
        rest = rest - axis[:, None] * (axis @ rest)
    return chosen
