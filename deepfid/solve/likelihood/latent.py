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
from deepfid.generator.differentiate import step_unit
from deepfid.generator.model import Model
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
from deepfid.solve.likelihood import rows
from deepfid.solve.likelihood.effects import Effects, gather, scatter
from deepfid.solve.likelihood.group_integrals import GroupIntegrals
from deepfid.solve.likelihood.interface import Expansion, Generated, inward
from deepfid.solve.offload import roomy

NEWTON_STEPS = 50  # for u*; about four are usual, and one where it is exact
LONGEST_MOVE = 1.5  # of an effect in one step, beyond which a line is no guide
# Steps towards u*, in standard deviations of u given the data: a large spread makes those small.
SOLVED = 3e-3  # a last step this long leaves about 1e-5 in Laplace's approximation
CENTRED = 0.05  # near enough to centre a quadrature or a proposal, which correct for the rest
NEARLY_SOLVED = 0.1  # at the end of the budget, this still gives the likelihood to a few percent
LEVEL = 1e-6  # a step that loses less log likelihood than this is kept
EFFECT_POWER, STEP_POWER = 0.33, 0.22  # of the rounding: steps in u, 7e-6, and in standard errors, 4e-4
ULPS = 1024  # of rounding, within which a line counts as straight
CANCELLED = 2.0**-46  # 64 roundings: a difference below this share of its terms has no digits
WIDENING = 1.1  # of Laplace's normal as a proposal, whose tails are too light where it is not exact
TRIES_PER_BLOCK, FEWEST_TRIES, MOST_TRIES = 0.1, 3, 16  # of u for each theta; each block adds to the variance
JOINT_TRIES = 4  # of u for a finished draw; their weights vary by about a third, so few remove that bias
CURVED_COST = 4  # passes for each one that the exact case needs
NODE_COST = 0.5  # passes for each node of a quadrature
VALUE_COST = 0.04  # of one value in one pass
BATCH = Budget(250_000)  # values in one pass, which stay in the cache


class Pass(NamedTuple):
    """One Newton step for u, in each of K blocks."""

    log: Tensor  # (N,): the log likelihood, if the step ends at u*
    heights: Tensor  # (N, K): l(u)
    move: Tensor  # (N, K, e)
    distance: Tensor  # (N, K): the move's length in standard deviations
    curvature: Tensor  # (N, K, e, e): H
    weighted: Tensor  # (N, K, e, r): Z'W for the law's location


class LatentEffects(Generated):
    """`theta` (K, p) are typical points, at which lines are checked."""

    def __init__(self, model: Model, effects: Effects, theta: Tensor) -> None:
        super().__init__(model)
        self.effects, self.family = effects, effects.family
        self.rows, self.columns = effects.members
        self.cells = self.family.discrete or model.censoring is not None
        self.smooth = not self.cells
        self.rounding = model.simulator.rounding
        self._find_shape(theta)
        self.tries = (
            1 if self.exact else round(min(FEWEST_TRIES + TRIES_PER_BLOCK * len(self.rows), MOST_TRIES))
        )
        values = len(effects.masks) * model.size + effects.places.numel() * (1 + self.columns.shape[1] / 16)
        passes: float = (len(model.names) + 2) * (1 if self.exact else CURVED_COST)
        self.batch = self.expansion_batch = BATCH.items(int(values))
        self.integrals = None
        if not self.exact and self.columns.shape[1] in quadrature.RAYS:
            self.integrals = GroupIntegrals(effects, self.moving, self.straight)
            nodes = quadrature.node_count(self.columns.shape[1])
            passes = (
                len(model.names)
                + CURVED_COST
                + NODE_COST * nodes * (1 if self.straight else 1 + len(model.names) / 4)
            )
            self.expansion_batch = BATCH.items(nodes * model.size)
        self.cost = VALUE_COST * values * passes * 6

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        start = theta.new_zeros(len(theta), self.effects.size) if noise is None else noise.nan_to_num(0, 0, 0)
        batch = roomy(self.expansion_batch)
        expand = self._by_laplace if self.integrals is None else self._by_quadrature
        parts = map(expand, *(part.split(batch) for part in (data, theta, standard_error, start)))
        return Expansion(*map(torch.cat, zip(*parts, strict=True)))

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        """The effects are held at their most likely values."""
        return self._moves(data, theta, self._mode(data, theta, None, SOLVED)[0], standard_error)

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> None:
        return None

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        return self._weighed(data, theta, rng)[1]

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        return rows.row_logs(
            self.family, data, self.effects.arguments(theta.new_zeros(len(theta), self.effects.size), theta)
        )

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        u = self.draw_effects(data, theta, rng)[0]
        return rows.row_scores(self.family, data, self.effects.arguments(u, theta), rng)

    def log_estimate(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        return self.draw_effects(data, theta, rng)[1]

    def draw_effects(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """u (N, q) given theta and the data, and the log of an unbiased estimate of the likelihood."""
        top, last, log = self._mode(data, theta, None, CENTRED)
        root = torch.linalg.cholesky_ex(last.curvature, upper=True).L
        white = torch.from_numpy(rng.standard_normal((*last.move.shape, self.tries)))
        white *= (self.columns < self.effects.size)[..., None]
        shifts = torch.linalg.solve_triangular(root, white, upper=True) * (1 if self.exact else WIDENING)
        if self.exact:
            return top + self._flat(shifts[..., 0]), log
        widening = math.log(WIDENING) * (self.columns < self.effects.size).sum(1)
        weights = white.square().sum(2) / 2 + (widening - diagonal(root).log().sum(2))[..., None]
        for turn in range(self.tries):
            u = top + self._flat(shifts[..., turn])
            logs = rows.row_logs(self.family, data, self.effects.arguments(u, theta))
            weights[..., turn] += self._heights(logs, u)
        weights = log_or_nothing(weights)
        chosen = (weights + torch.from_numpy(rng.gumbel(size=weights.shape))).argmax(2)
        shift = shifts.take_along_dim(chosen[..., None, None], 3)[..., 0]
        return top + self._flat(shift), (weights.logsumexp(2) - math.log(self.tries)).sum(1) + 0 * log

    def effects_given(self, observed: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """u (N, q) to go with fiducial draws theta: of a few tries, one is chosen by its weight."""
        found = []
        for part in theta.split(self.batch):
            data = observed.expand(len(part), *observed.shape)
            tries, logs = zip(*(self._weighed(data, part, rng) for _ in range(JOINT_TRIES)), strict=True)
            chosen = (torch.stack(logs) + torch.from_numpy(rng.gumbel(size=(JOINT_TRIES, len(part))))).argmax(
                0
            )
            found.append(torch.stack(tries)[chosen, torch.arange(len(part))])
        return torch.cat(found)

    def _weighed(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        u, log = self.draw_effects(data, theta, rng)
        standard_error = step_unit(theta, self.model.space) / math.sqrt(self.model.size)
        return u, log_or_nothing(log + log_volume(self._moves(data, theta, u, standard_error)))

    def _by_quadrature(self, data: Tensor, theta: Tensor, standard_error: Tensor, start: Tensor) -> Expansion:
        assert self.integrals is not None
        mode, last, unsolved = self._mode(data, theta, start, CENTRED)
        step = inward(self.model, theta, self.rounding**EFFECT_POWER * standard_error)
        log, score = self.integrals.log_and_score(data, theta, step, mode, last.curvature)
        information = self._information(data, theta, mode, standard_error, last)
        return Expansion(log_or_nothing(log + unsolved), score, information, mode)

    def _by_laplace(self, data: Tensor, theta: Tensor, standard_error: Tensor, start: Tensor) -> Expansion:
        """The score is by differences, which take the same steps in u so that their errors cancel."""
        top, last, log = self._mode(data, theta, start, SOLVED)
        step = inward(self.model, theta, self.rounding**STEP_POWER * standard_error)
        newton = None if self.straight else self._to_newton(data, theta, top)

        def nearby(point: Tensor) -> Tensor:
            first = self._pass(data, point, top)
            if self.exact:
                return first.log
            move = first.move if newton is None else dot(newton, first.move[:, :, None])
            second = self._pass(data, point, top + self._flat(move))
            # A pass counts the gain that its step promises, which away from u* can be of any size.
            return second.log.where(second.distance.amax(1) < NEARLY_SOLVED, math.nan)

        log = log if self.exact else nearby(theta) + 0 * log
        rises = torch.stack([nearby(theta + move) - log for move in step.diag_embed().unbind(1)], 1)
        information = self._information(data, theta, top, standard_error, last)
        return Expansion(
            log_or_nothing(log), rises / step + step * diagonal(information) / 2, information, top
        )

    def _to_newton(self, data: Tensor, theta: Tensor, top: Tensor) -> Tensor:
        """(N, K, e, e): makes a pass's move follow u*. H leaves out the curve's bend, so it falls short."""
        step, here = self.rounding**STEP_POWER, self._pass(data, theta, top).move
        axes = torch.eye(here.shape[2], dtype=top.dtype)
        moves = [self._pass(data, theta, top + step * self._flat(axis.expand_as(here))).move for axis in axes]
        slopes = (here[..., None] - torch.stack(moves, 3)) / step
        found = torch.linalg.inv_ex(slopes + (self.columns == self.effects.size).diag_embed()).inverse
        return found.where(found.isfinite().flatten(2).all(2)[..., None, None], axes)

    def _information(
        self, data: Tensor, theta: Tensor, top: Tensor, standard_error: Tensor, last: Pass
    ) -> Tensor:
        """B'V^-1 B, doubled for the effects' spreads: the average information, as in AI-REML."""
        arguments, slopes = self._linearize(theta, top, standard_error)
        weights = rows.row_slopes(self.family, data, arguments, self.moving, pairs=False).second
        parts = [
            (slope * weight.expand(data.shape[:2])[:, None]) @ slope.mT
            for slope, weight in zip(slopes, weights, strict=True)
        ]
        located = (
            gather(slopes[0].flatten(0, 1), self.rows).unflatten(0, slopes[0].shape[:2]).permute(0, 2, 3, 1)
        )
        crossed = (last.weighted @ located).flatten(0, 1)
        solved = solve_definite(last.curvature.flatten(0, 1), crossed)[0].reshape(
            len(theta), -1, theta.shape[1]
        )
        parts[0] = (parts[0] - crossed.view_as(solved).mT @ solved) * self.pairing
        return made_definite(sum(parts[1:], parts[0]))

    def _moves(self, data: Tensor, theta: Tensor, u: Tensor, standard_error: Tensor) -> Tensor:
        """B (N, p, m)"""
        arguments, slopes = self._linearize(theta, u, standard_error)
        return rows.chained(self.family, data, arguments, self.moving, slopes)

    def _linearize(
        self, theta: Tensor, u: Tensor, standard_error: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The arguments, and the slopes (N, p, m) in theta of those that move."""
        step = inward(self.model, theta, self.rounding**STEP_POWER * standard_error)
        points = torch.cat([theta[:, None], theta[:, None] + step.diag_embed()], 1)
        found = [part.expand(*points.shape[:2], -1) for part in self._arguments(u[:, None], points)]
        slopes = [
            ((found[i][:, 1:] - found[i][:, :1]) / step[..., None]).nan_to_num_(0, 0, 0) for i in self.moving
        ]
        return [part[:, 0] for part in found], [slope.expand(-1, -1, self.model.size) for slope in slopes]

    def _mode(
        self, data: Tensor, theta: Tensor, start: Tensor | None, tolerance: float
    ) -> tuple[Tensor, Pass, Tensor]:
        """u*, the last pass, and the log likelihood if that is exact; else 0, or NaN if no top was found."""
        u = theta.new_zeros(len(theta), self.effects.size) if start is None else start
        last = self._pass(data, theta, u)
        if self.exact:
            # Far out, the step's gain cancels the height to rounding, and what is left may be huge.
            lost = CANCELLED * total(last.heights).abs() > last.log.abs().clamp_min(1)
            return u + self._flat(last.move), last, last.log.masked_fill(lost, math.nan)
        u, share, going = u.clone(), torch.ones_like(last.heights), torch.arange(len(theta))
        for _ in range(NEWTON_STEPS):
            going = going[(last.distance[going] * share[going]).amax(1) > tolerance]
            if not len(going):
                break
            sizes = last.move[going].abs().amax(2)
            move = last.move[going] * (share[going] * (LONGEST_MOVE / sizes).clamp(max=1))[..., None]
            ahead = self._pass(data[going], theta[going], u[going] + self._flat(move))
            # Each block keeps its step, or shortens it, on its own.
            better = ahead.heights >= last.heights[going] - LEVEL
            u[going] += self._flat(move * better[..., None])
            share[going] = torch.where(better, (2 * share[going]).clamp(max=1), share[going] / 3)
            for whole, part in zip(last[1:], ahead[1:], strict=True):
                whole[going] = part.where(better.view(*better.shape, *[1] * (part.ndim - 2)), whole[going])
        solved = last.distance.amax(1) < NEARLY_SOLVED
        return u + self._flat(last.move), last, torch.where(solved, 0.0, math.nan).to(u)

    def _pass(self, data: Tensor, theta: Tensor, u: Tensor) -> Pass:
        effects, step = self.effects, 1.0 if self.straight else self.rounding**EFFECT_POWER
        around = self._arguments(u[:, None] + step * effects.masks, theta[:, None])
        arguments = [part[:, 0] for part in around]
        logs, pulls, weights = rows.row_slopes(self.family, data, arguments, self.shifted, pairs=False)
        own = gather(u, self.columns)
        pull, curvature, products = -own, torch.eye(own.shape[2], dtype=u.dtype), []
        for number, first, second in zip(self.shifted, pulls, weights, strict=True):
            slopes = gather((around[number][:, 1:] - around[number][:, :1]).flatten(1), effects.places).div_(
                step
            )
            second = torch.atleast_1d(second).expand(len(data), -1)
            products.append(
                slopes
                * (second[..., None, None] if second.shape[1] == 1 else gather(second, self.rows)[:, :, None])
            )
            pull, curvature = (
                pull + dot(slopes, gather(first, self.rows)[:, :, None]),
                curvature + products[-1] @ slopes.mT,
            )
        move, pivots = solve_definite(curvature.flatten(0, 1), pull.flatten(0, 1)[..., None])
        move, heights = move.reshape(pull.shape), self._heights(logs, u)
        squared = dot(move, pull)
        log = total(heights + (squared - total(pivots.log()).view_as(squared)) / 2)
        return Pass(log, heights, move, squared.abs().sqrt(), curvature, products[0])

    def _heights(self, logs: Tensor, u: Tensor) -> Tensor:
        return total(gather(logs, self.rows)) - total(gather(u, self.columns).square_()) / 2

    def _arguments(self, u: Tensor, theta: Tensor) -> list[Tensor]:
        """Each with three axes, for u (N, S or 1, q) and theta (N, S or 1, p)."""
        found = self.effects.arguments(u, theta)
        return [part.view(*[1] * (3 - part.ndim), *part.shape) for part in found]

    def _flat(self, blocks: Tensor) -> Tensor:
        return scatter(blocks, self.columns, self.effects.size)

    def _find_shape(self, theta: Tensor) -> None:
        """Which arguments u and theta move, whether u does so in lines, and which parameters scale u."""
        u = torch.from_numpy(stream(0, "effects").standard_normal((len(theta), 1, self.effects.size)))
        along = self._arguments(u * u.new_tensor([0.0, 1.0, -0.4])[:, None], theta[:, None])
        along = [part.expand(len(theta), 3, -1) for part in along]
        blur = [ULPS * self.rounding * part.nan_to_num(0, 0, 0).abs().amax((1, 2))[:, None] for part in along]
        # A simulator's scale is a difference of two outputs, and has their rounding.
        blur[1:] = [
            own + blur[0] * (-part[:, 0]).exp() for own, part in zip(blur[1:], along[1:], strict=True)
        ]
        self.shifted = [
            i for i, part in enumerate(along) if i == 0 or ((part[:, 1] - part[:, 0]).abs() > blur[i]).any()
        ]
        base, ahead, behind = along[0].unbind(1)
        self.straight = (
            self.shifted == [0] and not ((behind - base + 0.4 * (ahead - base)).abs() > blur[0]).any()
        )
        self.exact = self.straight and not self.cells and rows.is_normal(self.family, base)
        self.moving = list(range(len(along)))
        slopes = self._linearize(theta, 0 * u[:, 0], step_unit(theta, self.model.space))[1]
        self.moving = [i for i, slope in enumerate(slopes) if i == 0 or slope.any()]
        spreads = ~slopes[0].any(2).any(0)
        self.pairing = (spreads[:, None] == spreads) * (1.0 + spreads).double()
