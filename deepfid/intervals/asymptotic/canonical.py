"""The local canonical parameter phi(theta), which makes a model an exponential family near its data.

phi is a weighted sum of the log likelihoods of some pseudo data sets. For continuous data these are the data,
moved both ways along each direction in which theta moves them at fixed noise (Fraser, Reid and Wu, 1999).
For the rest they are simulated at the maximum and weighted by their scores, which makes phi the covariance of
the log likelihood with that score (Skovgaard, 1996).
"""

from dataclasses import dataclass
from typing import Protocol, cast

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.families.family import Derivatives
from deepfid.intervals.observed import Observed
from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.maximum import Maximum, inverse_root
from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.independent import FamilyLikelihood, Linearized
from deepfid.models.family_model import FamilyModel
from deepfid.numerics.linalg import total

STEP = 1e-3  # of differences, in standard errors; thin bent valleys need it small
ROW_SIMULATIONS = 64  # stratified values of each row; their errors average out over the rows
SIMULATIONS, PER_PARAMETER = 150, 15  # of whole data sets, where rows are not independent
BATCH = Budget(400_000)  # values of pseudo data at once


class Canonical(Protocol):
    def at(self, datasets: Tensor, fit: Maximum, standard_error: Tensor) -> tuple[Tensor, Tensor]:
        """phi (N, p) at these fits to the `datasets` (N,), and its Jacobian (N, p, p), with theta last."""


def canonical_of(observed: Observed) -> Canonical:
    """Any simulations have a fixed seed, so that r* has no Monte Carlo error from one fit to the next."""
    if not observed.likelihood.coarsened:
        return ByDataSet.moved(observed)
    return ByRow(observed) if has_independent_rows(observed.likelihood) else ByDataSet.simulated(observed)


def has_independent_rows(likelihood: Likelihood) -> bool:
    return isinstance(likelihood.model, FamilyModel) and not likelihood.model.latent_size


def expansions(likelihood: Likelihood) -> float:
    """About as many as phi costs at one point."""
    size = len(likelihood.model.names)
    if not likelihood.coarsened:
        return 2 * size
    return (
        2 * ROW_SIMULATIONS / (size + 2)
        if has_independent_rows(likelihood)
        else SIMULATIONS + PER_PARAMETER * size
    )


@dataclass(frozen=True)
class ByDataSet:
    likelihood: Likelihood
    data: Tensor  # (D, K, ...)
    weights: Tensor  # (D, K, p)
    is_near: bool  # whether the pseudo data are so near the data that a fit's noise is a warm start for them

    @classmethod
    def moved(cls, observed: Observed) -> "ByDataSet":
        likelihood, mle = observed.likelihood, observed.mle
        axes = inverse_root(mle.information, observed.standard_error)
        directions = axes.mT @ likelihood.data_jacobian(observed.data, mle.theta, observed.standard_error)
        shifts, unit = STEP * directions.nan_to_num(0, 0, 0), torch.eye(axes.shape[1], dtype=axes.dtype)
        weights = (torch.cat([unit, -unit]) / (2 * STEP)).expand(len(axes), -1, -1)
        return cls(
            likelihood, observed.data[:, None] + torch.cat([shifts, -shifts], 1), weights, is_near=True
        )

    @classmethod
    def simulated(cls, observed: Observed) -> "ByDataSet":
        likelihood, theta = observed.likelihood, observed.mle.theta
        count = SIMULATIONS + PER_PARAMETER * theta.shape[1]
        data = likelihood.simulate(theta, count, stream(0, "canonical"), even=True)
        of_set = torch.arange(len(theta)).repeat_interleave(count)
        scores = likelihood.expand(data.flatten(0, 1), theta[of_set], observed.standard_error[of_set]).score
        scores = scores.view(len(theta), count, -1) * observed.standard_error[:, None]
        return cls(likelihood, data, (scores - scores.mean(1, keepdim=True)) / count, is_near=False)

    def at(self, datasets: Tensor, fit: Maximum, standard_error: Tensor) -> tuple[Tensor, Tensor]:
        count, values, jacobians = self.data.shape[1], [], []
        for part in torch.arange(len(datasets)).split(BATCH.items(self.data[0].numel())):
            of_fit, weights = part.repeat_interleave(count), self.weights[datasets[part]].mT
            where = fit.theta[of_fit], standard_error[of_fit], fit.noise[of_fit] if self.is_near else None
            at = self.likelihood.expand(self.data[datasets[part]].flatten(0, 1), *where)
            values.append(total(weights * at.log.view(len(part), 1, count)))
            jacobians.append(weights @ at.score.view(len(part), count, -1))
        return torch.cat(values), torch.cat(jacobians)


class ByRow:
    """Independent rows have no covariance with each other, so each is simulated and weighted alone."""

    def __init__(self, observed: Observed) -> None:
        self.likelihood, self.data = cast(FamilyLikelihood, observed.likelihood), observed.data
        self.simulated, every = self._simulate(observed.mle.theta), torch.arange(len(self.data))
        at_mle = self.likelihood.linearize(self.data, observed.mle.theta)
        self.jacobians = [jacobian * observed.standard_error[..., None] for jacobian in at_mle.jacobians]
        scores = self._derivatives(every, at_mle).first
        self.weights = [(score - score.mean(1, keepdim=True)) / ROW_SIMULATIONS for score in scores]

    def at(self, datasets: Tensor, fit: Maximum, standard_error: Tensor) -> tuple[Tensor, Tensor]:
        value, jacobian = torch.zeros_like(fit.theta), torch.zeros_like(fit.information)
        for part in torch.arange(len(datasets)).split(BATCH.items(self.simulated[0].numel())):
            sets = datasets[part]
            at = self.likelihood.linearize(self.data[sets], fit.theta[part])
            logs, scores, _ = self._derivatives(sets, at)
            for at_mle, weights in zip(self.jacobians, self.weights, strict=True):
                value[part] += total(at_mle[sets] * (weights[sets] * logs).sum(1, keepdim=True))
                for here, score in zip(at.jacobians, scores, strict=True):
                    jacobian[part] += at_mle[sets] * (weights[sets] * score).sum(1, keepdim=True) @ here.mT
        return value, jacobian

    def _simulate(self, theta: Tensor) -> Tensor:
        """(D, K, m, ...). A shorter table is padded with its last row, which the Jacobians leave out."""
        likelihood = self.likelihood
        if not likelihood.has_tables:
            return likelihood.simulate(theta, ROW_SIMULATIONS, stream(0, "canonical"), even=True)
        tables = []
        for data, point in zip(self.data.split(1), theta.split(1), strict=True):
            table = likelihood.alone(data)[0].simulate(
                point, ROW_SIMULATIONS, stream(0, "canonical"), even=True
            )
            tables.append(table[..., torch.arange(likelihood.width).clamp(max=table.shape[2] - 1)])
        return torch.cat(tables)

    def _derivatives(self, datasets: Tensor, at: Linearized) -> Derivatives:
        """The log likelihood and the scores (N, K, m) of each simulated value, under the arguments `at`."""
        likelihood, shape = self.likelihood, (len(datasets), ROW_SIMULATIONS, self.likelihood.width)
        arguments = [
            torch.atleast_2d(argument).expand(len(datasets), -1).repeat_interleave(ROW_SIMULATIONS, 0)
            for argument in at.arguments
        ]
        simulated = self.simulated[datasets].flatten(0, 1)
        log, first, _ = rows.row_derivatives(
            likelihood.family, simulated, arguments, likelihood.moving, False
        )
        return Derivatives(log.view(shape), [score.expand_as(log).view(shape) for score in first], [])
