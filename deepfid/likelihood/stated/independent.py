"""The likelihood of independent rows whose family is stated, as in a formula.

The family gives the derivatives of each row's log likelihood in its arguments, and one backward pass gives
the arguments' Jacobian in theta. The information leaves out the arguments' second derivatives, as
Gauss-Newton does.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.likelihood.interface import Expansion, Generated
from deepfid.likelihood.stated import rows
from deepfid.models.family_model import FamilyModel
from deepfid.models.offload import roomy
from deepfid.numerics.linalg import log_or_nothing, log_volume, made_definite, total

BATCH = Budget(150_000)  # rows times parameters at once, which with their stencils stay in the cache


class FamilyLikelihood(Generated):
    model: FamilyModel

    def __init__(self, model: FamilyModel) -> None:
        super().__init__(model)
        self.family, self.moving = model.family, model.moving
        self.coarsened = model.family.discrete or model.censoring is not None
        self.smooth = not self.coarsened
        self.cost = float(model.size * (len(model.names) + 2 * len(self.moving)) / 2)
        self.batch = BATCH.items(model.size * (len(model.names) + 1))

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        parts = map(self._expand, *(part.split(roomy(self.batch)) for part in (data, theta)))
        return Expansion.joined(parts)

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return self._data_jacobian(data, *self._linearize(theta))

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return log_volume(self.data_jacobian(data, theta, standard_error))

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        arguments, jacobians = self._linearize(theta)
        volume = log_volume(self._data_jacobian(data, arguments, jacobians))
        return log_or_nothing(total(rows.row_logs(self.family, data, arguments)) + volume)

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        return rows.row_logs(self.family, data, self.model.arguments(theta.split(1, 1)))

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        return rows.row_scores(self.family, data, self.model.arguments(theta.split(1, 1)), rng)

    def _expand(self, data: Tensor, theta: Tensor) -> Expansion:
        arguments, jacobians = self._linearize(theta)
        log, first, second = rows.for_climbing(
            self.family,
            rows.row_derivatives(self.family, data, arguments, self.moving, pairs=True),
            self.moving,
        )
        score = sum(total(jacobian * part[:, None]) for jacobian, part in zip(jacobians, first, strict=True))
        # `second` lists each argument with itself, and then the mixed pairs.
        pairs = [*zip(jacobians, jacobians, strict=True), *itertools.combinations(jacobians, 2)]
        parts = [
            (left * curvature.expand(log.shape)[:, None]) @ right.mT
            for (left, right), curvature in zip(pairs, second, strict=True)
        ]
        mixed_transposed = [part.mT for part in parts[len(jacobians) :]]
        information = sum(parts + mixed_transposed)
        assert isinstance(score, Tensor) and isinstance(information, Tensor)
        return Expansion(log_or_nothing(total(log)), score, made_definite(information), theta[:, :0])

    def _data_jacobian(self, data: Tensor, arguments: rows.Arguments, jacobians: list[Tensor]) -> Tensor:
        """B (N, p, m): the derivatives of the data in theta."""
        return rows.chained(self.family, data, arguments, self.moving, jacobians)

    def _linearize(self, theta: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The family's arguments, and the Jacobian (N, p, m) of each that depends on theta.

        Each row gets a copy of theta, so that one backward pass gives the derivatives of every row.
        """
        width = self.model.size if self.model.varies else 1
        with torch.enable_grad():
            copies = [column.expand(-1, width).requires_grad_() for column in theta.detach().split(1, 1)]
            arguments = self.model.arguments(copies)
            gradients = [
                torch.autograd.grad(arguments[i].sum(), copies, retain_graph=True, materialize_grads=True)
                for i in self.moving
            ]
        # A curve that is pinned at zero, as at dose 0, has a derivative of 0 times infinity, which is NaN.
        jacobians = [
            torch.stack(parts, 1).nan_to_num_(0, 0, 0).expand(-1, -1, self.model.size) for parts in gradients
        ]
        return [argument.detach() for argument in arguments], jacobians
