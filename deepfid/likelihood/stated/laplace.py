"""The effects' most likely values u*, and Laplace's approximation about them.

With l(u) the rows' log likelihood less |u|^2 / 2, Z the derivatives of the rows' arguments in u and W their
weights, H = I + Z'WZ is Gauss-Newton's curvature. The approximation is l(u*) - log det(H) / 2.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.base.budget import spend
from deepfid.families.derivatives import Derivatives, argument_pairs
from deepfid.likelihood.cost import pass_seconds
from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.effects import SHORT_POWER, Effects, EffectStructure, differences
from deepfid.likelihood.stated.single_effect import (
    ALLOWED_LOSS,
    LONGEST_MOVE,
    NEWTON_STEPS,
    Lines,
    has_single_effect,
)
from deepfid.numerics.linalg import dot, solve_definite, total
from deepfid.numerics.sparsity import gather

CANCELLED = 2.0**-46  # 64 rounding errors: a difference below this share of its terms has no digits
# Tolerances on the last step towards u*, in standard deviations of u given the data. A large spread of the
# effects makes those deviations small.
SOLVED = 3e-3  # a last step this long leaves an error of about 1e-5 in Laplace's approximation
CENTRED = 0.05  # near enough to centre a quadrature or a proposal, which correct for the rest
NEARLY_SOLVED = 0.1  # at the end of the budget, this still gives the likelihood to a few percent
POLISHED_POWER = 0.4  # of the rounding error, 5e-7 in float64: near enough for derivatives
POLISHING_STEPS = 3  # with the full curvature, each of which squares the error


class Step(NamedTuple):
    """One Gauss-Newton step for u, in each of K blocks."""

    log: Tensor  # (N,): Laplace's approximation, if the step ends at u*
    log_joint: Tensor  # (N, K): l(u)
    move: Tensor  # (N, K, e)
    distance: Tensor  # (N, K): the move's length in standard deviations
    curvature: Tensor  # (N, K, e, e): H
    weighted: Tensor  # (N, K, e, r): Z'W for the family's location


class Mode(NamedTuple):
    u: Tensor  # (N, q)
    last: Step
    log: Tensor  # (N,): the log likelihood if it is exact, or else 0. NaN marks a failed search
    lines: Lines | None = None  # where each group has a single effect


class Laplace:
    """It is `exact` for normal rows that are linear in u."""

    def __init__(self, effects: Effects, structure: EffectStructure, exact: bool) -> None:
        self.effects, self.exact = effects, exact
        self.shifted, self.linear = structure.shifted, structure.linear
        self.rows, self.columns = effects.members
        self.is_single = not exact and has_single_effect(effects, structure)

    def mode(self, data: Tensor, theta: Tensor, start: Tensor | None, tolerance: float) -> Mode:
        flat = self.effects.flat
        u = theta.new_zeros(len(theta), self.effects.size) if start is None else start
        lines = Lines.at(self.effects, data, theta) if self.is_single else None
        u = u if lines is None else lines.mode(u, tolerance)
        last = self.step(data, theta, u)
        if self.exact:
            # Far from the data, the step's gain all but cancels l(u), and may leave a huge rounding error.
            lost = CANCELLED * total(last.log_joint).abs() > last.log.abs().clamp_min(1)
            return Mode(u + flat(last.move), last, last.log.masked_fill(lost, math.nan))
        u, share, active = u.clone(), torch.ones_like(last.log_joint), torch.arange(len(theta))
        for _ in range(NEWTON_STEPS):
            active = active[(last.distance[active] * share[active]).amax(1) > tolerance]
            if not len(active):
                break
            spend(pass_seconds(len(active) * data.shape[1]))
            sizes = last.move[active].abs().amax(2)
            move = last.move[active] * (share[active] * (LONGEST_MOVE / sizes).clamp(max=1))[..., None]
            ahead = self.step(data[active], theta[active], u[active] + flat(move))
            # Each block keeps its step, or shortens it, on its own.
            better = ahead.log_joint >= last.log_joint[active] - ALLOWED_LOSS
            u[active] += flat(move * better[..., None])
            share[active] = torch.where(better, (2 * share[active]).clamp(max=1), share[active] / 3)
            for whole, part in zip(last[1:], ahead[1:], strict=True):
                whole[active] = part.where(better.view(*better.shape, *[1] * (part.ndim - 2)), whole[active])
        solved = last.distance.amax(1) < NEARLY_SOLVED
        return Mode(u + flat(last.move), last, torch.where(solved, 0.0, math.nan).to(u), lines)

    def near(self, data: Tensor, theta: Tensor, mode: Mode, order: int) -> Callable[[Tensor], Tensor]:
        """The approximation (N,) as a function of points near theta, with `order` derivatives right there.

        u* moves with theta. Each Newton step from its present value follows that to one more order.
        """
        if self.exact:
            return lambda point: self.step(data, point, mode.u).log
        centre, curvature = self._polished(data, theta, mode)

        def approximation(point: Tensor) -> Tensor:
            u = centre
            # The error of a difference is of the next order, so that must be right too.
            for _ in range(order if point.requires_grad else order + 1):
                gradient = self._gradient(u, *self._by_row(data, point, u, precise=True))
                u = u + self.effects.flat(_solved(curvature, gradient)[0])
            last = self.step(data, point, u, precise=True)
            # A step adds the gain that it promises, which far from u* can be of any size.
            return last.log.where(last.distance.amax(1) < NEARLY_SOLVED, math.nan)

        return approximation

    def step(self, data: Tensor, theta: Tensor, u: Tensor, precise: bool = False) -> Step:
        by_row, designs = self._by_row(data, theta, u, precise)
        gradient, (curvature, weighted) = self._gradient(u, by_row, designs), self._curvature(by_row, designs)
        move, pivots = _solved(curvature, gradient)
        log_joint, squared = self.effects.log_joint(by_row.log, u), dot(move, gradient)
        log = total(log_joint + (squared - total(pivots.log())) / 2)
        return Step(log, log_joint, move, squared.abs().sqrt(), curvature, weighted)

    @torch.no_grad()
    def _polished(self, data: Tensor, theta: Tensor, mode: Mode) -> tuple[Tensor, Tensor]:
        """u* to many digits, and minus the Hessian of l there. H stands in where that gives no short step."""
        u, tolerance = mode.u, self.effects.rounding**POLISHED_POWER
        for _ in range(POLISHING_STEPS):
            by_row, designs = self._by_row(data, theta, u, precise=True, pairs=True)
            gradient, curvature = self._gradient(u, by_row, designs), self._curvature(by_row, designs)[0]
            if not self.linear:
                curvature = curvature - self._curvature_of_arguments(theta, u, by_row.first)
            move, pivots = _solved(curvature, gradient)
            squared = dot(move, gradient)
            is_short = (pivots > 0).all(2) & (squared < 1)
            u = u + self.effects.flat(move.where(is_short[..., None], 0.0))
            if not (is_short & (squared > tolerance**2)).any():
                break
        return u, curvature.where(is_short[..., None, None], mode.last.curvature)

    def _gradient(self, u: Tensor, by_row: Derivatives, designs: list[Tensor]) -> Tensor:
        """Of l, (N, K, e)."""
        gradient = -gather(u, self.columns)
        for design, first in zip(designs, by_row.first, strict=True):
            gradient = gradient + dot(design, gather(first, self.rows)[:, :, None])
        return gradient

    def _curvature(self, by_row: Derivatives, designs: list[Tensor]) -> tuple[Tensor, Tensor]:
        """I + Z'WZ, and Z'W for the location."""
        curvature, weighted = torch.eye(self.columns.shape[1], dtype=by_row.log.dtype), []
        for weight, (i, j) in zip(by_row.second, argument_pairs(range(len(designs))), strict=False):
            weight = torch.atleast_1d(weight).expand(len(by_row.log), -1)
            same_in_all_rows = weight.shape[1] == 1
            weight = weight[..., None, None] if same_in_all_rows else gather(weight, self.rows)[:, :, None]
            weighted.append(designs[i] * weight)
            term = weighted[-1] @ designs[j].mT
            curvature = curvature + (term if i == j else term + term.mT)
        return curvature, weighted[0]

    def _curvature_of_arguments(self, theta: Tensor, u: Tensor, firsts: Sequence[Tensor]) -> Tensor:
        """(N, K, e, e): the part of the Hessian of l that comes from the arguments' second derivatives."""
        effects, terms = self.effects, []

        def row_gradients(points: Tensor) -> list[Tensor]:
            designs = torch.stack(self._designs(theta, points, precise=True)[1], -3)
            return [(designs * torch.stack(list(firsts))).sum(-3).movedim(0, 1)]

        for colour, direction in enumerate(effects.masks[1:].split(1)):
            (changes,) = effects.in_effects(row_gradients, u, direction, [0], nested=True)[1]
            has_colour = (effects.places // len(effects.index) == colour).to(u.dtype)
            terms.append(effects.by_block(changes[0]) @ has_colour.mT)
        return sum(terms[1:], terms[0])

    def _by_row(
        self, data: Tensor, theta: Tensor, u: Tensor, precise: bool, pairs: bool = False
    ) -> tuple[Derivatives, list[Tensor]]:
        """The rows' derivatives in the arguments that u moves, and Z' (N, K, e, r) for each of those."""
        arguments, designs = self._designs(theta, u, precise)
        by_row = rows.row_derivatives(self.effects.family, data, arguments, self.shifted, pairs)
        return by_row, [self.effects.by_block(design) for design in designs]

    def _designs(self, theta: Tensor, u: Tensor, precise: bool) -> tuple[list[Tensor], list[Tensor]]:
        """The family's arguments, and the derivatives (c, ..., N, m) in u of each that u moves.

        Differences are exact for a linear location. They also steer a search as well as autograd, and faster.
        """
        effects, function = self.effects, partial(self.effects.arguments, theta=theta)
        if precise and not self.linear:
            return effects.in_effects(function, u, effects.masks[1:], self.shifted)
        step = 1.0 if self.linear else effects.rounding**SHORT_POWER
        return differences(function, u, effects.masks[1:], self.shifted, step)


def _solved(curvature: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's move (N, K, e), and the pivots (N, K, e) of the curvature's determinant."""
    move, pivots = solve_definite(curvature.flatten(0, 1), gradient.flatten(0, 1)[..., None])
    return move.reshape(gradient.shape), pivots.reshape(gradient.shape)
