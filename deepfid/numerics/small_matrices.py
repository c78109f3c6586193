"""Many small matrices (i, j, ...), with the batch last, so that each step is one long vector operation."""

import torch
from torch import Tensor

from deepfid.numerics.linalg import diagonal

UNROLLED = 6  # rows of a matrix; beyond this, a call to LAPACK for each is faster


def product(left: Tensor, right: Tensor) -> Tensor:
    """(i, k, ...), from (i, j, ...) and (j, k, ...). The batches broadcast."""
    if len(right) > UNROLLED:
        return _batch_last(_batch_first(left) @ _batch_first(right))
    result = left[:, 0, None] * right[0]
    for inner in range(1, len(right)):
        result.addcmul_(left[:, inner, None], right[inner])
    return result


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse (e, e, ...) and the log determinant, which is not finite unless it is positive definite."""
    if len(matrix) == 1:
        return 1 / matrix, matrix[0, 0].log()
    if len(matrix) > UNROLLED:
        root, failed = torch.linalg.cholesky_ex(_batch_first(matrix))
        log_det = 2 * diagonal(root).log().sum(-1).where(failed == 0, torch.nan)
        identity = torch.eye(len(matrix), dtype=matrix.dtype)
        half = torch.linalg.solve_triangular(root, identity, upper=False)
        return _batch_last(half.mT @ half), log_det
    pivots = []
    for column in range(len(matrix)):  # Goodnight's sweep, which ends at minus the inverse.
        pivots.append(matrix[column, column])
        row = matrix[column] / pivots[-1]
        matrix = torch.addcmul(matrix, matrix[:, column, None], row, value=-1)
        matrix[column], matrix[:, column], matrix[column, column] = row, row, -1 / pivots[-1]
    return -matrix, torch.stack(pivots).log().sum(0)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower root (e, e, ...); NaN unless the matrix is positive definite."""
    columns = []
    for column in range(len(matrix)):
        below = matrix[:, 0] / matrix[0, 0].sqrt()
        columns.append(torch.cat([below.new_zeros(column, *below.shape[1:]), below]))
        matrix = matrix[1:, 1:] - below[1:, None] * below[1:]
    return torch.stack(columns, 1)


def log_volume(columns: Tensor) -> Tensor:
    """log sqrt(det B'B) for B (m, k, ...), by Gram-Schmidt. It overwrites B."""
    log = columns.new_zeros(columns.shape[2:])
    for first in range(columns.shape[1]):
        column, later = columns[:, first, None], columns[:, first + 1 :]
        products = (column * columns[:, first:]).sum(0)
        later.addcmul_(column, products[1:] / products[0], value=-1)
        log += products[0].log() / 2
    return log


def _batch_first(matrices: Tensor) -> Tensor:
    return matrices.movedim((0, 1), (-2, -1))


def _batch_last(matrices: Tensor) -> Tensor:
    return matrices.movedim((-2, -1), (0, 1))
