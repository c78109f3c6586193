"""The likelihood of a linear mixed model and draws of its effects, by penalized least squares on the rows.

With u the minimum of |r - ZLu|^2 + |u|^2 for the residuals r = y - X beta, minus twice the log likelihood is
that minimum over sigma^2, plus m log sigma^2 + log det H (Bates, Maechler, Bolker and Walker, 2015).

Where a factorization of H is costly, nearby draws share one. It preconditions conjugate gradients for each of
them, and their log determinants, which are smooth in L, are interpolated with the error checked.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.likelihood.mixed.design import Derivatives, Design, is_same, times
from deepfid.likelihood.mixed.schur import Factor, Roots, Schur
from deepfid.numerics.interpolation import interpolated

BATCH = Budget(600_000)  # values in one pass, which stay in the cache
SHARED_BATCH = Budget(1_000_000)  # the same with a shared factor, which is read once for all its vectors
SHARING_WIDTH, SHARING_DRAWS = 200, 60  # the least effects in a block of S, and draws, for which sharing pays
LOG_DET_ERROR = 2e-3  # allowed in the interpolation: a thousandth of the density
GRADIENT_STEPS = 25  # of conjugate gradients; about five are usual, and a vector that needs more is factored
SOLVED = 1e-5  # the squared error of a solution in posterior standard deviations: twice the log density's
# Microseconds for each value of the rows, of a factorization's arrays, and of the cube of a block of S.
ROW_COST, VALUE_COST, CUBE_COST = 0.035, 0.045, 9e-5


class Conditional(NamedTuple):
    """Given theta and the data, for some of a batch."""

    rows: slice
    log: Tensor  # (N,): the log likelihood
    effects: Tensor  # (q, tries, N): standard normal scores u, at their mode or drawn
    residuals: Tensor  # (m, tries, N): of the rows, with those effects


class Penalized:
    """Its statistics are the rows y (m, N) themselves."""

    def __init__(self, design: Design) -> None:
        self.design, self.schur = design, Schur(design)
        count, width = self.schur.members.shape
        self.vector = len(design.index) + design.index.shape[1] * design.size  # values for one vector
        vectors = len(design.fixed) + len(design.variances.pairs) + 2
        self.values = self.schur.values + vectors * self.vector
        self.cost = (
            ROW_COST * vectors * self.vector + VALUE_COST * self.schur.values + CUBE_COST * count * width**3
        )
        self.shares = width >= SHARING_WIDTH
        self._last: tuple[Tensor, tuple[Factor, Tensor, Tensor, list[Tensor]]] | None = None

    def statistics(self, response: Tensor) -> Tensor:
        return response

    def derivatives(self, response: Tensor, beta: Tensor, variances: Tensor) -> Derivatives:
        """The information in g is the average of the observed and the expected one, as in AI-REML."""
        # Data that are moved at one theta, as for r*, need only one costly factorization.
        if not (self.shares and self._last and is_same(self._last[0], variances)):
            self._last = variances, self._log_det(variances, twice=False)
        factor, log_det, traces, _ = self._last[1]
        squares, gradient, products = self._squares(factor, response - self.design.columns @ beta, variances)
        fixed = len(beta)
        return Derivatives(
            -(log_det + squares) / 2,
            gradient[:fixed],
            products[:fixed, :fixed],
            (gradient[fixed:] - traces) / 2,
            products[fixed:, fixed:] / 2,
        )

    def hessian(self, response: Tensor, beta: Tensor, variances: Tensor) -> Tensor:
        """(N, f + J, f + J), in beta and then g."""
        factor, _, _, second = self._log_det(variances, twice=True)
        hessian = -self._squares(factor, response - self.design.columns @ beta, variances)[2]
        hessian[len(beta) :, len(beta) :] -= torch.stack(second) / 2
        return hessian.permute(2, 0, 1)

    def conditionals(
        self, data: Tensor, beta: Tensor, variances: Tensor, rng: np.random.Generator | None, tries: int = 1
    ) -> Iterator[Conditional]:
        """For data (N, m), a part at a time, with this many draws. Without `rng`, the effects' mode."""
        design, schur, roots = self.design, self.schur, self.design.variances.roots(variances)
        shared = self._shared(roots) if self.shares and len(data) >= SHARING_DRAWS else None
        values = (1 + tries) * self.vector
        step = SHARED_BATCH.items(values) if shared else BATCH.items(values + schur.values)
        for rows in (slice(first, first + step) for first in range(0, len(data), step)):
            part_roots, sigma = [root[..., rows] for root in roots], variances[-1, rows].sqrt()
            residuals = design.response(data[rows]).addmm_(design.columns, beta[:, rows], alpha=-1)[:, None]
            right = schur.from_rows(part_roots, residuals) / sigma
            if rng is not None:  # H^-1 (L'Z'e + u), for standard normal e and u, has the covariance H^-1.
                e, u = (rng.standard_normal((len(part), tries, len(sigma))) for part in (residuals, right))
                shifts = schur.from_rows(part_roots, torch.from_numpy(e)) + torch.from_numpy(u)
                right = torch.cat([right, right + shifts], 1)
            if shared:
                solver, log_det = partial(self._iterated, shared[0], part_roots), shared[1][rows]
            else:
                factor = schur.factor(part_roots)
                solver, log_det = partial(schur.solve_complement, factor), factor.log_det
            effects = schur.solve(part_roots, right, solver)
            residuals = schur.to_rows(part_roots, effects * -sigma).add_(residuals)
            squares = residuals[:, 0].square().sum(0) / sigma**2 + effects[:, 0].square().sum(0)
            log = -(log_det + squares) / 2 - len(residuals) * sigma.log()
            yield Conditional(rows, log, effects[:, -tries:], residuals[:, -tries:])

    def _log_det(self, variances: Tensor, twice: bool) -> tuple[Factor, Tensor, Tensor, list[Tensor]]:
        """The factor of H, log det V, its gradient (J, N) in g, and if asked the rows of its Hessian."""
        with torch.inference_mode(False), torch.enable_grad():
            tracked = variances.clone().requires_grad_()
            factor = self.schur.factor(self.design.variances.roots(tracked))
            log_det = factor.log_det + len(self.design.index) * tracked[-1].log()
            (gradient,) = torch.autograd.grad(log_det.sum(), tracked, create_graph=twice)
            rows = gradient.sum(1).unbind() if twice else ()
            second = [torch.autograd.grad(row, tracked, retain_graph=True)[0] for row in rows]
        factor = Factor([root.detach() for root in factor.roots], *(part.detach() for part in factor[1:]))
        return factor, log_det.detach(), gradient.detach(), second

    def _squares(self, factor: Factor, residuals: Tensor, variances: Tensor) -> tuple[Tensor, ...]:
        """r'V^-1 r, B'V^-1 r and B'V^-1 B, where B has the columns of X and then each K_j V^-1 r."""
        design, noise = self.design, variances[-1]
        misfit = self._misfit(factor, residuals[:, None])
        solved = misfit[: len(residuals)] / noise
        variates = times(design.matrix, design.paired(times(self.schur.transposed, solved[:, 0])))
        columns = torch.cat([design.columns[..., None].expand(-1, -1, len(noise)), variates, solved], 1)
        misfits = torch.cat([misfit, self._misfit(factor, columns)], 1).permute(2, 1, 0).contiguous()
        products = (misfits @ misfits.mT).permute(1, 2, 0) / noise
        return products[0, 0], products[0, 1:], products[1:, 1:]

    def _misfit(self, factor: Factor, rows: Tensor) -> Tensor:
        """(m + q, k, N): the rows' residuals and their effects. Products of two are those under V^-1."""
        right = self.schur.from_rows(factor.roots, rows)
        effects = self.schur.solve(factor.roots, right, partial(self.schur.solve_complement, factor))
        return torch.cat([rows - self.schur.to_rows(factor.roots, effects), effects])

    def _shared(self, roots: Roots) -> tuple[Factor, Tensor]:
        """The factor at the median L, and log det H (N,) at each."""
        coordinates = torch.stack(
            [
                root[a, b].log() if a == b else (root[a, b] / root[a, a]).asinh()
                for root in roots
                for a in range(len(root))
                for b in range(a + 1)
            ],
            1,
        )
        usable = coordinates.isfinite().all(1).nonzero()[:, 0]

        def exact(chosen: Tensor) -> Tensor:
            parts = usable[chosen].split(BATCH.items(self.schur.values))
            return torch.cat(
                [self.schur.factor([root[..., part] for root in roots]).log_det for part in parts]
            )

        log_det = torch.full_like(coordinates[:, 0], torch.nan)
        if len(usable):
            log_det[usable] = interpolated(exact, coordinates[usable], LOG_DET_ERROR)
        return self.schur.factor([root.nanmedian(2, keepdim=True).values for root in roots]), log_det

    def _iterated(self, near: Factor, roots: Roots, right: Tensor) -> Tensor:
        """S^-1 right by conjugate gradients, with the factor of a matrix `near` to S as preconditioner."""
        schur, solution, active = self.schur, torch.zeros_like(right), torch.arange(right.shape[2])
        active_roots, residual = roots, right
        direction = schur.solve_complement(near, residual)
        error = (residual * direction).sum(0)
        for _ in range(GRADIENT_STEPS):
            image = schur.complement_times(active_roots, direction)
            length = (error / (direction * image).sum(0)).where(error != 0, 0.0)
            solution.index_add_(2, active, length * direction)
            residual = torch.addcmul(residual, length, image, value=-1)
            guess = schur.solve_complement(near, residual)
            error, last = (residual * guess).sum(0), error
            direction = torch.addcmul(guess, (error / last).where(last != 0, 0.0), direction)
            going = (error > SOLVED).any(0)
            if not going.any():
                return solution
            if not going.all():
                active, error, residual, direction, *active_roots = (
                    part[..., going] for part in (active, error, residual, direction, *active_roots)
                )
        for part in active.split(BATCH.items(schur.values)):
            factor = schur.factor([root[..., part] for root in roots])
            solution[..., part] = schur.solve_complement(factor, right[..., part])
        return solution
