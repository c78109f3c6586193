"""Three ways to differentiate a batched function. Derivatives in theta have shape (N, p, m).

Forward-mode differentiation would be the natural fourth, but loading it costs more than a whole fit.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from deepfid.generator.parameter import Space
from deepfid.generator.simulator import Simulator

Function = Callable[[Tensor], Tensor]
STEP = 1e-4  # relative; truncation and rounding errors of a central difference then stay near 1e-8 or less
LEAST_SIZE = 0.01  # of a parameter's typical size, so that the step does not vanish with the parameter


def by_element(
    simulator: Simulator, z: Tensor, theta: Tensor, with_noise: bool = False, graph: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """x, dx/dtheta and (if asked) dx_i/dz_i from one backward pass.

    Each observation is handed its own copy of every parameter, so the gradient of the summed output
    is the whole Jacobian. This is valid only for simulators that act element by element.
    """
    with torch.enable_grad():
        copies = [_tracked(column.expand(-1, simulator.size), graph) for column in theta.split(1, 1)]
        z = _tracked(z, graph) if with_noise else z
        x = simulator(z, copies)
        slopes = _slopes(x.sum(), [*copies, z] if with_noise else copies, graph)
    return x if graph else x.detach(), torch.stack(slopes[: len(copies)], 1), slopes[-1]


def by_column(function: Function, theta: Tensor, graph: bool = False) -> tuple[Tensor, Tensor]:
    """The value and its derivatives, by differentiating a backward pass once for each parameter."""
    with torch.enable_grad():
        theta = _tracked(theta, graph)
        x = function(theta)
        seed = torch.ones_like(x, requires_grad=True)
        (pulled,) = _slopes((x * seed).sum(), [theta], graph=True)
        columns = [_slopes(total, [seed], graph)[0] for total in pulled.sum(0)]
    return x if graph else x.detach(), torch.stack(columns, 1)


def step_unit(theta: Tensor, space: Space) -> Tensor:
    """The size that a difference's step is relative to."""
    size = theta.abs().maximum(LEAST_SIZE * space.typical.to(theta))
    return size.minimum((space.upper - space.lower).to(theta))


def by_difference(function: Function, theta: Tensor, space: Space, step: float = STEP) -> Tensor:
    """Central differences that stay inside the bounds."""
    size = step_unit(theta, space)
    above = (theta + step * size).minimum((theta + space.upper.to(theta)) / 2)
    below = (theta - step * size).maximum((theta + space.lower.to(theta)) / 2)
    axes = torch.eye(theta.shape[1], dtype=torch.bool, device=theta.device)
    changes = [function(above.where(axis, theta)) - function(below.where(axis, theta)) for axis in axes]
    return torch.stack(changes, 1) / (above - below)[..., None]


def gradient(
    function: Function, point: Tensor, seed: Tensor | None, graph: bool = False
) -> tuple[Tensor, Tensor]:
    """The value, and the gradient of its sum weighted by `seed`."""
    with torch.enable_grad():
        point = _tracked(point, graph)
        value = function(point)
        (slope,) = _slopes((value if seed is None else value * seed).sum(), [point], graph)
    return value if graph else value.detach(), slope


def _tracked(tensor: Tensor, graph: bool) -> Tensor:
    return tensor.view_as(tensor) if graph and tensor.requires_grad else tensor.detach().requires_grad_()


def _slopes(total: Tensor, inputs: list[Tensor], graph: bool) -> list[Tensor]:
    if not total.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    slopes = torch.autograd.grad(total, inputs, retain_graph=True, create_graph=graph, allow_unused=True)
    pairs = zip(inputs, slopes, strict=True)
    return [torch.zeros_like(tensor) if slope is None else slope for tensor, slope in pairs]
