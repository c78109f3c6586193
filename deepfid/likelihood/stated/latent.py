"""The likelihood of rows that share normal effects u, which is an integral over u.

Laplace's approximation is exact for normal rows that are linear in u. Other rows get adaptive quadrature if
no group has more than two effects, and else the approximation. l, u* and H are as in `laplace.py`.

The fiducial density of (theta, u) is exp(l(u)) sqrt(det B'B). Drawing u near N(u*, H^-1) and weighting it
gives an unbiased estimate of the density of theta alone, so no chain has to run through u.
"""

import math

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.likelihood import cost
from deepfid.likelihood.interface import Expansion, Generated
from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.effects import Effects, StatedEffects
from deepfid.likelihood.stated.group_integrals import GroupIntegrals
from deepfid.likelihood.stated.laplace import CENTRED, SOLVED, Laplace, Mode
from deepfid.models.differentiate import step_scale
from deepfid.models.model import Model
from deepfid.models.offload import roomy
from deepfid.numerics import quadrature
from deepfid.numerics.linalg import (
    diagonal,
    log_or_nothing,
    log_volume,
    made_definite,
    solve_definite,
    solve_upper,
    total,
    upper_root,
)
from deepfid.numerics.sparsity import gather

# Of the t that proposes u. A normal would leave the weights unbounded where the rows' tails are heavier.
FREEDOM, FREEDOM_PER_EFFECT = 8.0, 2.0
# Pairs of draws of u for each theta. Each block adds to the variance of the estimate, and so to the draws.
PAIRS_PER_BLOCK, FEWEST_PAIRS, MOST_PAIRS = 0.05, 2, 8
JOINT_TRIES = 4  # draws of u for a finished theta; weights vary by about a third, so a few remove the bias
CURVED_COST = 4  # Newton steps for each one that the exact case needs
NODE_COST = 2  # steps for each node of a quadrature
VALUE_COST = 0.24  # the cost of one value in one step
BATCH = Budget(250_000)  # values in one step, which stay in the cache
GRAPH_SHARE = 8  # a Hessian takes this many times fewer, as autograd keeps all that it has worked out


class LatentEffects(Generated):
    """A simulator's dependence on its effects is probed at the typical points `theta` (K, p)."""

    def __init__(self, model: Model, effects: Effects, theta: Tensor) -> None:
        super().__init__(model)
        self.effects, self.family = effects, effects.family
        self.rows, self.columns = effects.members
        self.coarsened = self.family.discrete or model.censoring is not None
        self.smooth = not self.coarsened
        structure = effects.structure(theta)
        self.moving, spreads = structure.moving, structure.spreads
        self.exact = structure.linear and self.family.is_gaussian and not self.coarsened
        self.laplace = Laplace(effects, structure, self.exact)
        # Factors on the information: 1 among the other parameters, 2 among the spreads, and 0 between.
        self.pairing = (spreads[:, None] == spreads) * (1.0 + spreads).double()
        pairs = round(min(FEWEST_PAIRS + PAIRS_PER_BLOCK * len(self.rows), MOST_PAIRS))
        self.pairs = 1 if self.exact else pairs
        values = len(effects.masks) * model.size + effects.places.numel() * (1 + self.columns.shape[1] / 16)
        steps: float = (len(model.names) + 2) * (1 if self.exact else CURVED_COST)
        self.batch = self.expansion_batch = cost.batches(BATCH, model).items(int(values))
        self.integrals = None
        if not self.exact and self.columns.shape[1] in quadrature.RAYS:
            self.integrals = GroupIntegrals(effects, structure)
            nodes = quadrature.node_count(self.columns.shape[1])
            runs_per_node = 1 if structure.linear else 1 + len(model.names) / 4
            steps = len(model.names) + CURVED_COST + NODE_COST * nodes * runs_per_node
            self.expansion_batch = cost.batches(BATCH, model).items(nodes * model.size)
        self.cost = VALUE_COST * values * steps * rows.cost(self.family, model.censoring is not None)
        self.cost += steps * cost.of_solver(model)

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        start = theta.new_zeros(len(theta), self.effects.size) if noise is None else noise.nan_to_num(0, 0, 0)
        batch = roomy(self.expansion_batch)
        parts = map(self._expand, *(part.split(batch) for part in (data, theta, standard_error, start)))
        return Expansion.joined(parts)

    def hessian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """Exact for a formula. Differences of the score serve a simulator, and a curve that overflows."""
        hessian = theta.new_full((*theta.shape, theta.shape[1]), math.nan)
        if isinstance(self.effects, StatedEffects):
            batch = max(1, roomy(self.expansion_batch) // GRAPH_SHARE)
            hessian = torch.cat(list(map(self._exact_hessian, data.split(batch), theta.split(batch))))
        if (rest := ~hessian.isfinite().all((1, 2))).any():
            hessian[rest] = super().hessian(data[rest], theta[rest], standard_error[rest])
        return hessian

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """The effects are held at their most likely values."""
        return self._data_jacobian(
            data, theta, self.laplace.mode(data, theta, None, SOLVED).u, standard_error
        )

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> None:
        return None

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        return self._draw_with_density(data, theta, rng)[1]

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        return self._row_logs_at(data, theta, theta.new_zeros(len(theta), self.effects.size))

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        u = self.draw_effects(data, theta, rng)[0]
        return rows.row_scores(self.family, data, self.effects.arguments(u, theta), rng)

    def log_estimate(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        return self.draw_effects(data, theta, rng)[1]

    def draw_effects(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """u (N, q) given theta and the data, and the log of an unbiased estimate of the likelihood."""
        mode, last, log, _ = self.laplace.mode(data, theta, None, CENTRED)
        root, is_effect = upper_root(last.curvature), self.columns < self.effects.size
        white = torch.from_numpy(rng.standard_normal((self.pairs, *last.move.shape))) * is_effect
        if self.exact:
            return mode + self.effects.flat(solve_upper(root, white[0])), log
        white, log_proposal = _heavy_tailed(white, is_effect.sum(1), rng)
        shifts = solve_upper(root, white)
        # Opposite draws cancel the error that skewness gives each.
        shifts, log_proposal = torch.cat([shifts, -shifts]), log_proposal.repeat(2, 1, 1)
        u = mode + self.effects.flat(shifts)
        log_joint = self.effects.log_joint(self._row_logs_at(data, theta, u), u)
        weights = log_or_nothing(log_joint - log_proposal - total(diagonal(root).log()))
        # The Gumbel-max trick picks a draw for each block, in proportion to its weight.
        chosen = (weights + torch.from_numpy(rng.gumbel(size=weights.shape))).argmax(0)
        shift = shifts.take_along_dim(chosen[None, ..., None], 0)[0]
        log_estimate = total(weights.logsumexp(0) - math.log(len(weights)))
        return mode + self.effects.flat(shift), log_estimate + 0 * log  # NaN where the mode was not found

    def effects_given(self, observed: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """u (N, q) to go with fiducial draws theta: of a few tries, one is chosen by its weight."""
        batches = []
        for part in theta.split(self.batch):
            data = observed.expand(len(part), *observed.shape)
            draws = [self._draw_with_density(data, part, rng) for _ in range(JOINT_TRIES)]
            tries, logs = zip(*draws, strict=True)
            gumbel = torch.from_numpy(rng.gumbel(size=(JOINT_TRIES, len(part))))
            chosen = (torch.stack(logs) + gumbel).argmax(0)
            batches.append(torch.stack(tries)[chosen, torch.arange(len(part))])
        return torch.cat(batches)

    def _row_logs_at(self, data: Tensor, theta: Tensor, u: Tensor) -> Tensor:
        return rows.row_logs(self.family, data, self.effects.arguments(u, theta))

    def _draw_with_density(
        self, data: Tensor, theta: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """A draw of u, and the log of an unbiased estimate of the fiducial density."""
        u, log = self.draw_effects(data, theta, rng)
        standard_error = step_scale(theta, self.model.space) / math.sqrt(self.model.size)
        return u, log_or_nothing(log + log_volume(self._data_jacobian(data, theta, u, standard_error)))

    def _expand(self, data: Tensor, theta: Tensor, standard_error: Tensor, start: Tensor) -> Expansion:
        mode = self.laplace.mode(data, theta, start, SOLVED if self.integrals is None else CENTRED)
        information = self._information(data, theta, standard_error, mode)
        if self.integrals is None:
            approximation = self.laplace.near(data, theta, mode, order=1)
            curvatures, known = diagonal(information), mode.log if self.exact else None
            log, score = self.effects.gradient(approximation, theta, standard_error, curvatures, known)
        else:
            log, score = self.integrals.log_and_score(data, theta, standard_error, mode)
        return Expansion(log_or_nothing(log + 0 * mode.log), score, information, mode.u)

    def _exact_hessian(self, data: Tensor, theta: Tensor) -> Tensor:
        assert isinstance(self.effects, StatedEffects)
        mode = self.laplace.mode(data, theta, None, SOLVED if self.integrals is None else CENTRED)
        if self.integrals is None:
            return self.effects.hessian(self.laplace.near(data, theta, mode, order=2), theta)
        return self.effects.hessian(self.integrals.near(data, theta, mode), theta)

    def _information(self, data: Tensor, theta: Tensor, standard_error: Tensor, mode: Mode) -> Tensor:
        """B'V^-1 B, doubled for the effects' spreads: the average information, as in AI-REML."""
        arguments, jacobians = self.effects.linearize(theta, mode.u, self.moving, standard_error)
        is_coupled = self.family.has_coupled_arguments
        derivatives = rows.row_derivatives(self.family, data, arguments, self.moving, pairs=is_coupled)
        # Another argument acts as the location would, in the ratio of their mixed derivative to its own.
        (location, *others), weights = jacobians, [part.expand(data.shape[:2]) for part in derivatives.second]
        for jacobian, mixed in zip(others, weights[len(jacobians) :], strict=False):
            location = location + jacobian * (mixed / weights[0]).nan_to_num(0, 0, 0)[:, None]
        of_location = rows.information([location], derivatives)
        # Woodbury's identity removes from the location's part what the effects can absorb.
        by_block = gather(location.flatten(0, 1), self.rows).unflatten(0, location.shape[:2])
        crossed = (mode.last.weighted @ by_block.permute(0, 2, 3, 1)).flatten(0, 1)
        solved = solve_definite(mode.last.curvature.flatten(0, 1), crossed)[0]
        solved = solved.reshape(len(theta), -1, theta.shape[1])
        information = (of_location - crossed.view_as(solved).mT @ solved) * self.pairing
        if others:
            information += rows.information(jacobians, derivatives) - of_location
        return made_definite(information)

    def _data_jacobian(self, data: Tensor, theta: Tensor, u: Tensor, standard_error: Tensor) -> Tensor:
        """B (N, p, m): the derivatives of the data in theta, at the effects u."""
        arguments, jacobians = self.effects.linearize(theta, u, self.moving, standard_error)
        return rows.chained(self.family, data, arguments, self.moving, jacobians)


def _heavy_tailed(white: Tensor, sizes: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Normal draws (S, N, K, e) made Student's t, for blocks of `sizes` (K,) effects.

    Their log densities (S, N, K) lack the normal's constant, as `Effects.log_joint` does.
    """
    freedom = FREEDOM + FREEDOM_PER_EFFECT * sizes.double()
    squares = torch.from_numpy(rng.chisquare(freedom.numpy(), white.shape[:3]))
    draws, power = white * (freedom / squares).sqrt()[..., None], (freedom + sizes) / 2
    constant = power.lgamma() - (freedom / 2).lgamma() - sizes / 2 * (freedom / 2).log()
    return draws, constant - power * (total(draws.square()) / freedom).log1p()
