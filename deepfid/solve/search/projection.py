"""The residuals of a formula and their slopes, for a batch of parameter values.

Variable projection solves for the linear parameters at each value of the others, so that only those need
to be searched. Its slopes here are Kaufman's: the curve's own, less their part along the linear terms.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from deepfid.generator.bounds import Bounds
from deepfid.models.formula.tree import Tree
from deepfid.models.formula.values import evaluate, fold
from deepfid.solve.search.linear import linear_terms
from deepfid.solve.search.rows import Rows

_RIDGE = 1e-13  # on terms of length 1: just above rounding, so that equal terms still have a solution
_OFF_BOUND = 1e-6  # of its overshoot: how far inside its bound a linear parameter is held


class Projection:
    """A full vector of parameters holds the `searched` ones, then the `solved` ones."""

    def __init__(self, tree: Tree, rows: Rows, bounds: Mapping[str, tuple[float, float]]) -> None:
        self.rows, self.terms = rows, linear_terms(tree, list(bounds))
        self.solved = [name for name in bounds if name in self.terms]
        self.searched = [name for name in bounds if name not in self.terms]
        self.names = self.searched + self.solved
        self.space, self.searched_space = _box(bounds, self.names), _box(bounds, self.searched)
        self._solved_space = _box(bounds, self.solved)
        self._tree = fold(tree, rows.columns)
        self._terms = {name: fold(term, rows.columns) for name, term in self.terms.items()}

    def curve(self, theta: Tensor) -> Tensor:
        """(N, rows) for full vectors (N, p)."""
        return evaluate(self._tree, _named(self.names, theta)).expand(len(theta), len(self.rows.response))

    def rounding(self, theta: Tensor) -> Tensor:
        """(N, rows), in residuals: how far the curve as written lies from the sum of its linear terms."""
        values = _named(self.names, theta)
        terms = [evaluate(term, values) * (values[name] if name else 1) for name, term in self._terms.items()]
        return (self.curve(theta) - sum(terms)).abs() * self.rows.precision

    def residuals(self, theta: Tensor, _: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(N, rows) and their slopes (N, p, rows), for full vectors."""
        return self._linearized(theta, len(self.names))

    def projected(self, searched: Tensor, _: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The same as functions of the searched parameters alone."""
        theta, _, basis = self.solve(searched)
        residuals, slopes = self._linearized(theta, len(self.searched))
        return residuals, slopes - slopes @ basis @ basis.mT

    def solve(self, searched: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Full vectors, their sums of squares, and an orthonormal basis (N, rows, k) of the linear terms."""
        rows, values = self.rows, _named(self.searched, searched)
        shape = len(searched), len(rows.response)
        terms = {name: evaluate(term, values) for name, term in self._terms.items()}
        left = ((rows.response - terms.get(None, 0.0)) * rows.precision).expand(shape)
        if not self.solved:
            return searched, _squares(left), left.new_zeros(*shape, 0)
        columns = torch.stack([(terms[name] * rows.precision).expand(shape) for name in self.solved], 1)
        solved, basis = _regress(columns, left)
        low, high = self._solved_space.lower, self._solved_space.upper
        if (held := (solved <= low) | (solved >= high)).any():
            inside = self._inside(solved)
            rest = left - ((inside * held)[:, None] @ columns)[:, 0]
            solved, basis = _regress(columns * ~held[..., None], rest)
            solved = self._inside(inside.where(held, solved))
        return torch.cat([searched, solved], 1), _squares(left - (solved[:, None] @ columns)[:, 0]), basis

    def _inside(self, solved: Tensor) -> Tensor:
        low, high = self._solved_space.lower, self._solved_space.upper
        edge = solved.clamp(low, high)
        moved = edge + (_OFF_BOUND * (edge - solved)).clamp((low - high) / 2, (high - low) / 2)
        return moved.clamp(low.nextafter(high), high.nextafter(low))

    def _linearized(self, theta: Tensor, moving: int) -> tuple[Tensor, Tensor]:
        # With a copy of a parameter for each row, one backward pass gives its slope at every row.
        shape = len(theta), len(self.rows.response)
        values = _named(self.names, theta)
        copies = {name: values[name].expand(shape).requires_grad_() for name in self.names[:moving]}
        with torch.enable_grad():
            curve = evaluate(self._tree, values | copies).expand(shape)
            slopes: Sequence[Tensor] = [theta.new_zeros(shape)] * moving
            if curve.requires_grad:
                slopes = torch.autograd.grad(curve.sum(), list(copies.values()), materialize_grads=True)
        # A NaN slope comes from an infinity inside a flat stretch of the curve, as at a dose of 0.
        stacked = torch.stack(list(slopes), 1).nan_to_num(0, 0, 0)
        return (curve.detach() - self.rows.response) * self.rows.precision, stacked * self.rows.precision


def _regress(columns: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    count, size, rows = columns.shape
    scale = columns.abs().amax(2, keepdim=True)
    scale = scale.where(scale > 0, 1.0)
    ridge = _RIDGE * torch.eye(size, dtype=columns.dtype).expand(count, -1, -1)
    basis, upper = torch.linalg.qr(torch.cat([columns / scale, ridge], 2).mT)
    basis = basis[:, :rows]
    solution = torch.linalg.solve_triangular(upper, basis.mT @ target[..., None], upper=True)
    return (solution / scale)[..., 0], basis


def _squares(residuals: Tensor) -> Tensor:
    return residuals.square().sum(1).nan_to_num(torch.inf, torch.inf)


def _named(names: Sequence[str], theta: Tensor) -> dict[str, Tensor]:
    return {name: theta[:, place, None] for place, name in enumerate(names)}


def _box(bounds: Mapping[str, tuple[float, float]], names: Sequence[str]) -> Bounds:
    return Bounds(*torch.tensor([bounds[name] for name in names], dtype=torch.float64).reshape(-1, 2).T)
