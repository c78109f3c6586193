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
    if not model.structure.diagonal:
        return model.run(z, theta), noise_jacobian(model, z, theta, graph)
    if model.structure.gradients == "automatic":
        return gradient(lambda point: model.run(point, theta), z, None, graph)
    step = _noise_step(model, z)
    return model.run(z, theta), (model.run(z + step, theta) - model.run(z - step, theta)) / (2 * step)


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


def noise_jacobian(model: GeneratingFunction, z: Tensor, theta: Tensor, graph: bool = False) -> Tensor:
    """A (N, m, n), from one batch that holds a copy of each row for every output or noise value."""
    automatic = model.structure.gradients == "automatic"
    copies = model.size if automatic else model.noise.size
    axes = torch.eye(copies, dtype=z.dtype, device=z.device).repeat(len(z), 1)
    z, theta = z.repeat_interleave(copies, 0), theta.repeat_interleave(copies, 0)
    if automatic:
        return gradient(lambda point: model.run(point, theta), z, axes, graph)[1].unflatten(0, (-1, copies))
    step = _noise_step(model, z) * axes
    change = model.run(z + step, theta) - model.run(z - step, theta)
    return (change / (2 * step.sum(1, keepdim=True))).unflatten(0, (-1, copies)).mT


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
