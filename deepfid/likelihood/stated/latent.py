"""The likelihood of rows that share normal effects u, which is an integral over u.

With l(u) the rows' log likelihood less |u|^2 / 2, its mode at u* and H = I + Z'WZ its curvature there,
Laplace's approximation is l(u*) - log det(H) / 2. That is exact for normal rows that are linear in u.
Other rows get adaptive quadrature if no group has more than two effects, and else the approximation.

The fiducial density of (theta, u) is exp(l(u)) sqrt(det B'B). Drawing u from N(u*, H^-1) and weighting by it
gives an unbiased estimate of the density of theta alone, so no chain has to run through u.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.likelihood.interface import Expansion, Generated, inward
from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.effects import Effects
from deepfid.likelihood.stated.group_integrals import GroupIntegrals
from deepfid.models.differentiate import step_scale
from deepfid.models.model import Model
from deepfid.models.offload import roomy
from deepfid.numerics import quadrature
from deepfid.numerics.linalg import (
    diagonal,
    dot,
    log_or_nothing,
    log_volume,
    made_definite,
    solve_definite,
    total,
)
from deepfid.numerics.sparsity import gather, scatter

NEWTON_STEPS = 50  # for u*; about four are usual, and one where it is exact
LONGEST_MOVE = 1.5  # of an effect in one step; beyond this the linear approximation is no guide
# Tolerances on the last step towards u*, in standard deviations of u given the data. A large spread of the
# effects makes those deviations small.
SOLVED = 3e-3  # a last step this long leaves an error of about 1e-5 in Laplace's approximation
CENTRED = 0.05  # near enough to centre a quadrature or a proposal, which correct for the rest
NEARLY_SOLVED = 0.1  # at the end of the budget, this still gives the likelihood to a few percent
ALLOWED_LOSS = 1e-6  # a step that loses less log likelihood than this is kept
# Steps for differences, as powers of the rounding error: in float64, 7e-6 in u and 4e-4 standard errors.
EFFECT_POWER, STEP_POWER = 0.33, 0.22
ULPS = 1024  # rounding errors within which a function counts as linear
CANCELLED = 2.0**-46  # 64 rounding errors: a difference below this share of its terms has no digits
WIDENING = 1.1  # of Laplace's normal as a proposal, whose tails are too light where it is not exact
# Importance draws of u for each theta. Each block adds to the variance of the estimate, and so to the draws.
TRIES_PER_BLOCK, FEWEST_TRIES, MOST_TRIES = 0.1, 3, 16
JOINT_TRIES = 4  # draws of u for a finished theta; weights vary by about a third, so a few remove the bias
CURVED_COST = 4  # passes for each one that the exact case needs
NODE_COST = 0.5  # passes for each node of a quadrature
VALUE_COST = 0.04  # the cost of one value in one pass
BATCH = Budget(250_000)  # values in one pass, which stay in the cache


class Pass(NamedTuple):
    """One Newton step for u, in each of K blocks."""

    log: Tensor  # (N,): the log likelihood, if the step ends at u*
    log_joint: Tensor  # (N, K): l(u)
    move: Tensor  # (N, K, e)
    distance: Tensor  # (N, K): the move's length in standard deviations
    curvature: Tensor  # (N, K, e, e): H
    weighted: Tensor  # (N, K, e, r): Z'W for the family's location


class LatentEffects(Generated):
    """Linearity in the effects is checked at the typical points `theta` (K, p)."""

    def __init__(self, model: Model, effects: Effects, theta: Tensor) -> None:
        super().__init__(model)
        self.effects, self.family = effects, effects.family
        self.rows, self.columns = effects.members
        self.coarsened = self.family.discrete or model.censoring is not None
        self.smooth = not self.coarsened
        self.rounding = model.simulator.rounding
        self._find_structure(theta)
        tries = round(min(FEWEST_TRIES + TRIES_PER_BLOCK * len(self.rows), MOST_TRIES))
        self.tries = 1 if self.exact else tries
        values = len(effects.masks) * model.size + effects.places.numel() * (1 + self.columns.shape[1] / 16)
        passes: float = (len(model.names) + 2) * (1 if self.exact else CURVED_COST)
        self.batch = self.expansion_batch = BATCH.items(int(values))
        self.integrals = None
        if not self.exact and self.columns.shape[1] in quadrature.RAYS:
            self.integrals = GroupIntegrals(effects, self.moving, self.straight)
            nodes = quadrature.node_count(self.columns.shape[1])
            runs_per_node = 1 if self.straight else 1 + len(model.names) / 4
            passes = len(model.names) + CURVED_COST + NODE_COST * nodes * runs_per_node
            self.expansion_batch = BATCH.items(nodes * model.size)
        self.cost = VALUE_COST * values * passes * 6

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        start = theta.new_zeros(len(theta), self.effects.size) if noise is None else noise.nan_to_num(0, 0, 0)
        batch = roomy(self.expansion_batch)
        expand = self._by_laplace if self.integrals is None else self._by_quadrature
        parts = map(expand, *(part.split(batch) for part in (data, theta, standard_error, start)))
        return Expansion.joined(parts)

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """The effects are held at their most likely values."""
        return self._data_jacobian(data, theta, self._mode(data, theta, None, SOLVED)[0], standard_error)

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> None:
        return None

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        return self._draw_with_density(data, theta, rng)[1]

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        no_effects = theta.new_zeros(len(theta), self.effects.size)
        return rows.row_logs(self.family, data, self.effects.arguments(no_effects, theta))

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        u = self.draw_effects(data, theta, rng)[0]
        return rows.row_scores(self.family, data, self.effects.arguments(u, theta), rng)

    def log_estimate(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        return self.draw_effects(data, theta, rng)[1]

    def draw_effects(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """u (N, q) given theta and the data, and the log of an unbiased estimate of the likelihood."""
        mode, last, log = self._mode(data, theta, None, CENTRED)
        root = torch.linalg.cholesky_ex(last.curvature, upper=True).L
        white = torch.from_numpy(rng.standard_normal((*last.move.shape, self.tries)))
        white *= (self.columns < self.effects.size)[..., None]
        shifts = torch.linalg.solve_triangular(root, white, upper=True) * (1 if self.exact else WIDENING)
        if self.exact:
            return mode + self._flat(shifts[..., 0]), log
        widening = math.log(WIDENING) * (self.columns < self.effects.size).sum(1)
        weights = white.square().sum(2) / 2 + (widening - diagonal(root).log().sum(2))[..., None]
        for turn in range(self.tries):
            u = mode + self._flat(shifts[..., turn])
            logs = rows.row_logs(self.family, data, self.effects.arguments(u, theta))
            weights[..., turn] += self._log_joint(logs, u)
        weights = log_or_nothing(weights)
        # The Gumbel-max trick picks a draw for each block, in proportion to its weight.
        chosen = (weights + torch.from_numpy(rng.gumbel(size=weights.shape))).argmax(2)
        shift = shifts.take_along_dim(chosen[..., None, None], 3)[..., 0]
        log_estimate = (weights.logsumexp(2) - math.log(self.tries)).sum(1)
        return mode + self._flat(shift), log_estimate + 0 * log  # NaN where the mode was not found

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

    def _draw_with_density(
        self, data: Tensor, theta: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """A draw of u, and the log of an unbiased estimate of the fiducial density."""
        u, log = self.draw_effects(data, theta, rng)
        standard_error = step_scale(theta, self.model.space) / math.sqrt(self.model.size)
        return u, log_or_nothing(log + log_volume(self._data_jacobian(data, theta, u, standard_error)))

    def _by_quadrature(self, data: Tensor, theta: Tensor, standard_error: Tensor, start: Tensor) -> Expansion:
        assert self.integrals is not None
        mode, last, unsolved = self._mode(data, theta, start, CENTRED)
        step = inward(self.model, theta, self.rounding**EFFECT_POWER * standard_error)
        log, score = self.integrals.log_and_score(data, theta, step, mode, last.curvature)
        information = self._information(data, theta, mode, standard_error, last)
        return Expansion(log_or_nothing(log + unsolved), score, information, mode)

    def _by_laplace(self, data: Tensor, theta: Tensor, standard_error: Tensor, start: Tensor) -> Expansion:
        """The score is by differences, which take the same steps in u so that their errors cancel."""
        mode, last, log = self._mode(data, theta, start, SOLVED)
        step = inward(self.model, theta, self.rounding**STEP_POWER * standard_error)
        newton = None if self.straight else self._newton_correction(data, theta, mode)

        def nearby(point: Tensor) -> Tensor:
            first = self._pass(data, point, mode)
            if self.exact:
                return first.log
            move = first.move if newton is None else dot(newton, first.move[:, :, None])
            second = self._pass(data, point, mode + self._flat(move))
            # A pass adds the gain that its step promises, which far from u* can be of any size.
            return second.log.where(second.distance.amax(1) < NEARLY_SOLVED, math.nan)

        log = log if self.exact else nearby(theta) + 0 * log
        rises = torch.stack([nearby(theta + move) - log for move in step.diag_embed().unbind(1)], 1)
        information = self._information(data, theta, mode, standard_error, last)
        # The second term corrects a one-sided difference for the curvature.
        score = rises / step + step * diagonal(information) / 2
        return Expansion(log_or_nothing(log), score, information, mode)

    def _newton_correction(self, data: Tensor, theta: Tensor, mode: Tensor) -> Tensor:
        """(N, K, e, e): turns a pass's Gauss-Newton move into Newton's.

        H leaves out the second derivatives of the curve in u, so the move alone falls short of u*.
        """
        step, here = self.rounding**STEP_POWER, self._pass(data, theta, mode).move
        axes = torch.eye(here.shape[2], dtype=mode.dtype)
        moves = [
            self._pass(data, theta, mode + step * self._flat(axis.expand_as(here))).move for axis in axes
        ]
        jacobian = (here[..., None] - torch.stack(moves, 3)) / step
        inverse = torch.linalg.inv_ex(jacobian + (self.columns == self.effects.size).diag_embed()).inverse
        return inverse.where(inverse.isfinite().flatten(2).all(2)[..., None, None], axes)

    def _information(
        self, data: Tensor, theta: Tensor, mode: Tensor, standard_error: Tensor, last: Pass
    ) -> Tensor:
        """B'V^-1 B, doubled for the effects' spreads: the average information, as in AI-REML."""
        arguments, jacobians = self._linearize(theta, mode, standard_error)
        weights = rows.row_derivatives(self.family, data, arguments, self.moving, pairs=False).second
        parts = [
            (jacobian * weight.expand(data.shape[:2])[:, None]) @ jacobian.mT
            for jacobian, weight in zip(jacobians, weights, strict=True)
        ]
        # Woodbury's identity removes from the location's part what the effects can absorb.
        by_block = gather(jacobians[0].flatten(0, 1), self.rows).unflatten(0, jacobians[0].shape[:2])
        crossed = (last.weighted @ by_block.permute(0, 2, 3, 1)).flatten(0, 1)
        solved = solve_definite(last.curvature.flatten(0, 1), crossed)[0]
        solved = solved.reshape(len(theta), -1, theta.shape[1])
        parts[0] = (parts[0] - crossed.view_as(solved).mT @ solved) * self.pairing
        return made_definite(sum(parts[1:], parts[0]))

    def _data_jacobian(self, data: Tensor, theta: Tensor, u: Tensor, standard_error: Tensor) -> Tensor:
        """B (N, p, m): the derivatives of the data in theta, at the effects u."""
        arguments, jacobians = self._linearize(theta, u, standard_error)
        return rows.chained(self.family, data, arguments, self.moving, jacobians)

    def _linearize(
        self, theta: Tensor, u: Tensor, standard_error: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The family's arguments, and the Jacobian (N, p, m) of each that depends on theta."""
        step = inward(self.model, theta, self.rounding**STEP_POWER * standard_error)
        points = torch.cat([theta[:, None], theta[:, None] + step.diag_embed()], 1)
        arguments = [part.expand(*points.shape[:2], -1) for part in self._arguments(u[:, None], points)]
        jacobians = [
            ((arguments[i][:, 1:] - arguments[i][:, :1]) / step[..., None]).nan_to_num_(0, 0, 0)
            for i in self.moving
        ]
        jacobians = [jacobian.expand(-1, -1, self.model.size) for jacobian in jacobians]
        return [part[:, 0] for part in arguments], jacobians

    def _mode(
        self, data: Tensor, theta: Tensor, start: Tensor | None, tolerance: float
    ) -> tuple[Tensor, Pass, Tensor]:
        """u*, the last pass, and the log likelihood if it is exact, or else 0. NaN marks a failed search."""
        u = theta.new_zeros(len(theta), self.effects.size) if start is None else start
        last = self._pass(data, theta, u)
        if self.exact:
            # Far from the data, the step's gain all but cancels l(u), and may leave a huge rounding error.
            lost = CANCELLED * total(last.log_joint).abs() > last.log.abs().clamp_min(1)
            return u + self._flat(last.move), last, last.log.masked_fill(lost, math.nan)
        u, share, active = u.clone(), torch.ones_like(last.log_joint), torch.arange(len(theta))
        for _ in range(NEWTON_STEPS):
            active = active[(last.distance[active] * share[active]).amax(1) > tolerance]
            if not len(active):
                break
            sizes = last.move[active].abs().amax(2)
            move = last.move[active] * (share[active] * (LONGEST_MOVE / sizes).clamp(max=1))[..., None]
            ahead = self._pass(data[active], theta[active], u[active] + self._flat(move))
            # Each block keeps its step, or shortens it, on its own.
            better = ahead.log_joint >= last.log_joint[active] - ALLOWED_LOSS
            u[active] += self._flat(move * better[..., None])
            share[active] = torch.where(better, (2 * share[active]).clamp(max=1), share[active] / 3)
            for whole, part in zip(last[1:], ahead[1:], strict=True):
                whole[active] = part.where(better.view(*better.shape, *[1] * (part.ndim - 2)), whole[active])
        solved = last.distance.amax(1) < NEARLY_SOLVED
        return u + self._flat(last.move), last, torch.where(solved, 0.0, math.nan).to(u)

    def _pass(self, data: Tensor, theta: Tensor, u: Tensor) -> Pass:
        effects, step = self.effects, 1.0 if self.straight else self.rounding**EFFECT_POWER
        around = self._arguments(u[:, None] + step * effects.masks, theta[:, None])
        arguments = [part[:, 0] for part in around]
        logs, firsts, weights = rows.row_derivatives(self.family, data, arguments, self.shifted, pairs=False)
        # The normal density of u gives the first terms, and each argument that u moves adds to them.
        gradient = -gather(u, self.columns)
        curvature, weighted = torch.eye(gradient.shape[2], dtype=u.dtype), []
        for number, first, weight in zip(self.shifted, firsts, weights, strict=True):
            changes = (around[number][:, 1:] - around[number][:, :1]).flatten(1)
            design = gather(changes, effects.places).div_(step)  # Z'
            weight = torch.atleast_1d(weight).expand(len(data), -1)
            same_in_all_rows = weight.shape[1] == 1
            weight = weight[..., None, None] if same_in_all_rows else gather(weight, self.rows)[:, :, None]
            weighted.append(design * weight)
            gradient = gradient + dot(design, gather(first, self.rows)[:, :, None])
            curvature = curvature + weighted[-1] @ design.mT
        move, pivots = solve_definite(curvature.flatten(0, 1), gradient.flatten(0, 1)[..., None])
        move, log_joint = move.reshape(gradient.shape), self._log_joint(logs, u)
        squared = dot(move, gradient)
        log = total(log_joint + (squared - total(pivots.log()).view_as(squared)) / 2)
        return Pass(log, log_joint, move, squared.abs().sqrt(), curvature, weighted[0])

    def _log_joint(self, logs: Tensor, u: Tensor) -> Tensor:
        """l(u) (N, K) for each block, from the rows' log likelihoods (N, m)."""
        return total(gather(logs, self.rows)) - total(gather(u, self.columns).square_()) / 2

    def _arguments(self, u: Tensor, theta: Tensor) -> list[Tensor]:
        """The family's arguments, each with three axes, for u (N, S or 1, q) and theta (N, S or 1, p)."""
        arguments = self.effects.arguments(u, theta)
        return [part.view(*[1] * (3 - part.ndim), *part.shape) for part in arguments]

    def _flat(self, blocks: Tensor) -> Tensor:
        return scatter(blocks, self.columns, self.effects.size)

    def _find_structure(self, theta: Tensor) -> None:
        """Which arguments depend on u and on theta, whether linearly on u, and which parameters scale u."""
        u = torch.from_numpy(stream(0, "effects").standard_normal((len(theta), 1, self.effects.size)))
        along = self._arguments(u * u.new_tensor([0.0, 1.0, -0.4])[:, None], theta[:, None])
        along = [part.expand(len(theta), 3, -1) for part in along]
        tolerance = [
            ULPS * self.rounding * part.nan_to_num(0, 0, 0).abs().amax((1, 2))[:, None] for part in along
        ]
        # A simulator's scale is a difference of two outputs, and has their rounding.
        tolerance[1:] = [
            usual + tolerance[0] * (-part[:, 0]).exp()
            for usual, part in zip(tolerance[1:], along[1:], strict=True)
        ]
        self.shifted = [
            i
            for i, part in enumerate(along)
            if i == 0 or ((part[:, 1] - part[:, 0]).abs() > tolerance[i]).any()
        ]
        base, ahead, behind = along[0].unbind(1)
        self.straight = (
            self.shifted == [0] and not ((behind - base + 0.4 * (ahead - base)).abs() > tolerance[0]).any()
        )
        self.exact = self.straight and not self.coarsened and rows.is_normal(self.family, base)
        self.moving = list(range(len(along)))
        jacobians = self._linearize(theta, 0 * u[:, 0], step_scale(theta, self.model.space))[1]
        self.moving = [i for i, jacobian in enumerate(jacobians) if i == 0 or jacobian.any()]
        spreads = ~jacobians[0].any(2).any(0)
        # Factors on the information: 1 among the other parameters, 2 among the spreads, and 0 between.
        self.pairing = (spreads[:, None] == spreads) * (1.0 + spreads).double()
