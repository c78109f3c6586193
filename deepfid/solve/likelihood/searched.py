"""The likelihood of counted, censored or rounded data, from a generator alone.

Each observation moves one way with its own noise value, so it puts that value's normal score in a cell
(a, b], whose ends bisection finds. Then P = Phi(b) - Phi(a). An exact value is given a very narrow cell.
With g = (phi(b) b' - phi(a) a') / P, the score is the sum of g, and the curvature is taken as that of
g g' + (b phi(b) b' b' - a phi(a) a' a') / P, which leaves out the ends' own bend.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.families.special import normal_cdf
from deepfid.families.standard import NORMAL, log_complement
from deepfid.generator.differentiate import step_unit
from deepfid.generator.marginals import NormalBlock
from deepfid.generator.model import Model
from deepfid.numerics.linalg import log_or_nothing, log_volume, made_definite, total
from deepfid.solve.likelihood import rows
from deepfid.solve.likelihood.interface import Expansion, Generated, inward
from deepfid.solve.offload import roomy

FAR, FAR_NORMAL = 8.0, 32.0  # scores searched; only normal noise has quantiles that far out in float64
HALVINGS = 24  # of 16 scores, to 1e-6; a line through the last two points does the rest where f is smooth
FINE_HALVINGS, FINE_CELL = 18, 0.05  # further ones, for rounding so fine that its cells are this narrow
NARROW_POWER = 0.33  # of the simulator's rounding: an exact value's cell, as a share of the value
STEP_POWER = 0.2  # of the same: the step in theta, in standard errors; 0.0007 in float64
DISCRETE_STEPS = 10  # times as long in an expansion: the ends of a count have only the digits of the halvings
VALUE_COST = 0.15  # of one simulated value in the search
BATCH = Budget(60_000)  # values searched at once, which stay in the cache
TRIALS, TRACE = Budget(300_000, least=2, most=12), 33  # points near the start, and scores at each
SAME_SLOPE = 0.1  # relative; of the ends over a step and one four times as long


class SearchedCells(Generated):
    cells, smooth = True, False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.far = FAR_NORMAL if all(isinstance(block, NormalBlock) for block in model.noise.blocks) else FAR
        self.halvings = HALVINGS + round(math.log2(self.far / FAR))
        self.straight = model.traits.affine and self.far == FAR_NORMAL and not model.traits.discrete
        self.step = model.simulator.rounding**STEP_POWER
        values = model.size * (len(model.names) + 1)
        self.cost = values * (4.0 if self.straight else 2 * HALVINGS * VALUE_COST)
        self.batch = BATCH.items(values)

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        parts = map(self._expand, *(part.split(roomy(self.batch)) for part in (data, theta, standard_error)))
        return Expansion(*map(torch.cat, zip(*parts, strict=True)))

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return self._moves(data, theta, standard_error)[1]

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return log_volume(self.data_jacobian(data, theta, standard_error))

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        log, slopes = self._moves(
            data, theta, step_unit(theta, self.model.space) / math.sqrt(self.model.size)
        )
        return log_or_nothing(total(log) + log_volume(slopes))

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        return _log_between(*self.ends(data, theta)[0])

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        (low, high), _ = self.ends(data, theta)
        return rows.drawn_scores(normal_cdf(low), _log_between(low, high).exp(), normal_cdf(-high), rng)

    def ends(self, data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """(2, N, m): a and b. And (N, m): the cell's width in x if it is an exact value's, else 0."""
        lower, upper = rows.ends(data)
        span, narrow = rows.data_span(data), self.model.simulator.rounding**NARROW_POWER
        size = lower.abs().where(lower != 0, narrow * span)
        half = (narrow * size.minimum(span)).maximum(size * narrow**2).where(lower == upper, 0.0)
        aims = torch.stack([lower - half, upper + half])
        least, most = (self._run(torch.full_like(lower, side * self.far), theta) for side in (-1, 1))
        blur = narrow**2 * (most.abs() + least.abs())
        if self.straight and not ((least + most - 2 * self._run(0 * half, theta)).abs() > blur).any():
            found = (2 * aims - least - most) / (most - least) * self.far
            return found.where(most > least, found.flip(0)), 2 * half
        sign = torch.where(most < least, -1.0, 1.0).to(least)
        aims, least, most = aims.where(sign > 0, -aims.flip(0)), sign * least, sign * most
        # The search finds where a value is first reached, and a cell holds its upper end too.
        aims = torch.stack([aims[0], aims[1].nextafter(aims.new_tensor(math.inf))])
        inside = (aims > least) & (aims < most)
        found, rise = self._search(aims, inside, sign, theta, self.halvings)
        fine = ((found[1] - found[0] < FINE_CELL) & (rise > half).all(0) & inside.all(0)).any()
        if fine:
            found, rise = self._search(aims, inside, sign, theta, self.halvings + FINE_HALVINGS)
        found = found.where(inside, torch.where(aims <= least, -math.inf, math.inf))
        exact = inside.all(0) & (found[1] - found[0] < FINE_CELL) & ~fine
        return found.where(~(least + most).isnan(), math.nan), 2 * half * exact

    def _search(
        self, aims: Tensor, inside: Tensor, sign: Tensor, theta: Tensor, halvings: int
    ) -> tuple[Tensor, Tensor]:
        """The scores at which sign * f passes the aims (2, N, m), and how much it rises just there."""
        # A yes or a no has one finite end, so one search serves both.
        aims = aims if inside.all(0).any() else aims[0].where(inside[0], aims[1])[None]
        low, width, theta = torch.full_like(aims, -self.far), 2 * self.far, theta.repeat(len(aims), 1)

        def height(scores: Tensor) -> Tensor:
            return self._run(scores.flatten(0, 1), theta).view_as(aims) * sign

        for _ in range(halvings):
            width /= 2
            low.add_(height(low + width) < aims, alpha=width)
        before, after = height(low), height(low + width)
        found = low + width * ((aims - before) / (after - before)).nan_to_num(0.5).clamp(0, 1)
        return found.expand(2, -1, -1), (after - before).expand(2, -1, -1)

    def _run(self, scores: Tensor, theta: Tensor) -> Tensor:
        return self.model.run(self.model.noise.from_normal(scores), theta)

    def _linearize(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> tuple[Tensor, ...]:
        """The ends (2, N, m), their slopes (2, N, p, m), log P, phi(end) / P and the exact rows' widths."""
        step = inward(self.model, theta, self.step * standard_error)
        points = torch.cat([theta[:, None], theta[:, None] + step.diag_embed()], 1)
        found, widths = self.ends(data.repeat_interleave(points.shape[1], 0), points.flatten(0, 1))
        found = found.unflatten(1, points.shape[:2])
        slopes = ((found[:, :, 1:] - found[:, :, :1]) / step[..., None]).nan_to_num(0, 0, 0)
        log = _log_between(*found[:, :, 0])
        ratios = (NORMAL.log_density(found[:, :, 0]) - log).exp()
        return found[:, :, 0].nan_to_num(0, 0, 0), slopes, log, ratios, widths[:: points.shape[1]]

    def _expand(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Expansion:
        standard_error = DISCRETE_STEPS * standard_error if self.model.traits.discrete else standard_error
        ends, slopes, log, ratios, _ = self._linearize(data, theta, standard_error)
        pulled = slopes * ratios[:, :, None]
        pulls, bends = pulled[1] - pulled[0], (pulled * ends[:, :, None]) @ slopes.mT
        information = made_definite(pulls @ pulls.mT + bends[1] - bends[0])
        return Expansion(log_or_nothing(total(log)), total(pulls), information, theta[:, :0])

    def _moves(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> tuple[Tensor, Tensor]:
        """log P (N, m) and B. Exact rows are brought to one width, so that their B is dx/dtheta."""
        _, slopes, log, ratios, widths = self._linearize(data, theta, standard_error)
        scale = (widths * rows.EXACT_WEIGHT / rows.data_span(data)).where(widths > 0, 1.0)
        return log, (slopes * (ratios * scale)[:, :, None]).mean(0)


def search_obstacle(model: Model) -> str | None:
    """Why the data's cells cannot be found by search, or None if they can."""
    noise = model.noise
    if not (model.traits.diagonal and noise.independent and noise.continuous):
        return "Its observations do not each have one continuous noise value of their own."
    rng, count = stream(0, "cells"), TRIALS.items(TRACE * model.size)
    shifts = torch.from_numpy(rng.normal(0, 0.2, (count, len(model.names))))
    theta = model.space.scatter(model.space.start, shifts)
    scores = torch.from_numpy(np.sort(rng.uniform(-4, 4, (TRACE, count, model.size)), 0))
    curves = model(noise.from_normal(scores), theta)
    blur = 64 * model.simulator.rounding * curves[1:].abs()
    if ((curves.diff(dim=0) > blur).any(0) & (curves.diff(dim=0) < -blur).any(0)).any():
        return "An observation does not rise or fall steadily with its noise."
    # Rare events can hide from the probe that one observation leads to another.
    order = torch.from_numpy(rng.random(scores.shape).argsort(0))
    mixed = model(noise.from_normal(scores.gather(0, order)), theta)
    if ((mixed - curves.gather(0, order)).abs() > blur.amax(0)).any():
        return "Its observations share noise values."
    cells, data = SearchedCells(model), model(noise.sample(rng, count), theta)
    near, far = (cells._linearize(data, theta, size * step_unit(theta, model.space))[1] for size in (1, 4))
    gaps, sizes = ((part.square().sum((0, 3))) for part in (near - far, far))
    if not ((gaps < SAME_SLOPE**2 * sizes).double().mean(0) > 0.5).all():
        return "The chance of its data does not change smoothly with every parameter near the start."
    return None


def _log_between(low: Tensor, high: Tensor) -> Tensor:
    """log(Phi(high) - Phi(low)), from the nearer tail."""
    near, far = (-low).where(low > 0, high), (-high).where(low > 0, low)
    return log_or_nothing(log_ndtr(near) + log_complement(log_ndtr(far) - log_ndtr(near)))
