"""Four ways to differentiate a batched function. Derivatives in theta have shape (N, p, m).

Forward-mode differentiation would be a natural fifth, but loading it costs more than a whole fit.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.models.function import GeneratingFunction
from deepfid.models.parameter import Space
from deepfid.models.simulator import Simulator
from deepfid.numerics.differences import Central, each_moved

Function = Callable[[Tensor], Tensor]
STEP = 1e-4  # relative; truncation and rounding errors of a central difference then stay near 1e-8 or less
LEAST_SIZE = 0.01  # of a parameter's typical size, so that the step does not vanish with the parameter
FEW_COLUMNS = 20  # with more parameters than this, a call for each costs more in Python than in arithmetic
STACK = Budget(1_000_000)  # simulated values in a call that serves several parameters, to bound memory
FINE_STEP = STEP / 10  # for a torch function, where the step need not exceed a solver's tolerance
STACK_ULPS = 16  # equal rows of one batch may round differently, which must not count as a derivative
# The largest ratio of second to first difference. Below it, a central difference is right to about 5 digits.
MOST_CURVATURE = 1e-3


def by_element(
    simulator: Simulator, z: Tensor, theta: Tensor, with_noise: bool = False, graph: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """x, dx/dtheta and (if asked) dx_i/dz_i from one backward pass.

    Each observation is handed its own copy of every parameter, so the gradient of the summed output
    is the whole Jacobian. This is valid only for simulators that act element by element.
    """
    with torch.enable_grad():
        copies = [_with_grad(column.expand(-1, simulator.size), graph) for column in theta.split(1, 1)]
        z = _with_grad(z, graph) if with_noise else z
        x = simulator(z, copies)
        derivatives = _gradients(x.sum(), [*copies, z] if with_noise else copies, graph)
    return x if graph else x.detach(), torch.stack(derivatives[: len(copies)], 1), derivatives[-1]


def columns_together(theta: Tensor, values: int) -> int:
    """How many parameters to differentiate in one call, if a row of theta (N, p) costs `values` values."""
    return 1 if theta.shape[1] <= FEW_COLUMNS else STACK.items(max(len(theta), 1) * values)


def by_column(
    function: Function, theta: Tensor, graph: bool = False, together: int = 1
) -> tuple[Tensor, Tensor]:
    """The value and its derivatives, by differentiating a backward pass once for each parameter.

    To do several `together`, the function must take copies of theta, stacked along the first axis.
    """
    together = min(together, theta.shape[1])
    with torch.enable_grad():
        copies = _with_grad(theta.repeat(together, 1), graph)
        x = function(copies)
        seed = torch.ones_like(x, requires_grad=True)
        (vector_jacobian,) = _gradients((x * seed).sum(), [copies], graph=True)
        totals = vector_jacobian.unflatten(0, (together, len(theta))).sum(1)
        columns: list[Tensor] = []
        for part in totals.split(together, 1):  # Copy k gives the k-th parameter of this part.
            (derivatives,) = _gradients(part.diagonal().sum(), [seed], graph)
            columns += derivatives.tensor_split(together)[: part.shape[1]]
    return (x if graph else x.detach())[: len(theta)], torch.stack(columns, 1)


def step_scale(theta: Tensor, space: Space) -> Tensor:
    """The size that a difference's step is relative to."""
    size = theta.abs().maximum(LEAST_SIZE * space.typical.to(theta))
    return size.minimum((space.upper - space.lower).to(theta))


def by_difference(
    function: Function, theta: Tensor, space: Space, step: float = STEP, together: int = 1
) -> Tensor:
    """Central differences that stay inside the bounds. `together` is as in `by_column`."""
    stencil = Central(theta, step * step_scale(theta, space), space)
    above, below = (at_each_moved(function, theta, end, together) for end in (stencil.above, stencil.below))
    return above.sub_(below) / (stencil.above - stencil.below)[..., None]


def in_one_call(
    model: GeneratingFunction, z: Tensor, theta: Tensor, with_noise: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """As `by_element`, from one batch that holds each row and its central differences in theta.

    Autograd goes through a time loop twice, and once more for each parameter, with Python's overhead at each
    step. So it is used only for the rows where differences are inaccurate, as at a kink or in chaos.
    """
    rows = STACK.items((2 * theta.shape[1] + 1) * z.shape[1])
    chunks = zip(z.detach().split(rows), theta.detach().split(rows), strict=True)
    parts = [_stacked_differences(model, *chunk, with_noise) for chunk in chunks]
    x, jacobian, dx_dz, inaccurate = map(torch.cat, zip(*parts, strict=True))
    if inaccurate.any():
        function = model.at_noise(z[inaccurate])
        jacobian[inaccurate] = by_column(function, theta[inaccurate], together=theta.shape[1])[1]
    return x, jacobian, dx_dz


def at_each_moved(function: Function, theta: Tensor, target: Tensor, together: int = 1) -> Tensor:
    """(N, p, m): the function with each parameter in turn at its value in `target` (N, p)."""
    parts: list[Tensor] = []
    for axes in torch.arange(theta.shape[1], device=theta.device).split(together):
        points = each_moved(theta, target, axes)
        parts += function(points.flatten(0, 1)).tensor_split(len(axes))
    return torch.stack(parts, 1)


def gradient(
    function: Function, point: Tensor, seed: Tensor | None, graph: bool = False
) -> tuple[Tensor, Tensor]:
    """The value, and the gradient of its sum weighted by `seed`."""
    with torch.enable_grad():
        point = _with_grad(point, graph)
        value = function(point)
        (derivative,) = _gradients((value if seed is None else value * seed).sum(), [point], graph)
    return value if graph else value.detach(), derivative


def _stacked_differences(
    model: GeneratingFunction, z: Tensor, theta: Tensor, with_noise: bool
) -> tuple[Tensor, ...]:
    """x, dx/dtheta by central differences, dx_i/dz_i, and the rows where the differences are inaccurate."""
    stencil = Central(theta, FINE_STEP * step_scale(theta, model.space), model.space)
    size, points = theta.shape[1], torch.cat([theta[None], stencil.points])
    with torch.set_grad_enabled(with_noise):
        simulated = model.at_noise(z.requires_grad_(with_noise))(points.flatten(0, 1))
        simulated = simulated.unflatten(0, points.shape[:2])
        (dx_dz,) = _gradients(simulated[0].sum(), [z], graph=False)
    x, above, below = simulated.detach().transpose(0, 1).split([1, size, size], 1)
    up, down = (stencil.above - theta)[..., None], (theta - stencil.below)[..., None]
    rounding = STACK_ULPS * model.simulator.rounding * x.abs()
    change = above - below
    change.masked_fill_(change.abs() <= rounding, 0)
    second_difference = ((above - x) * down - (x - below) * up).abs() / (up + down)
    allowed = (MOST_CURVATURE * change.abs().amax(2, keepdim=True)).maximum(rounding)
    inaccurate = (second_difference > allowed).any(2).any(1)
    if with_noise:  # Rounding would hide the derivative in a scale that is tiny beside the data.
        resolution = MOST_CURVATURE * FINE_STEP * dx_dz.abs() * model.noise.spread.to(z)
        inaccurate |= (resolution < rounding[:, 0]).all(1)
    return x[:, 0], change / (up + down), dx_dz, inaccurate


def _with_grad(tensor: Tensor, graph: bool) -> Tensor:
    return tensor.view_as(tensor) if graph and tensor.requires_grad else tensor.detach().requires_grad_()


def _gradients(total: Tensor, inputs: list[Tensor], graph: bool) -> list[Tensor]:
    """The gradient of a scalar in each input, with zeros for an input that it does not depend on."""
    if not total.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    gradients = torch.autograd.grad(total, inputs, retain_graph=True, create_graph=graph, allow_unused=True)
    pairs = zip(inputs, gradients, strict=True)
    return [torch.zeros_like(tensor) if grad is None else grad for tensor, grad in pairs]
