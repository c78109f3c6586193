"""Vector functions of the parameters: the means or contrasts of a table, or the restrictions of a test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepfid.intervals.quantities import Quantities
from deepfid.models.model import Model

ROUNDING = 1e-6  # of a value's spread: a smaller departure from a plane is rounding error


@dataclass(frozen=True)
class Affine:
    """matrix (K, p) times theta, plus offset (K,)."""

    matrix: Tensor
    offset: Tensor

    @classmethod
    def of(cls, function: "VectorFunction", parameters: int) -> "Affine":
        """For a function that is known to be affine."""
        values = function(torch.eye(parameters + 1, parameters, dtype=torch.float64))
        return cls((values[:-1] - values[-1]).T, values[-1])

    @classmethod
    def matching(cls, function: "VectorFunction", theta: Tensor) -> "Affine | None":
        """For a function that proves to be affine at the points theta (N, p)."""
        affine, values = cls.of(function, theta.shape[1]), function(theta)
        allowed = ROUNDING * values.std(0) + 100 * torch.finfo(values.dtype).eps * values.abs()
        return affine if ((affine(theta) - values).abs() <= allowed).all() else None

    def __call__(self, theta: Tensor) -> Tensor:
        return theta @ self.matrix.T + self.offset


@dataclass(frozen=True)
class Differenced:
    """A function that autograd cannot follow."""

    function: "VectorFunction"

    def __call__(self, theta: Tensor) -> Tensor:
        return self.function(theta)


VectorFunction = Callable[[Tensor], Tensor]  # from theta (N, p) to (N, K)


def combined(weights: Tensor, function: VectorFunction) -> VectorFunction:
    """The combinations (J, K) of a function's values. An affine one stays affine."""
    if isinstance(function, Affine):
        return Affine(weights @ function.matrix, weights @ function.offset)
    return lambda theta: function(theta) @ weights.T


def selected(chosen: np.ndarray, function: VectorFunction) -> VectorFunction:
    """Those of a function's values that the mask (K,) picks."""
    if isinstance(function, Affine):
        return Affine(function.matrix[chosen], function.offset[chosen])
    return lambda theta: function(theta)[:, chosen]


class VectorQuantities(Quantities):
    """The parameters, and then the values of one function in torch, which autograd differentiates."""

    def __init__(self, model: Model, names: Sequence[str], function: VectorFunction) -> None:
        self.model, self.function = model, function
        self.names, self.derived = (*model.names, *names), dict.fromkeys(names, "")
        self.wanted = list(range(len(model.names), len(self.names)))

    @cached_property
    def depends(self) -> Tensor:
        size = len(self.model.names)
        if isinstance(self.function, Affine):
            return torch.cat([torch.eye(size, dtype=torch.bool), self.function.matrix != 0])
        return torch.cat([torch.eye(size), torch.ones(len(self.wanted), size)]).bool()

    def table(self, theta: Tensor, count: int | None = None) -> Tensor:
        return torch.cat([theta, self.function(theta)], 1)[:, :count]

    def gradient(self, theta: Tensor, which: Tensor, standard_error: Tensor) -> Tensor:
        if isinstance(self.function, Affine):
            return torch.cat([torch.eye(theta.shape[1], dtype=theta.dtype), self.function.matrix])[which]
        if isinstance(self.function, Differenced):
            return super().gradient(theta, which, standard_error)
        with torch.enable_grad():
            point = theta.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(self(point, which).sum(), point)
        if len(rows := (~gradient.isfinite().all(1)).nonzero()[:, 0]):  # The value passed through infinity.
            gradient[rows] = super().gradient(theta[rows], which[rows], standard_error[rows])
        return gradient
