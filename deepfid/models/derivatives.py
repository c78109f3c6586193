"""The derivatives A = df/dz and B = df/dtheta of a model, by the best route that its probe found.

All functions take z (N, n) and theta (N, p). With `graph`, the results can be differentiated again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from deepfid.models.differentiate import (
    STEP,
    by_column,
    by_difference,
    by_element,
    columns_together,
    gradient,
    in_one_call,
)
from deepfid.models.function import GeneratingFunction
from deepfid.numerics.differences import Central

STEP_GROWTH = 0.1  # the step grows with distance from the median, so as to exceed rounding in a far tail
LEAST_ROOM = 1e-9  # the smallest step as a share of the usual one, so that it is not 0 where the support ends
NOISE_STEP = 10 * STEP  # in spreads of the noise, which may move the data far less than a parameter does


def linearize(
    model: GeneratingFunction, z: Tensor, theta: Tensor, graph: bool = False
) -> tuple[Tensor, Tensor]:
    """x (N, m) and B (N, p, m)."""
    if model.structure.stepwise and not graph:
        return in_one_call(model, z, theta)[:2]
    if model.structure.elementwise:
        return by_element(model.simulator, z, theta, graph=graph)[:2]
    function, together = model.at_noise(z), columns_together(theta, model.noise.size)
    if model.structure.gradients == "automatic":
        return by_column(function, theta, graph)
    return function(theta), by_difference(function, theta, model.space, together=together)


def noise_derivative(
    model: GeneratingFunction, z: Tensor, theta: Tensor, graph: bool = False
) -> tuple[Tensor, Tensor]:
    """x (N, m) and A: its diagonal (N, m) for a diagonal model, else all of it (N, m, n)."""

    def run(noises: Tensor) -> Tensor:
        return model.run(noises, theta if len(noises) == len(z) else theta.repeat(len(noises) // len(z), 1))

    if model.structure.gradients == "automatic":
        if model.structure.diagonal:
            return gradient(run, z, None, graph)
        # One backward pass through a copy of the batch for each observation.
        seeds = torch.eye(model.size, dtype=z.dtype, device=z.device).repeat_interleave(len(z), 0)
        x, rows = gradient(run, z.repeat(model.size, 1), seeds, graph)
        return x[: len(z)], torch.stack(rows.tensor_split(model.size), 1)
    step = _noise_step(model, z)
    if model.structure.diagonal:
        return run(z), (run(z + step) - run(z - step)) / (2 * step)
    stencil = Central(z, step)
    return run(z), stencil.jacobian(run(stencil.points.flatten(0, 1)).unflatten(0, (2 * z.shape[1], -1))).mT


def linearize_both(
    model: GeneratingFunction, z: Tensor, theta: Tensor, graph: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """x, B and A, shaped as in `linearize` and `noise_derivative`."""
    if model.structure.stepwise and model.structure.diagonal and not graph:
        return in_one_call(model, z, theta, with_noise=True)
    if model.structure.elementwise and model.structure.diagonal:
        return by_element(model.simulator, z, theta, with_noise=True, graph=graph)
    return *linearize(model, z, theta, graph), noise_derivative(model, z, theta, graph)[1]


def at_each(
    model: GeneratingFunction,
    function: Callable[[Tensor, Tensor], Sequence[Tensor]],
    noises: Sequence[Tensor],
    theta: Tensor,
) -> list[Sequence[Tensor]]:
    """`function(z, theta)` for each z, as one batch for a model whose cost lies in the number of calls."""
    if not model.structure.stepwise:
        return [function(z, theta) for z in noises]
    outputs = function(torch.cat(list(noises)), theta.repeat(len(noises), 1))
    pieces = [output.tensor_split(len(noises)) for output in outputs]
    return list(zip(*pieces, strict=True))


class Differenced(torch.autograd.Function):
    """Lets autograd pass through a smooth black box, by finite differences."""

    @staticmethod
    def forward(ctx: Any, model: GeneratingFunction, z: Tensor, theta: Tensor) -> Tensor:
        ctx.model = model
        ctx.save_for_backward(z, theta)
        return model.run(z, theta)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        z, theta = (tensor.detach() for tensor in ctx.saved_tensors)
        (grad_output,) = grad_outputs
        grad_z = grad_theta = None
        if ctx.needs_input_grad[1]:
            jacobian = noise_derivative(ctx.model, z, theta)[1]
            is_diagonal = jacobian.ndim == 2
            grad_z = jacobian * grad_output if is_diagonal else (grad_output[:, None] @ jacobian)[:, 0]
        if ctx.needs_input_grad[2]:
            grad_theta = (linearize(ctx.model, z, theta)[1] * grad_output[:, None]).sum(-1)
        return None, grad_z, grad_theta


def _noise_step(model: GeneratingFunction, z: Tensor) -> Tensor:
    support = model.noise.support
    room = (z - support.lower.to(z)).minimum(support.upper.to(z) - z).abs()
    size = model.noise.spread.to(z) + STEP_GROWTH * (z - model.noise.median.to(z)).abs()
    return NOISE_STEP * size.minimum(room.clamp_min(LEAST_ROOM * size))
