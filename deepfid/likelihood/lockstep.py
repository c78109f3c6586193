"""Levenberg-Marquardt for a GPU: step = -(B'B + damping * diag(B'B))^-1 B'r, for every problem at once.

`least_squares` drops each problem as it ends, which saves most of a CPU's work, but makes a GPU stop and
report at every step. Here all problems take all steps, and nothing is read back.
"""

import math

import torch
from torch import Tensor

from deepfid.models.derivatives import linearize
from deepfid.models.differentiate import by_difference
from deepfid.models.model import Model

# The least that keeps B'B positive definite through rounding.
LEAST_DAMPING = 1e-14
# Damping rises fast after a poor step and falls slowly after a good one, as in `least_squares`.
RAISE, EASE = 4.0, 0.2
# A step is poor, or good, when it gives less, or more, than these shares of the fall that it promised.
POOR, GOOD = 0.1, 0.7
# A step goes at most this share of the way to a bound, so theta stays strictly inside.
REACH = 0.9
# The scale of a parameter with no effect, so that nothing is divided by zero.
NO_EFFECT = 1e-130


def refine_in_lockstep(
    model: Model, x: Tensor, z: Tensor, theta: Tensor, steps: int, bounds: Tensor
) -> Tensor:
    """Move each theta (N, p) so that f(z, theta) nears x (N, m). `bounds` (2, p) is on their device."""
    target = model.summarise(x)
    residuals, jacobian, cost = _linearized(model, target, z, theta)
    damping, scale = torch.full_like(cost, LEAST_DAMPING), torch.full_like(theta, NO_EFFECT)
    for _ in range(steps):
        scale = scale.maximum(jacobian.norm(dim=2))
        room = REACH * (bounds[:, None] - theta) * scale
        scaled = jacobian / scale[..., None]
        step, pivot = _bounded_step(scaled, residuals, damping, room if model.space.bounded else None)
        predicted = cost - (residuals + (scaled * step[..., None]).sum(1)).square().sum(1)
        moved = theta + (step / scale).nan_to_num(0, 0, 0)
        new_residuals, new_jacobian, new_cost = _linearized(model, target, z, moved)
        better = (new_cost < cost) & new_jacobian.sum((1, 2)).isfinite()
        gain_ratio = ((cost - new_cost) / predicted).where(better, 0)
        eased = (EASE * damping).where(gain_ratio > GOOD, damping).clamp_min(LEAST_DAMPING)
        # Damping below the least pivot changes nothing, so a poor step raises it to that at once.
        damping = eased.where(gain_ratio > POOR, (RAISE * damping).fmax(pivot))
        theta, cost = moved.where(better[:, None], theta), new_cost.where(better, cost)
        residuals = new_residuals.where(better[:, None], residuals)
        jacobian = new_jacobian.where(better[:, None, None], jacobian)
    return theta


def _linearized(model: Model, target: Tensor, z: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """r (N, m), B (N, p, m) and |r|^2, which is infinite where the simulator fails."""

    def summary(at: Tensor) -> Tensor:
        return model.summarise(model.run(z, at))

    if model.summarised:
        simulated, jacobian = summary(theta), by_difference(summary, theta, model.space)
    else:
        simulated, jacobian = linearize(model, z, theta)
    residuals = simulated - target
    return residuals, jacobian, residuals.square().sum(1).nan_to_num(math.inf, math.inf)


def _bounded_step(
    jacobian: Tensor, residuals: Tensor, damping: Tensor, room: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Parameters that would leave their `room` (2, N, p) are held at its edge, and the rest solved again."""
    step, pivot = _step(jacobian, residuals, damping)
    if room is None:
        return step, pivot
    held = (step < room[0]) | (step > room[1])
    fixed = step.clamp(room[0], room[1]) * held
    rest = residuals + (jacobian * fixed[..., None]).sum(1)
    others = _step(jacobian * ~held[..., None], rest, damping)[0]
    return fixed.where(held, others).clamp(room[0], room[1]), pivot


def _step(jacobian: Tensor, residuals: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    """The step, and the least squared pivot. A failed factorization gives a step that is refused."""
    gram = jacobian @ jacobian.mT + torch.diag_embed(damping[:, None].expand(jacobian.shape[:2]))
    root = torch.linalg.cholesky_ex(gram).L
    half = torch.linalg.solve_triangular(root, -jacobian @ residuals[..., None], upper=False)
    step = torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0]
    pivots = root.diagonal(dim1=1, dim2=2).where((jacobian != 0).any(2), 1.0)
    return step, pivots.amin(1).square()
