"""Levenberg-Marquardt for many bounded least-squares problems at once.

With r the residuals, B their Jacobian and D the largest diag(B'B) so far, step = -(B'B + damping D)^-1 B'r.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.base.progress import tick
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.linalg import combined, diagonal, dot, ridge_solve, total

# (theta (k, p), which problems (k,)) -> residuals (k, m) and their derivatives (k, p, m)
Residuals = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# Damping is relative to a Jacobian whose columns have length 1. The least is a ridge just above rounding.
_LEAST_DAMPING = 1e-28
# The least damping that keeps B'B itself positive definite through rounding.
_LEAST_GRAM_RIDGE = 1e-14
# Past this a step is too short to change the cost.
_STUCK_DAMPING = 1e12
# Damping no longer shortens a step when below this share of the least squared pivot, or this floor.
_FREE_SHARE, _FREE_FLOOR = 0.1, 1e-20
# A step is spent when this share of it is lost in the rounding of theta.
_SPENT_SHARE = 0.01
# Damping rises when a step gives less than the first share of its predicted gain, and eases past the second.
_POOR_STEP, _GOOD_STEP = 0.1, 0.7
# It eases by this factor, which is small enough to fall to a narrow valley's pivot in a few steps.
_EASING = 0.2
# A fall of less than this share of the cost moves no estimate by a visible part of its error.
_WORTH_A_FULL_STEP = 1e-10
# A problem is given up when its linear model, less this share of the step's effect, misses the goal...
_CURVATURE_MARGIN = 0.5
# ...by this factor. Both are generous, since giving up in error biases a sampler.
_GOAL_MARGIN = 1.3
# The scale of a parameter with no effect: its square times the least damping is still above zero.
_NO_EFFECT = 1e-130
# A step goes at most this share of the way to a bound, so theta stays strictly inside.
_REACH = 0.9


class Solution(NamedTuple):
    theta: Tensor
    cost: Tensor  # the sum of squares; infinite where the residuals were never finite
    converged: Tensor


@dataclass
class _Unsolved:
    """The problems that are still being worked on."""

    rows: Tensor
    theta: Tensor
    residuals: Tensor
    jacobian: Tensor
    cost: Tensor
    scale: Tensor
    damping: Tensor
    failures: Tensor  # steps refused in a row

    @classmethod
    def at(cls, residuals: Residuals, theta: Tensor, damping: float = _LEAST_DAMPING) -> "_Unsolved":
        rows = torch.arange(len(theta), device=theta.device)
        values, jacobian = residuals(theta, rows)
        cost = _cost(values)
        dampings, failures = torch.full_like(cost, damping), torch.zeros_like(cost)
        return cls(rows, theta, values, jacobian, cost, torch.zeros_like(theta), dampings, failures)

    def only(self, kept: Tensor) -> "_Unsolved":
        return _Unsolved(*(value.index_select(0, kept) for value in vars(self).values()))


def least_squares(
    residuals: Residuals,
    theta: Tensor,
    space: Bounds,
    steps: int,
    *,
    tolerance: float = 1e-13,
    goal: Tensor | None = None,
    damping: float = _LEAST_DAMPING,
    factors: Tensor | None = None,
) -> Solution:
    """Minimise each sum of squares from `theta` (N, p), in at most `steps` steps.

    A problem ends when a step promises less than `tolerance` of its cost, or when its residual norm
    clearly cannot fall to its `goal` (N,). No step changes a parameter by more than `factors` (p,).
    """
    work = _Unsolved.at(residuals, theta, damping)
    solution = Solution(theta.clone(), work.cost.clone(), torch.zeros_like(work.rows, dtype=torch.bool))
    for _ in range(steps):
        tick()
        step, gain, pivot = _propose(work, space, factors=factors)
        undamped = work.damping <= _FREE_SHARE * pivot + _FREE_FLOOR
        spent = (work.theta + _SPENT_SHARE * step == work.theta).all(1) | (work.damping > _STUCK_DAMPING)
        stalled = (spent & ~undamped).nonzero()[:, 0]
        if len(stalled):
            moving = _undamp(work, stalled, residuals, space, max(tolerance, _WORTH_A_FULL_STEP))
            if len(moving):
                step, gain, pivot = _propose(work, space, factors=factors)
                spent[moving] = False
        done = spent | (undamped & (gain.abs() <= tolerance * work.cost))
        solution.converged[work.rows] = done
        active = ~done & gain.isfinite()
        if goal is not None:
            # Only a full step shows what the linear model can gain.
            shortened = ~undamped | _is_held(step, *_room(work.theta, space, factors))
            active &= shortened | may_reach(goal[work.rows], work.cost, gain)
        kept = active.nonzero()[:, 0]
        if not len(kept):
            break
        if len(kept) < len(active):
            work, step, gain, pivot = work.only(kept), step[kept], gain[kept], pivot[kept]
        _try_step(work, residuals, step, gain, pivot)
        solution.theta[work.rows], solution.cost[work.rows] = work.theta, work.cost
    return solution


def may_reach(goal: Tensor, cost: Tensor, gain: Tensor) -> Tensor:
    """Whether the residual norm may fall to `goal`, if a full step promises to lower `cost` by `gain`."""
    # What the linear model leaves, with a margin that grows with the length of the step.
    floor = (cost - gain).clamp_min(0).sqrt() - _CURVATURE_MARGIN * gain.abs().sqrt()
    return floor <= _GOAL_MARGIN * goal


def in_lockstep(residuals: Residuals, theta: Tensor, space: Bounds, steps: int) -> Tensor:
    """The same steps for a GPU: every problem takes them all, and nothing is read back.

    Dropping each problem as it ends saves most of a CPU's work, but makes a GPU stop and report at each step.
    """
    work = _Unsolved.at(residuals, theta)
    for _ in range(steps):
        step, gain, pivot = _propose(work, space, lockstep=True)
        _try_step(work, residuals, step.nan_to_num(0, 0, 0), gain, pivot, lockstep=True)
    return work.theta


def leap(residuals: Residuals, theta: Tensor, space: Bounds, steps: int) -> Tensor:
    """The best point on a path of full Gauss-Newton steps, uphill or not.

    In a narrow curved valley these cut the corners, where damped steps creep along the floor.
    """
    best, least = theta, torch.full_like(theta[:, 0], math.inf)
    for _ in range(steps):
        work = _Unsolved.at(residuals, theta)
        best, least = theta.where((work.cost < least)[:, None], best), least.minimum(work.cost)
        theta = theta + _propose(work, space)[0].nan_to_num(0, 0, 0)
    return best


def _propose(
    work: _Unsolved, space: Bounds, lockstep: bool = False, factors: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The step, the fall in cost that it promises, and the least squared pivot of the scaled problem."""
    solve = _solve_normal_equations if lockstep else ridge_solve
    # Scales never shrink, or a parameter whose effect fades would take ever longer steps (Moré, 1978).
    work.scale = work.scale.maximum(dot(work.jacobian, work.jacobian).sqrt()).clamp_min(_NO_EFFECT)
    ridge = work.damping.sqrt()[:, None] * work.scale
    step, pivots = solve(work.jacobian, -work.residuals, ridge)
    if space.bounded or factors is not None:
        least, most = _room(work.theta, space, factors)
        # Coordinates that would pass a bound are held short of it, and the others are solved for again.
        held = (step < least) | (step > most)
        step = step.clamp(least, most)
        rows = work.rows if lockstep else (held.any(1) & ~held.all(1)).nonzero()[:, 0]
        if len(rows):
            fixed = step[rows] * held[rows]
            rest = work.residuals[rows] + combined(work.jacobian[rows], fixed)
            others = solve(work.jacobian[rows] * ~held[rows, :, None], -rest, ridge[rows])[0]
            step[rows] = fixed.where(held[rows], others).clamp(least[rows], most[rows])
    change = combined(work.jacobian, step)
    pivots = (pivots / work.scale).where(work.scale > _NO_EFFECT, 1.0)
    return step, -dot(change, change.add(work.residuals, alpha=2)), pivots.amin(1) ** 2


def _room(theta: Tensor, space: Bounds, factors: Tensor | None) -> tuple[Tensor, Tensor]:
    """The least and the most that a step may add."""
    least, most = (_REACH * (end.to(theta, non_blocking=True) - theta) for end in (space.lower, space.upper))
    if factors is None:
        return least, most
    inward, outward = theta * (1 / factors - 1), theta * (factors - 1)
    is_limited = factors.isfinite() & (theta != 0)
    low, high = least.maximum(inward.minimum(outward)), most.minimum(inward.maximum(outward))
    return low.where(is_limited, least), high.where(is_limited, most)


def _is_held(step: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """Whether a limit cut each step short."""
    return ((step <= least) | (step >= most)).any(1)


def _undamp(work: _Unsolved, stalled: Tensor, residuals: Residuals, space: Bounds, worth: float) -> Tensor:
    """Lift the damping of those stalled problems whose cost a full step lowers, and return their indices.

    With nearly collinear columns, as from a predictor far from zero, damped steps along the valley are lost
    in rounding long before the minimum.
    """
    trial = work.only(stalled)
    trial.damping = torch.full_like(trial.damping, _LEAST_DAMPING)
    step, gain, _ = _propose(trial, space)
    lower = gain > worth * trial.cost
    if lower.any():
        cost = _cost(residuals(trial.theta[lower] + step[lower], trial.rows[lower])[0])
        lower[lower.clone()] = trial.cost[lower] - cost > _POOR_STEP * gain[lower]
    work.damping[stalled[lower]] = _LEAST_DAMPING
    return stalled[lower]


def _try_step(
    work: _Unsolved, residuals: Residuals, step: Tensor, gain: Tensor, pivot: Tensor, lockstep: bool = False
) -> None:
    """Take the step where it lowers the cost, and adapt the damping to how well it kept its promise."""
    theta = work.theta + step
    values, jacobian = residuals(theta, work.rows)
    cost = _cost(values)
    better = (cost < work.cost) & total(jacobian.flatten(1)).isfinite()
    gain_ratio = (work.cost - cost) / gain
    # Damping below the least pivot changes nothing, so a failure raises it to that at once.
    work.failures = (work.failures + 1) * ~better
    raised = (work.damping * (2 + work.failures**2)).fmax(pivot)
    eased = torch.where(gain_ratio > _GOOD_STEP, _EASING * work.damping, work.damping)
    eased = eased.clamp_min(_LEAST_DAMPING)
    work.damping = torch.where(better & (gain_ratio > _POOR_STEP), eased, raised)
    if lockstep or not better.all():
        theta, cost = theta.where(better[:, None], work.theta), cost.where(better, work.cost)
        values = values.where(better[:, None], work.residuals)
        jacobian = jacobian.where(better[:, None, None], work.jacobian)
    work.theta, work.residuals, work.jacobian, work.cost = theta, values, jacobian, cost


def _solve_normal_equations(columns: Tensor, target: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """As `ridge_solve`, but with no branch on the values. A failed factorization gives a refused step."""
    gram = columns @ columns.mT
    diagonal(gram).add_(ridge.square().maximum(_LEAST_GRAM_RIDGE * diagonal(gram)))
    root = torch.linalg.cholesky_ex(gram).L
    half = torch.linalg.solve_triangular(root, columns @ target[..., None], upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0], diagonal(root)


def _cost(residuals: Tensor) -> Tensor:
    return dot(residuals, residuals).nan_to_num(math.inf, math.inf)
