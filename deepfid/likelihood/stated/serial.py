"""The likelihood of a regression with AR(1) errors: its standardised residuals e, whitened.

With c a row's correlation with the one before, z = (e - c e_before) / sqrt(1 - c^2). This gives what
`FamilyLikelihood` gives under `Autoregressive`, several times faster, from the formula's program.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.formula.curve import CurveModel
from deepfid.formula.series import RHO
from deepfid.likelihood.interface import Expansion
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.normal import NormalRows, expansion
from deepfid.numerics.linalg import dot, log_or_nothing, log_volume, total


class SerialRows(FamilyLikelihood):
    def __init__(self, model: CurveModel) -> None:
        super().__init__(model)
        assert model.data.series is not None
        self.series, self.unlinked, self.rho = model.data.series, NormalRows(model), model.names.index(RHO)
        self.cost, self.batch = self.unlinked.cost, self.unlinked.batch

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return self._log_and_data_jacobian(data, theta)[1]

    def log_density(
        self, data: Tensor, theta: Tensor, rng: np.random.Generator, repeats: Tensor | None = None
    ) -> Tensor:
        """No row of a series is repeated."""
        log, jacobian = self._log_and_data_jacobian(data, theta)
        return log_or_nothing(log + log_volume(jacobian))

    def _expand(self, data: Tensor, theta: Tensor) -> Expansion:
        e, minus_de, sigma = self.unlinked.terms(data, theta)
        z, minus_dz, c, shrunk, rate = self._whitened(e, theta)
        before = minus_de.index_select(2, self.series.previous.to(e.device))
        others = torch.addcmul(minus_de, before, c[:, None], value=-1).div_(shrunk[:, None])
        log, score, information, noise = expansion(
            z, self._with_rho(others, minus_dz), sigma, self.unlinked.regression.scale, self.width
        )
        score[:, self.rho] -= total(rate)
        information[:, self.rho, self.rho] += dot(rate, rate)
        if (scale := self.unlinked.regression.scale) is not None:
            information[:, [scale, self.rho], [self.rho, scale]] += total(rate)[:, None] / sigma
        return Expansion(log_or_nothing(log - total(shrunk.log())), score, information, noise)

    def _log_and_data_jacobian(self, data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        e, minus_de, sigma = self.unlinked.terms(data, theta)
        z, minus_dz, c, shrunk, _ = self._whitened(e, theta)
        jacobian = self._with_rho(minus_de, self.family.carried(minus_dz * shrunk, c))
        scales = sigma / self.unlinked.regression.stack.precision
        return -dot(z, z) / 2 - total((shrunk * scales).log()), jacobian * scales[:, None]

    def _whitened(self, e: Tensor, theta: Tensor) -> tuple[Tensor, ...]:
        """Each (N, m): z, minus its derivative in rho, c, sqrt(1 - c^2), and the derivative of its log."""
        rho, before = theta[:, self.rho, None], e.index_select(1, self.series.previous.to(e.device))
        c, dc = self.series.correlations(rho), self.series.derivatives(rho)
        shrunk = (1 - c * c).sqrt()
        z, rate = (e - c * before) / shrunk, -c * dc / (shrunk * shrunk)
        return z, dc * before / shrunk + z * rate, c, shrunk, rate

    def _with_rho(self, others: Tensor, in_rho: Tensor) -> Tensor:
        return torch.cat([others[:, : self.rho], in_rho[:, None], others[:, self.rho :]], 1)
