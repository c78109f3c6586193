"""The residuals of a formula and their Jacobian, for batches of data sets and of parameter values.

Variable projection solves for the linear parameters at each value of the others, so that only those need
to be searched. Its Jacobian here is Kaufman's: that of the curve, less its part along the linear terms.
Parameters have the shape (..., p). `datasets`, which broadcasts to (...), is the index of each one's data.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.program import Program, Values
from deepfid.formula.syntax.tree import Number, Tree
from deepfid.likelihood.search.rows import Stack
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.linalg import across, along, combined, dot, orthonormal, solve_upper

_OFF_BOUND = 1e-6  # of its overshoot: how far inside its bound a linear parameter is held
_REMEMBERED = 32  # formulas; a program seldom goes back and forth among more

Box = Mapping[str, tuple[float, float]]  # the bounds of each free parameter


class Form:
    """All that follows from a formula's tree alone. A full vector has `searched`, then `solved` values."""

    def __init__(self, tree: Tree, parameters: tuple[str, ...]) -> None:
        self.terms = linear_terms(tree, parameters)
        self.solved = [name for name in parameters if name in self.terms]
        self.searched = [name for name in parameters if name not in self.terms]
        self.names = self.searched + self.solved
        self.program = program = Program(self.names)
        self.curve, self.offset = program.add(tree), program.add(self.terms.get(None, Number(0.0)))
        self.columns = tuple(program.add(self.terms[name]) for name in self.solved)
        self.derivatives = (*(program.derivative(self.curve, name) for name in self.searched), *self.columns)


_form = lru_cache(_REMEMBERED)(Form)


class Evaluation(NamedTuple):
    """Some data sets, and the values of the formula that have been computed for them so far."""

    values: Values
    response: Tensor
    precision: Tensor | None  # None where it is 1 throughout


class LinearFit(NamedTuple):
    """The best linear parameters at given values of the others. Rows are weighted by `precision`."""

    solved: Tensor  # (..., k)
    residuals: Tensor  # (..., m): the curve less the response
    basis: Tensor  # (..., k, m): Q of the linear terms
    root: Tensor  # (..., k, k): their R


class Projection:
    def __init__(self, tree: Tree, stack: Stack, bounds: Box) -> None:
        self.tree, self.stack, self.form = tree, stack, _form(tree, tuple(bounds))
        self.searched, self.solved, self.names = self.form.searched, self.form.solved, self.form.names
        self.written = [self.names.index(name) for name in bounds]  # their places, in the order of the text
        self.space, self.searched_space = _box(bounds, self.names), _box(bounds, self.searched)
        self._solved_space = _box(bounds, self.solved)
        self._known = self.form.program.prepared(stack.columns)
        self._has_weights = not bool((stack.precision == 1).all())
        self._row_steps = [step for step, value in self._known.items() if value.ndim]
        per_row = [self._known[step] for step in self._row_steps]
        self._packed = torch.stack([*per_row, stack.response, stack.precision])

    def vector(self, values: Mapping[str, float]) -> Tensor:
        """(p,): a full vector, with NaN for a parameter that has no value."""
        return torch.tensor([values.get(name, math.nan) for name in self.names], dtype=torch.float64)

    def by_name(self, theta: Tensor) -> list[dict[str, float]]:
        """For full vectors (N, p), in the order of the text."""
        return [{self.names[place]: row[place] for place in self.written} for row in theta.tolist()]

    def at(self, theta: Tensor, datasets: Tensor) -> Evaluation:
        """Start an evaluation at theta, which may hold the searched parameters alone."""
        if len(self.stack.sizes) == 1:
            point = Evaluation(dict(self._known), self.stack.response, self.stack.precision)
        else:
            *row_values, response, precision = self._packed[:, datasets].unbind()
            point = Evaluation(
                self._known | dict(zip(self._row_steps, row_values, strict=True)), response, precision
            )
        self._assign(point, self.names, theta)
        return point if self._has_weights else point._replace(precision=None)

    def curve(self, theta: Tensor, datasets: Tensor) -> Tensor:
        """(..., m), for full vectors."""
        (curve,) = self.form.program.run(self.at(theta, datasets).values, (self.form.curve,))
        return curve.expand(*theta.shape[:-1], self.stack.response.shape[1])

    def rounding(self, theta: Tensor, datasets: Tensor) -> Tensor:
        """(N, m), in residuals: how far the curve as written lies from the sum of its linear terms."""
        form, point = self.form, self.at(theta, datasets)
        curve, offset, *terms = form.program.run(point.values, (form.curve, form.offset, *form.columns))
        parts = [term * theta[:, place, None] for place, term in enumerate(terms, len(self.searched))]
        return (curve - sum(parts, offset)).abs() * self.stack.precision[datasets]

    def residuals(
        self, theta: Tensor, datasets: Tensor, response: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(N, m) and their Jacobian (N, p, m), for full vectors. `response` replaces the data sets'."""
        point = self.at(theta, datasets)
        curve, *derivatives = self.form.program.run(point.values, (self.form.curve, *self.form.derivatives))
        shape = len(theta), point.response.shape[-1]
        residuals = (curve - (point.response if response is None else response)).expand(shape)
        return _weighted(residuals, point), _columns(derivatives, shape, point).nan_to_num(0, 0, 0)

    def projected(self, searched: Tensor, datasets: Tensor) -> tuple[Tensor, Tensor]:
        """The same as functions of the searched parameters alone."""
        point = self.at(searched, datasets)
        linear = self.regress(point, bounded=True)
        residuals = linear.residuals.expand(len(searched), -1)
        return residuals, across(self.searched_jacobian(point, linear.solved, residuals.shape), linear.basis)

    def solve(
        self, searched: Tensor, datasets: Tensor, response: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Full vectors, and their sums of squares. `response` replaces the data sets'."""
        point = self.at(searched, datasets)
        point = point if response is None else point._replace(response=response)
        solved, residuals, *_ = self.regress(point, bounded=True)
        leading = searched.shape[:-1]
        return torch.cat([searched, solved.expand(*leading, -1)], -1), squares(residuals).expand(leading)

    def regress(self, point: Evaluation, bounded: bool) -> LinearFit:
        """Unless `bounded`, the linear parameters may leave their bounds."""
        offset, *terms = self.form.program.run(point.values, (self.form.offset, *self.form.columns))
        left = _weighted(point.response - offset, point)
        columns = _columns(terms, np.broadcast_shapes(point.response.shape, *(t.shape for t in terms)), point)
        solved, *factors = _regress(columns, left)
        space = self._solved_space
        if bounded and space.bounded and (held := (solved <= space.lower) | (solved >= space.upper)).any():
            inside = self._inside(solved)
            solved, *factors = _regress(columns * ~held[..., None], left - combined(columns, inside * held))
            solved = self._inside(inside.where(held, solved))
        return LinearFit(solved, combined(columns, solved) - left, *factors)

    def searched_jacobian(self, point: Evaluation, solved: Tensor, shape: Sequence[int]) -> Tensor:
        """The Jacobian (..., s, m) at these values of the linear parameters. `shape` is (..., m)."""
        self._assign(point, self.solved, solved)
        derivatives = self.form.program.run(point.values, self.form.derivatives[: len(self.searched)])
        return _columns(derivatives, shape, point).nan_to_num(0, 0, 0)

    def _assign(self, point: Evaluation, names: Sequence[str], theta: Tensor) -> None:
        for name, column in zip(names, theta.unsqueeze(-1).unbind(-2), strict=False):
            point.values[self.form.program.places[name]] = column

    def _inside(self, solved: Tensor) -> Tensor:
        low, high = self._solved_space.lower, self._solved_space.upper
        edge = solved.clamp(low, high)
        moved = edge + (_OFF_BOUND * (edge - solved)).clamp((low - high) / 2, (high - low) / 2)
        return moved.clamp(low.nextafter(high), high.nextafter(low))


def squares(residuals: Tensor) -> Tensor:
    """The sum of squares, which is infinite where the curve is undefined."""
    return dot(residuals, residuals).nan_to_num(math.inf, math.inf)


def _regress(columns: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    basis, root = orthonormal(columns)
    return solve_upper(root, along(basis, target)), basis, root


def _weighted(values: Tensor, point: Evaluation) -> Tensor:
    return values if point.precision is None else values * point.precision


def _columns(parts: Sequence[Tensor], shape: Sequence[int], point: Evaluation) -> Tensor:
    """(..., k, m), times the precision."""
    if not parts:
        return point.response.new_zeros(*shape[:-1], 0, shape[-1])
    wide = [part.expand(shape) for part in parts]
    stacked = wide[0].unsqueeze(-2) if len(wide) == 1 else torch.stack(wide, -2)
    return stacked if point.precision is None else stacked * point.precision.unsqueeze(-2)


def _box(bounds: Box, names: Sequence[str]) -> Bounds:
    return Bounds(*torch.tensor([bounds[name] for name in names], dtype=torch.float64).reshape(-1, 2).T)
