"""Copies of the parameters for each row, so that one backward pass gives the derivatives of every row.

The levels of an indexed parameter act on different rows, so they share one copy. A Jacobian is then compact:
(N, k, m) for k copies, however many levels there are.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepfid.models.family_model import FamilyModel, Levels
from deepfid.numerics.linalg import log_volume


class Copies:
    """`levels` are the indexed parameters that share a copy. `slots` gives each parameter's copy."""

    def __init__(self, model: FamilyModel, width: int, levels: Sequence[Levels]) -> None:
        self.size, self.width, self.levels = len(model.names), width, list(levels)
        shared = {column: slot for slot, each in enumerate(levels) for column in each.parameters}
        self.plain = [column for column in range(self.size) if column not in shared]
        slots = shared | {column: slot for slot, column in enumerate(self.plain, len(levels))}
        self.slots = [slots[column] for column in range(self.size)]
        self._dependence, self._by_row = model.dependence, _needing_rows(model)
        # (k, m): the parameter that each copy holds in each row.
        self.columns = torch.stack(
            [torch.tensor(each.parameters)[each.codes] for each in levels]
            + [torch.full((width,), column) for column in self.plain]
        )
        widest = max(levels, key=lambda each: len(each.parameters), default=None)
        # The copies that split the rows into the most groups, all in the same way.
        self._grouped = [
            slot for slot, each in enumerate(levels) if widest and each.codes.equal(widest.codes)
        ]
        self._ungrouped = [column for column in range(self.size) if self.slots[column] not in self._grouped]
        self.volume_columns = len(self._grouped) + len(self._ungrouped)  # that `log_volume` works with

    def of(self, theta: Tensor) -> list[Tensor]:
        """The k copies: (N, m) where a parameter acts on rows differently, and else (N, 1)."""
        theta = theta.detach()
        shared = [theta[:, columns] for columns in self.columns[: len(self.levels)]]
        plain = [theta[:, c, None].expand(-1, self.width if c in self._by_row else 1) for c in self.plain]
        return [copy.requires_grad_() for copy in shared + plain]

    def by_parameter(self, copies: Sequence[Tensor]) -> list[Tensor]:
        return [copies[slot] for slot in self.slots]

    def used_by(self, argument: int) -> list[int]:
        return sorted({self.slots[column] for column in self._dependence[argument].parameters})

    def jacobian(self, values: Tensor, copies: Sequence[Tensor], argument: int) -> Tensor:
        """(N, k, m): the derivatives of an argument's values, or of one of their own derivatives."""
        jacobian = values.new_zeros(len(values), len(copies), self.width)
        if values.requires_grad:
            slots = self.used_by(argument)
            wanted = [copies[slot] for slot in slots]
            gradients = torch.autograd.grad(values.sum(), wanted, retain_graph=True, materialize_grads=True)
            for slot, gradient in zip(slots, gradients, strict=True):
                # A curve that is pinned at zero, as at dose 0, has a derivative of 0 times infinity.
                jacobian[:, slot] = gradient.nan_to_num(0, 0, 0)
        return jacobian

    def dense(self, compact: Tensor) -> Tensor:
        """(N, p, m)"""
        if not self.levels:
            return compact
        zeros = compact.new_zeros(len(compact), self.size, self.width)
        return zeros.scatter_(1, self.columns.expand_as(compact), compact)

    def log_volume(self, compact: Tensor) -> Tensor:
        """log sqrt(det B'B). Different groups are orthogonal, so Gram-Schmidt takes them all at once."""
        if not self.levels:
            return log_volume(compact)
        parameters, codes = self.levels[self._grouped[0]]

        def by_group(values: Tensor) -> Tensor:
            return values.new_zeros(*values.shape[:-1], len(parameters)).index_add_(-1, codes, values)

        rest = torch.cat([compact[:, self._grouped], self._others(compact)], 1)
        logs = compact.new_zeros(len(compact))
        for _ in self._grouped:
            first, rest = rest[:, :1], rest[:, 1:]
            squares = by_group(first * first)
            rest = rest - first * (by_group(rest * first) / squares)[..., codes]
            logs = logs + squares.log().sum((1, 2)) / 2
        return logs + log_volume(rest) if self._ungrouped else logs

    def _others(self, compact: Tensor) -> Tensor:
        """The dense columns of the parameters that are not grouped."""
        slots = [self.slots[column] for column in self._ungrouped]
        return compact[:, slots] * (self.columns[slots] == torch.tensor(self._ungrouped)[:, None])


def _needing_rows(model: FamilyModel) -> set[int]:
    """The parameters that act on rows differently, and those that share an argument with one that does."""
    arguments = model.dependence
    by_row = {column for argument in arguments if argument.by_row for column in argument.parameters}
    for argument in [*arguments, *arguments]:
        if by_row.intersection(argument.parameters):
            by_row.update(argument.parameters)
    return by_row
