"""The likelihood of a regression, -n log(sigma) - |y - curve|^2 / (2 sigma^2), with Gauss-Newton's curvature.

It gives what `FamilyLikelihood` gives under normal noise, several times faster, from the formula's program.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.formula.curve import CurveModel
from deepfid.likelihood import cost
from deepfid.likelihood.interface import Expansion
from deepfid.likelihood.stated.independent import PAIR_COST, FamilyLikelihood
from deepfid.likelihood.stated.regression import Regression
from deepfid.numerics.linalg import along, dot, log_or_nothing

BATCH = Budget(200_000)  # rows times parameters at once, so that they stay in the cache


class NormalRows(FamilyLikelihood):
    def __init__(self, model: CurveModel, others: Sequence[CurveModel] = ()) -> None:
        super().__init__(model, others)
        self.regression = Regression([model, *others])
        self.cost = self.width * (len(model.names) + PAIR_COST * len(model.names) ** 2 + 2) + cost.of_solver(
            model
        )
        self.batch = cost.batches(BATCH, model).items(self.width * len(model.names))

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        _, minus_dz, sigma = self.terms(data, theta)
        precision = self.regression.stack.precision[self.tables_of(data)]
        jacobian = minus_dz * (sigma / precision).nan_to_num(0, 0)[:, None]
        return torch.nn.functional.pad(jacobian, (0, self.has_tables))

    def noise_and_jacobian(self, data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self.terms(data, theta)[:2]

    def _expand(self, data: Tensor, theta: Tensor) -> Expansion:
        sizes = self.regression.stack.sizes[self.tables_of(data)]
        return expansion(*self.terms(data, theta), self.regression.scale, sizes)

    def terms(self, data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The noise z (N, m), minus its Jacobian in theta (N, p, m), and sigma (N, 1)."""
        regression = self.regression
        curve_theta = theta.index_select(1, regression.inner[: regression.size])
        residuals, jacobian = regression.projection.residuals(
            curve_theta, self.tables_of(data), data[:, : self.width]
        )
        if regression.scale is None:
            return -residuals, jacobian.index_select(1, regression.outer), theta.new_ones(1, 1)
        sigma = theta[:, regression.scale, None]
        z = residuals / -sigma
        with_scale = torch.cat([jacobian, z[:, None]], 1)
        return z, with_scale.index_select(1, regression.outer) / sigma[..., None], sigma


def expansion(
    z: Tensor, minus_dz: Tensor, sigma: Tensor, scale: int | None, sizes: Tensor | int
) -> Expansion:
    """From `NormalRows.terms`. `scale` is the column of sigma, if it is free."""
    log, score, information = -dot(z, z) / 2, along(minus_dz, z), minus_dz @ minus_dz.mT
    if scale is not None:
        log, rate = log - sizes * sigma[:, 0].log(), sizes / sigma[:, 0]
        score[:, scale] -= rate
        information[:, scale, scale] += rate / sigma[:, 0]
    return Expansion(log_or_nothing(log), score, information, score[:, :0])
