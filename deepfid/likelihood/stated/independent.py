"""The likelihood of independent rows whose family is stated, as in a formula.

The family gives the derivatives of each row's log likelihood in its arguments, and one backward pass gives
the arguments' Jacobian in theta. The information leaves out the arguments' second derivatives, as
Gauss-Newton does, and `hessian` adds them.

One likelihood can serve several tables of one formula. Each data set is then padded to the length of the
longest table, and ends in one more value: the index of its table.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.base.budget import Budget
from deepfid.formula.curve import CurveModel, JoinedArguments
from deepfid.likelihood import cost
from deepfid.likelihood.interface import Expansion, Generated
from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.copies import Copies
from deepfid.models.family_model import FamilyModel
from deepfid.models.offload import roomy
from deepfid.numerics.linalg import log_or_nothing, log_volume, made_definite, total

BATCH = Budget(150_000)  # rows times parameters at once, so that they stay in the cache
PAIR_COST = 0.01  # of one row's term in one entry of the information


class Linearized(NamedTuple):
    """N data sets, each at its own theta."""

    values: Tensor  # the data, without the index of their table
    arguments: list[Tensor]
    jacobians: list[Tensor]  # (N, p, m) for each argument that depends on theta; 0 in the padding


class FamilyLikelihood(Generated):
    """`others` are further tables of the model's formula, of the same `Curve.kind` and with no censoring."""

    model: FamilyModel

    def __init__(self, model: FamilyModel, others: Sequence[CurveModel] = ()) -> None:
        super().__init__(model)
        self.family, self.models = model.family, [model, *others]
        self.moving = model.moving
        self.sizes = torch.tensor([each.size for each in self.models])
        self.width, self.has_tables = int(self.sizes.max()), bool(others)
        self._is_padded = bool(self.sizes.min() < self.width)
        self.coarsened = model.family.discrete or model.censoring is not None
        self.smooth = not (self.coarsened or model.family.has_kink)
        row_cost = rows.cost(self.family, model.censoring is not None)
        size = len(model.names)
        self.cost = self.width * (
            size / 2 + PAIR_COST * size**2 + row_cost * len(self.moving)
        ) + cost.of_solver(model)
        # Further tables have their levels in other rows.
        self.copies = Copies(model, self.width, () if others else model.levels)
        self.batch = cost.batches(BATCH, model).items(self.width * (self.copies.volume_columns + 1))
        self._dense_batch = cost.batches(BATCH, model).items(self.width * (len(model.names) + 1))

    def data_of(self, observed: Sequence[Tensor]) -> Tensor:
        """A data set for each table, as the other methods take them."""
        padded = torch.cat(list(observed))[self._places]
        return torch.cat([padded, torch.arange(len(padded))[:, None]], 1)

    def alone(self, data: Tensor) -> tuple[Self, Tensor]:
        model = self.models[int(self.tables_of(data))]
        return (type(self)(model), data[:, : model.size]) if self.has_tables else (self, data)

    def tables_of(self, data: Tensor) -> Tensor:
        """(N,): the index of each data set's table."""
        return data[:, -1].long() if self.has_tables else data.new_zeros(len(data), dtype=torch.long)

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        if len(data) <= (batch := roomy(self._dense_batch)):
            return self._expand(data, theta)
        return Expansion.joined(map(self._expand, data.split(batch), theta.split(batch)))

    def hessian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        at = self.linearize(data, theta)
        derivatives = rows.row_derivatives(self.family, at.values, at.arguments, self.moving, pairs=True)
        hessian = -rows.information(at.jacobians, derivatives)
        with torch.enable_grad():
            copies = self.copies.of(theta)
            arguments = self._arguments(data, self.copies.by_parameter(copies))
            for number, first in zip(self.moving, derivatives.first, strict=True):
                for slot in self.copies.used_by(number):
                    (gradient,) = torch.autograd.grad(
                        arguments[number].sum(), copies[slot], create_graph=True
                    )
                    curvature = self.copies.dense(self.copies.jacobian(gradient, copies, number))
                    by_row = curvature * self._unpadded(data, first)[:, None]
                    hessian.index_add_(1, self.copies.columns[slot], by_row.mT)
        return hessian

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return pad(self._data_jacobian(self.linearize(data, theta)), (0, self.has_tables))

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return log_volume(self.data_jacobian(data, theta, standard_error))

    def log_density(
        self, data: Tensor, theta: Tensor, rng: np.random.Generator, repeats: Tensor | None = None
    ) -> Tensor:
        """`repeats` (m,) says how many rows each stands for."""
        at = self._compactly(data, theta)
        logs = self._unpadded(data, rows.row_logs(self.family, at.values, at.arguments))
        jacobian = self._data_jacobian(at)
        if repeats is not None:
            logs, jacobian = logs * repeats.to(logs), jacobian * repeats.to(logs).sqrt()
        return log_or_nothing(total(logs) + self.copies.log_volume(jacobian))

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        arguments = self._arguments(data, theta.split(1, 1))
        return self._unpadded(data, rows.row_logs(self.family, data[:, : self.width], arguments))

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        arguments = self._arguments(data, theta.split(1, 1))
        return rows.row_scores(self.family, data[:, : self.width], arguments, rng)

    def noise_and_jacobian(self, data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The noise z (N, m) that gives exact data, and minus its Jacobian in theta (N, p, m)."""
        family, at = self.family, self.linearize(data, theta)
        z = family.noise_of(at.values, *at.arguments)
        dx_dz = family.log_stretch(at.values, z, *at.arguments).exp() * (1 if family.rising else -1)
        return z, self._data_jacobian(at).div_(dx_dz.expand_as(z)[:, None])

    def linearize(self, data: Tensor, theta: Tensor) -> Linearized:
        at = self._compactly(data, theta)
        return at._replace(jacobians=list(map(self.copies.dense, at.jacobians)))

    def _compactly(self, data: Tensor, theta: Tensor) -> Linearized:
        """With a row of the Jacobians for each of `copies`, and not for each parameter."""
        with torch.enable_grad():
            copies = self.copies.of(theta)
            arguments = self._arguments(data, self.copies.by_parameter(copies))
            jacobians = [self.copies.jacobian(arguments[number], copies, number) for number in self.moving]
        if self._is_padded:
            counted = self._counted.index_select(0, self.tables_of(data))[:, None]
            jacobians = [jacobian.mul_(counted) for jacobian in jacobians]
        return Linearized(data[:, : self.width], [argument.detach() for argument in arguments], jacobians)

    def _expand(self, data: Tensor, theta: Tensor) -> Expansion:
        at = self.linearize(data, theta)
        derivatives = rows.row_derivatives(self.family, at.values, at.arguments, self.moving, pairs=True)
        derivatives = rows.for_climbing(self.family, derivatives, self.moving)
        scores = [
            total(part * first[:, None]) for part, first in zip(at.jacobians, derivatives.first, strict=True)
        ]
        log = log_or_nothing(total(self._unpadded(data, derivatives.log)))
        information = made_definite(rows.information(at.jacobians, derivatives))
        return Expansion(log, sum(scores[1:], scores[0]), information, theta[:, :0])

    def _data_jacobian(self, at: Linearized) -> Tensor:
        """B (N, p, m): the derivatives of the data in theta."""
        return rows.chained(self.family, at.values, at.arguments, self.moving, at.jacobians)

    def _arguments(self, data: Tensor, columns: Sequence[Tensor]) -> tuple[Tensor, ...]:
        if self.has_tables:
            return self._joined(columns, self.tables_of(data))
        return self.model.arguments(columns)

    def _unpadded(self, data: Tensor, values: Tensor) -> Tensor:
        """Values (N, m), with 0 in the padding."""
        return values.where(self._counted[self.tables_of(data)], 0.0) if self._is_padded else values

    @cached_property
    def _joined(self) -> JoinedArguments:
        curves = [model.curve for model in self.models if isinstance(model, CurveModel)]
        return curves[0].joined(curves, self._places)

    @cached_property
    def _counted(self) -> Tensor:
        """(T, m): false in the padding."""
        return torch.arange(self.width) < self.sizes[:, None]

    @cached_property
    def _places(self) -> Tensor:
        """(T, m): each row's place in the tables, end to end. The padding repeats a table's last row."""
        ends = self.sizes.cumsum(0)[:, None]
        return (ends - self.sizes[:, None] + torch.arange(self.width)).minimum(ends - 1)
