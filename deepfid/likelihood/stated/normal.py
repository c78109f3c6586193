"""The likelihood of a regression, -n log(sigma) - |y - curve|^2 / (2 sigma^2), with Gauss-Newton's curvature.

Where the regression has several designs, each data set ends in one extra value: the index of its design.
"""

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.likelihood.interface import Expansion, Generated
from deepfid.likelihood.stated.regression import Regression
from deepfid.models.offload import roomy
from deepfid.numerics.linalg import along, dot, log_or_nothing, log_volume

BATCH = Budget(200_000)  # rows times parameters at once, so that they stay in the cache


class NormalRows(Generated):
    smooth = True

    def __init__(self, regression: Regression) -> None:
        super().__init__(regression.model)
        self.regression, self.rows = regression, regression.stack.response.shape[1]
        self.cost = float(self.rows * (len(self.model.names) + 2))

    def data_of(self, datasets: Tensor) -> Tensor:
        """(N, m + 1): the observed data of these data sets."""
        return torch.cat([self.regression.stack.response[datasets], datasets[:, None]], 1)

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        batch = roomy(BATCH.items(self.rows * theta.shape[1]))
        if len(data) <= batch:
            return self._expand(data, theta)
        return Expansion.joined(map(self._expand, data.split(batch), theta.split(batch)))

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        _, minus_dz, sigma = self._terms(data, theta)
        precision = self.regression.stack.precision[self._designs(data)]
        jacobian = minus_dz * (sigma / precision).nan_to_num(0, 0)[:, None]
        return torch.nn.functional.pad(jacobian, (0, data.shape[1] - self.rows))

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return log_volume(self.data_jacobian(data, theta, standard_error))

    def _expand(self, data: Tensor, theta: Tensor) -> Expansion:
        z, minus_dz, sigma = self._terms(data, theta)
        log, score, information = -dot(z, z) / 2, along(minus_dz, z), minus_dz @ minus_dz.mT
        if (scale := self.regression.scale) is not None:
            sizes, sigma = self.regression.stack.sizes[self._designs(data)], sigma[:, 0]
            log, rate = log - sizes * sigma.log(), sizes / sigma
            score[:, scale] -= rate
            information[:, scale, scale] += rate / sigma
        return Expansion(log_or_nothing(log), score, information, theta[:, :0])

    def _terms(self, data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The noise z (N, m), minus its Jacobian in theta (N, p, m), and sigma (N, 1)."""
        regression = self.regression
        curve_theta = theta.index_select(1, regression.inner[: regression.size])
        residuals, jacobian = regression.projection.residuals(
            curve_theta, self._designs(data), data[:, : self.rows]
        )
        if regression.scale is None:
            return -residuals, jacobian.index_select(1, regression.outer), theta.new_ones(1, 1)
        sigma = theta[:, regression.scale, None]
        z = residuals / -sigma
        with_scale = torch.cat([jacobian, z[:, None]], 1)
        return z, with_scale.index_select(1, regression.outer) / sigma[..., None], sigma

    def _designs(self, data: Tensor) -> Tensor:
        """The index of each data set's design."""
        return data[:, -1].long() if data.shape[1] > self.rows else data.new_zeros(1, dtype=torch.long)
