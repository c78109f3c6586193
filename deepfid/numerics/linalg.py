"""Small least-squares problems in large batches. A matrix (N, k, m) is k columns of length m."""

import torch
from torch import Tensor

# LAPACK takes the matrices one at a time, which is the fastest route for up to this many.
_FEW_MATRICES = 32
# Gram-Schmidt takes a pass for each pair of columns, which beats a factorization for up to this many.
_UNROLLED = 3
# Torch sums an axis shorter than this without vector instructions.
_SHORT_AXIS = 32
# With no more values than this, the number of calls is the whole cost.
_FEW_VALUES = 1000
# Below this sine of the angle between columns, their Gram matrix has lost half of its digits.
_GRAM_FLOOR = 1e-5
# The least length to divide by: its square does not underflow.
_LEAST_SCALE = 1e-150
# A ridge for columns of length 1, just above rounding.
_RIDGE = 1e-13


def triangle(columns: Tensor) -> Tensor:
    """R (N, k, k) of the QR factorization, by the fastest route that keeps it accurate. Needs m >= k."""
    if columns.requires_grad or len(columns) <= _FEW_MATRICES:
        return _householder(columns)
    if columns.shape[1] <= _UNROLLED:
        return _gram_schmidt(columns)
    gram = columns @ columns.mT
    root, failed = torch.linalg.cholesky_ex(gram, upper=True)
    sines = diagonal(root) / diagonal(gram).sqrt()
    shaky = ((failed > 0) | (sines.amin(1) < _GRAM_FLOOR)) & diagonal(gram).sum(1).isfinite()
    if shaky.any():
        root[shaky] = _householder(columns[shaky])
    return root


def log_volume(columns: Tensor) -> Tensor:
    """log sqrt(det(B'B)) for B (N, p, m)."""
    if columns.shape[1] == 1:
        return torch.linalg.vector_norm(columns[:, 0], dim=-1).log()
    return diagonal(triangle(columns)).abs().log().sum(-1)


def ridge_solve(columns: Tensor, target: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """The b (N, p) that minimises |columns b - target|^2 + |ridge * b|^2, and the diagonal of R."""
    size = columns.shape[1]
    if size == 1:
        square = dot(columns, columns) + ridge**2
        return dot(columns, target[:, None]) / square, square.sqrt()
    stacked = columns.new_zeros(len(columns), size + 1, columns.shape[2] + size)
    stacked[:, :size, :-size], stacked[:, size, :-size] = columns, target
    diagonal(stacked[:, :size, -size:]).copy_(ridge)
    root = triangle(stacked)
    return solve_upper(root[:, :size, :size], root[:, :size, size]), diagonal(root)[:, :size].abs()


def upper_root(matrix: Tensor) -> Tensor:
    """R (..., k, k) with R'R the positive definite matrix. LAPACK is slow on single numbers."""
    return matrix.sqrt() if matrix.shape[-1] == 1 else torch.linalg.cholesky_ex(matrix, upper=True).L


def solve_upper(root: Tensor, right: Tensor) -> Tensor:
    """The solutions (..., k) for upper-triangular matrices (..., k, k). Leading axes broadcast."""
    size = root.shape[-1]
    if size <= 1:
        return right / diagonal(root)
    if size > 2 * _UNROLLED or right.numel() <= _FEW_MATRICES * size:
        return torch.linalg.solve_triangular(root, right[..., None], upper=True)[..., 0]
    solution = right.clone()
    for row in reversed(range(size)):
        solution[..., row] /= root[..., row, row]
        solution[..., :row] -= root[..., :row, row] * solution[..., row, None]
    return solution


def orthonormal(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Q (..., k, m) and R (..., k, k), whose diagonal is positive. A tiny ridge lets columns be equal."""
    size = columns.shape[-2]
    lengths = torch.linalg.vector_norm(columns, dim=-1, keepdim=True).clamp_min_(_LEAST_SCALE)
    if size <= 1:
        return columns / lengths, lengths[..., :size]
    if size > 2 * _UNROLLED or lengths.numel() <= _FEW_MATRICES * size:
        basis, root = torch.linalg.qr(torch.cat([columns, (_RIDGE * lengths[..., 0]).diag_embed()], -1).mT)
        signs = diagonal(root).sign()[..., None]
        return basis.mT[..., :-size] * signs, root * signs
    basis, root = columns.clone(), columns.new_zeros(*columns.shape[:-1], size)
    for row in range(size):
        column, later = basis[..., row, None, :], basis[..., row + 1 :, :]
        length = torch.linalg.vector_norm(column, dim=-1).hypot(_RIDGE * lengths[..., row, :])
        column /= length[..., None]
        root[..., row, row], root[..., row, row + 1 :] = length[..., 0], along(later, column[..., 0, :])
        later.addcmul_(root[..., row, row + 1 :, None], column, value=-1)
    return basis, root


def along(columns: Tensor, vector: Tensor) -> Tensor:
    """(..., k): the product of each of the columns (..., k, m) with a vector (..., m)."""
    return dot(columns, vector[..., None, :])


def combined(columns: Tensor, weights: Tensor) -> Tensor:
    """(..., m): the sum of the columns (..., k, m), each times its weight (..., k)."""
    if columns.shape[-2] == 1:
        return columns[..., 0, :] * weights
    return (weights[..., None, :] @ columns)[..., 0, :]


def across(columns: Tensor, basis: Tensor) -> Tensor:
    """The columns (..., j, m), less their parts along an orthonormal basis (..., k, m)."""
    if basis.shape[-2] == 1:
        return torch.addcmul(columns, dot(columns, basis)[..., None], basis, value=-1)
    return columns - columns @ basis.mT @ basis


def solve_definite(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The solutions (N, k, j) for a positive definite matrix (N, k, k), and the pivots of its determinant."""
    size = matrix.shape[1]
    if size > 2 * _UNROLLED or len(matrix) <= _FEW_MATRICES:
        root, failed = torch.linalg.cholesky_ex(matrix)
        root = root.where((failed == 0)[:, None, None], torch.nan)
        return torch.cholesky_solve(right, root), diagonal(root) ** 2
    # Gauss-Jordan along the batch, where LAPACK would spend its time on calls.
    rows, pivots = torch.cat([matrix, right], 2).permute(1, 2, 0).contiguous(), []
    for column in range(size):
        pivots.append(rows[column, 0])
        row = rows[column, 1:] / pivots[-1]
        rows = torch.addcmul(rows[:, 1:], rows[:, :1], row, value=-1)
        rows[column] = row
    return rows.permute(2, 0, 1), torch.stack(pivots, 1)


def made_definite(matrix: Tensor) -> Tensor:
    """Symmetric matrices (N, k, k), with each negative eigenvalue replaced by its absolute value."""
    rows = (~(solve_definite(matrix, matrix[..., :1])[1] > 0).all(1)).nonzero()[:, 0]
    if not len(rows):
        return matrix
    # A diagonal entry may be 0 beside others that are not.
    roots = diagonal(matrix[rows]).abs().sqrt()
    scale = (matrix[rows].abs() / roots[:, None]).nan_to_num(0, 0).amax(2).clamp_min(_LEAST_SCALE)
    scale = scale[:, None] * scale[:, :, None]
    values, vectors = torch.linalg.eigh((matrix[rows] / scale).nan_to_num(0, 0, 0))
    return matrix.index_copy(0, rows, (vectors * values.abs()[:, None]) @ vectors.mT * scale)


def solve_square(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The solution (..., k) for a matrix (..., k, k), and log |det|. Fast if it is lower triangular."""
    first = matrix.flatten(0, -3)[:1]
    if first.triu(1).any() or matrix.triu(1).nan_to_num_().any():
        matrix, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        solution = torch.linalg.lu_solve(matrix, pivots, right[..., None])
    else:
        solution = torch.linalg.solve_triangular(matrix, right[..., None], upper=False)
    return solution[..., 0], diagonal(matrix).abs().log().sum(-1)


def dot(first: Tensor, second: Tensor) -> Tensor:
    return total(first * second)


def total(values: Tensor) -> Tensor:
    """The sum over the last axis. For many short ones a matrix product is several times faster."""
    if values.shape[-1] < _SHORT_AXIS and values.numel() > _FEW_VALUES:
        return values @ values.new_ones(values.shape[-1])
    return values.sum(-1)


def log_or_nothing(logs: Tensor) -> Tensor:
    """A log density, with minus infinity wherever it could not be worked out."""
    return logs.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def _householder(columns: Tensor) -> Tensor:
    return torch.linalg.qr(columns.mT, mode="reduced" if columns.requires_grad else "r").R


def _gram_schmidt(columns: Tensor) -> Tensor:
    rest = list(columns.unbind(1))
    root = columns.new_zeros(len(columns), len(rest), len(rest))
    for row in range(len(rest)):
        length = root[:, row, row] = dot(rest[row], rest[row]).sqrt()
        for later in range(row + 1, len(rest)):
            part = root[:, row, later] = dot(rest[row], rest[later]) / length
            rest[later] = torch.addcmul(rest[later], rest[row], (part / length)[:, None], value=-1)
    return root
