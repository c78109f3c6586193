"""The climb to a maximum that lies on kinks, as with Laplace noise or a broken stick.

Newton's steps stall on a kink's ridge, since the gradient on each side points across it. BFGS with a weak
Wolfe line search learns the ridge from those jumps and follows it (Lewis and Overton, 2013). Each data set
has a line search of its own, so that one evaluation of the likelihood serves them all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.numerics.linalg import dot

EVALUATIONS_PER_PARAMETER = 60  # the budget; about ten are usual
TOLERANCE = 5e-5  # a search ends when the gradient promises a smaller rise in log likelihood over a step
FLATTENED = 0.5  # Wolfe's condition: a step is long enough once the slope is below this share of the first
LONGEST = 64  # times the proposed step: one that still climbs there is taken as it is
SHORTEST = 1e-9  # a rise this small over the whole bracket is lost in rounding


class Iterate(NamedTuple):
    """A row for each data set. The gradient has no part that would change a constrained quantity."""

    theta: Tensor
    log: Tensor
    gradient: Tensor
    noise: Tensor


# Both take the numbers of the data sets first.
Direction = Callable[[Tensor, Iterate, Tensor], Tensor]  # the step from a point, given a curvature
Visit = Callable[[Tensor, Iterate, Tensor], Iterate]  # the allowed point that a step leads to


@dataclass
class _LineSearch:
    """Multiples (N,) of each proposed step."""

    trial: Tensor
    too_short: Tensor
    too_long: Tensor

    def restart(self, rows: Tensor) -> None:
        self.trial[rows], self.too_short[rows], self.too_long[rows] = 1.0, 0.0, math.inf

    def narrow(self, rows: Tensor, climbed: Tensor) -> None:
        trial = self.trial[rows]
        short, long = trial.where(climbed, self.too_short[rows]), trial.where(~climbed, self.too_long[rows])
        self.too_short[rows], self.too_long[rows] = short, long
        self.trial[rows] = torch.where(long.isinf(), 2 * short, (short + long) / 2)


def follow_kinks(
    start: Iterate, curvature: Tensor, direction: Direction, visit: Visit
) -> tuple[Iterate, Tensor]:
    """The highest points that were reached, and (N,) which searches ended within their budget."""
    best, curvature = Iterate(*(part.clone() for part in start)), curvature.clone()
    count, size = start.theta.shape
    rows = torch.arange(count)
    line = _LineSearch(*start.log.new_empty(3, count))
    line.restart(rows)
    for _ in range(EVALUATIONS_PER_PARAMETER * size):
        here = _only(best, rows)
        step = direction(rows, here, curvature[rows])
        slope, bracket = dot(here.gradient, step), line.too_long[rows] - line.too_short[rows]
        active = ((slope > TOLERANCE) & (slope * bracket > SHORTEST)).nonzero()[:, 0]
        rows, here, step, slope = rows[active], _only(here, active), step[active], slope[active]
        if not len(rows):
            break
        ahead = visit(rows, here, line.trial[rows, None] * step)
        climbed = ahead.log > here.log
        flattened = dot(ahead.gradient, step) < FLATTENED * slope
        taken = climbed & (flattened | (line.trial[rows] >= LONGEST))
        line.narrow(rows, climbed)
        moved = rows[taken]
        line.restart(moved)
        curvature[moved] = _bfgs_update(curvature[moved], _only(here, taken), _only(ahead, taken))
        for whole, part in zip(best, ahead, strict=True):
            whole[moved] = part[taken]
    return best, torch.ones(count, dtype=torch.bool).index_fill(0, rows, False)


def _bfgs_update(curvature: Tensor, before: Iterate, after: Iterate) -> Tensor:
    step, change = after.theta - before.theta, before.gradient - after.gradient
    expected = dot(curvature, step[:, None])
    updated = curvature + _outer(change, step) - _outer(expected, step)
    is_definite = (dot(change, step) > 0) & updated.sum((1, 2)).isfinite()
    return updated.where(is_definite[:, None, None], curvature)


def _outer(vector: Tensor, step: Tensor) -> Tensor:
    return vector[:, :, None] * (vector / dot(vector, step)[:, None])[:, None]


def _only(point: Iterate, rows: Tensor) -> Iterate:
    return Iterate(*(part[rows] for part in point))
