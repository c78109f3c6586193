"""The likelihood of a linear mixed model. It gives what `LatentEffects` gives, many times faster.

Refits use sufficient statistics where the design has few. Simulated data sets are then those statistics,
(N, 1, S), which only `expand` and `hessian` take. All else needs the rows, (N, m).
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.formula.curve import CurveModel
from deepfid.likelihood.interface import Expansion, Generated
from deepfid.likelihood.mixed.design import Design, is_same, times
from deepfid.likelihood.mixed.penalized import Conditional, Penalized
from deepfid.likelihood.mixed.strata import Strata
from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.effects import Effects
from deepfid.likelihood.stated.latent import JOINT_TRIES
from deepfid.models.offload import roomy
from deepfid.numerics.linalg import diagonal, log_or_nothing
from deepfid.numerics.small_matrices import log_volume, product

BATCH = Budget(400_000)  # values in one expansion, which stay in the cache
DRAWS = Budget(20_000_000, most=4_000)  # rows of the data sets in one call, which may share a factorization
EXPANSIONS = 10  # in a pair of refits
CLIMB_COST, PARAMETER_COST = 25.0, 0.6  # microseconds of `maximise` for that pair, and for each of p^2


class LinearMixed(Generated):
    smooth = newton = True

    def __init__(self, model: CurveModel, design: Design) -> None:
        super().__init__(model)
        self.design, self.effects, self.family = design, Effects.stated(model), model.family
        self.penalized = Penalized(design)
        strata = Strata.of(design, *self.effects.members)
        self.algebra = strata if strata and strata.cost < self.penalized.cost else self.penalized
        self.cost = EXPANSIONS * self.algebra.cost + CLIMB_COST + PARAMETER_COST * len(model.names) ** 2
        self.batch = DRAWS.items(model.size)
        self.order = torch.cat([design.fixed, torch.tensor(design.variances.columns).long()]).argsort()
        self._reduced: tuple[Tensor, Tensor] | None = None  # the last rows reduced, and their statistics
        basis, root = torch.linalg.qr(design.columns * design.scale[:, None])
        self.log_scales = design.scale.log().sum()  # the rows were divided by their scales
        self.basis, self.log_volume = basis, root.diagonal().abs().log().sum()

    def simulate(self, theta: Tensor, count: int, rng: np.random.Generator, even: bool = False) -> Tensor:
        if not isinstance(self.algebra, Strata):
            return super().simulate(theta, count, rng, even)
        return self.algebra.simulate(*self._split(theta), count, rng).permute(1, 2, 0)[:, :, None]

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        if len(theta) <= (batch := self._batch(data)):
            return self._expand(data, theta)
        return Expansion.joined(map(self._expand, data.split(batch), theta.split(batch)))

    def hessian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        batch = self._batch(data)
        return torch.cat(list(map(self._hessian, data.split(batch), theta.split(batch))))

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """The effects are held at their most likely values."""
        parts = self.penalized.conditionals(data, *self._split(theta), None)
        spreads = torch.cat([self._spread_jacobian(theta[part.rows], part)[:, :, 0] for part in parts], 2)
        fixed = (self.design.columns.T * self.design.scale).expand(len(theta), -1, -1)
        return torch.cat([fixed, spreads.permute(2, 1, 0)], 1)[:, self.order]

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> None:
        return None

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        parts = self.penalized.conditionals(data, *self._split(theta), rng)
        return torch.cat([self._log_density(theta[part.rows], part)[0] for part in parts])

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        no_effects = theta.new_zeros(len(theta), self.effects.size)
        return rows.row_logs(self.family, data, self.effects.arguments(no_effects, theta))

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        beta, variances = self._split(theta)
        parts = self.penalized.conditionals(data, beta, variances, rng)
        return (torch.cat([part.residuals[:, 0] for part in parts], 1) / variances[-1].sqrt()).T

    def effects_given(self, observed: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """u (N, q) to go with fiducial draws theta: of a few tries, one is chosen by its weight."""
        data, effects = observed.expand(len(theta), -1), []
        for part in self.penalized.conditionals(data, *self._split(theta), rng, JOINT_TRIES):
            logs = self._log_density(theta[part.rows], part)
            chosen = (logs + torch.from_numpy(rng.gumbel(size=logs.shape))).argmax(0)
            effects.append(part.effects[:, chosen, torch.arange(len(chosen))].T)
        return torch.cat(effects)

    def _split(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """beta (f, N) and the variance components (J, N)."""
        return theta.T.index_select(0, self.design.fixed), self.design.variances(theta)

    def _batch(self, data: Tensor) -> int:
        return roomy(BATCH.items(self.algebra.values + (data.ndim == 2) * self.model.size))

    def _statistics(self, data: Tensor) -> Tensor:
        if data.ndim == 3:
            return data[:, 0].T
        if not len(data) or (data != data[0]).any():
            return self.algebra.statistics(self.design.response(data))
        # A profile passes the observed rows hundreds of times.
        if self._reduced is None or not is_same(self._reduced[0], data[0]):
            self._reduced = data[0].clone(), self.algebra.statistics(self.design.response(data[:1]))
        return self._reduced[1].expand(-1, len(data))

    def _hessian(self, data: Tensor, theta: Tensor) -> Tensor:
        variances, fixed = self.design.variances, len(self.design.fixed)
        where = self._statistics(data), *self._split(theta)
        inner = self.algebra.hessian(*where)
        jacobian = theta.new_zeros(*inner.shape[:2], theta.shape[1])
        diagonal(jacobian[:, :fixed]).fill_(1)
        jacobian[:, fixed:, fixed:] = variances.jacobian(theta).permute(2, 0, 1)
        hessian = jacobian.mT @ inner @ jacobian
        curvature = variances.curvature(theta, self.algebra.derivatives(*where).score)
        hessian[:, fixed:, fixed:] += curvature.permute(2, 0, 1)
        return hessian[:, self.order][:, :, self.order]

    def _expand(self, data: Tensor, theta: Tensor) -> Expansion:
        at = self.algebra.derivatives(self._statistics(data), *self._split(theta))
        score, spreads = self.design.variances.chained(theta, at.score, at.information)
        fixed, size = len(at.fixed_score), theta.shape[1]
        information = theta.new_zeros(size, size, len(theta))
        information[:fixed, :fixed], information[fixed:, fixed:] = at.fixed_information, spreads
        pairs = (self.order[:, None] * size + self.order).flatten()
        information = information.flatten(0, 1).index_select(0, pairs).T.contiguous().view(-1, size, size)
        score = torch.cat([at.fixed_score, score]).index_select(0, self.order).T.contiguous()
        return Expansion(log_or_nothing(at.log - self.log_scales), score, information, theta[:, :0])

    def _log_density(self, theta: Tensor, given: Conditional) -> Tensor:
        """(tries, N). The columns of X give the volume a constant factor, and the others add what is new."""
        spreads = self._spread_jacobian(theta, given)
        spreads.flatten(1).addmm_(self.basis, self.basis.T @ spreads.flatten(1), alpha=-1)
        return log_or_nothing(given.log - self.log_scales + self.log_volume + log_volume(spreads))

    def _spread_jacobian(self, theta: Tensor, given: Conditional) -> Tensor:
        """(m, P, tries, N): the data's derivatives in the variances' parameters, with all noise held."""
        design = self.design
        moves = [
            product(change[:, :, None, :, None], span.of(given.effects)[:, None, :, None]).flatten(0, 2)
            for change, span in zip(design.variances.root_jacobians(theta), design.spans, strict=True)
        ]
        jacobian = times(design.matrix, torch.cat(moves))
        jacobian.addcmul_(given.residuals[:, None], design.variances.log_sigma_gradient(theta)[:, None])
        return jacobian.mul_(design.scale[:, None, None, None])
