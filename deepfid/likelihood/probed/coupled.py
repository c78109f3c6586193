"""Solve f(z, theta) = x for noise that the observations share, by Newton's method.

With more noise values than observations there are many solutions, and it finds the one whose normal scores
are shortest. The Jacobian J in the noise comes from differences, and is handled block by block.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.models.model import Model
from deepfid.models.probing.traces import is_linear
from deepfid.numerics.linalg import solve_definite, solve_square
from deepfid.numerics.sparsity import BlockPattern, gather, scatter

NEWTON_STEPS = 40  # Newton's method that has not converged by now is not going to
REACH = 2.0  # the longest step, over 1 + the largest coordinate; beyond it the linearization is no guide
TRUSTED = 0.3  # a shorter step than this is taken without a check
HALVINGS = 12  # a step that fails at 1/2,048 of its length points the wrong way
SOLVED = 1e-7  # the tolerance of a step; second differences in theta magnify the error that it leaves
NEARLY_SOLVED = 1e-3  # at the end of the budget this still gives the likelihood to three digits
ULPS = 100  # rounding errors in a solved step, which in float32 exceed the tolerance


class Solution(NamedTuple):
    """A row for each data set, which is NaN where no solution was found."""

    z: Tensor
    point: Tensor  # z in the solver's coordinates
    jacobian: Tensor  # the blocks (N, K, r, c) of J, in those coordinates
    log_determinant: Tensor  # log |det df/dz|, or with latent noise log sqrt(det JJ')


class CoupledSolver:
    """`pattern` (m, n) says which noise values may move each row. Linearity is checked at `theta` (K, p)."""

    def __init__(self, model: Model, theta: Tensor, pattern: Tensor | None = None) -> None:
        size, count = model.size, model.noise.size
        self.model = model
        self.blocks = BlockPattern.dense(size, count) if pattern is None else BlockPattern.of(pattern)
        rows, columns = self.blocks.rows, self.blocks.columns
        self.square = size == count and rows.shape == columns.shape
        self.linear = is_linear(model, theta, in_scores=not self.square)
        self.padding = torch.diag_embed((rows == size).double())  # keeps a padded block regular
        self.values = len(self.blocks.masks) * (size + count) + rows.numel() * columns.shape[1]  # in one step

    @torch.no_grad()
    def solve(self, x: Tensor, theta: Tensor, warm_start: Tensor | None = None) -> Solution:
        """For x (N, m) and theta (N, p). If x is linear in z, then z may lie outside the noise's support."""
        point = x.new_zeros(len(x), self.model.noise.size)
        if self.linear:
            simulated, jacobian = self.linearize(point, theta)
            point, log_determinant = self._newton_step(jacobian, x - simulated, point)
        else:
            start = point if warm_start is None else warm_start.nan_to_num(0, 0, 0)
            point, jacobian, log_determinant = self._iterate(x, theta, start)
        if self.square:
            log_determinant = log_determinant - self.noise_derivative(point).log().sum(1)
        return Solution(self.to_noise(point), point, jacobian, log_determinant)

    def to_noise(self, point: Tensor) -> Tensor:
        """The coordinates keep a linear model linear, and any other inside the noise's support."""
        noise = self.model.noise
        if not self.square:
            return noise.from_normal(point)
        return torch.addcmul(noise.median, noise.spread, point) if self.linear else noise.from_standard(point)

    def noise_derivative(self, point: Tensor) -> Tensor:
        """The derivative of `to_noise`, with as many noise values as observations."""
        return self.model.noise.spread[None] if self.linear else self.model.noise.standard_derivative(point)

    def linearize(self, point: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The data (N, m), and the blocks (N, K, r, c) of their Jacobian in the coordinates."""
        step = 1.0 if self.linear else self.model.simulator.rounding ** (1 / 3)
        simulated = self.model(self.to_noise(point[:, None] + step * self.blocks.masks), theta[:, None])
        return simulated[:, 0], self.blocks.jacobian((simulated[:, 1:] - simulated[:, :1]).div_(step))

    def _iterate(self, x: Tensor, theta: Tensor, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The solutions, and the Jacobians and their log determinants there."""
        shapes = point.shape[1:], (*self.blocks.rows.shape, self.blocks.columns.shape[1]), ()
        solved, jacobians, logs = (x.new_full((len(x), *shape), torch.nan) for shape in shapes)
        rows, tolerance = torch.arange(len(x)), max(SOLVED, ULPS * self.model.simulator.rounding)
        for remaining in reversed(range(NEWTON_STEPS)):
            simulated, jacobian = self.linearize(point, theta)
            step, log = self._newton_step(jacobian, x - simulated, point)
            done = _length(step / (1 + point.abs())) <= (tolerance if remaining else NEARLY_SOLVED)
            for whole, part in zip((solved, jacobians, logs), (point + step, jacobian, log), strict=True):
                whole[rows[done]] = part[done]
            point = point + self._damping(x, theta, point, step, jacobian)[:, None] * step
            active = ~done & point.isfinite().all(1)
            if not active.any():
                break
            rows, x, theta, point = rows[active], x[active], theta[active], point[active]
        return solved, jacobians, logs

    def _damping(self, x: Tensor, theta: Tensor, point: Tensor, step: Tensor, jacobian: Tensor) -> Tensor:
        """(N,): a share of each step after which the next is shorter (Deuflhard, 2004), or NaN if none."""
        length = _length(step)
        share = (REACH * (1 + _length(point)) / length).clamp(max=1)
        rows = ((length > TRUSTED) & length.isfinite()).nonzero()[:, 0]
        for _ in range(HALVINGS):
            if not len(rows):
                break
            trial = point[rows] + share[rows, None] * step[rows]
            residual = x[rows] - self.model.run(self.to_noise(trial), theta[rows])
            rows = rows[~(_length(self._newton_step(jacobian[rows], residual, trial)[0]) < length[rows])]
            share[rows] /= 2
        return share.index_fill(0, rows, torch.nan)

    def _newton_step(self, jacobian: Tensor, residual: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """The step to the shortest solution of the linearized equations, and log sqrt(det JJ')."""
        columns, target = self.blocks.columns, gather(residual, self.blocks.rows)
        if self.square:  # JJ' would square the condition of an explosive series.
            step, logs = solve_square(jacobian if len(columns) == 1 else jacobian + self.padding, target)
            return scatter(step, columns, point.shape[1]), logs.sum(1)
        if not self.linear:  # Else the point is zero.
            target += (jacobian * gather(point, columns)[:, :, None]).sum(3)
        gram = (jacobian @ jacobian.mT + self.padding).flatten(0, 1)
        weights, pivots = solve_definite(gram, target.flatten(0, 1)[..., None])
        shortest = (jacobian * weights.unflatten(0, target.shape[:2])).sum(2)
        log_determinant = pivots.log().view(len(point), -1).sum(1) / 2
        return scatter(shortest, columns, point.shape[1]) - point, log_determinant


def _length(step: Tensor) -> Tensor:
    return step.abs().amax(1)
