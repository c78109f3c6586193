"""The likelihood of observations that share noise: series, random effects and hidden states.

With as many noise values as observations, it is rho(z) / |det df/dz| at the z that solves f(z, theta) = x.
With more, let w be their normal scores and J = df/dw. It is then exp(-|w|^2 / 2) / sqrt(det JJ') at the
shortest w that gives the data. That is exact for normal noise that enters linearly, and is otherwise
Laplace's approximation to the integral over the latent noise.
"""

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.likelihood.interface import Expansion, Generated
from deepfid.likelihood.probed.coupled import CoupledSolver
from deepfid.models.derivatives import linearize
from deepfid.models.model import Model
from deepfid.numerics.differences import Central, Quadratic
from deepfid.numerics.linalg import log_or_nothing, log_volume, total
from deepfid.numerics.sparsity import gather, scatter

STEP = 1e-2  # of second differences in theta, in standard errors
# The same for a first derivative, and for the curvature where the noise has a kink.
FINE_STEP, ACROSS_KINKS = 1e-4, 0.5
FLATTEST = 1e-10  # the least second difference, so that a flat direction has a finite Newton step
CURVED_COST = 6  # about this many Newton steps find the noise from a nearby start
FIXED_COST, VALUE_COST = 30, 0.1  # the cost of one step, and of each value in it, as `Likelihood.cost` counts
BATCH = Budget(500_000)  # values in the Jacobians of one batch, which then stay in the cache


class SharedNoise(Generated):
    """`pattern` (m, n) says which noise values move each row. Linearity is checked at `theta` (K, p)."""

    def __init__(self, model: Model, pattern: Tensor, theta: Tensor) -> None:
        super().__init__(model)
        self.smooth = not model.noise.has_kink
        self.solver = CoupledSolver(model, theta, pattern)
        points = len(Quadratic(theta, theta).points)
        steps = 1 if self.solver.linear else CURVED_COST
        self.cost = float(points * steps * (FIXED_COST + VALUE_COST * self.solver.values))

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        if self.smooth:
            return self._expand(data, theta, STEP * standard_error, noise)
        near = self._expand(data, theta, FINE_STEP * standard_error, noise)
        wide = self._expand(data, theta, ACROSS_KINKS * standard_error, near.noise)
        return near._replace(information=wide.information)

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """With latent noise, the whitened residuals are held fixed in place of the noise."""
        solver, point = self.solver, self._solve(data, theta, None)[1]
        if solver.square:
            return linearize(self.model, solver.to_noise(point), theta)[1]
        scores = gather(point, solver.blocks.columns)[..., None]
        jacobian = solver.linearize(point, theta)[1]
        white = torch.linalg.solve_triangular(self._root(jacobian), jacobian @ scores, upper=False)

        def data_at(moved: Tensor) -> Tensor:
            simulated, jacobian = solver.linearize(point, moved)
            change = self._root(jacobian) @ white - jacobian @ scores
            return simulated + scatter(change, solver.blocks.rows, simulated.shape[1])

        stencil = Central(theta, FINE_STEP * standard_error, self.model.space)
        return stencil.jacobian(torch.stack([data_at(moved) for moved in stencil.points]))

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor | None:
        return log_volume(self.data_jacobian(data, theta, standard_error)) if self.solver.square else None

    def _expand(self, data: Tensor, theta: Tensor, step: Tensor, warm_start: Tensor | None) -> Expansion:
        stencil = Quadratic(theta, step, self.model.space)
        centre, around = stencil.points[0], stencil.points[1:]
        log, point = self._solve(data, centre, warm_start)
        logs, _ = self._solve(data.repeat(len(around), 1), around.flatten(0, 1), point.repeat(len(around), 1))
        log, score, hessian = stencil.expansion(torch.cat([log, logs]).view(-1, len(data)))
        squared_steps = stencil.step[:, None] * stencil.step[:, :, None]
        values, vectors = torch.linalg.eigh((hessian * squared_steps).nan_to_num(0, 0, 0))
        information = vectors * values.abs().clamp_min(FLATTEST)[:, None] @ vectors.mT / squared_steps
        return Expansion(log_or_nothing(log), score, information, point)

    def _solve(self, data: Tensor, theta: Tensor, warm_start: Tensor | None) -> tuple[Tensor, Tensor]:
        """The log likelihood (N,), up to a constant, and the noise (N, n) in the solver's coordinates."""
        logs, points = [], []
        for rows in torch.arange(len(data)).split(BATCH.items(self.solver.values)):
            start = None if warm_start is None else warm_start[rows]
            z, point, _, log_determinant = self.solver.solve(data[rows], theta[rows], start)
            log_noise = self.model.noise.log_prob(z) if self.solver.square else -(point**2) / 2
            logs.append(total(log_noise) - log_determinant)
            points.append(point)
        return log_or_nothing(torch.cat(logs)), torch.cat(points)

    def _root(self, jacobian: Tensor) -> Tensor:
        """The Cholesky factor of JJ'."""
        return torch.linalg.cholesky_ex(jacobian @ jacobian.mT + self.solver.padding).L
