"""A sparse Jacobian (m, n) as dense blocks, from few evaluations of its function.

Columns of one colour share no row, so one difference moves them all (Curtis, Powell and Reid, 1974). Rows and
columns fall into K blocks that share nothing. These are padded to one shape, so that one batched call serves
them all, at a cost that is linear in K.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


class BlockPattern(NamedTuple):
    """Indices are padded with one past the last, which `gather` reads as zero."""

    masks: Tensor  # (1 + colours, n): no column, and then those of each colour
    rows: Tensor  # (K, r)
    columns: Tensor  # (K, c)
    places: Tensor | None  # (K, r, c): each entry among the differences (colours, m); None if dense

    @classmethod
    def of(cls, pattern: Tensor) -> "BlockPattern":
        """From booleans (m, n) that say which entries may be other than zero."""
        size, colours = len(pattern), colour_columns(pattern)
        count = int(colours.max()) + 1
        rows, columns = (members(labels, int(labels.max()) + 1) for labels in blocks_of(pattern))
        if len(rows) == 1 and count == pattern.shape[1] == columns.shape[1]:
            return cls.dense(*pattern.shape)
        used = pad(pattern, (0, 1, 0, 1))[rows[:, :, None], columns[:, None]]
        places = pad(colours, (0, 1))[columns[:, None]] * size + rows[:, :, None]
        masks = (colours == torch.arange(-1, count)[:, None]).double()
        return cls(masks, rows, columns, places.where(used, count * size))

    @classmethod
    def dense(cls, rows: int, columns: int) -> "BlockPattern":
        masks = pad(torch.eye(columns, dtype=torch.float64), (0, 0, 1, 0))
        return cls(masks, torch.arange(rows)[None], torch.arange(columns)[None], None)

    def jacobian(self, differences: Tensor) -> Tensor:
        """The blocks (N, K, r, c), from the derivatives (N, colours, m) along each colour."""
        return differences.mT[:, None] if self.places is None else gather(differences.flatten(1), self.places)


def colour_columns(pattern: Tensor) -> Tensor:
    """A greedy colouring of the columns, such that no row depends on two columns of one colour."""
    columns = pattern.T.cpu().numpy()
    taken = np.zeros(columns.shape, dtype=bool)
    colours: list[int] = []
    used = 0
    for column in columns:
        colour = int(taken[: used + 1, column].any(1).argmin())
        taken[colour] |= column
        colours.append(colour)
        used = max(used, colour + 1)
    return torch.tensor(colours, device=pattern.device)


def blocks_of(pattern: Tensor) -> tuple[Tensor, Tensor]:
    """The block of each row and of each column; -1 for a column that no row uses."""
    table = pattern.cpu().numpy()
    labels = np.arange(len(table))
    for column in table.T:
        joined = labels[column]
        if len(joined) > 1:
            labels[np.isin(labels, joined)] = joined[0]
    labels = np.unique(labels, return_inverse=True)[1]
    columns = np.where(table.any(0), labels[table.argmax(0)], -1)
    return torch.tensor(labels, device=pattern.device), torch.tensor(columns, device=pattern.device)


def members(labels: Tensor, count: int) -> Tensor:
    """(count, most): the indices that bear each label, padded with one past the last. -1 is no label."""
    order = labels.argsort(stable=True)[int((labels < 0).sum()) :]
    sizes = labels[order].bincount(minlength=count)
    indices = torch.full((count, int(sizes.max())), len(labels))
    indices[labels[order], torch.arange(len(order)) - (sizes.cumsum(0) - sizes)[labels[order]]] = order
    return indices


def gather(values: Tensor, places: Tensor) -> Tensor:
    """(..., *places.shape): values (..., k) at `places`, where k stands for zero."""
    picked = pad(values, (0, 1)).gather(-1, places.flatten().expand(*values.shape[:-1], -1))
    return picked.unflatten(-1, places.shape)


def scatter(blocks: Tensor, places: Tensor, size: int) -> Tensor:
    """The inverse of `gather`."""
    values = blocks.new_zeros(len(blocks), size + 1)
    return values.index_copy_(1, places.flatten(), blocks.flatten(1))[:, :size]
