"""Damped Gauss-Newton (Levenberg-Marquardt) for many bounded least-squares problems at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.models.derivatives import linearize
from deepfid.models.differentiate import by_difference
from deepfid.models.model import Model
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.linalg import dot, ridge_solve, total

# (theta (k, p), which problems (k,)) -> residuals (k, m) and their derivatives (k, p, m)
Residuals = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# Damping is relative to a Jacobian whose columns have length 1. The least is a ridge just above rounding.
_LEAST_DAMPING = 1e-28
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
# ...by this factor. Both are generous, since a proposal given up in error biases AFC.
_GOAL_MARGIN = 1.3
# AFC only compares a distance with its threshold, so four digits of the cost are enough.
_REFINED = 1e-4
# The scale of a parameter with no effect: its square times the least damping is still above zero.
_NO_EFFECT = 1e-130
# A step goes at most this share of the way to a bound, so theta stays strictly inside.
_REACH = 0.9


class Solution(NamedTuple):
    theta: Tensor
    cost: Tensor  # the sum of squares; infinite where the simulator gave no finite value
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

    def only(self, kept: Tensor) -> "_Unsolved":
        return _Unsolved(*(value.index_select(0, kept) for value in vars(self).values()))


def least_squares(
    residuals: Residuals,
    theta: Tensor,
    space: Bounds,
    steps: int,
    *,
    tolerance: float = 1e-13,
    goal: Tensor | float | None = None,
    damping: float = _LEAST_DAMPING,
) -> Solution:
    """Minimise each sum of squares from `theta` (N, p), in at most `steps` steps.

    A problem ends when a step promises less than `tolerance` of its cost, or when its residual norm
    clearly cannot fall to `goal`.
    """
    rows = torch.arange(len(theta), device=theta.device)
    values, jacobian = residuals(theta, rows)
    cost = _cost(values)
    solution = Solution(theta.clone(), cost.clone(), torch.zeros_like(rows, dtype=torch.bool))
    dampings, failures = torch.full_like(cost, damping), torch.zeros_like(cost)
    work = _Unsolved(rows, theta, values, jacobian, cost, torch.zeros_like(theta), dampings, failures)
    for _ in range(steps):
        step, gain, pivot = _propose(work, space)
        undamped = work.damping <= _FREE_SHARE * pivot + _FREE_FLOOR
        spent = (work.theta + _SPENT_SHARE * step == work.theta).all(1) | (work.damping > _STUCK_DAMPING)
        stalled = (spent & ~undamped).nonzero()[:, 0]
        if len(stalled):
            moving = _undamp(work, stalled, residuals, space, max(tolerance, _WORTH_A_FULL_STEP))
            if len(moving):
                step, gain, pivot = _propose(work, space)
                spent[moving] = False
        done = spent | (undamped & (gain.abs() <= tolerance * work.cost))
        solution.converged[work.rows] = done
        active = ~done & gain.isfinite()
        if goal is not None:
            # What the linear model leaves, with a margin that grows with the length of the step.
            floor = (work.cost - gain).clamp_min(0).sqrt() - _CURVATURE_MARGIN * gain.abs().sqrt()
            row_goal = goal[work.rows] if isinstance(goal, Tensor) else goal
            active &= ~undamped | (floor <= _GOAL_MARGIN * row_goal)
        kept = active.nonzero()[:, 0]
        if not len(kept):
            break
        if len(kept) < len(active):
            work, step, gain, pivot = work.only(kept), step[kept], gain[kept], pivot[kept]
        _try_step(work, residuals, step, gain, pivot)
        solution.theta[work.rows], solution.cost[work.rows] = work.theta, work.cost
    return solution


def leap(residuals: Residuals, theta: Tensor, space: Bounds, steps: int) -> Tensor:
    """The best point on a path of full Gauss-Newton steps, uphill or not.

    In a narrow curved valley these cut the corners, where damped steps creep along the floor.
    """
    rows, best = torch.arange(len(theta)), theta
    least, damping = torch.full_like(theta[:, 0], math.inf), torch.full_like(theta[:, 0], _LEAST_DAMPING)
    for _ in range(steps):
        values, jacobian = residuals(theta, rows)
        cost = _cost(values)
        work = _Unsolved(rows, theta, values, jacobian, cost, torch.zeros_like(theta), damping, damping)
        best, least = theta.where((work.cost < least)[:, None], best), least.minimum(work.cost)
        theta = theta + _propose(work, space)[0].nan_to_num(0, 0, 0)
    return best


def refine(
    model: Model, x: Tensor, z: Tensor, theta: Tensor, steps: int, goal: Tensor | float | None = None
) -> tuple[Tensor, Tensor]:
    """Move each theta (N, p) so that f(z, theta) nears x (N, m). Returns theta and AFC's distance."""
    if not steps or model.structure.gradients is None:
        return theta, model.gap(model.run(z, theta), x).nan_to_num(math.inf, math.inf)
    target = model.summarise(x)

    def residuals(point: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        noise, observed = (z, target) if len(rows) == len(z) else (z[rows], target[rows])
        if not model.summarised:
            simulated, jacobian = linearize(model, noise, point)
            return simulated - observed, jacobian

        def summary(at: Tensor) -> Tensor:
            return model.summarise(model.run(noise, at))

        return summary(point) - observed, by_difference(summary, point, model.space)

    euclidean = model.distance is None
    solution = least_squares(
        residuals, theta, model.space, steps, tolerance=_REFINED, goal=goal if euclidean else None
    )
    return (solution.theta, solution.cost.sqrt()) if euclidean else refine(model, x, z, solution.theta, 0)


def _propose(work: _Unsolved, space: Bounds) -> tuple[Tensor, Tensor, Tensor]:
    """The step, the fall in cost that it promises, and the least squared pivot of the scaled problem."""
    # Scales never shrink, or a parameter whose effect fades would take ever longer steps (Moré, 1978).
    work.scale = work.scale.maximum(dot(work.jacobian, work.jacobian).sqrt()).clamp_min(_NO_EFFECT)
    ridge = work.damping.sqrt()[:, None] * work.scale
    step, pivots = ridge_solve(work.jacobian, -work.residuals, ridge)
    if space.bounded:
        least, most = (_REACH * (end.to(step) - work.theta) for end in (space.lower, space.upper))
        # Coordinates that would pass a bound are held short of it, and the others are solved for again.
        held = (step < least) | (step > most)
        step = step.clamp(least, most)
        rows = (held.any(1) & ~held.all(1)).nonzero()[:, 0]
        if len(rows):
            fixed = step[rows] * held[rows]
            rest = work.residuals[rows] + _along(work.jacobian[rows], fixed)
            others = ridge_solve(work.jacobian[rows] * ~held[rows, :, None], -rest, ridge[rows])[0]
            step[rows] = fixed.where(held[rows], others).clamp(least[rows], most[rows])
    change = _along(work.jacobian, step)
    pivots = (pivots / work.scale).where(work.scale > _NO_EFFECT, 1.0)
    return step, -dot(change, change.add(work.residuals, alpha=2)), pivots.amin(1) ** 2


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


def _try_step(work: _Unsolved, residuals: Residuals, step: Tensor, gain: Tensor, pivot: Tensor) -> None:
    theta = work.theta + step
    values, jacobian = residuals(theta, work.rows)
    cost = _cost(values)
    better = (cost < work.cost) & total(jacobian.flatten(1)).isfinite()
    gain_ratio = (work.cost - cost) / gain
    # Damping below the least pivot changes nothing, so a failure raises it to that at once.
    work.failures = (work.failures + 1) * ~better
    raised = (work.damping * (2 + work.failures**2)).maximum(pivot)
    eased = torch.where(gain_ratio > _GOOD_STEP, _EASING * work.damping, work.damping)
    eased = eased.clamp_min(_LEAST_DAMPING)
    work.damping = torch.where(better & (gain_ratio > _POOR_STEP), eased, raised)
    worse = (~better).nonzero()[:, 0]
    if len(worse):
        values, jacobian = values.clone(), jacobian.clone()
        theta[worse], cost[worse] = work.theta[worse], work.cost[worse]
        values[worse], jacobian[worse] = work.residuals[worse], work.jacobian[worse]
    work.theta, work.residuals, work.jacobian, work.cost = theta, values, jacobian, cost


def _along(jacobian: Tensor, step: Tensor) -> Tensor:
    return jacobian[:, 0] * step if step.shape[1] == 1 else (jacobian * step[:, :, None]).sum(1)


def _cost(residuals: Tensor) -> Tensor:
    return dot(residuals, residuals).nan_to_num(math.inf, math.inf)
