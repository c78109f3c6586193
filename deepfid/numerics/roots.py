"""Roots of many monotone equations in one unknown each, in batches (N, m).

The unknowns are scaled so that 0 is a typical value and 1 a typical change. The function is evaluated for
whole rows, so a row drops out once all its m equations are settled. There are three searches:

- `by_bisection` always works, also on a step function.
- `by_secants` takes a third of its calls, and hands it the rows that it fails on.
- `by_exponentials` takes fewer calls still, on five times the values: for a cost that is mostly per call.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

Rows = Tensor | slice
EVERY = slice(None)

SECANT_STEPS = 16  # a root that takes more is left to bisection
NEAR = 40  # tolerances; a secant through points further apart says too little about the distance to the root
REACH = 1.5  # the longest move, or |point| if that is more, since the limits may be very far
EXPONENTIAL_STEPS = 6  # each all but cubes the error, so a root that takes more needs a bracket
EXPONENTIAL_TOLERANCE = 1e-9
LEAST_RATE = 1e-9  # of an exponential; a smaller one is rounding, and the curve is taken for a line
NARROWEST = 1e-3  # the least spacing of three points that still shows such a rate
# Two more points that must lie on the exponential, in spacings. They lie past nearly all roots, and unevenly,
# so that no periodic ripple passes through all five.
CHECK_POINTS = (-4.3, 4.7)


class Roots(NamedTuple):
    """Each is (N, m)."""

    point: Tensor  # the root, or else where the search stopped, as at a limit
    last: Tensor  # the last point that was evaluated
    last_residual: Tensor
    found: Tensor


@dataclass(frozen=True)
class Equations:
    """function(rows, point) = target[rows], for a point (..., rows, m) between two limits."""

    function: Callable[[Rows, Tensor], Tensor]
    target: Tensor
    lower: Tensor
    upper: Tensor
    rounding: float = 0.0  # the relative error of a value

    def by_secants(self, point: Tensor, value: Tensor, slope: Tensor, tolerance: float) -> Roots:
        """From the `value` at a point, and a rough `slope` of the right sign.

        The last step is within the `tolerance`, and leaves an error of about `NEAR` times its square at most.
        """
        unknown = torch.full_like(point, math.nan)
        roots = Roots(unknown, unknown.clone(), unknown.clone(), torch.zeros_like(point, dtype=torch.bool))
        rows, unsettled, residual, first_slope = torch.arange(len(point)), self, value - self.target, slope
        sign, near = slope, torch.zeros_like(rows, dtype=torch.bool)
        for _ in range(SECANT_STEPS):
            step, reach = (residual / slope.copysign(sign)).neg_(), point.abs().clamp_min_(REACH)
            ahead = step.clamp(-reach, reach).add_(point).clamp_(unsettled.lower, unsettled.upper)
            move = ahead - point
            length = move.abs().amax(1)
            settled = near & (length <= tolerance)
            if len(done := settled.nonzero()[:, 0]):
                results = ahead, point, residual, step.abs() <= 2 * tolerance
                for whole, part in zip(roots, results, strict=True):
                    whole.index_copy_(0, rows[done], part.index_select(0, done))
            active = (~settled & length.isfinite()).nonzero()[:, 0]
            if not len(active):
                break
            if len(active) < len(rows):
                state = (part.index_select(0, active) for part in (rows, point, residual, move, length, sign))
                rows, point, residual, move, length, sign = state
                unsettled = self.only(rows)
            # A point that is already at its root moves a little too, so that its next secant is defined.
            move = move.abs().clamp_min_(tolerance / 2).copysign_(move)
            point, before, near = point + move, residual, length <= NEAR * tolerance
            residual = unsettled.function(EVERY, point) - unsettled.target
            slope = (residual - before).div_(move)
        # A row with no finite value at its start is given up.
        failed = roots.point[:, 0].isnan().nonzero()[:, 0]
        if len(failed := failed[value[failed].isfinite().any(1)]):
            bracketed = self.only(failed)._bracketed(first_slope[failed] < 0, tolerance)
            for whole, part in zip(roots, bracketed, strict=True):
                whole[failed] = part
        return roots

    def by_exponentials(self) -> tuple[Tensor, Tensor]:
        """The roots, with NaN in rows that lack one, and the rows that it could not settle.

        Each call aims at the root of a + b exp(c point) through three points (Ridders, 1979), which is exact
        for additive and lognormal noise. A root between two more points on that curve is taken at once.
        """
        target, rows = self.target, torch.arange(len(self.target))
        roots = torch.full_like(target, math.nan)
        point, width = torch.zeros_like(target), torch.ones_like(target)
        for _ in range(EXPONENTIAL_STEPS):
            offsets = torch.stack([share * width for share in (-1, 0, 1, *CHECK_POINTS)])
            behind, here, ahead, *checks = self.function(rows, point + offsets)
            rise = ahead - here
            rate = (rise / (here - behind)).log()
            # How far the curve must be followed to reach the target, and the values at the check points.
            shares = (torch.stack([target, *checks]) - here) / rise
            curved = (rate.expm1() * shares).clamp_min(-1).log1p() / rate
            steps = width * curved.where(rate.abs() > LEAST_RATE, shares)
            step, slack = steps[0].where(rise.isfinite(), math.nan), EXPONENTIAL_TOLERANCE * (1 + point.abs())
            ends = offsets[3:]
            confirmed = ((steps[1:] - ends).abs() <= slack).all(0) & (step > ends[0]) & (step < ends[1])
            arrived = (target - here).abs() <= self.rounding * target.abs()
            found = arrived | confirmed | (step.abs() <= slack)
            # Where the three values are equal to rounding there is no curve, so go halfway back to 0.
            moved = (point + step).clamp(self.lower, self.upper).where(~step.isnan(), point / 2)
            moved = point.where(arrived, moved)
            done = found.all(1)
            roots[rows[done]] = moved[done]
            beyond = (moved == point) & ~found & ~step.isnan()
            overflows = (behind.isinf() | ahead.isinf() | here.isnan()) & (point == 0)
            rootless = beyond.any(1) | overflows.all(1)
            state = rows, target, moved, (moved - point).abs().clamp(NARROWEST, 1)
            rows, target, point, width = (part[~done & ~rootless] for part in state)
            if not len(rows):
                break
        return roots, rows

    def by_bisection(self, halvings: int) -> tuple[Tensor, Tensor, Tensor]:
        """Where a rising function first reaches its target, and its values at the last bracket's ends."""
        low, width = self.lower.expand_as(self.target).clone(), self.upper - self.lower
        for _ in range(halvings):
            width = width / 2
            low.addcmul_((self.function(EVERY, low + width) < self.target).to(low), width)
        before, after = self.function(EVERY, low), self.function(EVERY, low + width)
        share = ((self.target - before) / (after - before)).nan_to_num(0.5).clamp(0, 1)
        return low + width * share, before, after

    def only(self, rows: Tensor) -> "Equations":
        def function(some: Rows, point: Tensor) -> Tensor:
            return self.function(rows[some], point)

        lower, upper = (limit[rows] if limit.ndim > 1 else limit for limit in (self.lower, self.upper))
        return Equations(function, self.target[rows], lower, upper, self.rounding)

    def _bracketed(self, falling: Tensor, tolerance: float) -> Roots:
        """By bisection of asinh(point), which is as quick for a far root as for a near one."""

        def rising(rows: Rows, squeezed: Tensor) -> Tensor:
            value = sign * self.function(rows, squeezed.sinh())
            # A NaN marks the edge of the function's domain, so the root lies on the side of 0.
            return value.where(~value.isnan(), squeezed * math.inf)

        sign, lower, upper = 1 - 2 * falling.to(self.target), self.lower.asinh(), self.upper.asinh()
        target, halvings = sign * self.target, round(math.log2(1 + float((upper - lower).max()) / tolerance))
        squeezed, before, after = Equations(rising, target, lower, upper).by_bisection(halvings)
        point, found = squeezed.sinh(), (before <= target) & (target <= after) & (after - before).isfinite()
        return Roots(point, point, self.function(EVERY, point) - self.target, found)
