"""The likelihood of independent rows whose law is stated, as in a formula or a family.

The law gives each row's slopes in its arguments, and one backward pass gives the arguments' slopes in theta.
The curvature leaves out the arguments' own bend, as Gauss-Newton's does.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.generator.family_model import FamilyModel
from deepfid.numerics.linalg import log_or_nothing, log_volume, made_definite, total
from deepfid.solve.likelihood import rows
from deepfid.solve.likelihood.interface import Expansion, Generated
from deepfid.solve.offload import roomy

BATCH = Budget(150_000)  # rows times parameters at once, which with their stencils stay in the cache


class FamilyLikelihood(Generated):
    model: FamilyModel

    def __init__(self, model: FamilyModel) -> None:
        super().__init__(model)
        self.family, self.moving = model.family, model.moving
        self.cells = model.family.discrete or model.censoring is not None
        self.smooth = not self.cells
        self.cost = float(model.size * (len(model.names) + 2 * len(self.moving)) / 2)
        self.batch = BATCH.items(model.size * (len(model.names) + 1))

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        parts = map(self._expand, *(part.split(roomy(self.batch)) for part in (data, theta)))
        return Expansion(*map(torch.cat, zip(*parts, strict=True)))

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return self._moves(data, *self._linearize(theta))

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return log_volume(self.data_jacobian(data, theta, standard_error))

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        arguments, slopes = self._linearize(theta)
        volume = log_volume(self._moves(data, arguments, slopes))
        return log_or_nothing(total(rows.row_logs(self.family, data, arguments)) + volume)

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        return rows.row_logs(self.family, data, self.model.arguments(theta.split(1, 1)))

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        return rows.row_scores(self.family, data, self.model.arguments(theta.split(1, 1)), rng)

    def _expand(self, data: Tensor, theta: Tensor) -> Expansion:
        arguments, slopes = self._linearize(theta)
        log, first, second = rows.row_slopes(self.family, data, arguments, self.moving, pairs=True)
        score = sum(total(slope * pull[:, None]) for slope, pull in zip(slopes, first, strict=True))
        pairs = [*zip(slopes, slopes, strict=True), *itertools.combinations(slopes, 2)]
        parts = [
            (left * bend.expand(log.shape)[:, None]) @ right.mT
            for (left, right), bend in zip(pairs, second, strict=True)
        ]
        information = sum([*parts, *(part.mT for part in parts[len(slopes) :])])
        assert isinstance(score, Tensor) and isinstance(information, Tensor)
        return Expansion(log_or_nothing(total(log)), score, made_definite(information), theta[:, :0])

    def _moves(self, data: Tensor, arguments: rows.Arguments, slopes: list[Tensor]) -> Tensor:
        """B (N, p, m)"""
        return rows.chained(self.family, data, arguments, self.moving, slopes)

    def _linearize(self, theta: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The arguments, and the slopes (N, p, m) of those that move, from a copy of theta in each row."""
        width = self.model.size if self.model.varies else 1
        with torch.enable_grad():
            copies = [column.expand(-1, width).requires_grad_() for column in theta.detach().split(1, 1)]
            arguments = self.model.arguments(copies)
            found = [
                torch.autograd.grad(arguments[i].sum(), copies, retain_graph=True, materialize_grads=True)
                for i in self.moving
            ]
        # A curve that is pinned at zero, as at dose 0, has the slope 0 times infinity.
        slopes = [
            torch.stack(parts, 1).nan_to_num_(0, 0, 0).expand(-1, -1, self.model.size) for parts in found
        ]
        return [argument.detach() for argument in arguments], slopes
