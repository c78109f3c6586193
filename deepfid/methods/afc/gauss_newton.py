"""Undamped Gauss-Newton, step = -(B'B)^-1 B'r, for the proposals that need no safeguard.

From a good start Levenberg-Marquardt's safeguards are most of its cost. They also slow it in a curved valley,
where a full step may raise the cost and the next one repairs that. So a few such setbacks are allowed.
The batch is the last axis here, since torch is slow along an axis of a few observations.
"""

import math

import torch
from torch import Tensor

from deepfid.numerics.bounds import Bounds
from deepfid.numerics.least_squares import Residuals, may_reach
from deepfid.numerics.linalg import diagonal, solve_definite

# A step may go this share of the way to a bound.
REACH = 0.5
# Of steps that raise the cost or meet a bound. After more, the proposal is left to damped steps.
MOST_SETBACKS = 3
# The least pivot of B'B, as a share of its diagonal, at which the normal equations keep half their digits.
LEAST_PIVOT = 1e-8


def undamped(
    residuals: Residuals, start: Tensor, space: Bounds, steps: int, tolerance: float, goal: Tensor
) -> tuple[Tensor, Tensor]:
    """Theta (N, p) and the cost (N,), as from `least_squares`. The cost is NaN where damping is needed."""
    solution, final_cost = start.clone(), torch.full_like(goal, math.nan)
    rows, theta, least_cost = torch.arange(len(start)), start.T.contiguous(), torch.full_like(goal, math.inf)
    setbacks = torch.zeros_like(rows)
    for steps_left in range(steps, -1, -1):
        cost, step, gain, well_conditioned = _step(*residuals(theta.T, rows))
        share = _share_within(space, theta, step)
        regular = (cost < least_cost) & (share == 1) & well_conditioned
        promising = (gain > tolerance * cost) & may_reach(goal, cost, gain)
        finished = regular & ~promising if steps_left else regular
        solution.index_copy_(0, rows, theta.T)
        final_cost.index_copy_(0, rows, cost.where(finished, math.nan))
        setbacks = setbacks + ~regular
        kept = (well_conditioned & ~finished & (setbacks <= MOST_SETBACKS)).nonzero()[:, 0]
        if not len(kept):
            break
        state = rows, goal, least_cost.minimum(cost), setbacks
        rows, goal, least_cost, setbacks = (part.index_select(0, kept) for part in state)
        theta = torch.stack([coordinate.index_select(0, kept) for coordinate in theta + share * step])
    return solution, final_cost


def _share_within(space: Bounds, theta: Tensor, step: Tensor) -> Tensor:
    """(N,): the share of each step (p, N) that stays clear of the bounds."""
    towards = (step / (space.lower[:, None] - theta)).maximum(step / (space.upper[:, None] - theta))
    return REACH / towards.amax(0).clamp(min=REACH)


def _step(residuals: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The cost (N,), the step (p, N), the gain that it promises, and whether B'B is well conditioned."""
    columns = torch.cat([jacobian.permute(1, 2, 0), residuals.T[None]])
    # [B r]'[B r] holds B'B, B'r and the cost.
    products = torch.stack([(column * columns).sum(1) for column in columns])
    gram, gradient, cost = products[:-1, :-1].permute(2, 0, 1), products[:-1, -1], products[-1, -1]
    solved, pivots = solve_definite(gram, gradient.T[..., None])
    step = -solved[..., 0].T
    well_conditioned = (pivots.T > LEAST_PIVOT * diagonal(gram).T).all(0)
    return cost, step, -(step * gradient).sum(0), well_conditioned
