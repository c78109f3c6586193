"""The likelihood of observations that share noise: series, random effects and hidden states.

With w the noise's normal scores and J = df/dw, it is exp(-|w|^2 / 2) / sqrt(det JJ') at the shortest w that
solves f(w, theta) = x. That is exact with as many noise values as observations, and for normal noise that
enters linearly. Otherwise it is Laplace's approximation to the integral over the latent noise.

Observations fall into blocks that share no noise, so the cost is linear in the number of blocks.
"""

import itertools

import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.base.budget import Budget
from deepfid.likelihood.interface import Expansion, Generated
from deepfid.likelihood.probed.noise_solver import is_linear
from deepfid.likelihood.stated.effects import gather, members, scatter
from deepfid.models.model import Model
from deepfid.models.probing.split import blocks_of, independent_groups
from deepfid.numerics.linalg import log_or_nothing, log_volume, solve_definite, solve_square

NEWTON_STEPS = 40  # for the noise; a model that is linear in it needs one
LONGEST_MOVE = 2.0  # of a normal score in one Newton step; beyond this the linear approximation is no guide
SOLVED = 1e-7  # the tolerance of the scores; second differences in theta divide its error by DIFFERENCE^2
NEARLY_SOLVED = 1e-3  # at the end of the budget this still gives the likelihood to three digits
DIFFERENCE = 1e-2  # the step in theta, in standard errors
# The same for the gradient and for the curvature, where the noise has a kink.
AT_KINK, ACROSS_KINKS = 1e-4, 0.5
FLATTEST = 1e-6  # the least curvature, in standard errors, so that a flat direction has a finite step
CURVED_COST = 6  # about this many Newton steps find the noise from a nearby start
FIXED_COST, VALUE_COST = 30, 0.1  # the cost of one step, and of each value in it, as `Likelihood.cost` counts
BATCH = Budget(500_000)  # values in the Jacobians of one batch, which then stay in the cache


class SharedNoise(Generated):
    """`pattern` (m, n) says which noise values move each row. Linearity is checked at `theta` (K, p)."""

    def __init__(self, model: Model, pattern: Tensor, theta: Tensor) -> None:
        super().__init__(model)
        self.smooth = not model.noise.has_kink
        size, count = pattern.shape
        groups = independent_groups(pattern)
        self.masks = pad(groups == torch.arange(int(groups.max()) + 1)[:, None], (0, 0, 1, 0)).double()
        self.rows, self.columns = (members(labels, int(labels.max()) + 1) for labels in blocks_of(pattern))
        # Each entry of the padded blocks (K, r, c), as a place among the differences; the last place is 0.
        used = pad(pattern, (0, 1, 0, 1))[self.rows[:, :, None], self.columns[:, None]]
        places = pad(groups, (0, 1))[self.columns[:, None]] * size + self.rows[:, :, None]
        self.places = places.where(used, (len(self.masks) - 1) * size)
        self.padding = torch.diag_embed((self.rows == size).double())
        self.square = size == count and self.rows.shape == self.columns.shape
        self.dense = len(self.rows) == 1 and len(self.masks) > count  # one block, and a run for each column
        self.linear = is_linear(model, theta, model.noise.from_normal)
        axes = torch.eye(len(model.names), dtype=torch.float64)
        corners = [first + second for first, second in itertools.combinations(axes, 2)]
        self.stencil = torch.stack([0 * axes[0], *axes, *-axes, *corners])
        self.values = len(self.masks) * (size + count) + self.places.numel()
        self.cost = float(
            len(self.stencil) * (FIXED_COST + VALUE_COST * self.values) * (1 if self.linear else CURVED_COST)
        )

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        if self.smooth:
            return self._by_differences(data, theta, DIFFERENCE * standard_error, noise)
        near = self._by_differences(data, theta, AT_KINK * standard_error, noise)
        wide = self._by_differences(data, theta, ACROSS_KINKS * standard_error, near.noise)
        return near._replace(information=wide.information)

    def _by_differences(self, data: Tensor, theta: Tensor, step: Tensor, noise: Tensor | None) -> Expansion:
        """The expansion by central differences, taken a little inside any bound that theta touches."""
        space, size = self.model.space, theta.shape[1]
        step = step.minimum((space.upper - space.lower) / 8)
        centre = theta.clamp(space.lower + 2 * step, space.upper - 2 * step)
        log, scores = self._solve(data, centre, noise)
        around = (centre + self.stencil[1:, None] * step).flatten(0, 1)
        copies = len(self.stencil) - 1
        logs_around = self._solve(data.repeat(copies, 1), around, scores.repeat(copies, 1))[0]
        rises = logs_around.view(copies, -1) - log
        ahead, behind, corners = rises.T.split([size, size, copies - 2 * size], 1)
        gradient, hessian = (ahead - behind) / 2, torch.diag_embed(ahead + behind)
        first, second = torch.triu_indices(size, size, 1)
        hessian[:, first, second] = hessian[:, second, first] = corners - ahead[:, first] - ahead[:, second]
        # The quadratic carries the value and the gradient from the centre back to theta.
        shift = (theta - centre) / step
        change = (hessian * shift[:, None]).sum(2)
        values, vectors = torch.linalg.eigh(hessian.nan_to_num(0, 0, 0))
        curvature = vectors * values.abs().clamp_min(FLATTEST * DIFFERENCE**2)[:, None] @ vectors.mT
        log = log_or_nothing(log + ((gradient + change / 2) * shift).sum(1))
        information = curvature / (step[:, None] * step[:, :, None])
        return Expansion(log, (gradient + change) / step, information, scores)

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """With latent noise, the whitened residuals are held fixed in place of the noise."""
        scores, derivatives = self._solve(data, theta, None)[1], []
        _, jacobian = self._linearize(scores, theta)
        block_scores = gather(scores, self.columns)[..., None]
        residuals = jacobian @ block_scores
        white = torch.linalg.solve_triangular(self._root(jacobian), residuals, upper=False)
        for step in (DIFFERENCE**2 * standard_error.diag_embed()).unbind(1):
            ends = []
            for side in (1, -1):
                simulated, moved_jacobian = self._linearize(scores, theta + side * step)
                change = self._root(moved_jacobian) @ white - moved_jacobian @ block_scores
                correction = 0 if self.square else scatter(change, self.rows, simulated.shape[1])
                ends.append(simulated + correction)
            derivatives.append((ends[0] - ends[1]) / (2 * step.sum(1, keepdim=True)))
        return torch.stack(derivatives, 1)

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor | None:
        return log_volume(self.data_jacobian(data, theta, standard_error)) if self.square else None

    def _root(self, jacobian: Tensor) -> Tensor:
        """The Cholesky factor of JJ'."""
        return torch.linalg.cholesky_ex(jacobian @ jacobian.mT + self.padding).L

    def _solve(self, data: Tensor, theta: Tensor, start: Tensor | None) -> tuple[Tensor, Tensor]:
        """The log likelihood (N,), up to a constant, and the shortest scores (N, n)."""
        scores = data.new_zeros(len(data), self.model.noise.size)
        scores = scores if start is None or self.linear else start.nan_to_num(0, 0, 0)
        log = torch.full_like(data[:, 0], -torch.inf)
        for rows in torch.arange(len(data)).split(BATCH.items(self.values)):
            for remaining in reversed(range(NEWTON_STEPS)):
                shortest, log_area = self._newton(data[rows], theta[rows], scores[rows])
                move = shortest - scores[rows]
                size = move.abs().amax(1) * (not self.linear)
                scores[rows] += move * (LONGEST_MOVE / size).clamp(max=1)[:, None]
                done = size <= (SOLVED if remaining else NEARLY_SOLVED)
                log[rows[done]] = (-0.5 * shortest.square().sum(1) - log_area)[done]
                rows = rows[~done & size.isfinite()]
                if not len(rows):
                    break
        return log_or_nothing(log), scores

    def _newton(self, data: Tensor, theta: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The shortest scores that give the data if the model is linear here, and log sqrt(det JJ')."""
        simulated, jacobian = self._linearize(scores, theta)
        target = gather(data - simulated, self.rows)
        if not self.linear:  # Else the scores start at zero.
            target += (jacobian * gather(scores, self.columns)[:, :, None]).sum(3)
        if self.square:  # JJ' would square the condition of an explosive series.
            shortest, log_area = solve_square(jacobian.add_(self.padding), target)
            log_area = log_area.sum(1)
        else:
            gram = (jacobian @ jacobian.mT + self.padding).flatten(0, 1)
            weights, pivots = solve_definite(gram, target.flatten(0, 1)[..., None])
            shortest = (jacobian * weights.unflatten(0, target.shape[:2])).sum(2)
            log_area = pivots.log().view(len(data), -1).sum(1) / 2
        return scatter(shortest, self.columns, scores.shape[1]), log_area

    def _linearize(self, scores: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The data (N, m) and the blocks of J (N, K, r, c). Noise values that share no row move together."""
        step = 1.0 if self.linear else self.model.simulator.rounding ** (1 / 3)
        z = self.model.noise.from_normal(scores[:, None] + step * self.masks)
        simulated = self.model(z, theta[:, None])
        derivatives = (simulated[:, 1:] - simulated[:, :1]).div_(step)
        blocks = derivatives.mT[:, None] if self.dense else gather(derivatives.flatten(1), self.places)
        return simulated[:, 0], blocks
