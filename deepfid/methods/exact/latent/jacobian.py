"""Linear algebra with the Jacobian J = [B A], at a cost that grows with the size of its blocks.

Observations fall into blocks that share no noise: the groups of a random-effects layout, or the single draws
of a sample. AA' is then block-diagonal and BB' has rank p, so with G = (AA')^-1, P = GB and S = I + B'P,

    (JJ')^-1 = G - P S^-1 P'    and    det JJ' = det S / det G.

Blocks are padded with zeros to one shape, (K, r, c), so that all of them go through one batched call.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.methods.exact.latent.coordinates import Coordinates
from deepfid.numerics.sparsity import blocks_of

DIFFERENCE_COST = 30  # a rough count of the arithmetic for each value that the differences simulate


class Jacobian(NamedTuple):
    noise: Tensor  # A, (..., K, r, c)
    parameters: Tensor  # B, (..., K r, p)
    inverse: Tensor  # G, (..., K, r, r)
    solved: Tensor  # P, (..., K r, p)
    reduced: Tensor  # P S^-1, (..., K r, p)


class Blocks:
    """Where each observation, noise value and entry of J lies in the padded blocks."""

    def __init__(self, coordinates: Coordinates) -> None:
        pattern, count = coordinates.pattern, coordinates.parameters
        of_row, of_column = blocks_of(pattern)
        if _cost(_shape(of_row, of_column)) > _cost((1, *pattern.shape)):
            of_row, of_column = of_row * 0, of_column.clamp(max=0)
        self.count, self.shape = count, _shape(of_row, of_column)
        blocks, block_rows, block_columns = self.shape
        self.cost = _cost(self.shape) + DIFFERENCE_COST * coordinates.group_count * coordinates.size
        row_index = of_row * block_rows + _ranks(of_row)
        rank = _ranks(of_column)
        self.column_index = (of_column * block_columns + rank).where(of_column >= 0, blocks * block_columns)
        self.rows = _sources(row_index, blocks * block_rows)
        self.columns = _sources(self.column_index, blocks * block_columns)
        rows, columns = row_index[coordinates.rows], coordinates.columns - count
        self.in_noise = blocks * block_rows * block_columns
        of_noise = rows * block_columns + rank[columns.clamp(min=0)]
        of_parameter = rows * count + columns + count
        self.entry_index = torch.where(columns >= 0, of_noise, self.in_noise + of_parameter)
        self.entries = _sources(self.entry_index, self.in_noise + blocks * block_rows * count)
        self.padding = torch.diag_embed((self.rows == len(pattern)).view(blocks, block_rows).double())

    def factor(self, entries: Tensor) -> tuple[Jacobian, Tensor]:
        """The Jacobian with these entries, and log sqrt(det JJ'), which is NaN where A lacks full rank."""
        placed = _gather(entries, self.entries)
        noise = placed[..., : self.in_noise].unflatten(-1, self.shape)
        parameters = placed[..., self.in_noise :].unflatten(-1, (-1, self.count))
        inverse, log_blocks = invert(_times(noise, noise.mT) + self.padding)
        solved = _times(inverse, parameters.unflatten(-2, self.shape[:2])).flatten(-3, -2)
        identity = torch.eye(self.count, dtype=entries.dtype, device=entries.device)
        core, log_core = invert(identity + parameters.mT @ solved)
        return Jacobian(noise, parameters, inverse, solved, solved @ core), log_blocks.sum(-1) + log_core

    def lift(self, jacobian: Jacobian, residuals: Tensor) -> Tensor:
        """The shortest moves (..., k, d) that change the data by `residuals` (..., k, m), to first order."""
        return self._lift(jacobian, _gather(residuals, self.rows))

    def tangent(self, jacobian: Jacobian, vector: Tensor) -> Tensor:
        """The part of a move (..., d) that leaves the data as they are."""
        noise = _gather(vector[..., self.count :], self.columns).unflatten(-1, (self.shape[0], 1, -1))
        change = (jacobian.noise * noise).sum(-1).flatten(-2)
        change = change + (jacobian.parameters * vector[..., None, : self.count]).sum(-1)
        return vector - self._lift(jacobian, change[..., None, :])[..., 0, :]

    def weights(self, jacobian: Jacobian) -> tuple[Tensor, Tensor]:
        """The derivative of log sqrt(det B'B / det JJ') in each entry of J, and log sqrt(det B'B)."""
        reduced, solved = (part.unflatten(-2, self.shape[:2]) for part in (jacobian.reduced, jacobian.solved))
        noise = _times(_times(reduced, solved.mT) - jacobian.inverse, jacobian.noise)
        core, log_volume = invert(jacobian.parameters.mT @ jacobian.parameters)
        parameters = jacobian.parameters @ core - jacobian.reduced
        placed = torch.cat([noise.flatten(-3), parameters.flatten(-2)], dim=-1)
        return placed.index_select(-1, self.entry_index), log_volume

    def _lift(self, jacobian: Jacobian, residuals: Tensor) -> Tensor:
        theta = residuals @ jacobian.reduced
        rest = (residuals - theta @ jacobian.parameters.mT).unflatten(-1, self.shape[:2]).transpose(-3, -2)
        noise = _times(_times(rest, jacobian.inverse), jacobian.noise).transpose(-3, -2).flatten(-2)
        return torch.cat([theta, _gather(noise, self.column_index)], dim=-1)


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of a positive definite matrix, and half its log determinant: NaN if it is not one."""
    if matrix.shape[-1] == 1:
        return 1 / matrix, matrix[..., 0, 0].log() / 2
    factor, failed = torch.linalg.cholesky_ex(matrix)
    half = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1).where(failed == 0, torch.nan)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.mT @ root, half


def _times(first: Tensor, second: Tensor) -> Tensor:
    """A matrix product. For a sample, whose blocks have one row, torch's own is many times slower."""
    if first.shape[-1] == 1:
        return first * second
    return (first * second.mT).sum(-1, keepdim=True) if second.shape[-1] == 1 else first @ second


def _shape(of_row: Tensor, of_column: Tensor) -> tuple[int, int, int]:
    row_counts, column_counts = of_row.bincount(), of_column[of_column >= 0].bincount()
    return len(row_counts), int(row_counts.max()), int(column_counts.max())


def _cost(shape: tuple[int, ...]) -> int:
    blocks, rows, columns = shape
    return blocks * rows**2 * (rows + columns)


def _ranks(labels: Tensor) -> Tensor:
    """How many earlier items have the same label."""
    ordered, order = labels.sort(stable=True)
    within = torch.arange(len(labels), device=labels.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(labels).scatter_(0, order, within)


def _sources(destinations: Tensor, length: int) -> Tensor:
    """For each position, the item that goes there; one past the last item where none does."""
    items = torch.arange(len(destinations), device=destinations.device)
    return destinations.new_full((length + 1,), len(destinations)).scatter_(0, destinations, items)[:length]


def _gather(values: Tensor, sources: Tensor) -> Tensor:
    return pad(values, (0, 1)).gather(-1, sources.expand(*values.shape[:-1], -1))
