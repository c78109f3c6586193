"""Banded matrices in batches, at a cost that is linear in their length.

A symmetric one is its lower diagonals (b, N, m): entry [d, :, t] is at row t + d of column t, and zero past
the last row. LAPACK takes the whole batch as one long band.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

LARGEST = 1e100  # an entry beyond this could overflow in a solve, and spoil the systems beside its own


class BandedMatrix(NamedTuple):
    """N matrices (m, q). Column j has the `entries` (r, N, q) in the rows from `first[j]` down."""

    entries: Tensor
    first: Tensor | None  # None for j itself
    height: int  # m

    def only(self, rows: Tensor) -> "BandedMatrix":
        return self._replace(entries=self.entries[:, rows])

    def times(self, values: Tensor) -> Tensor:
        """(..., N, m), for values (..., N, q)."""
        product = self._by_row(self.entries[0] * values)
        for lag in range(1, len(self.entries)):
            product[..., lag:] += self._by_row(self.entries[lag] * values)[..., :-lag]
        return product

    def transposed_times(self, values: Tensor) -> Tensor:
        """(..., N, q), for values (..., N, m)."""
        product = self.entries[0] * self._by_column(values)
        for lag in range(1, len(self.entries)):
            product.addcmul_(self.entries[lag], self._by_column(ahead(values, lag)))
        return product

    def add_gram(self, diagonals: Tensor, weights: Tensor | None = None) -> Tensor:
        """Adds A W A' to the symmetric `diagonals`, for weights (N, q) on the columns."""
        for lag, entry in enumerate(self.entries):
            products = self._by_row(self.entries[lag:] * (entry if weights is None else entry * weights))
            diagonals[: len(products), :, lag:] += products[..., : self.height - lag]
        return diagonals

    def inner_gram(self, weights: Tensor) -> Tensor:
        """The diagonals of A'W A, for a square A and weights (N, m) on its rows."""
        diagonals = torch.zeros_like(self.entries)
        for lag, entry in enumerate(self.entries):
            weighted = entry * ahead(weights, lag)
            for gap in range(lag + 1):
                diagonals[gap].addcmul_(weighted, ahead(self.entries[lag - gap], gap))
        return diagonals

    def solve(self, right: Tensor) -> Tensor:
        """A^-1 right (K, N, m), for a few square A with ones on the diagonal."""
        from scipy.linalg.lapack import dtbtrs

        pairs = zip(self.entries.unbind(1), right.unbind(1), strict=True)
        solutions = [
            dtbtrs(entries.numpy(), side.T.numpy(), uplo="L", diag="U")[0].T for entries, side in pairs
        ]
        return torch.from_numpy(np.stack(solutions, 1))

    def _by_row(self, values: Tensor) -> Tensor:
        if self.first is None:
            return values
        rows = values.new_zeros(*values.shape[:-1], self.height)
        return rows.scatter_add_(-1, self.first.expand_as(values), values)

    def _by_column(self, values: Tensor) -> Tensor:
        return values if self.first is None else values.gather(-1, self.first.expand(*values.shape[:-1], -1))


class Solved(NamedTuple):
    """M = L diag(pivots) L', with ones on the diagonal of L. All is NaN where M is not positive definite."""

    solution: Tensor  # (K, N, m)
    pivots: Tensor  # (N, m)
    below: Tensor  # (b - 1, N, m): the other diagonals of L

    @property
    def lower(self) -> BandedMatrix:
        return BandedMatrix(pad(self.below, (0, 0, 0, 0, 1, 0), value=1.0), None, self.pivots.shape[1])


def solve_banded(diagonals: Tensor, right: Tensor) -> Solved:
    """M^-1 right (K, N, m), for the symmetric M with these diagonals (b, N, m), b at least 2."""
    sizes = diagonals[0].sum(1) + right.abs().sum((0, 2))
    usable = (sizes < LARGEST) & (diagonals[0].amin(1) > 1 / LARGEST)
    if usable.all() and (whole := _as_one(diagonals, right)):
        return whole
    solved = Solved(*(torch.full_like(part, torch.nan) for part in (right, right[0], diagonals[1:])))
    # One that fails spoils its batch, so halve the batch until it is alone.
    rows = usable.nonzero()[:, 0]
    for batch in rows.tensor_split(2 if usable.all() else 1):
        if 0 < len(batch) < len(usable):
            retried = solve_banded(diagonals[:, batch], right[:, batch])
            for field, part in zip(solved, retried, strict=True):
                field[..., batch, :] = part
    return solved


def _as_one(diagonals: Tensor, right: Tensor) -> Solved | None:
    """The whole batch as one long band, or None if any system fails."""
    from scipy.linalg.lapack import dpbsv, dptsv

    band, sides = diagonals.flatten(1).numpy(), right.flatten(1).numpy().T
    if len(band) == 2:  # Several times faster than the general routine.
        pivots, below, solution, failed = dptsv(band[0], band[1, :-1], sides)
        below = np.append(below, 0.0)
    else:
        root, solution, failed = dpbsv(band, sides, lower=True)
        with np.errstate(all="ignore"):
            pivots, below = root[0] ** 2, np.divide(root[1:], root[0], order="C")
    parts = (torch.from_numpy(part).reshape(-1, *right.shape[1:]) for part in (solution.T, pivots, below))
    solution, pivots, below = parts
    return None if failed or not solution.sum().isfinite() else Solved(solution, pivots[0], below)


def ahead(values: Tensor, lag: int) -> Tensor:
    """The values `lag` places further along the last axis, and zero past its end."""
    return pad(values[..., lag:], (0, lag)) if lag else values


def behind(values: Tensor, lag: int) -> Tensor:
    return pad(values[..., :-lag], (lag, 0)) if lag else values
